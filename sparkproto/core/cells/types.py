"""The few sorts of type that matter to how a cell is read, whichever engine holds it."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Literal, TypeAlias

import pyarrow as pa

#: A "timestamp" is a date with a time on a wall clock, an "instant" is one with a zone, and a
#: "clock" is a time of day.
Sort: TypeAlias = Literal[
    "null", "text", "number", "boolean", "date", "timestamp", "instant", "clock", "other"
]
#: What a set of levels or keys are by their spellings. No number can be one of some "words".
Holds: TypeAlias = Literal["boolean", "number", "date", "words", "text"]

TEXT: frozenset[Sort] = frozenset({"null", "text"})
NUMBERS: frozenset[Sort] = TEXT | {"number", "boolean"}
DATES: frozenset[Sort] = TEXT | {"date", "timestamp", "instant"}
PLAIN: frozenset[Sort] = NUMBERS | DATES | {"clock"}
FLAGS = {"false": 0, "true": 1}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")

_PATTERNS: dict[Holds, str] = {
    "boolean": "true|false",
    "number": NUMBER.pattern,
    "date": r"\d{4}-\d\d-\d\d",
    "words": r"(?!(true|false)$)\D*",
}
_SORTS: dict[Holds | None, frozenset[Sort]] = {
    "boolean": NUMBERS,
    "number": NUMBERS,
    "date": DATES,
    "words": TEXT,
}


def sort_of(kind: pa.DataType) -> Sort:
    if pa.types.is_timestamp(kind):
        return "instant" if kind.tz else "timestamp"
    tests: dict[Sort, bool] = {
        "null": pa.types.is_null(kind),
        "text": pa.types.is_string(kind) or pa.types.is_large_string(kind),
        "number": pa.types.is_integer(kind)
        or pa.types.is_floating(kind)
        or pa.types.is_decimal(kind),
        "boolean": pa.types.is_boolean(kind),
        "date": pa.types.is_date(kind),
        "clock": pa.types.is_time(kind),
    }
    return next((sort for sort, is_it in tests.items() if is_it), "other")


def holds_of(spellings: Collection[str]) -> Holds:
    """For trimmed spellings in lower case, none of which is empty."""
    for holds, pattern in _PATTERNS.items():
        if spellings and all(re.fullmatch(pattern, text) for text in spellings):
            return holds
    return "text"


def sorts_for(holds: Holds | None) -> frozenset[Sort]:
    """The types of column that can hold such values."""
    return _SORTS.get(holds, PLAIN)


def unconvertible(name: str, given: object, fitted: str) -> ValueError:
    return ValueError(
        f"column {name!r} is {given}, which cannot be read as {fitted}; cast it, or give the "
        "column as it was at the fit"
    )
