"""A line on each cluster, from the values and categories that most set it apart."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparkproto.auto.report.comparison import stem
from sparkproto.columns.kinds import Kind, values_of
from sparkproto.core.arrays import Array
from sparkproto.core.disclosure import MIN_ROWS, coarsened
from sparkproto.ranking.kruskal_wallis import LevelTable
from sparkproto.ranking.quartiles import Quartiles
from sparkproto.spark.html import as_written, percent

_MOST_TRAITS = 4  #: which fit on a line
#: A trait needs this lean, and this share of the lean of the cluster's strongest.
_LEAST_LEAN, _LEAST_SHARE = 0.15, 0.5


class Trait(NamedTuple):
    #: From 0 to 1: Somers' D against the other clusters, which for a level is the gap in its share.
    lean: float
    text: str
    brief: str  #: a few words, for the cluster's name
    is_level: bool = False  #: or a flag, which a row has or lacks

    @property
    def separation(self) -> float:
        """The gap in the share of the rows that the words fit, between the cluster and the rest.

        For a level that is the lean. A number's lean is larger than the gap at its best threshold,
        so it would always come first; it is converted as for two Gaussians.
        """
        from scipy.special import erfinv  # slow to import

        return self.lean if self.is_level else math.erf(erfinv(min(self.lean, 1.0)) / math.sqrt(2))


def _level(name: str, level: str, lean: float, share: float) -> Trait:
    brief = {"true": name, "false": f"not {name}"}.get(level.lower(), f"{name} is {level}")
    return Trait(lean, f"{brief} ({percent(share)})", brief, is_level=True)


def flag_traits(
    comparison: Mapping[str, Any], names: Sequence[str], leans: Array | None, place: int
) -> dict[str, Trait]:
    """For the columns of 0 and 1, of which "high" or "low" would say too little."""
    if leans is None:
        return {}
    found = {}
    for row in comparison["rows"]:
        name, share = row["column"], row["cells"][place][0]
        if row["statistic"] == "share" and row["level"] is None and share is not None:
            lean = leans[names.index(name), place]
            found[name] = _level(name, str(lean > 0), abs(lean), share if lean > 0 else 1 - share)
    return found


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
            by_column[at] = _level(names[at], levels[best], lean[best], shares[best])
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
    traits = {
        names[at]: trait if is_many[at] else trait._replace(text=trait.brief)
        for at, trait in by_column.items()
        if is_many[at] or at < clustered
    }
    least = max(_LEAST_LEAN, _LEAST_SHARE * max((t.lean for t in traits.values()), default=0))
    strong = [name for name, trait in traits.items() if trait.lean >= least]
    strong.sort(key=lambda name: -round(traits[name].separation, 9))
    # After "low h07", another hour says less that is new than another column, and a low one least.
    by_stem = {stem(name): name for name in reversed(strong)}.values()
    by_words = {stem(traits[name].brief): name for name in reversed(strong)}.values()
    strong.sort(key=lambda name: (name not in by_stem, name not in by_words))
    chosen = strong[:_MOST_TRAITS]
    line = "; ".join(traits[name].text for name in chosen) or "Near the middle in every column"
    briefs = [traits[name].brief for name in chosen]
    return {"description": line, "traits": briefs, "traitColumns": chosen}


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
        return {name: found[place] for name, found in self._traits.items()}

    @cached_property
    def _traits(self) -> dict[str, list[Trait]]:
        own, rest, leans, found = {}, {}, {}, {}
        for name in self.kinds:
            own[name], rest[name], leans[name] = self._contrasts(name)
        for name, values in values_of(self.kinds, own).items():
            worded = self.kinds[name].traits(name, values, own[name], rest[name])
            found[name] = [
                Trait(lean, f"{brief} ({figure})" if figure else brief, brief)
                for lean, (brief, figure) in zip(leans[name], worded, strict=True)
            ]
        return found

    def typical(self) -> dict[str, list[Any]]:
        """By column, each cluster's mean and then the whole's, in the column's own form."""
        means, weights = {}, {}
        for name in self.kinds:
            own = np.vstack([self.moments[name], self.moments[name].sum(axis=0)])
            weights[name], means[name] = own[:, 0], own[:, 3:] / np.maximum(own[:, :1], 1e-300)
        return {
            name: [
                self.kinds[name].shown(value) if weight else None
                for value, weight in zip(values, weights[name], strict=True)
            ]
            for name, values in values_of(self.kinds, means).items()
        }

    def _contrasts(self, name: str) -> tuple[Array, Array, list[float]]:
        """For each cluster: its mean coordinates, those of all the others, and its lean."""
        (weights, squares, sums), rows = self._parts(name), self.moments[name][:, 1]
        others = ~np.eye(len(weights), dtype=bool)
        own = sums / np.maximum(weights, 1e-300)[:, None]
        rest = others @ sums / np.maximum(others @ weights, 1e-300)[:, None]
        between = weights * (own**2).sum(axis=1) + others @ weights * (rest**2).sum(axis=1)
        within = np.maximum((squares.sum() - between) / max(weights.sum(), 1e-300), 1e-18)
        gaps = np.where((rows > 0) & (others @ rows > 0), ((own - rest) ** 2).sum(axis=1), 0.0)
        # In each direction but that of the gap, chance alone parts the two means a little.
        dimensions = self.kinds[name].dimensions
        chance = 1 / np.maximum(rows, 1) + 1 / np.maximum(others @ rows, 1)
        apart = np.maximum(gaps / within * dimensions - (dimensions - 1) * chance, 0.0)
        # Somers' D of two Gaussians that lie so far apart.
        return own, rest, [math.erf(math.sqrt(square) / 2) for square in apart]

    def _parts(self, name: str) -> tuple[Array, Array, Array]:
        found = self.moments[name]
        return found[:, 0], found[:, 2], found[:, 3:]
