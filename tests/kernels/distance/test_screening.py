import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sparkproto.algorithms.clustering.geometry import Means
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.screening import screen, suits
from sparkproto.kernels.distance.to_centers import nearest_labels


def near_ties(random, centers, rows):
    """Rows beside the plane halfway between two centers, from a hair to a tenth of the way off."""
    first, second = centers[random.integers(len(centers), size=(2, rows))]
    shares = 0.5 + random.choice([-1, 1], (rows, 1)) * 10.0 ** random.uniform(-11, -1, (rows, 1))
    return first + shares * (second - first)


@given(
    seed=st.integers(0, 999),
    width=st.sampled_from([1, 2, 17, 300]),
    k=st.sampled_from([2, 9, 255, 256, 300]),
    scale=st.sampled_from([1e-30, 1e-11, 1.0, 1e14, 1e30]),
    offset=st.sampled_from([0.0, 1.0, 1e3]),
)
def test_a_sure_row_has_its_nearest_center(seed, width, k, scale, offset):
    random = np.random.default_rng(seed)
    centers = scale * (offset + random.normal(size=(k, width)))
    x = near_ties(random, centers, 200)
    labels, doubtful = screen(Block.of(x), centers)
    expected = cdist(x, centers, "sqeuclidean").argmin(axis=1)
    np.testing.assert_array_equal(np.delete(labels, doubtful), np.delete(expected, doubtful))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-9, 0), (1e9, 0)])
@pytest.mark.parametrize("far", [1, 1e5], ids=["plain", "one far center"])
def test_few_rows_are_left_in_doubt(scale, offset, far):
    random = np.random.default_rng(0)
    x, centers = random.normal(size=(9000, 30)), random.normal(size=(40, 30))
    centers[0] *= far
    assert len(screen(Block.of(scale * x + offset), scale * centers + offset)[1]) < 45


def test_ties_are_settled_in_double_precision():
    random = np.random.default_rng(0)
    centers = random.integers(-3, 4, size=(40, 3)).astype(float)
    x = random.integers(-6, 7, size=(2000, 3)) / 2
    assert suits(Block.of(x), len(centers))
    expected = cdist(x, centers, "sqeuclidean").argmin(axis=1)
    np.testing.assert_array_equal(nearest_labels(Block.of(x), centers, "euclidean"), expected)


def test_rows_that_overflow_single_precision_are_in_doubt():
    x = np.array([[0.9, 0], [1e45, 0], [-3e38, 1], [0, 1e200], [-0.9, 0]])
    assert screen(Block.of(x), np.array([[1.0, 0], [-1, 0]]))[1].tolist() == [1, 2, 3]


@pytest.mark.parametrize("offset", [0, 20, 1e9])
@pytest.mark.parametrize("noise", [1, 1e-4, 0])
def test_the_costs_of_screened_clusters_are_those_of_their_rows(offset, noise):
    random = np.random.default_rng(0)
    centers, weights = offset + random.normal(size=(20, 5)), random.uniform(0.1, 9, 3000)
    x = centers[random.integers(19, size=3000)] + noise * random.normal(size=(3000, 5))
    block, distances = Block.of(x, weights), cdist(x, centers, "sqeuclidean")
    assert suits(block, len(centers))
    totals, labels = Means().accumulate(block, Means().assign(centers)), distances.argmin(axis=1)
    expected = np.bincount(labels, weights * distances.min(axis=1), 20)
    np.testing.assert_allclose(totals.costs, expected, rtol=1e-11)
    np.testing.assert_array_equal(totals.sizes, np.bincount(labels, minlength=20))
    np.testing.assert_allclose(totals.weights, np.bincount(labels, weights, 20))
