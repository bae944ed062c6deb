"""What page.html leads with: the cards, the segments against the whole, and their charts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby, islice, starmap
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from sparkproto.auto.findings import Findings
from sparkproto.auto.report import charts, plots, wording
from sparkproto.auto.report.evidence import (
    MAX_CLUSTERS,
    MAX_COLUMNS,
    Evidence,
    Rows,
    identifier,
    shown,
)
from sparkproto.auto.segments.names import with_labels
from sparkproto.core.cells.levels import POOLED
from sparkproto.spark.html import number, percent, render, shortened

#: A gap of fewer standard deviations gets no mark. It is Cohen's bound for a small effect.
_MIN_MARKED_GAP = 0.2
_MAX_ACROSS = 8  #: segments in one table, as many as a sheet of paper takes
_MAX_CURVES = 4  # Two rows of charts, so that the rules stay near the top.
#: Takes a value, and how many more decimals than usual to give it.
Writer = Callable[[float, int], str]


class Cell(NamedTuple):
    text: str
    detail: str = ""  #: an interval, or the middle half
    gap: float = 0.0  #: to the whole, in standard deviations, or 0 if it is not worth a mark


class Line(NamedTuple):
    """Of the table of the segments against the whole."""

    label: str
    remark: str
    cells: Sequence[Cell]  #: for each segment, and lastly for the whole


class Page:
    """`titles` are the clusters' names by number, with the columns' labels in them."""

    def __init__(
        self,
        summary: dict[str, Any],
        findings: Findings,
        titles: Mapping[int, str],
        costs: list[float],
    ) -> None:
        self.summary, self.findings = summary, findings
        self.titles = dict(islice(titles.items(), MAX_CLUSTERS))
        self.evidence = Evidence(summary, findings, self.titles, costs)
        self.comparison = comparison_of(summary, findings)
        #: The explained columns of free text.
        self.texts = [*dict.fromkeys(n for own in findings.clusters for n in own.get("words", ()))]
        #: Without weights or a sample, the figures are plain facts about the table.
        self.has_intervals = bool(summary["weight"] or summary.get("sampledRows"))

    def render(self, title: str) -> str:
        return render(
            "auto/report/page.html",
            title=title,
            page=self,
            evidence=self.evidence,
            summary=self.summary,
            label=self.evidence.label,
            wording=wording,
            colour=plots.colour,
            part_name=charts.part_name,
            density_shares=[f"{share:.0%}" for share in plots.DENSITY_SHARES],
            pooled=POOLED,
            max_clusters=MAX_CLUSTERS,
            max_columns=MAX_COLUMNS,
        )

    @property
    def batches(self) -> list[list[int]]:
        """The segments' places, in even runs that each make one table."""
        places = np.arange(len(self.titles))
        return [
            own.tolist() for own in np.array_split(places, math.ceil(len(places) / _MAX_ACROSS))
        ]

    def with_labels(self, text: str, cluster: Mapping[str, Any]) -> str:
        labels = self.summary["labels"]
        texts = {"traits": [f"{name} mentions" for name in self.texts], "traitColumns": self.texts}
        return with_labels(with_labels(text, cluster, labels), texts, labels)

    def size(self, place: int) -> Cell:
        weights, sizes = self.summary["clusterWeights"], self.comparison["sizes"]
        share = weights[place] / sum(weights)
        if not (self.summary["weight"] and sizes) or None in sizes[place]:
            return Cell(percent(share))
        # The share counts all the rows, where the interval may come from a sample.
        middle, low, high = sizes[place]
        ends = max(low + share - middle, 0.0), min(high + share - middle, 1.0)
        return Cell(percent(share), _range(percent, *ends))

    def lines(self) -> list[Line]:
        sizes = self.summary["clusterSizes"]
        lines = [Line("Rows", "", [Cell(number(size)) for size in (*sizes, sum(sizes))])]
        for name, found in self.summary["totals"].items():
            amounts = [*found["amounts"], sum(found["amounts"])]
            cells = [Cell(number(amount)) for amount in amounts]
            lines.append(Line(self.evidence.label(name), "total", cells))
        for name in self.texts:
            words = (own.get("words", {}).get(name, ()) for own in self.findings.clusters)
            cells = [Cell(", ".join(own) or "–") for own in words]
            lines.append(Line(self.evidence.label(name), "telling words", [*cells, Cell("")]))
        return lines + [self._line(row) for row in self.comparison["rows"]]

    def _line(self, row: Mapping[str, Any]) -> Line:
        name, statistic, cells = row["column"], row["statistic"], []
        label = self.evidence.label(name)
        if row["level"] is not None:
            label += f": {shortened([row['level']], 40)[0]}"
        if unit := self.summary["columnUnits"].get(name):
            label += f" ({unit})"
        if statistic == "typical":
            return Line(label, statistic, [Cell(_typical(cell[0])) for cell in row["cells"]])
        write: Writer = (
            percent if statistic == "share" else _writer([cell[0] for cell in row["cells"]])
        )
        has_detail = statistic == "median" or self.has_intervals
        for (value, low, high), gap in zip(row["cells"], row["gaps"], strict=True):
            if value is None:  # The median of a merged segment is known only by its bounds.
                cells.append(Cell("–" if low is None else _range(write, low, high)))
                continue
            has_ends = has_detail and low is not None and high is not None
            detail = _range(write, low, high) if has_ends else ""
            cells.append(Cell(write(value, 0), detail, gap if abs(gap) >= _MIN_MARKED_GAP else 0.0))
        return Line(label, "" if statistic == "share" else statistic, cells)

    def scales(self) -> list[tuple[list[str], list[dict[str, Any]]]]:
        """Each scale's answers, and the rating items on it."""
        grouped = groupby(self.comparison["ratings"], itemgetter("answers"))
        return [(answers, list(items)) for answers, items in grouped]

    def curves(self) -> list[tuple[list[str], str]]:
        profile = self.evidence.profile
        return [
            (columns, plots.image(charts.draw_curves(profile, columns, self.titles)))
            for columns in self.comparison["series"][:_MAX_CURVES]
        ]

    def places(self) -> str:
        found = self.findings.places | {"numbers": self.findings.picture["numbers"]}
        return plots.image(charts.draw_places(found, self.titles))

    def nesting(self) -> str:
        numbers = self.findings.picture["numbers"]
        return plots.image(charts.draw_nesting(self.summary["finerChoices"], numbers, self.titles))

    def examples(self) -> tuple[list[str], Rows]:
        """The header, and rows that start with their cluster's number."""
        typical, each = self.findings.typical, 3 if self.summary["k"] <= 8 else 1

        def cell(name: str, value: Any) -> str:
            return shortened([value], 120)[0] if value and name in self.texts else shown(value)

        rows = [
            [cluster, *identifier(row), *starmap(cell, row["values"].items())]
            for cluster, found in groupby(typical, itemgetter("cluster"))
            for row in islice(found, each)
            if cluster in self.titles
        ]
        names = list(typical[0]["values"]) if typical else []
        if key := self.summary["idColumn"]:
            names.insert(0, key)
        return shortened([self.evidence.label(name) for name in names], 40), rows


def _range(write: Writer, low: float, high: float) -> str:
    """With a further digit if the ends would look alike."""
    more = int(write(low, 0) == write(high, 0) and low < high)
    return f"{write(low, more)} to {write(high, more)}"


def _typical(value: Any) -> str:
    return number(value) if isinstance(value, float) else shown(value or None)


def _writer(values: Sequence[float | None]) -> Writer:
    """One format for a line: three digits of its largest value, or else two of its range."""
    known = [value for value in values if value is not None]
    largest = max(map(abs, known), default=0.0) or 1.0
    if not 1e-4 <= largest < 1e15:
        return lambda value, more: f"{value:.{3 + more}g}"
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    if all(float(value).is_integer() for value in known):
        decimals = 0
    elif (reach := max(known) - min(known)) > 1e-6 * largest:
        decimals = max(decimals, min(1 - math.floor(math.log10(reach)), decimals + 2))
    mark = "" if all(1800 < value < 2200 for value in known) else ","  # A year gets none.
    return lambda value, more: f"{round(value, decimals + more) + 0.0:{mark}.{decimals + more}f}"


def comparison_of(summary: Mapping[str, Any], findings: Findings) -> dict[str, Any]:
    """A model that was saved without one has its medians, and its commonest levels' shares."""
    if findings.comparison:
        return findings.comparison
    by_column: dict[tuple[str, str | None], list[list[Any]]] = {}
    for found in findings.profile:
        cell = [found["median"], found["q1"], found["q3"]]
        by_column.setdefault((found["feature"], None), []).append(cell)
    for name, shares in summary["categoryShares"].items():
        for level in dict.fromkeys(max(own, key=own.get) for own in shares if own):
            cells = [[own.get(level, 0.0) if own else None, None, None] for own in shares]
            by_column[name, level] = cells
    rows = [
        {
            "column": name,
            "level": level,
            "statistic": "median" if level is None else "share",
            "cells": [*cells, [None] * 3],
            "gaps": [0] * (len(cells) + 1),
        }
        for (name, level), cells in islice(by_column.items(), MAX_COLUMNS)
        if any(cell[0] is not None for cell in cells)
    ]
    return {"rows": rows, "sizes": [], "ratings": [], "series": []}
