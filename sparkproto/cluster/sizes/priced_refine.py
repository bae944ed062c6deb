"""Lloyd's iterations within size limits, on all the rows.

A pass returns the clusters' totals and a bounded list of margins, from which the driver corrects
the prices. While the centers move, loads near the limits will do; at the end they are put right.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.cluster.assignment import least_columns
from sparkproto.cluster.geometry import Geometry, Totals
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.refine import StopRule
from sparkproto.cluster.sizes.prices import Priced, Prices, all_scores, scored_tiles
from sparkproto.cluster.sizes.transport import Choices, Limits, carried_prices, hard_prices
from sparkproto.core.arrays import Array, smallest
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, scan, viewing
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.hashing import uniforms
from sparkproto.core.moments import ClusterTotals

_logger = logging.getLogger(__name__)

_MARGIN_ROWS = 40_000  # or 100 a cluster, which bounds what a pass returns
_MAX_OPTIONS = 16  # of each such row, likewise, where the clusters are over twice as many
# Of the weight, in a pass that moves the centers. The move changes the loads again in any case.
_MAX_MISPLACED_SHARE = 0.03
_MAX_CORRECTIONS = 8  # of a pass each, at the end; copies of rows can put the limits out of reach


class _Drawn(NamedTuple):
    priorities: Array  #: (m,)
    margins: Array  #: (m,) how far the second-best score is above the best
    weights: Array  #: (m,)
    clusters: Array  #: (m, options), the best first
    gaps: Array  #: (m, options) scores, less the best


@dataclass(frozen=True)
class Margins:
    """The scores of at most `most` rows, but not their values, drawn by weight over margin.

    This is priority sampling (Duffield, Lund and Thorup 2007). The rows nearest a boundary are all
    there, so the answer to a small change of prices is exact, and to a large one unbiased.
    """

    parts: list[_Drawn]
    bar: float  #: the highest priority that was left out
    most: int

    def __add__(self, other: Margins) -> Margins:
        joined = Margins(self.parts + other.parts, max(self.bar, other.bar), self.most)
        held = sum(len(part.weights) for part in joined.parts)
        return joined._thinned() if held > 2 * self.most else joined

    def choices(self, loads: Array, amounts: Array) -> Choices:
        """The transport problem whose loads at the pass's price `amounts` are exactly `loads`."""
        thinned = self._thinned()
        (rows,) = thinned.parts
        weights = np.maximum(rows.weights, thinned.bar * rows.margins)
        fixed = loads - np.bincount(rows.clusters[:, 0], weights, len(loads))
        exact_within = np.median(rows.weights) / thinned.bar if thinned.bar else np.inf
        costs = rows.gaps - amounts[rows.clusters]
        return Choices(costs, rows.clusters, weights, fixed, exact_within)

    def _thinned(self) -> Margins:
        rows = _Drawn(*map(np.concatenate, zip(*self.parts, strict=True)))
        bar = max(self.bar, _bar(rows.priorities, self.most))
        kept = np.flatnonzero(rows.priorities > bar)
        kept = kept[rows.priorities[kept].argsort()]  # The order of the blocks must not matter.
        return Margins([_Drawn(*(column[kept] for column in rows))], bar, self.most)


def assign_with_margins(
    block: Block, centers: Array, metric: Metric, prices: Prices, most: int, all_rows: int
) -> tuple[Array, Array, Margins]:
    """Each row's cluster and its distance, and this block's part of the `Margins` of `all_rows`."""
    labels = np.empty(len(block), dtype=np.int32)
    own, margins = np.empty((2, len(block)))
    for tile, distances, scores in scored_tiles(block, centers, metric, prices):
        labels[tile], least = smallest(scores)
        at_best = np.arange(len(scores)), labels[tile]
        own[tile] = distances[at_best]
        scores[at_best] = np.inf
        margins[tile] = smallest(scores)[1] - least
    rows = np.arange(len(block))
    weights = block.weights
    if block.has_repeats():
        _, rows, copy_of = np.unique(block.keys, return_index=True, return_inverse=True)
        weights = np.bincount(copy_of, weights)
    priorities = weights / np.maximum(margins[rows] * uniforms(block.keys[rows], 0), 1e-200)
    bar = _bar(priorities, 2 * most * len(block) // all_rows + 256)
    is_kept = priorities > bar
    rows = rows[is_kept]
    k = len(centers)
    shape = len(rows), k if k <= 2 * _MAX_OPTIONS else _MAX_OPTIONS
    clusters, gaps = np.empty(shape, dtype=np.int32), np.empty(shape)
    if len(rows):
        for tile, _, scores in scored_tiles(block.take(rows), centers, metric, prices):
            clusters[tile] = least_columns(scores.copy(), shape[1])
            gaps[tile] = np.take_along_axis(scores, clusters[tile], axis=1)
    drawn = _Drawn(
        priorities[is_kept], margins[rows], weights[is_kept], clusters, gaps - gaps[:, :1]
    )
    return labels, own, Margins([drawn], bar, most)


def _bar(priorities: Array, count: int) -> float:
    """The highest of the `priorities` that is not among the first `count`."""
    if len(priorities) <= count:
        return 0.0
    return float(np.partition(priorities, -count - 1)[-count - 1])


class Refined(NamedTuple):
    centers: Array
    prices: Prices
    tally: ClusterTotals
    costs: tuple[float, ...]  #: before each move of the centers
    converged: bool


class _Pass(NamedTuple):
    tally: ClusterTotals
    totals: Totals  #: of the inliers
    margins: Margins


@dataclass(frozen=True)
class PricedRefiner:
    geometry: Geometry
    limits: Limits
    rule: OutlierRule  #: outliers count towards the limits, but do not move the centers
    rows: int
    #: Foresees what a move of the centers does to the loads. Without it, as where passes are
    #: cheap, the prices are made exact in every iteration.
    sample: Block | None = None

    def refine(self, centers: Array, prices: Prices, stop: StopRule) -> Plan[Refined]:
        costs = list[float]()
        before = np.inf
        slot = new_slot()
        while True:
            seen, prices = yield from self._approach(centers, prices)
            _logger.info("size limits: iteration %d, cost %.8g", len(costs), seen.tally.cost)
            # The dual says what the cost would be with the loads put right.
            cost = seen.tally.cost + prices.amounts @ self._slope(seen, prices)
            converged = bool(stop.has_stalled(before, cost))
            if converged or len(costs) >= stop.max_iter:
                tally, prices = yield from self._finish(centers, prices, seen)
                return Refined(centers, prices, tally, tuple(costs), converged)
            costs.append(seen.tally.cost)
            priced = Priced(centers, self.geometry.metric, prices=prices)
            labels = partial(_labels, priced, slot, len(costs))
            update = moved_centers(self.geometry, centers, labels, seen.totals)
            moved = yield from viewing(self.rule.inliers, update)
            prices = self._carried(seen, centers, moved, prices)
            centers = moved
            before = cost

    def _approach(self, centers: Array, prices: Prices) -> Plan[tuple[_Pass, Prices]]:
        """A pass at prices that are good enough to move the centers by."""
        is_rough = self.sample is not None
        seen = yield from self._look(centers, prices, is_rough)
        for _ in range(3 if is_rough else 1):
            misplaced = np.abs(self._slope(seen, prices)).sum() / seen.tally.loads.sum()
            if misplaced <= (_MAX_MISPLACED_SHARE if is_rough else 0.0):
                break
            prices = self._corrected(seen, prices, is_rough)
            seen = yield from self._look(centers, prices, is_rough)
        return seen, prices

    def _finish(
        self, centers: Array, prices: Prices, seen: _Pass
    ) -> Plan[tuple[ClusterTotals, Prices]]:
        """Correct the prices until the limits are met, or no longer come closer."""
        best = (self._missed(seen), seen.tally, prices)
        failures = 0
        for _ in range(_MAX_CORRECTIONS):
            if not best[0] or failures >= 2:
                break
            prices = self._corrected(seen, prices, is_rough=False)
            seen = yield from self._look(centers, prices, is_rough=False)
            _logger.info("size limits: a weight of %.6g is beyond them", self._missed(seen))
            failures += self._missed(seen) > best[0] / 2
            if self._missed(seen) < best[0]:
                best = self._missed(seen), seen.tally, prices
        return best[1:]

    def _look(self, centers: Array, prices: Prices, is_rough: bool) -> Plan[_Pass]:
        most = max(_MARGIN_ROWS // (3 if is_rough else 1), 100 * len(centers))
        return (
            yield scan(
                _assign_within_limits, self.geometry, self.rule, centers, prices, most, self.rows
            )
        )

    def _slope(self, seen: _Pass, prices: Prices) -> Array:
        return self.limits.slope(seen.tally.loads, prices.amounts)

    def _missed(self, seen: _Pass) -> float:
        return float(np.abs(self.limits.excess(seen.tally.loads)).sum())

    def _corrected(self, seen: _Pass, prices: Prices, is_rough: bool) -> Prices:
        choices = seen.margins.choices(seen.tally.loads, prices.amounts)
        if is_rough:
            choices = replace(choices, exact_within=0.0)
        return replace(prices, amounts=hard_prices(choices, self.limits, prices.amounts))

    def _carried(self, seen: _Pass, centers: Array, moved: Array, prices: Prices) -> Prices:
        """The prices that the `moved` centers are expected to need."""
        if self.sample is None:
            return prices.moved_by(moved - centers)
        choices = seen.margins.choices(seen.tally.loads, prices.amounts)
        amounts = self._corrected(seen, prices, is_rough=True).amounts
        free = replace(prices, amounts=np.zeros(len(centers)))
        sample = self.sample
        carried = free.moved_by(moved - centers)
        before = all_scores(sample, centers, self.geometry.metric, free)
        after = all_scores(sample, moved, self.geometry.metric, carried)
        loads = choices.loads(amounts)
        amounts = carried_prices(before, after, sample.weights, loads, self.limits, amounts)
        return replace(carried, amounts=amounts)


def moved_centers(
    geometry: Geometry, centers: Array, labels: Callable[[Block], Array], totals: Totals
) -> Plan[Array]:
    """The geometry's update, for clusters that are not those of the nearest center."""
    assignment: Any = _Given(centers, labels)
    return geometry.update(assignment, totals)


class _Given(NamedTuple):
    centers: Array
    labels: Callable[[Block], Array]


def _assign_within_limits(
    block: Block,
    geometry: Geometry,
    rule: OutlierRule,
    centers: Array,
    prices: Prices,
    most: int,
    rows: int,
) -> _Pass:
    k = len(centers)
    flags = rule.flags(block)
    labels, distances, margins = assign_with_margins(
        block, centers, geometry.metric, prices, most, rows
    )
    tally = ClusterTotals.of(block, labels, distances, flags, k)
    if flags.any():
        block = block.take(~flags)
        labels = labels[~flags]
        distances = distances[~flags]
    totals: Any = geometry.totals(block, labels, distances, centers) if len(block) else None
    return _Pass(tally, totals, margins)


def _labels(priced: Priced, slot: str, iteration: int, block: Block) -> Array:
    kept = block.memo.get(slot)
    if not kept or kept[0] != iteration:
        kept = iteration, priced.places(block)
        block.memo.put(slot, kept)
    return kept[1]
