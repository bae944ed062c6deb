"""What every public class must do. `--session connect` runs it against a Spark Connect server."""

import json
import os
import subprocess
import sys

import numpy as np
import pyspark
import pytest
from pyspark.ml import Estimator, Pipeline, PipelineModel, Transformer
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel

import sparkproto as sp
from sparkproto.spark import session
from tests.support import ROOT, blobs, cache_folders, frame_of, names_of, persisted

pytestmark = pytest.mark.filterwarnings("ignore:the best k")

X = blobs(90, missing=0.05, spread=10)
READS = {"featuresCols": names_of(X), "weightCol": "w"}
STAGES = {
    sp.KMeans: lambda: sp.KMeans(k=3, distanceCol="d", **READS),
    sp.KMedians: lambda: sp.KMedians(k=3, **READS),
    sp.KSpatialMedians: lambda: sp.KSpatialMedians(k=3, **READS),
    sp.Mixture: lambda: sp.Mixture(k=3, categoricalCols=["group"], tol=1e-3, **READS),
    sp.KMeansStar: lambda: sp.KMeansStar(k=3, steps=2, **READS),
    sp.RecursivePartitionKMeans: lambda: sp.RecursivePartitionKMeans(k=3, **READS),
    sp.KSelector: lambda: sp.KSelector(estimator=sp.KMeans(**READS), maxK=4),
    sp.HierarchicalClustering: lambda: sp.HierarchicalClustering(
        estimator=sp.KMeans(**READS), maxK=4, maxDepth=2
    ),
    sp.AutoClustering: lambda: sp.AutoClustering(maxK=4, distanceCol="d", **READS),
    sp.GroupedClustering: lambda: sp.GroupedClustering(sp.KMeans(k=3, **READS), ["group"]),
    sp.AvailableDataScaler: lambda: sp.AvailableDataScaler(method="robust", **READS),
    sp.TableEncoder: lambda: sp.TableEncoder(categoricalCols=["group"], **READS),
    sp.RandomProjection: lambda: sp.RandomProjection(outputDim=2, **READS),
    sp.KruskalWallisRanker: lambda: sp.KruskalWallisRanker(
        labelCol="label", numTopFeatures=2, **READS
    ),
    sp.MLMRegressor: lambda: sp.MLMRegressor(numReferences=9, **READS),
    sp.MLMClassifier: lambda: sp.MLMClassifier(numReferences=9, **READS),
    sp.BalancedFolds: lambda: sp.BalancedFolds(labelCol="label", **READS),
}
EVALUATORS = {
    sp.ClusterValidityEvaluator: lambda: sp.ClusterValidityEvaluator(
        metricName="ch", predictionCol="group", **READS
    ),
    sp.ExternalValidityEvaluator: lambda: sp.ExternalValidityEvaluator(predictionCol="group"),
}


def each(kinds):
    return pytest.mark.parametrize("kind", list(kinds), ids=lambda kind: kind.__name__)


@pytest.fixture(scope="module")
def frame(spark):
    rows = np.arange(len(X))
    return frame_of(spark, X, id=rows, w=1.0 + rows % 4, label=rows % 3 * 1.0, group=rows % 7 % 3)


def saves_pipelines(spark):
    return pyspark.__version__ >= "4" or session.has_context(spark)


def fitted(stage, frame):
    return stage.fit(frame) if isinstance(stage, Estimator) else stage


def added(result, frame):
    """The new columns of each row, flattened to numbers, in the order of the ids."""
    names = [name for name in result.columns if name not in frame.columns]
    rows = sorted(result.select("id", *names).collect())
    assert names
    assert [row.id for row in rows] == list(range(len(X)))
    return np.hstack(
        [np.ravel(list(v) if hasattr(v, "__len__") else v) for row in rows for v in row[1:]]
    )


def reloaded(instance, folder):
    folder.mkdir()
    (folder / "mine").touch()
    instance.write().overwrite().save(str(folder))
    is_ours = type(instance).__module__.startswith("sparkproto")
    assert (folder / "mine").exists() or not is_ours  # PySpark's own writers clear the folder.
    return type(instance).load(str(folder))


def test_every_public_class_is_covered():
    exported = [getattr(sp, name) for name in sp.__all__ if not name.endswith("Model")]
    bases = (Estimator, Transformer, Evaluator)
    classes = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, bases)}
    assert classes == {*STAGES, *EVALUATORS}


@each(STAGES)
def test_a_model_transforms_the_same_after_saving(frame, kind, tmp_path):
    model = fitted(STAGES[kind](), frame)
    loaded = reloaded(model, tmp_path / "model")
    assert loaded.uid == model.uid
    np.testing.assert_array_equal(
        added(loaded.transform(frame), frame), added(model.transform(frame), frame)
    )


@each(EVALUATORS)
def test_an_evaluator_scores_the_same_after_saving(frame, kind, tmp_path):
    evaluator = EVALUATORS[kind]()
    assert reloaded(evaluator, tmp_path / "it").evaluate(frame) == pytest.approx(
        evaluator.evaluate(frame)
    )


@pytest.mark.slow
@each(STAGES)
def test_inside_a_saved_pipeline_and_cross_validator(spark, frame, kind, tmp_path):
    last = sp.KMeans(predictionCol="cluster", **READS)
    evaluator_kind = list(EVALUATORS)[list(STAGES).index(kind) % 2]
    validator = CrossValidator(
        estimator=Pipeline(stages=[STAGES[kind](), last]),
        estimatorParamMaps=[{last.k: 2}, {last.k: 3}],
        evaluator=EVALUATORS[evaluator_kind]().setPredictionCol("cluster"),
        numFolds=2,
        seed=0,
    )
    if saves_pipelines(spark):
        validator = reloaded(validator, tmp_path / "validator")
    model = validator.fit(frame)
    assert model.bestModel.stages[-1].getK() == 3
    if not saves_pipelines(spark):
        return
    loaded = reloaded(model, tmp_path / "model")
    assert isinstance(loaded, CrossValidatorModel)
    np.testing.assert_array_equal(
        added(loaded.transform(frame), frame), added(model.transform(frame), frame)
    )


@pytest.mark.slow
@pytest.mark.parametrize("caching", ["allowed", "refused"])
@each([*STAGES, *EVALUATORS])
def test_on_executors_with_and_without_caching(spark, frame, kind, caching, monkeypatch):
    def outcome():
        if kind in EVALUATORS:
            return EVALUATORS[kind]().evaluate(frame)
        return added(fitted(STAGES[kind](), frame).transform(frame), frame)

    def refuse(*_, **__):
        raise RuntimeError("not supported on serverless compute")

    expected, is_classic = outcome(), session.has_context(spark)
    before = is_classic and persisted(spark)
    if caching == "refused":
        for method in ("persist", "cache", "checkpoint", "localCheckpoint", "unpersist"):
            monkeypatch.setattr(type(frame), method, refuse, raising=False)
    spark.conf.set("spark.sparkproto.localBudgetMB", "0")
    try:
        np.testing.assert_allclose(outcome(), expected, atol=1e-6)
    finally:
        spark.conf.unset("spark.sparkproto.localBudgetMB")
    if is_classic:
        assert persisted(spark) == before
        assert not cache_folders(spark)


@pytest.mark.slow
def test_a_pipeline_model_loads_in_a_new_process(spark, frame, tmp_path):
    if not saves_pipelines(spark):
        pytest.skip("PySpark 3.5 cannot save a Pipeline over Connect")
    scaler = sp.AvailableDataScaler(outputCol="features", **READS)
    model = Pipeline(stages=[scaler, sp.KSelector(estimator=sp.KMedians(), maxK=4)]).fit(frame)
    assert isinstance(reloaded(model, tmp_path / "model"), PipelineModel)
    frame.write.parquet(str(tmp_path / "rows"))
    code = """
from pyspark.ml import PipelineModel
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
rows = PipelineModel.load("model").transform(spark.read.parquet("rows")).orderBy("id").collect()
print([row.prediction for row in rows])
"""
    environment = {
        key: value
        for key, value in os.environ.items()
        if "CONNECT" not in key and key not in ("SPARK_REMOTE", "SPARK_LOCAL_REMOTE")
    }
    environment["PYTHONPATH"] = str(ROOT)
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    expected = [row.prediction for row in model.transform(frame).orderBy("id").collect()]
    assert json.loads(printed.splitlines()[-1]) == expected
