"""How far two labelings agree, from a few sums over their contingency table."""

from __future__ import annotations

import math
from typing import NamedTuple

LARGER_IS_BETTER = {"ari": True, "nmi": True, "vanDongen": False}


class Side(NamedTuple):
    """Sums over the groups of one labeling. A cell is what a group shares with one of the other."""

    groups: int
    cells: int
    weight: float  #: Σ n, where n is a group's weight
    largest: float  #: max n
    matched: float  #: Σ the weight of the group's largest cell
    pairs: float  #: Σ the weight of the pairs of rows within the group
    cell_pairs: float  #: the same within each cell
    all_pairs: float  #: the same among all the rows
    logs: float  #: Σ n·ln n
    cell_logs: float  #: the same over the cells


def agreement(first: Side, second: Side) -> dict[str, float]:
    """The adjusted Rand index, normalised mutual information and normalised Van Dongen distance."""
    if first.groups == second.groups == first.cells:  # The same groups; the formulas may give 0/0.
        return {"ari": 1.0, "nmi": 1.0, "vanDongen": 0.0}
    if min(first.groups, second.groups) == 1:
        return {"ari": 0.0, "nmi": 0.0, "vanDongen": 1.0}
    weight = first.weight
    expected = first.pairs * (second.pairs / first.all_pairs)
    ari = (first.cell_pairs - expected) / ((first.pairs + second.pairs) / 2 - expected)
    entropies = 2 * math.log(weight) - (first.logs + second.logs) / weight
    joint_entropy = math.log(weight) - first.cell_logs / weight
    unmatched = 2 * weight - first.matched - second.matched
    return {
        "ari": ari,
        "nmi": max(2 * (entropies - joint_entropy) / entropies, 0.0),
        "vanDongen": unmatched / (2 * weight - first.largest - second.largest),
    }
