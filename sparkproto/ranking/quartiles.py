"""The exact weighted quartiles and the missing share of every feature in every group."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, group_sums, split_holes, to_dense
from sparkproto.core.block import Block, narrowed
from sparkproto.core.dataset import Plan, once, scan, together, viewing
from sparkproto.core.moments import Deviations, Groups, Sums, available_sums, deviations
from sparkproto.core.quantiles import quantiles
from sparkproto.ranking.kruskal_wallis import LevelTable, level_tables

_QUARTILES = (0.25, 0.5, 0.75)  # as shares of the weight
# A pilot sample decides only how soon the quartiles are found.
_PILOT_ROWS = 2000  # in each group
_PILOT_VALUES = 4_000_000  # in all: 32 MB, past which there is no pilot
_LEVEL_MARGIN = 0.05  # over four standard errors of a quantile's level in such a sample


class Quartiles(NamedTuple):
    """(k, d) each. The quartiles are NaN where a group has no value, and all four if no row."""

    q1: Array
    median: Array
    q3: Array
    missing: Array  #: the share of the group's weight


def column_profiles(
    groups: Groups, width: int, sizes: Mapping[int, int]
) -> Plan[tuple[Quartiles, dict[int, LevelTable]]]:
    """The quartiles of the numeric columns, and the tables of the columns that have `sizes`.

    `sizes` has the number of levels of each category, whose quartiles are NaN but for `missing`.
    """
    numeric = np.setdiff1d(np.arange(width), list(sizes))
    plans: list[Plan[Any]] = [once(scan(level_tables, groups, sizes))]
    if len(numeric):
        plans.append(viewing(partial(narrowed, numeric), quartiles(groups)))
    tables, *found = yield from together(plans)
    whole = np.full((4, len(groups), width), np.nan)
    if found:
        whole[..., numeric] = found[0]
    for place, table in tables.items():
        weight = table.missing + table.weights.sum(axis=1)
        whole[3, :, place] = table.missing / np.where(weight > 0, weight, np.nan)
    return Quartiles(*whole), tables


def quartiles(groups: Groups) -> Plan[Quartiles]:
    sums, absent = yield scan(_weigh_groups, groups)
    means = sums.means(0.0)
    weights = (sums.mass + absent).max(axis=1)
    # A sample narrows the first windows, which spares most values a place in a histogram.
    is_affordable = _PILOT_ROWS * means.size <= _PILOT_VALUES
    rates = (_PILOT_ROWS if is_affordable else 0) / np.where(weights > 0, weights, np.inf)
    spread, sample = yield scan(_measure_groups, groups, means, rates)
    likely = _likely_bounds(sample, means) if is_affordable else [None] * len(_QUARTILES)
    found = yield from together(
        [quantiles(groups, means, spread, *pair) for pair in zip(_QUARTILES, likely, strict=True)]
    )
    q1, median, q3 = np.where(spread.mass > 0, found, np.nan)
    weight = absent + spread.mass
    return Quartiles(q1, median, q3, absent / np.where(weight > 0, weight, np.nan))


def _weigh_groups(block: Block, groups: Groups) -> tuple[Sums, Array]:
    labels = groups(block)
    absent = np.zeros((len(groups), 1))
    if not block.complete:
        absent = group_sums(split_holes(block.values)[1], labels, block.weights, len(groups))
    return available_sums(block, labels, block.weights, len(groups)), absent


def _measure_groups(
    block: Block, groups: Groups, around: Array, rates: Array
) -> tuple[Deviations, list[tuple[Array, Array]]]:
    """Also the groups and values of a sample. It decides only how soon the quartiles are found."""
    labels = groups(block)
    drawn = np.random.default_rng(block.keys[0]).random(len(block)) < rates[labels] * block.weights
    sample = labels[drawn], to_dense(block.take(drawn).values)
    return deviations(block, labels, around), [sample]


def _likely_bounds(sample: list[tuple[Array, Array]], means: Array) -> list[Array | None]:
    """For each level, (2, k, d) the sample's quantiles a little below and above it."""
    labels, values = (np.concatenate(parts) for parts in zip(*sample, strict=True))
    bounds = np.broadcast_to(means, (len(_QUARTILES), 2, *means.shape)).copy()
    shares = np.add.outer(_QUARTILES, [-_LEVEL_MARGIN, _LEVEL_MARGIN])[..., None]
    for group in np.unique(labels):
        ordered = np.sort(values[labels == group], axis=0)  # Holes come last.
        places = (shares * np.count_nonzero(ordered == ordered, axis=0)).astype(np.intp)
        found = ordered[places, np.arange(means.shape[1])]
        bounds[:, :, group] = np.where(np.isnan(found), means[group], found)
    return list(bounds)
