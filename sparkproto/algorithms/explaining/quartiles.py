"""The exact weighted quartiles and the missing share of every feature in every group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.algorithms.statistics.quantiles import quantiles
from sparkproto.dataset import Plan, scan, together
from sparkproto.kernels.arrays import Array, group_sums, split_holes
from sparkproto.kernels.block import Block
from sparkproto.kernels.statistics.groups import Groups
from sparkproto.kernels.statistics.moments import Deviations, Sums, available_sums, deviations


class Quartiles(NamedTuple):
    """(k, d) each. The quartiles are NaN where a group has no value, and all four if no row."""

    q1: Array
    median: Array
    q3: Array
    missing: Array  #: the share of the group's weight


def quartiles(groups: Groups) -> Plan[Quartiles]:
    sums, absent = yield scan(_weigh_groups, groups)
    means = sums.means(0.0)
    spread = yield scan(_measure_groups, groups, means)
    found = yield from together([quantiles(groups, means, spread, q) for q in (0.25, 0.5, 0.75)])
    q1, median, q3 = np.where(spread.mass > 0, found, np.nan)
    weight = absent + spread.mass
    return Quartiles(q1, median, q3, absent / np.where(weight > 0, weight, np.nan))


def _weigh_groups(block: Block, groups: Groups) -> tuple[Sums, Array]:
    labels, absent = groups(block), np.zeros((len(groups), 1))
    if not block.complete:
        absent = group_sums(split_holes(block.values)[1], labels, block.weights, len(groups))
    return available_sums(block, labels, block.weights, len(groups)), absent


def _measure_groups(block: Block, groups: Groups, around: Array) -> Deviations:
    return deviations(block, groups(block), around)
