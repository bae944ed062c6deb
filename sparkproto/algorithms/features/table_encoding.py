"""From a table's numbers and category codes to features with holes, and from prototypes back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sparkproto.algorithms.features import scaling
from sparkproto.algorithms.features.balancing import Logs, balanced, is_constant
from sparkproto.algorithms.features.scaling import Scaling
from sparkproto.algorithms.outliers.far_values import far_values, profiled
from sparkproto.dataset import Plan, scan, viewing
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block, Memo
from sparkproto.kernels.features.levels import Levels
from sparkproto.kernels.outliers.missing_codes import Codes
from sparkproto.kernels.statistics.moments import Bounds, Profile, Sums

SCALINGS = ("auto", "minmax", "standard", "robust", "none")


class Numbers(NamedTuple):
    """What is done to the numeric columns, in this order. Its features count those alone."""

    codes: Codes = Codes()  #: become holes
    logs: Logs = Logs()
    scaling: Scaling = Scaling(*np.empty((3, 0)))
    constant: Array = np.empty(0, dtype=np.int64)  #: the features that had one value
    muted: Array = np.empty(0, dtype=np.int64)  #: those of them that are 0 whatever they hold

    def apply(self, block: Block) -> Array:
        block = self.codes.as_holes(block)
        scaled = self.scaling.apply(replace(block, values=self.logs.apply(block.values)))
        scaled[:, self.muted] *= 0.0
        return scaled

    def invert(self, points: Array) -> Array:
        return self.logs.invert(self.scaling.invert(points))

    def arrays(self) -> dict[str, Array]:
        logs = {f"log_{name}": array for name, array in self.logs._asdict().items()}
        own = {"constant": self.constant, "muted": self.muted}
        return self.codes.arrays() | logs | self.scaling._asdict() | own

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> Numbers:
        logs = Logs(*(saved[f"log_{name}"] for name in Logs._fields))
        scales = Scaling(*(saved[name] for name in Scaling._fields))
        return cls(Codes.from_arrays(saved), logs, scales, saved["constant"], saved["muted"])


@dataclass(frozen=True, eq=False)
class TableEncoding:
    """A numeric column gives one feature, and a category one for each level, in the columns' order.

    A level's feature is the column's height in the rows that have the level and 0 in the others,
    so its mean in a cluster gives the level's share.
    """

    columns: tuple[str, ...]  #: the inputs, those that are left out too
    levels: Mapping[str, Levels]  #: of the categorical ones
    heights: Mapping[str, float]  #: of the categorical ones that are used
    numbers: Numbers

    @cached_property
    def numeric(self) -> list[str]:
        return [name for name in self.columns if name not in self.levels]

    @property
    def categorical(self) -> list[str]:
        return [name for name in self.columns if name in self.heights]

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each column that gives no feature."""
        return {name: levels.unfit for name, levels in self.levels.items() if levels.unfit}

    @property
    def constant(self) -> list[str]:
        """The numeric columns that had one value, but for rounding. They keep their features."""
        return [self.numeric[at] for at in self.numbers.constant]

    @property
    def logged(self) -> list[str]:
        """The numeric columns that are read on a log scale."""
        return [self.numeric[at] for at in self.numbers.logs.features]

    @property
    def missing_codes(self) -> dict[str, list[float]]:
        """The values that are taken to mean "missing", by column."""
        features, values = self.numbers.codes
        return {self.numeric[at]: values[features == at].tolist() for at in np.unique(features)}

    @cached_property
    def sources(self) -> Array:
        """(features,) the place in `columns` that each feature comes from."""
        widths = [len(self.levels[n].names) if n in self.levels else 1 for n in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def feature_names(self) -> list[str]:
        """Such as `age` and `sex=female`."""
        names: list[str] = []
        for name in self.columns:
            levels = self.levels.get(name)
            names += [name] if levels is None else [f"{name}={level}" for level in levels.names]
        return names

    def apply(self, block: Block) -> Array:
        """(n, features) from a value for each of `columns`, with categories as their codes."""
        if not self.levels:
            return self.numbers.apply(block)
        encoded = np.zeros((len(block), len(self.sources)))
        encoded[:, self._starts[self._numeric]] = self.numbers.apply(narrowed(self._numeric, block))
        flat, rows = encoded.ravel(), np.arange(len(block)) * encoded.shape[1]
        for at, name in enumerate(self.columns):
            if name in self.heights:
                codes, start = block.values[:, at], self._starts[at]
                holes = np.isnan(codes)
                flat[rows + start + np.fmax(codes, 0).astype(np.intp)] = self.heights[name]
                encoded[holes, start : self._starts[at + 1]] = np.nan
        return encoded

    def values_of(self, points: Array) -> Array:
        """(..., numeric columns) encoded points in those columns' own units."""
        return self.numbers.invert(points[..., self._starts[self._numeric]])

    def shares_of(self, points: Array) -> dict[str, Array]:
        """For each category, (..., levels) the shares that encoded points stand for.

        They sum to 1, or are NaN where a point has none of the levels, as a median may.
        """
        shares = {}
        for name in self.categorical:
            parts = np.maximum(points[..., self.sources == self.columns.index(name)], 0.0)
            totals = parts.sum(axis=-1, keepdims=True)
            shares[name] = parts / np.where(totals > 0, totals, np.nan)
        return shares

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.sources, np.arange(len(self.columns) + 1))

    @cached_property
    def _numeric(self) -> Array:
        return np.flatnonzero([name not in self.levels for name in self.columns])


def narrowed(features: Array, block: Block) -> Block:
    """The same rows and keys with only these features."""
    if len(features) == block.width:
        return block
    values = block.values.take(features, axis=1)
    complete = block.complete or not np.isnan(values).any()
    return replace(block, values=values, complete=complete, memo=Memo())


def learn_encoding(
    profile: Profile,
    read: Sequence[str],
    columns: Sequence[str],
    levels: Mapping[str, Levels],
    method: str = "auto",
    resists_far: bool = True,
) -> Plan[TableEncoding]:
    """`read` names the blocks' features, which include every numeric one of `columns`."""
    levels = {name: levels[name] for name in columns if name in levels}
    places = np.array([read.index(name) for name in columns if name not in levels], dtype=np.intp)
    numbers = Numbers()
    if len(places):
        plan = _learn_numbers(_narrowed_profile(profile, places), method, resists_far)
        numbers = yield from viewing(partial(narrowed, places), plan)
    heights = {name: _height(found) for name, found in levels.items() if not found.unfit}
    return TableEncoding(tuple(columns), levels, heights, numbers)


def _height(levels: Levels) -> float:
    """Two levels lie 1 apart, as a flag's values do. More lie √2 apart, as two rows' numbers do."""
    return 0.5**0.5 if len(levels.names) == 2 else 1.0


def _narrowed_profile(profile: Profile, features: Array) -> Profile:
    total, mass = profile.sums
    sums = Sums(total[:, features], mass if mass.shape[1] == 1 else mass[:, features])
    return profile._replace(size=profile.rows * (len(features) + 1), sums=sums)


def _learn_numbers(profile: Profile, method: str, resists_far: bool) -> Plan[Numbers]:
    if not resists_far:
        return (yield from _learn_scales(profile, method))
    far = yield from far_values(profile)
    if method in ("standard", "robust"):  # The others do not look at the sums.
        profile = yield from viewing(far.without_far, profiled())
    numbers = yield from viewing(far.without_far, _learn_scales(profile, method))
    return numbers._replace(codes=far.codes)


def _learn_scales(profile: Profile, method: str) -> Plan[Numbers]:
    if method == "auto":
        bounds, logs, scales = yield from balanced(profile)
        constant = np.flatnonzero(is_constant(bounds))
        return Numbers(Codes(), logs, scales, constant, muted=constant)
    constant, zeros = np.flatnonzero(is_constant((yield scan(Bounds.of)))), np.zeros(profile.width)
    if method == "none":
        return Numbers(scaling=Scaling(zeros, zeros + 1, zeros), constant=constant)
    plans = {
        "minmax": scaling.minmax(-1.0, 1.0),
        "standard": scaling.standard(profile),
        "robust": scaling.robust(profile),
    }
    return Numbers(scaling=(yield from plans[method]), constant=constant)
