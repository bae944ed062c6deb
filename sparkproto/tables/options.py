"""What the user has said about a file, and where to tell them what was guessed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

FORMATS = ("csv", "jsonl", "xlsx", "parquet", "orc", "delta", "table", "spss", "stata", "sas")


def _ignore(_: str) -> None:
    pass


@dataclass(frozen=True)
class ReadOptions:
    """None means that the reader finds out."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None  #: counted from 1; 0 for a file without a header
    sheet: str | None = None
    missing: Sequence[str] = ()
    raw_codes: bool = False  #: whether a file's value labels are passed over
    categorical: Sequence[str] = ()  #: columns that are read by their value labels in any case
    numeric: Sequence[str] = ()  #: columns that are read by their codes in any case
    note: Callable[[str], None] = _ignore

    def quiet(self) -> ReadOptions:
        """For a second look at the same data."""
        return replace(self, note=_ignore)
