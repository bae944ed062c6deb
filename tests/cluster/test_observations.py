import numpy as np
import pytest

from sparkproto.cluster.weighted_sample import draw_observations
from tests.support import local


def cluster_of(block):
    return (block.values[:, 0] > 25).astype(int)


def observed(x, size, weights=None, parts=3):
    data, weights = local(x, weights, parts), np.ones(len(x)) if weights is None else weights
    totals = np.bincount(x[:, 0] > 25, weights, 2)
    return data.run(draw_observations(data.profile, cluster_of, totals, size, 0))


def test_a_small_table_of_answers_comes_back_row_for_row():
    x = np.random.default_rng(0).integers(3, size=(90, 2)) * 1.0
    rows = observed(x, 1000)
    assert sorted(map(tuple, rows.values)) == sorted(map(tuple, x))
    np.testing.assert_allclose(rows.weights, 1)


def test_a_heavy_row_and_a_duplicated_measurement_are_one_observation():
    x = np.random.default_rng(0).normal(size=(100, 2))
    rows = observed(np.tile(x, (3, 1)), 1000, np.tile([500.0] + [1] * 99, 3))
    np.testing.assert_allclose(np.sort(rows.weights), [3] * 99 + [1500])


def test_a_small_cluster_is_drawn_whole_and_keeps_its_weight():
    x = np.random.default_rng(0).normal(size=(30_000, 2))
    x[:30] += 50
    rows = observed(x, 1000)
    np.testing.assert_allclose(rows.weights[rows.values[:, 0] > 25], np.ones(30))
    assert len(rows) < 1000
    assert rows.weights.sum() == pytest.approx(30_000, rel=0.1)


def test_many_repeats_stay_within_the_size():
    rows = observed(np.random.default_rng(0).integers(3, size=(30_000, 2)) * 1.0, 900)
    assert 400 <= len(rows) <= 910
    assert rows.weights.sum() == pytest.approx(30_000)
