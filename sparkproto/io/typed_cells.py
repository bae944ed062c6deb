"""Columns from cells that each have a type of their own, as in JSON and in workbooks."""

from __future__ import annotations

import datetime
import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sparkproto.core.cells import numbers
from sparkproto.io.options import ReadOptions


class WrittenNumber(float):
    """A number that remembers its digits, of which a double may not hold all."""

    text: str

    def __new__(cls, text: str) -> WrittenNumber:
        number = super().__new__(cls, text)
        number.text = text
        return number


def as_given(values: Sequence[Any], column: pa.Array) -> pa.Array:
    """The `values` as they came, where their `as_column` has changed a spelling."""
    if not numbers.is_text(column) and WrittenNumber not in map(type, values):
        return column

    def spelt(value: Any) -> str | None:
        if isinstance(value, float):
            return getattr(value, "text", repr(value))
        if isinstance(value, str):
            return value if value.strip() or numbers.is_text(column) else None
        return as_text(value, ReadOptions()) or None

    return pa.array(map(spelt, values), pa.string())


def as_column(values: Sequence[Any], options: ReadOptions) -> pa.Array:
    """Numbers stay numbers, so no decimal mark is in doubt. A word among them makes text."""
    plain = [None if isinstance(v, str) and not v.strip() else v for v in values]
    are_lists = {type(value) for value in plain} - {type(None)} == {list}
    entries = [entry for value in plain for entry in value or ()] if are_lists else plain
    kinds = {float if isinstance(v, float) else type(v) for v in entries} - {type(None)}
    if kinds and kinds <= {int, float} and all(abs(v) < 2**53 for v in entries if type(v) is int):
        kind = pa.float64() if float in kinds else pa.int64()
        return pa.array(plain, pa.list_(kind) if are_lists else kind, from_pandas=True)
    return pa.array([as_text(value, options) or None for value in values], pa.string())


def as_text(value: Any, options: ReadOptions) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, float):
        # The exponent keeps 1.234 from being read as a thousand and more.
        digits = repr(value).replace(".", options.decimal or ".")
        return digits + "e0" if digits[-4:-3] in numbers.MARKS and "e" not in digits else digits
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | bool) else str(value)
