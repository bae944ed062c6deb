import numpy as np
import pytest
from scipy import sparse

from sparkproto.cluster.fit import Recipe, cluster
from sparkproto.cluster.geometry import GEOMETRIES
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.refine import StopRule
from sparkproto.cluster.seeding.swap_search import swap_seeds
from sparkproto.cluster.sizes import priced_refine
from sparkproto.cluster.sizes.limits import SizeLimits
from sparkproto.cluster.sizes.priced_fit import Limiter
from sparkproto.cluster.sizes.prices import Priced
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN
from tests.support import blobs, labelled_set, local


def limited(
    x, k, least, most, metric=SQEUCLIDEAN, weights=None, parts=1, sample=40_000, roam=False
):
    """The fit, and each row's cluster by its prices."""
    data, geometry = local(x, weights, parts), GEOMETRIES[metric]
    plain = data.run(cluster(Recipe(geometry, swap_seeds), data.profile, k))
    limiter = Limiter(geometry, SizeLimits(least, most), StopRule(), roam=roam)
    fit, _, prices = data.run(limiter.refit(data.profile, plain, Outliers.none(k), sample))
    labels = Priced(fit.centers, metric, prices=prices).places(Block.of(x))
    np.testing.assert_allclose(np.bincount(labels, weights, k), fit.weights)
    return fit, labels


def uneven(rows):
    return np.concatenate([blobs(3 * rows // 4, 2, 1), blobs(rows // 4, 2, 2, seed=1)])


@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK])
def test_rows_on_a_line_fall_into_equal_runs(metric):
    # In the unsquared distances, all the rows beyond two centers tie between them.
    labels = limited(np.arange(12.0)[:, None] ** 3, 3, 4, 4, metric)[1]
    assert (labels.reshape(3, 4) == labels[::4, None]).all()
    assert len(set(labels)) == 3


def test_a_grid_is_cut_evenly_although_its_rows_tie():
    grid = np.indices((10, 10)).reshape(2, -1).T.astype(float)
    assert limited(grid, 5, 20, 20, CITYBLOCK)[0].sizes.tolist() == [20] * 5


@pytest.mark.parametrize("metric", GEOMETRIES)
def test_passes_put_right_what_a_small_sample_got_wrong(metric, monkeypatch):
    monkeypatch.setattr(priced_refine, "_MARGIN_ROWS", 500)
    fit, _ = limited(uneven(4000), 4, 1000, 1000, metric, parts=3, sample=300)
    assert fit.sizes.tolist() == [1000] * 4


def test_weights_act_as_copies_and_neither_order_nor_units_matter():
    x, weights = uneven(80), 1 + np.arange(80) % 3
    fit, labels = limited(x, 3, 45, 60, weights=weights)
    copied = limited(np.repeat(x, weights, axis=0)[::-1], 3, 45, 60, parts=4)[0]
    np.testing.assert_allclose(copied.centers, fit.centers)
    for changed in (x * 1e-9, x + 1e9, sparse.csr_array(x)):
        again = limited(changed, 3, 45, 60, weights=weights)[1]
        assert len(set(zip(labels, again, strict=True))) == 3


def test_an_overweight_set_of_identical_rows_fills_one_cluster_of_a_large_table():
    x = np.concatenate([np.full((1500, 2), 50.0), uneven(2000)])
    fit, _ = limited(x, 3, 0, 1100, parts=3, sample=300)
    *others, largest = sorted(fit.sizes)
    assert (largest, max(others) <= 1100) == (1500, True)


#: The costs of k-means-constrained 0.9.1, the best of 5 or 10 starts (of 1 for letter).
REFERENCE = [
    ("a1", 20, 150, 150, 27.1205),
    ("a1", 13, 210, 250, 75.8565),
    ("unbalance", 8, 650, 975, 362.371),
    ("unbalance", 8, 0, 1000, 51.9967),
    ("unbalance", 8, 400, np.inf, 229.931),
    ("unbalance", 8, 812, 813, 499.824),
    ("letter", 26, 692, 846, 11300.8),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "k", "least", "most", "reference"), REFERENCE)
def test_the_cost_is_near_that_of_an_exact_method(name, k, least, most, reference):
    fit, _ = limited(labelled_set(name)[0], k, least, most, roam=True)
    assert least <= fit.sizes.min() <= fit.sizes.max() <= most
    assert fit.cost <= 1.02 * reference
