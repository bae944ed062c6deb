"""Bringing a sample of a typed Spark table to the driver, or all of a small one, in two reads."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.columns.encoder import zone_of
from sparkproto.core.cells.names import places_of
from sparkproto.io.on_driver import HeldTable
from sparkproto.io.options import ReadOptions
from sparkproto.io.sample import Sample, Wish
from sparkproto.spark import session
from sparkproto.spark.reading.expressions import column, is_vector, sort_in
from sparkproto.spark.sample.odds import STANDS_FOR, Odds
from sparkproto.spark.sample.of_frame import FrameSampler

_PLAIN = ("null", "boolean", "number", "text", "date", "instant", "timestamp")


def sample_in_spark(frame: DataFrame, options: ReadOptions, wish: Wish) -> Sample | None:
    """None if the driver has no room for it, or if the weights are not a column of numbers."""
    names, spark = frame.columns, frame.sparkSession
    weights = [names[at] for at in places_of(wish.weight, names)] if wish.weight else [None]
    if len(weights) != 1 or ((weight := weights[0]) and sort_in(frame, weight) != "number"):
        return None
    rows = frame.select(*(_needed(frame, field, wish).alias(field.name) for field in frame.schema))
    used = [name for name in names if name != weight and not wish.is_unused(name)]
    sampler = FrameSampler(rows, used, weight, carried=names)
    census = sampler.census()
    size = wish.size_for(int(census.row_bytes) // 8)
    is_whole = census.usable <= size.above
    if (census.rows if is_whole else size.rows) * census.row_bytes > session.sample_budget(spark):
        return None
    drawn = rows if is_whole else sampler.sample(Odds.of(census, size.rows), wish.seed)
    with session.described(spark, "reading" if is_whole else "drawing the sample"):
        held = pa.Table.from_batches(session.collect_arrow(drawn)).combine_chunks()
    arrays = [_in_zone(held[name], frame, name) for name in names]
    table = HeldTable(pa.table(arrays, names), options, is_typed=True)
    stands_for = None if is_whole else held[STANDS_FOR].to_numpy()
    return Sample(
        table, len(held) if is_whole else census.rows, stands_for, np.zeros(len(held)), frame
    )


def _needed(frame: DataFrame, field: T.StructField, wish: Wish) -> Column:
    """A column that may be large and that the fit cannot read comes without its values."""
    kind = field.dataType
    if is_vector(kind) or isinstance(getattr(kind, "elementType", None), T.NumericType):
        return F.when(F.lit(not wish.is_unused(field.name)), column(field.name))
    return (
        column(field.name) if sort_in(frame, field.name) in _PLAIN else F.lit(None).cast("binary")
    )


def _in_zone(cells: pa.ChunkedArray, frame: DataFrame, name: str) -> pa.ChunkedArray:
    """Spark may send its instants as UTC, but shows them in the session's zone."""
    if sort_in(frame, name) != "instant":
        return cells
    return cells.cast(pa.timestamp(cells.type.unit, zone_of(frame, name)))
