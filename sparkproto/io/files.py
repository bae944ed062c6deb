"""The files that a path, a pattern or a URI stands for, as Spark or Arrow lists them."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, NoReturn

from pyarrow import fs
from pyspark.errors import AnalysisException

from sparkproto.core.cells.names import is_uri
from sparkproto.core.messages import option
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import last_lines

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkproto.io.table import GetSpark

_SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), "csv"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".xlsx", ".xlsm"), "xlsx"),
    ".orc": "orc",
}
#: The first lines that are fetched of a remote file, and that give the order of JSON's keys.
HEAD_LINES = 2000
#: Enough of a file's end for its footnotes and some rows above them.
_TAIL_BYTES = 1 << 18
_WILDCARD = re.compile(r"[*?\[{]")


def spark_path(path: str) -> str:
    """A bare path is on this machine, though Spark would look on the cluster's file system."""
    if is_uri(path):
        return path
    path = os.path.abspath(path)
    # Databricks mounts its storage at these, and denies Spark the mounts. macOS has /Volumes too.
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and path.startswith(("/Volumes/", "/dbfs/")):
        return "dbfs:" + path.removeprefix("/dbfs")
    return "file:" + path


def literal(path: str) -> str:
    """For Spark's readers, which take every path for a pattern."""
    return _escaped(spark_path(path))


def _escaped(path: str) -> str:
    return re.sub(r"([*?\[\]{}])", r"\\\1", path)


def format_of(path: str) -> str | None:
    name = re.sub(r"\.(gz|bz2)$", "", path.lower())
    return _SUFFIXES.get(PurePath(name).suffix)


@dataclass(frozen=True)
class Files:
    source: str
    paths: list[str]
    sizes: list[int]
    spark: GetSpark
    is_folder: bool = False
    is_all: bool = False  #: whether they are all that Spark finds in that folder

    @property
    def is_local(self) -> bool:
        return not is_uri(self.source)

    @property
    def is_single(self) -> bool:
        return len(self.paths) == 1 and not self.is_partitioned

    def head(self, place: int, limit: int | None) -> tuple[bytes, bool]:
        """Up to `limit` bytes of a file, decompressed, and whether that is all of it."""
        path = self.paths[place]
        if self.is_local or limit is None:
            with open(path, "rb") as file:
                data = _unpacked(file, -1 if limit is None else limit + 1)
        elif self.sizes[place] <= limit:
            whole = self.spark().read.format("binaryFile").load(literal(path)).select("content")
            data = _unpacked(io.BytesIO(whole.collect()[0][0]), limit + 1)
        else:
            lines = self.spark().read.text(literal(path), lineSep="\n")
            first = lines.selectExpr("cast(value AS binary)").head(HEAD_LINES)
            return b"".join(line[0] + b"\n" for line in first)[:limit], False
        return data[:limit], limit is None or len(data) <= limit

    def tails(self, paths: Sequence[str], is_wide: bool) -> list[bytes]:
        """The end of each of these files of text, decompressed. Its first line may be cut.

        Spark finds the ends that this machine cannot seek to, unless a line break `is_wide`, as in
        UTF-16.
        """
        found = {path: _tail(path) if self.is_local else None for path in paths}
        tails = [tail for tail in found.values() if tail is not None]
        others = [literal(path) for path, tail in found.items() if tail is None]
        if is_wide or not others:
            return tails
        end = "_metadata.file_block_start + _metadata.file_block_length"
        lines = self.spark().read.text(others)
        placed = lines.where(f"{end} + {_TAIL_BYTES} > _metadata.file_size").selectExpr(
            "xxhash64(_metadata.file_path) AS file", "_metadata.file_block_start", "binary(value)"
        )
        pieces = sorted(placed.mapInArrow(last_lines, "file long, at long, text binary").collect())
        by_file = groupby(pieces, itemgetter(0))
        return tails + [b"\n".join(piece[2] for piece in own) for _, own in by_file]

    def load(self, reader: Any, **options: Any) -> DataFrame:
        """All the files as one frame. Folders named `key=value` add a column."""
        if self.is_partitioned:
            options["basePath"] = spark_path(self.source)
        else:
            options["recursiveFileLookup"] = True
        # Spark lists a folder much faster than it looks up each file in it.
        paths = [self.source] if self.is_all else self.paths
        return reader.options(**options).load([literal(path) for path in paths])

    @property
    def is_partitioned(self) -> bool:
        parents = {PurePath(path).parent.name for path in self.paths}
        is_nested = self.is_folder and parents != {PurePath(self.source).name}
        return is_nested and all("=" in name for name in parents)


Listing = list[tuple[str, int]]  #: paths and sizes


def list_files(source: str, spark: GetSpark | None) -> Listing:
    """By the session if there is one. One local file is found without it."""
    is_there = not is_uri(source) and os.path.exists(source)
    if is_there and not (os.path.isdir(source) or os.path.isfile(source)):
        raise ValueError("it is a pipe or a device; save the data to a file first")
    if is_uri(source):
        return sorted(_listed_by_spark(source, spark or no_spark))
    if spark is None or _is_one_file(source) or not (is_there or _WILDCARD.search(source)):
        listed = sorted(_listed_by_arrow(source))
    else:
        pattern = literal(source) if is_there else os.path.join(_escaped(os.getcwd()), source)
        found = _listed_by_spark(spark_path(pattern), spark)
        listed = sorted((_on_this_machine(path), size) for path, size in found)
    if len(listed) > 1:
        _refuse_loops(listed)
    return listed


def no_spark() -> NoReturn:
    raise ValueError("only Spark can read this; pass a session as spark")


def data_files(source: str, listed: Listing, options: ReadOptions, spark: GetSpark) -> Files:
    """Those that hold data: not hidden, not empty, and of one format."""
    is_folder = os.path.isdir(source)
    if is_uri(source) and not _WILDCARD.search(source):
        is_folder = [PurePath(path).name for path, _ in listed] != [PurePath(source).name]
    # Spark lets a wildcard match what is hidden, such as the unfinished files in `_temporary`.
    whole = spark_path(source)
    spelt = {*PurePath(whole).parts, *re.split("[/{,}]", whole)}
    shown = [
        (path, size)
        for path, size in listed
        if size and not any(map(_is_hidden, {*PurePath(path).parts} - spelt))
    ]
    if not shown:
        raise ValueError("the folder holds no data" if is_folder else "the file is empty")
    formats = {format_of(path) for path, _ in shown} - {None}
    if options.format in formats:
        formats = {options.format}
    if len(formats) > 1:
        kinds = " and ".join(sorted(map(str, formats)))
        raise ValueError(f"there are {kinds} files; choose one kind with {option('format')}")
    kept = {path: size for path, size in shown if not formats or format_of(path) in formats}
    if others := [path for path, _ in shown if path not in kept]:
        note(f"files of another kind were not read, such as {PurePath(others[0]).name!r}")
    is_all = is_folder and len(kept) == len(listed)
    return Files(source, list(kept), list(kept.values()), spark, is_folder, is_all)


def _is_one_file(source: str) -> bool:
    """Or a folder of one part at most, as the command writes a small table's rows."""
    if not os.path.isdir(source):
        return os.path.isfile(source)
    names = [name for name in os.listdir(source) if name != "_SUCCESS" and name[0] != "."]
    return len(names) <= 1 and all(os.path.isfile(os.path.join(source, name)) for name in names)


def _is_hidden(name: str) -> bool:
    """Spark's rule, and the lock file that Excel keeps beside an open workbook."""
    is_marker = name.startswith("_") and "=" not in name
    return is_marker or name.startswith((".", "~$")) or name.endswith("._COPYING_")


def _listed_by_spark(pattern: str, spark: GetSpark) -> Listing:
    reader = spark().read.format("binaryFile").option("recursiveFileLookup", True)
    try:
        return [(path, size) for path, size in reader.load(pattern)["path", "length"].collect()]
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        raise ValueError("there is no such file or folder") from None


def _on_this_machine(listed: str) -> str:
    """The reverse of `spark_path`."""
    if listed.startswith("dbfs:"):
        return re.sub("^/dbfs(?=/Volumes/)", "", "/dbfs" + listed.removeprefix("dbfs:"))
    return re.sub("^file:(/(?=[A-Za-z]:))?", "", listed)


def _listed_by_arrow(source: str) -> Iterator[tuple[str, int]]:
    matches = [source] if os.path.exists(source) else _matches(source)
    if not matches:
        raise ValueError(
            f"there is no such file or folder; for a catalog table add {option('format', 'table')}"
        )
    for match in map(os.path.abspath, matches):
        asked = fs.FileSelector(match, recursive=True) if os.path.isdir(match) else [match]
        found = fs.LocalFileSystem().get_file_info(asked)
        yield from ((info.path, info.size) for info in found if info.is_file)


def _matches(pattern: str) -> set[str]:
    """Spark's patterns have `{a,b}` too."""
    if not (found := re.fullmatch(r"(.*)\{([^{}]*)\}(.*)", pattern)):
        return set(glob.glob(pattern))
    return {path for part in found[2].split(",") for path in _matches(found[1] + part + found[3])}


def _refuse_loops(listed: Listing) -> None:
    """Spark follows such a link some forty times, and reads every row as often."""
    for folder in sorted({folder for path, _ in listed for folder in Path(path).parents}):
        if folder.is_symlink() and any(map(folder.samefile, folder.parents)):
            raise ValueError(f"{folder} links to a folder that holds it; remove the link")


def _tail(path: str) -> bytes | None:
    """None if the file is compressed. The first bytes are kept, for a byte-order mark."""
    with open(path, "rb") as file:
        start = _unpacked(file, 4)
        file.seek(0)
        if file.read(4) != start:
            return None
        file.seek(max(os.path.getsize(path) - _TAIL_BYTES, 4) // 4 * 4)
        return start + file.read()


def _unpacked(file: Any, limit: int) -> bytes:
    magic = file.read(10)
    file.seek(0)
    try:
        if magic.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=file).read(limit)
        if re.match(rb"BZh[1-9]1AY&SY", magic):
            return bz2.BZ2File(file).read(limit)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the compressed file is damaged ({error})") from None
    return bytes(file.read(limit))
