"""Rendering the package's templates, and the cards by which models show themselves in notebooks."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from sparkproto.core.messages import counted, joined, listing, option

if TYPE_CHECKING:
    from jinja2 import Environment

#: A notebook shows no more of a model than this.
_MAX_ROWS, _MAX_COLUMNS = 25, 12


def render(template: str, **context: Any) -> str:
    """A template, by its path in the package, such as "spark/card.html". It escapes every value."""
    return _environment().get_template(template).render(context)


@cache
def _environment() -> Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sparkproto", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (number, percent, as_written, shortened, counted, joined, listing):
        environment.filters[function.__name__] = function
    environment.globals.update(option=option, zip=zip)
    return environment


def number(value: float) -> str:
    """Four significant digits, but every digit before the point."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def percent(share: float, decimals: int = 0) -> str:
    """Only none is 0%, and only all is 100%."""
    step = 0.01 / 10**decimals
    if 1e-9 < share < step / 2:
        return f"<{step:.{decimals}%}"
    if 1 - step / 2 <= share < 1 - 1e-9:
        return f">{1 - step:.{decimals}%}"
    return f"{share + 0.0:.{decimals}%}"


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


def clustering_html(model: Any) -> str:
    centers = model.clusterCenters()
    facts = f"{len(centers):,} clusters of {model.numFeatures:,} features"
    header, columns = ["cluster"], [model.clusterNumbers]
    if model.hasSummary:
        facts += f"; {_outcome(model.summary)}"
        header.append("rows")
        columns.append(model.summary.clusterSizes)
    header += model.featureNames[:_MAX_COLUMNS]
    rows = [
        [*(column[place] for column in columns), *center[:_MAX_COLUMNS]]
        for place, center in enumerate(centers[:_MAX_ROWS])
    ]
    is_cut = len(centers) > _MAX_ROWS or model.numFeatures > _MAX_COLUMNS
    return _card(model, facts, header, rows, "clusterCenters()" if is_cut else None)


def summary_html(summary: Any) -> str:
    numbers = summary.clusterNumbers[:_MAX_ROWS]
    rows = list(zip(numbers, summary.clusterSizes, summary.clusterWeights, strict=False))
    facts = f"{summary.k:,} clusters; {_outcome(summary)}"
    rest = "clusterSizes" if summary.k > _MAX_ROWS else None
    return _card(summary, facts, ["cluster", "rows", "weight"], rows, rest)


def selector_html(model: Any) -> str:
    votes = model.suggestions
    facts = f"k = {model.bestK}, chosen by {model.getMetricName()}"
    choice = _card(model, facts, ["index", *votes], [["favours k", *votes.values()]])
    return choice + clustering_html(model.bestModel)


def ranker_html(model: Any) -> str:
    ranking = model.ranking
    rows = list(ranking.head(_MAX_ROWS).itertuples(index=False))
    facts = f"{len(ranking):,} ranked by {model.getRankBy()}"
    rest = "ranking" if len(ranking) > _MAX_ROWS else None
    return _card(model, facts, list(ranking.columns), rows, rest)


def _outcome(summary: Any) -> str:
    ending = "converged" if summary.converged else "stopped"
    return f"cost {number(summary.trainingCost)}, {ending} after {summary.numIter} iterations"


def _card(
    subject: Any, facts: str, header: list[str], rows: list[Any], rest: str | None = None
) -> str:
    title = type(subject).__name__
    return render("spark/card.html", title=title, facts=facts, header=header, rows=rows, rest=rest)
