"""Days since 1970, by the wall clock.

No one `strptime` format would do for a column. Its rows may mix layouts, and the databases differ
in the century of a short year and in whether an impossible date is NULL or ends the query. So the
SQL here takes its patterns from `times`, and repeats only the arithmetic.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.columns.kinds.base import Glimpse, Kind, RuleTerm
from sparkproto.core.arrays import Array
from sparkproto.core.cells import times
from sparkproto.core.cells.in_sql import (
    groups,
    lookup,
)
from sparkproto.core.cells.levels import (
    LevelCount,
)
from sparkproto.core.cells.times import DAY, fixed_offset
from sparkproto.core.cells.types import DATES, Sort
from sparkproto.core.messages import option
from sparkproto.core.sql import SPARK, Expression, case

#: How a typed column is spelt. Cutting that into its fields is far faster than matching each.
_ISO = "^[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-5][0-9]:[0-9]{2}([.][0-9]+)?z?)?$"


@dataclass(frozen=True)
class Date(Kind):
    name = "date"
    sorts = DATES | {"number"}
    order: str = ""  #: "dmy" or "mdy", for dates such as 03/04/2024; empty if none was seen
    has_time: bool = False

    @classmethod
    def declared(cls, detail: str) -> Kind | None:
        return cls(detail) if detail in ("", "dmy", "mdy") else None

    @property
    def spec(self) -> str:
        return f"date:{self.order}" if self.order else "date"

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        return {name: cls() for name, column in columns.items() if column.asks_for_time}

    def settled(self, name: str, count: LevelCount) -> Kind:
        return replace(self, order=self.order or _date_order(name, count))

    def parse(self, spellings: Sequence[str]) -> Array:
        return times.days(spellings, self.order, self.zone)

    def learnt(self, values: Array, weights: Array) -> Kind:
        return replace(self, has_time=bool((values % 1).any()))

    def shown(self, value: float) -> str:
        unit, a_day = ("s", DAY) if self.has_time else ("D", 1)
        return str(np.datetime64(round(value * a_day), unit)).replace("T", " ")  # type: ignore[call-overload]

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        return f"{'recent' if own[0] > rest[0] else 'early'} {name}", f"about {self.shown(value)}"

    def as_column(self, values: Array) -> Array:
        return np.array(super().as_column(values), "M8[s]")

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        return [(f"after {edge}", slice(at, None)) for at, edge in enumerate(edges, 1)]

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm | None:
        def write(days: float) -> str:
            moment = str(np.datetime64(round(days * DAY), "s")).replace("T", " ")
            if sort == "instant" and self.zone is not None:
                return f"TIMESTAMP {SPARK.text(f'{moment} {self.zone}')}"
            if not days % 1:
                return f"DATE '{moment[:-9]}'"
            return f"TIMESTAMP_NTZ '{moment}'" if is_wall_clock else f"TIMESTAMP '{moment}'"

        return RuleTerm(column, write) if sort in ("date", "timestamp", "instant") else None

    def sql_parse(self, sql: Expression, text: str) -> str:
        seconds, _ = moment(sql, sql.let(f"lower({text})"), self.order, self.zone)
        return f"{seconds} / {DAY}"


def _date_order(name: str, count: LevelCount) -> str:
    texts = [*count.listed]
    plain, day_first, month_first = (times.days(texts, o) for o in ("", "dmy", "mdy"))
    differs = np.isnan(plain) & ~np.isnan(np.fmax(day_first, month_first))
    if not differs.any():
        return ""
    if np.isnan(month_first).sum() < np.isnan(day_first).sum():
        return "mdy"
    # Of too many spellings, the first in the alphabet are listed. If the month came first, they
    # would show a day past 12.
    if np.isnan(month_first).any() or count.unlisted_spellings:
        return "dmy"
    if "." in (example := texts[differs.argmax()]):
        return "dmy"
    ways = (option("kinds", {name: f"date:{order}"}) for order in ("dmy", "mdy"))
    raise ValueError(
        f"in column {name!r}, {example!r} may have the day or the month first; pass "
        + " or ".join(ways)
    )


def moment(sql: Expression, key: str, order: str, zone: str | None) -> tuple[str, str]:
    """The seconds since 1970 by the zone's clocks, and a test of whether the text is an instant."""
    iso = sql.let(case([(sql.dialect.has_match(key, _ISO), key)]))
    other = sql.let(case([(f"{iso} IS NULL", _parted(sql, key))]))
    cuts = [
        f"substr({iso}, {at}, {size})" for at, size in ((1, 4), (6, 2), (9, 2), (12, 2), (15, 2))
    ]
    cuts += [
        f"replace(substr({iso}, 18), 'z', '')",
        "''",
        case([(f"{iso} LIKE '%z'", "'z'")], "''"),
    ]
    a, b, c, *clock, offset = (
        sql.let(case([(f"{other} IS NULL", f"nullif({cut}, '')")], group))
        for cut, group in zip(cuts, groups(sql, other, times.DATE), strict=True)
    )
    wall = sql.let(
        f"{DAY} * {_day(sql, a, b, c, order)} + coalesce({clock_seconds(sql, clock)}, 0)"
    )
    counted = from_nanoseconds(sql, other)
    if zone is None:
        return sql.let(f"coalesce({wall}, {counted})"), "false"
    utc = sql.let(f"coalesce({wall} - {_ahead(sql, offset)}, {counted})")
    if (shift := fixed_offset(zone)) is not None:
        local = f"{utc} + {shift}"
    else:
        whole = sql.dialect.in_zone.format(f"floor({utc})", sql.dialect.text(zone))
        local = f"{utc} - floor({utc}) + {whole}"
    return sql.let(f"coalesce({local}, {wall})"), f"{utc} IS NOT NULL"


def _parted(sql: Expression, key: str) -> str:
    """With separators between the fields that were run together."""
    dialect = sql.dialect
    for pattern, replacement in times.RUN_TOGETHER:
        both = pattern, replacement.replace("\\", dialect.backreference)
        key = f"regexp_replace({key}, {', '.join(map(dialect.opaque, both))})"
    return key


def from_nanoseconds(sql: Expression, key: str) -> str:
    is_count = sql.dialect.has_match(key, times.NANOSECONDS)
    return sql.let(case([(is_count, f"{sql.dialect.double(key)} / 1e9")]))


def _ahead(sql: Expression, offset: str) -> str:
    """As `fixed_offset`."""
    digits = f"replace({offset}, ':', '') || '00'"
    hour, minute = (sql.dialect.double(f"substr({digits}, {at}, 2)") for at in (2, 4))
    sign = case([(f"{offset} LIKE '-%'", -1)], 1)
    return case([(f"{offset} IN ('z', 'utc')", 0)], f"{sign} * (3600 * {hour} + 60 * {minute})")


def clock_seconds(sql: Expression, clock: Sequence[str]) -> str:
    """Since midnight, from the groups of `CLOCK`."""
    (hour, minute, second), half = map(sql.dialect.double, clock[:3]), clock[3]
    early = f"{hour} - 12 * floor({hour} / 12)"
    whole = case([(f"{half} IS NULL", hour), (f"{half} = 'am'", early)], f"{early} + 12")
    return f"(3600 * {whole} + 60 * {minute} + coalesce({second}, 0))"


def _day(sql: Expression, first: str, second: str, third: str, order: str) -> str:
    """The days since 1970 from a date's fields as they were written, or NULL."""
    dialect, months = sql.dialect, times.NAMED[12]
    a, b = (
        sql.let(case([(f"{x} < 'a'", dialect.double(x)), *lookup(x, months, dialect.text)]))
        for x in (first, second)
    )
    c = sql.let(dialect.double(third))
    layouts = {
        f"{a} > 31": (a, b, f"coalesce({c}, 1)"),
        f"{c} IS NULL AND {b} > 31": (b, a, "1"),
        f"{first} >= 'a'": (c, a, b),
        f"{second} >= 'a'": (c, b, a),
    }
    rest = {"dmy": (c, b, a), "mdy": (c, a, b)}.get(order, ["NULL"] * 3)
    year, month, day = (
        sql.let(case(((test, parts[at]) for test, parts in layouts.items()), rest[at]))
        for at in range(3)
    )
    # Years that start in March end with the leap day.
    short = [(f"{year} <= {times.LAST_SHORT_YEAR}", 2000), (f"{year} < 100", 1900)]
    y = sql.let(f"{year} + {case(short, 0)} - {case([(f'{month} < 3', 1)], 0)}")
    m = f"({month} + {case([(f'{month} < 3', 9)], -3)})"
    february = f"28 + {_leap_days(f'({y} + 1)')} - {_leap_days(y)}"
    last = case([(f"{month} = 2", february), (f"{month} IN (4, 6, 9, 11)", 30)], 31)
    days = f"365 * {y} + {_leap_days(y)} + floor((153 * {m} + 2) / 5) + {day} - 719469"
    is_valid = f"{month} BETWEEN 1 AND 12 AND {day} >= 1 AND ({day} <= 28 OR {day} <= {last})"
    return case([(is_valid, days)])


def _leap_days(year: str) -> str:
    return f"(floor({year} / 4) - floor({year} / 100) + floor({year} / 400))"
