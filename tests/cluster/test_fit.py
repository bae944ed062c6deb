"""The behaviour that every seeding shares, in every geometry."""

import numpy as np
import pytest
from scipy import sparse

from sparkproto import KMeans, KMedians, KSpatialMedians
from sparkproto.cluster.seeding.init_modes import INIT_MODES
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.draws import Lottery, Top
from tests.support import blobs, fit_locally, local, naive_cost, ordered

ESTIMATORS = pytest.mark.parametrize("kind", [KMeans, KMedians, KSpatialMedians])
MODES = pytest.mark.parametrize("mode", INIT_MODES)


@ESTIMATORS
@MODES
def test_weights_act_as_copies_in_any_order_and_at_any_scale(kind, mode):
    x, counts = blobs(150, missing=0.1, spread=3), np.arange(150) % 3 + 1
    estimator = kind(k=4, initMode=mode, maxIter=3)
    expected = fit_locally(estimator, x, counts).centers
    copies = np.random.default_rng(0).permutation(np.repeat(x, counts, axis=0))
    np.testing.assert_allclose(fit_locally(estimator, copies).centers, expected, atol=1e-6)
    np.testing.assert_allclose(
        fit_locally(estimator, x, counts / 7e3, 4).centers, expected, atol=1e-6
    )


@ESTIMATORS
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-9, 0)])
def test_units_do_not_matter(kind, scale, offset):
    x = blobs(300, 4, k=4, missing=0.05, spread=20)
    expected = ordered(fit_locally(kind(k=4), x).centers)
    found = ordered(fit_locally(kind(k=4), x * scale + offset).centers)
    np.testing.assert_allclose((found - offset) / scale, expected, atol=1e-3)


@ESTIMATORS
@MODES
def test_no_complete_row(kind, mode):
    x = np.array([[1, np.nan], [np.nan, 2], [9, np.nan], [np.nan, 8]])
    fit = fit_locally(kind(k=2, initMode=mode), x)
    assert fit.centers.shape == (2, 2)
    assert np.isfinite(fit.centers).all()


@ESTIMATORS
@MODES
@pytest.mark.parametrize("k", [5, 8])
def test_each_distinct_row_gets_a_center(kind, mode, k):
    rows = blobs(5)
    for seed in range(3):
        fit = fit_locally(kind(k=k, initMode=mode, seed=seed), np.tile(rows, (2, 1)), parts=2)
        np.testing.assert_allclose(ordered(fit.centers), ordered(rows), atol=1e-9)
        assert fit.cost == pytest.approx(0, abs=1e-9)


@MODES
def test_two_copies_of_a_far_point(mode):
    fit = fit_locally(KSpatialMedians(k=1, initMode=mode), np.full((2, 2), 5e5))
    np.testing.assert_array_equal(fit.centers, [[5e5, 5e5]])


@MODES
def test_zero_iterations_return_the_seeds_with_their_cost(mode):
    x = blobs()
    fit = fit_locally(KMeans(k=5, initMode=mode, maxIter=0), x)
    assert fit.costs == pytest.approx((naive_cost(x, fit.centers, SQEUCLIDEAN),))


def test_restarts_share_passes_and_keep_the_best():
    x, passes, costs = blobs(600, 2, k=12), [], []
    for restarts in (1, 8):
        data = local(x)
        estimator = KMeans(k=12, initMode="random", numRestarts=restarts, maxIter=3, tol=0)
        costs.append(data.run(estimator.fit_plan(data.profile, 12, {})).cost)
        passes.append(data.passes)
    assert costs[1] < costs[0]
    assert passes[1] == passes[0]


def test_a_cluster_without_complete_rows_is_seeded():
    x = np.concatenate([blobs(400, 2, k=1), blobs(100, 2, k=1) + np.array([100, np.nan])])
    seeds = fit_locally(KMeans(k=2, initMode="k-means||", maxIter=0), x).centers
    assert seeds[:, 0].max() > 90


@ESTIMATORS
def test_one_hot_rows_are_never_made_dense(kind, monkeypatch):
    densify = sparse.csr_array.toarray

    def refuse_many(matrix, *args, **kwargs):
        assert matrix.shape[0] <= 20
        return densify(matrix, *args, **kwargs)

    monkeypatch.setattr(sparse.csr_array, "toarray", refuse_many)
    x = sparse.csr_array((np.ones(1000), np.arange(1000) % 10 * 7, np.arange(1001)), (1000, 50_000))
    fit = fit_locally(kind(k=10), x)
    assert fit.sizes.tolist() == [100] * 10


def test_draws_follow_the_rates_and_count_copies():
    block = Block.of(np.array([[0.0], [1], [1], [2]]))
    rates = np.array([1.0, 1, 2, 6])
    firsts = [Top.drawn(block, rates, 1, seed).rows.values[0, 0] for seed in range(1000)]
    np.testing.assert_allclose(np.bincount(np.int64(firsts)) / 1000, [0.1, 0.3, 0.6], atol=0.04)
    winners = [Lottery.drawn(block, rates, 1.5, seed).rows.values[:, 0] for seed in range(1000)]
    shares = np.bincount(np.int64(np.concatenate(winners))) / 1000
    np.testing.assert_allclose(shares, [0.15, 0.45, 0.9], atol=0.04)
