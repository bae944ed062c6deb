"""The rows of the results as CSV or Parquet, written by the driver or by Spark."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkproto.tables.files import spark_path

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

#: A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = re.compile(r"^(?![+-]?[0-9.,]*[0-9]%?\Z)(?=\s*[=+\-@]|[\t\r])")


def encoded(rows: pa.Table, kind: str) -> bytes:
    """The whole file for rows that the driver holds."""
    if kind == "parquet":
        import pyarrow.parquet as pq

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


def marked(data: bytes) -> bytes:
    """Excel needs the byte-order mark to recognise UTF-8."""
    return data if data.isascii() else codecs.BOM_UTF8 + data


def write_parts(rows: DataFrame, kind: str, folder: str) -> None:
    path = spark_path(folder)
    if kind == "parquet":
        rows.write.parquet(path)
    else:
        spaces = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}
        _for_spreadsheets(rows).write.options(header=True, escape='"', **spaces).csv(path)


def count_local(paths: Iterable[str], kind: str) -> int:
    """The rows in the parts that this machine can see."""
    import pyarrow.csv as pv
    import pyarrow.parquet as pq

    if kind == "parquet":
        return sum(pq.read_metadata(path).num_rows for path in paths)
    options = {
        "read_options": pv.ReadOptions(autogenerate_column_names=True, block_size=1 << 24),
        "parse_options": pv.ParseOptions(newlines_in_values=True),
        "convert_options": pv.ConvertOptions(include_columns=["f0"], column_types={"f0": "binary"}),
    }
    return sum(sum(map(len, pv.open_csv(path, **options))) - 1 for path in paths)


def count_remote(spark: SparkSession, folder: str, kind: str) -> int:
    reader = spark.read.format(kind)
    return reader.options(header=True, escape='"', multiLine=True).load(folder).count()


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
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    from sparkproto.engine.reading.columns import column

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
