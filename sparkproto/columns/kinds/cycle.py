"""A point on a circle, such as an hour, a weekday or a bearing."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.columns.kinds.base import Glimpse, Kind, RuleTerm
from sparkproto.columns.kinds.date import clock_seconds, from_nanoseconds, moment
from sparkproto.core.arrays import Array
from sparkproto.core.cells import times
from sparkproto.core.cells.in_sql import (
    groups,
    lookup,
    number_in,
)
from sparkproto.core.cells.levels import (
    LevelCount,
    as_number,
    folded,
)
from sparkproto.core.cells.times import DAY
from sparkproto.core.cells.types import NUMBERS, PLAIN, Sort
from sparkproto.core.sql import SPARK, Expression, case, number


@dataclass(frozen=True)
class Cycle(Kind):
    name = "cycle"
    example = ":24"
    takes_numbers = True
    parts = (" (cos)", " (sin)")
    period: float
    is_written: bool = False  #: as names or as times of day, and not as numbers
    gap: float = 0.0  #: between neighbouring values
    start: float = 0.0  #: the least value that is shown

    @classmethod
    def declared(cls, detail: str) -> Kind:
        if (period := as_number(detail)) is None or period <= 0:
            raise ValueError("a cycle needs a period above 0, as in cycle:24")
        return cls(period)

    @property
    def spec(self) -> str:
        return f"cycle:{self.period:g}"

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        asked = {name: column.examples for name, column in columns.items() if column.asks_for_time}
        return {
            n: cls(24) for n, cells in asked.items() if cells and all(map(times.is_clock, cells))
        }

    @classmethod
    def found_in(cls, count: LevelCount) -> Kind | None:
        keys = {*map(folded, count.listed)}
        for period, named in times.NAMED.items():
            # A few points of the compass may as well be regions.
            if named.keys() >= keys and (period != 360 or len(keys) > 5):
                return cls(period)
        return None

    def settled(self, name: str, count: LevelCount) -> Kind:
        is_written = any(re.search("[:a-z]", text.lower()) for text in count.listed)
        return replace(self, is_written=is_written)

    def settled_by_type(self, name: str, column: Glimpse) -> Kind:
        return replace(self, is_written=column.asks_for_time)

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

    def parse(self, spellings: Sequence[str]) -> Array:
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

    def learnt(self, values: Array, weights: Array) -> Kind:
        has_steps = self.period > 2 and not (values % 1).any()
        counts_from_one = self.period in (7, 12) and values.min() >= 1
        return replace(self, gap=float(has_steps), start=0.5 if counts_from_one else 0.0)

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return on_circle(values % self.period / self.period)

    def on_line(self, values: Array) -> Array:
        return unrolled(values, self.period)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        values = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) * self.period
        return np.round(values - self.start, 9) % self.period + self.start

    def shown(self, value: float) -> str | float:
        if not self.is_written:
            return float(value)
        if self.period == 24:
            return "{:02}:{:02}".format(*divmod(round(60 * value) % 1440, 60))
        if self.period == 360:
            return times.COMPASS[round(value / 22.5) % 16].upper()
        names = times.WEEKDAYS if self.period == 7 else times.MONTHS
        return names[(round(value) - 1) % len(names)].title()

    @property
    def is_listed(self) -> bool:
        return self.is_written and self.period != 24

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm | None:
        if sort not in ("timestamp", "instant", "clock"):
            return None
        if sort == "instant" and self.zone is not None:  # `hour` would read the session's clock.
            time = f"unix_micros(from_utc_timestamp({column}, {SPARK.text(self.zone)})) / 1e6"
            hour, minute = f"floor(pmod({time}, 86400) / 3600)", f"floor(pmod({time}, 3600) / 60)"
            return RuleTerm(f"{hour} + {minute} / 60 + pmod({time}, 60) / 3600")
        second = (
            f"second({column})" if sort == "clock" else f"double(extract(SECOND FROM {column}))"
        )
        return RuleTerm(f"hour({column}) + minute({column}) / 60 + {second} / 3600")

    def sql_parse(self, sql: Expression, text: str) -> str:
        key = sql.let(f"lower({text})")
        named = lookup(key, times.NAMED.get(self.period, {}), sql.dialect.text)
        value = case(named, number_in(sql, sql.let(f"replace({key}, ',', '.')")))
        return f"coalesce({self._sql_hours(sql, key)}, {value})" if self.period == 24 else value

    def _sql_hours(self, sql: Expression, key: str) -> str:
        found = "NULL"
        if self.zone is not None:
            seconds, is_instant = moment(sql, key, "", self.zone)
            found = sql.let(case([(f"{is_instant} AND {key} <> '0'", seconds)]))
            key = sql.let(case([(f"{found} IS NULL", key)]))
        elif self.is_written:
            found = from_nanoseconds(sql, key)
        clock = [sql.let(field) for field in groups(sql, key, f"(?:^|[t ]){times.CLOCK}")]
        seconds = sql.let(f"coalesce({found}, {clock_seconds(sql, clock)})")
        # Summed as in `times`, since a rule may cut at the very value of a row.
        day, hour, minute = (f"floor({seconds} / {unit})" for unit in (DAY, 3600, 60))
        parts = f"{hour} - 24 * {day}", f"{minute} - 60 * {hour}", f"{seconds} - 60 * {minute}"
        return "(({}) + ({}) / 60 + ({}) / 3600)".format(*parts)

    def sql_coordinates(self, x: str, partner: str | None) -> list[str]:
        period = number(self.period)
        return sql_on_circle(f"({x} - {period} * floor({x} / {period})) / {period}")


def on_circle(turns: Array) -> Array:
    """Rounded, since processors differ in the last bits, which seed a row's draws."""
    points: Array = np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]
    return points.round(12)


def unrolled(values: Array, period: float) -> Array:
    """(n, 1) the circle, cut opposite its mean. A cut at zero could make two modes of one."""
    x, y = np.nansum(on_circle(values / period), axis=0).round(6)
    return ((values - (np.arctan2(y, x) / (2 * np.pi) + 0.5) * period) % period)[:, None]


def sql_on_circle(turns: str) -> list[str]:
    """To 12 decimals, as in `on_circle`. Anything finer would decide ties otherwise."""
    angle = f"{number(2 * math.pi)} * ({turns})"
    return [f"(floor({f}({angle}) * 1e12 + 5e-1) / 1e12)" for f in ("cos", "sin")]
