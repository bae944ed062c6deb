"""Where a saved model's files go: through Spark's file systems, or straight to the local disk.

Both write the same files, so each reads what the other wrote.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from sparkproto.core.arrays import Array
from sparkproto.spark.session import collect_arrow, has_context

#: An array's name, the chunk's number in it, and the chunk's values.
Chunk: TypeAlias = tuple[str, int, Array]

_SPARK_SCHEMA = "name string, chunk int, values array<double>"
_ARROW_SCHEMA = pa.schema(
    [("name", pa.string()), ("chunk", pa.int32()), ("values", pa.list_(pa.float64()))]
)
_PART_BYTES = 32 << 20  # of records in one file, which Spark Connect sends as one message


class Storage(ABC):
    """Every path is that of a folder. A failed read raises whatever the file system does.

    A write adds files to its folder, and each of them appears whole or not at all.
    """

    spark_version: str

    @abstractmethod
    def write_line(self, path: str, line: str) -> None:
        """Add a file under a name that no other has had."""

    @abstractmethod
    def read_lines(self, path: str) -> list[str]: ...

    @abstractmethod
    def write_chunks(self, path: str, chunks: list[Chunk]) -> None: ...

    @abstractmethod
    def read_chunks(self, path: str) -> list[Chunk]: ...

    @abstractmethod
    def write_records(self, path: str, records: Sequence[bytes]) -> None:
        """Byte strings, whose order is not kept."""

    @abstractmethod
    def read_records(self, path: str) -> list[bytes]: ...


class FileStorage(Storage):
    """A file system, where a save may find an older model or a user's own files."""

    @abstractmethod
    def file_names(self, path: str) -> list[str]:
        """Of the files at any depth that Spark would read. A file gives its own name."""

    @abstractmethod
    def remove(self, path: str) -> None:
        """Delete all that is in the folder, if there is one."""


def storage_of(spark: SparkSession) -> FileStorage:
    return HadoopStorage(spark) if has_context(spark) else SparkStorage(spark)


class SparkStorage(FileStorage):
    """Uses only DataFrames, since Spark Connect has no file system to ask."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self.spark_version = spark.version

    def file_names(self, path: str) -> list[str]:
        reader = self._spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:
            files = reader.load(_literal(path)).select("path").collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return []
        return [file.rpartition("/")[2] for (file,) in files]

    def remove(self, path: str) -> None:
        # Overwriting with no rows is the only way to delete, and it leaves the empty folder.
        nothing = self._spark.range(0, 0, 1, 1).selectExpr("id", "'' AS value")
        writer = nothing.write.partitionBy("id").option("partitionOverwriteMode", "static")
        writer.mode("overwrite").text(path)

    def write_line(self, path: str, line: str) -> None:
        self._spark.range(0, 1, 1, 1).select(F.lit(line)).write.mode("append").text(path)
        self._check_arrival(path)

    def read_lines(self, path: str) -> list[str]:
        return [line for (line,) in self._spark.read.text(_literal(path)).collect()]

    def write_chunks(self, path: str, chunks: list[Chunk]) -> None:
        rows = [(name, number, values.tolist()) for name, number, values in chunks]
        frame = self._spark.createDataFrame(rows, _SPARK_SCHEMA)
        frame.coalesce(1).write.mode("append").parquet(path)
        self._check_arrival(path)

    def read_chunks(self, path: str) -> list[Chunk]:
        rows = self._spark.read.schema(_SPARK_SCHEMA).parquet(_literal(path)).collect()
        return [(name, number, np.array(values, dtype=float)) for name, number, values in rows]

    def write_records(self, path: str, records: Sequence[bytes]) -> None:
        for part in _in_parts(records):
            rows = self._spark.createDataFrame([(record,) for record in part], "record binary")
            rows.coalesce(1).write.mode("append").parquet(path)
        self._check_arrival(path)

    def read_records(self, path: str) -> list[bytes]:
        frame = self._spark.read.schema("record binary").parquet(_literal(path))
        batches = collect_arrow(frame)
        found = []
        while batches:
            found += batches.pop().column(0).to_pylist()
        return found

    def _check_arrival(self, path: str) -> None:
        """Spark reports success even when an executor has written to its own host's disk."""
        if not self.file_names(path):
            raise ValueError(
                f"the executors' files did not arrive in {path}; on a cluster, save a model to "
                "a shared folder or a URI"
            )


class HadoopStorage(SparkStorage):
    """Classic Spark can ask the file system, which takes no job and leaves no empty folder."""

    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self._path = spark.sparkContext._jvm.org.apache.hadoop.fs.Path
        self._settings = spark._jsparkSession.sessionState().newHadoopConf()

    def file_names(self, path: str) -> list[str]:
        root = self._path(path)
        system = root.getFileSystem(self._settings)
        names = []
        folders = [root] if system.exists(root) else []
        while folders:
            for entry in system.listStatus(folders.pop()):
                if _is_hidden(name := entry.getPath().getName()):
                    continue
                if entry.isDirectory():
                    folders.append(entry.getPath())
                else:
                    names.append(name)
        return names

    def remove(self, path: str) -> None:
        folder = self._path(path)
        system = folder.getFileSystem(self._settings)
        if not system.delete(folder, True) and system.exists(folder):
            raise OSError(f"{path} could not be deleted")


class LocalStorage(FileStorage):
    """Needs no JVM."""

    spark_version = pyspark.__version__

    def file_names(self, path: str) -> list[str]:
        if os.path.isfile(path):
            return [os.path.basename(path)]
        names = []
        for _, folders, files in os.walk(path):
            folders[:] = [name for name in folders if not _is_hidden(name)]
            names += [name for name in files if not _is_hidden(name)]
        return names

    def remove(self, path: str) -> None:
        if os.path.islink(path):
            os.unlink(path)
        elif os.path.exists(path):
            shutil.rmtree(path)

    def write_line(self, path: str, line: str) -> None:
        with _new_file(path, f"part-00000-{uuid.uuid4()}.txt") as file:
            file.write(f"{line}\n".encode())

    def read_lines(self, path: str) -> list[str]:
        lines: list[bytes] = []
        for part in _parts(path):
            with pa.input_stream(str(part)) as stream:  # Hadoop's settings may have compressed it.
                lines += stream.read().splitlines()
        return [line.decode() for line in lines]

    def write_chunks(self, path: str, chunks: list[Chunk]) -> None:
        import pyarrow.parquet as pq

        columns = {name: [c[i] for c in chunks] for i, name in enumerate(_ARROW_SCHEMA.names)}
        with _new_file(path, "part-00000.snappy.parquet") as file:
            pq.write_table(pa.table(columns, _ARROW_SCHEMA), file, compression="snappy")

    def read_chunks(self, path: str) -> list[Chunk]:
        chunks: list[Chunk] = []
        for table in _tables(path):
            values = [entry.values.to_numpy(zero_copy_only=False) for entry in table["values"]]
            names, numbers = table["name"].to_pylist(), table["chunk"].to_pylist()
            chunks += zip(names, numbers, values, strict=True)
        return chunks

    def write_records(self, path: str, records: Sequence[bytes]) -> None:
        import pyarrow.parquet as pq

        for number, part in enumerate(_in_parts(records)):
            with _new_file(path, f"part-{number:05}.parquet") as file:
                table = pa.table({"record": pa.array(part, pa.binary())})
                pq.write_table(table, file, use_dictionary=False, write_statistics=False)

    def read_records(self, path: str) -> list[bytes]:
        return [row for table in _tables(path) for row in table["record"].to_pylist()]


class MemoryStorage(Storage):
    """A model's folder as compressed JSON, for the models that are too many for a folder each."""

    spark_version = pyspark.__version__

    def __init__(self, packed: bytes = b"") -> None:
        self._files: dict[str, Any] = json.loads(zlib.decompress(packed)) if packed else {}

    def packed(self) -> bytes:
        return zlib.compress(json.dumps(self._files).encode(), 3)

    def write_line(self, path: str, line: str) -> None:
        self._files[path] = line

    def read_lines(self, path: str) -> list[str]:
        return [self._files[path]]

    def write_chunks(self, path: str, chunks: list[Chunk]) -> None:
        self._files[path] = [(name, number, values.tolist()) for name, number, values in chunks]

    def read_chunks(self, path: str) -> list[Chunk]:
        return [(name, at, np.array(values, float)) for name, at, values in self._files[path]]

    def write_records(self, path: str, records: Sequence[bytes]) -> None:
        self._files[path] = [record.hex() for record in records]

    def read_records(self, path: str) -> list[bytes]:
        return [bytes.fromhex(record) for record in self._files[path]]


def _in_parts(records: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    parts = np.cumsum([len(record) for record in records]) // _PART_BYTES
    starts = [*np.unique(parts, return_index=True)[1], len(records)]
    return (records[start:stop] for start, stop in pairwise(starts))


@contextmanager
def _new_file(folder: str, name: str) -> Iterator[BinaryIO]:
    """It is hidden until all of it is on the disk."""
    os.makedirs(folder, exist_ok=True)
    hidden = Path(folder, f".{name}.partial")
    with hidden.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    os.rename(hidden, Path(folder, name))


def _tables(path: str) -> Iterator[pa.Table]:
    import pyarrow.parquet as pq

    for part in _parts(path):
        yield pq.ParquetFile(pa.BufferReader(part.read_bytes())).read(use_threads=False)


def _parts(path: str) -> list[Path]:
    return sorted(file for file in Path(path).iterdir() if not _is_hidden(file.name))


def _is_hidden(name: str) -> bool:
    """Spark skips checksums, markers and unfinished files by their first letter."""
    return name.startswith((".", "_"))


def _literal(path: str) -> str:
    """Spark's readers take a path for a pattern, and its writers do not."""
    return re.sub(r"(?<!\\)([*?\[\]{}])", r"\\\1", path)
