"""Headers, units, subtotals and averages, in a file that the driver reads and in one for Spark."""

import numpy as np
import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.core.messages import collected
from sparkproto.io import large_text, opening
from tests.cli.running import run
from tests.io.saving import saved

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
RANDOM = np.random.default_rng(0)
ROWS = 240
#: Sorted, so that the last rows alone do not show the means.
SHOPS = pd.DataFrame(
    {
        "region": np.repeat(["East", "North", "West"], ROWS // 3),
        "kind": RANDOM.choice(["mall", "street"], ROWS),
        "sales": np.sort(RANDOM.gamma(3, 900, ROWS)).round(2),
        "staff": RANDOM.integers(2, 30, ROWS),
    }
)
VOTES = pd.DataFrame(
    {"name": [f"Member {n}" for n in range(ROWS)], "party": RANDOM.choice(["D", "R"], ROWS)}
    | {bill: RANDOM.integers(2, size=ROWS) for bill in ("1", "4", "5", "9")}
)
RATINGS = pd.DataFrame({item: RANDOM.integers(1, 6, ROWS) for item in ("310", "27", "1144")})
PLAIN, ONE_NUMBER = SHOPS.drop(columns="kind"), SHOPS.drop(columns="staff")
NAMED = SHOPS.set_axis([f"shop {n}" for n in range(ROWS)])
SALES, STAFF = SHOPS["sales"], SHOPS["staff"]


def csv(table, **how):
    return table.to_csv(**{"index": False, **how})


def with_units(table, units):
    return csv(table).replace("\n", f"\n{units}\n", 1)


def with_subtotals(table, line, **how):
    parts = (
        csv(own, header=False, **how) + line(region, own["sales"], own["staff"]) + "\n"
        for region, own in table.groupby("region")
    )
    return csv(table[:0], **how) + "".join(parts)


def with_row_names(table):
    return table.reset_index(names="column1")


#: The file, the table in it, and a word of the note.
FILES = {
    "votes": (csv(VOTES), VOTES, "taken for the header"),
    "ratings": (csv(RATINGS), RATINGS, "taken for the header"),
    "R": (csv(NAMED, index=True, index_label=False), with_row_names(NAMED), "as R writes"),
    "R, one number": (
        "Shops\n\n" + csv(ONE_NUMBER, index=True, index_label=False, sep="\t", quoting=2),
        with_row_names(ONE_NUMBER),
        "as R writes",
    ),
    "averages": (csv(SHOPS) + f",,{SALES.mean()},{STAFF.mean()}\n", SHOPS, "averages"),
    "one average": (csv(SHOPS) + f",,{SALES.mean():.0f},\n", SHOPS, "averages"),
    "labelled": (
        csv(PLAIN, sep=";", decimal=",")
        + f"Mean;{SALES.mean():.1f};{STAFF.mean():.2f}\n\nSource: us\n".replace(".", ","),
        PLAIN,
        "averages",
    ),
    "sums": (csv(SHOPS) + f",,{SALES.sum():.2f},{STAFF.sum()}\n", SHOPS, "totals"),
    "units": (with_units(SHOPS, ",,EUR,people"), SHOPS, "skipped line 2"),
    "units and words": (with_units(ONE_NUMBER, "text,text,[EUR]"), ONE_NUMBER, "skipped line 2"),
    "dashes": (with_units(SHOPS, ",,-,-"), SHOPS, "skipped line 2"),
    "subtotals": (
        with_subtotals(SHOPS, lambda _, sales, __: f"Subtotal,,{sales.mean():.2f},"),
        SHOPS,
        "subtotals",
    ),
    "Excel's subtotals": (
        with_subtotals(PLAIN, lambda name, a, b: f"{name} Total,{a.sum():.2f},{b.sum()}")
        + f"Grand Total,{SALES.sum():.2f},{STAFF.sum()}\n",
        PLAIN,
        "subtotals",
    ),
}
QUICK = ["averages", "Excel's subtotals"]


def read(folder, content, spark=None, **options):
    with collected(notes := []):
        rows = sp.read_table(saved(folder, "t.csv", content), spark, **options)
    return rows.toPandas() if spark else rows, "\n".join(notes)


def assert_is_read(folder, name, spark=None):
    content, expected, word = FILES[name]
    rows, notes = read(folder, content, spark)
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False)
    assert word in notes


@pytest.mark.parametrize("name", FILES)
def test_in_a_small_file(tmp_path, name):
    assert_is_read(tmp_path, name)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FILES],
)
def test_in_a_large_file(spark, tmp_path, monkeypatch, name):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    monkeypatch.setattr(large_text, "_HEAD_BYTES", 1000)  # It ends above the first subtotal.
    assert_is_read(tmp_path, name, spark)


@pytest.mark.slow
def test_each_file_of_a_folder_has_its_own_averages(spark, tmp_path):
    for region, own in SHOPS.groupby("region"):
        mean = 1234.5 if region == "West" else own["sales"].mean()
        saved(tmp_path, f"{region}.csv", csv(own) + f",,{mean},\n")
    rows = sp.read_table(tmp_path, spark).toPandas()
    assert sorted(rows["sales"]) == sorted([*SALES, 1234.5])


def test_in_a_workbook(tmp_path):
    means = SHOPS[["sales", "staff"]].mean().to_frame().T
    pd.concat([SHOPS, means]).to_excel(tmp_path / "t.xlsx", index=False)
    pd.testing.assert_frame_equal(sp.read_table(tmp_path / "t.xlsx"), SHOPS)


def test_r_parts_its_fields_with_spaces_by_default(tmp_path):
    content = csv(NAMED, index=True, index_label=False, sep=" ", quoting=2)
    pd.testing.assert_frame_equal(read(tmp_path, content)[0], with_row_names(NAMED))


@pytest.mark.parametrize(
    ("content", "more"),
    [
        (csv(SHOPS) + ",,2650.5,16\n", 1),
        (csv(PLAIN) + "Mean,120.5,4\n", 1),
        (csv(SHOPS) + f"West,mall,{SALES.mean()},{STAFF.mean()}\n", 1),
        (csv(SHOPS).replace("North,", "Total,,912.5,7\nNorth,", 1), 1),
        (with_subtotals(PLAIN, lambda *_: "Subtotal,812.5,9"), 3),
        (with_units(SHOPS, "-,-,-,-"), 1),
        (csv(VOTES, header=False), 0),
        ("Ann,Green,0,1,1,0\n" + csv(VOTES, header=False), 1),
        ("Author,Ann\n" + csv(VOTES[["name", "party"]].assign(age=40)), 0),
    ],
    ids=["gaps", "label", "full", "a firm", "no sums", "missing", "bare", "rare", "title"],
)
def test_data_that_only_looks_so_is_kept(tmp_path, content, more):
    assert len(read(tmp_path, content)[0]) == ROWS + more


def test_a_first_column_that_repeats_holds_no_row_names(tmp_path):
    with pytest.raises(ValueError, match="line 2 has 4 fields where 3"):
        read(tmp_path, csv(SHOPS).replace("region,", ""))


@pytest.mark.parametrize(("name", "more"), [("averages", 1), ("Excel's subtotals", 4)])
def test_the_note_names_the_way_to_keep_them(tmp_path, capsys, name, more):
    path = saved(tmp_path, "t.csv", FILES[name][0])
    run("inspect", path)
    assert "--keep-totals reads" in capsys.readouterr().err
    run("inspect", path, "--keep-totals")
    assert f"{ROWS + more} rows" in capsys.readouterr().out
