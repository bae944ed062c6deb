"""How the clusters differ, feature by feature: a weighted Kruskal–Wallis ranking, and quartiles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import Estimator, Model

from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import Levels
from sparkproto.core.messages import UnseenLevelWarning, muted
from sparkproto.core.progress import progress_bar
from sparkproto.ranking.feature_order import Entrants, keep_features, standings, tau_distance
from sparkproto.ranking.kruskal_wallis import METHODS, column_scores, level_tables
from sparkproto.ranking.quartiles import column_profiles
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.reading.frames import Frame
from sparkproto.spark.reading.source import open_source
from sparkproto.spark.row_step import Output, RowStep
from sparkproto.spark.settings import Setting, integer, names, one_of, real, setting, text
from sparkproto.spark.shared_params import HasSeed, KnowsFeatures, ReadsGroupedColumns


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


class _RankerParams(ReadsGroupedColumns, HasSeed, Saveable):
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
        '"effect" (from 0 to 1) or "statistic" (H, which favours more complete features)',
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
        "the column of dense Vectors of the kept features, in their input order; a category is the "
        "place of its level in order of name",
        text,
        default="selectedFeatures",
    )


class KruskalWallisRankerModel(_RankerParams, KnowsFeatures, Model):
    """The result of `KruskalWallisRanker.fit`. `numTopFeatures` may be changed afterwards."""

    def _initialise(self) -> None:
        self._feature_names: list[str] = []
        self._levels: Mapping[str, Levels] = {}
        self._entrants = Entrants([], np.empty(0, dtype=np.int64))
        self._table: dict[str, Array] = {"rank": np.empty(0, dtype=np.int64)}

    @property
    def ranking(self) -> pd.DataFrame:
        """A row for each feature or group, best first: `feature rank effect statistic n`.

        `n` counts the rows that have the feature. The bootstrap adds percentile intervals: `low`
        and `high` for the statistic, `rankLow` and `rankHigh` for the rank.
        """
        table = pd.DataFrame({"feature": self._entrants.names, **self._table})
        return table.sort_values("rank", ignore_index=True)

    @property
    def selectedFeatures(self) -> list[int]:
        """The ascending indices of the features that `transform` keeps."""
        ranks = self._table["rank"][self._entrants.of_column]
        return np.flatnonzero(ranks <= self._value(self.numTopFeatures)).tolist()

    def row_step(self) -> RowStep:
        columns, kept = replace(self.input_columns(), keep_empty=True), self.selectedFeatures
        named = zip(self.getFeaturesCols() or (), self._feature_names, strict=False)
        coded = {now: self._levels[was] for now, was in named if was in self._levels}
        kernel = partial(keep_features, np.array(kept))
        vectors = Output.vectors(self.getOutputCol(), [self._feature_names[j] for j in kept])
        return RowStep(replace(columns, coded=coded), self.numFeatures, kernel, [vectors])

    def _repr_html_(self) -> str:
        from sparkproto.spark.html import ranker_html

        return ranker_html(self)

    def _state(self) -> State:
        attributes = {"featureNames": self._feature_names, "rankedNames": self._entrants.names}
        levels = {name: found.to_json() for name, found in self._levels.items()}
        return State(self._table, attributes).adding(
            {"rankedAs": self._entrants.of_column}, levels=levels
        )

    def _restore(self, state: State) -> None:
        self._table, levels = dict(state.arrays), state.attributes.get("levels", {})
        self._levels = {name: Levels.from_json(found) for name, found in levels.items()}
        self._entrants = Entrants(state.attributes["rankedNames"], self._table.pop("rankedAs"))
        self._feature_names = state.attributes["featureNames"]


class KruskalWallisRanker(_RankerParams, Estimator[KruskalWallisRankerModel]):
    """Ranks features by how well they separate the groups in `labelCol`.

    Each feature is ranked exactly, over the rows that have it. With whole weights the default
    method's statistic is that of `scipy.stats.kruskal` on the repeated rows. A constant or wholly
    missing feature has effect 0 and statistic 0, and comes last. A column of categories has
    Cramér's V² as its effect, which is on the same scale.
    """

    @progress_bar()
    def _fit(self, dataset: Frame) -> KruskalWallisRankerModel:
        method, replicates = self._value(self.method), self._value(self.numReplicates)
        grouped, seed = self._value(self.featureGroups), self._value(self.seed)
        engine, resamples = self._value(self.engine), method == "bootstrap"
        with self.open_with_levels(dataset) as rows, muted(UnseenLevelWarning):
            levels = rows.columns.levels
            if levels and resamples:
                raise ValueError(
                    f'method="bootstrap" ranks only numbers, but {next(iter(levels))!r} holds '
                    "categories; leave it out, or use the default method"
                )
            count = 0 if resamples or levels else rows.rows
            with open_source(rows.frame, rows.columns, engine, sample_from=count) as source:
                names, data, groups = source.feature_names, source.data, rows.groups
                entrants = Entrants.of(names, grouped or {})
                sizes = rows.columns.level_counts(names)
                tables = data.aggregate(level_tables, groups, sizes) if sizes else {}
                how = {"method": method, "replicates": replicates, "seed": seed}
                scores = column_scores(
                    data, source.shuffle, groups, tables, len(names), share=source.share, **how
                )
        confidence = self._value(self.confidence) if resamples else None
        model = self._copyValues(KruskalWallisRankerModel()._resetUid(self.uid))
        model._feature_names, model._entrants, model._levels = names, entrants, levels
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


def cluster_profile(
    frame: Frame,
    *,
    featuresCol: str = "features",
    featuresCols: Sequence[str] | None = None,
    labelCol: str = "prediction",
    weightCol: str | None = None,
    engine: str = "auto",
    handleInvalid: str = "error",
    categoricalCols: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The exact weighted quartiles and the share missing, for each cluster and feature.

    The result has the columns `cluster feature q1 median q3 missing`, in order of label and then
    as the features were given. The quartiles are in the units of the columns read, so name the
    unscaled ones; they are NaN where a cluster has no value. `missing` is a share of the cluster's
    weight, and counts rows that have no value at all. The arguments are `KruskalWallisRanker`'s.

    With categories among `featuresCols`, there are two more columns: `level`, the commonest in the
    cluster, and `shares`, a dict from each level to its share of the weight that has one.
    """
    reader = ReadsGroupedColumns(
        featuresCol=featuresCol,
        featuresCols=featuresCols,
        labelCol=labelCol,
        weightCol=weightCol,
        engine=engine,
        handleInvalid=handleInvalid,
        categoricalCols=categoricalCols,
    )
    with (
        muted(UnseenLevelWarning),
        reader.open_with_levels(frame, keep_empty=True) as rows,
        open_source(rows.frame, rows.columns, reader.getEngine()) as source,
    ):
        names, levels = source.feature_names, rows.columns.levels
        plan = column_profiles(rows.groups, len(names), rows.columns.level_counts(names))
        found, tables = source.data.run(plan)
    used = np.flatnonzero(~np.isnan(found.missing[:, 0]))
    table: dict[str, Any] = {
        "cluster": [rows.labels[group] for group in used for _ in names],
        "feature": names * len(used),
        **{name: values[used].ravel() for name, values in found._asdict().items()},
    }
    if tables:
        named = {at: counts.named_shares(levels[names[at]].names) for at, counts in tables.items()}
        shares = [named[at][g] if at in named else None for g in used for at in range(len(names))]
        table |= {
            "level": [(s and max(s, key=s.__getitem__)) or None for s in shares],
            "shares": shares,
        }
    return pd.DataFrame(table)
