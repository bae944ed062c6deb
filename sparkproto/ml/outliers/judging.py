"""What a model keeps to flag and score rows, and the columns that it makes with it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import Columns, refuse_existing
from sparkproto.engine.rows.map_rows import map_rows, nominal
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.clustering.predict import RowResults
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
        metric = state.attributes["ballMetric"] if "balls" in state.arrays else "sqeuclidean"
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
    (k, width), added = kernel.centers.shape, frame
    if len(named) == 1:
        values = {"cluster": map_rows(frame, columns, width, kernel.clusters, T.IntegerType())}
    else:
        fields = T.StructType([T.StructField(result, _COLUMNS[result][1]) for result in named])
        struct = map_rows(frame, columns, width, replace(kernel, wanted=tuple(named)), fields)
        values = {result: struct[result] for result in named}
    chosen = []
    for result, name in named.items():
        refuse_existing(added, name, _COLUMNS[result][0])
        is_cluster = result == "cluster"
        chosen.append(
            nominal(values[result], name, k) if is_cluster else values[result].alias(name)
        )
        added = frame.select("*", *chosen)
    return added
