"""Which files a path stands for, and how Spark is told of them."""

from pathlib import Path

import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.core.cells.names import local_path
from sparkproto.io.files import _on_this_machine, data_files, list_files, literal, spark_path
from sparkproto.io.options import ReadOptions
from tests.io.saving import no_spark, saved

DATA = ["_k=1/a", "k=1/a", "k=1/deep/b", "k=2/a", "k=3/a"]


@pytest.fixture
def folder(tmp_path):
    hidden = ["_SUCCESS", "_temporary/0/a", ".staging/a", "k=1/.a.crc", "k=1/b._COPYING_"]
    for name in (*DATA[:3], *hidden, "../elsewhere/a"):
        saved(tmp_path / "t", name, "x\n1\n")
    (tmp_path / "t/k=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "t/k=3").mkdir()
    (tmp_path / "t/k=3/a").symlink_to(tmp_path / "elsewhere/a")
    return tmp_path / "t"


def listed(source, spark=None):
    get = spark and (lambda: spark)
    files = data_files(str(source), list_files(str(source), get), ReadOptions(), get)
    return [path.partition("/t/")[2] for path in files.paths]


def test_links_are_followed_and_hidden_files_are_not(folder):
    assert listed(folder) == DATA
    assert listed(f"{folder}/k={{2,3}}") == DATA[3:]


@pytest.mark.parametrize("pattern", ["", "/*", "/k={1,2}", "/*/a"])
def test_spark_lists_the_same(spark, folder, pattern):
    for scheme in ("", "file:"):
        assert listed(f"{scheme}{folder}{pattern}", spark) == listed(f"{folder}{pattern}")


def test_a_linked_partition_has_its_rows_and_its_key(tmp_path):
    for name in ("t/k=1/a.parquet", "elsewhere/a.parquet"):
        saved(tmp_path, name, pd.DataFrame({"x": [1.5]}).to_parquet())
    (tmp_path / "t/k=2").symlink_to(tmp_path / "elsewhere")
    assert sp.read_table(tmp_path / "t")["k"].tolist() == [1, 2]


@pytest.mark.parametrize("by_spark", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_loop_of_links_is_refused(request, folder, by_spark):
    (folder / "k=1/up").symlink_to(folder)
    with pytest.raises(ValueError, match="link"):
        listed(folder, request.getfixturevalue("spark") if by_spark else None)


def test_a_folder_of_one_small_part_needs_no_spark(tmp_path):
    saved(tmp_path, "_SUCCESS", "")
    saved(tmp_path, "part-0.parquet", pd.DataFrame({"x": [1.5, 2.5]}).to_parquet())
    assert sp.open_table(tmp_path, no_spark).contents().rows == 2


def test_spark_on_databricks_is_given_volumes_as_dbfs(monkeypatch):
    monkeypatch.delenv("DATABRICKS_RUNTIME_VERSION", raising=False)
    assert spark_path("/Volumes/Disk/t.csv") == "file:/Volumes/Disk/t.csv"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    assert literal("/Volumes/a/b/c/t[1].csv") == r"dbfs:/Volumes/a/b/c/t\[1\].csv"
    assert spark_path("/dbfs/mnt/t") == "dbfs:/mnt/t"
    assert spark_path("/tmp/t") == "file:/tmp/t"
    for path in ("/Volumes/a/b/c", "/dbfs/mnt/t", "/tmp/t"):
        assert _on_this_machine(spark_path(path)) == path
    assert local_path("dbfs:/Volumes/a/b/c") == "/Volumes/a/b/c"


def test_the_scorer_takes_every_spelling_of_a_file_uri(tmp_path):
    table, path = pd.DataFrame({"x": [0.5, 1.5, 9.5, 10.5]}), Path(tmp_path, "my model")
    model = sp.AutoClustering(k=2).fit(table)
    model.write().local().save(str(path))
    for uri in (f"file:{path}", path.as_uri(), f"file://localhost{path}"):
        found = sp.load_scorer(uri).predict(table)["prediction"]
        assert list(found) == list(model.transform(table)["prediction"])
    with pytest.raises(FileNotFoundError, match="copy it to the local disk"):
        sp.load_scorer("hdfs:/models/m")
