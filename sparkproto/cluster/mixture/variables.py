"""What a mixture makes of each feature, and rows as its kernels take them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.disclosure import coarsened

#: Of a column's usual range. A narrower class would be lost in the rounding of sums of squares.
_MIN_DEVIATION = 1e-4
#: The kernels hold a few copies of a run of rows for each class, which should stay in the cache.
_RUN_ROWS, _RUN_VALUES = 2048, 1 << 17


class Holes(NamedTuple):
    """The rows that lack the same count of numbers, m."""

    rows: Array  #: (n,)
    patterns: Array  #: (u, m) the distinct sets of numbers that they lack
    pattern_of: Array  #: (n,)


@dataclass(frozen=True, eq=False)
class Rows:
    """A run of rows. A missing value is 0 in the arrays of values."""

    numbers: Array  #: (n, p) in the units of the `Variables`
    has_number: Array | None  #: (n, p) ones and zeros, unless all are there
    others: Array  #: (n, d - p) the levels as ones and zeros, and then the ignored features
    has_other: Array | None
    weights: Array  #: (n,)

    def gaps(self, means: Array) -> Array:
        """From the numbers to (..., p) means, and 0 for a missing one."""
        gaps = self.numbers - means
        return gaps if self.has_number is None else gaps * self.has_number

    def other_gaps(self, means: Array) -> Array:
        gaps = self.others - means
        return gaps if self.has_other is None else gaps * self.has_other

    @cached_property
    def holes(self) -> list[Holes]:
        if self.has_number is None:
            return []
        is_missing = self.has_number == 0
        counts, found = is_missing.sum(axis=1), []
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            lacking = np.nonzero(is_missing[rows])[1].reshape(-1, count)
            patterns, pattern_of = np.unique(lacking, axis=0, return_inverse=True)
            found.append(Holes(rows, patterns, pattern_of.ravel()))
        return found


@dataclass(frozen=True, eq=False)
class Variables:
    """A feature is a Gaussian number, a level of a category, or ignored.

    A number's unit is the least standard deviation that a class may have in it. A class's
    covariance thus has no eigenvalue below 1, and the likelihood is bounded.
    """

    numbers: Array  #: (p,) places among the features
    levels: Array  #: (l,) places, with those of one category side by side
    category_of: Array  #: (l,) from 0
    origin: Array  #: (d,) which is 0 for a level
    unit: Array  #: (d,) for a level, its value in the rows that have it

    @classmethod
    def of(
        cls,
        sample: Block,
        scales: Mapping[str, Any] | None,
        is_ignored: Array | None = None,
        minds_heaps: bool = False,
    ) -> Variables:
        """`scales` are those of `TableEncoding.scales`. Without them, all features are numbers.

        With `minds_heaps`, no class can be made of one common value, such as an amount's zeros.
        """
        values = to_dense(sample.values)
        owners = np.array((scales or {}).get("levelOf") or [None] * sample.width, dtype=object)
        is_level = np.array([owner is not None for owner in owners])
        is_used = np.fmax.reduce(values) > np.fmin.reduce(values)
        if is_ignored is not None:
            is_used &= ~is_ignored
        origin, unit = np.zeros(sample.width), np.ones(sample.width)
        numbers = np.flatnonzero(is_used & ~is_level)
        for at in numbers:
            origin[at], unit[at] = _origin_and_unit(values[:, at], sample.weights, minds_heaps)
        in_use = set(owners[is_used & is_level])
        levels = np.flatnonzero([owner in in_use for owner in owners])
        if scales and len(levels):
            unit[levels] = 1 / np.array(scales["unit"])[levels]
        starts = np.flatnonzero(owners[levels][1:] != owners[levels][:-1])
        return cls(numbers, levels, starts.searchsorted(np.arange(len(levels))), origin, unit)

    @cached_property
    def others(self) -> Array:
        """(d - p,) the places of the levels, and then of the ignored features."""
        used = np.concatenate([self.numbers, self.levels])
        return np.concatenate([self.levels, np.setdiff1d(np.arange(len(self.unit)), used)])

    @cached_property
    def starts(self) -> Array:
        """(categories,) each one's first place among the levels."""
        return np.flatnonzero(np.diff(self.category_of, prepend=-1))

    def runs(self, block: Block) -> Iterator[Rows]:
        step = int(np.clip(_RUN_VALUES // block.width, 64, _RUN_ROWS))
        for start in range(0, len(block), step):
            run = slice(start, start + step)
            values = (to_dense(block.values[run]) - self.origin) / self.unit
            numbers = _split(values.take(self.numbers, axis=1), block.complete)
            others = _split(values.take(self.others, axis=1), block.complete)
            yield Rows(*numbers, *others, block.weights[run])

    def features(self, numbers: Array, others: Array) -> Array:
        """(k, d) points in the features' own units."""
        points = np.empty((len(numbers), len(self.unit)))
        points[:, self.numbers], points[:, self.others] = numbers, others
        return points * self.unit + self.origin

    def arrays(self) -> dict[str, Array]:
        return {f"mixture_{own.name}": getattr(self, own.name) for own in fields(self)}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> Variables:
        return cls(*(saved[f"mixture_{own.name}"] for own in fields(cls)))


def _split(values: Array, is_complete: bool) -> tuple[Array, Array | None]:
    if is_complete or not (is_missing := np.isnan(values)).any():
        return values, None
    return np.where(is_missing, 0.0, values), (~is_missing).astype(float)


def _origin_and_unit(column: Array, weights: Array, minds_heaps: bool) -> tuple[float, float]:
    """Both are saved with the model, and are rounded so that neither is the value of a row."""
    known = ~np.isnan(column)
    values, place = np.unique(column[known], return_inverse=True)
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    # At this deviation, a Gaussian gives a value on a grid of this step a probability of 1.
    least = np.median(np.diff(values)) / np.sqrt(2 * np.pi)
    least = max(least, _MIN_DEVIATION * (high - low))
    if minds_heaps:
        # If one value has half of the weight, as in a flag, no class is narrower than the column.
        shares = np.bincount(place, weights[known]) / weights[known].sum()
        deviation = np.sqrt(shares @ (values - shares @ values) ** 2)
        least = max(least, min(2 * shares.max(), 1.0) * deviation)
    return float(coarsened(middle, high - low)), float(least)
