"""From a table's numbers and category codes to features with holes, and from prototypes back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.columns import scaling
from sparkproto.columns.balancing import Logs, balanced, is_constant
from sparkproto.columns.kinds import Kind, Number, all_kinds, partners, values_in, values_of
from sparkproto.columns.missing_codes import Codes, FarValues, far_values, profiled
from sparkproto.columns.scaling import ROW_SCALINGS, Scaling, scaled_rows
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block, narrowed
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.numbers import NumberFormat
from sparkproto.core.dataset import Plan, scan, viewing
from sparkproto.core.messages import option
from sparkproto.core.moments import Bounds, Profile, Sums

SCALINGS = ("auto", "minmax", "standard", "robust", "none")


class Numbers(NamedTuple):
    """What is done to the numeric columns, in this order. Its features count those alone."""

    codes: Codes = Codes()  #: become holes
    logs: Logs = Logs()
    scaling: Scaling = Scaling(*np.empty((3, 0)))
    muted: Array = np.empty(0, dtype=np.int64)  #: constant at the fit, and so always 0
    rows: str = "none"  #: one of `ROW_SCALINGS`, which comes right after the codes

    def apply(self, block: Block) -> Array:
        block = scaled_rows(self.rows, self.codes.as_holes(block))
        scaled = self.scaling.apply(self.logs.of_block(block))
        scaled[:, self.muted] *= 0.0
        return scaled

    def invert(self, points: Array) -> Array:
        return self.logs.invert(self.scaling.invert(points))

    def arrays(self) -> dict[str, Array]:
        logs = {f"log_{name}": array for name, array in self.logs._asdict().items()}
        rows = {} if self.rows == "none" else {"rows": np.array([ROW_SCALINGS.index(self.rows)])}
        return self.codes.arrays() | logs | self.scaling._asdict() | {"muted": self.muted} | rows

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> Numbers:
        """The arrays may be lists. A scaler of format 1 or 2 has no logs, and mutes nothing."""
        features, knee, top, muted = (
            np.array(saved.get(name, ()))
            for name in ("log_features", "log_knee", "log_top", "muted")
        )
        scales = Scaling(*(np.array(saved[name]) for name in Scaling._fields))
        logs = Logs(features.astype(np.int64), knee, top)
        rows = ROW_SCALINGS[int(saved.get("rows", [0])[0])]
        return cls(Codes.from_arrays(saved), logs, scales, muted.astype(np.int64), rows)

    @classmethod
    def unchanged(cls, width: int) -> Numbers:
        return cls(scaling=Scaling(np.zeros(width), np.ones(width), np.zeros(width)))


class ColumnWeight(NamedTuple):
    """The factor of a column's features, and the code of the `Reason` for it."""

    weight: float = 1.0
    why: str | None = None


@dataclass(frozen=True, eq=False)
class TableEncoding:
    """A numeric column gives one feature, and a category one for each level, in the columns' order.

    A level's feature is the column's height in the rows that have the level and 0 in the others,
    so its mean in a cluster gives the level's share. A column of another kind gives its coordinates
    times its height.
    """

    columns: tuple[str, ...]  #: the inputs, those that are left out too
    numbers: Numbers
    levels: Mapping[str, Levels] = field(default_factory=dict)  #: of the categorical ones
    heights: Mapping[str, float] = field(default_factory=dict)  #: of those in use, and of the kinds
    #: Of the numeric ones that may be given as text.
    formats: Mapping[str, NumberFormat] = field(default_factory=dict)
    kinds: Mapping[str, Kind] = field(default_factory=dict)  #: in the order of the columns
    #: They are already in the heights and the scaling.
    weights: Mapping[str, ColumnWeight] = field(default_factory=dict)

    @cached_property
    def all_kinds(self) -> dict[str, Kind]:
        """Of all the `columns`, with the numbers and the categories."""
        numbers = {name: Number.written(found) for name, found in self.formats.items()}
        return all_kinds(self.columns, self.levels, {**numbers, **self.kinds})

    @cached_property
    def numeric(self) -> list[str]:
        return [name for name, kind in self.all_kinds.items() if kind.is_amount]

    @property
    def categorical(self) -> list[str]:
        return [name for name, kind in self.all_kinds.items() if kind.is_nominal and kind.parts]

    @property
    def used(self) -> list[str]:
        """The columns that have features."""
        return [self.columns[source] for source in np.unique(self.sources)]

    def with_weights(self, weights: Mapping[str, ColumnWeight]) -> TableEncoding:
        """With each column's features times its weight."""
        factors = np.array([weights.get(name, ColumnWeight()).weight for name in self.numeric])
        origin, unit, target = self.numbers.scaling
        numbers = self.numbers._replace(
            scaling=Scaling(origin, unit / np.where(factors > 0, factors, 1.0), target * factors),
            muted=np.union1d(self.numbers.muted, np.flatnonzero(factors == 0)),
        )
        heights = {
            name: high * weights.get(name, ColumnWeight()).weight
            for name, high in self.heights.items()
        }
        return replace(self, numbers=numbers, heights=heights, weights=weights)

    @property
    def logged(self) -> list[str]:
        """The numeric columns that are read on a log scale."""
        return [self.numeric[at] for at in self.numbers.logs.features]

    @property
    def codes(self) -> Codes:
        """The values that are taken to mean "missing", by their places in `columns`."""
        return Codes(self._numeric[self.numbers.codes.features], self.numbers.codes.values)

    def scales(self) -> dict[str, Any]:
        """As JSON, the `Numbers` that lead from values and from levels' shares to the features."""
        numbers, places = self.numbers, self._starts[self._numeric]
        owners = [self.columns[source] for source in self.sources]
        scales = Numbers.unchanged(len(owners)).scaling
        scales.unit[:] = [1 / (self.heights.get(name) or 1) for name in owners]
        for whole, part in zip(scales, numbers.scaling, strict=True):
            whole[places] = part
        logs = numbers.logs._replace(features=places[numbers.logs.features])
        arrays = Numbers(Codes(), logs, scales, places[numbers.muted]).arrays()
        categories = [name if self.all_kinds[name].is_nominal else None for name in owners]
        listed = {name: array.tolist() for name, array in arrays.items()}
        return listed | {"levelOf": categories, "columnOf": self.sources.tolist()}

    @cached_property
    def sources(self) -> Array:
        """(features,) the place in `columns` that each feature comes from."""
        widths = [len(kind.parts) for kind in self.all_kinds.values()]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def feature_names(self) -> list[str]:
        """Such as `age` and `sex=female`."""
        return [name + part for name, kind in self.all_kinds.items() for part in kind.parts]

    @cached_property
    def questions(self) -> list[list[str]]:
        """The blocks of tick boxes that are all missing in a row that ticks none of them."""
        firsts = {name: own.question for name, own in self.levels.items() if own.question}
        return [
            [n for n in firsts if firsts[n] == first] for first in dict.fromkeys(firsts.values())
        ]

    def with_holes(self, block: Block) -> Block:
        """The rows without the codes for missing values, and the boxes that were not asked."""
        return self._without_unasked(self.codes.as_holes(block))

    def _without_unasked(self, block: Block) -> Block:
        if not self.questions:
            return block
        values = block.values.copy()
        for boxes in self.questions:
            places = [self.columns.index(name) for name in boxes]
            values[np.ix_((values[:, places] == 0).all(axis=1), places)] = np.nan
        return replace(block, values=values, complete=False)

    def scaled_numbers(self, block: Block) -> Array:
        """(n, numeric columns) from a value for each of `columns`."""
        return self.numbers.apply(narrowed(self._numeric, block))

    def apply(self, block: Block) -> Array:
        """(n, features) from a value for each of `columns`, with categories as their codes."""
        if not self.levels and not self.kinds:
            return self.numbers.apply(block)
        encoded = np.zeros((len(block), len(self.sources)))
        encoded[:, self._starts[self._numeric]] = self.scaled_numbers(block)
        values = values_in(self._without_unasked(block), self.all_kinds)
        others = {name: values[partner] for name, partner in partners(self.kinds).items()}
        for at, (name, kind) in enumerate(self.all_kinds.items()):
            if name in self.heights:
                kind.check(name, values[name])
                own = encoded[:, self._starts[at] : self._starts[at + 1]]
                kind.encode(own, values[name], others.get(name), self.heights[name])
        return encoded

    def values_of(self, points: Array) -> Array:
        """(..., numeric columns) encoded points in those columns' own units."""
        return self.numbers.invert(points[..., self._starts[self._numeric]])

    def kind_points(self, points: Array) -> dict[str, Array]:
        """By column of another kind, the values of (n, features) points; NaN if its weight is 0."""
        own = {
            name: points[:, self.sources == self.columns.index(name)]
            / (self.heights[name] or np.nan)
            for name in self.kinds
        }
        return values_of(self.kinds, own)

    def kind_values(self, points: Array) -> dict[str, list[Any]]:
        """The same as they are shown, or None."""
        return {
            name: [self.kinds[name].shown(v) if self.heights[name] else None for v in values]
            for name, values in self.kind_points(points).items()
        }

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
        return np.flatnonzero(np.isin(self.columns, self.numeric))


class NumberOptions(NamedTuple):
    method: str = "auto"  #: one of `SCALINGS`
    resists_far: bool = True  #: whether far values are kept out of the scale
    finds_codes: bool = True
    span: tuple[float, float] = (-1.0, 1.0)  #: for "minmax"
    rows: str = "none"  #: one of `ROW_SCALINGS`
    #: By place among the numeric columns, whether one takes a log whatever its values.
    pins: Mapping[int, bool] = {}


def learn_encoding(
    profile: Profile,
    read: Sequence[str],
    columns: Sequence[str],
    levels: Mapping[str, Levels],
    options: NumberOptions = NumberOptions(),  # noqa: B008 (it is immutable)
    kinds: Mapping[str, Kind] | None = None,
) -> Plan[TableEncoding]:
    """`read` names the blocks' features, which include every numeric one of `columns`.

    The `levels` and the `kinds` are in that order, and the kinds have no heights until the encoding
    is `weighed`.
    """
    kinds = kinds or {}
    own = [name for name in columns if name in read]
    places = np.array([read.index(name) for name in own], dtype=np.intp)
    numeric = np.flatnonzero([kind.is_amount for kind in all_kinds(own, levels, kinds).values()])
    numbers = Numbers()
    if options.rows != "none" and len(numeric) < 2:
        raise ValueError(
            f"{option('rowScaling', options.rows)} compares the numbers within a row, so it needs "
            f"two numeric columns or more, but there {'is one' if len(numeric) else 'are none'}"
        )
    if len(numeric):
        plan = learn_numbers(narrowed_profile(profile, places), options, numeric)
        numbers = yield from viewing(partial(narrowed, places), plan)
    heights = {name: _height(found) for name, found in levels.items() if not found.unfit}
    return TableEncoding(tuple(columns), numbers, levels, heights, kinds=kinds)


def _height(levels: Levels) -> float:
    """Two levels lie 1 apart, as a flag's values do. More lie √2 apart, as two rows' numbers do."""
    return 0.5**0.5 if len(levels.names) == 2 else 1.0


def narrowed_profile(profile: Profile, features: Array) -> Profile:
    if len(features) == profile.width:
        return profile
    total, mass = profile.sums
    size = profile.size - profile.rows * (profile.width - len(features))
    sums = Sums(total[:, features], mass if mass.shape[1] == 1 else mass[:, features])
    return profile._replace(size=size, sums=sums)


def learn_numbers(profile: Profile, options: NumberOptions, numeric: Array) -> Plan[Numbers]:
    """For the `numeric` features. The others only help to tell a code from a value."""
    unbounded = np.full(profile.width, np.inf)
    far, narrow = FarValues(-unbounded, unbounded, *Codes()), partial(narrowed, numeric)
    if options.resists_far or options.finds_codes:
        found = yield from far_values(profile, numeric if options.finds_codes else numeric[:0])
        far = found if options.resists_far else FarValues(far.low, far.high, *found.codes)
    far, profile = far.of_features(numeric), narrowed_profile(profile, numeric)
    if options.rows != "none":
        plan = viewing(partial(scaled_rows, options.rows), _learn_shapes(options))
        numbers = yield from viewing(narrow, viewing(far.without_codes, plan))
        return numbers._replace(codes=far.codes, rows=options.rows)
    if not options.resists_far and not len(far.code_values):
        return (yield from viewing(narrow, _learn_scales(profile, options)))
    if options.method in ("standard", "robust"):  # The others do not look at the sums.
        profile = yield from viewing(narrow, viewing(far.without_far, profiled()))
    numbers = yield from viewing(narrow, viewing(far.without_far, _learn_scales(profile, options)))
    return numbers._replace(codes=far.codes)


def _learn_shapes(options: NumberOptions) -> Plan[Numbers]:
    """For scaled rows. By default the columns share one unit, which keeps the shapes."""
    profile = yield from profiled()
    if len(profile.absent_features):
        raise ValueError(f"too few rows have two values for {option('rowScaling', options.rows)}")
    own = NumberOptions(
        "standard" if options.method == "auto" else options.method, options.resists_far, False
    )
    numbers = yield from learn_numbers(profile, own, np.arange(profile.width))
    if options.method != "auto":
        return numbers
    bounds = yield scan(Bounds.of)
    unit = np.sqrt(np.mean((numbers.scaling.unit * ~is_constant(bounds)) ** 2)) or 1.0
    return numbers._replace(scaling=numbers.scaling._replace(unit=np.full(profile.width, unit)))


def _learn_scales(profile: Profile, options: NumberOptions) -> Plan[Numbers]:
    method = options.method
    if method == "auto":
        bounds, logs, scales = yield from balanced(profile, options.pins)
        return Numbers(Codes(), logs, scales, muted=np.flatnonzero(is_constant(bounds)))
    if any(options.pins.values()):
        pins = {at: options.pins.get(at, False) for at in range(profile.width)}
        _, logs, _ = yield from balanced(profile, pins)
        profile = yield from viewing(logs.of_block, profiled())
        numbers = yield from viewing(
            logs.of_block, _learn_scales(profile, options._replace(pins={}))
        )
        return numbers._replace(logs=logs)
    if method == "none":
        return Numbers.unchanged(profile.width)
    plans = {
        "minmax": scaling.minmax(*options.span),
        "standard": scaling.standard(profile),
        "robust": scaling.robust(profile),
    }
    return Numbers(scaling=(yield from plans[method]))
