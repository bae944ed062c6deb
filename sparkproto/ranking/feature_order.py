"""From the scores of columns to a ranking of features, and what is done with a ranking."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, group_sums, rounded_to_bits, to_dense
from sparkproto.core.block import Block
from sparkproto.ranking.kruskal_wallis import Scores

_SCORE_BITS = 36  # that count, so that the order of summation does not decide between equal scores


class Entrants(NamedTuple):
    """What is ranked: each group of columns, and each column that is in no group."""

    names: list[str]
    of_column: Array  #: (d,) an index into `names`

    @classmethod
    def of(cls, columns: Sequence[str], groups: Mapping[str, Sequence[str]]) -> Entrants:
        group_of = {member: name for name, members in groups.items() for member in members}
        if unknown := sorted(group_of.keys() - set(columns)):
            known = ", ".join(columns[:20]) + (", ..." if len(columns) > 20 else "")
            raise ValueError(
                f"featureGroups lists {unknown[0]!r}, which is not among the features ({known})"
            )
        if taken := sorted(groups.keys() & (set(columns) - group_of.keys())):
            raise ValueError(
                f"{taken[0]!r} names both a feature and a group in featureGroups; rename the group"
            )
        places: dict[str | int, int] = {}
        of_column = [
            places.setdefault(group_of.get(column, index), len(places))
            for index, column in enumerate(columns)
        ]
        names = [key if isinstance(key, str) else columns[key] for key in places]
        return cls(names, np.array(of_column))

    def average(self, scores: Scores) -> Scores:
        """The mean over each entrant's columns, leaving out those that no row has."""
        count = len(self.names)
        present = (scores.rows > 0).astype(np.float64)
        members = np.maximum(np.bincount(self.of_column, present, count), 1.0)[:, None]
        effect, statistic, rows, varies = (
            group_sums(field.reshape(len(present), -1), self.of_column, present, count) / members
            for field in (scores.effect, scores.statistic, scores.rows, scores.varies)
        )
        return Scores(effect, statistic, np.rint(rows[:, 0]).astype(np.int64), varies[:, 0] > 0)


def standings(scores: Scores, rank_by: str, confidence: float | None) -> dict[str, Array]:
    """The columns of the ranking, in the order of `scores`. Intervals need a `confidence`."""
    effect, statistic = scores.effect.mean(axis=1), scores.statistic.mean(axis=1)

    def places(effect: Array, statistic: Array) -> Array:
        score = statistic if rank_by == "statistic" else effect
        effect, score = (rounded_to_bits(values, _SCORE_BITS) for values in (effect, score))
        order = np.lexsort([scores.rows == 0, ~scores.varies, -effect, -score])
        return order.argsort() + 1

    table = {
        "rank": places(effect, statistic),
        "effect": effect,
        "statistic": statistic,
        "n": scores.rows,
    }
    if confidence is not None:
        tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        ranks = [places(*pair) for pair in zip(scores.effect.T, scores.statistic.T, strict=True)]
        table["low"], table["high"] = np.quantile(scores.statistic, tails, axis=1)
        table["rankLow"] = np.quantile(ranks, tails[0], axis=0, method="lower")
        table["rankHigh"] = np.quantile(ranks, tails[1], axis=0, method="higher")
    return table


def tau_distance(first: Sequence[Hashable], second: Sequence[Hashable]) -> float:
    """The share of the pairs of items that two orders put the other way round."""
    from scipy.stats import kendalltau

    place = {item: index for index, item in enumerate(second)}
    if len(set(first)) < len(first) or len(place) < len(second):
        raise ValueError("a ranking lists a feature twice; give each feature a name of its own")
    if odd := sorted(map(repr, place.keys() ^ set(first))):
        raise ValueError(
            f"the rankings must hold the same features, but only one has {', '.join(odd[:10])}"
        )
    pairs = len(first) * (len(first) - 1) // 2
    if not pairs:
        return 0.0
    tau = kendalltau(np.arange(len(first)), [place[item] for item in first])[0]
    return round(pairs * (1 - tau) / 2) / pairs


def keep_features(features: Array, block: Block) -> Array:
    """(n, len(features)), dense. Sparse rows are cut down first."""
    return to_dense(block.values[:, features])
