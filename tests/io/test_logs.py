"""Folders that Iceberg, Hudi or a streaming query governs."""

import ntpath
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.io import delta
from tests.io.saving import saved

MARKERS = {
    "Iceberg": "metadata/00001-5f1c.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Delta": "_delta_log/00000000000000000000.json",
}


def part(folder, name, *values):
    return saved(folder, name, pd.DataFrame({"x": values}).to_parquet())


@pytest.mark.parametrize("kind", ["Iceberg", "Hudi"])
@pytest.mark.parametrize(
    "given", ["", "/data", "/data/d=1", "/*/*/*.parquet", "/data/d=1/a.parquet"]
)
def test_a_table_of_iceberg_or_hudi_is_refused_with_the_way_to_read_it(tmp_path, kind, given):
    saved(tmp_path, MARKERS[kind], "{}")
    part(tmp_path, "data/d=1/a.parquet", 1.5, 2.5)
    with pytest.raises(ValueError, match=rf'{kind}.*format="table".*format\("{kind.lower()}"\)'):
        sp.read_table(f"{tmp_path}{given}", format="parquet")


@pytest.mark.slow
@pytest.mark.parametrize("kind", MARKERS)
def test_so_is_one_behind_a_uri(spark, tmp_path, kind):
    saved(tmp_path, MARKERS[kind], "{}")
    part(tmp_path, "d=1/a.parquet", 1.5, 2.5)
    for given in ("/d=1", "/*/*.parquet", *[""] * (kind != "Delta")):
        with pytest.raises(ValueError, match=f"a table of {kind}"):
            sp.open_table(f"file:{tmp_path}{given}", spark)


def test_a_text_file_that_was_left_in_a_table_and_a_folder_named_metadata_are_read(tmp_path):
    saved(tmp_path, f"t/{MARKERS['Delta']}", "{}")
    assert len(sp.read_table(saved(tmp_path, "t/export.csv", "x\n1\n2\n"))) == 2
    saved(tmp_path, "metadata/columns.json", "{}")
    assert len(sp.read_table(part(tmp_path, "data/a.parquet", 1.5, 2.5))) == 2


def test_a_windows_path_to_a_partition_is_refused_too(monkeypatch):
    monkeypatch.setattr(delta, "os", SimpleNamespace(path=ntpath))
    monkeypatch.setattr(delta, "log_in", lambda folder, _: {r"C:\lake\sales": "delta"}.get(folder))
    with pytest.raises(ValueError, match="a table of Delta"):
        delta.refuse_governed(r"C:\lake\sales\d=1", [(r"C:\lake\sales\d=1\a.parquet", 9)], None)


@pytest.mark.parametrize(
    ("given", "way_out"), [("", "pass a session"), ("/d=1", "itself"), ("/*/*.parquet", "itself")]
)
def test_a_streaming_sink_is_refused_without_a_session(tmp_path, given, way_out):
    part(tmp_path, "d=1/a.parquet", 1.5, 2.5)
    saved(tmp_path, "_spark_metadata/0", "v1")
    with pytest.raises(ValueError, match=f"a streaming query's output.*{way_out}"):
        sp.read_table(f"{tmp_path}{given}")


@pytest.fixture
def committed(tmp_path):
    """The write 2 has started, and has not been committed."""
    for write in (1, 2):
        part(tmp_path, f"part-00000-tid-{write}-a.parquet", write + 0.5)
        saved(tmp_path, f"_started_{write}", "")
    saved(tmp_path, "_committed_1", '{"added":["part-00000-tid-1-a.parquet"],"removed":[]}')
    return tmp_path


@pytest.mark.parametrize("given", ["", "/*.parquet"])
def test_so_is_a_folder_that_databricks_commits_to(committed, given):
    with pytest.raises(ValueError, match=r"Databricks.*pass a session"):
        sp.read_table(f"{committed}{given}")


def test_with_one_it_has_the_files_that_the_session_lists(spark, committed, monkeypatch):
    assert sp.read_table(committed, spark).count() == spark.read.parquet(str(committed)).count()
    # Only Databricks' Spark follows the markers, so a filter of the listing stands in for it.
    plain = type(spark).read.fget
    hiding = property(lambda session: plain(session).option("pathGlobFilter", "*-tid-1-*"))
    monkeypatch.setattr(type(spark), "read", hiding)
    assert sp.read_table(committed, spark).toPandas()["x"].tolist() == [1.5]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "json"])
def test_a_real_sink_reads_as_in_spark(spark, tmp_path, kind):
    source, sink = str(tmp_path / "in"), tmp_path / "out"
    spark.range(0, 100, 1, 2).write.parquet(source)
    stream = spark.readStream.schema("id long").parquet(source).writeStream.format(kind)
    stream = stream.option("checkpointLocation", str(tmp_path / "state"))
    stream.trigger(availableNow=True).start(str(sink)).awaitTermination()
    for path in list(sink.glob("part-*")):
        shutil.copy(path, path.with_name(path.name.replace("part-", "part-9")))
    assert spark.read.format(kind).load(str(sink)).count() == 100
    for given in (sink, f"file:{sink}", sink.as_uri() + "/"):
        assert sp.open_table(given, spark).contents().rows == 100
    for scheme in ("", "file:"):
        with pytest.raises(ValueError, match="a streaming query's output"):
            sp.open_table(f"{scheme}{sink}/part-*", spark)
