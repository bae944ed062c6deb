import os
import subprocess
import sys

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

from sparkproto import KMeans, KMedians, KSpatialMedians
from sparkproto.cluster.seeding.init_modes import INIT_MODES
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN
from tests.support import (
    ROOT,
    blobs,
    frame_of,
    naive_cost,
    naive_distances,
    names_of,
    ordered,
    public_table,
)


def vectors(spark, *rows):
    return spark.createDataFrame([(row and Vectors.dense(row),) for row in rows], ["features"])


def test_transform_gives_clusters_distances_and_null_for_empty_rows(spark):
    x = np.vstack([blobs(60, missing=0.2), np.full(3, np.nan)])
    frame = frame_of(spark, x, id=np.arange(61))
    with pytest.warns(UserWarning, match="1 row with no available value"):
        model = KMedians(k=3, featuresCols=names_of(x), distanceCol="d").fit(frame)
    *rows, empty = sorted(model.transform(frame).collect(), key=lambda row: row.id)
    expected = naive_distances(x[:60], model.clusterCenters(), CITYBLOCK)
    assert [row.prediction for row in rows] == expected.argmin(axis=1).tolist()
    np.testing.assert_allclose([row.d for row in rows], expected.min(axis=1))
    assert (empty.prediction, empty.d, model.predict(x[60])) == (None, None, None)
    assert (sum(model.summary.clusterSizes), model.summary.numRowsLeftOut) == (60, 1)
    assert model.computeCost(frame.where("id < 60")) == pytest.approx(model.summary.trainingCost)


def test_a_row_of_weight_zero_is_absent_in_every_mode(spark):
    frame = frame_of(spark, [[0.0], [1], [9], [10], [1e9]], w=[1.0, 1, 1, 1, 0]).cache()
    for mode in INIT_MODES:
        model = KMeans(featuresCols=["x0"], weightCol="w", initMode=mode).fit(frame)
        assert ordered(model.clusterCenters()).tolist() == [[0.5], [9.5]], mode
    frame.unpersist()


def test_equal_rows_give_one_center_and_a_warning(spark):
    with pytest.warns(UserWarning, match="only 1 distinct"):
        model = KMeans(k=2).fit(vectors(spark, *[[0.1, 0.7]] * 3))
    assert (model.summary.k, model.summary.clusterSizes, model.summary.trainingCost) == (1, [3], 0)


@pytest.mark.parametrize(
    ("bad", "message"), [([np.inf, 0], "'features' has 1 row with an infinite"), ([1], "unequal")]
)
def test_invalid_rows_are_refused_or_skipped(spark, bad, message):
    frame = vectors(spark, [0, 0], [5, 5], bad)
    with pytest.raises(ValueError, match=message):
        KMeans().fit(frame)
    with pytest.warns(UserWarning, match="left out: featuresCol 'features' has 1 row"):
        model = KMeans(handleInvalid="skip").fit(frame)
    assert [row.prediction is None for row in model.transform(frame).collect()] == [0, 0, 1]
    with pytest.raises(Exception, match="featuresCol 'features' has 1 row"):
        model.setHandleInvalid("error").transform(frame).collect()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"featuresCols": ["x0", "x1"]}, "no row has a value for the feature 'x1'"),
        ({"featuresCols": ["x0", "name"]}, "'name' must be numeric"),
        ({}, "featuresCol 'features' does not exist"),
        ({"featuresCol": "x0"}, "must be a Vector or a numeric array"),
        ({"featuresCols": ["x0"], "initialCenters": [[0, 1]]}, "initialCenters has 2 features"),
        ({"featuresCols": ["x0"], "initialCenters": [[0]], "k": 3}, "initialCenters has 1 rows"),
        ({"featuresCols": ["x0"], "k": 10**9}, "past the limit"),
        ({"featuresCols": ["x0"], "distanceMeasure": "cosine"}, "all zeros"),
    ],
)
def test_mistakes_get_a_plain_message(spark, params, message):
    frame = frame_of(spark, [[0, np.nan], [1, np.nan]], name=["a", "b"])
    with pytest.raises(ValueError, match=message):
        KMeans(**params).fit(frame)


def test_transform_never_replaces_a_column(spark):
    frame = frame_of(spark, [[0.0], [1.0]], Prediction=[1, 2])
    with pytest.raises(ValueError, match="predictionCol 'prediction' already exists"):
        KMeans(featuresCols=["x0"]).fit(frame).transform(frame)


def test_a_weighted_survey_with_holes(spark, engine):
    table = public_table("pisa2012_schools").drop(columns=["CNT", "SCHOOLID"])
    weights = table.pop("W_FSCHWT").to_numpy()
    x = ((table - table.min()) / (table.max() - table.min())).to_numpy()
    estimator = KSpatialMedians(k=4, featuresCols=names_of(x), weightCol="w", engine=engine)
    model = estimator.fit(frame_of(spark, x, w=weights))
    expected = naive_cost(x, model.clusterCenters(), EUCLIDEAN, weights)
    assert model.summary.trainingCost == pytest.approx(expected, rel=1e-10)


def test_the_default_model_is_the_same_in_every_process():
    code = (
        "from sparkproto import KMeans; from tests.support import *;"
        "print(fit_locally(KMeans(k=7, initMode='random', maxIter=0), blobs()).centers.tolist())"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT, env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second
