"""What KSelector and HierarchicalClustering share: an inner estimator, and a range of k."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pyspark.ml.param import Param

from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.lloyd import KMeans, LloydEstimator
from sparkproto.cluster.mixture.estimator import Mixture
from sparkproto.cluster.model import ClusteringParams
from sparkproto.columns.params import HasOutlierCols, outlier_policy
from sparkproto.core.dataset import Plan, together
from sparkproto.core.messages import option
from sparkproto.core.moments import Profile
from sparkproto.selection.choose_k import Chooser
from sparkproto.selection.range_of_k import Drafts, sweep
from sparkproto.selection.validity import FINE, INDICES
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.settings import Setting, one_of, setting
from sparkproto.spark.shared_params import (
    HasPrediction,
    HasSeed,
    ReadsRows,
    check_prototype_values,
)

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
C = TypeVar("C", bound=ClusteringParams)

#: What chooses the k of a mixture. The lowest value wins.
CRITERIA = ("bic", "aic")
_FEATURES = ("featuresCol", "featuresCols")
#: The parameters that come from the inner estimator unless they are set on the wrapper.
_SHARED = (
    *_FEATURES,
    "weightCol",
    "predictionCol",
    "handleInvalid",
    "engine",
    "seed",
    "outliers",
    "outlierCol",
    "scoreCol",
    "nearestCol",
    "numNearest",
)


def _clustering_estimator(name: str, value: Any) -> ClusteringEstimator[Any]:
    if not isinstance(value, ClusteringEstimator):
        kind = f"{type(value).__module__}.{type(value).__name__}"
        raise TypeError(
            f"{name} must be a sparkproto estimator with a parameter k, such as "
            f"sparkproto.KMeans(), but is a {kind}"
        )
    return value


class WrapsEstimator(ReadsRows, HasPrediction, HasOutlierCols, HasSeed, Saveable):
    estimator: Setting[ClusteringEstimator[Any] | None] = setting(
        "how to cluster, KMeans() if unset; its k is ignored, and its columns, handleInvalid, "
        "engine, outliers and seed apply unless they are set here",
        _clustering_estimator,
        default=None,
    )
    metricName: Setting[str] = setting(
        f"the index that chooses k: {', '.join(INDICES)}, or {FINE} (the silhouette with a credit "
        "for a finer clustering that is nearly as good; recommended for real tables); for a "
        f"Mixture, {' or '.join(CRITERIA)}, and bic if unset",
        one_of(*INDICES, FINE, *CRITERIA),
        default="wg",
    )
    outliers: Setting[str | float | None] = setting(
        '"auto", "keep" or a share, in place of the estimator\'s; outliers do not affect k',
        outlier_policy,
        default=None,
    )

    def copy(self, extra: dict[Param[Any], Any] | None = None) -> Self:
        """A copy, with a copy of the estimator. `extra` may hold the parameters of both."""
        copied = super().copy(extra)
        inner = copied._value(copied.estimator)
        return copied if inner is None else copied.setParams(estimator=inner.copy(extra))

    def _value(self, param: Setting[T]) -> T:
        if param.name == "metricName" and not self.isSet(param) and self._wraps_mixture:
            return cast(T, CRITERIA[0])
        if param.name in _SHARED and self.isSet(self.estimator) and not self._overrides(param.name):
            inner: Any = self.getOrDefault(self.estimator)
            if inner.hasParam(param.name):
                return inner._value(inner.getParam(param.name))
        return super()._value(param)

    @property
    def _wraps_mixture(self) -> bool:
        return isinstance(self._value(self.estimator), Mixture)

    def _overrides(self, name: str) -> bool:
        # Either way of naming the features replaces both of the inner estimator's.
        return any(self.isSet(own) for own in (_FEATURES if name in _FEATURES else (name,)))

    def with_shared_params(self, inner: C) -> C:
        """A copy of an estimator or model, with the shared parameters that are set here."""
        values = {
            name: self.getOrDefault(name) if self.isSet(name) else None
            for name in _SHARED
            if self.hasParam(name) and self._overrides(name)
        }
        return inner.copy().setParams(**values)

    def inner_estimator(self) -> ClusteringEstimator[Any]:
        inner = self.with_shared_params(self._value(self.estimator) or KMeans())
        if inner.hasParam("initialCenters") and inner.isSet("initialCenters"):
            raise ValueError("the estimator's initialCenters fix k; clear them to have k chosen")
        return inner


def chooser_for(estimator: ClusteringEstimator[Any], ks: Sequence[int], index: str) -> Chooser:
    if isinstance(estimator, Mixture):
        raise ValueError("a hierarchy splits by the nearest center; give it KMeans or its like")
    if index in CRITERIA:
        raise ValueError(
            f"{option('metricName', index)} needs a likelihood; pass estimator=Mixture(), or "
            "choose an index"
        )
    fit_range = partial(_fit_range, estimator, skims=index == FINE)
    return Chooser(estimator.fit_geometry(), fit_range, ks, index, estimator._value(estimator.seed))


def check_range_width(ks: range, width: int) -> None:
    """A pass carries the prototypes of every k at once."""
    count = len(ks) * (ks[0] + ks[-1]) // 2
    cause = f"k = {ks[0]}…{ks[-1]} makes {count:,} prototypes of {width:,} features"
    check_prototype_values(count * width, cause, "narrow the range")


def _fit_range(
    estimator: ClusteringEstimator[Any], profile: Profile, ks: Sequence[int], skims: bool
) -> Plan[Drafts]:
    if isinstance(estimator, LloydEstimator) and estimator._value(estimator.initMode) == "auto":
        recipe = yield from estimator.fit_recipe(profile)
        return (yield from sweep(recipe, profile, ks, skims))
    # Any other method runs as published at each k, and shares only the passes.
    fits = yield from together([estimator.fit_plan(profile, k, {}) for k in ks])
    return Drafts(dict(zip(ks, fits, strict=True)))
