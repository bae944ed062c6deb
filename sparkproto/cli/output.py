"""The output folder. Results are written aside, and take the place of the old ones at the end."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

_STAGING, _ASIDE, _CLAIM = ".partial-", ".replaced-", "_running"
_MODEL, _SUMMARY = "model", "summary.json"
ROWS = ("rows.csv", "rows.parquet")


def is_uri(path: str) -> bool:
    parts = urlsplit(path)  # A scheme of one letter is a Windows drive.
    return len(parts.scheme) > 1 and bool(parts.netloc or parts.path.startswith("/"))


class _LocalFiles:
    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def names(self, folder: str) -> list[str] | None:
        """None if it is a file."""
        return os.listdir(folder) if os.path.isdir(folder) else None

    def make(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)

    def write(self, path: str, data: bytes) -> None:
        Path(path).write_bytes(data)

    def move(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, folder: str) -> None:
        shutil.rmtree(folder, ignore_errors=True)

    def lock(self, folder: str, held: ExitStack) -> bool:
        """Until `held` closes or the process dies. False where there are no such locks."""
        try:
            import fcntl

            held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"another run is writing to {folder}; wait for it, or choose another --output"
            ) from None
        except (ImportError, OSError):
            return False
        return True


class _HadoopFiles(_LocalFiles):
    """Any file system that Spark's JVM can reach."""

    def __init__(self, uri: str, spark: Any) -> None:
        try:
            self._path = spark.sparkContext._jvm.org.apache.hadoop.fs.Path
        except Exception:  # Each platform refuses with an exception of its own.
            raise ValueError(
                "over Spark Connect, --output must be a folder that this machine and the server "
                "both see under the same path, not a URI"
            ) from None
        self._system = self._path(uri).getFileSystem(spark._jsc.hadoopConfiguration())

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(self._path(path)))

    def names(self, folder: str) -> list[str] | None:
        if not self._system.getFileStatus(self._path(folder)).isDirectory():
            return None
        return [entry.getPath().getName() for entry in self._system.listStatus(self._path(folder))]

    def make(self, folder: str) -> None:
        self._system.mkdirs(self._path(folder))

    def write(self, path: str, data: bytes) -> None:
        stream = self._system.create(self._path(path))
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def move(self, source: str, target: str) -> None:
        if not self._system.rename(self._path(source), self._path(target)):
            raise OSError(f"could not move {source} to {target}")

    def remove(self, folder: str) -> None:
        self._system.delete(self._path(folder), True)

    def lock(self, folder: str, held: ExitStack) -> bool:
        return False


class OutputFolder:
    """Owns the entries of `folder` that are named in `entries`, and touches no others."""

    def __init__(
        self, folder: str, entries: Sequence[str], overwrite: bool, spark: Callable[[], Any]
    ) -> None:
        if not folder:
            raise ValueError("--output is empty; name a folder")
        self.folder, self._entries = folder.rstrip("/") or folder, entries
        self._spark = spark
        self._save_model: Callable[[], None] | None = None
        self._files = _HadoopFiles(folder, spark()) if is_uri(folder) else _LocalFiles()
        self._staging = f"{self.folder}/{_STAGING}{uuid.uuid4().hex[:12]}"
        self._is_new, self._overwrite = not self._files.exists(self.folder), overwrite
        present = [] if self._is_new else self._files.names(self.folder)
        if present is None:
            raise ValueError(f"--output {folder} is a file; name a folder")
        self._refuse_existing(name for name in present if not name.startswith("."))
        self._refuse_existing(name for name in present if name.startswith(_ASIDE))
        if _MODEL in entries and self._metadata_files(self.folder):
            raise ValueError(
                f"--output {folder} is a saved model, which would hide the new one; choose another"
            )

    def _metadata_files(self, model: str) -> set[str]:
        """Each save gives this file a new name."""
        folder = f"{model}/metadata"
        names = self._files.names(folder) if self._files.exists(folder) else None
        return {name for name in names or () if name.startswith("part-")}

    def _refuse_existing(self, names: Iterable[str]) -> None:
        if not self._overwrite and any(names):
            raise ValueError(
                f"--output {self.folder} already exists; pass --overwrite to replace it"
            )

    def refuse_to_replace(self, path: str) -> None:
        """The input must outlive the run, and must not take in the results the next time."""
        if _place(self.folder).is_relative_to(_place(path)):
            raise ValueError(f"--output lies inside the input, {path}; choose another")
        for entry in self._entries:
            if _place(path).is_relative_to(_place(f"{self.folder}/{entry}")):
                raise ValueError(f"the results would replace {path}; choose another --output")

    @contextmanager
    def staged(self) -> Iterator[None]:
        """What is written inside appears only if the block succeeds.

        Where the folder can be locked, a second run is refused at once. Elsewhere the first to
        finish clears the others' work, as it may be a killed run's, and they are refused then.
        """
        self._files.make(self.folder)
        with ExitStack() as held:
            if self._files.lock(self.folder, held):
                self._clear(_STAGING)
            if self._is_new:
                held.callback(self._remove_if_empty, self.folder)
            held.callback(self._files.remove, self._staging)
            self._write(_CLAIM, b"")
            self._refuse_overtaken()
            yield
            self._refuse_overtaken()
            self._publish()
            self._clear(_STAGING, _ASIDE)

    def _refuse_overtaken(self) -> None:
        if not self._files.exists(f"{self._staging}/{_CLAIM}"):
            raise ValueError(f"another run has written to {self.folder}; choose another --output")
        self._refuse_existing(e for e in self._entries if self._files.exists(f"{self.folder}/{e}"))

    def _clear(self, *prefixes: str) -> None:
        for name in self._files.names(self.folder) or ():
            if name[:-12] in prefixes and re.fullmatch("[0-9a-f]{12}", name[-12:]):
                self._files.remove(f"{self.folder}/{name}")

    def write_text(self, entry: str, text: str) -> None:
        self._write(entry, text.encode("utf-8", "replace"))

    def write_in(self, entry: str, save: Callable[[str], None]) -> None:
        """`save` is given the path or URI to make the entry at."""
        save(f"{self._staging}/{entry}")

    def copy_in(self, entry: str, save: Callable[[str], None]) -> None:
        """The same, for a `save` that can write only to this machine's disk."""
        with tempfile.TemporaryDirectory() as scratch:
            save(os.path.join(scratch, entry))
            for path in filter(Path.is_file, Path(scratch).rglob("*")):
                self._write(path.relative_to(scratch).as_posix(), path.read_bytes())

    def write_model(self, model: Any) -> None:
        """It is saved at the end, over the old one, so that one of the two loads at any time."""
        writer = model.write().overwrite()
        writer = writer.session(self._spark()) if is_uri(self.folder) else writer.local()
        self._save_model = partial(writer.save, f"{self.folder}/{_MODEL}")

    def _write(self, name: str, data: bytes) -> None:
        path = f"{self._staging}/{name}"
        self._files.make(path.rpartition("/")[0])
        self._files.write(path, data)

    def _publish(self) -> None:
        # Outside the staging folder, so that the old results survive even a failure to move back.
        aside = f"{self.folder}/{_ASIDE}{self._staging[-12:]}"
        self._files.make(aside)
        with ExitStack() as undo:

            def move(entries: Iterable[str], source: str, target: str) -> None:
                for entry in entries:
                    if self._files.exists(f"{source}/{entry}"):
                        self._files.move(f"{source}/{entry}", f"{target}/{entry}")
                        undo.callback(self._files.move, f"{target}/{entry}", f"{source}/{entry}")

            def swap(entries: Sequence[str]) -> None:
                move(entries, self.folder, aside)
                move(entries, self._staging, self.folder)
                undo.pop_all()

            undo.callback(self._remove_if_empty, aside)
            if self._save_model is None:
                return swap(self._entries)
            # Rows never lie beside another run's model. The summary stays for now, since a model
            # of format 1 or 2 reads its units there.
            results = [entry for entry in self._entries if entry != _MODEL]
            move([entry for entry in results if entry != _SUMMARY], self.folder, aside)
            if not self._files.exists(model := f"{self.folder}/{_MODEL}"):
                undo.callback(self._files.remove, model)
            before = self._metadata_files(model)
            try:
                self._save_model()
            finally:
                # Once the old model has gone, the only way is forward, even after a failure.
                if self._metadata_files(model) != before:
                    undo.pop_all()
                    swap(results)

    def _remove_if_empty(self, folder: str) -> None:
        with suppress(OSError):
            if not self._files.names(folder):
                self._files.remove(folder)


def _place(path: str) -> Path:
    is_remote = is_uri(path) and not path.startswith("file:")
    return Path(path) if is_remote else Path(path.removeprefix("file:")).resolve()
