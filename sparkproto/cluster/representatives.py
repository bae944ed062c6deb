"""The real rows nearest each prototype."""

from __future__ import annotations

import uuid

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.expressions import number, refuse_existing, require_batch
from sparkproto.spark.row_step import Output, map_rows, row_based

_FIELDS = (
    T.StructType()
    .add("cluster", T.IntegerType())
    .add("remoteness", T.DoubleType())
    .add("key", T.LongType())
)


def nearest_rows(
    frame: DataFrame, columns: Columns, assignment: Assignment, prediction: Output, n: int
) -> DataFrame:
    """See `ClusteringModel.representatives`."""
    require_batch(frame, "evaluated")
    refuse_existing(frame.columns, prediction.name, prediction.param)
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
