import numpy as np
import pytest
from scipy import sparse

from sparkproto import HierarchicalClustering, KMeans, KSpatialMedians
from sparkproto.cluster.geometry import Means
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.selection.cluster_tree import Descent
from sparkproto.selection.density_valley import SIGNIFICANT, valley_depth
from tests.support import local, public_table


def grow(x, weights=None, parts=2, **params):
    data = local(x, weights, parts)
    return data.run(HierarchicalClustering(**params)._plan(data.profile))


def nested(rows=240, missing=0.0):
    """Two far groups, of two and of three clusters, and the cluster of each row."""
    random, labels = np.random.default_rng(0), np.arange(rows) % 5
    centers = np.repeat([[0, 0], [0, 12], [200, 20], [200, 32], [210, 26]], 4, axis=1)
    x = centers[labels] + random.normal(size=(rows, 8))
    x[random.random(x.shape) < missing] = np.nan
    return x, labels


def with_holes(x, random):
    holes = random.random(x.shape) < 0.3
    holes[np.arange(len(x)), random.integers(x.shape[1], size=len(x))] = False
    return np.where(holes, np.nan, x)


ONE_CLUSTER = {
    "gaussian": lambda r, n: r.normal(size=(n, 2)),
    "stretched": lambda r, n: r.normal(size=(n, 3)) * [30, 1, 1],
    "wide": lambda r, n: r.normal(size=(n, 100)),
    "uniform": lambda r, n: r.random((n, 1)),
    "skewed": lambda r, n: r.lognormal(size=(n, 3)),
    "heavy tails": lambda r, n: r.standard_t(2, size=(n, 2)),
    "holes": lambda r, n: with_holes(r.normal(size=(n, 1)) + r.normal(size=(n, 3)) / 3, r),
    "ratings": lambda r, n: np.rint(r.normal(3, 0.7, (n, 1)) + r.normal(0, 0.7, (n, 8))).clip(1, 5),
    "background": lambda r, n: np.vstack([r.normal(size=(n, 2)), r.uniform(-10, 10, (n // 10, 2))]),
}


@pytest.mark.parametrize("shape", ONE_CLUSTER)
def test_one_cluster_of_any_shape_is_one_leaf(shape):
    x = ONE_CLUSTER[shape](np.random.default_rng(0), 2000)
    assert grow(x, maxK=4).sizes.tolist() == [len(x)]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ONE_CLUSTER)
def test_one_cluster_has_no_valley_at_any_size(shape):
    for seed, rows in enumerate([40] * 6 + [1000] * 3 + [30_000]):
        sample = Block.of(ONE_CLUSTER[shape](np.random.default_rng(seed), rows)).merged()
        assert valley_depth(Means(), sample, 10, seed) < SIGNIFICANT


def finds_the_leaves_of_sim5d2(estimator):
    x = public_table("sim5d2").to_numpy(float)
    tree = grow(2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1, estimator=estimator)
    assert len(tree.children(0)) == 3
    sizes = sorted(tree.sizes[tree.leaves()])
    return sizes == pytest.approx([148, 148, 595, 1040, 1040], abs=25)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_sim5d2_has_three_groups_and_five_leaves(seed):
    assert finds_the_leaves_of_sim5d2(KMeans(seed=seed))


@pytest.mark.slow
def test_spatial_medians_find_them_from_most_seeds():
    """Halving a large cluster costs them only 1% more, and about one search in twelve does so."""
    assert sum(finds_the_leaves_of_sim5d2(KSpatialMedians(seed=n)) for n in range(6)) >= 5


@pytest.mark.parametrize(("form", "missing"), [(np.asarray, 0), (sparse.csr_array, 0.1)])
def test_nested_clusters_are_found_and_rows_reach_their_leaves(form, missing):
    x, labels = nested(missing=missing)
    tree = grow(form(x), maxK=4)
    assert sorted(len(tree.children(node)) for node in tree.children(0)) == [2, 3]
    found = Descent.of(tree, SQEUCLIDEAN).places(Block.of(form(x)))
    assert len(set(zip(found, labels, strict=True))) == len(set(found)) == 5
    assert np.bincount(found).tolist() == tree.sizes[tree.leaves()].tolist()


def test_depth_and_cluster_size_limit_the_tree():
    x, _ = nested()
    assert len(grow(x, maxK=4, maxDepth=1).leaves()) == 2
    assert sorted(grow(x, maxK=4, minClusterSize=49).sizes) == [96, 144, 240]


def test_weights_equal_repeats_and_their_scale_does_not_matter():
    x, weights = nested()[0], np.arange(240) % 3 + 1
    expected = grow(np.repeat(x, weights, axis=0), maxK=4, parts=1)
    for scale in (1, 1e-6):
        tree = grow(x, scale * weights, maxK=4)
        np.testing.assert_allclose(tree.centers, expected.centers)
        np.testing.assert_allclose(tree.weights, scale * expected.sizes)


def test_directions_split_under_cosine_distance_whatever_the_lengths():
    random = np.random.default_rng(0)
    x = (np.eye(3)[np.arange(150) % 3] + random.normal(size=(150, 3)) / 20) * random.lognormal(
        size=(150, 1)
    )
    tree = grow(x, estimator=KMeans(distanceMeasure="cosine"), maxK=4)
    assert tree.sizes.tolist() == [150, 50, 50, 50]


@pytest.mark.parametrize("x", [np.ones((1, 2)), np.ones((50, 2)), np.eye(2)[np.arange(50) % 2]])
def test_too_few_distinct_rows_are_one_leaf(x):
    np.testing.assert_allclose(grow(x).centers, [x.mean(axis=0)])
