"""A line on each cluster, from the values and categories that most set it apart."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparkproto.columns.kinds import Kind, values_of
from sparkproto.core.arrays import Array
from sparkproto.core.disclosure import MIN_ROWS, coarsened
from sparkproto.ranking.kruskal_wallis import LevelTable
from sparkproto.ranking.quartiles import Quartiles
from sparkproto.spark.html import as_written

_MOST_TRAITS = 4
#: A trait needs this lean, and this share of the lean of the cluster's strongest.
_LEAST_LEAN, _LEAST_SHARE = 0.15, 0.5


class Trait(NamedTuple):
    #: From 0 to 1: Somers' D against the other clusters, which for a level is the gap in its share.
    lean: float
    text: str
    brief: str  #: a few words, for the cluster's name


def describe(
    names: Sequence[str],
    profile: Quartiles,
    leans: Array | None,
    categories: Mapping[int, tuple[Sequence[str], LevelTable]],
    place: int,
    by_kind: Mapping[str, Trait],
    rows: int,
    clustered: int,
) -> dict[str, Any]:
    """For the cluster at `place`, of so many `rows`.

    `leans` is (columns, k), or None if there is one cluster. The first `clustered` of the `names`
    were clustered on.
    """
    if leans is None:
        return {"description": "All the rows.", "traits": []}
    # A column says less about a cluster whose rows mostly lack it.
    present, by_column = 1 - profile.missing[place], {}
    for at, (levels, counts) in categories.items():
        lean, shares = present[at] * counts.lean()[place], counts.shares()[place]
        best = int(lean.argmax())
        if lean[best] > 0:
            brief = f"{names[at]} is {levels[best]}"
            by_column[at] = Trait(lean[best], f"{brief} ({shares[best]:.0%})", brief)
    for at, name in enumerate(names):
        lean, median = present[at] * leans[at, place], profile.median[place, at]
        if name in by_kind:
            own = by_kind[name]
            by_column[at] = own._replace(lean=own.lean * present[at])
        elif not np.isnan(median):
            brief = f"{'high' if lean > 0 else 'low'} {name}"
            # Four digits, or more if the cluster is narrower than they can show.
            spread = min(profile.q3[place, at] - profile.q1[place, at], abs(median) / 100)
            figure = as_written(coarsened(median, spread))
            by_column[at] = Trait(abs(lean), f"{brief} (median {figure})", brief)
    # The line is saved. Of a few rows it therefore says no more than their center does.
    is_many = np.rint(rows * present) >= MIN_ROWS
    traits = [
        trait if is_many[at] else trait._replace(text=trait.brief)
        for at, trait in by_column.items()
        if is_many[at] or at < clustered
    ]
    traits.sort(key=lambda trait: -round(trait.lean, 9))
    least = max(_LEAST_LEAN, _LEAST_SHARE * traits[0].lean) if traits else 0.0
    chosen = [trait for trait in traits[:_MOST_TRAITS] if trait.lean >= least]
    line = "; ".join(trait.text for trait in chosen) or "Near the middle in every column"
    return {"description": line, "traits": [trait.brief for trait in chosen]}


@dataclass(frozen=True)
class KindFindings:
    kinds: Mapping[str, Kind]
    #: By column, as `kind_moments` gives them.
    moments: Mapping[str, Array]

    def effect(self, name: str) -> float:
        """The share of the coordinates' variance that lies between the clusters."""
        weights, squares, sums = self._parts(name)
        level = (sums.sum(axis=0) ** 2).sum() / max(weights.sum(), 1e-300)
        between = ((sums**2).sum(axis=1) / np.maximum(weights, 1e-300)).sum() - level
        total = squares.sum() - level
        return float(np.clip(between / total, 0, 1)) if total > 1e-14 * level else 0.0

    def traits(self, place: int) -> dict[str, Trait]:
        own, rest, leans = {}, {}, {}
        for name in self.kinds:
            weights, squares, sums = self._parts(name)
            is_own = np.arange(len(weights)) == place
            sides = np.array([weights @ is_own, weights @ ~is_own])
            means = np.array([is_own @ sums, ~is_own @ sums]) / np.maximum(sides, 1e-300)[:, None]
            within = (squares.sum() - sides @ (means**2).sum(axis=1)) / max(sides.sum(), 1e-300)
            gap = np.linalg.norm(means[0] - means[1]) * sides.all()
            # Somers' D of two Gaussians that lie so far apart.
            leans[name] = math.erf(gap / (2 * math.sqrt(max(within, 1e-18))))
            own[name], rest[name] = means[:1], means[1]
        found = {}
        for name, value in values_of(self.kinds, own).items():
            brief, figure = self.kinds[name].trait(name, value.item(), own[name][0], rest[name])
            found[name] = Trait(leans[name], f"{brief} ({figure})" if figure else brief, brief)
        return found

    def _parts(self, name: str) -> tuple[Array, Array, Array]:
        found = self.moments[name]
        return found[:, 0], found[:, 1], found[:, 2:]
