"""The names of columns and of files, as people type them."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import unquote

from sparkproto.core.messages import listing, option


def folded_name(name: str) -> str:
    """A name without what people type differently: case, spaces and underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name)).strip().casefold()


def places_of(name: str, names: Sequence[str]) -> list[int]:
    """Of the `names` that are `name`: exactly, or else in any case, or else when folded."""
    for fold in (str, str.lower, folded_name):
        wanted = fold(name)
        if places := [at for at, own in enumerate(names) if fold(own) == wanted]:
            break
    return places


def find(columns: Sequence[Any], name: str, role: str) -> Any:
    """The column with this exact name, or else the only one that has it when folded."""
    names = [column.name for column in columns]
    if len(places := places_of(name, names)) == 1:
        return columns[places[0]]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing(names, 12)}"
    raise ValueError(f"{role} {name!r} is not in the table; {hint}")


def find_all(columns: Sequence[Any], typed: Sequence[str], param: str) -> list[Any]:
    """Each item is one name, or else several with commas between."""
    known = {folded_name(column.name) for column in columns}
    names = [
        n
        for item in typed
        for n in ([item] if folded_name(item) in known else map(str.strip, item.split(",")))
    ]
    found = (find(columns, name, option(param)) for name in names if name.strip())
    return list({column.name: column for column in found}.values())


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    lowered, name, count = {name.lower() for name in taken}, wanted, 1
    while name.lower() in lowered:
        count += 1
        name = f"{wanted}_{count}"
    return name


def is_uri(source: str) -> bool:
    """One letter before the colon is a Windows drive."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", source))


def local_path(path: str) -> str:
    """Where this machine has what a `file:` URI names, or a Databricks volume. Others stay."""
    bare = re.sub(r"^file:(//(localhost)?)?(?=/)|^dbfs:(?=/Volumes/)", "", path)
    # Hadoop writes a space in a URI as it is, and everyone else as %20.
    return bare if bare == path or os.path.exists(bare) else unquote(bare)
