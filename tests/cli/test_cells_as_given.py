"""The command writes the input's own columns back as they came."""

import csv
import datetime
import decimal
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkproto as sp
from sparkproto.io import opening
from sparkproto.spark import session
from tests.cli.running import run, summary_of
from tests.io.saving import joined, saved

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore")]

COUNT = 24
CELLS = {
    "shop": ["01", "2.0"],
    "x": ["1.10", "1.50", "-1.5e-3", "NA", "9.00", "+9.5", "1E1", "-999"],
    "phone": ["+358401000000", "+358401000001"],
    "part": ["10E1", "20E1", "007"],
    "amount": ["12345678901234567.25", "1,000.50", ""],
    "note": [" padded ", 'a "b", c', "N/A", "'+"],
}
ROWS = [[cells[i % len(cells)] for cells in CELLS.values()] for i in range(COUNT)]
SLOW = pytest.mark.slow


@pytest.fixture(params=["small", pytest.param("large", marks=[SLOW, pytest.mark.spark])])
def size(request, monkeypatch):
    if request.param == "large":
        request.getfixturevalue("spark")
        monkeypatch.setattr(opening, "DRIVER_BYTES", 0)


def written(folder):
    """As an Arrow table. The cells of a CSV are text."""
    if (folder / "rows.parquet").exists():
        return pq.read_table(folder / "rows.parquet")
    path, rows = folder / "rows.csv", []
    for part in sorted(path.glob("part-*")) if path.is_dir() else [path]:
        with open(part, newline="", encoding="utf-8-sig") as file:
            rows += csv.DictReader(file)
    return pa.Table.from_pylist(rows)


@pytest.mark.usefixtures("size")
@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("by", [[], ["--by", "shop"]])
def test_the_cells_of_a_csv(tmp_path, kind, by):
    path = saved(tmp_path, "t.csv", joined([list(CELLS), *ROWS]))
    flags = ["--na", "-999", "--output-format", kind, "--output"]
    run("cluster", path, "--columns", "x", "--k", 2, *by, *flags, tmp_path / "fit")
    run("predict", path, "--model", tmp_path / "fit", *flags, tmp_path / "new")
    for folder in ("fit", "new"):
        rows = written(tmp_path / folder).to_pylist()
        assert [[row[name] or "" for name in CELLS] for row in rows] == ROWS
        clusters = [row["cluster"] for row in rows[:8]]
        assert clusters[0] == clusters[2] != clusters[4] == clusters[6]
        assert {clusters[3], clusters[7]} <= {"", None}


@pytest.mark.usefixtures("size")
def test_the_numbers_of_json(tmp_path):
    xs = ["1.10", "2", "10E1", "99.5"]
    lines = [f'{{"x": {x}, "a": {{"sum": 12345678901234567.25}}, "t": " b "}}' for x in xs]
    path = saved(tmp_path, "t.jsonl", "\n".join(lines))
    for kind, x in (("csv", xs), ("parquet", [1.1, 2, 100, 99.5])):
        run("cluster", path, "--k", 2, "--output-format", kind, "--output", tmp_path / kind)
        rows = written(tmp_path / kind).to_pydict()
        assert (rows["x"], rows["t"]) == (x, [" b "] * 4)
        assert rows["a.sum"] == ["12345678901234567.25"] * 4


def test_the_cells_of_a_workbook(tmp_path):
    table = pd.DataFrame({"x": [1, 2, 8, 9], "mixed": [1.234, " a ", "+358401000000", "10E1"]})
    table.to_excel(tmp_path / "t.xlsx", index=False)
    run("cluster", tmp_path / "t.xlsx", "--columns", "x", "--k", 2, "--output", tmp_path / "out")
    rows = written(tmp_path / "out").select(["x", "mixed"])
    assert rows.to_pydict() == table.astype(str).to_dict("list")


def typed():
    """Half of the times are at night, and half at noon."""
    hours = np.tile([1, 2, 12, 13], COUNT // 4) + 24 * 400 * np.arange(-COUNT // 2, COUNT // 2)
    ticks = hours * 3600 * 10**9 + 123_456_789

    def repeated(values, kind=None):
        return pa.array([*values, None] * (COUNT // (len(values) + 1)), kind)

    return pa.table(
        {
            "when": pa.array(ticks, pa.timestamp("ns")),
            "zoned": repeated([10**18 + 1], pa.timestamp("ns", "Asia/Tokyo")),
            "round": repeated([10**18], pa.timestamp("ns", "UTC")),
            "micros": repeated([10**15 + 1], pa.timestamp("us", "UTC")),
            "wait": repeated([10**9 + 1], pa.duration("ns")),
            "clock": repeated([datetime.time(10, 30, 0, 1)]),
            "price": repeated([decimal.Decimal("12345678901234567.25")]),
            "ratio": repeated([0.1, -999], pa.float32()),
            "phone": repeated(["+358401000000", "10E1", "1.10"]),
            "nothing": pa.nulls(COUNT, pa.string()),
        }
    )


def cluster_by_hour(tmp_path, *flags):
    pq.write_table(typed(), tmp_path / "t.parquet", version="2.6")
    columns = ["--columns", "when", "--kind", "when=cycle:24", "--na", "-999"]
    run("cluster", tmp_path / "t.parquet", *columns, "--k", 2, *flags)


@pytest.mark.usefixtures("size")
def test_the_types_of_parquet_and_its_nanoseconds_are_times(tmp_path):
    cluster_by_hour(tmp_path, "--output", tmp_path / "fit")
    model = ["--model", tmp_path / "fit"]
    run("predict", tmp_path / "t.parquet", *model, "--output", tmp_path / "new")
    for folder in ("fit", "new"):
        rows = written(tmp_path / folder)
        assert rows.select(typed().column_names).equals(typed())
        clusters = rows["cluster"].to_pylist()
        assert clusters in ([0, 0, 1, 1] * (COUNT // 4), [1, 1, 0, 0] * (COUNT // 4))


@pytest.mark.usefixtures("size")
def test_parquet_as_csv_keeps_every_digit(tmp_path):
    cluster_by_hour(tmp_path, "--output-format", "csv", "--output", tmp_path / "out")
    rows, given = written(tmp_path / "out").to_pylist()[0], typed().to_pylist()[0]
    for name in ("when", "zoned", "micros"):
        assert pd.Timestamp(rows[name]) == given[name]
    assert pd.Timedelta(rows["wait"]) == given["wait"]
    found = [rows[name] for name in ("clock", "price", "ratio", "phone")]
    assert found == ["10:30:00.000001", "12345678901234567.25", "0.1", "+358401000000"]


@SLOW
def test_behind_a_uri_a_time_is_text_only_if_spark_would_round_it(spark, tmp_path, monkeypatch):
    if not session.has_context(spark):
        pytest.skip("a URI needs a classic session")
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    cluster_by_hour(tmp_path, "--output", f"file:{tmp_path}/out")
    rows, given = written(tmp_path / "out").to_pylist()[0], typed().to_pylist()[0]
    assert (rows["round"], pd.Timestamp(rows["zoned"])) == (given["round"], given["zoned"])


def graded(mark=""):
    rows = [[f"{mark}+", "-5 mm", 1], ["=", "-4 mm", 2], ["@b", "5 mm", 8], ["-", "-", 9]]
    return [["=grade", "depth", "x"], *rows * 6]


@pytest.mark.usefixtures("size")
def test_guarded_rows_are_the_same_rows_when_they_are_read_again(tmp_path, capsys):
    flags = ["--output-format", "csv", "--output"]
    run("cluster", saved(tmp_path, "t.csv", joined(graded())), "--k", 2, *flags, tmp_path / "fit")
    summary = summary_of(tmp_path / "fit")
    assert (summary["columns"], summary["categoricalColumns"]) == (["depth", "x"], ["=grade"])
    first = written(tmp_path / "fit")
    assert list(first.to_pylist()[0].items())[:2] == [("'=grade", "'+"), ("depth", "'-5 mm")]

    again = [tmp_path / "fit" / "rows.csv", "--model", tmp_path / "fit"]
    capsys.readouterr()
    run("predict", *again, *flags, tmp_path / "new")
    run("drift", *again, "--json")
    out, notes = capsys.readouterr()
    assert "not seen" not in notes
    assert not json.loads(out[out.index("{") :])["drifted"]
    second = written(tmp_path / "new")
    assert second.select(first.column_names).equals(first)
    assert second["distance_2"].equals(first["distance"])


@pytest.mark.usefixtures("size")
def test_a_level_that_the_model_knows_with_its_apostrophe_keeps_it(tmp_path):
    header, *rows = graded("'")
    table = pd.DataFrame(rows, columns=header)
    model = sp.AutoClustering(k=2, distanceCol="distance").fit(table)
    model.write().local().save(str(tmp_path / "model"))
    path = saved(tmp_path, "t.csv", joined([header, *rows]))
    run("predict", path, "--model", tmp_path / "model", "--output", tmp_path / "out")
    found = written(tmp_path / "out")["distance"].cast(pa.float64())
    np.testing.assert_allclose(found, model.transform(table)["distance"])


@pytest.mark.usefixtures("size")
def test_booleans_are_numbers_and_two_spellings_of_a_number_can_be_two_levels(tmp_path):
    table = pd.DataFrame({"member": [0, 0, 1, 1] * 6, "version": ["1.1", "1.10", "1.10"] * 8})
    table = table.assign(version=table["version"].where(table.index > 0, "beta"))
    model = sp.AutoClustering(k=3, categoricalCols=["version"], distanceCol="distance").fit(table)
    model.write().local().save(str(tmp_path / "model"))
    table[1:].astype({"member": bool}).to_csv(tmp_path / "t.csv", index=False)
    run("predict", tmp_path / "t.csv", "--model", tmp_path / "model", "--output", tmp_path / "out")
    rows, expected = written(tmp_path / "out"), model.transform(table[1:])
    assert rows["cluster"].cast(pa.int64()).to_pylist() == expected["prediction"].tolist()
    np.testing.assert_allclose(rows["distance"].cast(pa.float64()), expected["distance"])
