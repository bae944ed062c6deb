"""Tables that Spark reads get the results that the driver gives."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml import PipelineModel
from pyspark.ml.feature import VectorAssembler

from sparkproto.cli.main import main
from sparkproto.io import opening, writing
from sparkproto.spark import session
from tests.cli.running import rows_of, run, summary_of
from tests.io.saving import MEASURES, penguins
from tests.support import persisted, public_table


@pytest.fixture
def birds(tmp_path):
    table = penguins().assign(seen=datetime.datetime(2024, 5, 1), tagged=np.arange(344) % 3 == 0)
    table.loc[7, "body_mass_g"] *= 1000
    table.loc[[20, 90, 200], "bill_depth_mm"] = -999
    table.to_parquet(tmp_path / "birds.parquet", row_group_size=100)
    return tmp_path / "birds.parquet"


@pytest.mark.parametrize("budget", ["64", pytest.param("0", marks=pytest.mark.slow)])
def test_spark_and_the_driver_write_the_same_folder(spark, birds, tmp_path, monkeypatch, budget):
    flags = ["--k", 3, "--explain", "species", "year"]
    run("cluster", birds, *flags, "--output", tmp_path / "driver")
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    monkeypatch.setattr(session, "_setting", _with_budget(session._setting, budget))
    before = session.has_context(spark) and persisted(spark)
    run("cluster", birds, *flags, "--output", tmp_path / "spark")
    assert before == (session.has_context(spark) and persisted(spark))
    assert spark.conf.get("spark.sql.parquet.outputTimestampType", None) is None

    ours, theirs = summary_of(tmp_path / "driver"), summary_of(tmp_path / "spark")
    assert ours["numOutliers"] >= 1
    assert "tagged" in ours["categoricalColumns"]
    for key in ("clusterSizes", "descriptions", "numOutliers", "columnsLeftOut", "notes", "groups"):
        assert ours[key] == theirs[key], key
    for key in ("centers", "stability", "cost"):
        np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-6)
    pd.testing.assert_frame_equal(pd.DataFrame(ours["ranking"]), pd.DataFrame(theirs["ranking"]))
    rows = rows_of(tmp_path / "driver")
    pd.testing.assert_frame_equal(rows, rows_of(tmp_path / "spark"))

    if session.has_context(spark):
        model = PipelineModel.load(str(tmp_path / "driver" / "model"))
        frame = spark.read.parquet(str(tmp_path / "driver" / "rows.parquet"))
        again = model.transform(frame.drop("cluster", "distance", "outlier"))
        found = again.select("cluster", "distance", "outlier").toPandas()
        pd.testing.assert_frame_equal(found, rows[list(found)])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures", "spark")
def test_a_folder_of_parts_gives_the_rows_of_one_file(tmp_path, monkeypatch, capsys):
    table = penguins().fillna({"body_mass_g": -1}).assign(w=np.arange(344) % 3)
    table["bill_depth_mm"] = table["bill_depth_mm"].map("{} mm".format, na_action="ignore")
    table.loc[5, "bill_length_mm"] = np.inf
    table.to_parquet(tmp_path / "whole.parquet")
    (folder := tmp_path / "parts").mkdir()
    for number, rows in enumerate([slice(0, 0), slice(0, 200), slice(200, None)]):
        table[rows].to_parquet(folder / f"{number}.parquet", schema=pa.Schema.from_pandas(table))
    flags = ["--k", 3, "--weight", "w", "--na", "-1", "--skip-invalid", "--quiet", "--output"]
    run("cluster", tmp_path / "whole.parquet", *flags, tmp_path / "driver")
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    run("cluster", folder, *flags, tmp_path / "tasks")
    pd.testing.assert_frame_equal(rows_of(tmp_path / "driver"), rows_of(tmp_path / "tasks"))

    words = ["predict", folder, "--model", tmp_path / "tasks", "--na", "-1", "--overwrite"]
    run(*words, "--output", tmp_path / "csv", "--output-format", "csv")
    assert sum(len(pd.read_csv(part)) for part in tmp_path.glob("csv/rows.csv/part*")) == 344
    data = (folder / "2.parquet").read_bytes()
    (folder / "2.parquet").write_bytes(data[:4] + bytes(500) + data[504:])
    capsys.readouterr()
    assert main([*map(str, words), "--output", str(tmp_path / "new")]) == 1
    assert "2.parquet is damaged" in capsys.readouterr().err.splitlines()[-1]


def _with_budget(setting, megabytes):
    return lambda spark, name: megabytes if name.endswith("BudgetMB") else setting(spark, name)


def with_vectors(spark, table, names, path):
    frame = spark.createDataFrame(table)
    assembler = VectorAssembler(inputCols=names, outputCol="features", handleInvalid="keep")
    assembler.transform(frame).drop(*names).write.parquet(str(path))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vector", "array"])
def test_a_vector_or_array_column_is_taken_for_the_features(spark, tmp_path, kind):
    table, path = penguins()[[*MEASURES, "species", "year"]], tmp_path / "packed"
    if kind == "vector":
        with_vectors(spark, table, MEASURES, path)
    else:
        table.assign(embedding=list(table[MEASURES].to_numpy())).drop(columns=MEASURES).to_parquet(
            path
        )
    table.to_csv(tmp_path / "plain.csv", index=False)
    flags = ["--k", 3, "--scale", "robust", "--explain", "species"]
    run("cluster", tmp_path / "plain.csv", *flags, "--exclude", "year", "--output", tmp_path / "a")
    run("cluster", path, *flags, "--output", tmp_path / "b")
    run("predict", path, "--model", tmp_path / "b", "--output", tmp_path / "c")
    plain, packed = summary_of(tmp_path / "a"), summary_of(tmp_path / "b")
    np.testing.assert_allclose(packed["centers"], plain["centers"])
    assert packed["columns"][0] == (MEASURES[0] if kind == "vector" else "embedding[0]")
    assert packed["categoryShares"] == plain["categoryShares"]
    for folder in "bc":
        found = rows_of(tmp_path / folder)["cluster"].value_counts().sort_index()
        assert found.tolist() == plain["clusterSizes"]


@pytest.mark.slow
def test_the_pisa_schools_as_vectors_in_parquet(spark, tmp_path):
    table = public_table("pisa2012_schools")
    with_vectors(spark, table, list(table.columns[3:]), tmp_path / "pisa")
    run(
        "cluster", tmp_path / "pisa", "--weight", "W_FSCHWT", "--k", 3, "--output", tmp_path / "out"
    )
    summary, rows = summary_of(tmp_path / "out"), rows_of(tmp_path / "out")
    assert (summary["columns"], len(rows)) == (list(table.columns[3:]), len(table))
    assert summary["cost"] == pytest.approx((rows["distance"] * rows["W_FSCHWT"]).sum())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "scheme"), [("parquet", ""), ("csv", ""), ("csv", "file:")])
def test_a_part_that_never_arrives_is_an_error(spark, tmp_path, monkeypatch, capsys, kind, scheme):
    def write_and_lose_a_part(rows, kind, path):
        write_parts(rows.repartition(2), kind, path)
        min((tmp_path / "out").glob(".partial-*/rows.*/part-*")).unlink()

    if scheme and not session.has_context(spark):
        pytest.skip("a URI needs a classic session")
    penguins().assign(note="two\nlines").to_parquet(tmp_path / "t.parquet")
    words = ["cluster", str(tmp_path / "t.parquet"), "--k", "2", "--output-format", kind]
    words += ["--output", f"{scheme}{tmp_path}/out", "--overwrite"]
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    run(*words)
    old = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    write_parts = writing._write_frame
    monkeypatch.setattr(writing, "_write_frame", write_and_lose_a_part)
    assert main(words) == 2
    assert "172 of 344 rows" in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == old
