"""Cells of text as numbers, however people write them: "1.234,5", "39.1 mm" or "CHF 12.50"."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array
from sparkproto.core.cells.types import FLAGS, Reader

if TYPE_CHECKING:
    from sparkproto.core.cells.in_sql import SqlCell

# Any other word before a number, as in "Group 1" or "Q3", makes a name of it.
_CURRENCY = r"USD|EUR|GBP|CHF|INR|JPY|CNY|CAD|AUD|BRL|SEK|NOK|DKK|PLN|(?:Rs|kr)\.?|[A-Z]{0,2}\p{Sc}"
_BLANK = "[ \u00a0\u202f\u2009]"
_NUMBER = f"[+−-]?[.,]?[0-9](?:(?:[.,'’]|{_BLANK})?[0-9])*(?:[eE][+-]?[0-9]+)?"
_UNIT = rf'[\pL\p{{Sc}}°‰"][\pL\pN/^·*.°-]{{0,15}}(?:{_BLANK}\pL{{1,8}})?'
_MEASURE = f"^(?P<before>{_CURRENCY})?{_BLANK}?(?P<number>{_NUMBER}){_BLANK}?(?P<after>{_UNIT})?$"


_WORDS = ("na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>")
_MARKED = ("", "?", "-", "--", "–", "—", ".", "..", "NaN", "None", "\\N", "#DIV/0!", "#NULL!")
MISSING = (*_MARKED, *(text for word in _WORDS for text in (word, word.upper(), word.title())))
#: Those that are also names or points of a scale: North America, sodium, the opposite of "+".
NAME_LIKE = ("NA", "Na", "na", "Nan", "-", "--", "–", "—", ".", "..")
MARKS = (".", ",")
SIGN = "[%$€£¥]"
#: Applied in order, they leave a bare number with "_" for any blank or apostrophe inside it.
_TIDYING = (
    ("−", "-"),
    ("[ \u00a0\u202f\u2009'’]", "_"),
    (f"^([+-]?){SIGN}_?", r"\1"),
    (f"_?{SIGN}$", ""),
)


def split_units(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The numbers of the cells that hold one, and the distinct units."""
    # Each use of the pattern compiles it, which takes milliseconds even where there is no cell.
    for pattern in ("[0-9]", _MEASURE):
        cells = cells.filter(pc.match_substring_regex(cells, pattern))
        if not len(cells):
            return cells, cells
    return without_units(cells), pc.unique(units_of(cells))


def units_of(cells: pa.Array) -> pa.Array:
    """Each cell's unit, or "" if it has none. "years" counts as "year"."""
    before, _, after = pc.extract_regex(cells, _MEASURE).flatten()
    joined = pc.binary_join_element_wise(before, after, pa.scalar(" ", cells.type)).fill_null("")
    # A unit of two letters keeps its s, since "ms" is not "m".
    return pc.replace_substring_regex(pc.utf8_trim(joined, " ."), r"^(\pL{2,})s$", r"\1")


def without_units(cells: pa.Array) -> pa.Array:
    """The cells without their units."""
    if not pc.any(pc.match_substring_regex(cells, "[^0-9.,eE+-]|[eE]$")).as_py():
        return cells
    return pc.replace_substring_regex(cells, _MEASURE, r"\2")


def _grammar(mark: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:_[0-9]{{3}})+)"
    lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    grouped += f"|{lakhs}" if group == "," else ""
    plain = f"(?:[0-9]+(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"^[+-]?(?:{plain}|(?:{grouped})(?:{mark}[0-9]*)?)$"


GRAMMAR = {".": _grammar("[.]", ","), ",": _grammar(",", "[.]")}


@dataclass(frozen=True)
class NumberFormat(Reader):
    """How a column's numbers were written when a model was fitted."""

    mark: str = "."
    unit: str | None = None
    missing: Sequence[str] = ()  #: beside the usual spellings
    skips_words: bool = False  #: whether a cell that is no number is missing, and not invalid

    def read_spelt(self, name: str, spellings: Sequence[str], places: Array, skips: bool) -> Array:
        return self.read_cells(name, pa.array(spellings, pa.string()), skips)[places]

    def read_cells(self, name: str, cells: pa.Array, skips: bool = False) -> Array:
        """A cell that is no number, or is in another unit, is invalid."""
        if not is_text(cells):
            return np.asarray(to_numbers(cells, self.mark, self.missing))
        cells = _flags_as_digits(pc.utf8_trim_whitespace(cells))
        bare = cells if self.skips_words and not self.unit else without_units(cells)
        is_number = pc.match_substring_regex(tidied(bare), GRAMMAR[self.mark])
        skips = skips or self.skips_words
        if self.unit:
            found = units_of(cells)
            is_own = pc.is_in(found, value_set=pa.array(["", self.unit], found.type))
            if not skips and len(others := found.filter(pc.and_not(is_number, is_own))):
                self.refuse_other_unit(name, others[0].as_py())
            is_number = pc.and_(is_number, is_own)
        is_bad = pc.invert(pc.or_(is_number, is_blank(cells, self.missing))).fill_null(False)
        if not skips and pc.any(is_bad).as_py():
            cell = cells.filter(is_bad)[0].as_py()
            raise ValueError(
                f"column {name!r} holds {cell[:40]!r}, which is not a number with the decimal mark "
                f"{self.mark!r}, as at the fit; correct it, or make it null"
            )
        odd = np.nan if self.skips_words else np.inf
        good = pc.if_else(is_bad, pa.scalar(None, cells.type), cells)
        return np.where(is_bad, odd, to_numbers(good, self.mark, self.missing))

    def sql(self, cell: SqlCell) -> str:
        return cell.number(self)

    def refuse_other_unit(self, name: str, unit: str | None) -> None:
        if unit and self.unit and unit != self.unit:
            raise ValueError(
                f"column {name!r} is in {unit}, but the model was fitted to {self.unit}; convert "
                "the values"
            )


def _flags_as_digits(cells: pa.Array) -> pa.Array:
    places = pc.index_in(pc.ascii_lower(cells), value_set=pa.array(list(FLAGS), cells.type))
    digits = pa.array(map(str, FLAGS.values()), cells.type)
    return pc.coalesce(digits.take(places), cells)


def as_doubles(cells: pa.Array) -> pa.Array:
    """Arrow's own cast of a decimal may miss the nearest double, which Spark's gives."""
    cells = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
    return pc.cast(cells, pa.float64(), safe=False)


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    for pattern, replacement in _TIDYING:
        cell = re.sub(pattern, replacement, cell)
    return any(re.match(grammar, cell) for grammar in GRAMMAR.values())


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def to_numbers(cells: pa.Array, mark: str, missing: Sequence[str]) -> pa.Array:
    """Doubles, with null for what is missing. A cell that is no number raises."""
    if not is_text(cells):
        return _without(as_doubles(cells), missing)
    cells = pc.utf8_trim_whitespace(cells)
    filled = pc.if_else(is_blank(cells, missing), pa.scalar(None, cells.type), cells)
    return parsed(tidied(without_units(filled)), mark, missing)


def missing_levels(spellings: Iterable[str] = (), among_numbers: Collection[str] = ()) -> list[str]:
    """What means "missing" in a column of categories that has these `spellings`.

    "None" is an answer. What is `NAME_LIKE` is missing only if the table also has it
    `among_numbers`, and even then "NA" is a level among other codes in capitals.
    """
    others = [text.strip() for text in spellings if text.strip() not in MISSING]
    are_codes = bool(others) and all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    levels = {"None", *(text for text in NAME_LIKE if text not in among_numbers)}
    return [text for text in MISSING if text not in levels and not (text == "NA" and are_codes)]


def sentinels(missing: Sequence[str]) -> list[float]:
    """Those of the user's spellings of "missing" that are numbers, such as -999."""
    found = []
    for spelling in missing:
        with suppress(ValueError):
            found.append(float(spelling))
    return found


def is_blank(cells: pa.Array, missing: Sequence[str]) -> pa.Array:
    return pc.is_in(cells, value_set=pa.array([*MISSING, *missing], cells.type))


def tidied(cells: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring_regex(cells, "[^0-9.,eE+-]")).as_py():
        for pattern, replacement in _TIDYING:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def parsed(bare: pa.Array, mark: str, missing: Sequence[str]) -> pa.Array:
    for old, new in (("_", ""), ("," if mark == "." else ".", ""), (",", ".")):
        bare = pc.replace_substring(bare, old, new)
    return _without(pc.cast(pc.utf8_ltrim(bare, "+"), pa.float64()), missing)


def _without(numbers: pa.Array, missing: Sequence[str]) -> pa.Array:
    absent = pc.is_nan(numbers)
    if named := sentinels(missing):
        absent = pc.or_(absent, pc.is_in(numbers, value_set=pa.array(named, pa.float64())))
    return pc.if_else(absent, pa.scalar(None, pa.float64()), numbers)
