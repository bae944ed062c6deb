"""Columns by the names that people type, and their names in messages."""

from __future__ import annotations

import difflib
from collections.abc import Sequence

from sparkproto.tables.table import Column
from sparkproto.tables.text.header_rows import folded


def find(columns: Sequence[Column], name: str, role: str) -> Column:
    """By the exact name, or else by the only one that differs in case, spaces or underscores."""
    matches = [column for column in columns if column.name == name]
    matches = matches or [column for column in columns if folded(column.name) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    names = [column.name for column in columns]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing(names, 12)}"
    raise ValueError(f"{role} {name!r} is not in the table; {hint}")


def listing(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def find_all(columns: Sequence[Column], typed: Sequence[str], flag: str) -> list[Column]:
    """Each item is one name, or else several with commas between."""
    known = {folded(column.name) for column in columns}
    names = [n for item in typed for n in ([item] if folded(item) in known else item.split(","))]
    found = (find(columns, name.strip(), flag) for name in names if name.strip())
    return list({column.name: column for column in found}.values())
