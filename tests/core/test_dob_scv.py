import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparkproto.core.block import Block
from sparkproto.core.dob_scv import deal, neighbour_order
from sparkproto.core.hashing import uniforms
from tests.support import blobs


def groups_of(order, size):
    return [set(order[start : start + size].tolist()) for start in range(0, len(order), size)]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_bucket_is_grouped_as_a_naive_loop_does(form):
    x = blobs(203)
    block = Block.of(form(x))
    free, expected = np.argsort(uniforms(block.keys, 7)).tolist(), []
    while free:
        group = set(sorted(free, key=lambda row: np.linalg.norm(x[row] - x[free[0]]))[:5])
        expected.append(group)
        free = [row for row in free if row not in group]
    assert groups_of(neighbour_order(block, 5, 7), 5) == expected


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-200, 0), (1e200, 0)])
def test_groups_stay_close_across_buckets_in_any_units(scale, offset):
    x = np.random.default_rng(0).random((4000, 2))
    order = neighbour_order(Block.of(x * scale + offset), 4, 0)
    assert np.median(np.ptp(x[order].reshape(-1, 4, 2), axis=1)) < 0.03


@given(st.integers(1, 1500), st.integers(2, 12), st.integers(0, 20), st.booleans())
def test_every_row_is_dealt_once_and_sizes_differ_by_one_at_most(rows, folds, first, weighted):
    block = Block.of(blobs(rows, missing=0.3).round())
    assert sorted(neighbour_order(block, folds, first)) == list(range(rows))
    weights = np.random.default_rng(rows).random(rows) if weighted else np.ones(rows)
    dealt = deal(weights, folds, first)
    assert all(len(group) == folds for group in groups_of(dealt, folds)[: rows // folds])
    larger = np.flatnonzero(np.bincount(dealt, minlength=folds) > rows // folds)
    assert set(larger) == {(first + step) % folds for step in range(rows % folds)}


def test_skewed_weights_are_evened_out():
    weights = np.random.default_rng(0).lognormal(sigma=1.5, size=2003)
    loads = np.bincount(deal(weights, 5), weights)
    assert np.ptp(loads) < 1e-3 * loads.mean()
