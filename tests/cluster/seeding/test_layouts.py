"""Layouts that are measured, refined and swapped side by side, against one at a time."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from sparkproto import centroid_index
from sparkproto.cluster.geometry import GEOMETRIES, Means, SpatialMedians
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.cluster.seeding.layouts import Layouts, Refiner
from sparkproto.cluster.seeding.swap_search import SwapSearch, refitted
from sparkproto.cluster.seeding.swaps import Swaps
from sparkproto.core.block import Block
from tests.support import blobs, local, naive_cost, naive_distances

IN_LOCKSTEP = pytest.mark.parametrize("geometry", [Means(), SpatialMedians()], ids=repr)
EVERY_GEOMETRY = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=repr)


def starts_on_rows(x, counts):
    random, whole = np.random.default_rng(0), x[~np.isnan(x).any(axis=1)]
    return [random.choice(whole, count, replace=False) for count in counts]


@IN_LOCKSTEP
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("stop", [StopRule(0), StopRule(3, 3e-3), StopRule(40, 1e-6)])
def test_each_layout_of_a_stack_ends_as_it_would_alone(geometry, missing, stop):
    x = blobs(150, 4, k=4, missing=missing, spread=2)
    weights = np.random.default_rng(1).poisson(1.5, (3, 150)).astype(float)
    starts, weighting = starts_on_rows(x, [2, 5, 3, 5, 7, 1]), np.arange(6) % 3
    stack = Layouts.of(starts)._replace(weighting=weighting)
    refined = Refiner(geometry, Block.of(x), weights).refined(stack, stop)
    for place, (start, own) in enumerate(zip(starts, weights[weighting], strict=True)):
        alone = local(x[own > 0], own[own > 0]).run(refine(geometry, start, stop))
        fit = refined.fit(place)
        np.testing.assert_allclose(fit.centers, alone.centers, atol=1e-7)
        np.testing.assert_array_equal(fit.sizes, alone.sizes)
        np.testing.assert_allclose(fit.weights, alone.weights)
        np.testing.assert_allclose(fit.cluster_costs, alone.cluster_costs, rtol=1e-7)
        assert fit.cost == pytest.approx(alone.cost, rel=1e-7)


@IN_LOCKSTEP
def test_a_center_without_rows_moves_to_a_far_row(geometry):
    x = blobs(90, spread=30)
    stack = Layouts.of([x[:3], np.vstack([x[:2], np.full(3, 1e3)])])
    refined = Refiner(geometry, Block.of(x)).refined(stack, StopRule())
    assert [sorted(refined.fit(place).sizes) for place in (0, 1)] == [[30, 30, 30]] * 2


@IN_LOCKSTEP
@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_first_of_equally_near_centers_wins(geometry, offset):
    x = np.random.default_rng(0).integers(5, size=(200, 3)).astype(float)
    starts = [*starts_on_rows(x, [6, 4]), x[[0, 1, 0, 1]]]
    stack = Layouts.of([start + offset for start in starts])
    own, near, _, far = Refiner(geometry, Block.of(x + offset)).nearest(stack, ranks=2)
    for place, start in enumerate(starts):
        distances = naive_distances(x, start, geometry.metric)
        np.testing.assert_array_equal(own[place], distances.argmin(axis=1))
        two = np.sort(distances, axis=1)[:, :2].T
        np.testing.assert_allclose([near[place], far[place]], two, rtol=1e-9, atol=1e-100)


@IN_LOCKSTEP
def test_tight_clusters_far_from_the_rest_keep_their_digits(geometry):
    x = np.vstack([blobs(90, spread=30), 1e9 + blobs(40, k=2, spread=30, seed=1)])
    start = x[[0, 1, 2, 90, 91]]
    fit = Refiner(geometry, Block.of(x)).refined(Layouts.of([start]), StopRule()).fit()
    assert fit.sizes.tolist() == [30, 30, 30, 20, 20]
    assert fit.cost == pytest.approx(naive_cost(x, fit.centers, geometry.metric), rel=1e-6)


@EVERY_GEOMETRY
def test_each_layout_grows_by_its_own_count_and_loses_its_most_useless_center(geometry):
    x = blobs(120, k=4)
    swaps = Swaps(Refiner(geometry, Block.of(x)), np.random.default_rng(0))
    starts = [geometry.as_centers(start) for start in starts_on_rows(x, [4, 2, 3])]
    grown = swaps.grown(Layouts.of(starts), np.array([0, 2, 1]))
    for start, more, fewer in zip(starts, grown.each(), swaps.pruned(grown, 3).each(), strict=True):
        assert len(more) == 4
        np.testing.assert_array_equal(more[: len(start)], start)
        costs = [naive_cost(x, np.array(kept), geometry.metric) for kept in combinations(more, 3)]
        assert naive_cost(x, fewer, geometry.metric) == pytest.approx(min(costs))


@IN_LOCKSTEP
def test_sparse_rows_take_the_same_swaps_as_dense_ones(geometry):
    x = blobs(120, 4, k=6, missing=0.1, spread=1.5)
    searches = (SwapSearch(geometry, Block.of(rows), 0) for rows in (x, sparse.csr_array(x)))
    dense, other = (search.improve(search.greedy(6)) for search in searches)
    np.testing.assert_allclose(dense.centers, other.centers, atol=1e-6)


@IN_LOCKSTEP
def test_each_refit_of_a_stack_finds_the_clusters_of_its_own_sample(geometry):
    x, group = blobs(240, k=6, spread=20), np.arange(240) % 6
    means = np.array([x[group == own].mean(axis=0) for own in range(6)])
    samples = [Block.of(x[group != absent]).merged() for absent in range(6)]
    for absent, centers in enumerate(refitted(geometry, samples, 5, seed=0)):
        assert centroid_index(centers, np.delete(means, absent, axis=0)) == 0
