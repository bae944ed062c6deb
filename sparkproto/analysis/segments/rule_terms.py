"""The Spark SQL for a column's value in a rule, which depends on the column's type in the rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.expressions import resolve, sort_in
from sparkproto.engine.reading.held import HeldRows, as_arrow
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.features.kinds import Cycle, Date, Kind
from sparkproto.kernels.features.levels import spelled
from sparkproto.kernels.reading.cell_types import Sort, sort_of
from sparkproto.kernels.reading.numbers import NumberFormat
from sparkproto.ml.scoring.sql_dialects import SPARK
from sparkproto.ml.scoring.sql_expression import Expression
from sparkproto.ml.scoring.sql_features import read

#: A name that needs no quotes. Spark takes the exceptions for values, or refuses them.
_PLAIN = re.compile(
    "(?!(all|and|any|as|case|cast|current_.*|distinct|else|end|false|from|grouping.*|in|interval|"
    "is|not|null|or|select|(session_)?user|then|true|when|where)$)[a-z][a-z0-9_]*",
    re.IGNORECASE | re.ASCII,
)
#: The forms of text that Spark's own casts read as the model does.
_FORMS: dict[Sort, str] = {
    "number": "^-?[0-9]+([.][0-9]+)?$",
    "date": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$",
    "timestamp": "^[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]{1,6})?)?)?$",
    "clock": "^([01]?[0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9])?$",
}


class Term(NamedTuple):
    sql: str
    write: Callable[[float], str] = spelled  #: a threshold
    has_nan: bool = False  #: beside null
    has_codes: bool = False  #: whether the codes that mean "missing" may be among its values


def text_of(rows: Rows, name: str) -> str:
    """A column that is compared by its spellings, without any collation that it has."""
    kind = None if isinstance(rows, pa.Table) else resolve(rows, name, "column")[1].dataType
    is_collated = getattr(kind, "collation", "UTF8_BINARY") != "UTF8_BINARY"
    return f"string(binary({_quoted(name)}))" if is_collated else _quoted(name)


def terms_of(
    rows: Rows, readers: Mapping[str, Kind | NumberFormat | None], has_nan: bool
) -> dict[str, Term]:
    """`has_nan` says that a missing number may be NaN in Spark, though it is null in `rows`."""
    sorts, terms = {name: _sort(rows, name) for name in readers}, {}
    holding = _holding_for_all(rows, sorts)
    for name, reader in readers.items():
        column, sort = _quoted(name), sorts[name]
        if sort == "text":
            sort = next((form for form in _FORMS if (name, form) in holding), "text")
            column = f"CAST({column} AS TIMESTAMP_NTZ)" if sort == "timestamp" else column
        is_time = isinstance(reader, Date) or (isinstance(reader, Cycle) and reader.is_written)
        if isinstance(reader, Date) and sort in ("date", "timestamp", "instant"):
            is_wall = sort == "timestamp" and not (has_nan and sorts[name] == sort)
            zone = reader.zone if sort == "instant" else None
            terms[name] = Term(column, partial(_moment, zone, is_wall))
        elif isinstance(reader, Cycle) and sort in ("timestamp", "instant", "clock"):
            terms[name] = Term(_hours(column, sort, reader.zone))
        elif not is_time and sorts[name] in ("number", "null"):
            is_clean = (name, "no NaN") in holding and not has_nan
            terms[name] = Term(column, has_nan=not is_clean, has_codes=True)
        elif not is_time and sort in ("number", "boolean") and getattr(reader, "mark", ".") == ".":
            terms[name] = Term(f"double({column})", has_codes=True)
        else:
            sql, coded = Expression(SPARK), {name: reader or NumberFormat()}
            (value,) = read(sql, [name], Columns([name], skip_invalid=True, coded=coded), ())
            terms[name] = Term(re.sub(r"\n *", " ", sql.whole(value)), has_codes=True)
    return terms


def _quoted(name: str) -> str:
    return name if _PLAIN.fullmatch(name) else SPARK.identifier(name)


def _sort(rows: Rows, name: str) -> Sort:
    return sort_of(_cells(rows, name).type) if isinstance(rows, pa.Table) else sort_in(rows, name)


def _cells(table: pa.Table, name: str) -> pa.Array:
    return as_arrow(HeldRows.of(table).find(name, "column"))


def _holding_for_all(rows: Rows, sorts: Mapping[str, Sort]) -> set[tuple[str, str]]:
    """The columns of text with each of the `_FORMS` that all their cells have, and "no NaN"."""
    asked: list[tuple[str, Any]] = [
        (name, form) for name in sorts if sorts[name] == "text" for form in _FORMS
    ]
    asked += [(name, "no NaN") for name in sorts if sorts[name] == "number"]
    if not asked:
        return set()
    if isinstance(rows, pa.Table):
        tests = (
            pc.match_substring_regex(_cells(rows, name), _FORMS[form])
            if form in _FORMS
            else pc.invert(pc.is_nan(_cells(rows, name)))
            for name, form in asked
        )
        found = [pc.all(test).as_py() for test in tests]
    else:
        columns = {name: resolve(rows, name, "column")[0] for name in sorts}
        tests = (
            columns[name].cast("binary").cast("string").rlike(_FORMS[form])
            if form in _FORMS
            else ~F.isnan(columns[name])
            for name, form in asked
        )
        found = list(rows.select(*map(F.min, tests)).collect()[0])
    return {pair for pair, holds in zip(asked, found, strict=True) if holds is not False}


def _moment(zone: str | None, is_wall: bool, days: float) -> str:
    moment = str(np.datetime64(round(days * 86_400), "s")).replace("T", " ")
    if zone is not None:
        return f"TIMESTAMP {SPARK.text(f'{moment} {zone}')}"
    if not days % 1:
        return f"DATE '{moment[:-9]}'"
    return f"TIMESTAMP_NTZ '{moment}'" if is_wall else f"TIMESTAMP '{moment}'"


def _hours(column: str, sort: Sort, zone: str | None) -> str:
    if sort == "instant" and zone is not None:  # `hour` would read the session's clock.
        time = f"unix_micros(from_utc_timestamp({column}, {SPARK.text(zone)})) / 1e6"
        hour, minute = f"floor(pmod({time}, 86400) / 3600)", f"floor(pmod({time}, 3600) / 60)"
        return f"{hour} + {minute} / 60 + pmod({time}, 60) / 3600"
    second = f"second({column})" if sort == "clock" else f"double(extract(SECOND FROM {column}))"
    return f"hour({column}) + minute({column}) / 60 + {second} / 3600"
