"""Spark's readers, given the same small files by a limit of zero."""

import bz2
import datetime
import decimal
import gzip

import pandas as pd
import pytest

from sparkproto import AutoClustering
from sparkproto.auto.columns.choice import Selection
from sparkproto.io import in_spark, large_text, opening
from tests.io.saving import (
    BODY,
    DELIMITED,
    FORMS,
    HEADER,
    ROWS,
    TEXT,
    assert_are_the_penguins,
    joined,
    names,
    penguins,
    read,
    saved,
)

QUICK = {"french.csv", "utf16.txt", "title.csv", "words.jsonl"}


@pytest.fixture(autouse=True)
def _nothing_is_small(monkeypatch):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name in [*DELIMITED, "footnotes.csv", "lines.jsonl", "words.jsonl"]
    ],
)
def test_spark_reads_a_resaved_file_as_the_clean_one(spark, tmp_path, name):
    assert_are_the_penguins(*read(saved(tmp_path, name, FORMS[name]), spark)[:2])


def test_a_folder_with_other_columns_in_one_file_is_refused(spark, tmp_path):
    saved(tmp_path, "a.csv", TEXT)
    saved(tmp_path, "b.csv", joined([row[::-1] for row in ROWS]))
    with pytest.raises(ValueError, match=r"b\.csv does not have the header"):
        read(tmp_path, spark)


PACKERS = {
    "t.csv.gz": lambda text: gzip.compress(text.encode()),
    "t.csv.bz2": lambda text: bz2.compress(text.encode()),
    "t.csv": str.encode,
    "wide.csv": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize(
    ("scheme", "name"),
    [
        ("", "t.csv.gz"),
        pytest.param("", "t.csv.bz2", marks=pytest.mark.slow),
        pytest.param("", "wide.csv", marks=pytest.mark.slow),
        pytest.param("file:", "t.csv", marks=pytest.mark.slow),
    ],
)
def test_totals_are_skipped_however_the_file_is_stored(spark, tmp_path, scheme, name):
    path = saved(tmp_path, name, PACKERS[name](FORMS["footnotes.csv"]))
    rows, choice, notes = read(f"{scheme}{path}", spark)
    assert_are_the_penguins(rows, choice)
    assert "'Total 1 2 3 4'" in notes


@pytest.mark.slow
def test_and_in_every_file_of_a_folder_whose_cells_have_line_breaks(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(large_text, "_MOST_HEADERS", 2)
    for n in range(4):
        text = "note,x\n" + '"three\nshort\nlines",1\n' * (100 + n) + f"Total,{100 + n}\n"
        saved(tmp_path, f"{n}.csv.gz", gzip.compress(text.encode()))
    assert read(tmp_path, spark)[0]["x"].tolist() == [1] * 406


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["", "file:"])
def test_a_partitioned_folder(spark, tmp_path, scheme):
    for year, part in penguins().groupby("year"):
        saved(
            tmp_path, f"my birds/year={year}/p.csv", part.drop(columns="year").to_csv(index=False)
        )
    saved(tmp_path, "my birds/_SUCCESS", "")
    saved(tmp_path, "my birds/README.md", "Not, data")
    rows, choice, notes = read(f"{scheme}{tmp_path}/my birds", spark)
    assert rows["year"].value_counts().to_dict() == penguins()["year"].value_counts().to_dict()
    assert rows["body_mass_g"].sum() == penguins()["body_mass_g"].sum()
    assert len(choice.features) == 5
    assert "README.md" in notes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["german.csv", "packed.csv.gz", "book.xlsx"])
def test_a_small_file_behind_a_uri(spark, tmp_path, monkeypatch, name):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 1 << 20)
    assert_are_the_penguins(*read(f"file://{saved(tmp_path, name, FORMS[name])}", spark)[:2])


@pytest.mark.slow
def test_what_lies_far_below_the_first_lines_is_still_noticed(spark, tmp_path):
    start = f"{HEADER}\n{BODY * 80}"  # More than the megabyte that the driver looks at.
    path = saved(tmp_path, "break.csv", f'{start}"two\nlines",x,1,2,3,4,y,2007\n')
    rows = read(f"file:{path}", spark)[0]
    assert (len(rows), rows["species"].iloc[-1]) == (344 * 80 + 1, "two\nlines")
    word = saved(tmp_path, "word.csv", f"{start}a,b,1,lost,3,4,c,2007\n")
    with pytest.raises(ValueError, match=r"'bill_depth_mm'.*'lost'"):
        read(word, spark, Selection(["bill_depth_mm"]))
    with pytest.raises(ValueError, match="more than 8 fields"):
        read(saved(tmp_path, "long.csv", f"{start}a,b,1,5,2,3,4,c,2007\n"), spark)
    assert "1 row has fewer" in read(saved(tmp_path, "cut.csv", f"{start}a,b,1"), spark)[2]
    with pytest.raises(ValueError, match=r"quote in the row .* is not closed"):
        read(saved(tmp_path, "open.csv", f'{start}"a,b,1,2,3,4,c,2007\n{BODY}'), spark)


@pytest.mark.slow
def test_a_code_page_that_the_first_lines_do_not_show_has_to_be_named(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(large_text, "_HEAD_BYTES", 1000)
    text = f"{TEXT}Müller,a,1,2,3,4,b,2007\nMöller,a,1,2,3,4,b,2007\n"
    legacy = saved(tmp_path, "legacy.csv", text.encode("cp1252"))
    with pytest.raises(ValueError, match=r"'M.ller' is not in the encoding.*--encoding"):
        read(legacy, spark)
    for rows, *_ in (
        read(legacy, spark, encoding="cp1252"),
        read(saved(tmp_path, "t.csv", text), spark),
    ):
        assert rows["species"].tolist()[-2:] == ["Müller", "Möller"]


@pytest.mark.slow
def test_words_in_a_legacy_code_page(spark, tmp_path):
    text = "место;x\nПингвин Адели;1,5\nОстров Мечты;2,5\n"
    rows = read(saved(tmp_path, "t.csv", text.encode("cp1251")), spark, encoding="cp1251")[0]
    assert rows.to_dict("list") == {"место": ["Пингвин Адели", "Остров Мечты"], "x": [1.5, 2.5]}


def test_parquet_keeps_its_types_and_its_numbers_in_text_are_found(spark, tmp_path):
    columns = {
        "a.b": [decimal.Decimal("1.50"), decimal.Decimal("-999.00"), decimal.Decimal("3.00")],
        "text": ["1,5", "NA", "2,5"],
        "nested": [{"x": 1}, {"x": 5}, None],
        "day": [datetime.date(2024, 5, 1)] * 3,
        "hash": [2**60, 2**60 + 1, 5],
        "list": [[1], [2], []],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "t.parquet")
    rows, choice, _ = read(tmp_path / "t.parquet", spark, missing=["-999"])
    assert names(choice.features) == ["a.b", "text", "nested.x"]
    values = rows[names(choice.features)].astype(float).fillna(0).to_numpy().tolist()
    assert values == [[1.5, 1.5, 1], [0, 0, 5], [3, 2.5, 0]]
    assert rows["day"].tolist() == columns["day"]


@pytest.mark.slow
def test_too_many_columns_are_refused_before_spark_samples_them(spark, monkeypatch):
    monkeypatch.setattr(in_spark, "FrameSampler", lambda *_, **__: pytest.fail("sampled"))
    frame = spark.range(0, 30, 1, 1).selectExpr(*(f"id / 4 AS x{j}" for j in range(3000)))
    with pytest.raises(ValueError, match="3,000 columns are past the limit"):
        AutoClustering().fit(frame)
