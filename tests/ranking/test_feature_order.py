from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkproto.ranking.feature_order import Entrants, standings, tau_distance
from sparkproto.ranking.kruskal_wallis import Scores


def scores(effect, rows, varies=None):
    effect, rows = np.array(effect, float).reshape(len(rows), -1), np.array(rows)
    return Scores(effect, effect * rows[:, None], rows, np.array(varies or rows > 0))


def test_the_statistic_favours_features_with_fewer_holes():
    found = scores([0.5, 0.4], [10, 100])
    assert standings(found, "effect", None)["rank"].tolist() == [1, 2]
    assert standings(found, "statistic", None)["rank"].tolist() == [2, 1]


def test_constant_and_missing_features_come_after_any_that_varies():
    found = scores([0, 0, 0], [0, 9, 9], varies=[False, False, True])
    assert standings(found, "effect", None)["rank"].tolist() == [3, 2, 1]


def test_scores_that_differ_by_rounding_keep_the_input_order():
    assert standings(scores([0.3, 0.1 + 0.2], [9, 9]), "effect", None)["rank"].tolist() == [1, 2]


def test_intervals_cover_the_middle_replicates():
    rising = np.linspace(0, 1, 101)
    table = standings(
        scores([rising, 0 * rising + 0.3, 0 * rising + 0.02], [10] * 3), "effect", 0.9
    )
    np.testing.assert_allclose([table["low"], table["high"]], [[0.5, 3, 0.2], [9.5, 3, 0.2]])
    assert (table["rankLow"].tolist(), table["rankHigh"].tolist()) == ([1, 1, 3], [2, 2, 3])


def test_a_group_averages_those_of_its_columns_that_have_values():
    entrants = Entrants.of(["a", "b", "c", "d"], {"a": ["d", "a", "c"]})
    found = entrants.average(scores([0.2, 0.9, 0.4, 0], [10, 5, 20, 0]))
    assert entrants.names == ["a", "b"]
    np.testing.assert_allclose(np.hstack(found[:2]), [[0.3, 5], [0.9, 4.5]])
    assert found.rows.tolist() == [15, 5]


def test_groups_must_fit_the_features():
    with pytest.raises(ValueError, match="'z', which is not among the features"):
        Entrants.of(["a", "b"], {"g": ["a", "z"]})
    with pytest.raises(ValueError, match="'b' names both"):
        Entrants.of(["a", "b"], {"b": ["a"]})


@given(st.integers(2, 9).flatmap(lambda size: st.permutations(range(size))))
def test_the_tau_distance_is_the_share_of_discordant_pairs(order):
    discordant = [a > b for a, b in combinations(order, 2)]
    assert tau_distance(sorted(order), order) == sum(discordant) / len(discordant)


def test_the_tau_distance_needs_the_same_features_once_each():
    assert tau_distance(["a"], ["a"]) == 0
    with pytest.raises(ValueError, match="only one has 'b', 'c'"):
        tau_distance(["a", "b"], ["a", "c"])
    with pytest.raises(ValueError, match="twice"):
        tau_distance(["a", "a"], ["a"])
