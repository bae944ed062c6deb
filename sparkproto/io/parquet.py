"""Parquet: one small file on the driver, and the rest through Spark or, without it, Arrow."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.messages import ReadingWarning, muted
from sparkproto.io import carried, header_rows
from sparkproto.io.files import Files
from sparkproto.io.in_spark import Loaded, TypedTable
from sparkproto.io.on_driver import flat, held_as_typed, leaves, previewed
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import Column, Table
from sparkproto.spark.row_step import vectorised

#: Enough to tell numbers from words, and to estimate a row's size in memory.
_PREVIEW_ROWS = 200
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
#: Spark's timestamps reach the year 9999, and Arrow's default of nanoseconds overflows in 2262.
_INT96 = {"coerce_int96_timestamp_unit": "us"}


def open_parquet(files: Files, options: ReadOptions, most_bytes: int, most_held: int) -> Table:
    """The driver holds one local file of `most_bytes` as text, or of `most_held` in memory."""
    load = partial(_in_spark, files)
    if not (files.is_local and files.is_single):
        return TypedTable(load, options)
    with _explained(), pq.ParquetFile(files.paths[0], **_INT96) as file:
        about, width = file.metadata, len(file.schema_arrow)
        header_rows.refuse_width(width)
        if not about.num_rows:
            raise ValueError("the table has no rows")
        size = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        first = pa.Table.from_batches([next(file.iter_batches(_PREVIEW_ROWS))])
        is_small = max(size, 4 * about.num_rows * width) <= most_bytes
        # The first rows show what dictionaries hide, and the file what later rows add.
        held = max(about.num_rows * max(first.nbytes / len(first), 8 * width), size / 2)
        if (is_small or held <= most_held) and _is_plain(file):
            return held_as_typed(_read_whole(file), options, files.spark)
    return TypedTable(load, options, _preview(first, options))


def _read_whole(file: pq.ParquetFile) -> pa.Table:
    """A column at a time, so that only one is ever held twice while its row groups are joined."""
    names = file.schema_arrow.names
    if len(set(names)) < len(names):
        return file.read()
    return pa.table([file.read([name]).column(0).combine_chunks() for name in names], names)


def _is_plain(file: pq.ParquetFile) -> bool:
    """Nested columns are left to Spark, and so are its old timestamps, whose calendar it knows."""
    return not (any(map(pa.types.is_nested, file.schema_arrow.types)) or _old_timestamps(file))


def _old_timestamps(file: pq.ParquetFile) -> set[str]:
    return {column.path for column in file.schema if column.physical_type == "INT96"}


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


def _in_spark(files: Files) -> Loaded:
    """Spark finds the columns itself, unless it lacks the type of one. Then Arrow tells it."""
    from pyspark.sql.pandas.types import from_arrow_schema

    reader = files.spark().read.format("parquet")
    if not (files.is_local and any(map(carried.is_carried, _schema(files.paths[0]).types))):
        try:
            frame = files.load(reader, mergeSchema=True)
            if frame.columns:  # Connect looks only when it is asked.
                return Loaded(frame)
        except Exception as error:  # Its class differs between versions and kinds of session.
            if "Parquet type" not in str(error):
                raise
    with _explained():
        found = map(_schema, files.paths) if files.is_local else _remote_schemas(files)
        schema = pa.unify_schemas(list(found))
    taken = pa.schema({field.name: carried.carrier(field.type) for field in schema})
    types = {name: values.type for name, values in leaves(schema.empty_table())}
    return Loaded(
        files.load(reader.schema(from_arrow_schema(taken, prefer_timestamp_ntz=True))),
        {name: kind for name, kind in types.items() if carried.is_carried(kind)},
    )


def _schema(source: str | pa.NativeFile) -> pa.Schema:
    """As Spark understands it: its old timestamps are instants, whose zone Arrow leaves out."""
    with _explained(), pq.ParquetFile(source, **_INT96) as file:
        old, instant = _old_timestamps(file), pa.timestamp("us", "UTC")
        return pa.schema([f.with_type(instant) if f.name in old else f for f in file.schema_arrow])


def _remote_schemas(files: Files) -> list[pa.Schema]:
    """A file ends with its footer, the footer's length in four bytes from the lowest, and PAR1."""

    def schemas(ends: pa.Array) -> pa.Array:
        found = (_schema(pa.BufferReader(end)) for end in ends.to_pylist())
        return pa.array([schema.serialize().to_pybytes() for schema in found], pa.binary())

    length = ", ".join(f"hex(substring(content, {place}, 1))" for place in (-5, -6, -7, -8))
    end = F.expr(f"substring(content, -8 - int(conv(concat({length}), 16, 10)))")
    contents = replace(files, is_folder=False).load(files.spark().read.format("binaryFile"))
    distinct = contents.select(vectorised(schemas, T.BinaryType())(end)).distinct().collect()
    return [pa.ipc.read_schema(pa.py_buffer(row[0])) for row in sorted(distinct)]


def whole_parquet(files: Files, options: ReadOptions) -> Table:
    """Without Spark, whatever the size. Folders named `key=value` add a column."""
    import pyarrow.dataset as pads

    layout = {"format": pads.ParquetFileFormat(**_INT96)}
    if files.is_partitioned:
        layout |= {"partitioning": "hive", "partition_base_dir": os.path.abspath(files.source)}
    with _explained():
        partitions = pads.dataset(files.paths, **layout).partitioning
        keys = [partitions.schema] if files.is_partitioned else []
        schema = pa.unify_schemas([*map(_schema, files.paths), *keys])
        return held_as_typed(pads.dataset(files.paths, schema, **layout).to_table(), options)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"the data is damaged, or is not Parquet of one kind ({cause})") from None
