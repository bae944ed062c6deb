"""SQL for each kind of column: from a cell to its value, and from that to its coordinates.

A cell that is not of its kind becomes NaN.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from sparkproto.columns.kinds.kinds import (
    DEGREES,
    Angle,
    Cycle,
    Date,
    Kind,
    Latitude,
    Longitude,
    Tags,
)
from sparkproto.core.cells import times
from sparkproto.core.cells.levels import SPACES, folded
from sparkproto.core.cells.numbers import sentinels
from sparkproto.core.cells.times import DAY, fixed_offset
from sparkproto.core.sql import Expression, case, number, total
from sparkproto.export.sql_cells import (
    as_number,
    cell,
    groups,
    is_blank,
    lookup,
    lowered,
    unless,
)

#: How a typed column is spelt. Cutting that into its fields is far faster than matching each.
_ISO = "^[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-5][0-9]:[0-9]{2}([.][0-9]+)?z?)?$"


def days(sql: Expression, key: str, kind: Date) -> str:
    """As `written_times.days`, for a text in lower case. NULL for what is no date."""
    seconds, _ = _moment(sql, key, kind.order, kind.zone)
    return f"{seconds} / {DAY}"


def hours(sql: Expression, key: str, kind: Cycle) -> str:
    """As `written_times.hours` and `hours_of_nanoseconds`."""
    found = "NULL"
    if kind.zone is not None:
        seconds, is_instant = _moment(sql, key, "", kind.zone)
        found = sql.let(case([(f"{is_instant} AND {key} <> '0'", seconds)]))
        key = sql.let(case([(f"{found} IS NULL", key)]))
    elif kind.is_written:
        found = _from_nanoseconds(sql, key)
    clock = [sql.let(field) for field in groups(sql, key, f"(?:^|[t ]){times.CLOCK}")]
    return _hour_of(sql.let(f"coalesce({found}, {_seconds(sql, clock)})"))


def _hour_of(seconds: str) -> str:
    """Summed as `written_times` does, since a rule may cut at the very value of a row."""
    day, hour, minute = (f"floor({seconds} / {unit})" for unit in (DAY, 3600, 60))
    parts = f"{hour} - 24 * {day}", f"{minute} - 60 * {hour}", f"{seconds} - 60 * {minute}"
    return "(({}) + ({}) / 60 + ({}) / 3600)".format(*parts)


def _moment(sql: Expression, key: str, order: str, zone: str | None) -> tuple[str, str]:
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
    wall = sql.let(f"{DAY} * {_day(sql, a, b, c, order)} + coalesce({_seconds(sql, clock)}, 0)")
    counted = _from_nanoseconds(sql, other)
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


def _from_nanoseconds(sql: Expression, key: str) -> str:
    is_count = sql.dialect.has_match(key, times.NANOSECONDS)
    return sql.let(case([(is_count, f"{sql.dialect.double(key)} / 1e9")]))


def _ahead(sql: Expression, offset: str) -> str:
    """As `fixed_offset`."""
    digits = f"replace({offset}, ':', '') || '00'"
    hour, minute = (sql.dialect.double(f"substr({digits}, {at}, 2)") for at in (2, 4))
    sign = case([(f"{offset} LIKE '-%'", -1)], 1)
    return case([(f"{offset} IN ('z', 'utc')", 0)], f"{sign} * (3600 * {hour} + 60 * {minute})")


def _seconds(sql: Expression, clock: Sequence[str]) -> str:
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


def value_of(sql: Expression, name: str, kind: Kind) -> str:
    """As `Kind.read`, but for an order, which is read as a category is."""
    dialect, text = sql.dialect, cell(sql, name, kind)
    is_absent = is_blank(sql, text, kind.missing)
    if isinstance(kind, Tags):
        return sql.let(dialect.double(case([(f"NOT {is_absent}", _tags(sql, text, kind))])))
    key = sql.let(f"lower({text})")
    if isinstance(kind, Date):
        value = days(sql, key, kind)
    elif isinstance(kind, Angle):
        value = _degrees(sql, key, kind)
    else:
        assert isinstance(kind, Cycle)
        named = lookup(key, times.NAMED.get(kind.period, {}), dialect.text)
        value = case(named, as_number(sql, sql.let(f"replace({key}, ',', '.')")))
        if kind.period == 24:
            value = f"coalesce({hours(sql, key, kind)}, {value})"
    value = sql.let(case([(is_absent, "NULL")], f"coalesce({value}, {dialect.nan})"))
    return unless(sql, value, sentinels(kind.missing)) if kind.takes_numbers else value


def coordinates(kind: Kind, x: str, partner: str | None) -> list[str]:
    """As `Kind.coordinates`."""
    if isinstance(kind, Tags):
        halves = [f"floor({x} / {number(2**at)})" for at in range(len(kind.tags) + 1)]
        return [f"({own} - 2 * {rest})" for own, rest in pairwise(halves)]
    if isinstance(kind, Cycle):
        period = number(kind.period)
        return _on_circle(f"({x} - {period} * floor({x} / {period})) / {period}")
    if isinstance(kind, Latitude):
        return _on_circle(f"{x} / 360 + 0 * {partner}")[1:] if partner else [f"radians({x})"]
    if isinstance(kind, Longitude):
        shrunk = f" * {_on_circle(f'{partner} / 360')[0]}" if partner else ""
        return [point + shrunk for point in _on_circle(f"{x} / 360")]
    return [x]


def _on_circle(turns: str) -> list[str]:
    """To 12 decimals, as the kinds round them. Anything finer would decide ties otherwise."""
    angle = f"{number(2 * math.pi)} * ({turns})"
    return [f"(floor({f}({angle}) * 1e12 + 5e-1) / 1e12)" for f in ("cos", "sin")]


def tag_pattern(kind: Tags, spellings: list[str]) -> str:
    """A regular expression for a cell in lower case that has the tag, in any of its `spellings`."""
    gap, ends = f"[{SPACES}'\"]*", rf"[{SPACES}\[\]]*"
    separator, tag = re.escape(kind.separator.lower()), "|".join(map(re.escape, spellings))
    return f"(^{ends}|{separator}){gap}({tag}){gap}({separator}|{ends}$)"


def _tags(sql: Expression, text: str, kind: Tags) -> str:
    key, places = lowered(sql, text, {folded(tag): at for at, tag in enumerate(kind.tags)})
    bits = []
    for at in range(len(kind.tags)):
        pattern = tag_pattern(kind, [tag for tag, place in places.items() if place == at])
        has_tag = sql.dialect.has_match(key, pattern)
        bits.append(case([(has_tag, number(2**at))], 0))
    return total(bits)


def _degrees(sql: Expression, key: str, kind: Angle) -> str:
    """As `Angle._degrees`."""
    key = sql.let(f"translate({key}, ',−', '.-')")
    plain = as_number(sql, key)
    other = sql.let(case([(f"{plain} IS NULL", key)]))
    before, *fields, after = map(sql.let, groups(sql, other, f"^{DEGREES.pattern}$"))
    whole, *parts = (as_number(sql, field) for field in fields)
    size = f"abs({whole})"
    for field, part, unit in zip(fields[1:], parts, (60, 3600), strict=True):
        size += f" + {case([(f'{field} IS NULL', 0)], part)} / {number(unit)}"
    side = f"coalesce({before}, '') || coalesce({after}, '')"
    positive, negative = kind.sides[0], kind.sides[1]
    sign = case([(f"{side} = '{negative}' OR {other} LIKE '%-%'", -1)], 1)
    written = case([(f"{side} IN ('', '{positive}', '{negative}')", f"{sign} * ({size})")])
    return f"coalesce({plain}, {written})"
