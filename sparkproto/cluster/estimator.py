"""What every estimator that ends in a set of prototypes shares."""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, ClassVar, TypeVar

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from sparkproto.cluster.model import ClusteringModel, ClusteringParams
from sparkproto.cluster.outliers.policy import Outliers, Policy
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.sizes.limits import SizeLimits
from sparkproto.cluster.sizes.params import warn_unless_met
from sparkproto.cluster.sizes.priced_fit import PricedFit
from sparkproto.columns.params import warn_of_codes
from sparkproto.core.dataset import Plan
from sparkproto.core.messages import FitWarning, warn
from sparkproto.core.moments import Profile
from sparkproto.core.progress import progress_bar
from sparkproto.spark.reading.source import Source
from sparkproto.spark.shared_params import check_prototype_values

M = TypeVar("M", bound=ClusteringModel)


class ClusteringEstimator(ClusteringParams, Estimator[M]):
    """Opens the rows, runs the subclass's plan, and wraps the result in a model."""

    _model_class: ClassVar[type[ClusteringModel]]

    @abstractmethod
    def fit_plan(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        """Cluster all the rows of this profile into `k` clusters, noting each stage's time."""

    def fit_policy(self) -> Policy:
        """What to do about outliers."""
        return Policy("keep", self.fit_geometry())

    def _whole_plan(
        self, profile: Profile, timings: dict[str, float]
    ) -> Plan[tuple[Fit, Outliers]]:
        k = self._num_clusters()
        return self.fit_policy().fit(
            lambda rows: self.fit_plan(rows, k, timings), profile, k, timings
        )

    def size_limits(self) -> SizeLimits:
        return SizeLimits()

    def _limited(
        self, limits: SizeLimits, profile: Profile, fit: Fit, outliers: Outliers
    ) -> Plan[PricedFit]:
        """Refit within the `limits`. An estimator that takes limits overrides this."""
        yield from ()
        return PricedFit(fit, outliers, None)

    def _num_clusters(self) -> int:
        return self._value(self.k)

    def check_width(self, k: int, width: int) -> None:
        check_prototype_values(k * width, f"k × features is {k:,} × {width:,}", "lower k")

    @progress_bar()
    def _fit(self, dataset: DataFrame) -> M:
        k = self._num_clusters()
        with self.open_to_fit(dataset, k, partial(self.check_width, k)) as source:
            return self.fit_source(source, dataset)

    def open_to_fit(
        self, frame: DataFrame, k: int, check_width: Callable[[int], None]
    ) -> AbstractContextManager[Source]:
        """The rows that a fit of up to `k` clusters learns from."""
        return self.open_rows(frame, check_width)

    def fit_source(self, source: Source, frame: DataFrame | None = None) -> M:
        """Fit rows that are open already. Only `summary.predictions` needs their `frame`."""
        started, k, timings = time.perf_counter(), self._num_clusters(), dict[str, float]()
        self.check_width(k, source.data.profile.width)
        source.refuse_absent_features()
        source.refuse_unsendable(k)
        limits = source.data.run(self.size_limits().tightened())
        limits.refuse_impossible(k, source.data.profile.weight)
        fit, outliers = source.data.run(self._whole_plan(source.data.profile, timings))
        if len(fit.centers) < k:
            warn(
                FitWarning,
                f"k is {k}, but the data has only {len(fit.centers)} distinct rows to tell apart, "
                "so the model has that many clusters",
            )
        timings["total"] = source.seconds + time.perf_counter() - started
        return self.model_of(fit, outliers, limits, source, frame, timings)

    def model_of(
        self,
        fit: Fit,
        outliers: Outliers,
        limits: SizeLimits,
        source: Source,
        frame: DataFrame | None,
        timings: dict[str, float],
    ) -> M:
        """The model of a fit that knew no `limits`, after they have been applied."""
        warn_of_codes(outliers.rule.codes, source.feature_names)
        model: Any = self._copyValues(self._model_class()._resetUid(self.uid))
        prices = None
        if limits != SizeLimits():
            started, plan = (
                time.perf_counter(),
                self._limited(limits, source.data.profile, fit, outliers),
            )
            fit, outliers, prices = source.data.run(plan)
            warn_unless_met(limits, fit.weights + outliers.weights)
            timings["sizeLimits"] = time.perf_counter() - started
            timings["total"] += timings["sizeLimits"]
        return model._summarised(fit, outliers, prices, source, frame, timings)
