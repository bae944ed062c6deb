"""SQL for each kind of column: from a cell to its value, and from that to its coordinates.

A cell that is not of its kind becomes NaN.
"""

from __future__ import annotations

import math
import re
from itertools import pairwise

from sparkproto.kernels.features import written_times
from sparkproto.kernels.features.kinds import (
    DEGREES,
    Angle,
    Cycle,
    Date,
    Kind,
    Latitude,
    Longitude,
    Tags,
)
from sparkproto.kernels.features.levels import SPACES, folded
from sparkproto.kernels.reading.numbers import sentinels
from sparkproto.ml.scoring import sql_times
from sparkproto.ml.scoring.sql_cells import (
    as_number,
    cell,
    groups,
    is_blank,
    lookup,
    lowered,
    unless,
)
from sparkproto.ml.scoring.sql_dialects import case, number, total
from sparkproto.ml.scoring.sql_expression import Expression


def value_of(sql: Expression, name: str, kind: Kind) -> str:
    """As `Kind.read`, but for an order, which is read as a category is."""
    dialect, text = sql.dialect, cell(sql, name, kind)
    is_absent = is_blank(sql, text, kind.missing)
    if isinstance(kind, Tags):
        return sql.let(dialect.double(case([(f"NOT {is_absent}", _tags(sql, text, kind))])))
    key = sql.let(f"lower({text})")
    if isinstance(kind, Date):
        value = sql_times.days(sql, key, kind)
    elif isinstance(kind, Angle):
        value = _degrees(sql, key, kind)
    else:
        assert isinstance(kind, Cycle)
        named = lookup(key, written_times.NAMED.get(kind.period, {}), dialect.text)
        value = case(named, as_number(sql, sql.let(f"replace({key}, ',', '.')")))
        if kind.period == 24:
            value = f"coalesce({sql_times.hours(sql, key, kind)}, {value})"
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
