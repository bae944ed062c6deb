"""AutoClustering as a notebook uses it."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto import AutoClustering, AutoClusteringModel
from tests.cli.running import rows_of, run, summary_of
from tests.io.saving import MEASURES, PENGUINS, penguins
from tests.support import ROOT, blobs, persisted

EXPLAINED = ["species", "year"]


@pytest.fixture(scope="module")
def model():
    with pytest.warns(sp.MissingCodeWarning, match=r"missingValues=\[-999\]"):
        return AutoClustering(explainCols=EXPLAINED, maxK=5).fit(birds())


def birds():
    table = penguins().assign(ring=[f"R{n}" for n in range(344)])
    table.loc[[20, 90, 200], "bill_depth_mm"] = -999
    return table


def test_the_model_tells_what_it_found(model):
    rows = model.transform(birds())
    assert adjusted_rand_score(rows["species"], rows["prediction"]) > 0.8
    assert (model.k, model.verdict) == (3, "groups")
    columns = model.columns
    assert columns.index.tolist() == list(birds())
    assert columns.loc["ring"].tolist() == ["left out", "text", "a level for nearly every row", 0]
    assert columns.loc["sex"].tolist() == ["clustered", "category", "related to other columns", 1]
    assert columns.index[columns["role"] == "explained"].tolist() == EXPLAINED
    medians = rows.groupby("prediction")[MEASURES].median()
    np.testing.assert_allclose(model.centers[MEASURES], medians, rtol=0.03)
    commonest = rows.groupby("prediction")["island"].agg(lambda found: found.mode()[0])
    assert model.centers["island"].tolist() == commonest.tolist()
    assert model.ranking["feature"][0] == "species"
    assert ["'ring'" in model.notes[0], "-999" in model.notes[1]] == [True, True]


def test_it_gives_the_commands_answer(model, tmp_path, no_pictures):
    birds().to_csv(tmp_path / "birds.csv", index=False)
    run(
        "cluster",
        tmp_path / "birds.csv",
        "--explain",
        *EXPLAINED,
        "--max-k",
        5,
        "--output",
        tmp_path / "out",
    )
    ours, theirs = model.report().summary, summary_of(tmp_path / "out")
    differ = {key for key in theirs if ours[key] != theirs[key]}
    assert differ == {"input", "notes", "clusterColumn", "distanceColumn", "outlierColumn"}
    assert (
        model.transform(birds())["prediction"].tolist()
        == rows_of(tmp_path / "out")["cluster"].tolist()
    )
    assert AutoClusteringModel.read().local().load(tmp_path / "out").report().summary == theirs


def test_transform_keeps_the_frame_and_its_index(model):
    table = birds().set_axis([7] * 344).iloc[::-1]
    before, rows = table.copy(), model.transform(table, {model.distanceCol: "d"})
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(rows.drop(columns=["prediction", "d"]), table)
    assert rows["prediction"].tolist() == model.transform(birds())["prediction"].tolist()[::-1]
    assert model.transform(table.head(0)).shape == (0, table.shape[1] + 1)
    with pytest.raises(ValueError, match="predictionCol 'prediction' already exists"):
        model.transform(rows)


def test_pandas_needs_no_java_and_a_loaded_model_is_whole(model, tmp_path):
    model.write().local().save(tmp_path / "first")
    script = f"""
import pandas as pd, sparkproto as sp
table = sp.read_table({str(PENGUINS)!r})
sp.AutoClustering(k=2).fit(table).transform(table)
sp.AutoClusteringModel.load("first").save("second")
sp.AutoClusteringModel.load("second").report().save("report.html")
"""
    no_java = {**os.environ, "PATH": "", "JAVA_HOME": "", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=no_java, check=True)
    loaded = AutoClusteringModel.read().local().load(tmp_path / "second")
    assert (loaded.k, loaded.verdict, loaded.notes) == (model.k, model.verdict, model.notes)
    for name in ("columns", "centers", "ranking"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(model, name))
    assert (tmp_path / "report.html").read_text("utf-8") == loaded.report().html
    assert loaded.report().summary == model.report().summary


def test_in_a_pipeline_on_spark(spark, model, tmp_path):
    table = birds().astype(object).where(birds().notna(), None)
    frame = spark.createDataFrame(table.to_numpy().tolist(), list(table)).coalesce(2)
    before = persisted(spark)
    fitted = Pipeline(stages=[AutoClustering(explainCols=EXPLAINED, maxK=5)]).fit(frame)
    assert persisted(spark) == before
    fitted.save(str(tmp_path / "pipeline"))
    loaded = PipelineModel.load(str(tmp_path / "pipeline"))
    assert loaded.stages[0].notes == model.notes
    found = loaded.transform(frame).toPandas()
    assert found["prediction"].tolist() == model.transform(birds())["prediction"].tolist()
    assert list(found) == [*table, "prediction"]


def test_the_dtypes_of_pandas_do_not_matter():
    table = penguins().assign(tagged=np.arange(344) % 3 == 0, seen=pd.Timestamp("2024-05-01"))
    table["seen"] += pd.to_timedelta(np.arange(344), "D")
    mixed = table["body_mass_g"].astype(object).where(table["body_mass_g"].notna(), "?")
    forms = [
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype({"island": "category", "sex": "string", "year": "int16"}),
        table.assign(body_mass_g=mixed),
    ]
    expected = AutoClustering(k=3).fit(table)
    assert expected.columns.loc["seen", "role"] == "left out"
    for form in forms:
        found = AutoClustering(k=3).fit(form)
        pd.testing.assert_frame_equal(found.centers, expected.centers)
        assert found.transform(form)["prediction"].equals(expected.transform(table)["prediction"])


@pytest.mark.parametrize("packed", [list, np.array, Vectors.dense])
def test_a_column_of_vectors_in_pandas(packed):
    x = blobs(90, 4, missing=0.05)
    table = pd.DataFrame({"embedding": [packed(row) for row in x], "group": [*"abc"] * 30})
    model = AutoClustering(explainCols=["group"]).fit(table)
    assert adjusted_rand_score(table["group"], model.transform(table)["prediction"]) == 1
    assert model.columns["role"].tolist() == ["clustered", "explained"]
    assert list(model.centers) == [f"embedding[{j}]" for j in range(4)]


def test_columns_without_names_are_named_by_their_numbers():
    table = pd.DataFrame(blobs(60, 3))
    model = AutoClustering(excludeCols=[2]).fit(table)
    assert list(model.centers) == ["0", "1"]
    assert list(model.transform(table)) == [0, 1, 2, "prediction"]


BAD_INPUT = [
    (lambda: penguins().head(0), {}, "has no rows"),
    (lambda: penguins()[[]], {}, "has no columns"),
    (
        lambda: penguins()[["year"]].assign(year=1, id=range(344)),
        {},
        "no numeric column.*featuresCols",
    ),
    (penguins, {"weightCol": "yaer"}, "weightCol 'yaer' is not in the table; did you mean 'year'"),
    (penguins, {"featuresCols": ["bill_lenght_mm"]}, "did you mean 'bill_length_mm'"),
    (penguins, {"minK": 5, "maxK": 3}, "minK is 5, above maxK"),
    (lambda: penguins()[["year", "sex", "year"]], {}, "more than one column is named 'year'"),
    (lambda: penguins().head(2), {}, "2 rows are too few to choose k from; pass k"),
]


@pytest.mark.parametrize(("table", "params", "message"), BAD_INPUT)
def test_an_unusable_pandas_frame_is_refused(table, params, message):
    with pytest.raises(ValueError, match=message):
        AutoClustering(**params).fit(table())


def test_an_unusable_spark_frame_is_refused(spark):
    frame = spark.range(30).select("id", (F.col("id") / 7).alias("x"))
    for rows, message in [
        (frame.limit(0), "has no rows"),
        (frame.select("id"), "no numeric column"),
        (frame.select("x", F.col("id").alias("X")), "more than one column is named 'x'"),
    ]:
        with pytest.raises(ValueError, match=message):
            AutoClustering().fit(rows)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.eye(3), r"NumPy array.*pandas\.DataFrame\(data\)"),
        (pd.Series([1, 2]), r"Series.*pandas\.DataFrame\(data\)"),
        ("table.csv", r"str.*read_table\(path\)"),
    ],
)
def test_what_is_no_frame_is_refused_with_the_way_out(model, given, message):
    for call in (AutoClustering().fit, model.transform, lambda rows: sp.report(model, rows)):
        with pytest.raises(TypeError, match=message):
            call(given)


@pytest.mark.parametrize("method", ["kmeans", "kspatialmedians"])
def test_a_center_of_zero_is_zero(method):
    random, group = np.random.default_rng(0), np.arange(40) % 2
    debt, spend = random.normal(5, 1, 40).round(1), random.lognormal(5, 2, 40).round(1)
    table = {"debt": -debt * group, "spend": spend * group, "age": random.normal(20 * group)}
    model = sp.AutoClustering(k=2, method=method).fit(pd.DataFrame(table))
    assert (model.centers[["debt", "spend"]] == 0).sum().tolist() == [1, 1]
    assert "median -0)" not in str(model.report().summary["descriptions"])
