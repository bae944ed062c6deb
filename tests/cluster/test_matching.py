from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkproto import centroid_index, matched_prototype_distance


def test_the_centroid_index_counts_the_worse_direction():
    true = [[0], [10], [20]]
    assert centroid_index([[21], [1], [9]], true) == 0
    assert centroid_index([[-1], [1], [16]], true) == 1
    assert centroid_index([[0]], true) == centroid_index(true, [[0]]) == 2


@given(st.integers(0, 999), st.integers(1, 5))
def test_the_matched_distance_is_that_of_the_best_pairing(seed, k):
    found, true = np.random.default_rng(seed).normal(size=(2, k, 3))
    best = min(np.linalg.norm(found - order, axis=1).sum() for order in permutations(true))
    assert matched_prototype_distance(found, true) == pytest.approx(best)


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ([[0, 1]], "cannot be paired"),
        ([[0], [1]], "1 features, but true has 2"),
        ([[0, np.nan], [1, 1]], "finite"),
        ([], "non-empty"),
    ],
)
def test_sets_that_cannot_be_compared_are_refused(found, message):
    with pytest.raises(ValueError, match=message):
        matched_prototype_distance(found, [[0, 0], [1, 1]])
