import logging
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn import cluster

from sparkproto import KMeans, KMedians, KSpatialMedians, centroid_index
from sparkproto.cluster.geometry import Means, Medians, SpatialMedians
from sparkproto.cluster.large_k import large_fit
from tests.support import blobs, fit_locally, local

X = blobs(3000, width=6, k=40, spread=2)
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, len(X))
ESTIMATORS = pytest.mark.parametrize(
    "estimator",
    [KMeans(k=100), KMeans(k=100, distanceMeasure="cosine"), KSpatialMedians(k=100)],
    ids=["means", "cosine", "spatial medians"],
)


@pytest.fixture
def _from_100(monkeypatch):
    """The path is the same for 100 clusters, and its tests are quicker."""
    monkeypatch.setattr(large_fit, "MANY_CENTERS", 100)


from_100 = pytest.mark.usefixtures("_from_100")


def unequal_clusters(width, seed, k=2000):
    """Well-separated clusters of 5 to 200 rows, and their true centers."""
    random = np.random.default_rng(seed)
    centers = random.normal(size=(k, width)) * (3 if width > 30 else 10)
    if width == 2:
        centers = 12.0 * np.transpose(np.divmod(np.arange(k), 45)) + random.uniform(-1, 1, (k, 2))
    x = centers.repeat(np.exp(random.uniform(np.log(5), np.log(200), k)).astype(int), axis=0)
    return random.permutation(x + random.normal(size=x.shape)), centers


SLOW = [pytest.param(w, s, marks=pytest.mark.slow) for w in (2, 16, 128) for s in (1, 2, 3)]


@pytest.mark.parametrize(("width", "seed"), [(2, 0), *SLOW])
def test_under_one_percent_of_2000_unequal_clusters_are_misplaced(width, seed):
    x, true = unequal_clusters(width, seed)
    fit = fit_locally(KMeans(k=2000, seed=seed), x, parts=5)
    assert centroid_index(fit.centers, true) < 20
    distances, labels = KDTree(fit.centers).query(x[:: 1 if width == 2 else 500])
    if width == 2:
        assert fit.cost == pytest.approx((distances**2).sum(), rel=1e-10)
        np.testing.assert_array_equal(fit.sizes, np.bincount(labels))


def test_the_path_is_chosen_from_the_shape():
    x = np.random.default_rng(0).normal(size=(2400, 3))
    profile, holed = local(x).profile, np.where(x > 3, np.nan, x)
    assert large_fit.is_large(Means(), profile, 1000)
    for geometry, rows, k in [
        (Means(), profile, 999),
        (Means(), profile, 1201),
        (Medians(), profile, 1000),
        (SpatialMedians(max_steps=2), profile, 1000),
        (Means(), local(holed).profile, 1000),
        (Means(), local(sparse.csr_array(x * (x > 0))).profile, 1000),
    ]:
        assert not large_fit.is_large(geometry, rows, k)


@from_100
@pytest.mark.parametrize(
    ("estimator", "is_taken"),
    [
        (KMeans(k=100), True),
        (KMeans(k=100, initMode="random"), False),
        (KMeans(initialCenters=X[:100].tolist()), False),
        (KMedians(k=100, initMode="random"), False),
    ],
)
def test_only_the_default_seeding_takes_the_path(estimator, is_taken, caplog):
    caplog.set_level(logging.INFO)
    fit_locally(estimator.copy().setMaxIter(1), X[:300])
    assert ("exact cost" in caplog.text) == is_taken


@from_100
@ESTIMATORS
def test_the_cost_and_sizes_are_exact_and_no_cost_rises(estimator):
    fit = fit_locally(estimator, X, WEIGHTS)
    distances = cdist(X, fit.centers, estimator.fit_geometry().metric.name)
    assert fit.cost == pytest.approx(WEIGHTS @ distances.min(axis=1), rel=1e-10)
    np.testing.assert_array_equal(fit.sizes, np.bincount(distances.argmin(axis=1), minlength=100))
    assert fit.converged
    assert fit.sizes.all()
    assert (np.diff(fit.costs) <= 0).all()


@from_100
@ESTIMATORS
@pytest.mark.parametrize("x", [X, np.unique(X.round(), axis=0)], ids=["real", "whole numbers"])
def test_partitioning_and_row_order_change_nothing(estimator, x):
    order = np.random.default_rng(2).permutation(len(x))
    whole, parts = fit_locally(estimator, x), fit_locally(estimator, x[order], parts=7)
    np.testing.assert_allclose(parts.centers, whole.centers, atol=1e-9)


@from_100
def test_a_weight_acts_as_copies_and_units_do_not_matter():
    copies = np.random.default_rng(3).integers(1, 4, len(X))
    expected = fit_locally(KMeans(k=100), X, copies).centers
    repeated = fit_locally(KMeans(k=100), X.repeat(copies, axis=0))
    np.testing.assert_allclose(repeated.centers, expected, atol=1e-9)
    np.testing.assert_allclose(fit_locally(KMeans(k=100), X, copies * 1e6).centers, expected)
    for scale, offset in [(1e-40, 0), (1e90, 0), (1, 1e9)]:  # Other values make other draws.
        moved = fit_locally(KMeans(k=100), X * scale + offset, copies)
        assert moved.cost / scale**2 == pytest.approx(repeated.cost, rel=0.02)


@from_100
@pytest.mark.parametrize("measure", ["euclidean", "cosine"])
def test_longer_steps_reach_a_lower_cost_in_as_many_iterations(measure, monkeypatch):
    x = np.random.default_rng(0).normal(size=(12_000, 4))
    estimator = KMeans(k=100, distanceMeasure=measure, maxIter=6, tol=1e-9)
    relaxed = fit_locally(estimator, x)
    monkeypatch.setattr(large_fit, "RELAXATION", 1.0)
    plain = fit_locally(estimator, x)
    assert relaxed.costs[0] == plain.costs[0]
    assert relaxed.cost < plain.cost
    assert (np.diff(relaxed.costs) <= 0).all()


@from_100
def test_the_centers_of_separate_clusters_end_on_their_means():
    x, _ = unequal_clusters(2, seed=0, k=100)
    centers = fit_locally(KMeans(k=100), x).centers
    labels = cdist(x, centers).argmin(axis=1)
    np.testing.assert_allclose(centers, [x[labels == j].mean(axis=0) for j in range(100)])


@from_100
def test_the_cost_is_below_that_of_kmeans_plus_plus_run_to_the_end():
    peer = cluster.KMeans(100, n_init=1, random_state=0).fit(X, sample_weight=WEIGHTS)
    assert fit_locally(KMeans(k=100), X, WEIGHTS).cost < peer.inertia_


@from_100
@ESTIMATORS
@pytest.mark.parametrize("distinct", [1, 60, 103])
def test_few_distinct_rows_give_as_many_clusters(estimator, distinct):
    fit = fit_locally(estimator, np.tile(X[:distinct], (300 // distinct + 1, 1)), parts=2)
    assert len(fit.centers) == min(distinct, 100)
    assert fit.sizes.all()
    assert (fit.cost < 1e-9) == (distinct <= 100)


@from_100
def test_the_stopping_parameters_keep_their_meaning():
    for most in (0, 1, 2):
        fit = fit_locally(KMeans(k=100, maxIter=most), X)
        assert (fit.iterations, fit.converged, len(fit.centers)) == (most, False, 100)
    fit = fit_locally(KMeans(k=100, tol=0), X)
    labels = cdist(X, fit.centers).argmin(axis=1)
    np.testing.assert_allclose(fit.centers, [X[labels == j].mean(axis=0) for j in range(100)])
    assert fit.converged
    assert fit_locally(KMeans(k=100, numRestarts=3), X).cost < fit_locally(KMeans(k=100), X).cost


@from_100
@pytest.mark.parametrize("outliers", ["auto", 0.01])
def test_outliers_take_no_center(outliers, caplog):
    caplog.set_level(logging.INFO)
    data = local(np.vstack([X, 1e3 * np.eye(6)]), parts=2)
    estimator = KSpatialMedians(k=100, outliers=outliers, maxIter=3)
    fit, found = data.run(estimator._whole_plan(data.profile, {}))
    assert np.abs(fit.centers).max() < 20
    assert found.sizes.sum() >= 6
    assert "a row" in caplog.text


def test_a_row_meets_few_of_the_centers(caplog):
    caplog.set_level(logging.INFO)
    fit_locally(KMeans(k=1000, maxIter=0), blobs(8000, width=12, k=300, spread=1.5) ** 3)
    levels = np.array(re.findall(r"(\d+) centers, (\d+) a row", caplog.text), dtype=int)
    assert levels[:, 0].max() <= 2000
    assert levels[:, 1].mean() < 300


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["rdd", "dataframe"])
def test_floats_on_spark_give_the_model_of_doubles_on_the_driver(spark, engine):
    x = blobs(4000, width=5, k=500).astype(np.float32)
    frame = spark.createDataFrame([(row,) for row in x.tolist()], "features array<float>")
    estimator = KMeans(k=1000, maxIter=2, engine=engine, distanceCol="distance")
    model, expected = estimator.fit(frame.repartition(3)), fit_locally(estimator, x)
    np.testing.assert_allclose(model.clusterCenters(), expected.centers, atol=1e-9)
    rows = model.transform(frame).select("prediction", "distance").toPandas()
    assert np.bincount(rows.prediction).tolist() == model.summary.clusterSizes
    assert rows.distance.sum() == pytest.approx(model.summary.trainingCost, rel=1e-10)
