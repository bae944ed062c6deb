"""What a clustering fit reports about itself."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from sparkproto.cluster.assignment import Assignment, cluster_totals
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import Dataset
from sparkproto.core.moments import ClusterTotals
from sparkproto.spark.html import summary_html
from sparkproto.spark.reading.expressions import column
from sparkproto.spark.reading.frames import Frame, is_pandas


class Totals(NamedTuple):
    """Of all the rows. The arrays are in the order of the fit, and count the outliers too."""

    sizes: Array
    weights: Array
    cost: float
    inlier_cost: float
    outliers: int

    @classmethod
    def of(cls, found: ClusterTotals) -> Totals:
        sizes, cost = found.sizes, float(found.costs.sum())
        return cls(sizes.sum(axis=0), found.loads, cost, found.cost, int(sizes[1].sum()))


class LaterTotals:
    """Takes its pass over the rows when it is first asked. All copies of a summary share it."""

    def __init__(self, rows: Dataset, assignment: Assignment) -> None:
        self._rows: Dataset | None = rows
        self._assignment = assignment
        self._found: ClusterTotals | None = None

    def __call__(self) -> Totals:
        if self._found is None:
            if self._rows is None:
                raise RuntimeError("read the summary's sizes or cost before the model is pickled")
            self._found = self._rows.aggregate(cluster_totals, self._assignment)
        return Totals.of(self._found)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}


@dataclass(frozen=True)
class ClusteringSummary:
    """MLlib's summary fields, and more. As in MLlib, a saved model does not keep its summary.

    Sizes, weights, costs and outliers are exact. After a fit on a sample, the first of them that is
    read takes one pass over the training frame.
    """

    k: int  #: the clusters found, which may be fewer than were asked for
    numIter: int  #: iterations after the seeding; one that finds the seeds already settled counts
    clusterNumbers: list[int]  #: the clusters that `clusterSizes` and `clusterWeights` describe
    numSampledRows: int | None  #: the rows that the fit learnt from, unless it took them all
    initialCost: float  #: of the seeds, without the outliers; an estimate if rows were sampled
    objectiveHistory: list[float]  #: from `initialCost` to `inlierCost`, or to its estimate
    converged: bool  #: false if the limit on iterations ended the fit
    numPasses: int  #: over the rows or their sample, after reading them
    numRowsLeftOut: int  #: rows with no available value, and invalid rows that were skipped
    engine: str  #: the one that ran
    timings: dict[str, float]  #: seconds for each stage
    featuresCol: str
    predictionCol: str
    _totals: Totals | LaterTotals = field(repr=False, compare=False)
    _frame: Frame | None = field(repr=False, compare=False)
    _model: Any = field(repr=False, compare=False)  #: as it was when it was fitted

    @property
    def _exact(self) -> Totals:
        return self._totals if isinstance(self._totals, Totals) else self._totals()

    @property
    def clusterSizes(self) -> list[int]:
        """Rows, with the outliers but without those of weight zero."""
        return self._exact.sizes[self._model.assignment.numbers.argsort()].tolist()

    @property
    def clusterWeights(self) -> list[float]:
        """The total weight of each cluster."""
        return self._exact.weights[self._model.assignment.numbers.argsort()].tolist()

    @property
    def trainingCost(self) -> float:
        """Of the returned centers, on all the rows."""
        return self._exact.cost

    @property
    def inlierCost(self) -> float:
        """The same without the outliers, which is what the fit minimises."""
        return self._exact.inlier_cost

    @property
    def numOutliers(self) -> int:
        """Rows that moved no center."""
        return self._exact.outliers

    @cached_property
    def predictions(self) -> Frame:
        """The training frame, transformed. It is lazy, and derives from no cache of ours."""
        if self._frame is None:
            raise RuntimeError("this model was not fitted on a DataFrame; call transform on one")
        return self._model.transform(self._frame)

    @property
    def cluster(self) -> Frame:
        """The prediction column alone."""
        rows, name = self.predictions, self.predictionCol
        return rows[[name]] if is_pandas(rows) else rows.select(column(name))

    def with_totals(self, totals: Totals, sampled: int, left_out: int) -> ClusteringSummary:
        """The summary of a fit to `sampled` rows, given the totals of all."""
        return replace(self, numSampledRows=sampled, numRowsLeftOut=left_out, _totals=totals)

    def _renumbered(self, aligned: Any) -> ClusteringSummary:
        """The summary of an `aligned` model, which has the same centers."""
        model = aligned.copy()
        model._summary, model._paramMap = None, dict(self._model._paramMap)
        return replace(self, clusterNumbers=aligned.clusterNumbers, _model=model)

    def __getstate__(self) -> dict[str, Any]:
        """A frame may hold its rows in its plan, so a pickled model goes without it."""
        state = {name: value for name, value in vars(self).items() if name != "predictions"}
        return state | {"_frame": None}

    def _repr_html_(self) -> str:
        return summary_html(self)


class KMeansSummary(ClusteringSummary):
    """The summary of a `KMeansModel`, under the name that it has in MLlib."""
