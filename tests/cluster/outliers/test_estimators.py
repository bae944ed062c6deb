import pickle

import numpy as np
import pytest

from sparkproto import HierarchicalClustering, KMeans, KMedians, KSelector, KSpatialMedians
from sparkproto.cluster.seeding.init_modes import INIT_MODES
from sparkproto.core.block import Block
from tests.outliers_support import CONTAMINATIONS, contaminated, lost_clusters, results_of
from tests.support import (
    ROOT,
    blobs,
    fit_locally,
    frame_of,
    labelled_set,
    load_locally,
    model_of,
    naive_cost,
    naive_distances,
    names_of,
    ordered,
    save_locally,
)

STRAYS = np.array([[900.0, 0, 0], [0, -5000, np.nan]])
SETS = ("s1", "s2", "a1", "a3", "unbalance", "dim032")


def with_strays(rows=300, missing=0.0):
    return np.vstack(
        [blobs(rows, missing=missing, spread=0) + 20 * np.eye(3)[np.arange(rows) % 3], STRAYS]
    )


def two_groups_with_codes():
    random = np.random.default_rng(0)
    means = np.repeat([1.5, 4.5], 100)[:, None]
    x = np.clip(np.round(means + 0.6 * random.normal(size=(200, 5))), 1, 5)
    return np.where(random.random(x.shape) < 0.03, 99, x)


def test_the_robust_estimators_default_to_auto_and_kmeans_to_keep():
    assert KMedians().getOutliers() == KSpatialMedians().getOutliers() == "auto"
    assert KSelector(estimator=KMedians()).getOutliers() == "auto"
    assert KMeans().getOutliers() == "keep"


@pytest.mark.parametrize("value", [0.5, -0.01, 5, float("nan"), "drop", "0.1", True])
def test_a_bad_choice_is_a_clear_error(value):
    with pytest.raises(ValueError, match=r'outliers must be "auto", "keep" or a share in \[0, 0.5'):
        KMedians(outliers=value)


@pytest.mark.parametrize("choice", ["keep", 0])
def test_keep_fits_every_row(choice):
    x, estimator = with_strays(), KSpatialMedians(k=4, outliers=choice)
    model = model_of(estimator, x)
    np.testing.assert_array_equal(model.clusterCenters(), fit_locally(estimator, x).centers)
    assert min(model.summary.clusterSizes) == 1
    assert model.summary.numOutliers == results_of(model, x)["outlier"].sum() == 0
    assert model.summary.inlierCost == model.summary.trainingCost


@pytest.mark.parametrize("mode", INIT_MODES)
@pytest.mark.parametrize("estimator", [KMeans, KMedians, KSpatialMedians])
def test_strays_have_no_say_whatever_the_seeding(estimator, mode):
    x, weights = with_strays(missing=0.1), np.random.default_rng(0).uniform(1, 3, 302)
    estimator = estimator(k=3, initMode=mode, outliers="auto", maxIter=3)
    model, clean = model_of(estimator, x, weights, 2), fit_locally(estimator, x[:-2], weights[:-2])
    np.testing.assert_allclose(model.clusterCenters(), clean.centers)
    summary, metric, results = model.summary, model.fit_geometry().metric, results_of(model, x)
    assert np.flatnonzero(results["outlier"]).tolist() == [300, 301]
    assert summary.numOutliers == 2
    assert summary.clusterSizes == np.bincount(results["cluster"]).tolist()
    assert summary.clusterWeights == pytest.approx(np.bincount(results["cluster"], weights))
    assert summary.inlierCost == pytest.approx(clean.cost)
    assert summary.trainingCost == pytest.approx(naive_cost(x, clean.centers, metric, weights))


@pytest.mark.parametrize("params", [{"k": 3}, {"initialCenters": blobs(3), "maxIter": 0}])
def test_a_large_clean_table_gets_the_centers_of_keep_in_two_more_passes(params):
    x = blobs(45_000)
    auto, keep = (model_of(KMeans(outliers=choice, **params), x) for choice in ("auto", "keep"))
    np.testing.assert_array_equal(auto.clusterCenters(), keep.clusterCenters())
    assert auto.summary.numPasses == keep.summary.numPasses + 2


def test_a_large_table_is_fitted_without_its_strays():
    x = with_strays(45_000)
    model = model_of(KMeans(k=3, outliers="auto"), x, parts=4)
    means = [x[n:-2:3].mean(axis=0) for n in range(3)]
    np.testing.assert_allclose(ordered(model.clusterCenters()), ordered(means), atol=0.01)
    assert model.summary.numOutliers == 2


def test_far_rows_are_kept_when_k_needs_them():
    model = model_of(KMedians(k=6), np.array([[0.0], [1], [2], [3], [4], [1000]]))
    assert (model.summary.trainingCost, model.summary.numOutliers) == (0, 0)


def test_a_tight_group_of_thirty_gets_its_cluster():
    x = np.random.default_rng(0).normal(size=(100_030, 2))
    x[:30] += 5000
    assert sorted(model_of(KSpatialMedians(k=2, maxIter=2), x).summary.clusterSizes) == [
        30,
        100_000,
    ]


@pytest.mark.parametrize("estimator", [KMeans, KMedians])
def test_a_score_is_the_distance_over_the_usual_one_in_the_cluster(estimator):
    random = np.random.default_rng(0)
    x = np.vstack([random.normal(0, 1, (200, 2)), random.normal(50, 4, (200, 2)), [[1e4, 0]]])
    model = model_of(estimator(k=2, outliers="auto"), x)
    metric, new = model.fit_geometry().metric, np.array([[0, 6], [50, 56], [-300, 0.0]])
    own = naive_distances(x[:-1], model.clusterCenters(), metric).min(axis=1)
    usual = np.array([own[:200].mean(), own[200:].mean(), own[:200].mean()])
    ratios = naive_distances(new, model.clusterCenters(), metric).min(axis=1) / usual
    results = pickle.loads(pickle.dumps(model.assignment.by_place.kernel()))(Block.of(new))
    np.testing.assert_allclose(results["score"], ratios ** (0.5 if estimator is KMeans else 1))
    assert results["outlier"].tolist() == [False, False, True]


def test_a_lone_code_forms_no_cluster():
    x = np.array([1, 2, 3, 4, 11, 12, 13, 14, -999.0])[:, None]
    with pytest.warns(UserWarning, match="-999 in 'x0'"):
        model = model_of(KMedians(k=2), x)
    assert ordered(model.clusterCenters()).tolist() == [[2.5], [12.5]]
    assert np.flatnonzero(results_of(model, x)["outlier"]).tolist() == [8]


def test_codes_are_holes_for_the_selector_and_its_model():
    x = two_groups_with_codes()
    with pytest.warns(UserWarning, match="99 in 'x0', 'x1', 'x2', 'x3', 'x4'"):
        model = model_of(KSelector(estimator=KSpatialMedians(), maxK=4), x).bestModel
    labels = results_of(model, x)["cluster"]
    assert labels.tolist() == [labels[0]] * 100 + [1 - labels[0]] * 100
    assert (model.summary.clusterSizes, model.summary.numOutliers) == ([100, 100], 0)


def test_a_rare_code_in_a_large_table_is_no_tight_group():
    x = blobs(30_000)
    x[:15, 0] = -9999
    with pytest.warns(UserWarning, match="-9999 in 'x0'"):
        assert (
            np.abs(
                model_of(KSpatialMedians(k=4, initMode="maximin", maxIter=2), x).clusterCenters()
            ).max()
            < 20
        )


def test_a_typo_attracts_no_rows_with_holes():
    rows = [(age, pulse) for age in (20, 21, 22, 23, 60, 61, 62, 63) for pulse in (1, 2, 3, 4)]
    x = np.array([*rows, (60, 999999999), (61, np.nan), (62, np.nan)])
    model = model_of(KSpatialMedians(k=2), x)
    np.testing.assert_allclose(ordered(model.clusterCenters())[:, 0], [21.5, 61.5], atol=0.2)


@pytest.mark.parametrize("choice", ["auto", 0.02])
def test_strays_have_no_say_in_k_or_in_the_tree(choice):
    x = with_strays()
    selected = model_of(KSelector(outliers=choice, maxK=4), x).bestModel
    tree = model_of(HierarchicalClustering(outliers=choice, maxK=4), x)
    assert len(selected.clusterCenters()) == tree.numLeaves == 3
    for model in (selected, tree):
        results = results_of(model, x)
        assert results["outlier"][-2:].all()
        assert results["outlier"].sum() == (2 if choice == "auto" else 6)
        assert np.mean(results["score"][~results["outlier"]] ** 2) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:these values")
@pytest.mark.parametrize(
    "estimator",
    [KMedians(), KMedians(outliers=0.1), HierarchicalClustering(outliers="auto", maxK=3)],
)
def test_a_loaded_model_flags_and_scores_alike(estimator, tmp_path):
    x = np.vstack([two_groups_with_codes(), [[3, 3, 3, 3, -7000]]])
    model = model_of(estimator, x)
    save_locally(model, tmp_path / "model")
    np.testing.assert_equal(results_of(load_locally(tmp_path / "model"), x), results_of(model, x))
    assert results_of(model, x)["outlier"][-1]


@pytest.mark.parametrize("name", ["KMediansModel", "KSpatialMediansModel"])
def test_a_model_in_format_1_keeps_every_row(name):
    model = load_locally(ROOT / "tests" / "fixtures" / "format1" / name)
    assert model.getOutliers() == "keep"
    assert not results_of(model, np.full((1, model.numFeatures), 1e9))["outlier"].any()


@pytest.mark.parametrize("kind", ["one far row", "five scattered rows", "1% Cauchy", "2% uniform"])
def test_s1_keeps_its_clusters(kind):
    x, truth = labelled_set("s1")
    model = model_of(KSpatialMedians(k=15), contaminated(x, kind))
    assert lost_clusters(model.clusterCenters(), truth) == 0
    assert kind != "one far row" or model.summary.numOutliers == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONTAMINATIONS)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("estimator", [KMedians, KSpatialMedians])
def test_no_true_cluster_is_lost_in_19_of_20_seeds(estimator, name, kind):
    x, truth = labelled_set(name)
    models = (
        model_of(estimator(k=len(truth), seed=n), contaminated(x, kind, n)) for n in range(20)
    )
    assert sum(lost_clusters(model.clusterCenters(), truth) > 0 for model in models) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("estimator", [KMedians, KSpatialMedians])
def test_the_selector_picks_the_k_of_the_clean_set(estimator, name):
    x, truth = labelled_set(name)
    selector = KSelector(estimator=estimator(), maxK=max(25, len(truth) + 5))
    picked = [model_of(selector, contaminated(x, kind)).bestK for kind in CONTAMINATIONS]
    assert picked == [model_of(selector, x).bestK] * len(CONTAMINATIONS)


@pytest.mark.spark
@pytest.mark.parametrize(
    ("engine", "choice"),
    [
        ("rdd", "auto"),
        pytest.param("dataframe", "auto", marks=pytest.mark.slow),
        pytest.param("rdd", 0.01, marks=pytest.mark.slow),
        pytest.param("dataframe", 0.01, marks=pytest.mark.slow),
    ],
)
def test_spark_flags_the_rows_that_the_fit_left_out(spark, engine, choice):
    x = with_strays(1500, missing=0.1)
    estimator = KSpatialMedians(k=3, outliers=choice, maxIter=1, featuresCols=names_of(x))
    estimator.setParams(engine=engine, outlierCol="far", scoreCol="score", distanceCol="distance")
    model = estimator.fit(frame_of(spark, x, row=np.arange(len(x))))
    rows = model.summary.predictions.toPandas().sort_values("row")
    expected = results_of(model_of(estimator, x), x)
    np.testing.assert_array_equal(rows["far"], expected["outlier"])
    np.testing.assert_allclose(rows["score"], expected["score"], rtol=1e-6, atol=1e-9)
    assert rows["far"].sum() == model.summary.numOutliers >= 2
    assert rows["distance"].sum() == pytest.approx(model.summary.trainingCost)


@pytest.mark.spark
@pytest.mark.slow
def test_a_selector_flags_the_rows_of_a_stream(spark, tmp_path):
    x = with_strays()
    frame = frame_of(spark, x)
    selector = KSelector(estimator=KMedians(), featuresCols=names_of(x), maxK=4, outlierCol="far")
    model = selector.fit(frame).setScoreCol("score")
    frame.write.parquet(str(tmp_path / "rows"))
    stream = model.transform(spark.readStream.schema(frame.schema).parquet(str(tmp_path / "rows")))
    writer = stream.where("far").writeStream.format("memory").queryName("strays")
    writer.trigger(availableNow=True).start().awaitTermination()
    assert [row.score > 100 for row in spark.table("strays").collect()] == [True, True]


@pytest.mark.spark
def test_a_model_in_format_1_refuses_to_score(spark):
    model = load_locally(ROOT / "tests" / "fixtures" / "format1" / "KMediansModel")
    with pytest.raises(ValueError, match="scoreCol needs"):
        model.setScoreCol("score").transform(spark.range(1))
