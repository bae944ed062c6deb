"""Lets large arrays go round a shuffle, through the worker cache, while the rest goes through it.

Spark copies a shuffled byte about ten times. Where all tasks share an executor, they need only
tell each other where the bytes lie. The files are only a cache: a reader may find them lost.
"""

from __future__ import annotations

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sparkproto.engine.passes.worker_cache import WorkerCache

_LEAST_BYTES = 1 << 14  # Smaller arrays cost less to shuffle than to file.


class LostSpoolError(Exception):
    """A spooled array cannot be read here."""


class _Spooled(NamedTuple):
    head: bytes  #: the pickle, without its large arrays
    path: str
    extents: list[tuple[int, int]]  #: the start and length of each of those


class Spool:
    """One task's file. Without a cache, or once there is no room, items are pickled whole."""

    def __init__(self, cache: WorkerCache | None = None) -> None:
        self._cache = cache
        self._path: Path | None = None
        self._size = 0

    def dumps(self, item: Any) -> bytes:
        extents: list[tuple[int, int]] = []

        def stays_in_pickle(array: pickle.PickleBuffer) -> bool:
            if extent := self._append(array.raw()):
                extents.append(extent)
            return not extent

        head = pickle.dumps(item, protocol=5, buffer_callback=stays_in_pickle)
        return pickle.dumps(_Spooled(head, str(self._path), extents)) if extents else head

    def _append(self, content: memoryview) -> tuple[int, int] | None:
        if self._cache is None or len(content) < _LEAST_BYTES:
            return None
        with suppress(OSError):
            self._path = self._path or self._cache.new_path()
            if self._cache.has_room(self._path.parent, len(content)):
                with open(self._path, "ab") as file:
                    if file.tell() == self._size:  # A new file must not pass for a lost one.
                        self._size += file.write(content)
                        return self._size - len(content), len(content)
        self._cache = None
        return None


def loads(packed: Any) -> Any:
    """The item behind the bytes of `Spool.dumps`. Its arrays may be read-only."""
    item = pickle.loads(packed)
    if not isinstance(item, _Spooled):
        return item
    arrays = []
    with suppress(OSError), open(item.path, "rb") as file:
        for start, length in item.extents:
            file.seek(start)
            arrays.append(file.read(length))
    if list(map(len, arrays)) != [length for _, length in item.extents]:
        raise LostSpoolError(item.path)
    return pickle.loads(item.head, buffers=arrays)
