"""The real rows nearest each prototype."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.expressions import number, refuse_existing
from sparkproto.spark.reading.frames import Frame, adapt, extended, names_in
from sparkproto.spark.reading.held import HeldRows
from sparkproto.spark.row_results import run_kernel
from sparkproto.spark.row_step import Output, map_rows, row_based

_FIELDS = (
    T.StructType()
    .add("cluster", T.IntegerType())
    .add("remoteness", T.DoubleType())
    .add("key", T.LongType())
)


def nearest_rows(
    frame: Frame, columns: Columns, assignment: Assignment, prediction: Output, n: int
) -> Any:
    """See `ClusteringModel.representatives`."""
    rows = adapt(frame, "evaluated")
    refuse_existing(names_in(rows), prediction.name, prediction.param)
    if not isinstance(rows, pa.Table):
        return _in_spark(rows, columns, assignment, prediction, n)
    layout = columns.layout(assignment.centers.shape[1])
    batch, kernel = HeldRows.of(rows).batch(layout), Candidates(assignment)
    found, kept = run_kernel(batch, layout, columns.skip_invalid, True, kernel)
    ranked = pd.DataFrame(found, np.flatnonzero(kept)).sort_values(_FIELDS.names)
    best = ranked[ranked["remoteness"] < np.inf].groupby("cluster").head(n)
    return extended(frame.iloc[best.index], {prediction.name: best["cluster"].array})


def _in_spark(
    frame: DataFrame, columns: Columns, assignment: Assignment, prediction: Output, n: int
) -> DataFrame:
    rows = row_based(frame)
    if columns.weight is not None:
        weight = number(rows, columns.weight, "weightCol")
        rows = rows.where((weight > 0) & (weight < float("inf")))  # To Spark, NaN is larger still.
    found, tie, place = (f"{name}_{uuid.uuid4().hex}" for name in ("found", "tie", "place"))
    judged = map_rows(
        rows, columns, assignment.centers.shape[1], Candidates(assignment), _FIELDS, keyed=True
    )
    cluster, remoteness, key = (F.col(found)[name] for name in _FIELDS.names)
    # Spark keeps the best n of each partition before it shuffles them.
    order = Window.partitionBy(cluster).orderBy(remoteness, key, tie)
    return (
        rows.select("*", judged.alias(found), _content_hash(frame).alias(tie))
        .select("*", F.row_number().over(order).alias(place))
        .where((F.col(place) <= n) & (remoteness < float("inf")))
        .orderBy(cluster, place)
        .select("*", prediction.expression(rows, cluster))
        .drop(found, tie, place)
    )


def _content_hash(frame: DataFrame) -> Column:
    """Decides between rows with the same features. Maps and variants can be hashed only as text."""
    row, kinds = F.struct("*"), frame.schema.simpleString()
    return F.xxhash64(row.cast("string") if "map<" in kinds or "variant" in kinds else row)
