import numpy as np
import pytest
from scipy import stats

from sparkproto.columns.smoothing import ColumnKinds, normal_scores, unrounded


def test_steps_are_filled_but_real_gaps_stay():
    random = np.random.default_rng(0)
    values = np.tile([[1.0, 1, 0], [2, 2, 0], [3, 21, 1], [4, 22, np.nan]], (500, 1))
    spread = unrounded(values, random)
    assert stats.kstest(spread[:, 0], "uniform", (0.5, 4)).pvalue > 0.01
    assert not ((spread[:, 1] > 3) & (spread[:, 1] < 20)).any()
    np.testing.assert_array_equal(spread[:, 2], values[:, 2])


def test_normal_scores_are_gaussian_and_keep_order_spread_and_holes():
    column = np.tile([0, 0, 0, 1, 7, np.nan], 200)
    scores = normal_scores(column, np.ones(1200), np.random.default_rng(0))
    np.testing.assert_array_equal(np.isnan(scores), np.isnan(column))
    assert scores[column == 0].max() < scores[column == 1].min() < scores[column == 7].min()
    assert np.nanstd(scores) == pytest.approx(np.nanstd(column), rel=0.01)
    assert stats.normaltest(scores, nan_policy="omit").pvalue > 0.5


def test_one_hot_features_are_told_from_flags_and_scales():
    random = np.random.default_rng(0)
    first, second = (np.eye(levels)[random.integers(levels, size=200)] for levels in (3, 2))
    first[:10] = np.nan
    flag, item = random.integers(2, size=200), random.integers(5, size=200)
    values = np.c_[random.random(200), 0.7 * first - 1, second, flag, np.ones(200), item]
    assert ColumnKinds.of(values.T, np.ones(200)) == ColumnKinds([0], [8], [[1, 2, 3], [4, 5], [6]])
