from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparkproto.ranking.rank_sums import by_range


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
