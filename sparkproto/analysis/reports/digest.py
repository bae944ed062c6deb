"""The result in a few lines, for the terminal."""

from __future__ import annotations

from typing import Any

from sparkproto.analysis.reports.wording import criterion, history, joined, marked_in, verdict
from sparkproto.messages import counted
from sparkproto.ml.display.html import number, shortened

_MOST_CLUSTERS = 50


def digest(summary: dict[str, Any]) -> list[str]:
    how = f", chosen by {criterion(summary['index'])}" if summary["index"] else ""
    lines = [f"{counted(summary['k'], 'cluster')}{how}; cost {number(summary['cost'])}"]
    lines.append(" ".join(verdict(summary)))
    if summary["closeK"]:
        lines.append(f"Nearly as good: k = {joined(summary['closeK'], 'or')}")
    lines += [*_table(summary), *history(summary)]
    if found := summary["alignment"]:
        changes = [f"; {word}: {joined(found[word])}" for word in ("new", "gone") if found[word]]
        lines.append(f"Numbered like {found['previous']}{''.join(changes)}")
    best = [f"{row['feature']} ({row['effect']:.2f})" for row in summary["ranking"][:5]]
    if best:
        lines.append(f"Best separated by: {', '.join(best)}")
    if summary["numOutliers"]:
        listed = "; the report lists the worst" if summary["worstOutliers"] else ""
        lines.append(f"{counted(summary['numOutliers'], 'outlier')}, {marked_in(summary)}{listed}")
    return lines


def _table(summary: dict[str, Any]) -> list[str]:
    """Each cluster's size and stability, and its prototype in the best-ranked columns."""
    clustered = [*summary["columns"], *summary["categoricalColumns"], *summary["columnKinds"]]
    ranked = [row["feature"] for row in summary["ranking"] if row["feature"] in clustered]
    names = (ranked or clustered)[:4]
    rows = [["cluster", "rows", "stability", *shortened(names, 20)]]
    for place, size in enumerate(summary["clusterSizes"][:_MOST_CLUSTERS]):
        facts = str(summary["clusterNumbers"][place]), number(size)
        values = (_prototype(summary, place, name) for name in names)
        rows.append([*facts, f"{summary['stability'][place]:.2f}", *values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    named = zip(rows, ["name", *summary["names"]], strict=False)
    return ["  ".join([*map(str.rjust, row, widths), name]) for row, name in named]


def _prototype(summary: dict[str, Any], place: int, name: str) -> str:
    if name in summary["columns"]:
        return number(summary["centers"][place][summary["columns"].index(name)])
    if name in summary["kindCenters"]:
        value = summary["kindCenters"][name][place]
        return number(value) if isinstance(value, float) else shortened([value or "–"], 20)[0]
    shares = summary["categoryShares"][name][place]
    if not shares:
        return "–"
    level = max(shares, key=shares.get)
    short = dict(zip(shares, shortened(list(shares), 14), strict=True))
    return f"{short[level]} {shares[level]:.0%}"
