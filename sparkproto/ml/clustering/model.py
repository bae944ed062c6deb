"""The model of every estimator that ends in a set of prototypes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pyspark.ml import Model
from pyspark.sql import DataFrame

from sparkproto.algorithms.clustering.geometry import Geometry, Means
from sparkproto.algorithms.clustering.refine import Fit
from sparkproto.algorithms.outliers.policy import Outliers
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.source import Source
from sparkproto.engine.session import STORAGE_LEVELS
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.clustering import predict
from sparkproto.kernels.clustering.predict import RESULTS, RowResults
from sparkproto.ml.base.persistence import Saveable, State
from sparkproto.ml.base.settings import Setting, integer, one_of, setting, text
from sparkproto.ml.base.shared_params import HasPrediction, HasSeed, KnowsFeatures, ReadsRows
from sparkproto.ml.clustering.summary import ClusteringSummary
from sparkproto.ml.explaining.representatives import nearest_rows
from sparkproto.ml.outliers.judging import Norms, with_results
from sparkproto.ml.outliers.params import HasOutlierCols

if TYPE_CHECKING:
    from typing_extensions import Self


class ClusteringParams(ReadsRows, HasPrediction, HasOutlierCols, HasSeed, Saveable):
    k: Setting[int] = setting("the number of clusters", integer(1), default=2)
    distanceCol: Setting[str | None] = setting(
        "a column for each row's distance to its center, as the cost measures it (so it is "
        "squared for KMeans)",
        text,
        default=None,
    )
    intermediateStorageLevel: Setting[str] = setting(
        "how Spark keeps the features during a fit, unless the frame is cached already",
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


class ClusteringModel(ClusteringParams, KnowsFeatures, Model):
    """Prototypes, and the rule that gives each row to its nearest."""

    _summary_class: ClassVar[type[ClusteringSummary]] = ClusteringSummary

    def _initialise(self) -> None:
        self._centers: Array = np.empty((0, 0))
        self._norms = Norms()
        self._feature_names: list[str] = []
        self._summary: ClusteringSummary | None = None

    def clusterCenters(self) -> list[Array]:
        """The prototypes: one array of `numFeatures` values for each cluster."""
        return list(self._centers.copy())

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

    def predict(self, value: Any) -> int | None:
        """The cluster of one Vector or sequence, or None if it has no available value."""
        metric = self._geometry().metric
        row = self._one_row(value, nonzero=metric == "cosine")
        return None if row is None else int(self._row_kernel().clusters(row)[0])

    def computeCost(self, dataset: DataFrame) -> float:
        """The weighted sum of the distances from the rows of `dataset` to their centers."""
        with self._open(dataset, self._check_width) as source:
            arguments = self._centers, self._geometry().metric, self._norms.rule
            return source.data.aggregate(predict.mended_cost, *arguments)

    def representatives(self, frame: DataFrame, n: int = 5) -> DataFrame:
        """The `n` rows of `frame` nearest each center, with all their columns and the prediction.

        They come by cluster, nearest first, from one pass. Outliers, rows of weight 0 and rows that
        lack half of the features or more are left out.
        """
        return nearest_rows(self, frame, n)

    def _row_kernel(self, wanted: Sequence[str] = RESULTS) -> RowResults:
        """From a block to a dict of the `wanted` arrays. It can be pickled, and needs no Spark."""
        metric, norms = self._geometry().metric, self._norms
        return RowResults(self._centers, metric, norms.rule, norms.usual, tuple(wanted))

    def _inliers(self) -> Callable[[Block], Block]:
        """The view that the fit had: no outliers, and codes as holes. It can be pickled too."""
        return self._norms.rule.inliers

    def _transform(self, dataset: DataFrame) -> DataFrame:
        names = {
            "cluster": self._value(self.predictionCol),
            "distance": self._value(self.distanceCol),
            "outlier": self._value(self.outlierCol),
            "score": self._value(self.scoreCol),
        }
        return with_results(dataset, self._columns(), self._row_kernel(), names)

    def _check_width(self, width: int) -> None:
        if width != self.numFeatures:
            raise ValueError(
                f"the model has {self.numFeatures} features, but the rows have {width}"
            )

    def _state(self) -> State:
        state = State({"centers": self._centers}, {"featureNames": self._feature_names})
        return self._norms.added_to(state)

    def _restore(self, state: State) -> None:
        self._centers, self._norms = state.arrays["centers"], Norms.restored(state)
        self._feature_names = state.attributes["featureNames"]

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
        self._norms = Norms(outliers.rule, predict.usual_distances(fit.cluster_costs, fit.weights))
        # As in MLlib, it takes an iteration to find that the seeds do not move.
        was_settled = self.hasParam("maxIter") and fit.converged and not fit.iterations
        costs = list(fit.costs) * (2 if was_settled else 1)
        self._summary = self._summary_class(
            k=len(fit.centers),
            numIter=len(costs) - 1,
            clusterSizes=(fit.sizes + outliers.sizes).tolist(),
            clusterWeights=(fit.weights + outliers.weights).tolist(),
            trainingCost=fit.cost + outliers.cost,
            inlierCost=fit.cost,
            numOutliers=int(outliers.sizes.sum()),
            initialCost=fit.costs[0],
            objectiveHistory=costs,
            converged=fit.converged,
            numPasses=source.data.passes,
            numRowsLeftOut=source.left_out,
            engine=source.engine,
            timings={"reading": source.seconds, **timings},
            featuresCol=self._value(self.featuresCol),
            predictionCol=self._value(self.predictionCol),
            _predict=None if frame is None else partial(self.copy().transform, frame),
        )
        return self

    def _repr_html_(self) -> str:
        from sparkproto.ml.display.html import clustering_html

        return clustering_html(self)

    def __repr__(self) -> str:
        shape = f"k={len(self._centers)}, numFeatures={self.numFeatures}"
        return f"{type(self).__name__}: uid={self.uid}, {shape}"
