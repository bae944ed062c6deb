"""What a model keeps to flag and score rows, and the columns that it makes with it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import Columns, refuse_existing
from sparkproto.engine.rows.map_rows import nominal, with_derived
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.clustering.predict import RowResults
from sparkproto.kernels.distance.to_centers import Metric
from sparkproto.kernels.outliers.rule import OutlierRule
from sparkproto.ml.base.persistence import State
from sparkproto.ml.base.row_step import RowStep

#: The parameter that names each result's column, and the column's type.
_COLUMNS = {
    "cluster": ("predictionCol", T.IntegerType()),
    "distance": ("distanceCol", T.DoubleType()),
    "outlier": ("outlierCol", T.BooleanType()),
    "score": ("scoreCol", T.DoubleType()),
    "nearest": ("nearestCol", T.ArrayType(T.IntegerType())),
}
_PAIR = np.dtype([("cluster", np.int32), ("distance", np.float64)])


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


def results_step(columns: Columns, kernel: RowResults, names: dict[str, str | None]) -> RowStep:
    """A step with a column for each of the kernel's results that `names` gives a name."""
    named = _named(kernel, names)

    def outputs(found: dict[str, Array]) -> dict[str, Array]:
        if "nearest" in found:
            pairs = found["nearest"], found["nearest_distances"]
            found = found | {"nearest": np.rec.fromarrays(pairs, _PAIR)}
        return {name: found[result] for result, name in named.items()}

    return RowStep(columns, kernel.centers.shape[1], replace(kernel, wanted=tuple(named)), outputs)


def with_results(
    frame: DataFrame,
    columns: Columns,
    kernel: RowResults,
    names: dict[str, str | None],
    categories: int | None = None,
) -> DataFrame:
    """The same columns, added to a frame. The cluster numbers are below `categories`, or k."""
    named, step, taken = _named(kernel, names), results_step(columns, kernel, names), frame
    for result, name in named.items():
        refuse_existing(taken, name, _COLUMNS[result][0])
        taken = taken.withColumn(name, F.lit(0)) if len(named) > 1 else taken
    fields = [T.StructField(result, _COLUMNS[result][1]) for result in named]
    prediction, categories = named.pop("cluster"), categories or len(kernel.centers)
    if not named:
        clusters = replace(step, kernel=kernel.clusters).over(frame, T.IntegerType())
        return frame.select("*", nominal(clusters, prediction, categories))
    if "nearest" in named:
        fields.append(T.StructField("nearest_distances", T.ArrayType(T.DoubleType())))

    def output(found: Column, result: str) -> Column:
        if result != "nearest":
            return found[result]
        pairs = F.arrays_zip(found["nearest"], found["nearest_distances"])
        return pairs.cast("array<struct<cluster: int, distance: double>>")

    def outputs(found: Column) -> list[Column]:
        others = (output(found, result).alias(name) for result, name in named.items())
        return [nominal(found["cluster"], prediction, categories), *others]

    return with_derived(frame, step.over(frame, T.StructType(fields)), outputs)


def _named(kernel: RowResults, names: dict[str, str | None]) -> dict[str, str]:
    named = {result: name or "" for result, name in names.items() if name or result == "cluster"}
    if "score" in named and kernel.usual is None:
        raise ValueError(
            "scoreCol needs the clusters' usual distances, which a model saved in format 1 lacks; "
            "fit it again, with its centers as initialCenters and maxIter=0 to keep them"
        )
    return named
