"""SQL that reads a column of numbers, which may be stored as text."""

from __future__ import annotations

import re

import pyarrow as pa

from sparkproto.kernels.reading.cell_types import FLAGS
from sparkproto.kernels.reading.numbers import GRAMMAR, MISSING, SIGN, NumberFormat
from sparkproto.ml.scoring.sql_cells import WRONG_TYPE, is_blank, through_text, trimmed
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
        flag = dialect.has_type(column, "boolean"), f"CAST({column} AS INTEGER)"
        value = case([flag], through_text(sql, name))
    value = f"nullif({value}, {dialect.nan})"
    if written is None:
        sql.refuse(f"NOT {is_numeric} AND {column} IS NOT NULL", name, WRONG_TYPE)
        return sql.let(case([(is_numeric, value)]))
    text = trimmed(dialect, dialect.bytewise.format(dialect.string(column)))
    others = [
        (is_blank(sql, f"coalesce({text}, '')", [*MISSING, *written.missing]), "NULL"),
        (
            dialect.has_match(text, "[0-9]"),
            f"coalesce({_parsed(dialect, text, written)}, {dialect.nan})",
        ),
    ]
    flags = " ".join(f"WHEN '{word}' THEN {flag}" for word, flag in FLAGS.items())
    rest = f"CASE lower({text}) {flags} ELSE {dialect.double(dialect.text('Infinity'))} END"
    return sql.let(case([(is_numeric, value), *others], rest))


def _parsed(dialect: Dialect, text: str, written: NumberFormat) -> str:
    """The number in a text, or NULL."""
    digits = GRAMMAR[written.mark].removeprefix("^[+-]?").removesuffix("$")
    digits = digits.replace("_", f"[{_GAPS}]")
    before, after = _units(written, "{} 1"), _units(written, "1 {}")
    start = f"(?:[+−-]?(?:{before})?|{before}[+−-])" if before else "[+−-]?"
    pattern = f"^{start}({digits})(?:{after})?$" if after else f"^{start}({digits})$"
    found = f"nullif({dialect.group.format(text, dialect.text(pattern), 1)}, '')"
    marks = written.mark + ("," if written.mark == "." else ".") + _GAPS
    sign = case([(dialect.has_match(text, "^[^0-9]*[−-]"), -1)], 1)
    return f"{sign} * " + dialect.double(f"translate({found}, {dialect.text(marks)}, '.')")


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
