"""KMeans, KMedians and KSpatialMedians."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyspark.sql import DataFrame

from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.fit import Recipe, cluster
from sparkproto.cluster.geometry import Directions, Geometry, Means, Medians, SpatialMedians
from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.outliers.policy import Outliers, Policy
from sparkproto.cluster.refine import Fit, StopRule
from sparkproto.cluster.seeding.init_modes import SeedingParams
from sparkproto.cluster.seeding.swap_search import sample_size
from sparkproto.cluster.sizes.limits import SizeLimits
from sparkproto.cluster.sizes.params import HasSizeLimits
from sparkproto.cluster.sizes.priced_fit import Limiter, PricedFit
from sparkproto.cluster.summary import KMeansSummary
from sparkproto.columns.params import OUTLIERS_DOC, HasMissingCodes, outlier_policy
from sparkproto.core.dataset import Plan, scan, viewing
from sparkproto.core.messages import option
from sparkproto.core.moments import Bounds, Profile
from sparkproto.spark.persistence import State
from sparkproto.spark.reading.source import Source
from sparkproto.spark.sample.odds import SampleSize
from sparkproto.spark.sample.opening import open_sample
from sparkproto.spark.settings import Setting, integer, one_of, real, setting

#: A center that is fitted to n rows costs about 1 / n more than the best one, and a few times that
#: where clusters overlap. This keeps the excess near a tenth of a percent.
_FIT_ROWS_PER_CLUSTER = 1500
#: A group with one row in 10,000 then has ten in the sample, which no longer pass for outliers.
_MIN_FIT_ROWS = 100_000
#: Up to this multiple of the sample, drawing it would take about as long as using all the rows.
_MIN_TABLE_TO_SAMPLE_RATIO = 2

M = TypeVar("M", bound=ClusteringModel)


def _sample_size(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value not in ("auto", "all"):
        raise ValueError(f'{name} must be "auto", "all" or a number of rows, but is {value!r}')
    return value if isinstance(value, str) else integer(100)(name, value)


def rows_needed(k: int, width: int) -> SampleSize:
    """A cluster gets one more row for each feature: with fewer, noise hides its direction."""
    rows = max(k * (_FIT_ROWS_PER_CLUSTER + width), _MIN_FIT_ROWS)
    return SampleSize(rows, _MIN_TABLE_TO_SAMPLE_RATIO * rows)


class HasSampling(HasSizeLimits):
    sampleSize: Setting[int | str] = setting(
        'about how many rows the fit learns from: a number, "all", or "auto", which takes 1,500 '
        "for each cluster and at least 100,000 from a table that has over twice as many",
        _sample_size,
        default="auto",
    )

    def sample_size_for(self, k: int, width: int) -> SampleSize:
        """For up to `k` clusters of `width` features."""
        size = self.getSampleSize()
        return rows_needed(k, width) if isinstance(size, str) else SampleSize(size, size)

    def takes_sample(self, is_default_method: bool = True) -> bool:
        """Whether a fit of a large table learns from a sample."""
        size = self.getSampleSize()
        is_limited = self.size_limits() != SizeLimits()
        if is_limited and not isinstance(size, str):
            raise ValueError(
                f"size limits hold for all the rows, so {option('sampleSize')} cannot be a number"
            )
        return size != "all" and not is_limited and (is_default_method or size != "auto")


class LloydParams(HasSampling, HasMissingCodes, SeedingParams):
    numRestarts: Setting[int] = setting(
        "fits from different seeds, sharing their passes; the lowest cost wins",
        integer(1),
        default=1,
    )
    maxIter: Setting[int] = setting(
        "the most iterations after the seeding; 0 returns the seeds", integer(0), default=100
    )
    tol: Setting[float] = setting(
        "stop when the cost falls by less than this share; 0 runs until nothing changes",
        real(0),
        default=1e-4,
    )
    reassignmentTol: Setting[float | None] = setting(
        "also stop when at most this share of the rows, by weight, changes cluster",
        real(0, 1),
        default=None,
    )
    outliers: Setting[str | float] = setting(OUTLIERS_DOC, outlier_policy, default="auto")

    def _upgrade(self, version: int, state: State) -> State:
        if version < 2:
            self._setDefault(outliers="keep")
        return super()._upgrade(version, state)


class LloydEstimator(LloydParams, ClusteringEstimator[M]):
    """Seeds, then alternates assignment and update in the subclass's geometry."""

    def open_to_fit(
        self, frame: DataFrame, k: int, check_width: Callable[[int], None]
    ) -> AbstractContextManager[Source]:
        is_default = self.getInitMode() == "auto" and not self.getInitialCenters()
        if not self.takes_sample(is_default and self.getTol() > 0):
            return self.open_rows(frame, check_width)
        size = partial(self.sample_size_for, k)
        return open_sample(
            frame,
            self.input_columns(),
            size,
            self.getSeed(),
            self.getEngine(),
            check_width,
            self._storage(),
        )

    def fit_recipe(self, profile: Profile) -> Plan[Recipe]:
        yield from ()
        stop = StopRule(
            self._value(self.maxIter), self._value(self.tol), self._value(self.reassignmentTol)
        )
        restarts = 1 if self._value(self.initialCenters) else self._value(self.numRestarts)
        seeder = self._seeder(profile.width)
        return Recipe(self.fit_geometry(), seeder, stop, restarts, self._value(self.seed))

    def fit_policy(self) -> Policy:
        return Policy(self.getOutliers(), self.fit_geometry(), self.fit_recipe, self.finds_codes())

    def fit_plan(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        recipe = yield from self.fit_recipe(profile)
        return (yield from cluster(recipe, profile, k, timings))

    def _limited(
        self, limits: SizeLimits, profile: Profile, fit: Fit, outliers: Outliers
    ) -> Plan[PricedFit]:
        recipe = yield from viewing(outliers.rule.inliers, self.fit_recipe(profile))
        roam = not self._value(self.initialCenters)
        limiter = Limiter(recipe.geometry, limits, recipe.stop, recipe.seed, roam)
        size = sample_size(profile, len(fit.centers))
        return (yield from limiter.refit(profile, fit, outliers, size))


class _KMeansParams(LloydParams):
    outliers: Setting[str | float] = setting(OUTLIERS_DOC, outlier_policy, default="keep")
    distanceMeasure: Setting[str] = setting(
        '"euclidean" or "cosine"', one_of("euclidean", "cosine"), default="euclidean"
    )
    solver: Setting[str] = setting(
        "accepted so that programs written for MLlib run; it has no effect",
        one_of("auto", "row", "block"),
        default="auto",
    )
    maxBlockSizeInMB: Setting[float] = setting(
        "accepted so that programs written for MLlib run; it has no effect", real(0), default=0.0
    )

    def fit_geometry(self) -> Geometry:
        return Directions() if self._value(self.distanceMeasure) == "cosine" else Means()


class KMeansModel(_KMeansParams, ClusteringModel):
    """The result of `KMeans.fit`."""

    _summary_class = KMeansSummary


class KMeans(_KMeansParams, LloydEstimator[KMeansModel]):
    """Minimises the weighted sum of squared Euclidean distances. A center is a weighted mean.

    It takes the place of `pyspark.ml.clustering.KMeans`, and also accepts missing values.

    >>> rows = [(0.0, 1.0), (0.2, None), (9.0, 8.0), (None, 8.2)]
    >>> frame = spark.createDataFrame(rows, "x double, y double")
    >>> KMeans(k=2, featuresCols=["x", "y"]).fit(frame).summary.clusterSizes
    [2, 2]
    """

    _model_class = KMeansModel


class _KMediansParams(LloydParams):
    def fit_geometry(self) -> Geometry:
        return Medians()


class KMediansModel(_KMediansParams, ClusteringModel):
    """The result of `KMedians.fit`."""


class KMedians(_KMediansParams, LloydEstimator[KMediansModel]):
    """Minimises the weighted sum of city-block distances, which outliers barely sway.

    Each coordinate of a center is the exact weighted median of the cluster's available values.
    """

    _model_class = KMediansModel


class _KSpatialMediansParams(LloydParams):
    relaxation: Setting[float] = setting(
        "the factor ω by which each Weiszfeld step is lengthened", real(0, 2, "()"), default=1.5
    )
    maxInnerIter: Setting[int] = setting(
        "the most Weiszfeld steps, of one pass each, between assignments; the paper has 100",
        integer(1),
        default=1,
    )
    innerTol: Setting[float] = setting(
        "the steps end when the median over the clusters of the largest move of a coordinate is "
        "at most this share of half the widest feature's range",
        real(0),
        default=1e-3,
    )

    def fit_geometry(self) -> SpatialMedians:
        return SpatialMedians(self._value(self.relaxation), self._value(self.maxInnerIter))


class KSpatialMediansModel(_KSpatialMediansParams, ClusteringModel):
    """The result of `KSpatialMedians.fit`."""


class KSpatialMedians(_KSpatialMediansParams, LloydEstimator[KSpatialMediansModel]):
    """Minimises the weighted sum of Euclidean distances. A center is a spatial median.

    It resists outliers like KMedians, and like KMeans does not depend on the axes' directions.
    `initMode="k-means||", maxInnerIter=100, reassignmentTol=0, tol=0, outliers="keep"` is
    K-spatialmedians‖ as published by Hämäläinen, Kärkkäinen and Rossi (2018).
    """

    _model_class = KSpatialMediansModel

    def fit_recipe(self, profile: Profile) -> Plan[Recipe]:
        recipe = yield from super().fit_recipe(profile)
        if self._value(self.maxInnerIter) == 1:
            return recipe
        bounds: Bounds = yield scan(Bounds.of)
        step_tol = self._value(self.innerTol) * float(np.nanmax(bounds.high - bounds.low)) / 2
        return replace(recipe, geometry=replace(self.fit_geometry(), step_tol=step_tol))
