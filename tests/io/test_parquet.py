"""Types that Parquet has and Spark has not."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkproto as sp
from sparkproto.io import opening
from tests.cli.running import rows_of, run, summary_of
from tests.io.saving import left_out, names, read

X = [0.5, 1.5, 2.0, 9.5, 10.0, 11.5]


@pytest.fixture
def odd(tmp_path):
    if int(pa.__version__.split(".")[0]) < 21:
        pytest.skip("this PyArrow cannot write these types")
    columns = {
        "half": np.array(X, np.float16),
        "view": pa.array(list("aaabbb"), pa.string_view()),
        "born": pd.date_range("1931-05-01", periods=6, freq="3000D", unit="ns"),
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    return tmp_path / "t.parquet"


def test_halves_views_and_nanoseconds_on_the_driver(odd):
    rows, choice, _ = read(odd)
    assert (names(choice.clustered), left_out(choice)) == (["half", "view"], {"born": "dates"})
    assert (rows["half"].tolist(), rows["view"].tolist()) == (X, list("aaabbb"))


@pytest.mark.slow
@pytest.mark.usefixtures("spark", "no_pictures")
@pytest.mark.parametrize("half", [np.float16, np.float32])
def test_and_in_a_large_file(odd, tmp_path, monkeypatch, half):
    table = pq.read_table(odd)
    pq.write_table(table.set_column(0, "half", [np.array(X, half)]), odd)
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    run("cluster", odd, "--k", 2, "--output", tmp_path / "out")
    summary, rows = summary_of(tmp_path / "out"), rows_of(tmp_path / "out")
    assert (summary["clusterSizes"], summary["columnsLeftOut"]) == ([3, 3], {"born": "dates"})
    assert (rows["half"].tolist(), rows["view"].tolist()) == (X, list("aaabbb"))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["", "file:"])
def test_and_in_a_partitioned_folder(spark, odd, tmp_path, scheme):
    expected = pq.read_table(odd).to_pandas().assign(k=1)
    (tmp_path / "k=1").mkdir()
    odd.rename(tmp_path / "k=1" / "t.parquet")
    for rows in (sp.read_table(tmp_path), sp.read_table(f"{scheme}{tmp_path}", spark).toPandas()):
        assert rows.to_dict("list") == expected.to_dict("list")


def test_a_vector_stays_one_column_without_spark(tmp_path):
    rows = [{"type": 0, "size": 3, "indices": [i // 3], "values": [x]} for i, x in enumerate(X)]
    pq.write_table(pa.table({"v": rows, "s": [{"x": x} for x in X]}), tmp_path / "t.parquet")
    columns = sp.open_table(tmp_path / "t.parquet").contents().columns
    assert {column.name: column.stores for column in columns} == {"v": "vector", "s.x": "number"}


@pytest.fixture
def middling(tmp_path, monkeypatch):
    """Several row groups, too large for the driver unless Spark would run on this machine alone."""
    x = np.tile(X, 100) + np.random.default_rng(0).normal(0, 0.1, 600)
    table = pa.table({"a": x, "a.b": -x, "kind": list("aaabbb") * 100})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=70)
    monkeypatch.setattr(opening, "DRIVER_BYTES", 2000)
    monkeypatch.setattr("sparkproto.cli.lazy_spark._active", lambda: None)
    monkeypatch.setattr("sparkproto.cli.lazy_spark.LazySpark._start", lambda _: sys.exit("Spark"))
    for name in ("SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "t.parquet"


@pytest.mark.usefixtures("no_pictures")
def test_the_command_starts_no_local_spark_for_a_file_that_fits_in_memory(middling, tmp_path):
    run("cluster", middling, "--k", 2, "--output", tmp_path / "out")
    rows, given = rows_of(tmp_path / "out"), pd.read_parquet(middling)
    pd.testing.assert_frame_equal(rows[list(given)], given)
    assert rows.groupby("kind")["cluster"].unique().map(len).tolist() == [1, 1]
    assert summary_of(tmp_path / "out")["clusterSizes"] == [300, 300]


@pytest.mark.usefixtures("no_pictures")
def test_nor_do_the_commands_that_use_its_model_if_their_work_fits(middling, tmp_path):
    run("cluster", middling, "--k", 2, "--output", tmp_path / "out")
    model, output = ("--model", tmp_path / "out"), ("--output", tmp_path / "new", "--overwrite")
    for command in ("profile", "rules", "drift"):
        run(command, middling, *model)
    run("cluster", middling, "--continue-from", tmp_path / "out", *output)
    assert summary_of(tmp_path / "new")["clusterSizes"] == [300, 300]
    with pytest.raises(SystemExit, match="Spark"):
        run("explain", middling, *model, *output)

    limited = sp.AutoClustering(k=2, maxSize=400, featuresCols=["a"]).fit(pd.read_parquet(middling))
    limited.write().local().save(str(tmp_path / "limited"))
    run("predict", middling, "--model", tmp_path / "limited", *output)
    with pytest.raises(SystemExit, match="Spark"):
        run("cluster", middling, "--continue-from", tmp_path / "limited", *output)


@pytest.mark.parametrize(
    ("flags", "limit"),
    [(["--master", "local[1]"], 2000), (["--sample-size", "all"], 2000), ([], 500)],
)
def test_but_does_if_asked_or_if_the_work_is_too_large(middling, monkeypatch, flags, limit):
    monkeypatch.setattr(opening, "DRIVER_BYTES", limit)
    with pytest.raises(SystemExit, match="Spark"):
        run("cluster", middling, "--k", 2, "--output", middling.parent / "out", *flags)
