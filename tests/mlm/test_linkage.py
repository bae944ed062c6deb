import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from sparkproto.mlm.references import average_linkage


@given(st.integers(0, 999), st.integers(1, 24))
def test_weights_give_scipys_clusters_of_the_repeated_rows(seed, k):
    random = np.random.default_rng(seed)
    x, weights = random.normal(size=(25, 2)), random.integers(1, 5, 25)
    found = np.repeat(average_linkage(cdist(x, x), weights, k), weights)
    expected = fcluster(linkage(np.repeat(x, weights, axis=0), "average"), k, "maxclust")
    assert ((found[:, None] == found) == (expected[:, None] == expected)).all()


@given(st.integers(1, 36))
def test_tied_distances_still_give_k_clusters(k):
    grid = 0.1 * np.indices((6, 6)).reshape(2, -1).T
    assert set(average_linkage(cdist(grid, grid), np.ones(36), k)) == set(range(k))
