"""The names of columns and of files, as people type them."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from urllib.parse import unquote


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
