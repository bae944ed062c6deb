"""The kinds of column that are neither plain numbers nor categories, in one class each.

A kind reads a cell as one double, which is what a block holds. It turns that into the coordinates
that are clustered, and a prototype's coordinates back into the column's own form.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from sparkproto.core.arrays import Array
from sparkproto.core.cells import times
from sparkproto.core.cells.levels import SPACES, Levels, as_number, folded
from sparkproto.core.cells.types import DATES, NUMBERS, PLAIN, Sort

if TYPE_CHECKING:
    from typing_extensions import Self

SPECS = "number, category, order:low,mid,high, tags, date, cycle:24, latitude or longitude"
#: A bit for each must fit in a double.
MOST_TAGS = 50
DEGREES = re.compile(
    r"([nsew])?\s*([-+]?[\d.]+)\s*°?\s*(?:([\d.]+)\s*['′’]\s*)?(?:([\d.]+)\s*(?:\"|″|”|'')\s*)?([nsew])?"
)


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: ClassVar[str]
    #: Whether a column of numbers is taken as it is, and only text has to be `read`.
    takes_numbers: ClassVar[bool] = False
    missing: tuple[str, ...] = ()  #: the spellings that stand for no value
    #: For a kind that reads times, the zone whose clocks the fit read. Without one, the fit met
    #: only wall clocks, and a time is read by the clock in which it is shown.
    zone: str | None = None

    @property
    def sorts(self) -> frozenset[Sort]:
        """The types of column that it can read."""
        return NUMBERS

    @property
    def is_always_spelt(self) -> bool:
        """Whether even a column of numbers has to be `read`."""
        return not self.takes_numbers

    @property
    def spec(self) -> str:
        """As the user would declare it."""
        return self.name

    @property
    def parts(self) -> Sequence[str]:
        """What follows the column's name in the name of each coordinate."""
        return [""]

    @property
    def step(self) -> float:
        """The distance between neighbouring values, or 0 if there is no such gap."""
        return 0.0

    def is_missing(self, spelling: str) -> bool:
        return not folded(spelling) or spelling.strip(SPACES) in self.missing

    def read(self, spellings: Sequence[str]) -> Array:
        """(n,) doubles, with NaN for a missing value and infinity for a cell of another kind."""
        is_missing = np.array([self.is_missing(text) for text in spellings], dtype=bool)
        values = np.array(self._read(spellings), float)
        return np.where(is_missing, np.nan, np.where(np.isnan(values), np.inf, values))

    def _read(self, spellings: Sequence[str]) -> Sequence[float] | Array:
        raise NotImplementedError

    def learnt(self, values: Array) -> Self:
        """With what a sample of the available values shows."""
        return self

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        """(n, parts), all NaN for a missing value. A `partner` is a place's other half."""
        return values[:, None]

    def on_line(self, values: Array) -> Array:
        """(n, variables) whose histograms have a valley only where the column has one."""
        return values[:, None]

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        """(n,) from means or medians of the coordinates, and of the `partner`'s."""
        return points[:, 0]

    def shown(self, value: float) -> str | float:
        """An available value in the column's own form."""
        return value

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        """A few words for a cluster with this value and these mean coordinates, and a figure."""
        shown = self.shown(value)
        return f"{name} near {shown if isinstance(shown, str) else f'{shown:.4g}'}", ""

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"kind": self.name}

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> Kind:
        values: dict[str, Any] = {n: tuple(v) if type(v) is list else v for n, v in saved.items()}
        return _KINDS[values.pop("kind")](**values)


@dataclass(frozen=True)
class Order(Kind):
    """Levels in a row, one step apart."""

    name = "order"
    names: tuple[str, ...]

    @property
    def spec(self) -> str:
        return f"order:{','.join(self.names)}"

    @property
    def step(self) -> float:
        return 1.0

    @property
    def sorts(self) -> frozenset[Sort]:
        return PLAIN - {"instant"}

    @cached_property
    def levels(self) -> Levels:
        """A cell is matched as a category's is, and a level that is not listed is missing."""
        return Levels(self.names, missing=tuple(t for t in self.missing if t not in self.names))

    def is_missing(self, spelling: str) -> bool:
        return self.levels.is_missing(spelling)

    def _read(self, spellings: Sequence[str]) -> list[float]:
        return [self.levels.code(text) for text in spellings]

    def shown(self, value: float) -> str:
        return self.names[int(np.clip(round(value), 0, len(self.names) - 1))]

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        return f"{'high' if own[0] > rest[0] else 'low'} {name}", f"about {self.shown(value)}"


@dataclass(frozen=True)
class Tags(Kind):
    """Several labels in one cell. The value has a bit for each of the common ones."""

    name = "tags"
    separator: str = ""  #: empty until it is known
    tags: tuple[str, ...] = ()

    @property
    def parts(self) -> list[str]:
        return [f"={tag}" for tag in self.tags]

    @property
    def step(self) -> float:
        return 2 / 3  # A tag counts no more than a flag does.

    def split(self, spelling: str) -> list[str]:
        """The tags of a cell, which may be written as a list in brackets."""
        pieces = spelling.strip(SPACES + "[]").split(self.separator)
        return [tag for piece in pieces if (tag := piece.strip(SPACES + "'\""))]

    def _read(self, spellings: Sequence[str]) -> list[float]:
        bits = {folded(tag): 1 << at for at, tag in enumerate(self.tags)}
        return [sum({bits.get(folded(tag), 0) for tag in self.split(text)}) for text in spellings]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return np.floor(values[:, None] / 2.0 ** np.arange(len(self.tags))) % 2

    def on_line(self, values: Array) -> Array:
        """A flag for each tag, since tags that go together are evidence in themselves."""
        return self.coordinates(values)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        """The tags that most of the rows have, or else the commonest."""
        is_held = (points >= np.minimum(points.max(axis=1, keepdims=True), 0.5)) & (points > 0)
        return is_held @ 2.0 ** np.arange(len(self.tags))

    def shown(self, value: float) -> str:
        return self.separator.join(tag for at, tag in enumerate(self.tags) if int(value) >> at & 1)

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        best = int((own - rest).argmax())
        return f"{name} has {self.tags[best]}", f"{own[best]:.0%}"


@dataclass(frozen=True)
class Date(Kind):
    """Days since 1970, by the wall clock."""

    name = "date"
    order: str = ""  #: "dmy" or "mdy", for dates such as 03/04/2024; empty if none was seen
    has_time: bool = False

    @property
    def spec(self) -> str:
        return "date" + f":{self.order}" * bool(self.order)

    @property
    def sorts(self) -> frozenset[Sort]:
        return DATES | {"number"}

    def _read(self, spellings: Sequence[str]) -> Array:
        return times.days(spellings, self.order, self.zone)

    def learnt(self, values: Array) -> Self:
        return replace(self, has_time=bool((values % 1).any()))

    def shown(self, value: float) -> str:
        unit, a_day = ("s", 86_400) if self.has_time else ("D", 1)
        return str(np.datetime64(round(value * a_day), unit)).replace("T", " ")  # type: ignore[call-overload]

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        return f"{'recent' if own[0] > rest[0] else 'early'} {name}", f"about {self.shown(value)}"


@dataclass(frozen=True)
class Cycle(Kind):
    """A point on a circle, such as an hour, a weekday or a bearing."""

    name, takes_numbers = "cycle", True
    period: float
    is_written: bool = False  #: as names or as times of day, and not as numbers
    gap: float = 0.0  #: between neighbouring values
    start: float = 0.0  #: the least value that is shown

    @property
    def spec(self) -> str:
        return f"cycle:{self.period:g}"

    @property
    def parts(self) -> list[str]:
        return [" (cos)", " (sin)"]

    @property
    def step(self) -> float:
        return float(2 * np.sin(np.pi * self.gap / self.period))

    @property
    def sorts(self) -> frozenset[Sort]:
        return PLAIN - {"date"} if self.period == 24 else NUMBERS

    @property
    def is_always_spelt(self) -> bool:
        """Times may come as counts of nanoseconds."""
        return self.is_written and self.period == 24

    def _read(self, spellings: Sequence[str]) -> Array:
        if self.period != 24:
            return self._numbers(spellings)
        values = times.hours(spellings, self.zone)
        if rest := [spellings[at] for at in np.flatnonzero(np.isnan(values)).tolist()]:
            found = self._numbers(rest)
            if self.is_written:
                counted = times.hours_of_nanoseconds(rest, self.zone)
                found = np.where(np.isnan(counted), found, counted)
            values[np.isnan(values)] = found
        return values

    def _numbers(self, spellings: Sequence[str]) -> Array:
        named, keys = times.NAMED.get(self.period, {}), map(folded, spellings)
        return np.array([named.get(key, as_number(key.replace(",", "."))) for key in keys], float)

    def learnt(self, values: Array) -> Self:
        is_whole, from_one = not (values % 1).any(), values.min() >= 1 and self.period in (7, 12)
        return replace(self, gap=float(is_whole and self.period > 2), start=0.5 * bool(from_one))

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return _on_circle(values % self.period / self.period)

    def on_line(self, values: Array) -> Array:
        return _unrolled(values, self.period)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        values = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) * self.period
        return np.round(values - self.start, 9) % self.period + self.start

    def shown(self, value: float) -> str | float:
        if not self.is_written:
            return value
        if self.period == 24:
            return "{:02}:{:02}".format(*divmod(round(60 * value) % 1440, 60))
        if self.period == 360:
            return times.COMPASS[round(value / 22.5) % 16].upper()
        names = times.WEEKDAYS if self.period == 7 else times.MONTHS
        return names[(round(value) - 1) % len(names)].title()


@dataclass(frozen=True)
class Angle(Kind):
    """With its partner, a point on a sphere. If either is missing, so is the place."""

    takes_numbers = True
    sides: ClassVar[str]  #: the letters of the positive and of the negative side
    limit: ClassVar[float]

    def _read(self, spellings: Sequence[str]) -> list[float]:
        return [
            self._degrees(folded(text).replace(",", ".").replace("−", "-")) for text in spellings
        ]

    def _degrees(self, text: str) -> float:
        if (number := as_number(text)) is not None:
            return number
        if not (found := DEGREES.fullmatch(text)):
            return np.nan
        before, *fields, after = found.groups("")
        with suppress(ValueError):
            if before + after in ("", *self.sides):
                size = sum(abs(float(field or 0)) / 60**at for at, field in enumerate(fields))
                return -size if before + after == self.sides[1] or "-" in text else size
        return np.nan


@dataclass(frozen=True)
class Latitude(Angle):
    name, sides, limit = "latitude", "ns", 90

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        if partner is None:
            return np.radians(values)[:, None]
        return _on_circle(values / 360 + 0 * partner)[:, 1:]

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        angles = points[:, 0] if partner is None else np.arctan2(points[:, 0], np.hypot(*partner.T))
        return np.asarray(np.degrees(angles))


@dataclass(frozen=True)
class Longitude(Angle):
    name, sides, limit = "longitude", "ew", 360

    @property
    def parts(self) -> list[str]:
        return [" (x)", " (y)"]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return _on_circle(values / 360) * (
            1 if partner is None else _on_circle(partner / 360)[:, :1]
        )

    def on_line(self, values: Array) -> Array:
        return _unrolled(values, 360)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        return np.degrees(np.arctan2(points[:, 1], points[:, 0]))


_KINDS: dict[str, Any] = {k.name: k for k in (Order, Tags, Date, Cycle, Latitude, Longitude)}


def _on_circle(turns: Array) -> Array:
    """Rounded, since processors differ in the last bits, which seed a row's draws."""
    points: Array = np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]
    return points.round(12)


def _unrolled(values: Array, period: float) -> Array:
    """(n, 1) the circle, cut opposite its mean. A cut at zero could make two modes of one."""
    x, y = np.nansum(_on_circle(values / period), axis=0).round(6)
    return ((values - (np.arctan2(y, x) / (2 * np.pi) + 0.5) * period) % period)[:, None]


def declared(spec: str) -> Kind | None:
    """The kind that the user names, or None for "number" and "category"."""
    word, _, detail = spec.partition(":")
    word = word.strip().lower()
    if word == "order":
        names = tuple(name.strip(SPACES) for name in detail.split("|" if "|" in detail else ","))
        if not all(names) or not 1 < len({*map(folded, names)}) == len(names):
            raise ValueError(
                "an order lists two different levels or more, as in order:low,mid,high"
            )
        return Order(names)
    if word == "cycle":
        if (period := as_number(detail)) is None or period <= 0:
            raise ValueError("a cycle needs a period above 0, as in cycle:24")
        return Cycle(period)
    if word == "tags" or (word == "date" and detail in ("dmy", "mdy")):
        return _KINDS[word](detail)
    if detail or word not in (*_KINDS, "number", "category"):
        raise ValueError(f"the kinds are {SPECS}")
    return _KINDS[word]() if word in _KINDS else None


def partners(kinds: Mapping[str, Kind]) -> dict[str, str]:
    """Each latitude's longitude and the other way round, paired in their order."""
    north, east = ([n for n in kinds if type(kinds[n]) is k] for k in (Latitude, Longitude))
    pairs = dict(zip(north, east, strict=False))
    return pairs | {second: first for first, second in pairs.items()}


def coordinates_of(kinds: Mapping[str, Kind], values: Mapping[str, Array]) -> dict[str, Array]:
    """By column, (n, parts) from its (n,) values."""
    for name, kind in kinds.items():
        if isinstance(kind, Angle) and (is_out := np.abs(values[name]) > kind.limit).any():
            raise ValueError(
                f"column {name!r} holds {values[name][is_out][0]:g}, but a {kind.name} lies "
                f"between -{kind.limit} and {kind.limit}; correct it, or make it null"
            )
    other = {name: values[partner] for name, partner in partners(kinds).items()}
    return {name: kind.coordinates(values[name], other.get(name)) for name, kind in kinds.items()}


def values_of(kinds: Mapping[str, Kind], points: Mapping[str, Array]) -> dict[str, Array]:
    """By column, (n,) values from means or medians of its coordinates."""
    other = {name: points[partner] for name, partner in partners(kinds).items()}
    return {name: kind.value_of(points[name], other.get(name)) for name, kind in kinds.items()}
