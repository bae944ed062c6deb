"""The report's tables: profiles, typical rows, outliers, prototypes and the alignment."""

from __future__ import annotations

from html import escape
from typing import Any

import numpy as np

from sparkproto.cli.job.findings import Findings
from sparkproto.cli.report.markup import scrolling, section
from sparkproto.cli.report.wording import clusters_named, counted
from sparkproto.kernels.features.levels import POOLED
from sparkproto.ml.display.html import as_written, shortened, table
from sparkproto.ml.display.plots import colour

MOST_CLUSTERS, _MOST_FEATURES, _ROW_COLUMNS = 50, 40, 8
_REST = "<p>summary.json has the rest.</p>"


def category_profiles(summary: dict[str, Any], findings: Findings, order: list[str]) -> str:
    names = [name for name in order if name in findings.levels]
    if not names:
        return ""
    numbers = summary["clusterNumbers"][:MOST_CLUSTERS]
    head = "".join(f'<th style="border-color:{colour(n)}">cluster {n}</th>' for n in numbers)
    rows = []
    for name in names[:_MOST_FEATURES]:
        levels, counts = findings.levels[name]
        short = shortened(levels, 28)
        pairs = zip(counts.shares()[:MOST_CLUSTERS], counts.lean(), strict=False)
        cells = "".join(_commonest(short, shares, lean) for shares, lean in pairs)
        rows.append(f"<tr><td>{escape(name)}</td>{cells}</tr>")
    shown = f'<table class="profile"><tr><th>column</th>{head}</tr>{"".join(rows)}</table>'
    text = (
        "The commonest levels in each cluster, for the best-ranked columns first. The darker a "
        "cell, the more its first level sets the cluster apart."
    )
    is_cut = len(names) > _MOST_FEATURES or summary["k"] > MOST_CLUSTERS
    return section("Categories by cluster", text, scrolling(shown) + _REST * is_cut)


def typical_rows(summary: dict[str, Any], findings: Findings, order: list[str]) -> str:
    names = order[:_ROW_COLUMNS]
    rows = [
        [cluster, *(_shown(row[name]) for name in names)]
        for cluster, found in zip(summary["clusterNumbers"], findings.typical, strict=False)
        for row in found[: 3 if summary["k"] <= 8 else 1]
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
        f"and is marked in the column {summary['outlierColumn']!r} of the rows. Here "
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
    names = [name for name in order if name in summary["columns"]]
    if not names:
        return ""
    centers, numbers = (summary[key][:MOST_CLUSTERS] for key in ("centers", "clusterNumbers"))
    rows = [
        [name, *(center[summary["columns"].index(name)] for center in centers)]
        for name in names[:_MOST_FEATURES]
    ]
    shown = scrolling(table(["feature", *(f"cluster {n}" for n in numbers)], rows))
    is_cut = len(names) > _MOST_FEATURES or summary["k"] > MOST_CLUSTERS
    return section("Prototypes", "In the original units.", shown + _REST * is_cut, "table")


def _commonest(levels: list[str], shares: np.ndarray, lean: np.ndarray) -> str:
    if np.isnan(shares).all():
        return "<td>–</td>"
    first, *others = np.argsort(-shares, kind="stable")[:3]
    rest = [f"{escape(levels[j])} {shares[j]:.0%}" for j in others if shares[j] >= 0.1]
    tint = f"background:rgba(59,110,165,{0.35 * max(lean[first], 0):.2f})"
    more = f"<br><small>{'<br>'.join(rest)}</small>" if rest else ""
    return f'<td style="{tint}">{escape(levels[first])} {shares[first]:.0%}{more}</td>'


def _shown(value: Any) -> str:
    if value is None:
        return "–"
    return shortened([value], 40)[0] if isinstance(value, str) else as_written(value)
