"""The model of every estimator that ends in a set of prototypes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from sparkproto.cluster import assignment
from sparkproto.cluster.alignment import Space, alignment_table, recognised
from sparkproto.cluster.assignment import RESULTS, RowResults, power_to_square
from sparkproto.cluster.calibration import calibrated
from sparkproto.cluster.geometry import Geometry, Means
from sparkproto.cluster.matching import Numbering, Partners, numbered_like
from sparkproto.cluster.outliers.judging import AssignsClusters, nearest_output
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.representatives import nearest_rows
from sparkproto.cluster.shares import labels_by_shares
from sparkproto.cluster.sizes.params import restored_prices, saved_prices
from sparkproto.cluster.sizes.prices import Prices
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

    def _geometry(self) -> Geometry:
        return Means()

    def _columns(self) -> Columns:
        return replace(
            super()._columns(), nonzero=self._geometry().metric == "cosine", bounded=True
        )


class ClusteringModel(ClusteringParams, AssignsClusters):
    """Prototypes, and the rule that gives each row to its nearest."""

    _summary_class: ClassVar[type[ClusteringSummary]] = ClusteringSummary

    def _initialise(self) -> None:
        super()._initialise()
        #: In the order of the fit, which decides ties. Only what users see is in order of number.
        self._centers: Array = np.empty((0, 0))
        self._prices: Prices | None = None
        self._shares: Array | None = None  #: (k,) if rows are assigned by `labels_by_shares`
        self._temperature: float | None = None  #: of the probabilities, if they were calibrated
        self._numbering: Numbering | None = None
        self._scales: Mapping[str, Any] | None = None  #: of the Vector that it was fitted on
        self._summary: ClusteringSummary | None = None

    def clusterCenters(self) -> list[Array]:
        """The prototypes: one array of `numFeatures` values for each of `clusterNumbers`."""
        return list(self._centers[self._numbers.argsort()])

    @property
    def clusterNumbers(self) -> list[int]:
        """The prediction that each center stands for, ascending: 0 to k - 1, unless aligned."""
        return sorted(self._numbers.tolist())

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
        return self._aligned(recognised(self._space, earlier._space, maxDistance), earlier)

    @property
    def alignment(self) -> pd.DataFrame:
        """What `alignedTo` found: `cluster`, `status` ("kept", "new" or "gone") and `moved`.

        `moved` is the distance between the partners, which for `KMeans` is not squared.
        """
        if self._numbering is None:
            raise AttributeError("this model has no alignment; it is made by alignedTo(previous)")
        return alignment_table(self._numbering)

    @property
    def _space(self) -> Space:
        return Space(self._centers, self._geometry().metric, self._feature_names, self._scales)

    def _aligned(self, partners: Partners, earlier: AssignsClusters) -> Self:
        """`alignedTo`, given each cluster's partner in the `earlier` model."""
        model = self.copy()
        model._numbering = numbered_like(partners, earlier._numbers, earlier._numbers_issued)
        if self._summary is not None:
            model._summary = self._summary._renumbered(model)
        return model

    @property
    def _numbers(self) -> Array:
        return np.arange(len(self._centers)) if self._numbering is None else self._numbering.numbers

    @property
    def _numbers_issued(self) -> int:
        return len(self._centers) if self._numbering is None else int(self._numbering.issued)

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
        with self._open(dataset, self._check_width) as source:
            return source.data.aggregate(assignment.model_cost, self._row_kernel())

    def representatives(self, frame: DataFrame, n: int = 5) -> DataFrame:
        """The `n` rows of `frame` nearest each center, with all their columns and the prediction.

        They come by cluster, nearest first, from one pass. Outliers, rows of weight 0 and rows that
        lack half of the features or more are left out.
        """
        n, prediction = integer(1)("n", n), self._outputs()[0]
        return nearest_rows(frame, self._columns(), self._output_kernel(), prediction, n)

    def _row_kernel(self, wanted: Sequence[str] = RESULTS) -> RowResults:
        metric, labels_of, scales = self._geometry().metric, None, self._scales or {}
        count = min(self._value(self.numNearest), len(self._centers))
        if self._shares is not None and self._usual is not None:
            labels_of = partial(labels_by_shares, self._centers, metric, self._shares, self._usual)
        return RowResults(
            self._centers,
            metric,
            self._rule,
            self._usual,
            wanted,
            labels_of,
            self._prices,
            count=count,
            temperature=self._temperature or self._usual_temperature(),
            issued=self._numbers_issued,
            column_of=np.array(scales["columnOf"]) if "columnOf" in scales else None,
            tie=self._tie,
        )

    def _usual_temperature(self) -> float:
        """Twice the variance of a feature within a cluster, as a squared distance."""
        if self._usual is None:
            return 0.0
        squares = self._usual ** power_to_square(self._geometry().metric)
        return 2 * float(squares.mean()) / self.numFeatures

    def _calibrate(self, source: Source) -> None:
        plan = calibrated(source.data.profile, self._row_kernel(), self._usual_temperature())
        self._temperature = source.data.run(plan)

    def _outputs(self) -> list[Output]:
        name = self._value(self.nearestCol)
        name = "nearest" if name is None and self.isSet(self.numNearest) else name
        if self.getProbabilityCol() and self._usual is None:
            raise ValueError(
                "probabilityCol needs what a model saved in format 1 lacks; fit it again"
            )
        outputs = super()._outputs() + ([nearest_output(name)] if name else [])
        return outputs + self._certainty_outputs(self._numbers_issued)

    def _state(self) -> State:
        arrays = {"centers": self._centers, **saved_prices(self._prices)}
        arrays |= {} if self._numbering is None else self._numbering._asdict()
        arrays |= {} if self._shares is None else {"shares": self._shares}
        return super()._state().adding(arrays, scales=self._scales, temperature=self._temperature)

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._centers, self._prices = state.arrays["centers"], restored_prices(state.arrays)
        self._scales, self._shares = state.attributes.get("scales"), state.arrays.get("shares")
        self._temperature = state.attributes.get("temperature")
        if "numbers" in state.arrays:
            self._numbering = Numbering(*(state.arrays[name] for name in Numbering._fields))

    def _summarised(
        self,
        fit: Fit,
        outliers: Outliers,
        source: Source,
        frame: DataFrame | None,
        timings: dict[str, float],
    ) -> Self:
        """Take on a `fit` to the rows that are not `outliers`."""
        self._centers, self._feature_names = fit.centers, source.feature_names
        self._rule, self._scales = outliers.rule, source.scales
        self._usual = assignment.usual_distances(fit.cluster_costs, fit.weights)
        if self.getProbabilityCol():
            self._calibrate(source)
        # As in MLlib, it takes an iteration to find that the seeds do not move.
        was_settled = self.hasParam("maxIter") and fit.converged and not fit.iterations
        costs = list(fit.costs) * (2 if was_settled else 1)
        sizes, weights = fit.sizes + outliers.sizes, fit.weights + outliers.weights
        totals = Totals(
            sizes, weights, fit.cost + outliers.cost, fit.cost, int(outliers.sizes.sum())
        )
        self._summary = self._summary_class(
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
            _totals=LaterTotals(source.whole, self._row_kernel()) if source.whole else totals,
            _frame=frame,
            _model=self.copy(),
        )
        return self

    def _repr_html_(self) -> str:
        from sparkproto.spark.html import clustering_html

        return clustering_html(self)

    def __repr__(self) -> str:
        shape = f"k={len(self._centers)}, numFeatures={self.numFeatures}"
        return f"{type(self).__name__}: uid={self.uid}, {shape}"
