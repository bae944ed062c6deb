import numpy as np
import pytest
from pyspark.ml import clustering
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.linalg import Vectors

import sparkproto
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
    assert summary.trainingCost == pytest.approx(10)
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
