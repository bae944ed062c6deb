"""The default scaling of a table: no column decides the clusters by its shape alone.

A column is standardised, with three exceptions. A long tail would make clusters of its few largest
values, so it is read on a log scale. A column with a wide range for its standard deviation is
shrunk for the same reason. And the gaps between the few values of a flag or a rating look like gaps
between clusters, so a step between two of them counts for little.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkproto.columns.scaling import Scaling
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold, merge
from sparkproto.core.disclosure import coarsened
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Bounds, Profile
from sparkproto.core.quantiles import ColumnValues, columns_of, quantile_place

#: Enough to give a standard deviation to 1%, and few enough for 16 MB.
_SAMPLE_ROWS, _SAMPLE_VALUES = 10_000, 2_000_000
WIDEST = 5.0  # standard deviations in a column's range, past which it is shrunk
LEAST_STEPS = 1.5  # between neighbouring values, in one unit
_SKEWED = 1.0  # the skewness that is customarily called high
_FEW_VALUES = 10  # so short a scale has no tail
_KNEE = 0.05  # the quantile of the positive values below which the log turns linear
_ROUNDING = 1e-13  # of a value; a few hundred steps of arithmetic may leave this much


class Logs(NamedTuple):
    """x ↦ log(1 + x / knee) from 0 to `top`, and straight on outside, so that far stays far."""

    features: Array = np.empty(0, dtype=np.int64)
    knee: Array = np.empty(0)
    top: Array = np.empty(0)

    def apply(self, values: Array) -> Array:
        if not len(self.features):
            return values
        values, raw = values.copy(), values[..., self.features]
        inside = np.clip(raw, 0.0, self.top)
        beyond = (raw - inside) / (self.top + self.knee)
        values[..., self.features] = np.log1p(inside / self.knee) + beyond
        return values

    def of_block(self, block: Block) -> Block:
        return replace(block, values=self.apply(block.values))

    def invert(self, values: Array) -> Array:
        values, logged = values.copy(), values[..., self.features]
        inside = np.clip(logged, 0.0, np.log1p(self.top / self.knee))
        beyond = (logged - inside) * (self.top + self.knee)
        values[..., self.features] = np.expm1(inside) * self.knee + beyond
        return values


def is_constant(bounds: Bounds) -> Array:
    """Whether each feature has one value, but for rounding."""
    return bounds.high - bounds.low <= _ROUNDING * np.maximum(abs(bounds.low), abs(bounds.high))


def balanced(profile: Profile, pins: Mapping[int, bool]) -> Plan[tuple[Bounds, Logs, Scaling]]:
    """The features' bounds, the logs to take, and the scaling that follows them. One pass.

    `pins` says of some features whether they take a log.
    """
    size = affordable_rows(profile, _SAMPLE_ROWS, _SAMPLE_VALUES)
    bounds, sample = yield fold(_bound_and_sample, size)
    return bounds, *_balance(sample.standing_for_all(), bounds, pins)


def _bound_and_sample(
    state: tuple[Bounds, DistinctRows] | None, block: Block, size: int
) -> tuple[Bounds, DistinctRows]:
    bounds, sample = state or (None, None)
    sample = DistinctRows.fold(sample, block, size, derive_seed(0, "balancing"))
    return merge(bounds, Bounds.of(block)), sample


def _balance(sample: Block, bounds: Bounds, pins: Mapping[int, bool]) -> tuple[Logs, Scaling]:
    columns = list(columns_of(sample, range(sample.width)))
    varies = ~is_constant(bounds)
    # What shows no more than two values is a flag, and goes to 0 and 1.
    origin, unit = bounds.low.copy(), np.where(varies, bounds.high - bounds.low, 1.0)
    measured = [at for at in np.flatnonzero(varies).tolist() if len(columns[at].values) > 2]
    if not measured:
        return Logs(), Scaling(origin, unit, np.zeros(sample.width))

    knees = {
        at: knee
        for at in measured
        if pins.get(at, True) and (knee := knee_of(columns[at], at in pins))
    }
    tailed = np.array(list(knees), dtype=np.int64)
    # Like a knee, a top is saved with the model, and so must not be the value of a row.
    tops = np.array([coarsened(1.1 * high, high) for high in bounds.high[tailed]], dtype=float)
    logs = Logs(tailed, np.array(list(knees.values()), dtype=float), tops)
    for at, knee in knees.items():
        columns[at] = _logged(columns[at], knee, bounds.high[at])
    origin[measured], spread, _ = np.array([_moments(columns[at]) for at in measured]).T
    shrunk = np.maximum(spread, [np.ptp(columns[at].values) / WIDEST for at in measured])
    # Ranges grow with the number of rows. The mean variance stays 1, as a category's is.
    shrunk *= np.sqrt(np.mean((spread / shrunk) ** 2))
    steps = np.array([np.median(np.diff(columns[at].values)) for at in measured])
    unit[measured] = np.maximum(shrunk, LEAST_STEPS * steps)
    return logs, Scaling(origin, unit, np.zeros(sample.width))


def knee_of(column: ColumnValues, is_pinned: bool) -> float | None:
    """None unless the column `is_pinned` to a log, or is an amount whose skewness that halves.

    A small, far cluster skews a column too, but stays as far out on a log scale.
    """
    values, shares = column.values, column.weights / column.weights.sum()
    if values[-1] <= 0:
        return None
    knee = float(values[values > 0][quantile_place(shares[values > 0], _KNEE)])
    if is_pinned:
        return coarsened(knee, knee / 10)
    if len(values) <= _FEW_VALUES or shares[values < 0].sum() > _KNEE:
        return None
    before, after = _moments(column)[2], _moments(_logged(column, knee, values[-1]))[2]
    return coarsened(knee, knee / 10) if before > max(_SKEWED, 2 * abs(after)) else None


def _logged(column: ColumnValues, knee: float, top: float) -> ColumnValues:
    logs = Logs(np.array([0]), np.array([knee]), np.array([top]))
    return column._replace(values=logs.apply(column.values[:, None])[:, 0])


def _moments(column: ColumnValues) -> tuple[float, float, float]:
    """The mean, the standard deviation and the skewness."""
    shares, extent = column.weights / column.weights.sum(), np.ptp(column.values)
    # BLAS rounds differently on each processor, and the scaled rows' last bits seed the draws.
    mean = (shares * column.values).sum()
    gaps = (column.values - mean) / extent  # Cubes of the raw gaps could overflow.
    deviation = np.sqrt((shares * gaps**2).sum())
    return mean, deviation * extent, shares @ gaps**3 / deviation**3
