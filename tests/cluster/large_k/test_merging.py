import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from sparkproto.cluster.large_k.seed_in_levels import merge_down
from tests.support import blobs, ordered


def test_separate_groups_merge_as_in_wards_method():
    x = blobs(600, width=4, k=60, spread=30)
    labels = fcluster(ward(x), 60, "maxclust")
    expected = [x[labels == label].mean(axis=0) for label in np.unique(labels)]
    merged = merge_down(x[:20], x, np.ones(600), 60)[0]
    np.testing.assert_allclose(ordered(merged), ordered(expected), atol=1e-9)


def test_light_points_merge_before_heavy_ones_that_are_nearer():
    x, weights = np.array([[0.0], [1.0], [10.0], [13.0]]), np.array([100.0, 100, 1, 2])
    np.testing.assert_allclose(merge_down(x[:1], x, weights, 3)[0], [[0], [1], [12]])


def test_unsquared_distances_give_up_a_far_light_point_first():
    x, weights = np.array([[0.0], [1.0], [30.0]]), np.array([100.0, 100, 1])
    assert merge_down(x[:1], x, weights, 2)[0].max() == 30
    assert merge_down(x[:1], x, weights, 2, radii=np.zeros(3))[0].max() < 2


def test_merging_goes_on_past_the_pairs_first_listed():
    x = blobs(400, k=8, spread=100)
    np.testing.assert_allclose(merge_down(x[:50], x, np.ones(400), 1)[0], [x.mean(axis=0)])
