"""The dual of a transport problem with limits, smoothed by a temperature, and Newton's method.

At a temperature, a row is shared among its clusters in proportion to exp(-score / temperature).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.kernels.arrays import Array, smallest, tiles

# In temperatures: how far prices move on one list of options, and how far the list reaches.
_STRIDE, _REACH = 6.0, 22.0
_ROUNDING = 1e-9  # of a load


class Limits(NamedTuple):
    least: Array  #: (k,)
    most: Array  #: (k,), finite

    def excess(self, loads: Array) -> Array:
        """How far each load is above its upper limit or, if negative, below its lower."""
        beyond = loads - np.clip(loads, self.least, self.most)
        return np.where(np.abs(beyond) > _ROUNDING * loads, beyond, 0.0)

    def slope(self, loads: Array, prices: Array) -> Array:
        """The dual's gradient: a cluster with a price belongs at one of its limits."""
        free = np.clip(loads, self.least, self.most)
        return loads - np.where(prices > 0, self.most, np.where(prices < 0, self.least, free))

    def charge(self, prices: Array) -> float:
        return float(prices @ np.where(prices > 0, self.most, self.least))


@dataclass(frozen=True)
class Choices:
    """Rows, and the clusters that each may take."""

    costs: Array  #: (m, options) before prices
    clusters: Array | None  #: (m, options); None if every row may take every cluster
    weights: Array  #: (m,)
    fixed: Array  #: (k,) the load of the rows that are not listed
    #: The rows are a sample, which gives the exact loads only for changes of price below this.
    exact_within: float = np.inf

    def scores(self, prices: Array, rows: slice = slice(None)) -> Array:
        return self.costs[rows] + (prices if self.clusters is None else prices[self.clusters[rows]])

    def within(self, reach: float, prices: Array) -> tuple[Array, Array, Array]:
        """Row, cluster and gap of each option whose score is within `reach` of its row's best."""
        parts = []
        for tile in tiles(*self.costs.shape):
            scores = self.scores(prices, tile)
            least = smallest(scores)[1]
            places = np.flatnonzero(scores <= (least + reach)[:, None])
            rows, clusters = np.divmod(places, scores.shape[1])
            if self.clusters is not None:
                clusters = self.clusters[tile].ravel()[places]
            parts.append((rows + tile.start, clusters, scores.ravel()[places] - least[rows]))
        rows, clusters, gaps = map(np.concatenate, zip(*parts, strict=True))
        return rows, clusters, gaps

    def loads(self, prices: Array) -> Array:
        best = self.scores(prices).argmin(axis=1)
        labels = best if self.clusters is None else self.clusters[np.arange(len(best)), best]
        return self.fixed + np.bincount(labels, self.weights, len(prices))

    def typical_margin(self, prices: Array) -> float:
        scores = self.scores(prices, slice(None, None, len(self.weights) // 2000 + 1))
        margins = np.diff(np.partition(scores, 1, axis=1)[:, :2])
        return float(np.median(margins[margins > 0])) if margins.any() else 1.0


class Shares(NamedTuple):
    """Rows shared among clusters, one entry for each pair."""

    rows: Array
    clusters: Array
    weights: Array


class SmoothDual:
    """The smoothed dual around some prices, on the options that matter there."""

    def __init__(self, choices: Choices, prices: Array, temperature: float) -> None:
        self._origin, self._temperature, self._k = prices, temperature, len(prices)
        rows, clusters, gaps = choices.within(_REACH * temperature, prices)
        self.is_everything = len(rows) == choices.costs.size
        counts = np.bincount(rows, minlength=len(choices.weights))
        is_open = (counts > 1)[rows]
        self._sure = Shares(rows[~is_open], clusters[~is_open], choices.weights[counts == 1])
        self._fixed = choices.fixed + np.bincount(self._sure.clusters, self._sure.weights, self._k)
        self._rows, self._clusters = rows[is_open], clusters[is_open]
        self._gaps = gaps[is_open] / temperature
        self._counts, self._weights = counts[counts > 1], choices.weights[counts > 1]
        self._ends = np.concatenate([[0], np.cumsum(self._counts)])
        self._owner = np.repeat(np.arange(len(self._counts)), self._counts)
        self._parts, self.work = np.empty(0), float(choices.costs.size + 10 * len(rows))

    def maximise(self, limits: Limits, tolerance: float) -> tuple[Array, bool]:
        """Better prices within a stride of the first, and whether they are the best of all."""
        prices, temperature = self._origin, self._temperature
        value, loads = self.evaluate(prices, limits)
        for _ in range(30):
            slope = limits.slope(loads, prices)
            if np.abs(slope).max() <= tolerance:
                return prices, True
            side = np.sign(np.where(prices == 0, slope, prices))
            step = temperature * self._newton_step(slope, side, prices / temperature, limits)
            left = _STRIDE * temperature - np.abs(prices - self._origin).max()
            if np.abs(step).max() > 4 * left:
                return prices, False
            step *= min(1.0, left / max(np.abs(step).max(), 1e-300))
            for _ in range(12):
                trial = prices + step
                trial[(trial * side < 0) & (limits.least < limits.most)] = 0.0
                gained, trial_loads = self.evaluate(trial, limits)
                if gained > value:
                    break
                step /= 3
            else:
                self.evaluate(prices, limits)
                break
            prices, value, loads = trial, gained, trial_loads
        return prices, True

    def shares(self) -> Shares:
        is_kept = self._parts > 1e-3
        weights = self._parts * self._weights[self._owner]
        split = (self._rows[is_kept], self._clusters[is_kept], weights[is_kept])
        return Shares(*map(np.concatenate, zip(self._sure, split, strict=True)))

    def whole_loads(self) -> Array:
        order = np.lexsort((-self._parts, self._owner))[self._ends[:-1]]
        return self._fixed + np.bincount(self._clusters[order], self._weights, self._k)

    def is_frozen(self) -> bool:
        """Whether the limits alone fix the shares, so that further cooling would change nothing.

        They do if the shared rows link the clusters without a cycle.
        """
        from scipy.sparse.csgraph import connected_components

        links, nodes = len(self._parts), self._k + len(self._weights)
        if links >= nodes or (self._parts < 1e-3).any():
            return False
        ends = self._clusters, self._k + self._owner
        graph = sparse.csr_matrix((np.ones(links), ends), shape=(nodes, nodes))
        return bool(links == nodes - connected_components(graph, directed=False)[0])

    def evaluate(self, prices: Array, limits: Limits) -> tuple[float, Array]:
        """The dual, in temperatures and up to a constant, and the loads."""
        self.work += 12 * len(self._gaps) + 80_000 + self._k**3 / 20
        moved = (prices - self._origin) / self._temperature
        odds = np.exp(-self._gaps - moved[self._clusters])
        sums = np.bincount(self._owner, odds, len(self._weights))
        self._parts = odds / sums[self._owner]
        shared = np.bincount(self._clusters, self._parts * self._weights[self._owner], self._k)
        # The charge is taken as a difference, since prices can be many temperatures from zero.
        above = np.maximum(prices, 0) - np.maximum(self._origin, 0)
        below = np.minimum(prices, 0) - np.minimum(self._origin, 0)
        charge = (above @ limits.most + below @ limits.least) / self._temperature
        return self._fixed @ moved - self._weights @ np.log(sums) - charge, self._fixed + shared

    def _newton_step(self, slope: Array, side: Array, prices: Array, limits: Limits) -> Array:
        """In temperatures. A price that the step would take across zero stops there."""
        entries = self._parts * np.sqrt(self._weights)[self._owner], self._clusters, self._ends
        parts = sparse.csr_array(entries, shape=(len(self._weights), self._k))
        is_dense = 8 * parts.nnz > np.prod(parts.shape)
        parts = parts.toarray() if is_dense else parts
        links = parts.T @ parts if is_dense else (parts.T @ parts).toarray()
        np.fill_diagonal(links, 0.0)
        # The damping bounds the step of a cluster that shares no row, and fades as the slope does.
        damping = np.abs(slope) / _STRIDE + 1e-9 * (np.abs(slope).max() + links.max())
        curvature = np.diag(links.sum(axis=1) + damping) - links
        has_kink, step = limits.least < limits.most, np.zeros(self._k)
        free = (side != 0) | ~has_kink
        for _ in range(4):
            pull = (slope - curvature[:, ~free] @ step[~free])[free]
            step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
            crossing = free & has_kink & ((prices + step) * side < 0)
            if not crossing.any():
                break
            step[crossing], free = -prices[crossing] * (1 + 1e-9), free & ~crossing
        if slope @ step <= 0:
            return slope / np.diag(curvature)
        return step
