import numpy as np
import pytest
from pyspark.ml import clustering
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, TrainValidationSplit
from sklearn import metrics

from sparkproto import ClusterValidityEvaluator, ExternalValidityEvaluator, KMeans
from tests.support import blobs, frame_of, names_of

X = blobs(90, width=4)
LABELS = np.where(np.arange(90) % 7, np.arange(90) % 3, 0)


def test_mllibs_predictions_get_mllibs_silhouette(spark):
    frame = spark.createDataFrame([(Vectors.dense(row),) for row in X], ["features"])
    predictions = clustering.KMeans(k=4, maxIter=2, initMode="random").fit(frame).transform(frame)
    ours = ClusterValidityEvaluator(metricName="silhouette").evaluate(predictions)
    assert ours == pytest.approx(ClusteringEvaluator().evaluate(predictions))


def test_null_predictions_are_left_out_and_names_may_be_strings(spark, engine):
    names = np.array(["b", "a", "c", None])[np.where(np.arange(90) < 5, 3, LABELS)]
    frame = frame_of(spark, X, **{"my.cluster": names})
    evaluator = ClusterValidityEvaluator(
        featuresCols=names_of(X), predictionCol="my.cluster", engine=engine
    )
    with pytest.warns(UserWarning, match="'my.cluster' is null in 5 rows"):
        found = evaluator.evaluateAll(frame)
    assert found["ch"] == pytest.approx(metrics.calinski_harabasz_score(X[5:], LABELS[5:]))
    silhouette = metrics.silhouette_score(X[5:], LABELS[5:], metric="sqeuclidean")
    assert found["silhouette"] == pytest.approx(silhouette)


def test_a_missing_prediction_column_is_named(spark):
    with pytest.raises(ValueError, match="predictionCol 'prediction' does not exist"):
        ClusterValidityEvaluator(featuresCols=names_of(X)).evaluate(frame_of(spark, X))


@pytest.mark.parametrize(
    ("tuner", "index"),
    [(TrainValidationSplit, "db"), pytest.param(CrossValidator, "wg", marks=pytest.mark.slow)],
)
def test_tuning_finds_k_whichever_way_the_index_points(spark, tuner, index):
    x = 20 * np.eye(3)[np.arange(90) % 3] + np.random.default_rng(0).normal(size=(90, 3))
    estimator = KMeans(featuresCols=names_of(x))
    tuned = tuner(
        estimator=estimator,
        estimatorParamMaps=[{estimator.k: k} for k in (2, 3)],
        evaluator=ClusterValidityEvaluator(featuresCols=names_of(x), metricName=index),
        seed=1,
    ).fit(frame_of(spark, x, partitions=1))
    assert tuned.bestModel.getK() == 3


def agreement(spark, rows, schema="label string, prediction int", **params):
    return ExternalValidityEvaluator(**params).evaluateAll(spark.createDataFrame(rows, schema))


def test_external_measures_with_weights_are_scikit_learns_on_repeated_rows(spark):
    found, weights = np.arange(90) % 3 * 5 + (np.arange(90) % 11 == 0), np.arange(90) % 4
    rows = np.column_stack([LABELS, found, weights]).tolist()
    ours = agreement(spark, rows, "label int, prediction int, w int", weightCol="w")
    repeated = np.repeat(LABELS, weights), np.repeat(found, weights)
    assert ours["ari"] == pytest.approx(metrics.adjusted_rand_score(*repeated))
    assert ours["nmi"] == pytest.approx(metrics.normalized_mutual_info_score(*repeated))


def test_external_measures_of_a_dozen_points_by_hand(spark):
    # The table is [[4, 2, 0], [0, 1, 5]]: 17 pairs in cells, 30 in classes, 19 in clusters, of 66.
    rows = [("a", 0)] * 4 + [("a", 1)] * 2 + [("b", 1)] + [("b", 2)] * 5
    with pytest.warns(UserWarning, match="is null in 2 rows"):
        found = agreement(spark, [*rows, (None, 1), ("a", None)])
    classes, clusters, cells = (
        -sum(n / 12 * np.log(n / 12) for n in sizes) for sizes in ([6, 6], [4, 3, 5], [4, 2, 1, 5])
    )
    assert found == pytest.approx(
        {
            "ari": (17 - 30 * 19 / 66) / (49 / 2 - 30 * 19 / 66),
            "nmi": 2 * (classes + clusters - cells) / (classes + clusters),
            "vanDongen": (24 - 9 - 11) / (24 - 6 - 5),
        }
    )


@pytest.mark.parametrize(
    ("labels", "clusters", "agree"),
    [("aaa", [0, 0, 0], 1), ("abc", [2, 0, 1], 1), ("aab", [0, 0, 0], 0)],
)
def test_external_measures_of_one_cluster_and_of_singletons(spark, labels, clusters, agree):
    found = agreement(spark, list(zip(labels, clusters, strict=True)))
    assert found == {"ari": agree, "nmi": agree, "vanDongen": 1 - agree}


def test_external_measures_refuse_or_skip_bad_weights(spark):
    rows = [(0.0, 0, 0.1), (1.0, 1, 0.2), (1.0, 0, -1.0), (0.0, 1, None), (float("nan"), 1, 1.0)]
    arguments = spark, rows, "label double, prediction int, w double"
    with pytest.raises(ValueError, match="weightCol 'w' is negative in 1 row"):
        agreement(*arguments, weightCol="w")
    with pytest.warns(UserWarning, match="null in 1 row.*missing or infinite in 1 row"):
        assert agreement(*arguments, weightCol="w", handleInvalid="skip")["ari"] == 1
    with pytest.raises(ValueError, match="no usable rows"):
        agreement(spark, [("a", None)])
