import numpy as np
from scipy.spatial.distance import cdist

from sparkproto.cluster.large_k.near_pass import Shortlists, needed_reach


def test_a_cell_lists_its_nearest_centers_and_those_that_it_is_near_to():
    random = np.random.default_rng(0)
    cells, centers = random.normal(size=(300, 3)), random.normal(size=(900, 3))
    distances, lists = cdist(cells, centers), Shortlists.of(cells, centers, reach=5)
    expected = distances <= np.sort(distances, axis=0)[4]
    expected |= distances <= np.sort(distances, axis=1)[:, [15]]
    for cell in range(300):
        np.testing.assert_array_equal(lists[cell], np.flatnonzero(expected[cell]))
    np.testing.assert_array_equal(lists.homes, distances.argmin(axis=0))


def test_rows_that_fill_more_dimensions_need_a_longer_reach():
    def reach(width):
        x = np.random.default_rng(0).normal(size=(1600, width))
        return needed_reach(x[:100], x[100:1100], x[1100:])

    assert reach(2) == 6
    assert reach(20) > 20
