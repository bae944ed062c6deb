import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from sparkproto.core import compiled
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, pairwise


def compiled_nearest(x, centers, metric=SQEUCLIDEAN):
    with compiled.switched(True):
        return nearest(Block.of(sparse.csr_array(x)), centers, metric)


@given(
    seed=st.integers(0, 999),
    k=st.sampled_from([2, 16, 50, 64, 70, 130]),
    scale=st.sampled_from([1e-60, 1e-21, 1.0, 1e19, 1e60]),
    metric=st.sampled_from([SQEUCLIDEAN, EUCLIDEAN]),
)
def test_calls_too_close_for_single_precision_go_to_the_nearest(seed, k, scale, metric):
    random = np.random.default_rng(seed)
    centers = scale * random.normal(size=(k, 90)) * (random.random((k, 90)) < 0.2)
    first = random.integers(k, size=60)
    shares = 0.5 + 1e-8 * random.choice([-1, 1], size=(60, 1))
    x = shares * centers[first] + (1 - shares) * centers[(first + 1) % k]
    x[0] = 0
    labels, least = compiled_nearest(x, centers, metric)
    distances = cdist(x, centers, metric.name)
    np.testing.assert_array_equal(labels, distances.argmin(axis=1))
    np.testing.assert_allclose(least, distances.min(axis=1), rtol=1e-12)


def test_the_first_of_equal_centers_wins_and_a_row_on_its_center_costs_nothing():
    random = np.random.default_rng(0)
    x = random.normal(size=(40, 200)) * (random.random((40, 200)) < 0.3)
    labels, least = compiled_nearest(x, np.vstack([x, x]))
    assert labels.tolist() == list(range(40))
    assert not least.any()


def test_centers_of_another_width_do_not_reach_the_loop():
    with pytest.raises(ValueError, match="features"):
        compiled_nearest(np.eye(5), np.eye(4))


@pytest.mark.parametrize("k", [1, 3, 21])
@pytest.mark.parametrize("density", [0.0, 0.01, 1.0])
def test_features_that_no_center_has_still_count_in_a_distance(k, density):
    random = np.random.default_rng(0)
    x = random.normal(size=(50, 200)) * (random.random((50, 200)) < 0.1)
    centers = random.normal(size=(k, 200)) * (random.random((k, 200)) < density)
    with compiled.switched(True):
        distances = pairwise(Block.of(sparse.csr_array(x)), centers, SQEUCLIDEAN)
    np.testing.assert_allclose(distances, cdist(x, centers, "sqeuclidean"), rtol=1e-12)
