import numpy as np
import pytest
from scipy import sparse, stats

from sparkproto.core.block import Block, rebatch
from sparkproto.core.hashing import row_keys, uniforms
from sparkproto.core.moments import Bounds, available_sums
from tests.support import blobs


def test_keys_follow_content_not_storage():
    x = np.array([[0.0, 1, np.nan], [-0.0, 1, -np.nan], [1, 0, np.nan], [0, 1, 0], [0, 0, 0]])
    keys = row_keys(x)
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4
    np.testing.assert_array_equal(row_keys(sparse.csr_array(x)), keys)


def test_draws_on_a_grid_of_whole_numbers_are_distinct_uniform_and_independent():
    grid = np.indices((30, 30, 30)).reshape(3, -1).T - 15.0
    keys = row_keys(grid)
    first, second = uniforms(keys, 1), uniforms(keys, 2)
    assert len(np.unique(keys)) == len(grid)
    assert stats.kstest(first, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02


def test_merging_adds_the_weights_of_copies():
    merged = Block.of(np.array([[1.0], [2], [1]]), [1, 5, 2]).merged()
    assert dict(zip(merged.values[:, 0], merged.weights, strict=True)) == {1: 3, 2: 5}


def test_rebatching_keeps_every_row_in_order():
    x = blobs(1000)
    parts = [Block.of(part) for part in np.split(x, [1, 2, 2, 900])]
    blocks = list(rebatch(parts, 400))
    np.testing.assert_array_equal(Block.concat(blocks).values, x)
    assert max(block.size for block in blocks) <= 1000


def test_sums_and_bounds_skip_holes_in_both_forms():
    x = blobs(200, 4, missing=0.3)
    x[np.abs(x) < 2] = 0
    weights, labels = np.linspace(1, 2, 200), np.arange(200) % 2
    rows = np.ma.masked_invalid(x)
    expected = [np.ma.average(rows[g::2], axis=0, weights=weights[g::2]) for g in (0, 1)]
    for values in (x, sparse.csr_array(x)):
        block = Block.of(values)
        np.testing.assert_allclose(available_sums(block, labels, weights, 2).means(0), expected)
        np.testing.assert_array_equal(Bounds.of(block).low, np.nanmin(x, axis=0))
        np.testing.assert_array_equal(Bounds.of(block).high, np.nanmax(x, axis=0))


@pytest.mark.parametrize("shape", [(1000, 1), (1000, 7), (146, 7), (30, 600)])
def test_bounds_of_tall_and_of_wide_rows(shape):
    x = np.random.default_rng(0).normal(size=shape)
    x[x > 1.5], x[-1, 0] = np.nan, -9.0
    bounds = Bounds.of(Block.of(x))
    np.testing.assert_array_equal([bounds.low, bounds.high], [np.nanmin(x, 0), np.nanmax(x, 0)])
