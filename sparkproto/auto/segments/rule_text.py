"""A rule's conditions as Spark SQL that is as short as the rows at hand allow."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from sparkproto.auto.segments.histograms import Measure
from sparkproto.auto.segments.rule_tree import Condition
from sparkproto.columns.kinds.base import Kind, RuleTerm
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.cells.in_sql import SqlCell
from sparkproto.core.cells.levels import MOST_CHARACTERS, as_number, spelled
from sparkproto.core.cells.numbers import sentinels
from sparkproto.core.cells.types import Sort
from sparkproto.core.sql import SPARK, Expression
from sparkproto.spark.reading.categories import count_spellings
from sparkproto.spark.reading.expressions import resolve, sort_in
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow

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


def text_of(rows: Rows, name: str) -> str:
    """A column that is compared by its spellings, without any collation that it has."""
    kind = None if isinstance(rows, pa.Table) else resolve(rows, name, "column")[1].dataType
    is_collated = getattr(kind, "collation", "UTF8_BINARY") != "UTF8_BINARY"
    return f"string(binary({_quoted(name)}))" if is_collated else _quoted(name)


def terms_of(
    rows: Rows, kinds: Mapping[tuple[str, int], Kind], has_nan: bool
) -> dict[tuple[str, int], RuleTerm]:
    """By column and part. With `has_nan`, a number that is null in `rows` may be NaN in Spark."""
    sorts, terms = {name: sort_in(rows, name) for name, _ in kinds}, {}
    holding = _holding_for_all(rows, sorts)
    for (name, part), kind in kinds.items():
        column, sort = _quoted(name), sorts[name]
        if sort == "text":
            sort = next((form for form in _FORMS if (name, form) in holding), "text")
            column = f"CAST({column} AS TIMESTAMP_NTZ)" if sort == "timestamp" else column
        is_wall_clock = sort == "timestamp" and not (has_nan and sorts[name] == sort)
        if term := kind.rule_term(column, part, sort, is_wall_clock):
            terms[name, part] = term
        elif sorts[name] in ("number", "null") and not kind.is_always_spelt:
            is_clean = (name, "no NaN") in holding and not has_nan
            terms[name, part] = RuleTerm(column, has_nan=not is_clean, has_codes=True)
        elif sort in ("number", "boolean") and kind.takes_plain_text:
            terms[name, part] = RuleTerm(f"double({column})", has_codes=True)
        else:
            sql = Expression(SPARK)
            value = sql.whole(kind.sql(SqlCell(sql, name, skips_invalid=True)))
            terms[name, part] = RuleTerm(re.sub(r"\n *", " ", value), has_codes=True)
    return terms


def _quoted(name: str) -> str:
    return name if _PLAIN.fullmatch(name) else SPARK.identifier(name)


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


class RuleWriter:
    """`used` has the measures that the rules test, and whether each has missing values."""

    def __init__(
        self, encoding: TableEncoding, rows: Rows, used: Mapping[Measure, bool], has_nan: bool
    ) -> None:
        self._encoding, self._has_holes = encoding, used
        names, kinds = encoding.columns, encoding.all_kinds
        listed = {names[m.column] for m in used if m.kind.is_listed}
        self._counts = count_spellings(rows, sorted(listed))
        self._texts = {name: text_of(rows, name) for name in listed}
        compared = {(names[at], m.part) for m in used for at in m.among or [m.column]}
        own = {(name, part): kinds[name] for name, part in compared if name not in listed}
        self._terms = terms_of(rows, own, has_nan)

    def tests(self, measure: Measure, condition: Condition) -> list[str]:
        """They must all hold."""
        name, has_holes = self._encoding.columns[measure.column], self._has_holes[measure]
        if measure.kind.is_listed:
            kind, column, count = measure.kind, self._texts[name], self._counts[name]
            if test := kind.rule_test(column, measure.part, condition.low >= 0, count):
                return [test]
            values = kind.listed_values([*count.listed])
            return _among(column, condition, values, count.listed, has_holes)
        term = self._shape(measure) if measure.among else self._terms[name, measure.part]
        codes = self._codes(name) if term.has_codes else []
        codes += [np.nan] if term.has_nan else []
        return _between(term.sql, condition, codes if has_holes else None, term.write)

    def _codes(self, name: str) -> list[float]:
        encoding = self._encoding
        found = encoding.codes.values[encoding.codes.features == encoding.columns.index(name)]
        named = sentinels(encoding.all_kinds[name].missing)
        return sorted(filter(np.isfinite, {*found.tolist(), *named}))

    def _shape(self, measure: Measure) -> RuleTerm:
        """A value beside the others in its row. It is missing where one of them is."""
        names, terms = [self._encoding.columns[at] for at in measure.among], {}
        for at, name in zip(measure.among, names, strict=True):
            terms[at] = self._terms[name, 0].sql
            for code in self._codes(name):
                terms[at] = f"nullif({terms[at]}, {spelled(code)})"
        first, *others = terms.values()  # A sum of integers could overflow.
        own, whole = terms[measure.column], " + ".join([f"double({first})", *others])
        text = (
            f"try_divide({own}, {whole})"
            if measure.is_share
            else f"{own} - ({whole}) / {len(terms)}"
        )
        return RuleTerm(text, has_nan=any(self._terms[name, 0].has_nan for name in names))


def _between(
    column: str,
    condition: Condition,
    codes: Sequence[float] | None,
    write: Callable[[float], str],
) -> list[str]:
    """Tests that must all hold. `codes` mean "missing" beside null. None says that nothing is."""
    low, high, _, takes_missing = condition
    bounds = [(">", low), ("<=", high)] if low < high else []
    tests = [f"{column} {sign} {write(bound)}" for sign, bound in bounds if np.isfinite(bound)]
    if codes is None or (takes_missing and not tests and low < high):
        return tests
    # In Spark, NaN is greater than every number.
    wrong = [c for c in codes if (low < np.fmin(c, np.inf) <= high) != takes_missing]
    signs = ("", "=") if takes_missing else ("NOT ", "!=")
    more = [
        f"{signs[0]}isnan({column})" if np.isnan(code) else f"{column} {signs[1]} {spelled(code)}"
        for code in wrong
    ]
    if not takes_missing:
        return (tests or [f"{column} IS NOT NULL"]) + more
    return [f"({' OR '.join(filter(None, [' AND '.join(tests), f'{column} IS NULL', *more]))})"]


def _among(
    column: str,
    condition: Condition,
    values: Mapping[str, float],
    spellings: Collection[str],
    has_holes: bool,
) -> list[str]:
    """The same by a list. Those of the `spellings` that have no `values` count as missing."""
    ordered = sorted(values, key=lambda text: (values[text], text))
    passes = condition.passes(np.array([values[text] for text in ordered], float))
    is_negated = condition.takes_missing if has_holes else 2 * passes.sum() > len(passes)
    listed = [text for text, is_in in zip(ordered, passes, strict=True) if is_in != is_negated]
    if not listed:
        return [] if is_negated else ["false"]
    if max(map(len, listed)) >= MOST_CHARACTERS:
        column = f"left({column}, {MOST_CHARACTERS})"
    are_flags = set(spellings) <= {"true", "false"}
    if not are_flags and any(spelled(as_number(text)) != text for text in spellings):
        listed = [SPARK.text(text) for text in listed]
    elif any("." in text for text in spellings):  # Beside an integer, Spark may cut "1.5" to 1.
        column = f"double({column})"
    operators = ("!=", "NOT IN") if is_negated else ("=", "IN")
    test = f"{column} {operators[1]} ({', '.join(listed)})"
    test = test if len(listed) > 1 else f"{column} {operators[0]} {listed[0]}"
    return [f"({test} OR {column} IS NULL)" if is_negated and has_holes else test]
