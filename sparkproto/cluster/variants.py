"""KMeansStar and RecursivePartitionKMeans, the published variants as estimators."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, cast

import pandas as pd
from pyspark.sql import DataFrame

from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.kmeans_star import STRUCTURES, kmeans_star
from sparkproto.cluster.model import ClusteringModel, ClusteringParams
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.refine import Fit, StopRule
from sparkproto.cluster.rpkm import MAX_DEPTH, GridFit, GridLevel, Rpkm
from sparkproto.cluster.seeding.init_modes import HasInitialCenters
from sparkproto.cluster.sizes.prices import Prices
from sparkproto.cluster.summary import ClusteringSummary
from sparkproto.core.dataset import Plan
from sparkproto.core.moments import Profile
from sparkproto.spark.reading.source import Source
from sparkproto.spark.settings import Setting, integer, one_of, real, setting

if TYPE_CHECKING:
    from typing_extensions import Self


class _KMeansStarParams(HasInitialCenters):
    steps: Setting[int] = setting(
        "the steps in which the rows return from their anchors", integer(1), default=20
    )
    structure: Setting[str] = setting(
        "where the anchors lie, unless initialCenters is set: "
        + ", ".join(f'"{name}"' for name in STRUCTURES),
        one_of(*STRUCTURES),
        default="k-means++",
    )
    maxIter: Setting[int] = setting(
        "the most iterations in each step; 0 returns the anchors", integer(0), default=100
    )
    tol: Setting[float] = setting(
        "a step ends when the cost falls by less than this share; 0 runs until nothing changes",
        real(0),
        default=1e-4,
    )


class KMeansStarModel(_KMeansStarParams, ClusteringModel):
    """The result of `KMeansStar.fit`. The summary's iterations and costs are the last step's."""


class KMeansStar(_KMeansStarParams, ClusteringEstimator[KMeansStarModel]):
    """K-means* (Malinen, Mariescu-Istodor and Fränti, 2014): the rows move, and K-means follows.

    Each row starts on one of k anchors and returns to its own place in `steps` steps. With
    `initialCenters` as the anchors it post-processes a solution, and never returns a worse one.

    >>> frame = spark.createDataFrame([(0.0,), (1.0,), (9.0,), (10.0,)], "x double")
    >>> KMeansStar(k=2, featuresCols=["x"]).fit(frame).summary.trainingCost
    1.0
    """

    _model_class = KMeansStarModel

    def fit_plan(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        given = self._initial_centers(profile.width)
        structure = self._value(self.structure) if given is None else given
        stop = StopRule(self._value(self.maxIter), self._value(self.tol))
        steps = self._value(self.steps)
        seed = self._value(self.seed)
        return kmeans_star(profile, k, structure, steps, stop, seed, timings)


class _GridParams(ClusteringParams):
    maxDepth: Setting[int] = setting(
        "the finest level; level i cuts each side of the bounding box into 2ⁱ",
        integer(1, MAX_DEPTH),
        default=6,
    )
    maxRepresentatives: Setting[int] = setting(
        "the most occupied cells, which bounds the depth; where level 1 has more, the grid lies "
        "over a random projection",
        integer(2),
        default=20_000,
    )
    tol: Setting[float] = setting(
        "stop when a level moves no center by this share of the root mean square distance to the "
        "centers; 0 runs every level",
        real(0),
        default=1e-4,
    )
    fullIter: Setting[int] = setting(
        "the most iterations on all the rows after the last level", integer(0), default=0
    )


@dataclass(frozen=True)
class GridSummary(ClusteringSummary):
    """The usual fields, which are about all the rows, and what happened at each level."""

    projectionDim: int | None  #: None if the grid lies over the features themselves
    _levels: tuple[GridLevel, ...] = field(repr=False, compare=False)

    @property
    def levels(self) -> pd.DataFrame:
        """A row for each level that was run: `level representatives iterations distances cost`.

        The cost is on the representatives, so it lacks the scatter inside the cells.
        """
        return pd.DataFrame(self._levels, columns=GridLevel._fields).drop(columns="centers")

    @property
    def numDistances(self) -> int:
        """Over all levels. Measuring `trainingCost` takes another rows × k, as `fullIter`'s do."""
        return sum(level.distances for level in self._levels)


class RecursivePartitionKMeansModel(_GridParams, ClusteringModel):
    """The result of `RecursivePartitionKMeans.fit`."""

    @property
    def summary(self) -> GridSummary:
        return cast(GridSummary, super().summary)

    def _summarised(
        self,
        fit: Fit,
        outliers: Outliers,
        prices: Prices | None,
        source: Source,
        frame: DataFrame | None,
        timings: dict[str, float],
    ) -> Self:
        assert isinstance(fit, GridFit)
        usual = super()._summarised(fit, outliers, prices, source, frame, timings).summary
        shared = {part.name: getattr(usual, part.name) for part in fields(ClusteringSummary)}
        self._summary = GridSummary(**shared, projectionDim=fit.projection_dim, _levels=fit.levels)
        return self


class RecursivePartitionKMeans(_GridParams, ClusteringEstimator[RecursivePartitionKMeansModel]):
    """K-means on the cells of ever finer grids (Capó, Pérez and Lozano, 2017).

    It suits very many rows of few features, and takes three passes: for the bounding box, the
    cells, and the cost of the result.

    >>> frame = spark.range(1000).selectExpr("id % 100 + 1000 * (id % 2) AS x")
    >>> summary = RecursivePartitionKMeans(k=2, featuresCols=["x"]).fit(frame).summary
    >>> summary.clusterSizes, summary.numPasses
    ([500, 500], 3)
    """

    _model_class = RecursivePartitionKMeansModel

    def check_width(self, k: int, width: int) -> None:
        super().check_width(k, width)
        most = self._value(self.maxRepresentatives)
        if most <= k:
            raise ValueError(f"maxRepresentatives must be above k, but they are {most} and {k}")

    def fit_plan(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        method = Rpkm(
            self._value(self.maxDepth),
            self._value(self.maxRepresentatives),
            self._value(self.tol),
            self._value(self.fullIter),
            self._value(self.seed),
        )
        return method.fit(profile, k, timings)
