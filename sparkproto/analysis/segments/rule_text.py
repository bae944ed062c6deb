"""A rule's conditions as Spark SQL that is as short as the rows at hand allow."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from unicodedata import normalize

import numpy as np

from sparkproto.algorithms.features.table_encoding import TableEncoding
from sparkproto.analysis.segments.rule_terms import Term, terms_of, text_of
from sparkproto.engine.features.categories import count_spellings
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.features.kinds import Cycle, Kind, Order, Tags
from sparkproto.kernels.features.levels import MOST_CHARACTERS, as_number, folded, spelled
from sparkproto.kernels.reading.numbers import NumberFormat, sentinels
from sparkproto.kernels.segments.conditions import Condition
from sparkproto.kernels.segments.measures import Measure
from sparkproto.ml.scoring.sql_dialects import SPARK
from sparkproto.ml.scoring.sql_kinds import tag_pattern


class RuleWriter:
    """`used` has the measures that the rules test, and whether each has missing values."""

    def __init__(
        self, encoding: TableEncoding, rows: Rows, used: Mapping[Measure, bool], has_nan: bool
    ) -> None:
        self._encoding, self._has_holes, names = encoding, used, encoding.columns
        listed = {names[m.column] for m in used if self._is_listed(names[m.column])}
        counts = count_spellings(rows, sorted(listed))
        self._spellings = {name: list(count.listed) for name, count in counts.items()}
        self._has_more = {name for name, count in counts.items() if count.unlisted_spellings}
        self._texts = {name: text_of(rows, name) for name in listed}
        compared = {names[at] for m in used for at in m.among or [m.column]} - listed
        readers: dict[str, Kind | NumberFormat] = {**encoding.formats, **encoding.kinds}
        self._terms = terms_of(rows, {name: readers.get(name) for name in compared}, has_nan)

    def tests(self, measure: Measure, condition: Condition) -> list[str]:
        """They must all hold."""
        name, has_holes = self._encoding.columns[measure.column], self._has_holes[measure]
        kind = self._encoding.kinds.get(name)
        if isinstance(kind, Tags):
            return [self._has_tag(name, kind, measure.tag or 0, condition.low >= 0)]
        if name in self._spellings:
            values, spellings = self._values(name), self._spellings[name]
            return _among(self._texts[name], condition, values, spellings, has_holes)
        term = self._shape(measure) if measure.among else self._terms[name]
        codes = self._codes(name) if term.has_codes else []
        codes += [np.nan] if term.has_nan else []
        return _between(term.sql, condition, codes if has_holes else None, term.write)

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

    def _shape(self, measure: Measure) -> Term:
        """A value beside the others in its row. It is missing where one of them is."""
        names, terms = [self._encoding.columns[at] for at in measure.among], {}
        for at, name in zip(measure.among, names, strict=True):
            terms[at] = self._terms[name].sql
            for code in self._codes(name):
                terms[at] = f"nullif({terms[at]}, {spelled(code)})"
        first, *others = terms.values()  # A sum of integers could overflow.
        own, whole = terms[measure.column], " + ".join([f"double({first})", *others])
        text = (
            f"try_divide({own}, {whole})"
            if measure.is_share
            else f"{own} - ({whole}) / {len(terms)}"
        )
        return Term(text, has_nan=any(self._terms[name].has_nan for name in names))

    def _has_tag(self, name: str, kind: Tags, at: int, is_wanted: bool) -> str:
        column, tag, spellings = self._texts[name], folded(kind.tags[at]), self._spellings[name]
        flags = kind.coordinates(np.nan_to_num(kind.read(spellings)))[:, at]
        test = f"contains(lower({column}), {SPARK.text(tag)})"
        if name in self._has_more or [tag in text.lower() for text in spellings] != flags.tolist():
            forms = sorted({tag, normalize("NFD", tag)})
            test = f"lower({column}) RLIKE {SPARK.text(tag_pattern(kind, forms))}"
        return test if is_wanted else f"(NOT {test} OR {column} IS NULL)"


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
