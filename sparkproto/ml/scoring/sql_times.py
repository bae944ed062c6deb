"""SQL that reads dates and times of day, by the patterns of `written_times`."""

from __future__ import annotations

from collections.abc import Sequence

from sparkproto.kernels.features import written_times
from sparkproto.kernels.features.kinds import Cycle, Date
from sparkproto.kernels.features.zones import DAY, fixed_offset
from sparkproto.ml.scoring.sql_cells import groups, lookup
from sparkproto.ml.scoring.sql_dialects import case
from sparkproto.ml.scoring.sql_expression import Expression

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
    clock = [sql.let(field) for field in groups(sql, key, f"(?:^|[t ]){written_times.CLOCK}")]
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
        for cut, group in zip(cuts, groups(sql, other, written_times.DATE), strict=True)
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
    for pattern, replacement in written_times.RUN_TOGETHER:
        both = pattern, replacement.replace("\\", dialect.backreference)
        key = f"regexp_replace({key}, {', '.join(map(dialect.opaque, both))})"
    return key


def _from_nanoseconds(sql: Expression, key: str) -> str:
    is_count = sql.dialect.has_match(key, written_times.NANOSECONDS)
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
    dialect, months = sql.dialect, written_times.NAMED[12]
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
    short = [(f"{year} <= {written_times.LAST_SHORT_YEAR}", 2000), (f"{year} < 100", 1900)]
    y = sql.let(f"{year} + {case(short, 0)} - {case([(f'{month} < 3', 1)], 0)}")
    m = f"({month} + {case([(f'{month} < 3', 9)], -3)})"
    february = f"28 + {_leap_days(f'({y} + 1)')} - {_leap_days(y)}"
    last = case([(f"{month} = 2", february), (f"{month} IN (4, 6, 9, 11)", 30)], 31)
    days = f"365 * {y} + {_leap_days(y)} + floor((153 * {m} + 2) / 5) + {day} - 719469"
    is_valid = f"{month} BETWEEN 1 AND 12 AND {day} >= 1 AND ({day} <= 28 OR {day} <= {last})"
    return case([(is_valid, days)])


def _leap_days(year: str) -> str:
    return f"(floor({year} / 4) - floor({year} / 100) + floor({year} / 400))"
