"""Prices under which rows, each taking its cheapest cluster, load every cluster within limits.

The prices are the dual solution of a transport problem, found by cooling its smoothed form. At a
temperature, a row is shared among its clusters in proportion to exp(-score / temperature). Cooling
ends with every row in one cluster, but for at most k - 1 that tie.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.core.arrays import Array, smallest, tiles
from sparkproto.core.hashing import mix, uniforms


@dataclass(frozen=True)
class _Solver:
    """Temperatures are shares of a typical margin between a row's two best clusters."""

    #: In temperatures, how far a price may move before the rows' options are listed again.
    stride: float = 6.0
    #: In temperatures, the worst option that is listed. After two prices have moved a stride each,
    #: one that is left out would still get under exp(-10) of its row.
    reach: float = 22.0
    first_temperature: float = 0.05  #: low, so that a row has few options
    cooling: float = 4.0  #: divides the temperature; a larger step leaves Newton a worse guess
    min_temperature: float = 1e-9  #: Rows that are still shared there tie.
    min_part: float = 1e-3  #: of a row, below which it does not count as shared
    load_rounding: float = 1e-9  #: the share by which a sum of weights may be off
    #: Bounds on loops that mostly end sooner: rounds of drawing in the limits, Newton steps on one
    #: list of options, and shortenings of one step.
    max_tightenings: int = 8
    max_steps: int = 30
    max_backtracks: int = 12


_SOLVER = _Solver()


class Limits(NamedTuple):
    least: Array  #: (k,)
    most: Array  #: (k,), finite

    def excess(self, loads: Array) -> Array:
        """How far each load is above its upper limit or, if negative, below its lower."""
        beyond = loads - np.clip(loads, self.least, self.most)
        return np.where(np.abs(beyond) > _SOLVER.load_rounding * loads, beyond, 0.0)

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
        # It only sets a scale, for which the median of some 2,000 rows will do.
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
        self._origin = prices
        self._temperature = temperature
        self._k = len(prices)
        rows, clusters, gaps = choices.within(_SOLVER.reach * temperature, prices)
        self.is_everything = len(rows) == choices.costs.size
        counts = np.bincount(rows, minlength=len(choices.weights))
        is_open = (counts > 1)[rows]
        self._sure = Shares(rows[~is_open], clusters[~is_open], choices.weights[counts == 1])
        self._fixed = choices.fixed + np.bincount(self._sure.clusters, self._sure.weights, self._k)
        self._rows, self._clusters = rows[is_open], clusters[is_open]
        self._gaps = gaps[is_open] / temperature
        self._counts = counts[counts > 1]
        self._weights = choices.weights[counts > 1]
        self._ends = np.concatenate([[0], np.cumsum(self._counts)])
        self._owner = np.repeat(np.arange(len(self._counts)), self._counts)
        self._parts = np.empty(0)
        self.work = float(choices.costs.size + 10 * len(rows))

    def maximise(self, limits: Limits, tolerance: float) -> tuple[Array, bool]:
        """Better prices within a stride of the first, and whether they are the best of all."""
        prices, temperature = self._origin, self._temperature
        value, loads = self.evaluate(prices, limits)
        for _ in range(_SOLVER.max_steps):
            slope = limits.slope(loads, prices)
            if np.abs(slope).max() <= tolerance:
                return prices, True
            side = np.sign(np.where(prices == 0, slope, prices))
            step = temperature * self._newton_step(slope, side, prices / temperature, limits)
            left = _SOLVER.stride * temperature - np.abs(prices - self._origin).max()
            if np.abs(step).max() > 4 * left:  # So little of it fits that listing anew gains more.
                return prices, False
            step *= min(1.0, left / max(np.abs(step).max(), 1e-300))
            for _ in range(_SOLVER.max_backtracks):
                trial = prices + step
                trial[(trial * side < 0) & (limits.least < limits.most)] = 0.0
                gained, trial_loads = self.evaluate(trial, limits)
                if gained > value:
                    break
                step /= 3  # Any factor above 1 converges; a larger one takes fewer tries.
            else:
                self.evaluate(prices, limits)
                break
            prices, value, loads = trial, gained, trial_loads
        return prices, True

    def shares(self) -> Shares:
        is_kept = self._parts > _SOLVER.min_part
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

        links = len(self._parts)
        nodes = self._k + len(self._weights)
        if links >= nodes or (self._parts < _SOLVER.min_part).any():
            return False
        ends = self._clusters, self._k + self._owner
        graph = sparse.csr_matrix((np.ones(links), ends), shape=(nodes, nodes))
        return bool(links == nodes - connected_components(graph, directed=False)[0])

    def evaluate(self, prices: Array, limits: Limits) -> tuple[float, Array]:
        """The dual, in temperatures and up to a constant, and the loads."""
        # In options scored: the exponentials, the fixed cost of the calls, and a k × k solve.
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
        damping = np.abs(slope) / _SOLVER.stride + 1e-9 * (np.abs(slope).max() + links.max())
        curvature = np.diag(links.sum(axis=1) + damping) - links
        has_kink = limits.least < limits.most
        step = np.zeros(self._k)
        free = (side != 0) | ~has_kink
        for _ in range(4):  # Each round is a solve. The line search stops any later crossing.
            pull = (slope - curvature[:, ~free] @ step[~free])[free]
            step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
            crossing = free & has_kink & ((prices + step) * side < 0)
            if not crossing.any():
                break
            step[crossing] = -prices[crossing] * (1 + 1e-9)
            free = free & ~crossing
        if slope @ step <= 0:
            return slope / np.diag(curvature)
        return step


def soft_prices(
    choices: Choices, limits: Limits, prices: Array, temperature: float
) -> tuple[Array, Shares, float]:
    """Prices at one temperature, from a guess; how the rows are then shared; and the work done.

    A unit of work is about what it takes to score one option.
    """
    # The centers move next, so loads within 1% of the mean load will do.
    tolerance = 1e-2 * (choices.weights.sum() + choices.fixed.sum()) / len(prices)
    prices, dual = _annealed(choices, limits, prices, temperature, tolerance)
    return prices, dual.shares(), dual.work


def carried_prices(
    before: Array, after: Array, weights: Array, loads: Array, limits: Limits, prices: Array
) -> Array:
    """Prices for centers that have moved, judged by a sample's distances `before` and `after`.

    `loads` are those of all the rows at `prices` before the move. The sample tells only how they
    change, which it does far more exactly than what they are.
    """
    old = Choices(before, None, weights, np.zeros(len(prices)))
    temperature = _SOLVER.first_temperature * old.typical_margin(prices)
    unseen = loads - SmoothDual(old, prices, temperature).evaluate(prices, limits)[1]
    new = Choices(after, None, weights, unseen)
    # To 0.2% of a load, which is well within what a pass may misplace.
    return _annealed(new, limits, prices, temperature, 2e-3 * loads.mean())[0]


def hard_prices(choices: Choices, limits: Limits, prices: Array) -> Array:
    """Prices, from a guess, at which whole rows meet the limits, or come as close as was found.

    A row that the optimum splits goes one way whole, and may break a limit. That limit is then
    drawn in, as far as the others leave room, and the problem is solved again.
    """
    total = choices.weights.sum() + choices.fixed.sum()
    tried = []
    scale = choices.typical_margin(prices)
    drawn_in = np.zeros((2, len(prices)))
    room = np.maximum([total - limits.least.sum(), limits.most.sum() - total], 0.0)
    aim, guess = limits, prices
    for _ in range(_SOLVER.max_tightenings):
        prices = _cooled(choices, aim, limits, prices, scale)
        if np.abs(prices - guess).max() > choices.exact_within:
            return prices
        excess = limits.excess(choices.loads(prices))
        tried.append((np.abs(excess).sum(), prices))
        misses = np.maximum([-excess, excess], 0.0)
        if not (room[misses.any(axis=1)] > 1e-9 * total).any():
            break
        # By more than the miss, and at least doubling, so that a few rounds are enough.
        drawn_in += np.where(misses > 0, np.maximum(1.5 * misses, drawn_in), 0.0)
        drawn_in = np.minimum(drawn_in, (limits.most - limits.least) / 2)
        drawn_in *= np.minimum(room / np.maximum(drawn_in.sum(axis=1), 1e-300), 1.0)[:, None]
        aim = Limits(limits.least + drawn_in[0], limits.most - drawn_in[1])
    return min(tried, key=lambda pair: pair[0])[1]


def _cooled(choices: Choices, aim: Limits, limits: Limits, prices: Array, scale: float) -> Array:
    """Cool until whole rows meet the `limits` and load the clusters about as their shares do."""
    # A small part of a light row, so that the error cannot move a whole one.
    tolerance = 0.02 * np.quantile(choices.weights, 0.1)
    temperature = _SOLVER.first_temperature * scale
    guess = prices
    while True:
        prices, dual = _annealed(choices, aim, prices, temperature, tolerance)
        moves = np.abs(prices - guess)
        if moves.max() > choices.exact_within and temperature < 0.1 * moves.mean():
            return prices  # The sample cannot tell finer differences this far from the guess.
        loads = dual.whole_loads()
        # Loads within a thousandth of their aim leave next to no cost to gain.
        is_settled = np.abs(aim.slope(loads, prices)).max() <= 1e-3 * loads.mean()
        is_met = is_settled and not limits.excess(loads).any()
        if is_met or temperature < _SOLVER.min_temperature * scale or dual.is_frozen():
            # A row that is split in halves ties exactly, and rounding errors would place it.
            # A thousandth of the temperature decides that, and moves no row that is not shared.
            nudges = uniforms(mix(np.arange(len(prices), dtype=np.uint64)), 0)
            return prices + np.sign(prices) * 1e-3 * temperature * nudges
        temperature /= _SOLVER.cooling


def _annealed(
    choices: Choices, limits: Limits, prices: Array, goal: float, tolerance: float
) -> tuple[Array, SmoothDual]:
    """Solve at the temperature `goal`. Prices that have far to go travel at a higher one."""
    temperature = goal
    is_cooling = False
    strides = 0
    work = 0.0
    while True:
        dual = SmoothDual(choices, prices, temperature)
        prices, has_arrived = dual.maximise(limits, tolerance)
        strides = strides + 1
        work = work + dual.work
        if not (has_arrived or is_cooling or dual.is_everything):
            # A higher temperature gives each row more options to score, so it rises by degrees.
            temperature *= min(strides, _SOLVER.cooling)
        elif has_arrived or strides >= 4:  # Four strides cover one at the last temperature.
            if temperature <= goal:
                dual.work = work
                return prices, dual
            temperature = max(temperature / _SOLVER.cooling, goal)
            is_cooling = True
            strides = 0
