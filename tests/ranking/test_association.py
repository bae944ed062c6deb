import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import contingency, kruskal, mannwhitneyu

from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.moments import LABEL, Groups
from sparkproto.ranking.kruskal_wallis import kruskal_wallis, level_tables
from sparkproto.spark.passes.scatter_gather import in_memory

GROUPS = Groups(np.arange(3))
seeds = st.integers(0, 1000)


def drawn(seed, levels):
    """A block with weights and holes, and its groups and codes as repeated rows."""
    random = np.random.default_rng(seed)
    labels, counts = np.arange(120) % 3, random.integers(1, 4, 120)
    codes = np.where(random.random(120) < 0.4, labels, random.integers(9, size=120)) % levels
    codes = np.where(random.random(120) < 0.1, np.nan, codes)
    block = Block.of(codes[:, None], counts, {LABEL: labels})
    repeats = counts * ~np.isnan(codes)
    return block, labels.repeat(repeats), codes.repeat(repeats)


@given(seeds, st.integers(2, 5))
def test_the_effect_is_cramers_v_squared_of_the_repeated_rows(seed, levels):
    block, labels, codes = drawn(seed, levels)
    table = level_tables(block, GROUPS, {0: levels})[0]
    expected = contingency.association(contingency.crosstab(labels, codes).count) ** 2
    effect = table.scores().effect.item()
    assert effect == pytest.approx(expected) if levels <= 3 else expected - 0.06 < effect < expected
    assert table.missing.sum() == block.weights.sum() - len(codes)


@given(seeds)
def test_two_levels_score_as_a_numeric_flag_does(seed):
    block, labels, codes = drawn(seed, 2)
    scores = level_tables(block, GROUPS, {0: 2})[0].scores()
    expected = kruskal(*(codes[labels == group] for group in range(3))).statistic
    assert scores.statistic.item() == pytest.approx(expected)
    assert scores.effect.item() == pytest.approx(expected / (len(codes) - 1))


@given(seeds)
def test_the_lean_of_numbers_is_somers_d(seed):
    block, labels, values = drawn(seed, 5)
    shuffle = lambda *job: in_memory([block], *job)  # noqa: E731
    (lean,) = kruskal_wallis(LocalDataset(block), shuffle, GROUPS).lean
    for group in range(3):
        own, rest = values[labels == group], values[labels != group]
        wins = mannwhitneyu(own, rest).statistic / (len(own) * len(rest))
        assert lean[group] == pytest.approx(2 * wins - 1)


def test_one_level_has_no_effect():
    scores = level_tables(drawn(0, 1)[0], GROUPS, {0: 1})[0].scores()
    assert (scores.effect.item(), scores.varies.item()) == (0, False)
