"""Which features separate the clusters: a weighted Kruskal–Wallis ranking."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.sql import DataFrame

from sparkproto.algorithms.ranking.feature_order import Entrants, standings, tau_distance
from sparkproto.algorithms.ranking.kruskal_wallis import METHODS, kruskal_wallis
from sparkproto.engine.shuffle.sampled_source import open_shuffled
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.ranking.top_features import keep_features
from sparkproto.ml.base.persistence import Saveable, State
from sparkproto.ml.base.row_step import RowStep
from sparkproto.ml.base.settings import Setting, integer, names, one_of, real, setting, text
from sparkproto.ml.base.shared_params import HasSeed, KnowsFeatures, ReadsGroups

if TYPE_CHECKING:
    import pandas as pd


def _named_lists(name: str, value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict from a name to a list of features, not {value!r}")
    groups = {
        text(f"each key of {name}", key): names(f"{name}[{key!r}]", members)
        for key, members in value.items()
    }
    for member, count in Counter(m for members in groups.values() for m in members).items():
        if count > 1:
            raise ValueError(f"{name} lists {member!r} {count} times; put it in one group")
    return groups


class _RankerParams(ReadsGroups, HasSeed, Saveable):
    method: Setting[str] = setting(
        '"population" (a row takes up as many ranks as it weighs), "analytic" (ordinary ranks, '
        'weighted sums) or "bootstrap" (the mean of "population" over resamples, with intervals)',
        one_of(*METHODS),
        default="population",
    )
    numReplicates: Setting[int] = setting(
        "the bootstrap's resamples; it rounds the weights to multiples of 1 / numReplicates",
        integer(2, 10_000),
        default=100,
    )
    confidence: Setting[float] = setting(
        "the share of the replicates that the bootstrap's intervals cover",
        real(0, 1, "(]"),
        default=0.95,
    )
    rankBy: Setting[str] = setting(
        '"effect" (from 0 to 1) or "statistic" (H, which favours features with fewer holes)',
        one_of("effect", "statistic"),
        default="effect",
    )
    featureGroups: Setting[Mapping[str, Sequence[str]] | None] = setting(
        "a dict from a name to features that are ranked as one, by the mean of their scores",
        _named_lists,
        default=None,
    )
    numTopFeatures: Setting[int] = setting(
        "how many rows of the ranking transform keeps; a group brings all its features",
        integer(1),
        default=50,
    )
    outputCol: Setting[str] = setting(
        "the column of dense Vectors of the kept features, in their input order",
        text,
        default="selectedFeatures",
    )


class KruskalWallisRankerModel(_RankerParams, KnowsFeatures, Model):
    """The result of `KruskalWallisRanker.fit`. `numTopFeatures` may be changed afterwards."""

    def _initialise(self) -> None:
        self._feature_names: list[str] = []
        self._entrants = Entrants([], np.empty(0, dtype=np.int64))
        self._table: dict[str, Array] = {"rank": np.empty(0, dtype=np.int64)}

    @property
    def ranking(self) -> pd.DataFrame:
        """A row for each feature or group, best first: `feature rank effect statistic n`.

        `n` counts the rows that have the feature. The bootstrap adds percentile intervals: `low`
        and `high` for the statistic, `rankLow` and `rankHigh` for the rank.
        """
        import pandas as pd

        table = pd.DataFrame({"feature": self._entrants.names, **self._table})
        return table.sort_values("rank", ignore_index=True)

    @property
    def selectedFeatures(self) -> list[int]:
        """The ascending indices of the features that `transform` keeps."""
        ranks = self._table["rank"][self._entrants.of_column]
        return np.flatnonzero(ranks <= self._value(self.numTopFeatures)).tolist()

    def _row_step(self) -> RowStep:
        output, columns = self._value(self.outputCol), replace(self._columns(), keep_empty=True)
        kept = self.selectedFeatures
        kernel = partial(keep_features, np.array(kept))
        listed = [self._feature_names[j] for j in kept]
        return RowStep.to_vectors(columns, self.numFeatures, kernel, output, listed)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._row_step().with_vectors(dataset)

    def _repr_html_(self) -> str:
        from sparkproto.ml.display.html import ranker_html

        return ranker_html(self)

    def _state(self) -> State:
        attributes = {"featureNames": self._feature_names, "rankedNames": self._entrants.names}
        return State({**self._table, "rankedAs": self._entrants.of_column}, attributes)

    def _restore(self, state: State) -> None:
        self._table = dict(state.arrays)
        self._entrants = Entrants(state.attributes["rankedNames"], self._table.pop("rankedAs"))
        self._feature_names = state.attributes["featureNames"]


class KruskalWallisRanker(_RankerParams, Estimator[KruskalWallisRankerModel]):
    """Ranks features by how well they separate the groups in `labelCol`.

    Each feature is ranked exactly, over the rows that have it. With whole weights the default
    method's statistic is that of `scipy.stats.kruskal` on the repeated rows. A constant or wholly
    missing feature has effect 0 and statistic 0, and comes last.
    """

    def _fit(self, dataset: DataFrame) -> KruskalWallisRankerModel:
        method, replicates = self._value(self.method), self._value(self.numReplicates)
        grouped, seed = self._value(self.featureGroups), self._value(self.seed)
        engine, resamples = self._value(self.engine), method == "bootstrap"
        with (
            self._labelled(dataset) as rows,
            open_shuffled(rows.frame, rows.columns, engine, rows.rows, not resamples) as source,
        ):
            entrants = Entrants.of(source.feature_names, grouped or {})
            scores = kruskal_wallis(
                source.data, source.shuffle, rows.groups, method, replicates, seed, source.share
            )
        confidence = self._value(self.confidence) if resamples else None
        model = self._copyValues(KruskalWallisRankerModel()._resetUid(self.uid))
        model._feature_names, model._entrants = source.feature_names, entrants
        model._table = standings(entrants.average(scores), self._value(self.rankBy), confidence)
        return model


def kendall_tau_distance(
    first: KruskalWallisRankerModel | pd.DataFrame | Iterable[Hashable],
    second: KruskalWallisRankerModel | pd.DataFrame | Iterable[Hashable],
) -> float:
    """The share of the pairs of features on whose order two rankings disagree, from 0 to 1.

    Each is a fitted ranker, its `ranking`, or the features' names from best to worst.
    """
    return tau_distance(_best_first(first), _best_first(second))


def _best_first(ranking: Any) -> list[Hashable]:
    import pandas as pd

    if isinstance(ranking, KruskalWallisRankerModel):
        ranking = ranking.ranking
    if isinstance(ranking, pd.DataFrame):
        if not {"feature", "rank"} <= set(ranking.columns):
            raise ValueError("a ranking table needs the columns 'feature' and 'rank'")
        return ranking.sort_values("rank", kind="stable")["feature"].tolist()
    if isinstance(ranking, str | Mapping | set | frozenset) or not isinstance(ranking, Iterable):
        raise TypeError(
            "a ranking must be a fitted KruskalWallisRanker, its table, or a list of names from "
            f"best to worst, not a {type(ranking).__name__}"
        )
    return list(ranking)
