import pytest

from sparkproto.io import opening
from tests.io.saving import joined, names, read, saved

ANSWERS = [[1 + i % 5, 1 + 2 * i % 5, 1 + i % 3] for i in range(30)]
ITEMS = ["Q1_1", "Q1_2", "QID3"]
QUALTRICS = joined(
    [
        ["StartDate", "Progress", "Duration (in seconds)", "ResponseId", *ITEMS],
        [
            "Start Date",
            "Progress",
            "Duration",
            "Response ID",
            "Rate\nprice",
            "Rate speed",
            "Again?",
        ],
        [f'{{"ImportId":"{key}"}}' for key in ("startDate", "progress", "duration", "_r", *ITEMS)],
        *(["2024-05-01", 100 - i % 2, 60 + 7 * i, f"R_{i}", *a] for i, a in enumerate(ANSWERS)),
    ]
)
MONKEY = "RespondentID,Rate us,,\n,Price,Speed,Taste\n" + joined(
    [[11800000000 + 7919 * i, *answers] for i, answers in enumerate(ANSWERS)]
)
EXPORTS = [(QUALTRICS, ITEMS), (MONKEY, ["Rate us: Price", "Rate us: Speed", "Rate us: Taste"])]
each_export = pytest.mark.parametrize(("text", "items"), EXPORTS, ids=["qualtrics", "monkey"])


@each_export
@pytest.mark.parametrize(
    ("above", "options"), [("", {}), ("", {"header_line": 1}), ("sep=,\nOur survey\n\n", {})]
)
def test_the_items_and_nothing_else_are_clustered(tmp_path, text, items, above, options):
    rows, choice, _ = read(saved(tmp_path, "t.csv", above + text), **options)
    assert names(choice.clustered) == items
    assert rows[items].to_numpy().tolist() == ANSWERS


@pytest.mark.slow
@each_export
def test_spark_reads_an_export_alike(spark, tmp_path, monkeypatch, text, items):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    rows, choice, _ = read(saved(tmp_path, "t.csv", text), spark)
    assert names(choice.clustered) == items
    assert rows[items].to_numpy().tolist() == ANSWERS


@pytest.mark.parametrize(
    ("text", "header"),
    [
        (
            "Id,Ok?,Age\n,Response,Open-Ended Response\n7,Yes,31\n9,No,45\n",
            ["Id", "Ok?", "Age"],
        ),
        ("Birds,,\n,x,y\n0,1.5,2\n1,3,4\n", ["column1", "x", "y"]),
    ],
)
def test_placeholders_and_titles_are_no_part_of_a_name(tmp_path, text, header):
    rows = read(saved(tmp_path, "t.csv", text))[0]
    assert (list(rows), len(rows)) == (header, 2)
