"""A model that gives each row a cluster, and says how usual the row is there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.assignment import RESULTS, RowResults
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.columns.params import HasOutlierCols
from sparkproto.core.arrays import Array
from sparkproto.core.distance.to_centers import TIE, Metric
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.row_step import DOUBLES, Output, RowStep
from sparkproto.spark.shared_params import HasPrediction, HasSeed, KnowsFeatures, ReadsRows

#: The parameter that names each result's column, and the column's type.
_COLUMNS = {
    "cluster": ("predictionCol", T.IntegerType()),
    "distance": ("distanceCol", T.DoubleType()),
    "outlier": ("outlierCol", T.BooleanType()),
    "score": ("scoreCol", T.DoubleType()),
}
_PAIR = np.dtype([("cluster", np.int32), ("distance", np.float64)])


class AssignsClusters(ReadsRows, HasPrediction, HasOutlierCols, HasSeed, Saveable, KnowsFeatures):
    """The base of the models with one set of centers, and of the tree of them."""

    def _initialise(self) -> None:
        self._feature_names: list[str] = []
        self._rule = OutlierRule()
        self._usual: Array | None = None  #: (k,) each cluster's mean distance; format 1 has none
        self._more_outputs: Sequence[Output] = ()  #: made of the same results, as names are
        self._tie = TIE  #: In formats 1 and 2, rounding chose between equally near medians.

    def _geometry(self) -> Geometry:
        raise NotImplementedError

    def _row_kernel(self, wanted: Sequence[str] = RESULTS) -> RowResults:
        """From a block to a dict of the `wanted` arrays. It can be pickled, and needs no Spark.

        It gives a cluster as the place of its center, in the order in which they were fitted.
        """
        raise NotImplementedError

    @property
    def _numbers(self) -> Array:
        """(k,) the prediction for each of those places."""
        return np.arange(len(self._row_kernel().centers))

    @property
    def _numbers_issued(self) -> int:
        """Every cluster number of this model, and of those that it was aligned to, is below it."""
        return len(self._numbers)

    def _output_kernel(self, wanted: Sequence[str] = RESULTS) -> RowResults:
        """The same, with clusters as their numbers."""
        return replace(self._row_kernel(wanted), numbers=self._numbers)

    def predict(self, value: Any) -> int | None:
        """The cluster of one Vector or sequence, or None if it has no available value."""
        row = self._one_row(value, nonzero=self._row_kernel().metric == "cosine")
        return None if row is None else int(self._output_kernel().clusters(row)[0])

    def _outputs(self) -> list[Output]:
        outputs = {
            result: Output(param, self._value(self.getParam(param)), {result: kind})  # type: ignore[arg-type]
            for result, (param, kind) in _COLUMNS.items()
            if self.hasParam(param) and self._value(self.getParam(param))  # type: ignore[arg-type]
        }
        if "score" in outputs and self._usual is None:
            raise ValueError(
                "scoreCol needs the clusters' usual distances, which a model saved in format 1 "
                "lacks; fit it again, with its centers as initialCenters and maxIter=0 to keep them"
            )
        cluster = replace(outputs.pop("cluster"), categories=self._numbers_issued)
        return [cluster, *outputs.values(), *self._more_outputs]

    def _row_step(self) -> RowStep:
        outputs = self._outputs()
        wanted = tuple(dict.fromkeys(next(iter(output.results)) for output in outputs))
        return RowStep(self._columns(), self.numFeatures, self._output_kernel(wanted), outputs)

    def _state(self) -> State:
        arrays = self._rule.arrays() | ({} if self._usual is None else {"usual": self._usual})
        balls = {"ballMetric": self._rule.region.metric} if self._rule.region else {}
        return State(arrays, {"featureNames": self._feature_names, "tie": self._tie, **balls})

    def _restore(self, state: State) -> None:
        metric: Metric = (
            state.attributes["ballMetric"] if "balls" in state.arrays else "sqeuclidean"
        )
        self._rule = OutlierRule.from_arrays(state.arrays, metric)
        self._tie = state.attributes.get("tie", 0.0)
        self._usual, self._feature_names = (
            state.arrays.get("usual"),
            state.attributes["featureNames"],
        )


def nearest_output(name: str) -> Output:
    def in_spark(*lists: Column) -> Column:
        return F.arrays_zip(*lists).cast("array<struct<cluster: int, distance: double>>")

    results = {"nearest": T.ArrayType(T.IntegerType()), "nearest_distances": DOUBLES}
    return Output("nearestCol", name, results, in_spark, lambda *p: np.rec.fromarrays(p, _PAIR))
