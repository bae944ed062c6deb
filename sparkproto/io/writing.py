"""Rows as CSV or Parquet, written by the driver or by Spark."""

from __future__ import annotations

import codecs
import csv
import io
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pv
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.cells.names import is_uri
from sparkproto.io import carried
from sparkproto.io.files import literal, spark_path
from sparkproto.io.formula_guard import FORMULA, guarded
from sparkproto.spark import session
from sparkproto.spark.reading.expressions import column
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.row_step import vectorised

_CSV: dict[str, Any] = {
    "header": True,
    "escape": '"',
    "ignoreLeadingWhiteSpace": False,
    "ignoreTrailingWhiteSpace": False,
    # By default, Spark stops at milliseconds.
    "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
    "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
}
#: Other programs take Spark's default, INT96, for times without a zone, and overflow in 2262.
_TIMESTAMPS = "spark.sql.parquet.outputTimestampType"
#: The first version of Parquet that has nanoseconds, which old PyArrow does not choose itself.
_PARQUET_VERSION = "2.6"


@dataclass(frozen=True)
class OutputRows:
    """A table's rows with their clusters, ready to be written."""

    _rows: Rows
    count: int
    is_text: bool  #: whether the driver holds them, and read them from a file without types
    _carried: Mapping[str, pa.DataType] = field(default_factory=dict)  #: see `Table.carried_types`

    @property
    def is_held(self) -> bool:
        """Whether the driver holds them, and so can write them only to its own disk."""
        return isinstance(self._rows, pa.Table)

    def write(self, path: str, format: str = "parquet", one_file: bool = False) -> None:
        """Make a folder of "csv" or "parquet" parts, or `one_file` of rows that are held.

        It raises unless all the rows have arrived.
        """
        if not isinstance(self._rows, pa.Table):
            return self._write_in_spark(self._rows, path, format)
        if not one_file:
            os.makedirs(path)
        file = Path(path) if one_file else Path(path, f"part-00000.{format}")
        if format == "parquet":
            pq.write_table(_with_numbers(self._rows, self._carried), file, version=_PARQUET_VERSION)
        else:
            data = _as_csv(self._rows)
            # Excel needs the mark to recognise UTF-8.
            file.write_bytes(codecs.BOM_UTF8 + data if one_file and not data.isascii() else data)
        if not one_file:
            Path(path, "_SUCCESS").touch()

    def _write_in_spark(self, rows: DataFrame, path: str, kind: str) -> None:
        # Only Arrow can write Parquet's other types, and it can reach only this machine's disk.
        can_restore = kind == "parquet" and not is_uri(path)
        later = {n: t for n, t in self._carried.items() if can_restore and carried.is_carried(t)}
        now = {name: own for name, own in self._carried.items() if name not in later}
        _write_frame(_uncarried(rows, now, as_text=kind == "csv"), kind, path)
        is_remote = is_uri(path)
        arrived = _count_remote(rows.sparkSession, path, kind) if is_remote else _count(path, kind)
        if arrived != self.count:
            raise ValueError(
                f"the executors' files did not arrive whole ({arrived:,} of {self.count:,} rows); "
                "on a cluster, the output must be a shared folder or a URI"
            )
        if later:
            for part in list(Path(path).glob("part-*")):
                _restore_types(part, later)


def _with_numbers(rows: pa.Table, numbers: Iterable[str]) -> pa.Table:
    """The columns of `numbers` hold text, and stay so only if a double would lose digits."""
    for name in numbers:
        if not pc.any(pc.match_substring_regex(rows[name], carried.TOO_PRECISE)).as_py():
            place = rows.column_names.index(name)
            rows = rows.set_column(place, name, rows[name].cast(pa.float64()))
    return rows


def _as_csv(rows: pa.Table) -> bytes:
    text = io.StringIO()
    # Only a line end with both characters makes the writer quote each of them.
    writer = csv.writer(_Lines(text), lineterminator="\r\n")
    writer.writerow(map(guarded, rows.column_names))
    for batch in rows.to_batches(10_000):
        writer.writerows(zip(*map(_cells, batch.columns), strict=True))
    return text.getvalue().encode("utf-8", "replace")


class _Lines:
    """Ends each line that it is given with a bare line feed, as Spark does."""

    def __init__(self, text: io.StringIO) -> None:
        self._text = text

    def write(self, line: str) -> None:
        self._text.write(line[:-2] + "\n")


def _cells(values: pa.Array) -> list[str | None]:
    if pa.types.is_float16(values.type) or pa.types.is_float32(values.type):
        # Through text, so that 0.1 does not become 0.10000000149011612.
        values = values.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    elif pa.types.is_time(values.type):  # Python's times have no nanoseconds.
        values = values.cast(pa.string())
    elif pa.types.is_map(values.type) and pa.types.is_string(values.type.key_type):
        return [None if pairs is None else _cell(dict(pairs)) for pairs in values.to_pylist()]
    return [None if value is None else _cell(value) for value in values.to_pylist()]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return guarded(value)
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex().upper() if isinstance(value, bytes) else str(value)


def _uncarried(rows: DataFrame, types: Mapping[str, pa.DataType], as_text: bool) -> DataFrame:
    """Each of these columns in Spark's nearest type if no value is rounded by it, or as text."""
    if not (types := {name: kind for name, kind in types.items() if not pa.types.is_nested(kind)}):
        return rows
    texts = set(types)
    if not as_text:
        tests = (F.max(carried.is_rounded(column(name), kind)) for name, kind in types.items())
        found = zip(types, rows.select(*tests).collect()[0], strict=True)
        texts = {name for name, is_rounded in found if is_rounded}
    changed = {
        name: (_text if name in texts else carried.analysed)(column(name), kind)
        for name, kind in types.items()
    }
    return rows.select(*(changed.get(name, column(name)).alias(name) for name in rows.columns))


def _text(values: Column, kind: pa.DataType) -> Column:
    if pa.types.is_floating(kind):
        return carried.analysed(values, kind) if carried.is_carried(kind) else values

    def spelt(ticks: pa.Array) -> pa.Array:
        return pa.array(_cells(carried.restored(ticks, kind)), pa.string())

    # Before Spark 4.1, whole numbers beside a null would arrive as doubles.
    return vectorised(spelt, T.StringType())(values.cast("string"))


def _restore_types(part: Path, types: Mapping[str, pa.DataType]) -> None:
    """Write one of Spark's files again, a row group at a time."""

    def restored(rows: pa.Table) -> pa.Table:
        for name, kind in types.items():
            values = carried.restored(rows[name].combine_chunks(), kind)
            rows = rows.set_column(rows.column_names.index(name), name, values)
        return rows.replace_schema_metadata()  # Spark has noted the types that it wrote.

    aside = part.with_name(f".{part.name}")
    with pq.ParquetFile(part, coerce_int96_timestamp_unit="us") as file:
        schema = restored(file.schema_arrow.empty_table()).schema
        with pq.ParquetWriter(aside, schema, version=_PARQUET_VERSION) as writer:
            for group in range(file.num_row_groups):
                writer.write_table(restored(file.read_row_group(group)))
    aside.replace(part)
    part.with_name(f".{part.name}.crc").unlink(missing_ok=True)  # Hadoop's checksum


def _write_frame(rows: DataFrame, kind: str, folder: str) -> None:
    path, settings = spark_path(folder), rows.sparkSession.conf
    if kind == "csv":
        return _for_spreadsheets(rows).write.options(**_CSV).csv(path)
    with ExitStack() as restore:
        with suppress(Exception):  # Serverless platforms refuse settings that they do not list.
            if settings.get(_TIMESTAMPS, None) is None:
                settings.set(_TIMESTAMPS, "TIMESTAMP_MICROS")
                restore.callback(session.quietly, settings.unset, _TIMESTAMPS)
        rows.write.parquet(path)


def _for_spreadsheets(rows: DataFrame) -> DataFrame:
    """Text that would run as a formula gets a leading apostrophe; nested values become JSON."""
    selected = []
    for described in rows.schema.fields:
        values, kind = column(described.name), described.dataType
        if isinstance(kind, T.StringType):
            values = F.regexp_replace(values, FORMULA.pattern.replace(r"\Z", r"\z"), "'")
        elif isinstance(kind, T.BinaryType):
            values = F.hex(values)
        elif isinstance(kind, T.ArrayType | T.MapType | T.StructType):
            values = F.to_json(values)
        elif not isinstance(kind, T.AtomicType):
            values = values.cast("string")
        selected.append(values.alias(guarded(described.name)))
    return rows.select(*selected)


def _count(folder: str, kind: str) -> int:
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
