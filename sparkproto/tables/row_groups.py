"""Parquet files of plain columns as Arrow reads them. Runs on the driver and on executors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from sparkproto.dataset import merge
from sparkproto.engine.passes.tasks import PART
from sparkproto.tables.text import cells

_NUMBERS = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
_BATCH_VALUES = 1 << 20

Surveys = tuple[cells.Survey | None, ...]


@dataclass(frozen=True)
class RowGroups:
    """Where a table's rows lie. A task is sent only the numbers of its row groups, as `PART`."""

    places: Sequence[tuple[str, int]]  #: a file, and a row group in it
    names: Sequence[str]
    missing: Sequence[str]
    marks: Mapping[str, str] = field(default_factory=dict)  #: see `with_numbers`

    def tables(self, part: int) -> Iterator[pa.Table]:
        """One row group, a few rows at a time."""
        path, group = self.places[part]
        rows = max(_BATCH_VALUES // len(self.names), 1000)
        with opened(path) as file:
            for batch in file.iter_batches(rows, [group], use_threads=False):
                table = plain(pa.Table.from_batches([batch]), self.names)
                yield with_numbers(table, self.marks, self.missing)

    def survey(self, batches: Iterable[pa.RecordBatch]) -> Surveys | None:
        total = None
        for part in parts_in(batches):
            for table in self.tables(part):
                total = merge(total, surveys(table, self.missing))
        return total


def parts_in(batches: Iterable[pa.RecordBatch]) -> Iterator[int]:
    return (part for batch in batches for part in batch.column(PART).to_pylist())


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
    """The columns under these names, with the types that Spark would give them."""
    arrays = []
    for column in table.columns:
        values = column.combine_chunks()
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if pa.types.is_timestamp(values.type) and values.type.unit == "ns":
            values = values.cast(pa.int64())  # Spark has no such type, and could not read the rows.
        arrays.append(values)
    return pa.table(arrays, list(names))


def surveys(table: pa.Table, missing: Sequence[str]) -> Surveys:
    """None for a column that holds neither numbers nor text."""

    def of(column: pa.Array) -> cells.Survey | None:
        if pa.types.is_boolean(column.type):
            column = column.cast(pa.string())
        is_readable = cells.is_text(column) or any(is_kind(column.type) for is_kind in _NUMBERS)
        return cells.survey(column, missing) if is_readable else None

    return tuple(of(column.combine_chunks()) for column in table.columns)


def with_numbers(table: pa.Table, marks: Mapping[str, str], missing: Sequence[str]) -> pa.Table:
    """The columns that have a decimal mark in `marks` as numbers, with null for what is missing."""
    arrays = [
        cells.to_numbers(values.combine_chunks(), marks[name], missing)
        if name in marks and (cells.is_text(values) or cells.sentinels(missing))
        else values
        for name, values in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.table(arrays, table.column_names)
