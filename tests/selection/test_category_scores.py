import numpy as np
import pytest
from scipy import sparse, stats

from sparkproto.core.block import Block
from sparkproto.selection.category_scores import Categories


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_scores_are_gaussian_and_keep_order_spread_and_holes(form):
    random = np.random.default_rng(0)
    level, flag = random.choice(3, 3000, p=[0.6, 0.3, 0.1]), random.integers(2, size=3000)
    x = np.c_[random.normal(size=3000), np.eye(3)[level], 2 * flag]
    x[:300, 1:4] = np.nan
    rows, line = Block.of(form(x)), np.array([9.0, 2, -2, 1, -5])
    scores, lengths = Categories.of(rows, [[1, 2, 3], [4]]).along(line, random)
    np.testing.assert_allclose(lengths, [3, 5])
    for own, places in zip(scores, (x[:, 1:4] @ line[1:4] / 3, -x[:, 4]), strict=True):
        known = ~np.isnan(places)
        np.testing.assert_array_equal(np.isnan(own), ~known)
        assert (np.diff(places[known][own[known].argsort()]) >= 0).all()
        assert stats.kstest(own[known] / places[known].std(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(scores[:, 300:])[0, 1]) < 0.06


def test_the_slices_follow_the_weights_of_the_rows_that_are_taken():
    categories = Categories.of(Block.of(np.c_[[0.0, 1] * 200]), [[0]])
    taken = categories.among(np.arange(200), np.tile([9.0, 1], 100))
    scores = taken.along(np.ones(1), np.random.default_rng(0))[0][0]
    assert scores[::2].max() < 0.3 * stats.norm.ppf(0.9) < scores[1::2].min()
