"""Making discrete columns continuous, so that the steps between their values are not gaps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sparkproto.core.arrays import Array

#: A valley parts two clusters if its floor has at most this share of the density of its lower rim.
LOW_FLOOR = 0.6
# A column in which one value has this share of the weight is a scale, a count or a heap of zeros.
_HEAPED = 0.1


def unrounded(values: Array, random: np.random.Generator) -> Array:
    """Spread each value half way to its neighbours, or the gaps in a rating scale would be valleys.

    A step far longer than the next one is a real gap and stays. So does a column of two values.
    """
    spread = np.array(values)
    for column, draws in zip(spread.T, random.random(values.shape).T, strict=True):
        known = ~np.isnan(column)
        levels, level = np.unique(column[known], return_inverse=True)
        if len(levels) > 2:
            steps = np.diff(levels)
            beside = np.pad(steps, 1, constant_values=np.inf)
            steps = np.minimum(steps, 2 * np.minimum(beside[:-2], beside[2:]))
            halves = np.pad(steps, 1, mode="edge") / 2
            column[known] += draws[known] * (halves[level] + halves[level + 1]) - halves[level]
    return spread


def normal_scores(column: Array, weights: Array, random: np.random.Generator) -> Array:
    """A Gaussian column with the same order, spread and holes. Ties are broken at random.

    Unrelated columns become one Gaussian cloud, whatever their values. Related ones stay related.
    """
    from scipy.special import ndtri

    scores, known = np.full(len(column), np.nan), np.flatnonzero(~np.isnan(column))
    if len(known):
        known = random.permutation(known)
        known = known[column[known].argsort(kind="stable")]
        shares, ordered = weights[known] / weights[known].sum(), column[known] - column[known[0]]
        spread = np.sqrt(shares @ (ordered - shares @ ordered) ** 2)
        scores[known] = spread * ndtri(np.clip(shares.cumsum() - shares / 2, 1e-9, 1 - 1e-9))
    return scores


def smoothed(column: Array, weights: Array, random: np.random.Generator) -> Array:
    """Some rows of a coarse column. Those that lie clear of its heap are treated as fine."""
    levels, shares = _levels(column, weights)
    if len(levels) > 2 and not _is_coarse(levels, shares):
        return unrounded(column[:, None], random)[:, 0]
    return normal_scores(column, weights, random)


@dataclass(frozen=True)
class ColumnKinds:
    """The features of a table, by how discrete they are. Constant ones are in no list."""

    fine: list[int]
    coarse: list[int]  #: numbers with few values, or with a heap on one
    categories: list[list[int]]  #: the one-hot features of each; a flag is a category with one

    @classmethod
    def of(cls, features: Iterable[Array], weights: Array) -> ColumnKinds:
        """Adjacent features of two values that are never high together are one category."""
        kinds, taken = cls([], [], []), None
        for index, column in enumerate(features):
            levels, shares = _levels(column, weights)
            if len(levels) > 2:
                (kinds.coarse if _is_coarse(levels, shares) else kinds.fine).append(index)
                taken = None
            elif len(levels) == 2:
                high = column == levels[1]
                if taken is None or (taken & high).any():
                    kinds.categories.append([index])
                    taken = high
                else:
                    kinds.categories[-1].append(index)
                    taken = taken | high
        return kinds

    def among(self, kept: list[int]) -> ColumnKinds:
        """The kinds of the `kept` features, by their places there. A category is kept whole."""
        places = {feature: place for place, feature in enumerate(kept)}

        def placed(features: list[int]) -> list[int]:
            return [places[feature] for feature in features if feature in places]

        categories = [placed(own) for own in self.categories if own[0] in places]
        return ColumnKinds(placed(self.fine), placed(self.coarse), categories)


def _levels(column: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values in order, and the share of the weight on each."""
    known = ~np.isnan(column)
    levels, level = np.unique(column[known], return_inverse=True)
    return levels, np.bincount(level, weights[known] / weights[known].sum())


def _is_coarse(levels: Array, shares: Array) -> bool:
    widest = int(np.diff(levels).argmax())
    # Ages of 20, 21, 60 and 61 are few values, but their gap is no step of a scale.
    has_gap = (
        0 < widest < len(levels) - 2
        and 2 * (levels[widest + 1] - levels[widest]) > 1.01 * (levels[-1] - levels[0])
        and _HEAPED <= shares[: widest + 1].sum() <= 1 - _HEAPED
    )
    return shares.max() >= _HEAPED and not has_gap
