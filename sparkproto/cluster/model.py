"""The model of every estimator that ends in a set of prototypes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from sparkproto.cluster.alignment import Space, alignment_table, recognised
from sparkproto.cluster.assignment import Assignment, total_cost, usual_distances
from sparkproto.cluster.calibration import calibrated
from sparkproto.cluster.edits import Edited
from sparkproto.cluster.geometry import Geometry, Means
from sparkproto.cluster.matching import Numbering, Partners, numbered_like
from sparkproto.cluster.outliers.judging import AssignsClusters, nearest_output, saved_metric
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.representatives import nearest_rows
from sparkproto.cluster.shares import ByShares
from sparkproto.cluster.sizes.prices import Priced, Prices
from sparkproto.cluster.summary import ClusteringSummary, LaterTotals, Totals
from sparkproto.columns.params import HasOutlierCols
from sparkproto.core.arrays import Array
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import Source
from sparkproto.spark.row_step import DOUBLES, Output
from sparkproto.spark.session import STORAGE_LEVELS
from sparkproto.spark.settings import Component, Setting, integer, one_of, setting, text
from sparkproto.spark.shared_params import HasPrediction, HasSeed, ReadsRows

if TYPE_CHECKING:
    from typing_extensions import Self


class HasCertaintyCols(Component):
    probabilityCol: Setting[str | None] = setting(
        "a column for a Vector of probabilities, with an entry for each cluster number",
        text,
        default=None,
    )
    coverageCol: Setting[str | None] = setting(
        "a column for the share of the clustered columns in which a row has a value",
        text,
        default=None,
    )

    def _certainty_outputs(self, issued: int) -> list[Output]:
        """Every cluster's number is below `issued`."""
        names = (
            [f"cluster {number}" for number in range(issued)] if self.getProbabilityCol() else []
        )
        outputs = (
            Output(
                "probabilityCol", self.getProbabilityCol(), {"probability": DOUBLES}, features=names
            ),
            Output("coverageCol", self.getCoverageCol(), {"coverage": T.DoubleType()}),
        )
        return [output for output in outputs if output.name]


class HasNearest(Component):
    nearestCol: Setting[str | None] = setting(
        "a column for each row's nearest clusters, in order, as an array of (cluster, distance); "
        'it is "nearest" if only numNearest is set',
        text,
        default=None,
    )
    numNearest: Setting[int] = setting(
        "how many clusters nearestCol lists, if the model has that many", integer(1), default=3
    )


class ClusteringParams(
    ReadsRows, HasPrediction, HasOutlierCols, HasNearest, HasCertaintyCols, HasSeed, Saveable
):
    k: Setting[int] = setting("the number of clusters", integer(1), default=2)
    distanceCol: Setting[str | None] = setting(
        "a column for each row's distance to its center, as the cost measures it (so it is "
        "squared for KMeans)",
        text,
        default=None,
    )
    intermediateStorageLevel: Setting[str] = setting(
        "how Spark keeps the features where a fit has to cache them",
        one_of(*STORAGE_LEVELS),
        default="MEMORY_AND_DISK",
    )

    def _storage(self) -> str:
        return self._value(self.intermediateStorageLevel)

    def fit_geometry(self) -> Geometry:
        return Means()

    def input_columns(self) -> Columns:
        return replace(
            super().input_columns(), nonzero=self.fit_geometry().metric.is_directional, bounded=True
        )


class ClusteringModel(ClusteringParams, AssignsClusters):
    """Prototypes, and the rule that gives each row to its nearest."""

    _summary_class: ClassVar[type[ClusteringSummary]] = ClusteringSummary

    def _initialise(self) -> None:
        super()._initialise()
        self._scales: Mapping[str, Any] | None = None  #: of the Vector that it was fitted on
        self._summary: ClusteringSummary | None = None

    def clusterCenters(self) -> list[Array]:
        """The prototypes: one array of `numFeatures` values for each of `clusterNumbers`."""
        return list(self.assignment.centers[self.assignment.numbers.argsort()])

    @property
    def clusterNumbers(self) -> list[int]:
        """The prediction that each center stands for, ascending: 0 to k - 1, unless aligned."""
        return sorted(self.assignment.numbers.tolist())

    def alignedTo(self, previous: Any, maxDistance: float | None = None) -> Self:
        """A copy whose clusters have the numbers of their partners in an earlier model.

        Two clusters are partners if each center is at least twice as near to the other as to any
        other center of that model, and no further than `maxDistance`. A cluster without a partner,
        as after a split or a merger, gets a number that `previous` and the models before it never
        used, so `clusterNumbers` may have gaps.

        If each model was fitted right after a `TableEncoder` or `AvailableDataScaler`, they are
        compared through the original units. Otherwise the two must have the same scaling.
        """
        earlier = getattr(previous, "bestModel", previous)
        if not isinstance(earlier, ClusteringModel):
            raise TypeError(
                "previous must be a sparkproto clustering model, but is a "
                f"{type(previous).__name__}; of a pipeline, pass the last stage"
            )
        found = recognised(self.feature_space, earlier.feature_space, maxDistance)
        return self.numbered_like(found, earlier.assignment)

    @property
    def alignment(self) -> pd.DataFrame:
        """What `alignedTo` found: `cluster`, `status` ("kept", "new" or "gone") and `moved`.

        `moved` is the distance between the partners, which for `KMeans` is not squared.
        """
        if self.assignment.numbering is None:
            raise AttributeError("this model has no alignment; it is made by alignedTo(previous)")
        return alignment_table(self.assignment.numbering)

    @property
    def feature_space(self) -> Space:
        centers, metric = self.assignment.centers, self.assignment.metric
        return Space(centers, metric, self._feature_names, self._scales)

    def numbered_like(self, partners: Partners, earlier: Assignment) -> Self:
        """`alignedTo`, given each cluster's partner among the `earlier` ones."""
        numbering = numbered_like(partners, earlier.numbers, earlier.issued)
        model = self.with_assignment(replace(self.assignment, numbering=numbering))
        return model.with_summary(self._summary and self._summary._renumbered(model))

    def with_assignment(self, assignment: Assignment) -> Self:
        """A copy that scores rows in this way."""
        model = self.copy()
        model._assignment = assignment
        return model

    def with_summary(self, summary: ClusteringSummary | None) -> Self:
        model = self.copy()
        model._summary = summary
        return model

    @property
    def hasSummary(self) -> bool:
        return self._summary is not None

    @property
    def summary(self) -> ClusteringSummary:
        if self._summary is None:
            raise RuntimeError(
                "this model has no training summary; a loaded model does not keep it"
            )
        return self._summary

    def computeCost(self, dataset: DataFrame) -> float:
        """The weighted sum of the distances from the rows of `dataset` to their centers."""
        with self.open_rows(dataset, self.check_width) as source:
            return source.data.aggregate(total_cost, self.assignment)

    def representatives(self, frame: DataFrame, n: int = 5) -> DataFrame:
        """The `n` rows of `frame` nearest each center, with all their columns and the prediction.

        They come by cluster, nearest first, from one pass. Outliers, rows of weight 0 and rows that
        lack half of the features or more are left out.
        """
        n, prediction = integer(1)("n", n), self._outputs()[0]
        return nearest_rows(frame, self.input_columns(), self.assignment, prediction, n)

    def _count_nearest(self) -> int:
        return min(self._value(self.numNearest), len(self.assignment.centers))

    def _outputs(self) -> list[Output]:
        name = self._value(self.nearestCol)
        name = "nearest" if name is None and self.isSet(self.numNearest) else name
        if self.getProbabilityCol() and self.assignment.usual is None:
            raise ValueError(
                "probabilityCol needs what a model saved in format 1 lacks; fit it again"
            )
        outputs = super()._outputs() + ([nearest_output(name)] if name else [])
        return outputs + self._certainty_outputs(self.assignment.issued)

    def _state(self) -> State:
        assignment = self.assignment
        if isinstance(assignment, Edited):
            fitted = self.with_assignment(assignment.base)._state()
            return fitted.adding({}, edited=assignment.to_json())
        arrays = {"centers": assignment.centers}
        arrays |= assignment.numbering._asdict() if assignment.numbering else {}
        attributes = {"scales": self._scales, "temperature": assignment.temperature}
        return super()._state().adding(arrays, **attributes)

    def _restore(self, state: State) -> None:
        self._scales = state.attributes.get("scales")
        super()._restore(state)
        if "edited" in state.attributes:
            self._assignment = Edited.from_json(self._assignment, state.attributes["edited"])

    def _restored(self, state: State, **fields: Any) -> Assignment:
        saved, metric = state.arrays, saved_metric(self.fit_geometry().metric, state)
        if "numbers" in saved:
            fields["numbering"] = Numbering(*(saved[name] for name in Numbering._fields))
        fields |= {"temperature": state.attributes.get("temperature"), "column_of": self._column_of}
        plain = Assignment(saved["centers"], metric, **fields)
        if "prices" in saved:
            return Priced.restored(plain, saved)
        return ByShares.upon(plain, shares=saved["shares"]) if "shares" in saved else plain

    @property
    def _column_of(self) -> Array | None:
        scales = self._scales or {}
        return np.array(scales["columnOf"]) if "columnOf" in scales else None

    def _summarised(
        self,
        fit: Fit,
        outliers: Outliers,
        prices: Prices | None,
        source: Source,
        frame: DataFrame | None,
        timings: dict[str, float],
    ) -> Self:
        """Take on a `fit` to the rows that are not `outliers`."""
        self._feature_names, self._scales = source.feature_names, source.scales
        usual, metric = usual_distances(fit.cluster_costs, fit.weights), self.fit_geometry().metric
        plain = Assignment(fit.centers, metric, outliers.rule, usual, column_of=self._column_of)
        self._assignment = plain if prices is None else Priced.upon(plain, prices=prices)
        if self.getProbabilityCol():
            self._assignment = source.data.run(calibrated(source.data.profile, self.assignment))
        self._summary = self._summary_of(fit, outliers, source, frame, timings)
        return self

    def _summary_of(
        self,
        fit: Fit,
        outliers: Outliers,
        source: Source,
        frame: DataFrame | None,
        timings: dict[str, float],
    ) -> ClusteringSummary:
        # As in MLlib, it takes an iteration to find that the seeds do not move.
        was_settled = self.hasParam("maxIter") and fit.converged and not fit.iterations
        costs = list(fit.costs) * (2 if was_settled else 1)
        sizes, weights = fit.sizes + outliers.sizes, fit.weights + outliers.weights
        totals = Totals(
            sizes, weights, fit.cost + outliers.cost, fit.cost, int(outliers.sizes.sum())
        )
        return self._summary_class(
            k=len(fit.centers),
            numIter=len(costs) - 1,
            clusterNumbers=self.clusterNumbers,
            numSampledRows=source.data.profile.rows if source.whole else None,
            initialCost=fit.costs[0],
            objectiveHistory=costs,
            converged=fit.converged,
            numPasses=source.data.passes,
            numRowsLeftOut=source.left_out,
            engine=source.engine,
            timings={"reading": source.seconds, **timings},
            featuresCol=self._value(self.featuresCol),
            predictionCol=self._value(self.predictionCol),
            _totals=LaterTotals(source.whole, self.assignment) if source.whole else totals,
            _frame=frame,
            _model=self.copy(),
        )

    def _repr_html_(self) -> str:
        from sparkproto.spark.html import clustering_html

        return clustering_html(self)

    def __repr__(self) -> str:
        shape = f"k={len(self.assignment.centers)}, numFeatures={self.numFeatures}"
        return f"{type(self).__name__}: uid={self.uid}, {shape}"
