"""Decoded blocks in a file on the executor, memory-mapped by each pass.

Sending a partition from the JVM to Python costs several times the arithmetic of a pass. The file
is only a cache: a task that cannot find it says so, and the partition is read from Spark again.
It lies in a folder that only its user can read, inside Spark's local directories where the
executor has them, so that Spark removes it at exit should the fit's own clean-up not arrive.
"""

from __future__ import annotations

import hashlib
import mmap
import os
import pickle
import shutil
import stat
import tempfile
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from sparkproto.core.block import Block, Memo

_PREFIX = "sparkproto-"
_ALIGNMENT_BYTES = 64  # a line of the processor's cache, at which each mapped array starts
_ABANDONED_SECONDS = 24 * 3600  # A folder that got no new file for a day is taken for a dead fit's.
_MAX_OPEN_FILES = 64  # well within the usual limit of 1,024 descriptors
# Mapping all of a block's pages at once is several times faster than faulting them in.
_MAP_OPTIONS: dict[str, Any] = (
    {"flags": mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0), "prot": mmap.PROT_READ}
    if os.name == "posix"
    else {"access": mmap.ACCESS_READ}
)


@dataclass(frozen=True)
class CacheFile:
    """Where one partition's blocks lie. `extents` has the start and length of each one's pieces."""

    path: str
    size: int
    extents: tuple[tuple[tuple[int, int], ...], ...]


@dataclass(frozen=True)
class WorkerCache:
    """One fit's share of every executor's disk."""

    token: str
    limit: int  #: bytes on each executor

    def write(self, blocks: Iterable[Block]) -> CacheFile | None:
        """Store `blocks`, or stop part of the way and return None if there is no room."""
        path = None
        extents = []
        saved = None
        try:
            path = self._new_path()
            with open(path, "xb") as file:
                for block in blocks:
                    if not self.has_room(path.parent, block.values.dtype.itemsize * block.size):
                        return None
                    extents.append(_append(file, block))
                size = file.tell()
            saved = CacheFile(str(path), size, tuple(extents))
        except OSError:
            return None
        finally:
            if path and not saved:
                path.unlink(missing_ok=True)
        return saved

    def read(self, saved: CacheFile) -> Iterator[Block] | None:
        """The blocks, or None if the file is not whole and here."""
        path = Path(saved.path)
        try:
            if not _is_private(path.parent) or path.stat().st_size != saved.size:
                return None
            file = open(path, "rb")  # noqa: SIM115 (the generator closes it)
        except OSError:
            return None
        return self._mapped_blocks(file, saved)

    def remove(self, folders: Iterable[str]) -> set[str]:
        """Delete this fit's folder here, and those of `folders` that can be reached from here."""
        found = {*folders, str(self._folder())}
        found = {path for path in found if Path(path).name == self._folder().name}
        found = {path for path in found if os.path.isdir(path)}
        for path in found:
            _remove_tree(path)
        return found

    def _new_path(self) -> Path:
        """An unused name in this fit's private folder, which is made if need be."""
        folder = self._folder()
        if not folder.exists():
            _remove_abandoned(folder.parent)
            folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder):
            raise PermissionError(f"{folder} is not private")
        return folder / uuid.uuid4().hex

    def has_room(self, folder: Path, size: int) -> bool:
        """Within the limit, and never more than the space that is left free."""
        used = size
        for entry in os.scandir(folder):
            with suppress(FileNotFoundError):
                used += entry.stat().st_size
        return used <= min(self.limit, shutil.disk_usage(folder).free)

    def _folder(self) -> Path:
        root = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.gettempdir()
        return Path(root) / f"{_PREFIX}{self.token}"

    def _mapped_blocks(self, file: BinaryIO, saved: CacheFile) -> Iterator[Block]:
        with file:
            for index, pieces in enumerate(saved.extents):
                memo = _FileMemo(self, Path(f"{saved.path}-memos"), str(index))
                yield replace(_load(file, pieces), memo=memo)


class _Mapped(NamedTuple):
    pieces: tuple[tuple[int, int], ...]


class _FileMemo(Memo):
    """A block's memo, kept beside the partition's file since any worker may run the next pass."""

    def __init__(self, cache: WorkerCache, folder: Path, name: str) -> None:
        self._cache, self._folder, self._name = cache, folder, name

    def get(self, slot: str) -> Any:
        try:
            with open(self._path(slot), "rb") as file:
                value = pickle.load(file)
                return _load(file, value.pieces) if isinstance(value, _Mapped) else value
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def put(self, slot: str, value: Any) -> None:
        path = self._path(slot)
        draft = self._folder / uuid.uuid4().hex
        is_block = isinstance(value, Block)
        content = b"" if is_block else pickle.dumps(value, protocol=5)
        # An empty file of the memos' joint size lets `has_room` count them in one look.
        ledger = self._folder.with_suffix(".size")
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            size = 8 * (value.size + len(value)) if is_block else len(content)
            growth = size - (path.stat().st_size if path.exists() else 0)
            if growth > 0:
                if not self._cache.has_room(self._folder.parent, growth):
                    return
                with open(ledger, "ab") as file:
                    file.truncate(file.tell() + growth)
            with open(draft, "wb") as file:
                if is_block:  # Its arrays follow a first page that says where they lie.
                    file.seek(mmap.ALLOCATIONGRANULARITY)
                    content = pickle.dumps(_Mapped(_append(file, value)))
                    file.seek(0)
                file.write(content)
            path.unlink(missing_ok=True)  # ext4 writes a file to disk at once if it replaces one.
            draft.replace(path)

    def child(self, name: str) -> Memo:
        return _FileMemo(self._cache, self._folder, f"{self._name}/{name}")

    def _path(self, slot: str) -> Path:
        return self._folder / hashlib.sha256(f"{self._name}/{slot}".encode()).hexdigest()[:32]


def _append(file: BinaryIO, block: Block) -> tuple[tuple[int, int], ...]:
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(block, protocol=5, buffer_callback=arrays.append)
    pieces = []
    for piece in (memoryview(head), *(array.raw() for array in arrays)):
        file.write(bytes(-file.tell() % _ALIGNMENT_BYTES))
        pieces.append((file.tell(), file.write(piece)))
    return tuple(pieces)


def _load(file: BinaryIO, pieces: tuple[tuple[int, int], ...]) -> Block:
    base = pieces[0][0] - pieces[0][0] % mmap.ALLOCATIONGRANULARITY
    view = memoryview(mmap.mmap(file.fileno(), sum(pieces[-1]) - base, offset=base, **_MAP_OPTIONS))
    head, *arrays = (view[start - base : start - base + length] for start, length in pieces)
    return pickle.loads(head, buffers=arrays)


def _is_private(folder: Path) -> bool:
    """Only then is it safe to unpickle what the folder holds."""
    status = folder.lstat()
    if os.name != "posix":
        return stat.S_ISDIR(status.st_mode)
    is_ours = status.st_uid == os.geteuid()
    return stat.S_ISDIR(status.st_mode) and is_ours and not status.st_mode & 0o077


def _remove_tree(folder: str) -> None:
    """The names go at once. Freeing the pages takes 0.4 s a gigabyte, which need not be waited for.

    It happens when the last descriptor of a file is closed, so a thread closes them.
    """
    held = ExitStack()
    if os.name == "posix":
        with suppress(OSError):
            for entry in islice(filter(os.DirEntry.is_file, os.scandir(folder)), _MAX_OPEN_FILES):
                held.callback(os.close, os.open(entry, os.O_RDONLY))
    shutil.rmtree(folder, ignore_errors=True)
    threading.Thread(target=held.close).start()


def _remove_abandoned(root: Path) -> None:
    """Clear what a killed driver left on an executor that lives on."""
    for folder in root.glob(_PREFIX + "[0-9a-f]" * 32):
        with suppress(OSError):
            if _is_private(folder) and time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder)
