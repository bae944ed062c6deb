"""SQL that reads a column of numbers, which may be stored as text."""

from __future__ import annotations

import re

import pyarrow as pa

from sparkproto.kernels.features.levels import SPACES
from sparkproto.kernels.reading.cell_types import FLAGS
from sparkproto.kernels.reading.numbers import GRAMMAR, MISSING, SIGN, NumberFormat
from sparkproto.ml.scoring.sql_cells import WRONG_TYPE, through_text
from sparkproto.ml.scoring.sql_dialects import NUMERIC, POSTGRESQL, Dialect, case
from sparkproto.ml.scoring.sql_expression import Expression

_BLANKS = " \u00a0\u202f\u2009"
_GAPS = _BLANKS + "'’"  #: between groups of digits


def numbers(sql: Expression, name: str, written: NumberFormat | None, may_be_flag: bool) -> str:
    """A double. Text is read as it was `written`, and refused without that.

    Text without a digit is infinite unless it is missing, and other text that is not read is NaN.
    """
    dialect, column = sql.dialect, sql.dialect.identifier(name)
    value, is_numeric = dialect.double(column), dialect.has_type(column, *NUMERIC)
    if may_be_flag and dialect is POSTGRESQL:  # It has no cast from a boolean to a double.
        boolean = dialect.has_type(column, "boolean"), f"CAST({column} AS INTEGER)"
        value = case([boolean], through_text(sql, name))
    value = f"nullif({value}, {dialect.nan})"
    if written is None:
        sql.refuse(f"NOT {is_numeric} AND {column} IS NOT NULL", name, WRONG_TYPE)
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
    read = written.read(pa.array([layout.format(unit) for unit in units]), "", skip_invalid=True)
    accepted = "|".join(re.escape(u) for u, value in zip(units, read, strict=True) if value == 1)
    return (
        layout.replace("1", "").replace(" ", f"[{_BLANKS}]?").format(f"(?:{accepted})")
        if accepted
        else ""
    )
