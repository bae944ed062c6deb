"""What a model keeps to flag and score rows, and the columns that it makes with it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import Columns, refuse_existing
from sparkproto.engine.rows.map_rows import map_rows, nominal, with_derived
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.clustering.predict import RowResults
from sparkproto.kernels.distance.to_centers import Metric
from sparkproto.kernels.outliers.rule import OutlierRule
from sparkproto.ml.base.persistence import State

#: The parameter that names each result's column, and the column's type.
_COLUMNS = {
    "cluster": ("predictionCol", T.IntegerType()),
    "distance": ("distanceCol", T.DoubleType()),
    "outlier": ("outlierCol", T.BooleanType()),
    "score": ("scoreCol", T.DoubleType()),
}


@dataclass(frozen=True)
class Norms:
    """What was normal in the training rows."""

    rule: OutlierRule = field(default_factory=OutlierRule)
    usual: Array | None = None  #: (k,) each cluster's mean distance; format 1 has none

    def added_to(self, state: State) -> State:
        arrays = self.rule.arrays() | ({} if self.usual is None else {"usual": self.usual})
        attributes = {"ballMetric": self.rule.region.metric} if self.rule.region else {}
        return replace(
            state, arrays=state.arrays | arrays, attributes=state.attributes | attributes
        )

    @classmethod
    def restored(cls, state: State) -> Norms:
        metric: Metric = (
            state.attributes["ballMetric"] if "balls" in state.arrays else "sqeuclidean"
        )
        return cls(OutlierRule.from_arrays(state.arrays, metric), state.arrays.get("usual"))


def with_results(
    frame: DataFrame, columns: Columns, kernel: RowResults, names: dict[str, str | None]
) -> DataFrame:
    """Add a column for each of the kernel's results that `names` gives a name."""
    named = {result: name or "" for result, name in names.items() if name or result == "cluster"}
    if "score" in named and kernel.usual is None:
        raise ValueError(
            "scoreCol needs the clusters' usual distances, which a model saved in format 1 lacks; "
            "fit it again, with its centers as initialCenters and maxIter=0 to keep them"
        )
    taken = frame
    for result, name in named.items():
        refuse_existing(taken, name, _COLUMNS[result][0])
        taken = taken.withColumn(name, F.lit(0)) if len(named) > 1 else taken
    (k, width), prediction = kernel.centers.shape, named.pop("cluster")
    if not named:
        clusters = map_rows(frame, columns, width, kernel.clusters, T.IntegerType())
        return frame.select("*", nominal(clusters, prediction, k))

    def outputs(found: Column) -> list[Column]:
        others = (found[result].alias(name) for result, name in named.items())
        return [nominal(found["cluster"], prediction, k), *others]

    kernel = replace(kernel, wanted=("cluster", *named))
    fields = T.StructType([T.StructField(result, _COLUMNS[result][1]) for result in kernel.wanted])
    return with_derived(frame, map_rows(frame, columns, width, kernel, fields), outputs)
