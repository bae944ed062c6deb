"""The few sorts of type that matter to how a cell is read, and what reads the cells of a column."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, TypeAlias

import pyarrow as pa

from sparkproto.core.arrays import Array

if TYPE_CHECKING:
    from sparkproto.core.cells.in_sql import SqlCell
    from sparkproto.core.cells.levels import Levels

#: A "timestamp" is a date with a time on a wall clock, an "instant" is one with a zone, and a
#: "clock" is a time of day. "months" is Spark's interval of years and months. "numbers" and
#: "texts" are lists of those, and "empty" is a list or a dict whose type no entry has shown.
Sort: TypeAlias = Literal[
    "null",
    "text",
    "number",
    "boolean",
    "date",
    "timestamp",
    "instant",
    "clock",
    "duration",
    "months",
    "numbers",
    "texts",
    "map",
    "struct",
    "empty",
    "other",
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


class Reader:
    """Turns a column's cells into doubles, as a fit did: by a format, by levels, or by a kind.

    A missing value is NaN. An invalid cell raises, or is infinite if the caller `skips` its row.
    """

    missing: Sequence[str] = ()  #: the spellings that stand for no value
    zone: str | None = None  #: if it has one, it is told a time's instant and not its wall clock
    mark: str = "."  #: the decimal mark
    #: Whether it reads a cell as a row of `entries` numbers, which a block has in `extras[key]`.
    is_wide: ClassVar[bool] = False

    @property
    def entries(self) -> int:
        return 0

    @property
    def key(self) -> str:
        raise NotImplementedError

    def takes_whole(self, sort: Sort) -> bool:
        """Whether a column of this sort travels in its own type, and not as text or a double."""
        return self.is_wide

    @property
    def sorts(self) -> frozenset[Sort]:
        """The types of column that it can read."""
        return NUMBERS

    @property
    def spec(self) -> str:
        """What it reads. For a kind, this is how the user would declare it."""
        return "numbers"

    @property
    def is_always_spelt(self) -> bool:
        """Whether even a column of numbers is read by its spellings."""
        return False

    @property
    def levels(self) -> Levels | None:
        """If its values are codes, what they stand for."""
        return None

    @property
    def is_left_out(self) -> bool:
        """If the fit found no levels in the column, it is not read, and may be absent."""
        return self.levels is not None and not self.levels.names

    def require_readable(self, name: str, sort: Sort, given: object) -> None:
        """Refuse a column whose type, `given`, cannot hold what the fit read."""
        if sort not in self.sorts:
            raise unconvertible(name, given, self.spec)

    def read_spelt(self, name: str, spellings: Sequence[str], places: Array, skips: bool) -> Array:
        """The value of each row, which has the spelling at its place."""
        raise NotImplementedError

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        """The same from cells in their own type."""
        raise NotImplementedError

    def sql(self, cell: SqlCell) -> str:
        """The same in SQL, where a missing value is NULL."""
        raise NotImplementedError


def sort_of(kind: pa.DataType) -> Sort:
    if pa.types.is_timestamp(kind):
        return "instant" if kind.tz else "timestamp"
    if pa.types.is_nested(kind):
        return _nested_sort(kind)
    tests: dict[Sort, bool] = {
        "duration": pa.types.is_duration(kind),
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


def _nested_sort(kind: pa.DataType) -> Sort:
    if pa.types.is_struct(kind):
        names = {field.name for field in kind}
        if {"size", "indices", "values"} <= names:  # a Vector
            return "numbers"
        return "struct" if names else "empty"
    if pa.types.is_map(kind):
        return "map"
    entry = getattr(kind, "value_type", pa.binary())
    if pa.types.is_struct(entry) and [field.name for field in entry] == ["key", "value"]:
        return "map"
    lists: dict[Sort, Sort] = {"null": "empty", "text": "texts", "number": "numbers"}
    return lists.get(sort_of(entry), "other")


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
