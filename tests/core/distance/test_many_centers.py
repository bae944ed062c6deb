import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import COSINE, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import closest, nearest, nearest_labels
from tests.core.distance.ties import near_ties


@given(
    seed=st.integers(0, 999),
    width=st.sampled_from([1, 2, 17, 130]),
    k=st.sampled_from([1, 9, 1300]),
    scale=st.sampled_from([1e-30, 1e-11, 1.0, 1e14, 1e30]),
    offset=st.sampled_from([0.0, 1e3]),
    far=st.sampled_from([1.0, 1e6]),
    kind=st.sampled_from([np.float32, np.float64]),
)
def test_the_closest_center_is_found_among_near_ties(seed, width, k, scale, offset, far, kind):
    random = np.random.default_rng(seed)
    centers = scale * (offset + random.normal(size=(k, width)))
    centers[-1] *= far
    x = near_ties(random, centers, 200).astype(kind)
    distances = cdist(x.astype(float), centers, "sqeuclidean")
    found = distances[np.arange(200), closest(x, centers, centers[0])]
    np.testing.assert_allclose(found, distances.min(axis=1), rtol=2e-12)


def test_the_first_of_equally_near_centers_wins_wherever_the_origin_is():
    random = np.random.default_rng(0)
    x, centers = random.integers(30, size=(3000, 3)), random.integers(30, size=(1500, 3))
    expected = cdist(x, centers, "sqeuclidean").argmin(axis=1)
    for origin in (np.zeros(3), np.full(3, 14.3)):
        np.testing.assert_array_equal(closest(x * 1.0, centers * 1.0, origin), expected)


@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, COSINE])
def test_many_centers_give_exact_labels_and_distances(metric):
    random = np.random.default_rng(1)
    x, centers = (random.normal(size=(n, 9)) * random.lognormal(size=(n, 1)) for n in (1500, 1100))
    x[0] = centers[7]
    expected = cdist(x, centers, metric.name)
    labels, distances = nearest(Block.of(x), centers, metric)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_array_equal(nearest_labels(Block.of(x), centers, metric), labels)
    np.testing.assert_allclose(distances, expected.min(axis=1), rtol=1e-12, atol=1e-14)
    assert distances[0] == 0
