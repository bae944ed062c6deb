"""The command's defaults on real tables, and on those where one column could decide alone."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from jobs.benchmarks.bench_defaults import TABLES, labelled, ours, with_k_chosen, with_noise
from tests.support import public_table

pytestmark = pytest.mark.slow


def test_the_defaults_beat_the_textbook_recipe():
    public_table("tables/wine")
    _, scores, _, textbook = np.array([with_k_chosen(name) for name in TABLES]).T
    assert scores.mean() >= max(0.60, textbook.mean())
    assert min(scores[TABLES.index(name)] for name in ("leaves", "oils")) >= 0.4
    assert np.count_nonzero(scores < textbook - 0.15) <= 2
    noisy = [adjusted_rand_score(y, ours(with_noise(x))[1]) for x, y in map(labelled, TABLES)]
    assert np.mean(noisy) >= 0.60


@pytest.mark.parametrize("name", ["s1", "s2", "s3", "a1", "unbalance", "dim032"])
def test_the_defaults_find_the_true_k(name):
    table = public_table(name)
    assert ours(table.drop(columns="label"))[0] == table["label"].nunique()


def test_an_unrelated_flag_does_not_decide():
    random, groups = np.random.default_rng(0), np.arange(400) % 2
    spent = np.exp(3 + 1.5 * groups[:, None] + 0.7 * random.normal(size=(400, 5)))
    table = pd.DataFrame(spent, columns=list("abcde")).assign(member=random.integers(2, size=400))
    assert adjusted_rand_score(groups, ours(table)[1]) > 0.9


def test_rounding_does_not_decide():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 8, 9, 10, 11], "c": [0.3, 0.1 + 0.2] * 4})
    assert adjusted_rand_score(np.arange(8) // 4, ours(table)[1]) == 1


def test_three_typos_leave_the_clusters_of_wine():
    clean = public_table("tables/wine").drop(columns="label").astype(float)
    typed = clean.copy()
    for row, column in ((3, 0), (70, 4), (150, 1)):
        typed.iloc[row, column] *= 1000
    assert adjusted_rand_score(ours(clean)[1], ours(typed)[1]) > 0.9
