"""The real rows nearest each prototype."""

from __future__ import annotations

import uuid
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import number, refuse_existing, require_batch
from sparkproto.engine.rows.map_rows import map_rows, nominal, row_based
from sparkproto.kernels.explaining.representatives import Candidates
from sparkproto.ml.base.settings import integer

if TYPE_CHECKING:
    from sparkproto.ml.clustering.model import ClusteringModel

_FIELDS = (
    T.StructType()
    .add("cluster", T.IntegerType())
    .add("remoteness", T.DoubleType())
    .add("key", T.LongType())
)


def candidates(model: ClusteringModel) -> Candidates:
    """The kernel that ranks rows as representatives of the model's clusters."""
    metric, norms = model._geometry().metric, model._norms
    return Candidates(model._centers, metric, norms.usual, norms.rule, model._prices)


def nearest_rows(model: ClusteringModel, frame: DataFrame, n: int) -> DataFrame:
    """See `ClusteringModel.representatives`."""
    n, prediction = integer(1)("n", n), model._value(model.predictionCol)
    require_batch(frame, "evaluated")
    refuse_existing(frame, prediction, "predictionCol")
    rows, columns = row_based(frame), model._columns()
    if columns.weight is not None:
        weight = number(rows, columns.weight, "weightCol")
        rows = rows.where((weight > 0) & (weight < float("inf")))  # To Spark, NaN is larger still.
    found, tie, place = (f"{name}_{uuid.uuid4().hex}" for name in ("found", "tie", "place"))
    judged = map_rows(rows, columns, model.numFeatures, candidates(model), _FIELDS, keyed=True)
    cluster, remoteness, key = (F.col(found)[name] for name in _FIELDS.names)
    # Spark keeps the best n of each partition before it shuffles them.
    order = Window.partitionBy(cluster).orderBy(remoteness, key, tie)
    numbers = F.expr(f"array({', '.join(map(str, model.clusterNumbers))})")
    return (
        rows.select("*", judged.alias(found), _content_hash(frame).alias(tie))
        .select("*", F.row_number().over(order).alias(place))
        .where((F.col(place) <= n) & (remoteness < float("inf")))
        .orderBy(cluster, place)
        .select("*", nominal(numbers[cluster], prediction, model._numbers_issued))
        .drop(found, tie, place)
    )


def _content_hash(frame: DataFrame) -> Column:
    """Decides between rows with the same features. Maps and variants can be hashed only as text."""
    row, kinds = F.struct("*"), frame.schema.simpleString()
    return F.xxhash64(row.cast("string") if "map<" in kinds or "variant" in kinds else row)
