import numpy as np
import pyspark
import pytest
from pyspark.ml import clustering
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.feature import Interaction, OneHotEncoder
from pyspark.ml.linalg import Vectors

import sparkproto
from sparkproto.spark import session
from tests.support import ordered

BOTH = pytest.mark.parametrize("library", [clustering, sparkproto], ids=["mllib", "sparkproto"])


@BOTH
def test_a_program_for_mllib_runs_unchanged(spark, library, tmp_path):
    points = [([0, 0], 1.0), ([2, 2], 3.0), ([20, 10], 1.0), ([22, 12], 1.0)]
    frame = spark.createDataFrame([(Vectors.dense(p), w) for p, w in points], ["features", "w"])
    kmeans = library.KMeans(k=2, initMode="k-means||", initSteps=2, solver="row", tol=1e-4)
    kmeans.setSeed(1).setWeightCol("w").setMaxIter(10)
    kmeans.clear(kmeans.maxIter)
    assert not kmeans.isSet("maxIter")
    model = kmeans.fit(frame, {kmeans.predictionCol: "group"})

    np.testing.assert_allclose(ordered(model.clusterCenters()), [[1.5, 1.5], [21, 11]])
    assert (model.getK(), model.getDistanceMeasure(), model.uid) == (2, "euclidean", kmeans.uid)
    summary = model.summary
    assert (summary.k, summary.clusterSizes, summary.predictionCol) == (2, [2, 2], "group")
    assert isinstance(summary, library.KMeansSummary)
    assert 1 <= summary.numIter < 10
    assert summary.trainingCost == pytest.approx(10)
    marked = {"type": "nominal", "num_vals": 2}
    assert summary.predictions.schema["group"].metadata == {"ml_attr": marked}
    assert summary.cluster.dtypes == [("group", "int")]
    assert ClusteringEvaluator(predictionCol="group").evaluate(summary.predictions) > 0.9
    for row in model.setPredictionCol("other").transform(frame).collect():
        assert row.other == model.predict(row.features)

    model.save(str(tmp_path / "model"))
    model.write().overwrite().save(str(tmp_path / "model"))
    loaded = library.KMeansModel.load(str(tmp_path / "model"))
    np.testing.assert_array_equal(loaded.clusterCenters(), model.clusterCenters())
    assert (model.hasSummary, loaded.hasSummary, loaded.getPredictionCol()) == (
        True,
        False,
        "other",
    )


@BOTH
def test_cosine_distance(spark, library):
    points = [[1, 0.1], [100, -10], [0.1, 1], [-10, 100]]
    frame = spark.createDataFrame([(Vectors.dense(p),) for p in points], ["features"])
    model = library.KMeans(k=2, distanceMeasure="cosine", seed=1).fit(frame)
    np.testing.assert_allclose(ordered(model.clusterCenters()), [[0, 1], [1, 0]], atol=1e-12)
    assert model.summary.trainingCost == pytest.approx(4 * (1 - 1 / np.sqrt(1.01)))


@pytest.fixture(scope="module")
def three_groups(spark):
    rows = [(100.0 * group + step / 50, group) for group in range(3) for step in range(50)]
    return spark.createDataFrame(rows, "x double, label int").coalesce(1)


@pytest.mark.parametrize(
    "estimator",
    [
        sparkproto.KMedians(k=3, distanceCol="distance"),
        pytest.param(sparkproto.HierarchicalClustering(maxK=3), marks=pytest.mark.slow),
        pytest.param(sparkproto.MLMClassifier(), marks=pytest.mark.slow),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_later_stages_take_a_prediction_for_a_category(spark, three_groups, estimator):
    if pyspark.__version__ < "4" and not session.has_context(spark):
        pytest.skip("MLlib's stages run over Connect since Spark 4")
    model = estimator.copy().setFeaturesCols(["x"]).fit(three_groups)
    some = model.transform(three_groups).where("prediction = 0")
    encoder = OneHotEncoder(inputCol="prediction", outputCol="hot", dropLast=False).fit(some)
    assert encoder.categorySizes == [3]
    row = Interaction(inputCols=["prediction", "x"], outputCol="both").transform(some).head()
    assert row.both.toArray().tolist() == [row.x, 0, 0]


def test_the_iterations_match_the_history_and_the_limit(three_groups):
    for most, expected in ((0, 0), (20, 1)):
        summary = sparkproto.KMeans(k=3, featuresCols=["x"], maxIter=most).fit(three_groups).summary
        assert summary.numIter == len(summary.objectiveHistory) - 1 == expected


def test_the_features_are_kept_at_the_intermediate_storage_level(three_groups, monkeypatch):
    levels, persist = [], type(three_groups).persist
    monkeypatch.setattr(
        type(three_groups), "persist", lambda it, level: levels.append(level) or persist(it, level)
    )
    kmeans = sparkproto.KMeans(featuresCols=["x"], engine="rdd")
    assert kmeans.getIntermediateStorageLevel() == "MEMORY_AND_DISK"
    kmeans.setIntermediateStorageLevel("DISK_ONLY").fit(three_groups)
    assert levels[0] == pyspark.StorageLevel.DISK_ONLY
    with pytest.raises(ValueError, match="intermediateStorageLevel"):
        kmeans.setIntermediateStorageLevel("NONE")
