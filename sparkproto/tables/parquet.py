"""One local Parquet file, as far as the driver can read it without Spark."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from sparkproto.tables.in_spark import TypedTable
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.table import Column, Contents, classify
from sparkproto.tables.text import cells, header_rows

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_PREVIEW_ROWS = 200
_NUMBERS = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)


class SmallParquet(TypedTable):
    """A file of plain columns that is held whole. It reads as Spark would read it."""

    is_small = True

    def __init__(self, load: Callable[[], DataFrame], options: ReadOptions, held: pa.Table) -> None:
        super().__init__(load, options)
        names = header_rows.distinct_names(held.column_names, options)
        self._held = pa.table([_plain(column) for column in held.columns], names)

    def contents(self) -> Contents:
        return Contents(self._held.num_rows, _classified(self._held, self._options))

    def arrow(self, columns: Sequence[Column], numeric: Collection[str]) -> pa.Table:
        missing, arrays = self._options.missing, []
        for described, values in zip(columns, self._held.columns, strict=True):
            if described.name in numeric and (cells.is_text(values) or cells.sentinels(missing)):
                values = cells.to_numbers(values.combine_chunks(), described.mark, missing)
            arrays.append(values)
        return pa.table(arrays, self._held.column_names)


def open_parquet(
    path: str, load: Callable[[], DataFrame], options: ReadOptions, most_bytes: int
) -> TypedTable:
    """On the driver if its values take about `most_bytes` as text, or else with a preview."""
    try:
        with pq.ParquetFile(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
            header_rows.refuse_width(len(schema))
            if not metadata.num_rows:
                raise ValueError("the table has no rows")
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            size = max(4 * metadata.num_rows * len(schema), sum(g.total_byte_size for g in groups))
            # Only Spark knows the calendar of its own old timestamps.
            is_plain = not any(pa.types.is_nested(field.type) for field in schema) and all(
                file.schema.column(j).physical_type != "INT96" for j in range(len(schema))
            )
            if is_plain and size <= most_bytes:
                return SmallParquet(load, options, file.read())
            first = pa.Table.from_batches([next(file.iter_batches(_PREVIEW_ROWS))])
    except (pa.ArrowException, OSError):
        raise ValueError("the file is damaged or is not Parquet") from None
    return TypedTable(load, options, _preview(first, options))


def _preview(first: pa.Table, options: ReadOptions) -> list[Column] | None:
    """None where the file holds Vectors or arrays, which are left to Spark."""
    described = (first.schema.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata")
    if described and '"udt"' in json.dumps(json.loads(described)):
        return None
    while any(pa.types.is_struct(field.type) for field in first.schema):
        first = first.flatten()
    if any(is_list(field.type) for field in first.schema for is_list in _LISTS):
        return None
    names = header_rows.distinct_names(first.column_names, options.quiet())
    return _classified(pa.table([_plain(column) for column in first.columns], names), options)


def _plain(column: pa.ChunkedArray) -> pa.Array:
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_timestamp(values.type) and values.type.unit == "ns":
        return values.cast(pa.int64())  # Spark has no such type, and could not read the rows.
    return values


def _classified(table: pa.Table, options: ReadOptions) -> list[Column]:
    surveys = [_survey(column.combine_chunks(), options) for column in table.columns]
    return classify(table.column_names, surveys, options)


def _survey(column: pa.Array, options: ReadOptions) -> cells.Survey | None:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.string())
    is_readable = cells.is_text(column) or any(is_kind(column.type) for is_kind in _NUMBERS)
    return cells.survey(column, options.missing) if is_readable else None
