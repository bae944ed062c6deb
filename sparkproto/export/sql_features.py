"""SQL that reads raw columns as a model does, and encodes them. A missing value is NULL."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from sparkproto.columns.kinds import partners
from sparkproto.columns.missing_codes import Codes
from sparkproto.columns.scaling import ROUNDING
from sparkproto.columns.table_encoding import Numbers, TableEncoding
from sparkproto.core.cells.in_sql import SqlCell, unless
from sparkproto.core.sql import Expression, case, number, total
from sparkproto.spark.reading.columns import Columns

#: Reading text takes over 1,000 characters of SQL a column. A model of more columns than this reads
#: it only where the fit met a unit or a decimal comma.
_MOST_WRITTEN = 100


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


def without_codes(sql: Expression, values: Sequence[str], codes: Codes) -> list[str]:
    return [unless(sql, x, codes.values[codes.features == at]) for at, x in enumerate(values)]


def encoded(sql: Expression, values: Sequence[str], encoding: TableEncoding) -> list[str]:
    """The features, from what `read` gave for each of the encoding's columns."""
    given = dict(zip(encoding.columns, values, strict=True))
    for boxes in encoding.questions:
        is_asked = sql.let(" OR ".join(f"coalesce({given[name]}, 1) > 0" for name in boxes))
        given |= {name: sql.let(case([(is_asked, given[name])])) for name in boxes}
    scaled = _scaled(sql, [given[name] for name in encoding.numeric], encoding.numbers)
    parts = {name: [x] for name, x in zip(encoding.numeric, scaled, strict=True)}
    others = {name: given[other] for name, other in partners(encoding.kinds).items()}
    for name, height in encoding.heights.items():
        points = encoding.all_kinds[name].sql_coordinates(given[name], others.get(name))
        parts[name] = [sql.let(f"{sql.dialect.double(p)} * {number(height)}") for p in points]
    return [feature for name in encoding.columns for feature in parts.get(name, ())]


def _scaled(sql: Expression, values: Sequence[str], numbers: Numbers) -> list[str]:
    values = _by_row(sql, without_codes(sql, values, numbers.codes), numbers.rows)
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
