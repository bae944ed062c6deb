"""SQL that reads raw columns as a model does, and encodes them. A missing value is NULL."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparkproto.columns.kinds import partners
from sparkproto.columns.missing_codes import Codes
from sparkproto.columns.scaling import ROUNDING
from sparkproto.columns.table_encoding import Numbers, TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import SqlCell, unless
from sparkproto.core.sql import Dialect, Expression, case, number, total
from sparkproto.spark.reading.columns import Columns

#: Reading text takes over 1,000 characters of SQL a column. A model of more columns than this reads
#: it only where the fit met a unit or a decimal comma.
_MOST_WRITTEN = 100


@dataclass(frozen=True, eq=False)
class ByLevel:
    """A number that depends on one category's level alone. Its `str` is SQL that looks it up.

    Arithmetic on it is done as the SQL is written. So a category adds one term to a distance,
    however many levels it has.
    """

    dialect: Dialect
    code: str  #: the name of the level's code
    values: Array  #: for each code, and last for a missing level, where NaN stands for NULL

    def __str__(self) -> str:
        *known, missing = self.values
        entry = self.dialect.entry.format(", ".join(map(number, known)), self.code)
        return entry if np.isnan(missing) else f"coalesce({entry}, {number(missing)})"


Feature: TypeAlias = str | ByLevel


def read(
    sql: Expression, names: Sequence[str], columns: Columns, no_flags: Collection[str]
) -> list[str]:
    """Each column's number, the code of its level, or the value of its kind."""
    values, is_brief = [], len(names) > _MOST_WRITTEN
    for name in names:
        cell = SqlCell(sql, name, columns.skip_invalid, name not in no_flags, is_brief)
        reader = columns.coded.get(name)
        values.append(reader.sql(cell) if reader else cell.number(None))
    return values


def without_codes(sql: Expression, values: Sequence[Feature], codes: Codes) -> list[Feature]:
    return [
        unless(sql, str(x), codes.values[codes.features == at]) if at in codes.features else x
        for at, x in enumerate(values)
    ]


def any_of(values: Sequence[Feature]) -> str:
    """A value that is NULL if they all are."""
    sources = dict.fromkeys(x.code if isinstance(x, ByLevel) else x for x in values)
    return f"coalesce({', '.join(sources)})"


def encoded(sql: Expression, values: Sequence[Feature], encoding: TableEncoding) -> list[Feature]:
    """The features, from what `read` gave for each of the encoding's columns."""
    given = dict(zip(encoding.columns, map(str, values), strict=True))
    for boxes in encoding.questions:
        is_asked = sql.let(" OR ".join(f"coalesce({given[name]}, 1) > 0" for name in boxes))
        given |= {name: sql.let(case([(is_asked, given[name])])) for name in boxes}
    scaled = _scaled(sql, [given[name] for name in encoding.numeric], encoding.numbers)
    parts: dict[str, list[Feature]] = {
        name: [x] for name, x in zip(encoding.numeric, scaled, strict=True)
    }
    others = {name: given[other] for name, other in partners(encoding.kinds).items()}
    for name, height in encoding.heights.items():
        kind = encoding.all_kinds[name]
        if kind.is_nominal:
            codes = np.append(np.arange(len(kind.parts)), np.nan)
            table = np.zeros((len(codes), len(kind.parts)))
            kind.encode(table, codes, None, height)
            parts[name] = [ByLevel(sql.dialect, given[name], own) for own in table.T]
        else:
            points = kind.sql_coordinates(given[name], others.get(name))
            parts[name] = [sql.let(f"{sql.dialect.double(p)} * {number(height)}") for p in points]
    return [feature for name in encoding.columns for feature in parts.get(name, ())]


def _scaled(sql: Expression, values: Sequence[str], numbers: Numbers) -> list[str]:
    known = without_codes(sql, values, numbers.codes)
    values = _by_row(sql, [*map(str, known)], numbers.rows)
    for at, knee, top in zip(*numbers.logs, strict=True):
        x, reach = values[at], number(top + knee)
        # `least` and `greatest` skip a NULL, but the difference from `x` brings it back.
        inside = f"least(greatest({x}, 0), {number(top)})"
        values[at] = f"(ln(1 + {inside} / {number(knee)}) + ({x} - {inside}) / {reach})"
    scaled = [
        f"({x} - {number(origin)}) / {number(unit)}" + (f" + {number(target)}" if target else "")
        for x, origin, unit, target in zip(values, *numbers.scaling, strict=True)
    ]
    return [sql.let(f"0 * ({x})" if at in numbers.muted else x) for at, x in enumerate(scaled)]


def _by_row(sql: Expression, values: list[str], how: str) -> list[str]:
    """As `scaled_rows`."""
    if how == "none":
        return values
    count = sql.let(total([case([(f"{x} IS NULL", 0)], 1) for x in values]))

    def mean(term: str, of: Sequence[str]) -> str:
        terms = total([f"coalesce({term.format(x)}, 0)" for x in of])
        return sql.let(case([(f"{count} > 1", f"{terms} / {count}")]))

    size = mean("abs({})", values)
    if how == "share":
        return [sql.let(f"{x} / nullif({size} * {len(values)}, 0)") for x in values]
    middle = mean("{}", values)
    values = [sql.let(f"{x} - {middle}") for x in values]
    if how == "center":
        return values
    spread = f"sqrt({mean('power({}, 2)', values)})"
    varies = sql.let(f"{spread} > {number(ROUNDING)} * {size}")
    return [sql.let(case([(varies, f"{x} / {spread}")], f"0 * {x}")) for x in values]
