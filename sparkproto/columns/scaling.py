"""Scaling each feature by its available values and their weights, or each row by itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan, together
from sparkproto.core.moments import Bounds, Deviations, Profile, deviations, one_group
from sparkproto.core.quantiles import quantiles

ROW_SCALINGS = ("none", "share", "center", "standard")
ROUNDING = 1e-12  #: A spread below this share of the values is left by arithmetic.


def scaled_rows(how: str, block: Block) -> Block:
    """The same dense rows and keys, from the values that each row has.

    A missing value counts as the row's mean towards its total. A row of zeros has no shares, and a
    row with one value no shape.
    """
    if how == "none":
        return block
    values: Array = block.values
    counts = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True).astype(float)
    counts[counts < 2] = np.nan

    def mean(entries: Array) -> Array:
        return np.nansum(entries, axis=1, keepdims=True) / counts

    size = mean(np.abs(values))
    if how == "share":
        values = values / np.where(size > 0, size * block.width, np.nan)
    else:
        values = values - mean(values)
    if how == "standard":
        spread = np.sqrt(mean(values**2))
        values = values / np.where(spread > ROUNDING * size, spread, np.inf)
    return Block(values, block.weights, block.keys, not np.isnan(values).any(), block.extras)


class Scaling(NamedTuple):
    """x ↦ (x - origin) / unit + target."""

    origin: Array  #: (d,)
    unit: Array  #: (d,), positive
    target: Array  #: (d,)

    def apply(self, block: Block) -> Array:
        return (to_dense(block.values) - self.origin) / self.unit + self.target

    def invert(self, points: Array) -> Array:
        values = (points - self.target) * self.unit + self.origin
        # Taking the origin away and adding it back leaves rounding where there was a zero.
        noise = 1e-12 * (np.abs(self.origin) + np.abs(self.target * self.unit))
        return np.where(np.abs(values) <= noise, 0.0, values)


def minmax(low: float, high: float) -> Plan[Scaling]:
    """Onto [low, high]. A constant feature goes to the middle."""
    bounds: Bounds = yield scan(Bounds.of)
    varies = bounds.high > bounds.low
    unit = np.where(varies, (bounds.high - bounds.low) / (high - low), 1.0)
    return Scaling(bounds.low, unit, np.where(varies, low, (low + high) / 2))


def standard(profile: Profile) -> Plan[Scaling]:
    """To mean 0 and standard deviation 1. The variance divides by the total weight."""
    bounds, spread = yield scan(_measure_spread, profile.mean, 2)
    varies = bounds.high > bounds.low
    unit = np.where(varies, np.sqrt(spread.total[0] / spread.mass[0]), 1.0)
    return Scaling(np.where(varies, profile.mean, bounds.low), unit, np.zeros(profile.width))


def robust(profile: Profile) -> Plan[Scaling]:
    """To median 0 and interquartile range 1, both exact.

    Where the quartiles coincide, the mean absolute deviation from the median is the unit.
    """
    _, spread = yield scan(_measure_spread, profile.mean, 1)
    plans = [quantiles(one_group, profile.mean[None], spread, level) for level in (0.25, 0.5, 0.75)]
    (lower,), (median,), (upper,) = yield from together(plans)
    unit = upper - lower
    if (unit == 0).any():
        _, spread = yield scan(_measure_spread, median, 1)
        unit = np.where(unit > 0, unit, spread.total[0] / spread.mass[0])
    return Scaling(median, np.where(unit > 0, unit, 1.0), np.zeros(profile.width))


def _measure_spread(block: Block, around: Array, power: int) -> tuple[Bounds, Deviations]:
    return Bounds.of(block), deviations(block, one_group(block), around[None], power)
