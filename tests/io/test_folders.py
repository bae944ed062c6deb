"""A folder has the rows that Spark's own reader gives, with a session and without."""

import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkproto as sp
from sparkproto.spark import session
from tests.cli.running import run
from tests.io.saving import PENGUINS, penguins, saved
from tests.support import cells

FOLDERS = ["slot=10%3A00/shop=12", "slot=__HIVE_DEFAULT_PARTITION__/shop=AB", "slot=Zürich/shop=7"]
EXPECTED = {"x": [0.5, 1.5, 2.5], "slot": ["10:00", None, "Zürich"], "shop": ["12", "AB", "7"]}


def part(folder, name, **columns):
    return saved(folder, name, pd.DataFrame(columns).to_parquet())


def as_lists(frame):
    frame = frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
    return {name: cells(column) for name, column in frame.sort_values("x").items()}


@pytest.fixture
def partitioned(tmp_path):
    for name, x in zip(FOLDERS, EXPECTED["x"], strict=True):
        part(tmp_path, f"{name}/a b.parquet", x=[x])
    return tmp_path


def test_escaped_null_and_mixed_partitions_without_a_session(partitioned, monkeypatch):
    monkeypatch.chdir(partitioned.parent)
    assert as_lists(sp.read_table(partitioned.name)) == EXPECTED


@pytest.mark.parametrize("scheme", [pytest.param("", marks=pytest.mark.slow), "file:"])
def test_and_with_one(spark, partitioned, scheme):
    assert as_lists(spark.read.parquet(str(partitioned))) == EXPECTED
    assert as_lists(sp.read_table(f"{scheme}{partitioned}", spark)) == EXPECTED
    one = sp.read_table(f"{scheme}{partitioned}/{FOLDERS[0]}", spark)
    assert as_lists(one) == {"x": [0.5]}


@pytest.mark.slow
def test_subfolders_count_and_empty_or_unfinished_files_do_not(spark, tmp_path, monkeypatch):
    folder = tmp_path / ".cache [1]" / "t"
    for name, x in (("a", 0.5), ("deep/b", 1.5), ("_temporary/0/c", 2.5)):
        part(folder, f"{name}.parquet", x=[x])
    saved(folder, "empty.parquet", "")
    monkeypatch.chdir(folder.parent)
    for given in ("t", "t/*"):
        for reader in (spark, None):
            assert as_lists(sp.read_table(given, reader)) == {"x": [0.5, 1.5]}


def test_the_last_day_as_spark_writes_it(tmp_path):
    last = datetime.datetime(9999, 12, 31, tzinfo=datetime.timezone.utc)
    table = pa.table({"x": [1.5], "end": [last]})
    for name in "ab":
        pq.write_table(table, tmp_path / f"{name}.parquet", use_deprecated_int96_timestamps=True)
    for given in (tmp_path, tmp_path / "a.parquet"):
        assert sp.read_table(given)["end"][0].to_pydatetime() == last


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["", "file:"])
def test_nanoseconds_are_never_mixed_with_another_unit(spark, tmp_path, scheme):
    for unit in ("ns", "us"):
        part(tmp_path, f"{unit}.parquet", at=pd.date_range("2024-01-01", periods=2, unit=unit))
    with pytest.raises(ValueError, match="not Parquet of one kind"):
        sp.read_table(f"{scheme}{tmp_path}", spark)


@pytest.mark.usefixtures("no_pictures")
def test_the_commands_folder_loads_behind_a_uri(spark, tmp_path):
    if not session.has_context(spark):
        pytest.skip("a URI needs a classic session")
    run("cluster", PENGUINS, "--k", 3, "--output", tmp_path / "out")
    model = sp.AutoClusteringModel.load(f"file:{tmp_path}/out")
    expected = pd.read_csv(tmp_path / "out" / "rows.csv")["cluster"]
    assert model.transform(penguins())["cluster"].tolist() == expected.tolist()
