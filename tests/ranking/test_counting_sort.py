from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkproto.ranking.rank_sums import by_range, sort_with_order


@given(st.lists(st.floats(-1e308, 1e308), min_size=1), st.integers(0, 5000), st.integers(1, 4000))
def test_values_that_differ_only_in_their_last_bits_are_sorted(anchors, size, steps):
    random = np.random.default_rng(size)
    values = random.choice(anchors, size)
    values += np.spacing(values) * random.integers(steps, size=size)
    order, found = sort_with_order(values)
    np.testing.assert_array_equal(found, np.sort(values))
    np.testing.assert_array_equal(values[order], found)
    np.testing.assert_array_equal(np.sort(order), np.arange(size))


@pytest.mark.parametrize("size", [1024, 5001, 300_000])
@pytest.mark.parametrize("draw", ["normal", "standard_cauchy", "lognormal", "poisson"])
def test_even_skewed_and_tied_values_are_sorted(size, draw):
    values = getattr(np.random.default_rng(0), draw)(size=size).astype(float)
    order, found = sort_with_order(values)
    np.testing.assert_array_equal(found, np.sort(values))
    np.testing.assert_array_equal(values[order], found)
    np.testing.assert_array_equal(np.sort(order), np.arange(size))


@given(st.integers(0, 3000), st.integers(0, 90))
def test_a_range_holds_the_values_up_to_its_bound_and_no_hole(size, count):
    random = np.random.default_rng([size, count])
    values = np.where(random.random(size) < 0.2, np.nan, random.integers(100, size=size))
    bounds = np.sort(random.choice(100, count, replace=False)).astype(float)
    order, edges = by_range(values, bounds)
    limits = [-np.inf, *bounds, np.inf]
    assert len(edges) == len(limits)
    for (start, end), (low, high) in zip(pairwise(edges), pairwise(limits), strict=True):
        expected = np.flatnonzero((low < values) & (values <= high))
        np.testing.assert_array_equal(order[start:end], expected)
