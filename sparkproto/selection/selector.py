"""KSelector: fits a range of k on one reading of the data and keeps the best."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param
from pyspark.sql import DataFrame

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.mixture.estimator import Mixture
from sparkproto.cluster.mixture.fit import Figures
from sparkproto.cluster.mixture.shaping import STRONG_EVIDENCE
from sparkproto.cluster.model import ClusteringModel, HasNearest
from sparkproto.cluster.outliers.strays import Screening
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import viewing
from sparkproto.core.messages import FitWarning, muted, option, warn
from sparkproto.core.progress import progress_bar
from sparkproto.selection.choose_k import Chooser, ChosenK, alternatives
from sparkproto.selection.contact import are_borders_crowded
from sparkproto.selection.evaluators import HasSampleSize, check_ch_weight
from sparkproto.selection.inner_estimator import (
    CRITERIA,
    WrapsEstimator,
    check_range_width,
    chooser_for,
)
from sparkproto.selection.trust import assess
from sparkproto.selection.validity import Scores, ranked
from sparkproto.spark.persistence import State
from sparkproto.spark.reading.source import Source
from sparkproto.spark.settings import Setting, integer, setting

if TYPE_CHECKING:
    from typing_extensions import Self

#: Past its lowest, a criterion rises steadily but for a fit that missed its peak.
_RISES = 3


class NoFittingK(ValueError):
    """Every k of the range has a cluster of too few rows."""


class _SelectorParams(WrapsEstimator, HasSampleSize, HasNearest):
    minK: Setting[int] = setting(
        "the fewest clusters to try; 1 only for a Mixture", integer(1), default=2
    )
    maxK: Setting[int] = setting("the most clusters to try", integer(2), default=25)


class KSelectorModel(_SelectorParams, Model):
    """The result of `KSelector.fit`. It transforms as `bestModel` does."""

    def _initialise(self) -> None:
        self._best = ClusteringModel()
        self._scores: dict[int, Scores] = {}

    @property
    def bestK(self) -> int:
        return len(self._best.assignment.centers)

    @property
    def bestModel(self) -> ClusteringModel:
        """The estimator's model at `bestK`. Its summary's passes and times are of all the range."""
        return self._best

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each k and a column for each index, and for `fine` if that chose k.

        For a `Mixture` the columns are `logLikelihood`, `parameters`, `aic`, `bic`, `entropy` and
        `smallestShare`. After a fit on a sample, they are those of the sample.
        """
        return pd.DataFrame.from_dict(self._scores, orient="index").rename_axis("k")

    @property
    def suggestions(self) -> dict[str, int]:
        """The k that each index favours."""
        indices = next(iter(self._scores.values()), {})
        if CRITERIA[0] in indices:
            return {own: _lowest(self._scores, own) for own in CRITERIA}
        return {index: ranked(self._scores, index)[0] for index in indices}

    @property
    def alternatives(self) -> list[int]:
        """The other values of k that score within 5% of `bestK`, by `metricName`.

        For a `Mixture`, they are those whose criterion is less than 10 higher.
        """
        index = self._value(self.metricName)
        if index not in CRITERIA:
            return alternatives(self._scores, index, self.bestK)
        bar = self._scores[self.bestK][index] + STRONG_EVIDENCE
        return [k for k, row in self._scores.items() if row[index] < bar and k != self.bestK]

    def copy(self, extra: dict[Param[Any], Any] | None = None) -> Self:
        """A copy, with a copy of `bestModel`. `extra` may hold the parameters of both."""
        copied = super().copy(extra)
        copied._best = self._best.copy(extra)
        return copied

    def representatives(self, frame: DataFrame, n: int = 5) -> DataFrame:
        """See `ClusteringModel.representatives`."""
        return self.with_shared_params(self._best).representatives(frame, n)

    def alignedTo(self, previous: Any, maxDistance: float | None = None) -> Self:
        """A copy whose `bestModel` is aligned. See `ClusteringModel.alignedTo`."""
        copied = self.copy()
        copied._best = self._best.alignedTo(previous, maxDistance)
        return copied

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.with_shared_params(self._best).transform(dataset)

    def _state(self) -> State:
        table = self.scores
        arrays = {"k": table.index.to_numpy(), "scores": table.to_numpy()}
        return State(arrays, {"indices": list(table.columns)}, {"bestModel": self._best})

    def _restore(self, state: State) -> None:
        best = state.children["bestModel"]
        if not isinstance(best, ClusteringModel):
            raise TypeError("bestModel is no clustering model")
        self._best = best
        self._scores = {
            int(k): dict(zip(state.attributes["indices"], row.tolist(), strict=True))
            for k, row in zip(state.arrays["k"], state.arrays["scores"], strict=True)
        }

    def _repr_html_(self) -> str:
        from sparkproto.spark.html import selector_html

        return selector_html(self)

    def __repr__(self) -> str:
        return f"KSelectorModel: uid={self.uid}, bestK={self.bestK}"


class KSelector(_SelectorParams, Estimator[KSelectorModel]):
    """Fits `estimator` at every k from `minK` to `maxK`, and keeps the best by `metricName`.

    The data is read once, and all the fits share their sample and their passes. Every index is
    reported, in the estimator's own distance. If the estimator has size limits, only the k that
    can meet them are tried, without the limits, and the best is then fitted within them.

    A `Mixture` is chosen by BIC. Unless `maxK` is set, it stops three values of k after the best.

    >>> rows = [(center + step / 10,) for center in (0, 5, 10) for step in range(10)]
    >>> frame = spark.createDataFrame(rows, "x double")
    >>> KSelector(featuresCols=["x"], maxK=6).fit(frame).bestK
    3
    """

    @progress_bar()
    def _fit(self, dataset: DataFrame) -> KSelectorModel:
        ks = self._range()
        with self.inner_estimator().open_to_fit(
            dataset, ks[-1], partial(check_range_width, ks)
        ) as source:
            return self.fit_source(source, dataset)

    def _range(self) -> range:
        if self._value(self.minK) < 2 and not self._wraps_mixture:
            raise ValueError(
                f"no index can score one cluster, so {option('minK')} must be 2 or more"
            )
        return k_range(self._value(self.minK), self._value(self.maxK))

    def fit_source(
        self,
        source: Source,
        frame: DataFrame | None = None,
        least_rows: int = 1,
        by_shares: bool = False,
        few: int | None = None,
        tried: dict[int, Array] | None = None,
    ) -> KSelectorModel:
        """Fit rows that are open already. Only `summary.predictions` needs their `frame`.

        It raises `NoFittingK` if every k has a cluster of fewer than `least_rows`; see `Chooser`.
        If the index only rises through a continuum, the choice is among at most `few` clusters.
        `tried` is given the centers at each k, which the model does not keep.
        """
        started = time.perf_counter()
        inner = self.inner_estimator()
        index = self._value(self.metricName)
        if isinstance(inner, Mixture):
            return self._fit_mixtures(inner, source, frame, started)
        policy, profile = inner.fit_policy(), source.data.profile
        limits = source.data.run(inner.size_limits().tightened())
        ks = limits.feasible(self._range(), profile.weight)
        check_range_width(ks, profile.width)
        source.refuse_absent_features()
        source.refuse_unsendable(sum(ks))
        chooser = replace(
            chooser_for(inner, ks, index),
            sample_size=self._value(self.sampleSize),
            least_rows=least_rows,
            by_shares=by_shares,
        )
        timings: dict[str, float] = {}
        found, screening = source.data.run(policy.around(chooser.choose, profile, ks[-1], timings))
        if found.fit is None and found.scores:
            raise NoFittingK
        if found.fit is None:
            raise _too_few_rows(ks[0])
        if (
            few
            and ks[0] < few < len(found.fit.centers)
            and _only_rises(chooser, found, screening, source)
        ):
            warn(
                FitWarning,
                f"the index still rises at k = {ks[-1]}, and those clusters overlap, so a few "
                f"segments were chosen; {option('k', len(found.fit.centers))} gives finer ones",
            )
            fewer = self.copy().setMaxK(few)
            with muted(FitWarning):
                return fewer.fit_source(source, frame, least_rows, by_shares, tried=tried)
        if tried is not None:
            tried.update((k, own.centers) for k, own in found.tried.items())
        check_ch_weight(profile, max(found.scores), is_decisive=index == "ch")
        fit, outliers = source.data.run(policy.finish(found.fit, screening, profile))
        k = len(fit.centers)
        _warn_of_range(ks, list(found.scores), k, index, limits.allows(k + 1, profile.weight))
        if found.passed_over:
            warn(
                FitWarning,
                f"k = {found.passed_over[-1]} only parts a small group from the other rows, which "
                "have groups of their own, so a larger k was chosen; "
                f"{option('k', found.passed_over[-1])} gives it",
            )
        timings |= {**found.timings, "total": source.seconds + time.perf_counter() - started}
        model = self.copy()._copyValues(KSelectorModel()._resetUid(self.uid))
        model._best = inner.setParams(k=k).model_of(fit, outliers, limits, source, frame, timings)
        model._scores = found.scores
        return model

    def _fit_mixtures(
        self, inner: Mixture, source: Source, frame: DataFrame | None, started: float
    ) -> KSelectorModel:
        index, ks = self._value(self.metricName), self._range()
        if index not in CRITERIA:
            raise ValueError(
                f"{option('metricName', index)} judges round clusters; for a Mixture, leave it "
                f"unset or pass {option('metricName', CRITERIA[0])}"
            )
        inner.check_width(ks[-1], source.data.profile.width)
        rule = inner.rule_for(source)
        estimates, scores = {}, dict[int, Scores]()
        for k in ks:
            estimates[k] = inner.estimate(source, rule, k)
            if len(classes := estimates[k].classes) < k:
                break
            figures = source.data.aggregate(Figures.of, classes, rule)
            scores[k] = figures.criteria(classes, is_sample=source.whole is not None)
            if not self.isSet(self.maxK) and k == _lowest(scores, index) + _RISES:
                ks = range(ks[0], k + 1)
                break
        if not scores:
            raise _too_few_rows(ks[0])
        k = _lowest(scores, index)
        _warn_of_range(ks, list(scores), k, index, True)
        model = self.copy()._copyValues(KSelectorModel()._resetUid(self.uid))
        model._best = inner.setK(k).model_of_estimate(estimates[k], rule, source, frame, started)
        model._scores = scores
        return model


def _only_rises(chooser: Chooser, found: ChosenK, screening: Screening, source: Source) -> bool:
    """Whether the largest k is about the best, though the clusters run into one another."""
    assert found.fit is not None
    centers, top = found.fit.centers, chooser.ks[-1]
    if top != len(centers) and top not in alternatives(found.scores, chooser.index, len(centers)):
        return False
    nearest = Assignment(centers, chooser.geometry.metric)
    is_crowded = source.data.run(viewing(screening.rule.inliers, are_borders_crowded(centers)))
    plan = assess(chooser.geometry, centers, nearest.places, 0, refits=None if is_crowded else 1)
    trust = source.data.run(viewing(screening.rule.inliers, plan))
    # Among many short pieces of a curve, some gaps show by chance. Such pieces slide in a refit.
    return not trust.separated or (is_crowded and trust.verdict == "unstable")


def _lowest(scores: dict[int, Scores], criterion: str) -> int:
    return min(scores, key=lambda k: scores[k][criterion])


def _too_few_rows(least: int) -> ValueError:
    return ValueError(
        f"the data has too few distinct rows to fill {option('minK')} = {least} clusters; there is "
        "no k to choose"
    )


def k_range(least: int, most: int) -> range:
    if most < least:
        raise ValueError(f"{option('minK')} is {least}, above {option('maxK')}, which is {most}")
    return range(least, most + 1)


def _warn_of_range(asked: range, scored: list[int], best: int, index: str, has_room: bool) -> None:
    if len(scored) < len(asked):
        warn(
            FitWarning,
            f"only {len(scored)} of k = {asked[0]}…{asked[-1]} are scored, up to {scored[-1]}: the "
            "data has too few distinct rows to fill more clusters",
        )
    elif best == asked[-1] and len(asked) > 1 and has_room:
        warn(
            FitWarning,
            f"the best k by {index} is {best}, the top of the range; raise {option('maxK')} to see "
            "if a larger one is better",
        )
