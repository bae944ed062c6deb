"""A model that gives each row a cluster, and says how usual the row is there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.columns.params import HasOutlierCols
from sparkproto.core.distance.metrics import METRICS, SQEUCLIDEAN, Metric
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.row_step import DOUBLES, Output, RowStep
from sparkproto.spark.shared_params import HasPrediction, HasSeed, KnowsFeatures, ReadsRows

if TYPE_CHECKING:
    from typing_extensions import Self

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
        self._assignment = Assignment(np.empty((0, 0)), SQEUCLIDEAN)
        self._more_outputs: Sequence[Output] = ()

    @property
    def assignment(self) -> Assignment:
        """How an encoded row is scored. It can be pickled, and needs no Spark."""
        return self._assignment

    def with_outputs(self, outputs: Sequence[Output]) -> Self:
        """A copy that also adds these columns, which are made of the same results, as names are."""
        model = self.copy()
        model._more_outputs = outputs
        return model

    def fit_geometry(self) -> Geometry:
        raise NotImplementedError

    def predict(self, value: Any) -> int | None:
        """The cluster of one Vector or sequence, or None if it has no available value."""
        row = self._one_row(value, nonzero=self.assignment.metric.is_directional)
        return None if row is None else int(self.assignment.clusters(row)[0])

    def _outputs(self) -> list[Output]:
        outputs = {
            result: Output(param, self._value(self.getParam(param)), {result: kind})  # type: ignore[arg-type]
            for result, (param, kind) in _COLUMNS.items()
            if self.hasParam(param) and self._value(self.getParam(param))  # type: ignore[arg-type]
        }
        if "score" in outputs and self.assignment.usual is None:
            raise ValueError(
                "scoreCol needs the clusters' usual distances, which a model saved in format 1 "
                "lacks; fit it again, with its centers as initialCenters and maxIter=0 to keep them"
            )
        cluster = replace(outputs.pop("cluster"), categories=self.assignment.issued)
        return [cluster, *outputs.values(), *self._more_outputs]

    def row_step(self) -> RowStep:
        outputs = self._outputs()
        wanted = tuple(dict.fromkeys(next(iter(output.results)) for output in outputs))
        kernel = self.assignment.kernel(wanted, self._count_nearest())
        return RowStep(self.input_columns(), self.numFeatures, kernel, outputs)

    def _count_nearest(self) -> int:
        return 1

    def _state(self) -> State:
        assignment, rule = self.assignment, self.assignment.rule
        arrays = {**rule.arrays(), **assignment.arrays()}
        attributes = {"featureNames": self._feature_names, "tie": assignment.metric.tie}
        if assignment.usual is not None:
            arrays["usual"] = assignment.usual
        if rule.region:
            attributes["ballMetric"] = rule.region.metric.name
        return State(arrays, attributes)

    def _restore(self, state: State) -> None:
        metric = METRICS[state.attributes["ballMetric"]] if "balls" in state.arrays else SQEUCLIDEAN
        rule = OutlierRule.from_arrays(state.arrays, metric)
        self._feature_names = state.attributes["featureNames"]
        self._assignment = self._restored(state, rule=rule, usual=state.arrays.get("usual"))

    def _restored(self, state: State, **fields: Any) -> Assignment:
        """The saved assignment, given the `fields` that every kind of it has."""
        raise NotImplementedError


def saved_metric(metric: Metric, state: State) -> Metric:
    return metric.as_saved(state.attributes.get("tie", 0.0))


def nearest_output(name: str) -> Output:
    def in_spark(*lists: Column) -> Column:
        return F.arrays_zip(*lists).cast("array<struct<cluster: int, distance: double>>")

    results = {"nearest": T.ArrayType(T.IntegerType()), "nearest_distances": DOUBLES}
    return Output("nearestCol", name, results, in_spark, lambda *p: np.rec.fromarrays(p, _PAIR))
