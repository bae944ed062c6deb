"""Local Parquet files, as far as they can be read without Spark's JVM."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkproto.engine import session
from sparkproto.messages import ReadingWarning, muted
from sparkproto.tables import row_groups
from sparkproto.tables.files import Files
from sparkproto.tables.in_spark import TypedTable
from sparkproto.tables.on_driver import HeldTable, flat, previewed
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.row_groups import RowGroups
from sparkproto.tables.table import Column, GetSpark, Table
from sparkproto.tables.text import header_rows

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_PREVIEW_ROWS = 200
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
#: The driver opens each file to compare their columns.
_MOST_FILES = 2000


def open_parquet(
    files: Files, load: Callable[[], DataFrame], options: ReadOptions, most_bytes: int
) -> Table:
    """One file is held on the driver if its values take about `most_bytes` as text."""
    with row_groups.opened(files.paths[0]) as file, muted(ReadingWarning):
        # Times in nanoseconds are carried as integers, since Spark has no such type.
        has_times = any(map(_holds_dates, file.schema_arrow.types))
        fields = flat(file.schema_arrow.empty_table()).schema if has_times else ()
        times = [field.name for field in fields if _holds_dates(field.type)]
        halves = [field.name for field in file.schema_arrow if field.type == pa.float16()]
    if halves:
        load = partial(_refuse_halves, halves[0])
    options = replace(options, declared=dict.fromkeys(times, "date"))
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
            held = row_groups.plain(file.read(), header_rows.distinct_names(schemas[0].names))
            return HeldTable(held, options, files.spark, is_typed=True)
        first = _preview(pa.Table.from_batches([next(file.iter_batches(_PREVIEW_ROWS))]), options)
    if not is_plain:
        return TypedTable(load, options, first)
    groups = RowGroups(places, header_rows.distinct_names(schemas[0].names))
    if halves:
        load = partial(_frame_from_tasks, files.spark, groups)
    return TypedTable(load, options, first)


def _holds_dates(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return any(_holds_dates(field.type) for field in kind)
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _refuse_halves(name: str) -> DataFrame:
    raise ValueError(
        f"column {name!r} is float16, which Spark cannot read from files that are partitioned, "
        "nested or unlike each other; save it as float32"
    )


def _frame_from_tasks(spark: GetSpark, groups: RowGroups) -> DataFrame:
    """For files with a type that Spark's own reader refuses."""
    from pyspark.sql.pandas.types import from_arrow_schema

    schema = from_arrow_schema(row_groups.with_spark_types(next(groups.tables(0))).schema, True)
    count = len(groups.places)
    parts = spark().range(0, count, 1, min(count, session.task_slots(spark())))
    return parts.mapInArrow(groups.for_spark, schema)


def _preview(first: pa.Table, options: ReadOptions) -> list[Column] | None:
    """None where the file holds Vectors or arrays, which are left to Spark."""
    described = (first.schema.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata")
    if described and '"udt"' in json.dumps(json.loads(described)):
        return None
    with muted(ReadingWarning):
        first = flat(first)
    if any(is_list(field.type) for field in first.schema for is_list in _LISTS):
        return None
    return previewed(first, options)


def whole_parquet(files: Files, options: ReadOptions) -> Table:
    """Without Spark, whatever the size. Folders named `key=value` add a column."""
    import pyarrow.dataset as pads

    layout = (
        {"partitioning": "hive", "partition_base_dir": files.source} if files.is_partitioned else {}
    )
    try:
        schemas = [pads.dataset([path], **layout).schema for path in files.paths]
        held = pads.dataset(files.paths, pa.unify_schemas(schemas), **layout).to_table()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"the files are damaged or are not Parquet of one kind ({error})"
        ) from None
    return HeldTable(flat(held), options, is_typed=True)
