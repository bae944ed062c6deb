"""Parquet files of plain columns as Arrow reads and writes them. Runs on executors too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from sparkproto.engine.reading.held import as_arrow
from sparkproto.tables.record_batches import Conversion, converted

_BATCH_VALUES = 1 << 20


@dataclass(frozen=True)
class RowGroups:
    """Where a table's rows lie. A task is sent only the numbers of its row groups, as `PART`."""

    places: Sequence[tuple[str, int]]  #: a file, and a row group in it
    names: Sequence[str]
    conversions: Mapping[int, Conversion] = field(default_factory=dict)

    def tables(self, part: int) -> Iterator[pa.Table]:
        """One row group, a few rows at a time."""
        path, group = self.places[part]
        rows = max(_BATCH_VALUES // len(self.names), 1000)
        with opened(path) as file:
            for batch in file.iter_batches(rows, [group], use_threads=False):
                table = plain(pa.Table.from_batches([batch]), self.names)
                yield pa.table(converted(table.columns, self.conversions), table.column_names)

    def batches(self, parts: Iterable[int]) -> Iterator[pa.RecordBatch]:
        tables = (table for part in parts for table in self.tables(part))
        return (batch for table in tables for batch in table.to_batches())

    def for_spark(self, numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in self.batches(part for run in numbers for part in run.column(0).to_pylist()):
            yield from with_spark_types(pa.Table.from_batches([batch])).to_batches()


@contextmanager
def opened(path: str) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            yield file
    except (pa.ArrowException, OSError):
        raise ValueError("the file is damaged or is not Parquet") from None


def is_plain(file: pq.ParquetFile) -> bool:
    """Nested columns are left to Spark, and so are its old timestamps, whose calendar it knows."""
    schema = file.schema_arrow
    return not any(pa.types.is_nested(column.type) for column in schema) and all(
        file.schema.column(j).physical_type != "INT96" for j in range(len(schema))
    )


def plain(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """The columns under these names, in types that Spark can read once they are written."""
    arrays = []
    for values in map(as_arrow, table.columns):
        if pa.types.is_timestamp(values.type) and values.type.unit == "ns":
            values = values.cast(pa.int64())
        arrays.append(values.cast(pa.float32()) if pa.types.is_float16(values.type) else values)
    return pa.table(arrays, list(names))


def with_spark_types(table: pa.Table) -> pa.Table:
    """Spark takes from Arrow only some of the types that it takes from Parquet."""

    def taken(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_unsigned_integer(kind):
            return pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
        if pa.types.is_timestamp(kind):
            return pa.timestamp("us", kind.tz and "UTC")
        return pa.string() if pa.types.is_time(kind) or pa.types.is_null(kind) else kind

    return pa.table([values.cast(taken(values.type)) for values in table], table.column_names)
