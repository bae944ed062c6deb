"""Rows as CSV or Parquet, written by the driver or by Spark."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv as pv
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.expressions import column
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.reading.names import is_uri
from sparkproto.tables.files import literal, spark_path

#: A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = re.compile(r"^(?![+-]?[0-9.,]*[0-9]%?\Z)(?=\s*[=+\-@]|[\t\r])")


@dataclass(frozen=True)
class OutputRows:
    """A table's rows with their clusters, ready to be written."""

    _rows: Rows
    count: int
    is_text: bool  #: whether the driver holds them, and read them from a file without types

    @property
    def is_held(self) -> bool:
        """Whether the driver holds them, and so can write them only to its own disk."""
        return isinstance(self._rows, pa.Table)

    def write(self, path: str, format: str = "parquet", one_file: bool = False) -> None:
        """Make a folder of "csv" or "parquet" parts, or `one_file` of rows that are held.

        It raises unless all the rows have arrived.
        """
        rows: Any = self._rows
        if isinstance(rows, pa.Table) and one_file:
            data = _encoded(rows, format)
            # Excel needs the byte-order mark to recognise UTF-8.
            Path(path).write_bytes(
                codecs.BOM_UTF8 * (format == "csv" and not data.isascii()) + data
            )
            return
        if isinstance(rows, pa.Table):
            os.makedirs(path)
            Path(path, f"part-00000.{format}").write_bytes(_encoded(rows, format))
            Path(path, "_SUCCESS").touch()
            return
        _write_frame(rows, format, path)
        arrived = (
            _count_remote(rows.sparkSession, path, format)
            if is_uri(path)
            else _count_local(path, format)
        )
        if arrived != self.count:
            raise ValueError(
                f"the executors' files did not arrive whole ({arrived:,} of {self.count:,} rows); "
                "on a cluster, the output must be a shared folder or a URI"
            )


def _encoded(rows: pa.Table, kind: str) -> bytes:
    """The whole file for rows that the driver holds."""
    if kind == "parquet":
        sink = pa.BufferOutputStream()
        pq.write_table(rows, sink)
        return bytes(sink.getvalue())
    text = io.StringIO()
    # Only a line end with both characters makes the writer quote each of them.
    writer = csv.writer(_Lines(text), lineterminator="\r\n")
    writer.writerow(map(_cell, rows.column_names))
    for batch in rows.to_batches(10_000):
        writer.writerows(zip(*(map(_cell, column.to_pylist()) for column in batch), strict=True))
    return text.getvalue().encode("utf-8", "replace")


def _write_frame(rows: DataFrame, kind: str, folder: str) -> None:
    path = spark_path(folder)
    if kind == "parquet":
        rows.write.parquet(path)
    else:
        spaces = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}
        _for_spreadsheets(rows).write.options(header=True, escape='"', **spaces).csv(path)


def _count_local(folder: str, kind: str) -> int:
    """The rows in the parts that this machine can see."""
    paths = [str(path) for path in Path(folder).glob("part-*")]
    if kind == "parquet":
        return sum(pq.read_metadata(path).num_rows for path in paths)
    options = {
        "read_options": pv.ReadOptions(autogenerate_column_names=True, block_size=1 << 24),
        "parse_options": pv.ParseOptions(newlines_in_values=True),
        "convert_options": pv.ConvertOptions(include_columns=["f0"], column_types={"f0": "binary"}),
    }
    return sum(sum(map(len, pv.open_csv(path, **options))) - 1 for path in paths)


def _count_remote(spark: SparkSession, folder: str, kind: str) -> int:
    reader = spark.read.format(kind).options(header=True, escape='"', multiLine=True)
    try:
        return reader.load(literal(folder)).count()
    except AnalysisException:  # There is no part to take the columns from.
        return 0


class _Lines:
    """Ends each line that it is given with a bare line feed, as Spark does."""

    def __init__(self, text: io.StringIO) -> None:
        self._text = text

    def write(self, line: str) -> None:
        self._text.write(line[:-2] + "\n")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA.sub("'", value)
    if isinstance(value, bool):
        return str(value).lower()
    return value.hex().upper() if isinstance(value, bytes) else value


def _for_spreadsheets(rows: DataFrame) -> DataFrame:
    """Text that would run as a formula gets a leading apostrophe; nested values become JSON."""
    selected = []
    for field in rows.schema.fields:
        values = column(field.name)
        if isinstance(field.dataType, T.StringType):
            values = F.regexp_replace(values, _FORMULA.pattern.replace(r"\Z", r"\z"), "'")
        elif isinstance(field.dataType, T.BinaryType):
            values = F.hex(values)
        elif isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
            values = F.to_json(values)
        elif not isinstance(field.dataType, T.AtomicType):
            values = values.cast("string")
        selected.append(values.alias(_cell(field.name)))
    return rows.select(*selected)
