import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from sklearn.cluster import KMeans

from sparkproto.cluster.geometry import (
    GEOMETRIES,
    Directions,
    Means,
    Medians,
    SpatialMedians,
)
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN
from tests.support import blobs, local, naive_cost, naive_distances, ordered

EXHAUSTIVE = StopRule(max_iter=500, tol=0)
ALL = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=lambda one: one.metric.name)


def test_means_agree_with_scikit_learn():
    x, weights = blobs(2000, 5, k=7, spread=1.5), np.linspace(0.5, 3, 2000)
    theirs = KMeans(6, init=x[:6], n_init=1, tol=0, algorithm="lloyd").fit(x, sample_weight=weights)
    fit = local(x, weights, parts=3).run(refine(Means(), x[:6], EXHAUSTIVE))
    np.testing.assert_allclose(fit.centers, theirs.cluster_centers_, atol=1e-12)
    assert fit.cost == pytest.approx(theirs.inertia_, rel=1e-12)
    assert fit.converged


def test_medians_end_on_the_medians_of_their_clusters():
    x = blobs(30_000, 3, k=4, missing=0.2, spread=2)
    fit = local(x, parts=2).run(refine(Medians(), blobs(4, k=4, spread=2), EXHAUSTIVE))
    labels = naive_distances(x, fit.centers, CITYBLOCK).argmin(axis=1)
    np.testing.assert_array_equal(fit.centers, [np.nanmedian(x[labels == k], 0) for k in range(4)])


@pytest.mark.parametrize("steps", [1, 100])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_spatial_median_matches_a_general_optimiser(steps, missing):
    x, weights = blobs(200, 4, missing=missing), np.linspace(1, 4, 200)
    fit = local(x, weights).run(
        refine(SpatialMedians(1.5, steps, 1e-6), np.ones((1, 4)), EXHAUSTIVE)
    )
    best = optimize.minimize(lambda c: naive_cost(x, [c], EUCLIDEAN, weights), np.zeros(4))
    np.testing.assert_allclose(fit.centers[0], best.x, atol=1e-3)
    assert fit.cost <= best.fun * (1 + 1e-10)


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_spatial_median_leaves_the_row_it_starts_on(offset):
    x = blobs(200, 2, k=1)
    start = x[[np.argmax(x[:, 0])]] + offset
    fit = local(x).run(refine(SpatialMedians(), start, StopRule()))
    assert fit.cost < 1.002 * naive_cost(x, [x.mean(axis=0)], EUCLIDEAN)


def test_a_spatial_median_stays_on_a_row_that_outweighs_the_rest():
    x = np.array([[0.0, 0], [1, 0], [0, 1]])
    fit = local(x, [3, 1, 1]).run(refine(SpatialMedians(), x[:1], EXHAUSTIVE))
    np.testing.assert_array_equal(fit.centers, x[:1])


def test_directions_are_normalised_means_of_normalised_rows():
    x = blobs(50, k=1)
    mean = (x / np.linalg.norm(x, axis=1, keepdims=True)).mean(axis=0)
    fit = local(x).run(refine(Directions(), x[:1], EXHAUSTIVE))
    np.testing.assert_allclose(fit.centers[0], mean / np.linalg.norm(mean))


@ALL
@given(seed=st.integers(0, 999), missing=st.sampled_from([0, 0.3]))
def test_the_cost_never_rises_and_is_that_of_the_result(geometry, seed, missing):
    x, weights = blobs(60, 4, missing=missing, spread=2, seed=seed), np.linspace(0.1, 5, 60)
    fit = local(x, weights, 2).run(refine(geometry, blobs(5, 4, seed=seed + 1), StopRule(8, 0)))
    assert (np.diff(fit.costs) <= 1e-9 * fit.costs[0]).all()
    assert fit.cost == pytest.approx(naive_cost(x, fit.centers, geometry.metric, weights))


@ALL
def test_sparse_rows_give_the_same_fit_as_dense(geometry):
    x = blobs(300, 8, missing=0.1, spread=2)
    x[:, 1:][np.abs(x[:, 1:]) < 1.5] = 0
    x[:, 0], start = np.nan_to_num(x[:, 0], nan=1), blobs(3, 8, spread=2)
    dense, packed = (
        local(form(x), parts=2).run(refine(geometry, start, StopRule(5, 0)))
        for form in (np.asarray, sparse.csr_array)
    )
    np.testing.assert_allclose(packed.centers, dense.centers, atol=1e-9)


@pytest.mark.parametrize("geometry", [Means(), Medians(), SpatialMedians()])
def test_an_empty_cluster_moves_to_where_it_helps(geometry):
    x = np.array([[0.0], [0], [10], [10], [20], [20]])
    fit = local(x).run(refine(geometry, np.array([[0.0], [12], [1e6]]), EXHAUSTIVE))
    np.testing.assert_allclose(ordered(fit.centers), [[0], [10], [20]], atol=1e-6)


@pytest.mark.parametrize("geometry", [Means(), Medians(), SpatialMedians()])
def test_a_feature_missing_in_a_whole_cluster_keeps_its_value(geometry):
    x = np.array([[0, np.nan], [1, np.nan], [50, 3], [51, 4]])
    fit = local(x).run(refine(geometry, np.array([[0.2, 7], [50, 3.2]]), EXHAUSTIVE))
    assert fit.centers[0, 1] == 7


def test_the_papers_rule_stops_once_few_rows_change_cluster():
    x = blobs(3000, 2, k=1)
    fit = local(x).run(refine(Means(), x[:8], StopRule(500, 0, changed_share=0.02)))
    stops = [StopRule(fit.iterations - back, 0) for back in (2, 1, 0)]
    steps = [local(x).run(refine(Means(), x[:8], stop)).centers for stop in stops]
    labels = np.array([naive_distances(x, c, SQEUCLIDEAN).argmin(axis=1) for c in steps])
    earlier, last = (labels[1:] != labels[:-1]).mean(axis=1)
    assert last <= 0.02 < earlier
