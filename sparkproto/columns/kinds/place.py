"""A latitude and a longitude: a point on a sphere. If either is missing, so is the place."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparkproto.columns.kinds.base import Glimpse, Kind
from sparkproto.columns.kinds.cycle import on_circle, sql_on_circle, unrolled
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import (
    LARGEST,
    SqlCell,
    groups,
    number_in,
)
from sparkproto.core.cells.levels import (
    as_number,
    folded,
)
from sparkproto.core.messages import option
from sparkproto.core.sql import Expression, case, number

_DEGREES = re.compile(
    r"([nsew])?\s*([-+]?[\d.]+)\s*°?\s*(?:([\d.]+)\s*['′’]\s*)?(?:([\d.]+)\s*(?:\"|″|”|'')\s*)?([nsew])?"
)


@dataclass(frozen=True)
class _Angle(Kind):
    takes_numbers = True
    sides: ClassVar[str]  #: the letters of the positive and of the negative side
    limit: ClassVar[float]
    short_names: ClassVar[tuple[str, ...]]

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        """For bare numbers, the evidence is a pair of names with values in their ranges."""
        north, east = (
            [name for name, own in columns.items() if kind._has_sides(own) or kind._is_named(own)]
            for kind in (Latitude, Longitude)
        )
        return {
            name: cls()
            for name, own in columns.items()
            if cls._has_sides(own) or (cls._is_named(own) and len(north) == len(east))
        }

    @classmethod
    def _has_sides(cls, column: Glimpse) -> bool:
        """Such as "2.00° N"."""
        pattern, cells = f"°.*[{cls.sides}]$|^[{cls.sides}].*°", column.examples
        has_side = all(re.search(pattern, text.lower()) for text in cells)
        return bool(cells) and has_side and bool(np.isfinite(cls().read(cells)).all())

    @classmethod
    def _is_named(cls, column: Glimpse) -> bool:
        is_within = len(column.ends) > 0 and np.abs(column.ends).max() <= cls.limit
        last = [word for word in column.words if word not in ("deg", "degrees", "dd")][-1:]
        is_named = column.words[0] == cls.name or bool({*last} & {cls.name, *cls.short_names})
        return is_named and is_within and column.unit in (None, "°")

    def undoing(self, name: str, is_text: bool) -> str:
        return option("excludeCols") if is_text else super().undoing(name, is_text)

    def settled_by_type(self, name: str, column: Glimpse) -> Kind:
        self.check(name, column.ends)
        return self

    def check(self, name: str, values: Array) -> None:
        if (is_out := np.abs(values) > self.limit).any():
            raise ValueError(
                f"column {name!r} holds {values[is_out][0]:g}, but a {self.name} lies between "
                f"-{self.limit} and {self.limit}; correct it, or make it null"
            )

    def parse(self, spellings: Sequence[str]) -> list[float]:
        return [
            self._degrees(folded(text).replace(",", ".").replace("−", "-")) for text in spellings
        ]

    def _degrees(self, text: str) -> float:
        if (number := as_number(text)) is not None:
            return number
        if not (found := _DEGREES.fullmatch(text)):
            return np.nan
        before, *fields, after = found.groups("")
        with suppress(ValueError):
            if before + after in ("", *self.sides):
                size = sum(abs(float(field or 0)) / 60**at for at, field in enumerate(fields))
                return -size if before + after == self.sides[1] or "-" in text else size
        return np.nan

    def sql(self, cell: SqlCell) -> str:
        x = super().sql(cell)
        is_out = f"abs({x}) > {self.limit} AND abs({x}) <= {LARGEST}"
        cell.sql.refuse(is_out, cell.name, "holds degrees beyond their range; correct them")
        return x

    def sql_parse(self, sql: Expression, text: str) -> str:
        key = sql.let(f"translate(lower({text}), ',−', '.-')")
        plain = number_in(sql, key)
        other = sql.let(case([(f"{plain} IS NULL", key)]))
        before, *fields, after = map(sql.let, groups(sql, other, f"^{_DEGREES.pattern}$"))
        whole, *parts = (number_in(sql, field) for field in fields)
        size = f"abs({whole})"
        for field, part, unit in zip(fields[1:], parts, (60, 3600), strict=True):
            size += f" + {case([(f'{field} IS NULL', 0)], part)} / {number(unit)}"
        side = f"coalesce({before}, '') || coalesce({after}, '')"
        positive, negative = self.sides[0], self.sides[1]
        sign = case([(f"{side} = '{negative}' OR {other} LIKE '%-%'", -1)], 1)
        written = case([(f"{side} IN ('', '{positive}', '{negative}')", f"{sign} * ({size})")])
        return f"coalesce({plain}, {written})"


@dataclass(frozen=True)
class Latitude(_Angle):
    name = "latitude"
    partner = "longitude"
    points_north = True
    sides = "ns"
    limit = 90
    short_names = ("lat",)

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        if partner is None:
            return np.radians(values)[:, None]
        return on_circle(values / 360 + 0 * partner)[:, 1:]

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        angles = points[:, 0] if partner is None else np.arctan2(points[:, 0], np.hypot(*partner.T))
        return np.asarray(np.degrees(angles))

    def sql_coordinates(self, x: str, partner: str | None) -> list[str]:
        return sql_on_circle(f"{x} / 360 + 0 * {partner}")[1:] if partner else [f"radians({x})"]


@dataclass(frozen=True)
class Longitude(_Angle):
    name = "longitude"
    partner = "latitude"
    sides = "ew"
    limit = 360
    short_names = ("lon", "long", "lng")
    parts = (" (x)", " (y)")

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return on_circle(values / 360) * (1 if partner is None else on_circle(partner / 360)[:, :1])

    def on_line(self, values: Array) -> Array:
        return unrolled(values, 360)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        return np.degrees(np.arctan2(points[:, 1], points[:, 0]))

    def sql_coordinates(self, x: str, partner: str | None) -> list[str]:
        shrunk = f" * {sql_on_circle(f'{partner} / 360')[0]}" if partner else ""
        return [point + shrunk for point in sql_on_circle(f"{x} / 360")]
