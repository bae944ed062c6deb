"""Local Parquet files, as far as they can be read without Spark's JVM."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkproto.tables import row_groups
from sparkproto.tables.files import Files
from sparkproto.tables.in_spark import TypedTable
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.row_groups import RowGroups
from sparkproto.tables.table import Column, Contents, GetSpark, classify, decimal_marks
from sparkproto.tables.text import header_rows

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_PREVIEW_ROWS = 200
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
#: The driver opens each file to compare their columns.
_MOST_FILES = 2000


class SmallParquet(TypedTable):
    """A file of plain columns that is held whole. It reads as Spark would read it."""

    is_small = True

    def __init__(self, load: Callable[[], DataFrame], options: ReadOptions, held: pa.Table) -> None:
        super().__init__(load, options)
        self._held = row_groups.plain(held, header_rows.distinct_names(held.column_names, options))

    def contents(self) -> Contents:
        return Contents(self._held.num_rows, _classified(self._held, self._options))

    def arrow(self, columns: Sequence[Column], numeric: Collection[str]) -> pa.Table:
        marks = decimal_marks(columns, numeric)
        return row_groups.with_numbers(self._held, marks, self._options.missing)


class LargeParquet(TypedTable):
    """Files of the same plain columns. In local mode, the tasks read them with Arrow.

    A JVM that has just started takes five times as long to pass the values to Python.
    """

    def __init__(
        self,
        load: Callable[[], DataFrame],
        options: ReadOptions,
        first: list[Column] | None,
        spark: GetSpark,
        groups: RowGroups,
        rows: int,
    ) -> None:
        super().__init__(load, options, first)
        self._spark, self._groups, self._count = spark, groups, rows

    def row_groups(self) -> RowGroups | None:
        from sparkproto.engine import session

        spark = self._spark()
        is_here = session.has_context(spark) and session.has_one_executor(spark)
        return self._groups if is_here else None

    def contents(self) -> Contents:
        from sparkproto.engine.passes.dataframe import over_parts

        if self.row_groups() is None:
            return super().contents()
        surveys = over_parts(self._spark(), len(self._groups.places), self._groups.survey)
        return Contents(self._count, classify(self._groups.names, surveys, self._options))


def open_parquet(
    files: Files, load: Callable[[], DataFrame], options: ReadOptions, most_bytes: int
) -> TypedTable:
    """One file is held on the driver if its values take about `most_bytes` as text."""
    # Other files, and the names of folders, may bring more columns.
    if files.is_partitioned or len(files.paths) > _MOST_FILES:
        return TypedTable(load, options)
    schemas, places, rows, size, is_plain = [], [], 0, 0, True
    for path in files.paths:
        with row_groups.opened(path) as file:
            schemas.append(file.schema_arrow)
            header_rows.refuse_width(len(schemas[-1]))
            is_plain = is_plain and row_groups.is_plain(file)
            for number in range(file.metadata.num_row_groups):
                group = file.metadata.row_group(number)
                places += [(os.path.abspath(path), number)] if group.num_rows else []
                rows += group.num_rows
                size += max(4 * group.num_rows * len(schemas[-1]), group.total_byte_size)
    if not rows:
        raise ValueError("the table has no rows")
    if not all(schema.equals(schemas[0]) for schema in schemas):
        return TypedTable(load, options)
    with row_groups.opened(places[0][0]) as file:
        if is_plain and files.is_single and size <= most_bytes:
            return SmallParquet(load, options, file.read())
        first = _preview(pa.Table.from_batches([next(file.iter_batches(_PREVIEW_ROWS))]), options)
    if not is_plain or size <= most_bytes:
        return TypedTable(load, options, first)
    names = header_rows.distinct_names(schemas[0].names, options)
    groups = RowGroups(places, names, options.missing)
    return LargeParquet(load, options, first, files.spark, groups, rows)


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
    return _classified(row_groups.plain(first, names), options)


def _classified(table: pa.Table, options: ReadOptions) -> list[Column]:
    return classify(table.column_names, row_groups.surveys(table, options.missing), options)
