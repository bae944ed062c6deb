"""Models and tables as HTML, for notebooks and the report. Every value is escaped."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

#: A notebook shows no more of a model than this.
_MOST_ROWS, _MOST_COLUMNS = 25, 12


def number(value: float) -> str:
    """Four significant digits, but every digit before the point."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def as_written(value: float) -> str:
    """A value of the user's table: a whole number keeps its digits, and a year gets no comma."""
    return (
        f"{value + 0.0:.0f}" if float(value).is_integer() and abs(value) < 1e15 else number(value)
    )


def shortened(names: Sequence[str], most: int) -> list[str]:
    """Names of at most `most` characters where that keeps them apart, for narrow headings."""
    for head in (most - 1, most // 2):
        short = [
            name if len(name) <= most else f"{name[:head]}…{name[len(name) + head + 1 - most :]}"
            for name in names
        ]
        if len(set(short)) == len(set(names)):
            return short
    return shortened(names, 2 * most)


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    def cells(tag: str, values: Sequence[Any]) -> str:
        texts = (number(v) if isinstance(v, numbers.Real) else str(v) for v in values)  # type: ignore[arg-type]
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    body = "\n".join(cells("td", row) for row in rows)
    return f"<table><thead>{cells('th', header)}</thead><tbody>{body}</tbody></table>"


def clustering_html(model: Any) -> str:
    centers, names = model.clusterCenters(), model.featureNames[:_MOST_COLUMNS]
    facts = f"{len(centers):,} clusters of {model.numFeatures:,} features"
    sizes: list[list[int]] = [[] for _ in centers]
    if model.hasSummary:
        facts += f"; {_outcome(model.summary)}"
        sizes = [[size] for size in model.summary.clusterSizes]
    shown = zip(model.clusterNumbers, sizes, centers[:_MOST_ROWS], strict=False)
    rows = [[cluster, *size, *center[:_MOST_COLUMNS]] for cluster, size, center in shown]
    header = ["cluster", *(["rows"] if model.hasSummary else []), *names]
    is_cut = len(centers) > _MOST_ROWS or model.numFeatures > _MOST_COLUMNS
    return _card(model, facts, table(header, rows), "clusterCenters()" if is_cut else None)


def summary_html(summary: Any) -> str:
    numbers = summary.clusterNumbers[:_MOST_ROWS]
    rows = list(zip(numbers, summary.clusterSizes, summary.clusterWeights, strict=False))
    facts = f"{summary.k:,} clusters; {_outcome(summary)}"
    rest = "clusterSizes" if summary.k > _MOST_ROWS else None
    return _card(summary, facts, table(["cluster", "rows", "weight"], rows), rest)


def selector_html(model: Any) -> str:
    suggestions = model.suggestions
    votes = table(["index", *suggestions], [["favours k", *suggestions.values()]])
    facts = f"k = {model.bestK}, chosen by {model.getMetricName()}"
    return _card(model, facts, votes + clustering_html(model.bestModel), None)


def ranker_html(model: Any) -> str:
    ranking = model.ranking
    shown = table(list(ranking.columns), ranking.head(_MOST_ROWS).itertuples(index=False))
    facts = f"{len(ranking):,} ranked by {model.getRankBy()}"
    return _card(model, facts, shown, "ranking" if len(ranking) > _MOST_ROWS else None)


def _outcome(summary: Any) -> str:
    ending = "converged" if summary.converged else "stopped"
    return f"cost {number(summary.trainingCost)}, {ending} after {summary.numIter} iterations"


def _card(subject: Any, facts: str, body: str, rest: str | None) -> str:
    title = f"<p><strong>{escape(type(subject).__name__)}</strong>: {escape(facts)}</p>"
    more = f"<p>This is a part; <code>{rest}</code> has it all.</p>" if rest else ""
    return f"<div>{title}{body}{more}</div>"
