"""The apostrophe that keeps a spreadsheet from running a cell. Runs on executors too."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

_START = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r" *[+-]?[0-9.,]*[0-9](?:[eE][+-]?[0-9]+)?%? *"
#: Where the apostrophe goes: before a cell that starts as a formula does, unless it is a number.
FORMULA = re.compile(rf"^(?!{_NUMBER}\Z)(?={_START})")
_GUARDED = re.compile(f"^'({_START})")


def guarded(text: str) -> str:
    return FORMULA.sub("'", text)


def unguarded_name(name: str) -> str:
    return _GUARDED.sub(r"\1", name)


def unguarded(cells: pa.Array) -> pa.Array:
    """Trimmed cells, as they were before they were guarded."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, _GUARDED.pattern, r"\1"))


def any_guarded(texts: Iterable[str]) -> bool:
    return any(map(_GUARDED.match, texts))
