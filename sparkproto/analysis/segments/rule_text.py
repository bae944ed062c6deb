"""A rule's conditions as Spark SQL that is as short as the rows at hand allow."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from sparkproto.algorithms.features.table_encoding import TableEncoding
from sparkproto.engine.features.categories import count_spellings
from sparkproto.engine.reading.expressions import is_real, number
from sparkproto.engine.reading.held import HeldRows, as_arrow
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.features.kinds import Cycle, Date, Order, Tags
from sparkproto.kernels.features.levels import as_number, folded, spelled
from sparkproto.kernels.reading.numbers import sentinels
from sparkproto.kernels.segments.conditions import Condition
from sparkproto.kernels.segments.measures import Measure
from sparkproto.ml.scoring.sql_dialects import SPARK
from sparkproto.ml.scoring.sql_kinds import tag_pattern

#: A name that needs no quotes. Spark takes the exceptions for values, or refuses them.
_PLAIN = re.compile(
    "(?!(all|and|any|as|case|cast|current_.*|distinct|else|end|false|from|grouping.*|in|interval|"
    "is|not|null|or|select|(session_)?user|then|true|when|where)$)[a-z][a-z0-9_]*",
    re.IGNORECASE | re.ASCII,
)


class RuleWriter:
    """`used` has the measures that the rules test, and whether each has missing values."""

    def __init__(
        self, encoding: TableEncoding, rows: Rows, used: Mapping[Measure, bool], has_nan: bool
    ) -> None:
        self._encoding, self._has_holes, names = encoding, used, encoding.columns
        listed = {names[m.column] for m in used if self._is_listed(names[m.column])}
        counts = count_spellings(rows, sorted(listed))
        self._spellings = {name: list(count.listed) for name, count in counts.items()}
        doubtful = {names[at] for m in used if used[m] for at in m.among or [m.column]} - listed
        self._with_nan = doubtful if has_nan else _with_nan(rows, sorted(doubtful))

    def tests(self, measure: Measure, condition: Condition) -> list[str]:
        """They must all hold."""
        name, has_holes = self._encoding.columns[measure.column], self._has_holes[measure]
        column, kind = _quoted(name), self._encoding.kinds.get(name)
        if isinstance(kind, Tags):
            return [self._has_tag(name, kind, measure.tag or 0, condition.low >= 0)]
        if name in self._spellings:
            return _among(column, condition, self._values(name), self._spellings[name], has_holes)
        codes = self._codes(name) + [np.nan] * (name in self._with_nan)
        if measure.among:
            column, codes = self._shape(measure)
        elif isinstance(kind, Date):
            return _between(column, condition, [] if has_holes else None, _date)
        elif isinstance(kind, Cycle) and kind.is_written:
            column, codes = f"hour({column}) + minute({column}) / 60 + second({column}) / 3600", []
        return _between(column, condition, codes if has_holes else None)

    def _is_listed(self, name: str) -> bool:
        """Whether a condition names the column's values, in the ways that the rows spell them."""
        kind = self._encoding.kinds.get(name)
        is_named = isinstance(kind, Cycle) and kind.is_written and kind.period != 24
        return name in self._encoding.levels or isinstance(kind, Order | Tags) or is_named

    def _values(self, name: str) -> dict[str, float]:
        """By spelling, the values that do not count as missing."""
        spellings, levels = self._spellings[name], self._encoding.levels.get(name)
        if levels is None:
            found = zip(spellings, self._encoding.kinds[name].read(spellings), strict=True)
            return {text: value for text, value in found if np.isfinite(value)}
        codes = {text: levels.code(text) for text in spellings}
        return {t: c for t, c in codes.items() if levels.is_tick_box <= c < len(levels.own_names)}

    def _codes(self, name: str) -> list[float]:
        encoding = self._encoding
        reader = encoding.kinds.get(name) or encoding.formats.get(name)
        found = encoding.codes.values[encoding.codes.features == encoding.columns.index(name)]
        return sorted(
            filter(np.isfinite, {*found.tolist(), *sentinels(reader.missing if reader else ())})
        )

    def _shape(self, measure: Measure) -> tuple[str, list[float]]:
        """A value beside the others in its row, and what that is where one of them is missing."""
        terms = {at: _quoted(self._encoding.columns[at]) for at in measure.among}
        names = [self._encoding.columns[at] for at in measure.among]
        for at, name in zip(measure.among, names, strict=True):
            for code in self._codes(name):
                terms[at] = f"nullif({terms[at]}, {spelled(code)})"
        own, whole = terms[measure.column], " + ".join(terms.values())
        text = (
            f"try_divide({own}, {whole})"
            if measure.is_share
            else f"{own} - ({whole}) / {len(terms)}"
        )
        return text, [np.nan] * any(name in self._with_nan for name in names)

    def _has_tag(self, name: str, kind: Tags, at: int, is_wanted: bool) -> str:
        column, tag, spellings = _quoted(name), folded(kind.tags[at]), self._spellings[name]
        flags = kind.coordinates(np.nan_to_num(kind.read(spellings)))[:, at]
        test = f"contains(lower({column}), {SPARK.text(tag)})"
        if any((tag in text.lower()) != flag for text, flag in zip(spellings, flags, strict=True)):
            test = f"lower({column}) RLIKE {SPARK.text(tag_pattern(kind, [tag]))}"
        return test if is_wanted else f"(NOT {test} OR {column} IS NULL)"


def _quoted(name: str) -> str:
    return name if _PLAIN.fullmatch(name) else SPARK.identifier(name)


def _date(days: float) -> str:
    moment = str(np.datetime64(round(days * 86_400), "s")).replace("T", " ")
    return f"TIMESTAMP '{moment}'" if days % 1 else f"DATE '{moment[:-9]}'"


def _with_nan(rows: Rows, names: Sequence[str]) -> Collection[str]:
    """Those of the columns that hold NaN, and not only null."""
    if isinstance(rows, pa.Table):
        cells = (as_arrow(HeldRows.of(rows).find(name, "column")) for name in names)
        found = [pa.types.is_floating(c.type) and pc.any(pc.is_nan(c)).as_py() for c in cells]
    else:
        names = [name for name in names if is_real(rows, name)]
        tests = [F.max(F.isnan(number(rows, name, "column"))) for name in names]
        found = list(rows.select(*tests).collect()[0]) if tests else []
    return [name for name, has_nan in zip(names, found, strict=True) if has_nan]


def _between(
    column: str,
    condition: Condition,
    codes: Sequence[float] | None,
    write: Callable[[float], str] = spelled,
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
    are_flags = set(spellings) <= {"true", "false"}
    if not are_flags and any(spelled(as_number(text)) != text for text in spellings):
        listed = [SPARK.text(text) for text in listed]
    operators = ("!=", "NOT IN") if is_negated else ("=", "IN")
    test = f"{column} {operators[1]} ({', '.join(listed)})"
    test = test if len(listed) > 1 else f"{column} {operators[0]} {listed[0]}"
    return [f"({test} OR {column} IS NULL)" if is_negated and has_holes else test]
