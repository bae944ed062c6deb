"""Where a saved model's files go: through Spark's file systems, or straight to the local disk.

Both write the same files, so each reads what the other wrote.
"""

from __future__ import annotations

import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from sparkproto.kernels.arrays import Array

#: An array's name, the chunk's number in it, and the chunk's values.
Chunk: TypeAlias = tuple[str, int, Array]

_SPARK_SCHEMA = "name string, chunk int, values array<double>"
_ARROW_SCHEMA = pa.schema(
    [("name", pa.string()), ("chunk", pa.int32()), ("values", pa.list_(pa.float64()))]
)


class Storage(ABC):
    """Every path is that of a folder. A failed read raises whatever the file system does."""

    spark_version: str

    @abstractmethod
    def claim(self, path: str, overwrite: bool) -> bool:
        """Make `path` an empty folder. False if it exists and may not be overwritten."""

    @abstractmethod
    def write_line(self, path: str, line: str) -> None: ...

    @abstractmethod
    def read_line(self, path: str) -> str:
        """The first line, or "" if there is none."""

    @abstractmethod
    def write_chunks(self, path: str, chunks: list[Chunk]) -> None: ...

    @abstractmethod
    def read_chunks(self, path: str) -> list[Chunk]: ...


class SparkStorage(Storage):
    def __init__(self, spark: SparkSession) -> None:
        self._spark, self.spark_version = spark, spark.version

    def claim(self, path: str, overwrite: bool) -> bool:
        # Writing no rows works over Connect too, where there is no file system to ask.
        nothing = self._spark.range(0, 0, 1, 1).selectExpr("id", "'' AS value")
        writer = nothing.write.partitionBy("id").option("partitionOverwriteMode", "static")
        try:
            writer.mode("overwrite" if overwrite else "error").text(path)
        except AnalysisException as error:
            if "already exists" not in str(error):
                raise
            return False
        return True

    def write_line(self, path: str, line: str) -> None:
        self._spark.range(0, 1, 1, 1).select(F.lit(line)).write.text(path)
        self._check_arrival(path)

    def read_line(self, path: str) -> str:
        lines = self._spark.read.text(path).head(1)
        return lines[0][0] if lines else ""

    def write_chunks(self, path: str, chunks: list[Chunk]) -> None:
        rows = [(name, number, values.tolist()) for name, number, values in chunks]
        self._spark.createDataFrame(rows, _SPARK_SCHEMA).coalesce(1).write.parquet(path)
        self._check_arrival(path)

    def read_chunks(self, path: str) -> list[Chunk]:
        rows = self._spark.read.schema(_SPARK_SCHEMA).parquet(path).collect()
        return [(name, number, np.array(values, dtype=float)) for name, number, values in rows]

    def _check_arrival(self, path: str) -> None:
        """Spark reports success even when an executor has written to its own host's disk."""
        try:
            files = self._spark.read.text(path).inputFiles()
        except Exception:  # The name reads as a pattern, or the platform does not list files.
            return
        if not files:
            raise ValueError(
                f"the executors' files did not arrive in {path}; on a cluster, save a model to "
                "a shared folder or a URI"
            )


class LocalStorage(Storage):
    """Needs no JVM."""

    spark_version = pyspark.__version__

    def claim(self, path: str, overwrite: bool) -> bool:
        folder = Path(path)
        if folder.exists() or folder.is_symlink():
            if not overwrite:
                return False
            if folder.is_dir() and not folder.is_symlink():
                shutil.rmtree(folder)
            else:
                folder.unlink()
        folder.mkdir(parents=True)
        return True

    def write_line(self, path: str, line: str) -> None:
        _new_part(path, "txt").write_bytes(f"{line}\n".encode())

    def read_line(self, path: str) -> str:
        for part in _parts(path):
            with pa.input_stream(str(part)) as stream:  # Hadoop's settings may have compressed it.
                if content := stream.read():
                    return content.decode().partition("\n")[0]
        return ""

    def write_chunks(self, path: str, chunks: list[Chunk]) -> None:
        import pyarrow.parquet as pq

        columns = {name: [c[i] for c in chunks] for i, name in enumerate(_ARROW_SCHEMA.names)}
        with _new_part(path, "snappy.parquet").open("wb") as file:
            pq.write_table(pa.table(columns, _ARROW_SCHEMA), file, compression="snappy")

    def read_chunks(self, path: str) -> list[Chunk]:
        import pyarrow.parquet as pq

        chunks: list[Chunk] = []
        for part in _parts(path):
            table = pq.ParquetFile(pa.BufferReader(part.read_bytes())).read(use_threads=False)
            values = [entry.values.to_numpy(zero_copy_only=False) for entry in table["values"]]
            names, numbers = table["name"].to_pylist(), table["chunk"].to_pylist()
            chunks += zip(names, numbers, values, strict=True)
        return chunks


def _new_part(path: str, ending: str) -> Path:
    Path(path).mkdir()
    return Path(path, f"part-00000.{ending}")


def _parts(path: str) -> list[Path]:
    """The files that Spark would read: it skips checksums and markers by their first letter."""
    return sorted(file for file in Path(path).iterdir() if not file.name.startswith((".", "_")))
