"""What the user has said about a file, and the way to tell them what was guessed."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from sparkproto.core.cells.names import folded_name
from sparkproto.core.messages import ReadingWarning, warn
from sparkproto.io.formula_guard import any_guarded

FORMATS = ("csv", "jsonl", "xlsx", "parquet", "orc", "delta", "table", "spss", "stata", "sas")
Declared = Literal["category", "date"]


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
    guesses_missing: bool = True  #: whether the usual spellings count in text columns too
    raw_codes: bool = False  #: whether a file's value labels are passed over
    keeps_totals: bool = False  #: whether rows of totals and averages are data
    categorical: Sequence[str] = ()  #: columns that are read by their value labels in any case
    numeric: Sequence[str] = ()  #: columns that are read by their codes in any case
    #: By folded name, the decimal mark of a column whose own cells do not show it.
    #: It is "" where the file that a frame came from left the mark in doubt.
    marks: Mapping[str, str] = field(default_factory=dict)
    are_marks_given: bool = False  #: if not, the marks that other columns show come first
    units: Mapping[str, str] = field(default_factory=dict)  #: of columns that were text once
    #: What the file says that a column holds, where the type of its values does not show it.
    declared: Mapping[str, Declared] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)  #: what the file calls each column
    #: By folded name, the folded levels that a model knows in a column.
    levels: Mapping[str, Collection[str]] = field(default_factory=dict)
    blanks: Collection[str] = ()  #: the spellings of "missing" in columns that are numbers by now

    def keeps_guard(self, name: str) -> bool:
        """Whether a model has levels in this column that start as a guarded formula does."""
        return any_guarded(self.levels.get(folded_name(name), ()))


def note(text: str) -> None:
    warn(ReadingWarning, text)
