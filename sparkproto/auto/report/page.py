"""The tables and pictures that page.html lays out."""

from __future__ import annotations

from collections import Counter
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import pandas as pd

import sparkproto
from sparkproto.auto.findings import Findings
from sparkproto.auto.report import plots, wording
from sparkproto.auto.report.plots import image
from sparkproto.auto.report.scatter_plane import Density, Picture
from sparkproto.core.cells.levels import POOLED
from sparkproto.core.messages import counted
from sparkproto.ranking.quartiles import Quartiles
from sparkproto.spark.html import as_written, render, shortened

_MAX_CLUSTERS, _MAX_COLUMNS = 50, 40  #: in a table of the page
_SCALES = {
    "auto": "standardised",
    "minmax": "scaled to the range −1 to 1",
    "standard": "scaled to mean 0 and standard deviation 1",
    "robust": "scaled to median 0 and interquartile range 1",
    "none": "not scaled",
}
Rows = list[list[Any]]


class Page:
    """`costs` are those of the fit's iterations, which a loaded model does not keep."""

    def __init__(self, summary: dict[str, Any], findings: Findings, costs: list[float]) -> None:
        self.summary, self.findings, self.costs = summary, findings, costs
        self.profile = pd.DataFrame(findings.profile).astype(
            dict.fromkeys(Quartiles._fields, float)
        )
        self.order = [row["feature"] for row in summary["ranking"]] or findings.names
        numeric = set(self.profile.dropna(subset="median")["feature"])
        self.profiled = [n for n in self.order if n in numeric - set(summary["categoryShares"])]

    def render(self, title: str) -> str:
        return render(
            "auto/report/page.html",
            title=title,
            page=self,
            wording=wording,
            colour=plots.colour,
            density_shares=[f"{share:.0%}" for share in plots.DENSITY_SHARES],
            pooled=POOLED,
            max_clusters=_MAX_CLUSTERS,
            max_columns=_MAX_COLUMNS,
        )

    @property
    def method(self) -> str:
        names = {name.lower(): name for name in sparkproto.__all__}
        return names.get(self.summary["method"], "A model")

    @property
    def is_projected(self) -> bool:
        others = len(self.summary["categoricalColumns"]) + len(self.summary["columnKinds"])
        return len(self.summary["columns"]) + 2 * others > 2

    def column_counts(self) -> list[str]:
        summary, counts = self.summary, []
        if numbers := len(summary["columns"]):
            counts.append(f"{counted(numbers, 'numeric column')} ({_SCALES[summary['scale']]})")
        if categories := len(summary["categoricalColumns"]):
            counts.append(f"{counted(categories, 'column')} of categories")
        others = Counter(spec.partition(":")[0] for spec in summary["columnKinds"].values())
        return counts + [counted(count, f"{kind} column") for kind, count in others.items()]

    def column_lists(self) -> dict[str, list[str]]:
        summary = self.summary
        return {
            "Clustered on the numbers in": summary["columns"],
            "Clustered on the categories in": summary["categoricalColumns"],
            "Clustered as other kinds": [f"{n} ({k})" for n, k in summary["columnKinds"].items()],
            "Read on a log scale, for their long tails": summary["logScaledColumns"],
            "Ranked only": summary["explained"],
            "Left out": [f"{name} ({why})" for name, why in summary["columnsLeftOut"].items()],
        }

    def commonest_levels(self, name: str) -> list[tuple[list[str], float]]:
        """By cluster, up to three levels with their shares, and how far the first sets it apart."""
        cells = []
        for cluster in self.findings.clusters[:_MAX_CLUSTERS]:
            shares, leans = cluster["shares"][name], cluster["leans"][name]
            short = dict(zip(leans, shortened(list(leans), 28), strict=True))
            levels = sorted(shares, key=shares.get, reverse=True)
            levels = levels[:1] + [level for level in levels[1:3] if shares[level] >= 0.1]
            texts = [f"{short[level]} {shares[level]:.0%}" for level in levels]
            cells.append((texts, max(leans[levels[0]], 0) if levels else 0))
        return cells

    def typical_rows(self) -> tuple[list[str], Rows]:
        typical, each = self.findings.typical, 3 if self.summary["k"] <= 8 else 1
        rows = [
            [cluster, *map(_shown, row["values"].values())]
            for cluster, found in groupby(typical, itemgetter("cluster"))
            for row in islice(found, each)
        ]
        return list(typical[0]["values"]) if typical else [], rows[:_MAX_CLUSTERS]

    def outliers(self) -> tuple[list[str], Rows]:
        worst = self.summary["worstOutliers"]
        keys = [key for key in worst[0] if any(row[key] is not None for row in worst)]
        header = ["in its cluster" if key == "prototypeValue" else key for key in keys]
        return header, [[_shown(row[key]) for key in keys] for row in worst]

    def moves(self) -> Rows:
        moved = self.summary["alignment"]["moved"][:_MAX_CLUSTERS]
        return [[row["cluster"], row["distance"]] for row in moved]

    def centers(self) -> Rows:
        summary = self.summary
        values = dict(zip(summary["columns"], zip(*summary["centers"], strict=True), strict=True))
        values |= {name: list(map(_shown, own)) for name, own in summary["kindCenters"].items()}
        return [[name, *values[name][:_MAX_CLUSTERS]] for name in self.order if name in values]

    def weights(self) -> Rows:
        summary = self.summary
        weights, reasons = summary["columnWeights"], summary["columnReasons"]
        kinds = dict.fromkeys(summary["categoricalColumns"], "category") | summary["columnKinds"]
        return [
            [name, kinds.get(name, "number").partition(":")[0], weights[name], reasons[name]]
            for name in sorted(weights, key=weights.get)
        ]

    def scatter(self) -> str:
        if self.findings.has_rows:
            return image(plots.draw_clusters(Picture(**self.findings.picture)))
        return image(plots.draw_density(Density(**self.findings.picture)))

    def ranking(self) -> str:
        return image(plots.plot_ranking(pd.DataFrame(self.findings.ranking)))

    def quartiles(self) -> str:
        return image(plots.plot_profiles(self.profile, features=self.profiled))

    def scores(self) -> str:
        found = self.summary
        scores = pd.DataFrame(found["scores"]).set_index("k").astype(float)
        return image(plots.draw_scores(scores, found["suggestions"], found["index"], found["k"]))

    def missingness(self) -> str:
        return image(plots.plot_missingness(self.profile))

    def convergence(self) -> str:
        return image(plots.draw_convergence(self.costs))


def _shown(value: Any) -> str:
    if value is None:
        return "–"
    return shortened([value], 40)[0] if isinstance(value, str) else as_written(value)
