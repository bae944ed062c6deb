"""What a column's cells hold.

"3,750" is one number with a decimal point and another with a decimal comma. So a column is first
surveyed under both marks, and converted once the mark is settled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array
from sparkproto.core.cells import numbers as written
from sparkproto.core.cells.numbers import MARKS, is_text, to_numbers
from sparkproto.spark.reading.decode import is_number

#: A larger count is taken for rough, as a sample's is, so that a table's size changes no guess.
_MOST_EXACT_COUNT = 511
#: The cells that a message quotes, and that show whether a column holds dates or degrees.
_EXAMPLES = 3
#: Leading zeros, or more digits than a double holds: as a number the cell would lose something.
_CODE = "^(?:0[0-9]+|[0-9]{16,})$"
#: The two ways in which programs write whole numbers.
_WHOLE_STYLES = ("^-?[0-9]+$", r"^-?[0-9]+\.0$")


@dataclass(frozen=True)
class Distinct:
    """How many different values a column has."""

    count: float = 0
    is_exact: bool = True

    @classmethod
    def of(cls, values: Array) -> Distinct:
        count = len(pc.unique(pa.array(values + 0.0)))
        return cls(count, count <= _MOST_EXACT_COUNT)

    def among(self, sample: Array, rows: int) -> Distinct:
        """The count among so many `rows`, if this one is that of their `sample`.

        A pair of equal values is drawn with the square of a row's chance. So the sample's pairs
        show how many copies a row's value has, which the sample's own count would hide.
        """
        counts = np.unique(sample, return_counts=True)[1]
        copies = 1 + float(counts @ (counts - 1.0)) * rows / len(sample) ** 2
        return self if rows / copies <= len(counts) else Distinct(rows / copies, is_exact=False)


@dataclass(frozen=True)
class NumberTally:
    """A column's cells under one decimal mark."""

    count: int = 0  #: the cells that are numbers
    low: float = math.inf
    high: float = -math.inf
    total: float = 0.0
    whole: bool = True
    words: tuple[str, ...] = ()  #: examples of the other cells
    distinct: Distinct = Distinct()
    has_infinity: bool = False  #: Infinite cells count in none of the other figures.

    @classmethod
    def of(cls, numbers: pa.Array | Array, words: tuple[str, ...] = ()) -> NumberTally:
        values = np.asarray(numbers)
        if (is_infinite := np.isinf(values)).any():
            return replace(cls.of(values[~is_infinite], words), whole=False, has_infinity=True)
        if not len(values):
            return cls(words=words)
        with np.errstate(all="ignore"):
            whole = bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())
            low, high, total = float(values.min()), float(values.max()), float(values.sum())
        distinct = Distinct.of(values) if whole else Distinct()
        return cls(len(values), low, high, total, whole, words, distinct)


@dataclass(frozen=True)
class Survey:
    """What a column holds."""

    filled: int = 0  #: the cells that are not missing
    point: NumberTally = NumberTally()
    comma: NumberTally = NumberTally()
    both: int = 0  #: the cells that are numbers under either mark
    unsure: tuple[str, ...] = ()  #: examples of those whose value depends on the mark
    units: frozenset[str] = frozenset()  #: of the numbers; "" for a bare one
    blanks: frozenset[str] = frozenset()  #: the spellings of "missing" that were met
    coded: bool = False
    #: The survey of the numbers in cells such as "39.1 mm", with examples of their units.
    measures: Survey | None = None
    largest_unmarked: float = 0.0  #: the size of the largest number that has neither mark
    #: Whether its numbers are written so that, as labels, "1.10" might be another than "1.1".
    spelling_matters: bool = False

    def under(self, mark: str) -> NumberTally:
        return self.point if mark == "." else self.comma


def survey_of(values: pa.Array, missing: Sequence[str]) -> Survey | None:
    """None for a column that holds neither numbers nor text."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_boolean(values.type):
        values = values.cast(pa.string())
    return survey(values, missing) if is_text(values) or is_number(values.type) else None


def survey(cells: pa.Array, missing: Sequence[str]) -> Survey:
    """Survey a column of text or of numbers. `missing` adds to the usual spellings."""
    if not is_text(cells):
        found = NumberTally.of(to_numbers(cells, ".", missing).drop_null())
        coded = pa.types.is_integer(cells.type) and max(found.high, -found.low) >= 2**53
        return Survey(found.count, found, found, found.count, coded=coded)
    cells = pc.utf8_trim_whitespace(cells.drop_null())
    is_blank = written.is_blank(cells, missing)
    blanks = frozenset(pc.unique(cells.filter(is_blank)).to_pylist()) - {""}
    plain, others = _survey_filled(cells.filter(pc.invert(is_blank)), missing)
    numbers, found_units = written.split_units(others)
    if not len(numbers):
        return replace(plain, blanks=blanks)
    measures = _survey_filled(numbers, missing)[0]
    # "-999 mm" is missing if -999 is.
    filled = plain.filled - (len(numbers) - measures.filled)
    measures = replace(measures, units=frozenset(_examples(found_units)))
    return replace(plain, filled=filled, blanks=blanks, measures=measures)


def glance(cells: Sequence[Any], missing: Sequence[str]) -> Survey:
    """A rough survey of a few values, in a hundredth of the time: are they plain numbers?"""
    blanks = {None, *written.MISSING, *missing}
    filled = [str(cell) for cell in cells if cell not in blanks]
    try:
        found = NumberTally.of(np.array([float(cell.replace(",", ".")) for cell in filled]))
    except ValueError:
        found = NumberTally(words=tuple(dict.fromkeys(filled))[:_EXAMPLES])
    return Survey(len(filled), found, found, found.count)


def _survey_filled(filled: pa.Array, missing: Sequence[str]) -> tuple[Survey, pa.Array]:
    """The survey, and the cells that are no numbers under either mark."""
    if _are_words(filled):
        words = NumberTally(words=_examples(filled))  # Most categories end here, ten times sooner.
        return Survey(len(filled), words, words), filled[:0]
    bare = written.tidied(filled)
    matches = [pc.match_substring_regex(bare, written.GRAMMAR[mark]) for mark in MARKS]
    point, comma = (
        NumberTally.of(
            written.parsed(bare.filter(match), mark, missing).drop_null(),
            _examples(filled.filter(pc.invert(match))),
        )
        for mark, match in zip(MARKS, matches, strict=True)
    )
    both, numbers = filled.filter(pc.and_(*matches)), filled.filter(pc.or_(*matches))
    signs = [""] if len(numbers) else []
    if bare is not filled:
        signs = pc.unique(
            pc.replace_substring_regex(numbers, f"[^{written.SIGN[1:]}", "")
        ).to_pylist()
    # A number such as -999.0 that `missing` names as -999 is no more filled than an empty cell.
    named = (pc.sum(matches[0]).as_py() or 0) - point.count
    named = max(named, (pc.sum(matches[1]).as_py() or 0) - comma.count)
    is_marked = pc.match_substring_regex(bare, "[.,]")
    unmarked = written.parsed(bare.filter(pc.and_not(matches[0], is_marked)), ".", missing)
    found = Survey(
        len(filled) - named,
        point,
        comma,
        min(len(both), point.count, comma.count),
        _examples(both.filter(pc.match_substring_regex(both, "[.,]"))),
        frozenset(signs),
        coded=bool(pc.any(pc.match_substring_regex(both, _CODE)).as_py()),
        largest_unmarked=pc.max(pc.abs(unmarked)).as_py() or 0.0,
        spelling_matters=not any(_all_match(filled, style) for style in _WHOLE_STYLES),
    )
    return found, filled.filter(pc.invert(pc.or_(*matches)))


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _are_words(filled: pa.Array) -> bool:
    """Whether no cell is a number, with or without a unit. The first one rules most columns out."""

    def has_number(cells: pa.Array) -> bool:
        bare = written.tidied(cells)
        matches = (pc.match_substring_regex(bare, grammar) for grammar in written.GRAMMAR.values())
        return bool(pc.any(pc.or_(*matches)).as_py() or len(written.split_units(cells)[0]))

    return not (has_number(filled[:1]) or has_number(pc.unique(filled)))


def _examples(cells: pa.Array) -> tuple[str, ...]:
    return tuple(cell[:40] for cell in pc.unique(cells[:1000])[:_EXAMPLES].to_pylist())
