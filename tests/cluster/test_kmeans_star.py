import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans as Reference

from sparkproto import KMeans, KMeansStar
from sparkproto.cluster.kmeans_star import STRUCTURES, Anchors, _anchors, _settle
from sparkproto.cluster.refine import StopRule
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from tests.support import blobs, fit_locally, local, naive_cost, ordered

EACH = pytest.mark.parametrize("structure", STRUCTURES)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("t", [0.3, 0.9])
def test_a_step_is_k_means_on_the_moved_rows(form, t):
    x, weights = blobs(400, k=6), np.arange(400) % 4 + 1.0
    anchors = Anchors(x[:4], np.ones(4), 0, "slot")
    homes = x[anchors.of(Block.of(x))[0]]
    reference = Reference(4, init=x[:4], n_init=1, tol=0)
    expected = reference.fit(homes + t * (x - homes), sample_weight=weights).cluster_centers_
    found = local(form(x), weights, 3).run(_settle(anchors, t, x[:4], StopRule(300, 0)))
    np.testing.assert_allclose(found, expected)


def test_an_empty_cluster_moves_among_the_moved_rows():
    x = np.array([[0.0], [1], [100], [101]])
    anchors = Anchors(np.array([[50.0], [1e6]]), None, 0, "slot")
    found = local(x).run(_settle(anchors, 0.1, anchors.points, StopRule()))
    np.testing.assert_allclose(ordered(found), [[45.05], [55.05]])


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ("line", [[5, 10, 7], [5, 50, 7], [5, 90, 7]]),
        ("diagonal", [[1, 10, 7], [5, 50, 7], [9, 90, 7]]),
        ("point", [[5, 49.95, 7], [5, 50, 7], [5, 50.05, 7]]),
    ],
)
def test_zero_iterations_return_the_anchors(structure, expected):
    x = np.array([[0.0, 100, 7], [10, 0, 7], [3, 3, 7]])
    found = fit_locally(KMeansStar(k=3, structure=structure, maxIter=0), x).centers
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("structure", "odds"), [("line", [1, 1, 1, 1]), ("line-uneven", [1, 2, 2, 1])]
)
def test_rows_are_shared_out_by_the_structures_odds(structure, odds):
    data = local(blobs(6000))
    labels = data.run(_anchors(structure, data.profile, 4, 0)).of(data.blocks[0])[0]
    np.testing.assert_allclose(np.bincount(labels) / 6000, np.divide(odds, sum(odds)), atol=0.02)


@EACH
def test_weights_act_as_copies_among_holes(structure):
    x, counts = blobs(120, missing=0.15), np.arange(120) % 3 + 1
    estimator = KMeansStar(k=4, structure=structure, steps=4)
    fit = fit_locally(estimator, x, counts, 3)
    assert fit.cost == pytest.approx(naive_cost(x, fit.centers, SQEUCLIDEAN, counts))
    copies = fit_locally(estimator, np.repeat(x, counts, axis=0)[::-1])
    np.testing.assert_allclose(copies.centers, fit.centers)


@EACH
@pytest.mark.parametrize("distinct", [1, 3, 5])
def test_each_of_a_few_distinct_rows_gets_a_center_in_few_passes(structure, distinct):
    rows = blobs(distinct)
    data = local(np.tile(rows, (2, 1)))
    fit = data.run(KMeansStar(structure=structure, steps=5).fit_plan(data.profile, 5, {}))
    np.testing.assert_allclose(ordered(fit.centers), ordered(rows))
    assert data.passes < 60


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-9, 0)])
def test_units_do_not_matter(scale, offset):
    x, estimator = blobs(200, missing=0.1, spread=20), KMeansStar(k=3, structure="line", steps=5)
    found = (fit_locally(estimator, x * scale + offset).centers - offset) / scale
    np.testing.assert_allclose(
        ordered(found), ordered(fit_locally(estimator, x).centers), atol=1e-3
    )


def test_post_processing_never_harms_and_often_helps():
    x, gains = blobs(600, 2, k=10, spread=15), []
    for seed in range(6):
        start = fit_locally(KMeans(k=10, initMode="random", seed=seed), x)
        fit = fit_locally(KMeansStar(initialCenters=start.centers, steps=8, seed=seed), x)
        gains.append(start.cost / fit.cost)
    assert min(gains) >= 1 - 1e-12
    assert np.median(gains) > 1.1
