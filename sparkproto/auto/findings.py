"""Judging and describing the clusters, in a few shared passes over the table's own values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sparkproto.auto.descriptions import KindFindings, describe, flag_traits
from sparkproto.auto.examples import Examples
from sparkproto.auto.report.comparison import Comparer
from sparkproto.auto.report.plots import MOST_MISSING, MOST_PROFILES
from sparkproto.auto.report.rearranging import reordered
from sparkproto.auto.stages import Stages
from sparkproto.auto.views import (
    Features,
    Labelling,
    Totals,
    count_rows,
    draw_examples,
    kind_moments,
)
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.columns.kinds import Kind, all_kinds
from sparkproto.core.cells.levels import Levels
from sparkproto.core.dataset import DerivedDataset, new_slot, once, scan, shuffling, together
from sparkproto.core.messages import LeftOutWarning, counted, warn
from sparkproto.core.moments import Groups
from sparkproto.ranking.feature_order import standings
from sparkproto.ranking.kruskal_wallis import column_scores
from sparkproto.ranking.quartiles import column_profiles
from sparkproto.selection.stability import trust_in
from sparkproto.selection.trust import Trust
from sparkproto.spark.passes.engines import StreamedDataset
from sparkproto.spark.reading.source import Source

Record = dict[str, Any]


def verdict_figures(trust: Trust) -> dict[str, Any]:
    """What the findings' totals, and so summary.json, say beside the verdict."""
    return {
        "meanStability": trust.mean_stability,
        "stabilityBar": trust.bar,
        "closeCall": trust.is_close_call,
        "verdictHeld": trust.is_held,
    }


def rejudged(findings: Mapping[str, Any]) -> dict[str, Any]:
    """Saved findings of format 3, whose verdict also rested on a figure that was not kept."""
    clusters = findings["clusters"]
    keys = ("size", "weight", "stability", "group")
    sizes, weights, stability, group = (np.array([own[key] for own in clusters]) for key in keys)
    trust = Trust(sizes, weights, stability, group, findings["totals"].get("closeCall", False))
    flags = zip(clusters, trust.stable.tolist(), strict=True)
    return {
        **findings,
        "verdict": trust.verdict,
        "totals": findings["totals"] | verdict_figures(trust),
        "clusters": [cluster | {"stable": flag} for cluster, flag in flags],
    }


@dataclass(frozen=True)
class Findings:
    """All that a report shows of the rows, as JSON. Its size does not depend on their number.

    Until they are `numbered`, each record's "cluster" is a place in the order of the fit. What is
    saved has passed through `findings_without_rows`, which must know of any field with rows in it.
    """

    names: list[str]  #: of the clustered and the explained columns
    verdict: str
    totals: Record
    clusters: list[Record]
    ranking: list[Record]  #: empty for a single cluster
    profile: list[Record]  #: as `cluster_profile` gives it, for the columns that the report shows
    typical: list[Record]
    worst: list[Record]  #: of the outliers
    picture: Record  #: the fields of a `Picture`, or of a `Density` once the rows are gone
    outlier_shares: dict[str, float] = field(default_factory=dict)  #: of the columns' totals
    has_exact_medians: bool = False  #: in the descriptions, as format 3 wrote them
    comparison: Record = field(default_factory=dict)  #: see `Comparer.compare`
    places: Record = field(default_factory=dict)  #: as `picture`, in degrees east and north

    @property
    def has_rows(self) -> bool:
        return "points" in self.picture

    @property
    def rows(self) -> int:
        """Those with a cluster, and those that were left out."""
        return int(sum(cluster["size"] for cluster in self.clusters) + self.totals["rowsLeftOut"])

    def numbered(self, numbers: Sequence[int]) -> Findings:
        def renamed(listed: list[Record]) -> list[Record]:
            return [record | {"cluster": numbers[record["cluster"]]} for record in listed]

        in_order: dict[str, Any] = {
            name: sorted(renamed(getattr(self, name)), key=lambda record: record["cluster"])
            for name in ("clusters", "profile", "typical")
        }
        picture = self.picture | {"numbers": numbers}
        if self.comparison:
            in_order["comparison"] = reordered(self.comparison, np.argsort(numbers).tolist())
        return replace(self, **in_order, worst=renamed(self.worst), picture=picture)


def features_of(source: Source, features: Features) -> Source:
    """The rows as the clustering sees them. Each block keeps its features for the later passes."""
    features = replace(features, kept_rows=source.data.profile.rows)
    data = DerivedDataset(source.data, features, remember=True)
    if not data.profile:
        raise ValueError("no row has a value to cluster on")
    empty = 0 if source.whole else _count_empty(source.data.profile.rows, data.profile.rows)
    names, left_out = source.feature_names[: features.width], source.left_out + empty
    return replace(source, data=data, feature_names=names, left_out=left_out, whole=None)


def _count_empty(rows: int, clustered: int) -> int:
    if empty := rows - clustered:
        verb, they = ("has", "it gets") if empty == 1 else ("have", "they get")
        warn(
            LeftOutWarning,
            f"{counted(empty, 'row')} {verb} no value to cluster on, so {they} no cluster",
        )
    return empty


def _totals_of_all(whole: StreamedDataset, stages: Stages) -> tuple[Totals, int]:
    """The one pass over all the rows. It also gives the number of rows that are left out."""
    kernel = stages.assignment.by_place.kernel(("cluster", "distance", "outlier"))
    view = Labelling(stages.features, [kernel], stages.encoding.with_holes, new_slot())
    rows, totals = whole.aggregate(count_rows, view, len(stages.centers))
    return totals, whole.report() + _count_empty(rows, int(totals.clusters.sizes.sum()))


def examine(
    source: Source,
    features: Source,
    levels: Mapping[str, Levels],
    stages: Stages,
    explained: Mapping[str, Kind] | None = None,
    earlier: str | None = None,
) -> tuple[Findings, pd.DataFrame]:
    """The findings, and every column's profile. `features` are what `features_of` made.

    `explained` has the kinds of the columns that the stages do not know. `earlier` is the verdict
    on much the same clusters. If `source` is a sample, one pass over all the rows gives the totals.
    """
    kinds = {**(explained or {}), **stages.encoding.kinds}
    names, model = source.feature_names, stages.model
    k = len(stages.centers)
    trust = trust_in(model, features.data, earlier=earlier)
    by_place, groups = stages.assignment.by_place, Groups(np.arange(k))
    of_all = all_kinds(names, levels, kinds)
    sizes = {at: len(kind.parts) for at, kind in enumerate(of_all.values()) if kind.is_nominal}
    view = Labelling(
        stages.features,
        [Candidates(by_place), by_place.kernel()],
        stages.encoding.with_holes,
        new_slot(),
    )
    data = DerivedDataset(source.data, view)
    plans: list[Any] = [
        once(scan(draw_examples, k, model.getSeed())),
        column_profiles(groups, len(names), sizes),
        once(scan(kind_moments, names, kinds, k)),
    ]
    drawn, (quartiles, tables), moments = data.run(together(plans))
    by_kind = KindFindings(kinds, moments)
    if source.whole:
        (totals, sums), left_out = _totals_of_all(source.whole, stages)
    else:
        (totals, sums), left_out = drawn.totals, features.left_out
    seen = drawn.totals.clusters
    ranking, leans = [], None
    if np.count_nonzero(seen.loads) > 1:
        shuffle = shuffling(replace(view, kernels=[by_place.kernel(["cluster"])]), source.shuffle)
        scores = column_scores(data, shuffle, groups, tables, len(names))
        for name in (name for name in kinds if len(kinds[name].parts) > 1):  # They have no ranks.
            at = names.index(name)
            scores.effect[at] = by_kind.effect(name)
            scores.statistic[at] = scores.effect[at] * (moments[name][:, 0].sum() - 1)
        table = pd.DataFrame({"feature": names, **standings(scores, "effect", None)})
        ranking, leans = records(table.sort_values("rank")), scores.lean
    named = {at: (levels[names[at]].names, table) for at, table in tables.items() if sizes[at]}
    shares = {names[at]: table.named_shares(own) for at, (own, table) in named.items()}
    rows, width = seen.sizes.sum(axis=0), len(stages.encoding.columns)
    best_first = [row["feature"] for row in ranking] or names
    known = quartiles, tables, leans, drawn.sample.rows.values, by_kind.typical()
    comparison = Comparer(names, width, best_first, [*of_all.values()], *known).compare(data)
    clusters = [
        {
            "cluster": place,
            "size": int(totals.sizes[:, place].sum()),
            "weight": float(totals.loads[place]),
            "stability": float(trust.stability[place]),
            "stable": bool(trust.stable[place]),
            "group": int(trust.group[place]),
            **(
                describe(
                    names,
                    quartiles,
                    leans,
                    named,
                    place,
                    by_kind.traits(place) | flag_traits(comparison, names, leans, place),
                    rows[place],
                    width,
                )
                if seen.loads[place]
                else {"description": "No rows", "traits": []}
            ),
            "shares": {name: found[place] for name, found in shares.items()},
        }
        for place in range(k)
    ]
    keys = {"cluster": np.repeat(np.arange(k), len(names)), "feature": names * k}
    profile = pd.DataFrame(
        keys | {name: part.ravel() for name, part in quartiles._asdict().items()}
    )
    in_order = [row["feature"] for row in ranking] or names
    best = [name for name in in_order if of_all[name].is_amount]
    lacking = profile.groupby("feature")["missing"].mean().nlargest(MOST_MISSING).index
    curves = [name for series in comparison["series"] for name in series]
    shown = profile[profile["feature"].isin([*best[:MOST_PROFILES], *lacking, *curves])].copy()
    shown.loc[shown["feature"].isin(kinds), ["q1", "median", "q3"]] = np.nan
    examples = Examples(drawn, stages, names, levels, kinds)
    findings = Findings(
        names,
        trust.verdict,
        {
            **verdict_figures(trust),
            "rowsLeftOut": left_out,
            "sampledRows": source.data.profile.rows if source.whole else None,
            "cost": float(totals.costs.sum()),
            "inlierCost": totals.cost,
            "numOutliers": int(totals.sizes[1].sum()),
        },
        clusters,
        ranking,
        records(shown),
        examples.typical(in_order),
        examples.worst(shares),
        examples.picture(),
        {
            name: float(out / (rest + out))
            for name, rest, out in zip(names, *sums.total, strict=True)
            if out and rest + out
        },
        comparison=comparison,
        places=examples.places(),
    )
    return findings, profile


def records(table: pd.DataFrame) -> list[Record]:
    """JSON has no infinity, which an index reaches when every row lies on its center."""
    return [
        {
            key: None if isinstance(v, float) and not math.isfinite(v) else v
            for key, v in row.items()
        }
        for row in table.to_dict("records")
    ]
