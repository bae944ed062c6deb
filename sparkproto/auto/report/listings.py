"""The report's tables: profiles, typical rows, outliers, prototypes and the alignment."""

from __future__ import annotations

from html import escape
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from sparkproto.auto.findings import Findings
from sparkproto.auto.report.markup import scrolling, section
from sparkproto.auto.report.plots import colour
from sparkproto.auto.report.wording import clusters_named, marked_in
from sparkproto.core.cells.levels import POOLED
from sparkproto.core.messages import counted, option
from sparkproto.spark.html import as_written, shortened, table

MOST_CLUSTERS, _MOST_FEATURES = 50, 40
_UNITS = {
    "none": "In the original units.",
    "share": "Each number is its share of the row's total.",
    "center": "Each number is its distance from the row's mean.",
    "standard": "Each number is its distance from the row's mean, in standard deviations.",
}
_REST = "<p>The summary has the rest.</p>"


def category_profiles(summary: dict[str, Any], findings: Findings, order: list[str]) -> str:
    names = [name for name in order if name in summary["categoryShares"]]
    if not names:
        return ""
    numbers = summary["clusterNumbers"][:MOST_CLUSTERS]
    head = "".join(f'<th style="border-color:{colour(n)}">cluster {n}</th>' for n in numbers)
    rows = []
    for name in names[:_MOST_FEATURES]:
        found = findings.clusters[:MOST_CLUSTERS]
        cells = "".join(_commonest(own["shares"][name], own["leans"][name]) for own in found)
        rows.append(f"<tr><td>{escape(name)}</td>{cells}</tr>")
    shown = f'<table class="profile"><tr><th>column</th>{head}</tr>{"".join(rows)}</table>'
    text = (
        "The commonest levels in each cluster, for the best-ranked columns first. The darker a "
        "cell, the more its first level sets the cluster apart."
    )
    is_cut = len(names) > _MOST_FEATURES or summary["k"] > MOST_CLUSTERS
    return section("Categories by cluster", text, scrolling(shown) + _REST * is_cut)


def typical_rows(summary: dict[str, Any], findings: Findings, order: list[str]) -> str:
    if not findings.has_rows:
        text = "A saved model holds no rows. report(model, frame) lists typical rows and outliers."
        return section("Typical rows", text)
    names, most = (
        list(findings.typical[0]["values"]) if findings.typical else [],
        3 if summary["k"] <= 8 else 1,
    )
    rows = [
        [cluster, *map(_shown, row["values"].values())]
        for cluster, found in groupby(findings.typical, itemgetter("cluster"))
        for row in islice(found, most)
    ]
    where = ", in the best-ranked columns" if len(order) > len(names) else ""
    shown = table(["cluster", *shortened(names, 26)], rows[:MOST_CLUSTERS])
    text = f"The real rows that lie nearest each prototype{where}."
    text += f" A rare level is shown as {POOLED}." if any(POOLED in row for row in rows) else ""
    return section("Typical rows", text, scrolling(shown))


def outliers(summary: dict[str, Any]) -> str:
    worst, count = summary["worstOutliers"], summary["numOutliers"]
    if not worst:
        return ""
    text = (
        f"{counted(count, 'row')} had no say in the clusters. Each still has its nearest cluster, "
        f"and is {marked_in(summary)}. Here "
        f"{'are the worst, each' if count > len(worst) else 'each is listed'} with the value that "
        "lies furthest from its cluster's prototype. The score says how unusual the row's distance "
        "is there."
    )
    headings = {"row": "row", "cluster": "cluster", "column": "column", "value": "value"}
    headings |= {"prototypeValue": "in its cluster", "score": "score"}
    keys = [key for key in headings if any(row[key] is not None for row in worst)]
    rows = [[_shown(row[key]) for key in keys] for row in worst]
    return section("Outliers", text, scrolling(table([headings[key] for key in keys], rows)))


def alignment(summary: dict[str, Any]) -> str:
    found = summary["alignment"]
    if not found:
        return ""
    text = f"The clusters are numbered like those in {found['previous']}."
    for word in ("new", "gone"):
        text += f" {word.capitalize()}: {clusters_named(found[word])}." if found[word] else ""
    rows = [[row["cluster"], row["distance"]] for row in found["moved"][:MOST_CLUSTERS]]
    shown = table(["cluster", "moved by, in this run's scaled units"], rows)
    return section("Since the earlier run", text, scrolling(shown))


def prototypes(summary: dict[str, Any], order: list[str]) -> str:
    values = dict(zip(summary["columns"], zip(*summary["centers"], strict=True), strict=True))
    values |= {name: list(map(_shown, own)) for name, own in summary["kindCenters"].items()}
    rows = [[name, *values[name][:MOST_CLUSTERS]] for name in order if name in values]
    if not rows:
        return ""
    headings = [f"cluster {n}" for n in summary["clusterNumbers"][:MOST_CLUSTERS]]
    shown = scrolling(table(["feature", *headings], rows[:_MOST_FEATURES]))
    is_cut = len(rows) > _MOST_FEATURES or summary["k"] > MOST_CLUSTERS
    return section("Prototypes", _UNITS[summary["rowScaling"]], shown + _REST * is_cut, "table")


def says(summary: dict[str, Any]) -> str:
    weights, reasons = summary["columnWeights"], summary["columnReasons"]
    if not any(reasons.values()):
        return ""
    if len(set(weights.values())) == 1:
        text = f"Every column has the same weight. {option('columnWeights')} sets any of them."
        return section("Each column's say", text)
    kinds = dict.fromkeys(summary["categoricalColumns"], "category") | summary["columnKinds"]
    rows = [
        [name, kinds.get(name, "number").partition(":")[0], weights[name], reasons[name]]
        for name in sorted(weights, key=weights.get)[:_MOST_FEATURES]
    ]
    text = (
        "A column's differences count in proportion to its weight. Those with little say come "
        f"first. {option('columnWeights')} sets any of them."
    )
    shown = scrolling(table(["column", "kind", "weight", "reason"], rows))
    return section("Each column's say", text, shown + _REST * (len(weights) > len(rows)))


def _commonest(shares: dict[str, float], leans: dict[str, float]) -> str:
    if not shares:
        return "<td>–</td>"
    short = dict(zip(leans, map(escape, shortened(list(leans), 28)), strict=True))
    first, *others = sorted(shares, key=lambda level: -shares[level])[:3]
    rest = [f"{short[level]} {shares[level]:.0%}" for level in others if shares[level] >= 0.1]
    tint = f"background:rgba(59,110,165,{0.35 * max(leans[first], 0):.2f})"
    more = f"<br><small>{'<br>'.join(rest)}</small>" if rest else ""
    return f'<td style="{tint}">{short[first]} {shares[first]:.0%}{more}</td>'


def _shown(value: Any) -> str:
    if value is None:
        return "–"
    return shortened([value], 40)[0] if isinstance(value, str) else as_written(value)
