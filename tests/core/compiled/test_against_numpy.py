"""Each compiled loop against its NumPy twin, and against a plain formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparkproto.cluster.geometry import GEOMETRIES
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.core import compiled
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance.between_rows import pair_tiles
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, nearest_two, pairwise, to_own_center
from sparkproto.core.hashing import row_keys
from sparkproto.core.moments import available_sums, deviations
from sparkproto.core.quantiles import quantiles
from tests.core.distance.ties import near_ties

METRICS = st.sampled_from([SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK])
SEEDS, HOLES = st.integers(0, 999), st.sampled_from([0.0, 0.3])
WIDTHS = st.sampled_from([1, 2, 3, 4, 17, 64, 130])


def both(work):
    """The result by the compiled loops, and by NumPy."""
    if compiled.is_on():
        pytest.skip("NumPy is switched off")
    with compiled.switched(True):
        assert compiled.is_on()
        ours = work()
    return ours, work()


def with_holes(random, x, share):
    """Every row keeps a value."""
    holes = random.random(x.shape) < share
    holes[np.arange(len(x)), random.integers(x.shape[1], size=len(x))] = False
    return np.where(holes, np.nan, x)


def plain_distances(x, centers, metric):
    gaps = np.abs(x[:, None] - centers)
    total = np.nansum(gaps if metric == CITYBLOCK else gaps**2, axis=2)
    return np.sqrt(total) if metric == EUCLIDEAN else total


def leaves(value):
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [np.asarray(0.0 if value is None else value)]


@given(
    seed=SEEDS,
    metric=METRICS,
    holes=HOLES,
    width=WIDTHS,
    k=st.sampled_from([1, 2, 5, 9, 257]),
    scale=st.sampled_from([1e-100, 1e-30, 1e-11, 1.0, 1e14, 1e100]),
    offset=st.sampled_from([0.0, 1.0, 1e3]),
    far=st.sampled_from([1.0, 1.0, 1e3]),
)
def test_near_ties_get_the_labels_of_numpy(seed, metric, holes, width, k, scale, offset, far):
    random = np.random.default_rng(seed)
    centers = scale * (offset + random.normal(size=(k, width)))
    centers[0] *= far
    x = with_holes(random, near_ties(random, centers, 203), holes)
    block, expected = Block.of(x), plain_distances(x, centers, metric)
    (labels, distances), (reference, _) = both(lambda: nearest(block, centers, metric))
    np.testing.assert_array_equal(labels, reference)
    np.testing.assert_allclose(distances, expected.min(axis=1), rtol=1e-8)


@given(seed=SEEDS, metric=METRICS, holes=HOLES, width=WIDTHS, k=st.integers(1, 11))
def test_the_second_nearest_is_that_of_numpy(seed, metric, holes, width, k):
    random = np.random.default_rng(seed)
    centers = random.normal(size=(k, width))
    block = Block.of(with_holes(random, random.normal(size=(70, width)), holes))
    for ours, reference in zip(*both(lambda: nearest_two(block, centers, metric)), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-8)


@given(seed=SEEDS, metric=METRICS, holes=HOLES)
def test_the_first_of_equally_near_centers_wins(seed, metric, holes):
    random = np.random.default_rng(seed)
    centers = random.integers(-3, 4, size=(40, 3)).astype(float)
    x = with_holes(random, random.integers(-6, 7, size=(500, 3)) / 2, holes)
    order = plain_distances(x, centers, metric).argsort(axis=1, kind="stable")
    first, _, second, _ = both(lambda: nearest_two(Block.of(x), centers, metric))[0]
    np.testing.assert_array_equal([first, second], order.T[:2])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-60, 0), (1e60, 0)])
@pytest.mark.parametrize("far", [1, 1e5], ids=["plain", "one far center"])
@pytest.mark.parametrize("metric", [SQEUCLIDEAN, CITYBLOCK])
def test_only_ties_are_left_to_numpy(scale, offset, far, metric):
    random = np.random.default_rng(0)
    x, centers = random.normal(size=(9000, 30)), random.normal(size=(40, 30))
    centers[0] *= far
    labels, _ = compiled.assign.nearest(
        Block.of(scale * x + offset), scale * centers + offset, metric
    )
    assert labels.min() >= 0


def test_rows_that_overflow_single_precision_find_their_center():
    x = np.array([[0.9, 0], [1e45, 0], [-3e38, 1], [0, 1e100], [-0.9, 0]])
    centers = np.array([[1.0, 0], [-1, 0]])
    ours, reference = both(lambda: nearest(Block.of(x), centers, SQEUCLIDEAN))
    np.testing.assert_array_equal(ours[0], reference[0])
    np.testing.assert_allclose(ours[1], plain_distances(x, centers, SQEUCLIDEAN).min(axis=1))


@given(seed=SEEDS, metric=METRICS, holes=HOLES, width=WIDTHS, is_discrete=st.booleans())
def test_one_walk_gives_the_totals_of_numpy(seed, metric, holes, width, is_discrete):
    random, geometry = np.random.default_rng(seed), GEOMETRIES[metric]
    x = random.normal(size=(150, width))
    x = x.round() if is_discrete else x  # Such rows tie, and lie on their centers.
    block = Block.of(with_holes(random, x, holes), random.uniform(0.1, 9, len(x)))
    block.values.flags.writeable = False
    ours, reference = both(lambda: geometry.accumulate(block, geometry.assign(x[:6])))
    if metric == CITYBLOCK:  # It is only a guide to the number of values.
        ours, reference = (t._replace(stats=t.stats[:3]) for t in (ours, reference))
    for found, expected in zip(leaves(ours), leaves(reference), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(*np.broadcast_arrays(found, expected), rtol=1e-7, atol=1e-9)


@given(seed=SEEDS, metric=METRICS, holes=HOLES, width=WIDTHS, k=st.integers(1, 9))
def test_all_distances_follow_the_formula(seed, metric, holes, width, k):
    random = np.random.default_rng(seed)
    x = with_holes(random, 1e6 + random.normal(size=(33, width)), holes)
    centers, labels = 1e6 + random.normal(size=(k, width)), random.integers(k, size=len(x))
    block, expected = Block.of(x), plain_distances(x, centers, metric)
    with compiled.switched(True):
        np.testing.assert_allclose(pairwise(block, centers, metric), expected, rtol=1e-12)
        own = to_own_center(block, centers, labels, metric)
        between = np.hstack([distances for _, distances, _ in pair_tiles(block, metric)])
    np.testing.assert_allclose(own, expected[np.arange(len(x)), labels], rtol=1e-12)
    np.testing.assert_allclose(between, plain_distances(x, x, metric), rtol=1e-8)


@given(seed=SEEDS, holes=HOLES, width=WIDTHS, power=st.sampled_from([1, 2]))
def test_sums_and_keys_are_those_of_numpy(seed, holes, width, power):
    random = np.random.default_rng(seed)
    x = with_holes(random, random.normal(size=(90, width)).round(1), holes)  # with -0.0
    block, labels = Block.of(x, random.uniform(0.1, 9, len(x))), random.integers(5, size=len(x))
    centers = random.normal(size=(6, width))
    ours, reference = both(
        lambda: (
            available_sums(block, labels, block.weights, 6),
            deviations(block, labels, centers, power),
        )
    )
    for found, expected in zip(leaves(ours), leaves(reference), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(*both(lambda: row_keys(x, block.complete)))


@pytest.mark.parametrize(("rows", "width"), [(300, 5), (30_000, 3), (2000, 70)])
def test_medians_are_exact(rows, width):
    random = np.random.default_rng(0)
    x = with_holes(random, random.lognormal(size=(rows, width)), 0.2)
    block, labels, near = Block.of(x), random.integers(3, size=rows), np.ones((3, width))
    with compiled.switched(True):
        plan = quantiles(lambda _: labels, near, deviations(block, labels, near))
        found = LocalDataset(block).run(plan)
    np.testing.assert_allclose(found, [np.nanmedian(x[labels == at], axis=0) for at in range(3)])


@given(seed=SEEDS, k=st.integers(1, 37), offset=st.sampled_from([0.0, 1e9]))
def test_sparse_rows_end_as_under_numpy(seed, k, offset):
    random = np.random.default_rng(seed)
    x = random.normal(size=(80, 30)) * (random.random((80, 30)) < 0.2)
    x[:, 0] = offset + random.normal(size=80)
    data = LocalDataset(Block.of(sparse.csr_array(x), random.uniform(0.1, 9, len(x))))
    ours, reference = both(lambda: data.run(refine(GEOMETRIES[SQEUCLIDEAN], x[:k], StopRule(3))))
    np.testing.assert_array_equal(ours.sizes, reference.sizes)
    np.testing.assert_allclose(ours.centers, reference.centers, rtol=1e-12)
    np.testing.assert_allclose(ours.costs, reference.costs, rtol=1e-6)


@pytest.mark.parametrize("labels", [[0, 2, 1], [0, -1, 1], [0, 1]])
def test_no_wrong_label_reaches_a_loop(labels):
    block, labels = Block.of(np.eye(3)), np.array(labels)
    with compiled.switched(True):
        with pytest.raises(IndexError):
            available_sums(block, labels, block.weights, 2)
        with pytest.raises(IndexError):
            to_own_center(block, np.eye(3)[:2], labels, EUCLIDEAN)
        with pytest.raises(ValueError, match="features"):
            nearest(block, np.eye(2), EUCLIDEAN)
