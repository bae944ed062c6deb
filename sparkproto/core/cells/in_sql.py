"""SQL that reads a cell by its spelling, whatever the column's type and the database's locale."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from sparkproto.core.cells.levels import HARD_SPACES, MOST_CHARACTERS, SPACES, Levels
from sparkproto.core.cells.numbers import GRAMMAR, MISSING, SIGN, NumberFormat, sentinels
from sparkproto.core.cells.types import FLAGS, Reader
from sparkproto.core.sql import DUCKDB, NUMERIC, POSTGRESQL, Dialect, Expression, case, number

#: Short enough in every part that no cast to a double can overflow.
_NUMBER = "^[+-]?([0-9]{1,40}([.][0-9]{0,40})?|[.][0-9]{1,40})(e[+-]?[0-9]{1,2})?$"
LARGEST = number(np.finfo(float).max)  #: Each of the databases takes NaN to be larger still.
#: By the sort of column that `transform` knows, the sorts of type in a `Dialect`.
_SORTS = {"number": NUMERIC, "date": ["date"], "timestamp": ["timestamp"], "instant": ["instant"]}
#: The sorts of type whose spelling is not what a cast to text gives.
_RESPELT = ("double", "single", "decimal", "date", "timestamp", "instant")
_WRONG_TYPE = "has a type that the model cannot read; cast it to its type at the fit"
_INVALID = "holds an infinite value, or a cell that is not of its kind; correct it, or make it null"
_UNREAD = "holds text that this SQL cannot read as a number; convert the column to numbers"
_BLANKS = " \u00a0\u202f\u2009"
_GAPS = _BLANKS + "'’"  #: between groups of digits


@dataclass(frozen=True)
class SqlCell:
    """The cell of one column, in an expression that is being written."""

    sql: Expression
    name: str
    skips_invalid: bool
    may_be_flag: bool = True
    is_brief: bool = False  #: if so, text is read as a number only with a unit or a decimal comma

    @property
    def _column(self) -> str:
        return self.sql.dialect.identifier(self.name)

    def finite(self, value: str) -> str:
        """The row is invalid if the value is infinite or NaN."""
        why = None if self.skips_invalid else _INVALID
        self.sql.refuse(f"abs({value}) > {LARGEST}", self.name, why)
        return value

    def text(self, reader: Reader, takes_numbers: bool = False) -> str:
        """As `spelled`, but trimmed. It is empty for a NULL.

        For a reader with a zone, an instant is written in UTC with a final Z.
        """
        return self.sql.let(self._text(reader, takes_numbers))

    def _text(self, reader: Reader, takes_numbers: bool = False) -> str:
        sql, dialect, column = self.sql, self.sql.dialect, self._column
        if unfit := [own for sort in _SORTS if sort not in reader.sorts for own in _SORTS[sort]]:
            sql.refuse(dialect.has_type(column, *unfit), self.name, _WRONG_TYPE)
        text, by_type = dialect.string(column), []
        if "timestamp" in reader.sorts:
            is_instant = dialect.has_type(column, "instant")
            instant = f"{dialect.utc} || 'Z'" if reader.zone else dialect.shown
            by_type += [
                (dialect.has_type(column, "date", "timestamp"), dialect.iso.format(column)),
                (is_instant, instant.format(column)),
            ]
            if dialect is DUCKDB:  # Its conversions between zones count in the session's calendar.
                test = "current_setting('Calendar') <> 'gregorian'"
                test = test if reader.zone else f"{test} AND {is_instant}"
                sql.refuse(test, self.name, "needs the usual calendar; SET Calendar = 'gregorian'")
        if "number" in reader.sorts:
            is_real = dialect.has_type(column, "double", "single")
            without_zeros = f"regexp_replace({text}, '[.]0+$', '')"
            by_type += [(is_real, "NULL"), (dialect.has_type(column, "decimal"), without_zeros)]
        spelt = sql.let(dialect.bytewise.format(case(by_type, text)))
        trimmed = _trimmed(dialect, f"substr({spelt}, 1, {MOST_CHARACTERS})")
        if "number" not in reader.sorts:
            return f"coalesce({trimmed}, '')"
        x = sql.let(case([(is_real, self._through_text())]))
        is_known = f"{x} <> {dialect.nan}"
        if not takes_numbers:  # Infinity then has no spelling.
            is_known = f"abs({x}) <= {LARGEST}"
        is_whole = f"abs({x}) < 9e18 AND {x} = floor({x})"
        real = case(
            [(is_whole, dialect.string(f"CAST({x} AS BIGINT)")), (is_known, dialect.string(x))]
        )
        return f"coalesce({trimmed}, {real}, '')"

    def _through_text(self) -> str:
        """Numbers as doubles, by casts that a database accepts for any type of column."""
        sql, dialect, column = self.sql, self.sql.dialect, self._column
        text, is_single = dialect.string(column), dialect.has_type(column, "single")
        if dialect is POSTGRESQL:
            # At 0, a double keeps 15 digits, finer than the margin within which centers tie.
            digits = "(SELECT CAST(current_setting('extra_float_digits') AS INTEGER))"
            is_double = dialect.has_type(column, "double")
            is_rounded = f"{digits} < 1 AND ({is_single} OR {digits} < 0 AND {is_double})"
            sql.refuse(is_rounded, self.name, "would be rounded; SET extra_float_digits = 1")
        return case([(is_single, dialect.double(f"CAST({text} AS REAL)"))], dialect.double(text))

    def level(self, reader: Reader, levels: Levels) -> str:
        """As `Levels.code`. Most cells are a level's very name, and need no trimming or folding."""
        sql, dialect, named = self.sql, self.sql.dialect, self._named_level(levels)
        text = sql.let(case([(f"{named} IS NULL", self._text(reader))]))
        absent = 0 if levels.is_tick_box else "NULL"
        key, codes = lowered(sql, text, levels.code_of)
        branches = [
            (f"{named} IS NOT NULL", named),
            (is_blank(sql, text, levels.missing), absent),
            *lookup(key, codes, dialect.text),
        ]
        if by_number := {
            n: code for n, code in levels.code_of_number.items() if np.isfinite(n or 0)
        }:
            x = number_in(sql, key)
            single = dialect.double(f"CAST({x} AS REAL)")
            exact = sql.let(case([(f"{x} = round({x}) OR abs({x}) < 1e-30", x)], single))
            branches += lookup(exact, by_number, number)
        return sql.let(case(branches, len(levels.names) - 1 if levels.pooled is None else "NULL"))

    def _named_level(self, levels: Levels) -> str:
        """The code of a cell that a plain cast spells as a level's name, or NULL."""
        dialect, column = self.sql.dialect, self._column
        found = {name: levels.code(name) for name in levels.names}
        codes = {name: int(code) for name, code in found.items() if not np.isnan(code)}
        is_respelt = dialect.has_type(column, *_RESPELT)
        code = dialect.looked_up(dialect.bytewise.format(dialect.string(column)), codes)
        return self.sql.let(case([(f"NOT {is_respelt}", code)]))

    def number(self, written: NumberFormat | None) -> str:
        """As `NumberFormat` reads it. Without a format, text is refused."""
        missing = sentinels(written.missing if written else ())
        if written and self.is_brief and written.mark == "." and not written.unit:
            written = written if written.skips_words else None
        x = unless(self.sql, self._double(written), missing)
        if written and written.skips_words:
            is_text = f"NOT {self.sql.dialect.has_type(self._column, *NUMERIC)}"
            x = self.sql.let(case([(f"{is_text} AND abs({x}) > {LARGEST}", "NULL")], x))
        if written and self.skips_invalid:  # Then `transform` may yet read it.
            self.sql.refuse(f"{x} = {self.sql.dialect.nan}", self.name, _UNREAD)
        return self.finite(x)

    def _double(self, written: NumberFormat | None) -> str:
        """A double. Text is read as it was `written`, and refused without that.

        Text without a digit is infinite unless it is missing, and other unread text is NaN.
        """
        sql, dialect, column = self.sql, self.sql.dialect, self._column
        value, is_numeric = dialect.double(column), dialect.has_type(column, *NUMERIC)
        if self.may_be_flag and dialect is POSTGRESQL:  # It has no cast from a boolean to a double.
            boolean = dialect.has_type(column, "boolean"), f"CAST({column} AS INTEGER)"
            value = case([boolean], self._through_text())
        value = f"nullif({value}, {dialect.nan})"
        if written is None:
            sql.refuse(f"NOT {is_numeric} AND {column} IS NOT NULL", self.name, _WRONG_TYPE)
            return sql.let(case([(is_numeric, value)]))
        # The patterns allow for the spaces around a cell, which is less to plan than trimming it.
        text = dialect.bytewise.format(dialect.string(column))
        blanks = "|".join(map(re.escape, dict.fromkeys(filter(None, [*MISSING, *written.missing]))))
        branches = [
            (is_numeric, value),
            (f"{column} IS NULL OR {dialect.has_match(text, _whole(f'(?:{blanks})?'))}", "NULL"),
            (dialect.has_match(text, "[0-9]"), _parsed(dialect, text, written)),
        ]
        for word, flag in FLAGS.items():
            in_any_case = "".join(f"[{letter}{letter.upper()}]" for letter in word)
            branches.append((dialect.has_match(text, _whole(in_any_case)), str(flag)))
        return sql.let(case(branches, dialect.double("'Infinity'")))


def _trimmed(dialect: Dialect, text: str) -> str:
    return f"trim(BOTH {dialect.opaque(SPACES)} FROM {text})"


def is_blank(sql: Expression, text: str, missing: Sequence[str]) -> str:
    return f"{text} IN ({', '.join(map(sql.dialect.opaque, dict.fromkeys(['', *missing])))})"


def number_in(sql: Expression, text: str) -> str:
    """The number that a text in lower case spells, or NULL."""
    return sql.let(case([(sql.dialect.has_match(text, _NUMBER), sql.dialect.double(text))]))


def groups(sql: Expression, text: str, pattern: str) -> list[str]:
    """What each group of a regular expression matches, or NULL."""
    plain = re.sub(r"\?P<\w+>", "", pattern)
    found = (
        sql.dialect.group.format(text, sql.dialect.opaque(plain), n + 1)
        for n in range(re.compile(pattern).groups)
    )
    return [f"nullif({group}, '')" for group in found]


def unless(sql: Expression, value: str, codes: Iterable[float]) -> str:
    listed = ", ".join(
        number(code)
        if np.isfinite(code)
        else sql.dialect.double("'-Infinity'" if code < 0 else "'Infinity'")
        for code in codes
        if not np.isnan(code)
    )
    return sql.let(case([(f"{value} NOT IN ({listed})", value)])) if listed else value


def lowered(sql: Expression, text: str, codes: Mapping[str, float]) -> tuple[str, dict[str, float]]:
    """The text in lower case, and the codes by all that it may then be.

    What `lower` does beyond ASCII depends on the engine and its locale, so the letters that the
    levels have are translated first. Not every engine composes accents, so both forms are listed.
    """
    codes = {normalize("NFD", key): code for key, code in codes.items()} | dict(codes)
    codes = {key.replace("ς", "σ"): code for key, code in codes.items()}
    letters = {letter for key in codes for letter in key if not letter.isascii()}
    pairs = {big: letter for letter in sorted(letters) if (big := letter.upper()).lower() == letter}
    pairs = {big: letter for big, letter in pairs.items() if big != letter and len(big) == 1}
    pairs |= {big: small for big, small in ("ςσ", "ẞß") if small in letters}
    if letters:  # A Turkish JVM takes the dot off, unless the text is all ASCII.
        pairs["I"] = "i"
    if any(" " in key for key in codes):
        pairs |= dict.fromkeys(HARD_SPACES, " ")
    if "\u0307" in letters or sql.dialect is DUCKDB:  # DuckDB would make a plain i of it.
        text = f"replace({text}, 'İ', 'i\u0307')"
    if pairs:
        text = f"translate({text}, '{''.join(pairs)}', '{''.join(pairs.values())}')"
    return sql.let(f"lower({text})"), codes


def lookup(
    value: str, codes: Mapping[Any, Any], write: Callable[[Any], str]
) -> list[tuple[str, Any]]:
    keys = defaultdict(list)
    for key, code in codes.items():
        keys[code].append(write(key))
    return [(f"{value} IN ({', '.join(listed)})", code) for code, listed in keys.items()]


def _whole(pattern: str) -> str:
    return f"^[{SPACES}]*(?:{pattern})[{SPACES}]*$"


def _parsed(dialect: Dialect, text: str, written: NumberFormat) -> str:
    """The number in a text, or NaN."""
    digits = GRAMMAR[written.mark].removeprefix("^[+-]?").removesuffix("$")
    digits = digits.replace("_", f"[{_GAPS}]")
    before, after = _units(written, "{} 1"), _units(written, "1 {}")
    start = f"(?:[+−-]?(?:{before})?|{before}[+−-])" if before else "[+−-]?"
    pattern = _whole(f"{start}({digits})(?:{after})?" if after else f"{start}({digits})")
    found = dialect.group.format(text, dialect.opaque(pattern), 1)
    marks = dialect.opaque(written.mark + ("," if written.mark == "." else ".") + _GAPS)
    size = dialect.double(f"nullif(translate({found}, {marks}, '.'), '')")
    sign = case([(dialect.has_match(text, "^[^0-9]*[−-]"), -1)], 1)
    return f"coalesce({sign} * {size}, {dialect.nan})"


def _units(written: NumberFormat, layout: str) -> str:
    """A pattern for the units that `transform` accepts in this place, or "" if there are none."""
    stems = [written.unit] if written.unit else list(SIGN[1:-1])
    units = [stem + end for stem in stems for end in ("", "s", ".") if written.unit or not end]
    read = written.read_cells("", pa.array([layout.format(unit) for unit in units]), skips=True)
    accepted = "|".join(re.escape(u) for u, value in zip(units, read, strict=True) if value == 1)
    return (
        layout.replace("1", "").replace(" ", f"[{_BLANKS}]?").format(f"(?:{accepted})")
        if accepted
        else ""
    )
