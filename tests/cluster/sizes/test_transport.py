import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from sparkproto.cluster.sizes.priced_refine import assign_with_margins
from sparkproto.cluster.sizes.prices import Prices
from sparkproto.cluster.sizes.transport import Choices, Limits, hard_prices
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from tests.support import blobs, naive_distances


def least_cost(costs, least, most):
    """Of the transport problem, as a linear programme."""
    n, k = costs.shape
    by_row, by_cluster = (
        sparse.kron(sparse.eye(n), np.ones(k)),
        sparse.kron(np.ones(n), sparse.eye(k)),
    )
    limits = sparse.vstack([by_cluster, -by_cluster]), [most] * k + [-least] * k
    return linprog(costs.ravel(), *limits, by_row, np.ones(n)).fun


def labels_within(costs, least, most, weights=None):
    n, k = costs.shape
    choices = Choices(costs, None, np.ones(n) if weights is None else weights, np.zeros(k))
    prices = hard_prices(choices, Limits(np.full(k, least), np.full(k, most)), np.zeros(k))
    return (costs + prices).argmin(axis=1)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    k=st.integers(2, 7),
    each=st.integers(1, 12),
    below=st.integers(0, 3),
    above=st.integers(0, 3),
    spread=st.sampled_from([0.5, 5.0, 500.0]),
    unit=st.sampled_from([1e-12, 1.0, 1e12]),
)
def test_the_prices_solve_the_transport_problem(seed, k, each, below, above, spread, unit):
    x = blobs(k * each + k, 2, 2, spread=spread, seed=seed)
    costs = naive_distances(x[k:], x[:k], SQEUCLIDEAN)
    least, most = max(each - below, 0), each + above
    labels = labels_within(costs * unit, least, most)
    sizes = np.bincount(labels, minlength=k)
    assert least <= sizes.min() <= sizes.max() <= most
    assert costs[np.arange(len(costs)), labels].sum() == pytest.approx(
        least_cost(costs, least, most)
    )


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_any_weight_end_inside_limits_that_leave_room(seed):
    x, weights = blobs(400, 2, 2, seed=seed), np.random.default_rng(seed).lognormal(0, 0.5, 400)
    least, most = weights.sum() / 5 * np.array([0.95, 1.05])
    labels = labels_within(naive_distances(x, x[:5], SQEUCLIDEAN), least, most, weights)
    loads = np.bincount(labels, weights)
    assert least <= loads.min() <= loads.max() <= most


def test_margins_are_bounded_exact_nearby_and_close_further_off():
    x, prices = blobs(20_000, 2, 1), Prices(np.zeros(4))
    distances = naive_distances(x, x[:4], SQEUCLIDEAN)

    def choices_from(parts):
        first, *others = (
            assign_with_margins(Block.of(part), x[:4], SQEUCLIDEAN, prices, 2000, len(x))[2]
            for part in parts
        )
        return sum(others, first).choices(np.bincount(distances.argmin(axis=1)), prices.amounts)

    choices = choices_from(np.array_split(x, 7))
    assert len(choices.weights) == 2000
    np.testing.assert_allclose(choices_from([x[::-1]]).costs, choices.costs, atol=1e-9)
    for reach, error in ((0.99, 0), (20, 0.05)):
        change = reach * choices.exact_within * np.array([1, 0, 0.5, 0])
        loads = np.bincount((distances + change).argmin(axis=1))
        assert (loads != choices.loads(prices.amounts)).any()
        np.testing.assert_allclose(choices.loads(change), loads, rtol=error + 1e-12)
