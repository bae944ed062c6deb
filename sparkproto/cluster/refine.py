"""Lloyd's alternation of assignment and update, in any geometry, and when it stops."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sparkproto.cluster.geometry import Geometry, Grouping, Totals
from sparkproto.core.arrays import Array, fill_holes, refuse_overflow, tiles, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, scan
from sparkproto.core.distance.to_centers import nearest
from sparkproto.core.draws import Top
from sparkproto.core.progress import current_bar

T = TypeVar("T", bound=Any)
#: One cost, or an array of them. A comparison gives one answer for each.
Costs: TypeAlias = float | Array

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StopRule:
    max_iter: int = 100
    tol: float = 1e-4  #: stop when the cost falls by less than this share; 0 waits for no change
    changed_share: float | None = None  #: or when at most this share of the weight changes cluster

    def has_stalled(self, before: Costs, cost: Costs) -> Any:
        return cost >= before * (1 - max(self.tol, 1e-12))


# The rules for work on a sample, from the cheapest up.
GLANCE = StopRule(1)  #: enough to compare two starts
BRIEF = StopRule(3, 3e-3)  #: enough to tell whether a swap is promising
ROUGH = StopRule(10, 1e-3)  #: for centers that only guide a later step
SETTLE = StopRule(20, 3e-4)  #: for a contender in a search
POLISH = StopRule(20, 2e-4)  #: for a search's result, which all the rows refine next
THOROUGH = StopRule(50, 3e-5)  #: on a sample so large that all the rows have little to add
CONVERGED = StopRule(100, 1e-8)  #: to about a ten-thousandth of a cluster's radius
EXHAUSTIVE = StopRule(100, 0.0)  #: on a sample that is all the rows


@dataclass(frozen=True)
class Fit:
    centers: Array  #: (k, d)
    sizes: Array  #: (k,) rows
    weights: Array  #: (k,)
    costs: tuple[float, ...]  #: of the seeds, then after each iteration; the last is of `centers`
    converged: bool
    cluster_costs: Array  #: (k,), which add up to `cost`

    @property
    def cost(self) -> float:
        return self.costs[-1]

    @property
    def iterations(self) -> int:
        return len(self.costs) - 1


def refine(geometry: Geometry, centers: Array, stop: StopRule, name: str = "") -> Plan[Fit]:
    """Alternate assignment and update until `stop` is met. Progress is logged under a `name`.

    The cost never rises. A cluster that empties moves to a far row; it is dropped if every row
    already lies on a center.
    """
    slot = new_slot()
    costs = list[float]()
    fit: Fit | None = None
    before: Totals | None = None
    while True:
        grouping = geometry.assign(centers, slot)
        watched = fit.centers if fit and stop.changed_share is not None else None
        totals, changed = yield scan(_assign_rows, geometry, grouping, watched)
        refuse_overflow(totals.cost)
        if fit and totals.cost > fit.cost * (1 + 1e-9):
            return replace(fit, converged=True)  # Cosine with holes has no exact update.
        costs.append(totals.cost)
        fit = Fit(centers, totals.sizes, totals.weights, tuple(costs), True, totals.costs)
        if name:
            _logger.info("%s: iteration %d, cost %.8g", name, fit.iterations, fit.cost)
            current_bar().advance(fit.iterations, stop.max_iter, "iterations at most")
        occupied = totals.sizes > 0
        if fit.cost == 0 and stop.max_iter:
            sizes, weights = fit.sizes[occupied], fit.weights[occupied]
            return Fit(centers[occupied], sizes, weights, fit.costs, True, np.zeros(len(sizes)))
        if before and occupied.all() and not geometry.is_leaving_a_row(before, totals):
            stalled = stop.tol > 0 and stop.has_stalled(before.cost, fit.cost)
            stable = (
                stop.changed_share is not None and changed <= stop.changed_share * fit.weights.sum()
            )
            if stalled or stable:
                return fit
        if fit.iterations >= stop.max_iter:
            return replace(fit, converged=False)
        centers = yield from geometry.update(grouping, totals)
        if not occupied.all():
            centers = yield from relocate(geometry, centers, occupied)
        elif _is_unmoved(geometry, fit, centers):
            return fit
        before = totals if occupied.all() else None


def relocate(geometry: Geometry, centers: Array, occupied: Array) -> Plan[Array]:
    """Move the centers that are not `occupied` onto the rows farthest from the others."""
    empty = np.flatnonzero(~occupied)
    kept = centers[occupied]
    far = (yield scan(_find_far_rows, geometry, kept, len(empty))).rows
    centers = centers.copy()
    centers[empty[: len(far)]] = rows_as_centers(geometry, far, kept)
    return np.delete(centers, empty[len(far) :], axis=0)


def rows_as_centers(geometry: Geometry, rows: Block, centers: Array) -> Array:
    """Centers on `rows`, each with its holes filled from the nearest of `centers`."""
    points = to_dense(rows.values)
    if not rows.complete:
        points = fill_holes(points, centers[nearest(rows, centers, geometry.metric)[0]])
    return geometry.as_centers(points)


@dataclass(frozen=True)
class SwapRule:
    """When a search by swaps ends. Its shares are of one cluster's cost, the cost over k."""

    patience: int  #: failed swaps in a row that end the search
    leeway: float  #: a trial that costs less than this much more may win once it has settled
    least_gain: float  #: a swap that gains less has failed

    def is_promising(self, trial: Costs, best: Costs, k: int) -> Any:
        return trial < best * (1 + self.leeway / k)

    def has_gained(self, trial: Costs, best: Costs, k: int) -> Any:
        return trial < best * (1 - self.least_gain / k)

    def search(
        self,
        best: T,
        swapped: Callable[[T], T],
        settled: Callable[[T], T],
        goes_on: Callable[[T, int], bool],
    ) -> T:
        """The best of the fits that `swapped` proposes. `goes_on` is told the failures in a row."""
        k = len(best.centers)
        failures = 0
        while best.cost > 0 and failures < self.patience and goes_on(best, failures):
            trial = swapped(best)
            if self.is_promising(trial.cost, best.cost, k):
                trial = settled(trial)
            failures = 0 if self.has_gained(trial.cost, best.cost, k) else failures + 1
            best = cheaper(best, trial)
        return best


def is_cheaper(rival: Costs, best: Costs) -> Any:
    """Rounding does not decide between equal costs."""
    return rival < best * (1 - 1e-9)


def cheaper(best: T | None, rival: T) -> T:
    return rival if best is None or is_cheaper(rival.cost, best.cost) else best


def _assign_rows(
    block: Block, geometry: Geometry, grouping: Grouping, previous: Array | None
) -> tuple[Totals, float]:
    if previous is None:
        return geometry.accumulate(block, grouping), 0.0
    old_labels = replace(grouping, centers=previous).labels(block)
    labels, distances = grouping.measure(block, remember=True)
    changed = float(block.weights[labels != old_labels].sum())
    return geometry.totals(block, labels, distances, grouping.centers), changed


def _find_far_rows(block: Block, geometry: Geometry, centers: Array, count: int) -> Top:
    return Top.of(block, nearest(block, centers, geometry.metric)[1], count)


def _is_unmoved(geometry: Geometry, fit: Fit, centers: Array) -> bool:
    radius = geometry.metric.lengths(fit.cost / fit.weights.sum())
    # In runs, since the first center that moved settles it.
    k, width = centers.shape
    runs = ((centers[tile], fit.centers[tile]) for tile in tiles(k, width, least=1))
    return all((abs(new - old) <= 1e-15 * abs(new) + 1e-12 * radius).all() for new, old in runs)
