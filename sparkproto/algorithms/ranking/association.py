"""How far a column of categories separates groups, on the scale of the Kruskal–Wallis effect."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparkproto.algorithms.ranking.kruskal_wallis import Scores
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.statistics.groups import Groups


class LevelTable(NamedTuple):
    """One column's levels against the groups. The tables of parts add up."""

    weights: Array  #: (groups, levels)
    missing: Array  #: (groups,) the weight of the rows without a level
    rows: int  #: that have a level

    def shares(self) -> Array:
        """(groups, levels) of each group's weight that has a level; NaN where there is none."""
        return _shares(self.weights)

    def lean(self) -> Array:
        """(groups, levels) a level's share in the group, less its share in the other groups."""
        return np.nan_to_num(self.shares() - _shares(self.weights.sum(axis=0) - self.weights))

    def scores(self) -> Scores:
        """The effect is Cramér's V², and the statistic Pearson's χ² times (W - 1) / W.

        For two levels both equal what Kruskal–Wallis gives a column of 0 and 1.
        """
        used = self.weights[self.weights.any(axis=1)][:, self.weights.any(axis=0)]
        weight, freedom, phi = used.sum(), min(used.shape) - 1, 0.0
        if freedom > 0:
            joint = used / weight
            expected = np.outer(joint.sum(axis=1), joint.sum(axis=0))
            phi = float(((joint - expected) ** 2 / expected).sum())
        effect, statistic = min(phi / max(freedom, 1), 1.0), max(weight - 1, 0.0) * phi
        varies = np.array([used.shape[1] > 1])
        return Scores(np.array([[effect]]), np.array([[statistic]]), np.array([self.rows]), varies)


def level_tables(block: Block, groups: Groups, sizes: Mapping[int, int]) -> dict[int, LevelTable]:
    """`sizes` has the number of levels for each column that holds the codes 0, 1, ..."""
    labels, tables = groups(block), {}
    for place, size in sizes.items():
        codes = np.fmin(block.values[:, place], size).astype(np.intp)  # A hole comes last.
        cells = np.bincount(labels * (size + 1) + codes, block.weights, len(groups) * (size + 1))
        table = cells.reshape(len(groups), size + 1)
        tables[place] = LevelTable(table[:, :-1], table[:, -1], int((codes < size).sum()))
    return tables


def _shares(weights: Array) -> Array:
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, np.nan)
