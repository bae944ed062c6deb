"""The tables and pictures of evidence.html, which an analyst unfolds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

import sparkproto
from sparkproto.auto.findings import Findings
from sparkproto.auto.report import plots
from sparkproto.auto.report.scatter_plane import Density, Picture
from sparkproto.core.messages import counted
from sparkproto.ranking.quartiles import Quartiles
from sparkproto.spark.html import as_written, number, shortened

MAX_CLUSTERS, MAX_COLUMNS = 50, 40  #: in a table of the page
_SCALES = {
    "auto": "standardised",
    "minmax": "scaled to the range −1 to 1",
    "standard": "scaled to mean 0 and standard deviation 1",
    "robust": "scaled to median 0 and interquartile range 1",
    "none": "not scaled",
}
Rows = list[list[Any]]


class Evidence:
    """`costs` are those of the fit's iterations, which a loaded model does not keep."""

    def __init__(
        self,
        summary: dict[str, Any],
        findings: Findings,
        titles: Mapping[int, str],
        costs: list[float],
    ) -> None:
        self.summary, self.findings, self.titles, self.costs = summary, findings, titles, costs
        self.profile = pd.DataFrame(findings.profile).astype(
            dict.fromkeys(Quartiles._fields, float)
        )
        self.order = [row["feature"] for row in summary["ranking"]] or findings.names
        with_medians = set(self.profile.dropna(subset="median")["feature"])
        self.profiled = [n for n in self.order if n in with_medians - {*summary["categoryShares"]}]

    def label(self, column: str) -> str:
        return str(self.summary["labels"].get(column, column))

    @property
    def clustered(self) -> list[str]:
        """The labels of the columns that the clusters were made from, best-ranked first."""
        if packed := self.summary["featuresColumn"]:
            return [self.label(packed)]
        weights = self.summary["columnWeights"]
        return [self.label(name) for name in self.order if weights.get(name)]

    @property
    def method(self) -> str:
        names = {name.lower(): name for name in sparkproto.__all__}
        return names.get(self.summary["method"], "A model")

    @property
    def is_mixture(self) -> bool:
        return bool(self.summary["method"] == "mixture")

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

    def commonest_levels(self, name: str, place: int) -> list[str]:
        """Up to three, with their shares."""
        shares = self.findings.clusters[place]["shares"][name]
        short = dict(zip(shares, shortened(list(shares), 28), strict=True))
        levels = sorted(shares, key=shares.get, reverse=True)
        levels = levels[:1] + [level for level in levels[1:3] if shares[level] >= 0.1]
        return [f"{short[level]} {shares[level]:.0%}" for level in levels]

    def outliers(self) -> tuple[list[str], Rows]:
        worst, key = self.summary["worstOutliers"], self.summary["idColumn"]
        headings = {"value": "value", "prototypeValue": "in its cluster", "score": "score"}
        if not key:
            headings["row"] = "row"
        keys = [name for name in headings if any(row[name] is not None for row in worst)]
        header = [*([self.label(key)] if key else []), "column", *map(headings.__getitem__, keys)]
        return header, [
            [row["cluster"], *identifier(row), self.label(row["column"])]
            + [shown(row[name]) for name in keys]
            for row in sorted(worst, key=lambda row: row["cluster"])
        ]

    def moves(self) -> Rows:
        moved = self.summary["alignment"]["moved"][:MAX_CLUSTERS]
        return [[row["cluster"], row["distance"]] for row in moved]

    def centers(self) -> list[tuple[str, list[str]]]:
        summary = self.summary
        numbers = zip(summary["columns"], zip(*summary["centers"], strict=True), strict=True)
        values = {name: list(map(number, own)) for name, own in numbers}
        values |= {name: list(map(shown, own)) for name, own in summary["kindCenters"].items()}
        return [(self.label(name), values[name]) for name in self.order if name in values]

    def weights(self) -> Rows:
        summary = self.summary
        weights, reasons = summary["columnWeights"], summary["columnReasons"]
        kinds = dict.fromkeys(summary["categoricalColumns"], "category") | summary["columnKinds"]
        return [
            [
                self.label(name),
                kinds.get(name, "number").partition(":")[0],
                weights[name],
                reasons[name],
            ]
            for name in sorted(weights, key=weights.get)
        ]

    def scatter(self) -> str:
        if self.findings.has_rows:
            return plots.image(
                plots.draw_clusters(Picture(**self.findings.picture), names=self.titles)
            )
        return plots.image(plots.draw_density(Density(**self.findings.picture), self.titles))

    def ranking(self) -> str:
        return plots.image(
            plots.plot_ranking(pd.DataFrame(self.findings.ranking), labels=self.summary["labels"])
        )

    def quartiles(self) -> str:
        return plots.image(
            plots.plot_profiles(
                self.profile,
                features=self.profiled,
                names=self.titles,
                labels=self.summary["labels"],
            )
        )

    def scores(self) -> str:
        found = self.summary
        scores = pd.DataFrame(found["scores"]).set_index("k").astype(float)
        return plots.image(
            plots.draw_scores(scores, found["suggestions"], found["index"], found["k"])
        )

    def missingness(self) -> str:
        return plots.image(
            plots.plot_missingness(self.profile, names=self.titles, labels=self.summary["labels"])
        )

    def convergence(self) -> str:
        return plots.image(plots.draw_convergence(self.costs, self.is_mixture))


def identifier(row: Mapping[str, Any]) -> list[str]:
    """The cell for an example row's `id`, if one was asked for. It stays whole, to be looked up."""
    return [row["id"] or "–"] if "id" in row else []


def shown(value: Any) -> str:
    if value is None:
        return "–"
    return shortened([value], 40)[0] if isinstance(value, str) else as_written(value)
