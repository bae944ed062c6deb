"""The moves of the swap search, on a stack of layouts at once.

A swap adds prototypes where they help most, refines briefly, removes as many where they are missed
least, and is kept if the cost falls. This repairs what Lloyd's iterations cannot: two prototypes
in one cluster while two other clusters share one.
"""

from __future__ import annotations

import math

import numpy as np

from sparkproto.cluster.refine import BRIEF, SETTLE, StopRule, SwapRule, is_cheaper
from sparkproto.cluster.seeding.layouts import STACK_DISTANCES, Layouts, Refiner
from sparkproto.core.arrays import Array, fill_holes, to_dense
from sparkproto.core.block import unkeyed
from sparkproto.core.distance.to_centers import pairwise

# With a patience of k, 19 real tables ended at up to 2.6% more cost (docs/methods/clustering.md).
_SWAPS = SwapRule(patience=20, leeway=0.2, least_gain=1e-2)
_SWAP_PASSES = 9  #: about three in each of its three refinements
#: A row that is within this many times the usual distance of a center is no outlier to it.
_ORDINARY_DISTANCE_RATIO = 1.5
#: Among many features, rows are further from each other than from a center, so a center on a row
#: wins that row alone. One this share of the way towards it splits a cluster.
SPLIT_STEP = 0.2
#: The search ends if losing any center would cost this many times what a new one can gain. That
#: is about one cluster's cost at best. Refinement makes up for about half of such a loss.
_CLEAR_CUT_RATIO = 3


def stack_size(rows: int, k: int) -> int:
    """The layouts that are worth refining side by side, if a swap adds two centers to each."""
    return max(STACK_DISTANCES // (rows * (k + 2)), 1)


class Swaps:
    """Growing, pruning and swapping m layouts at a time, on the n rows of a `refiner`."""

    def __init__(self, refiner: Refiner, random: np.random.Generator) -> None:
        self._refiner = refiner
        self._geometry = refiner.geometry
        self._rows = refiner.rows
        self._random = random

    def draw(self, rates: Array, count: int) -> Array:
        """For each line of the (m, n) `rates`, `count` rows in ascending order, with repeats."""
        running = rates.cumsum(axis=1)
        targets = np.sort(self._random.random((len(rates), count))) * running[:, -1:]
        pairs = zip(running, targets, strict=True)
        return np.array([line.searchsorted(own, "right") for line, own in pairs])

    def greedy(self, weighting: Array, k: int, mean: Array) -> Layouts:
        """Greedy k-means++: each center is the best of a few drawn in proportion to cost."""
        first = self._on_rows(self.draw(self._refiner.weights[weighting], 1), mean)
        layouts = Layouts.unrefined(first, np.ones((len(first), 1), dtype=bool), weighting)
        return self.grown(layouts, np.full(len(first), k - 1), splits=False)

    def improved(self, layouts: Layouts, passes: float) -> Layouts:
        """Swap in each layout until many swaps in a row fail, or it has had so many `passes`."""
        count, k = layouts.used.shape
        last_pass = self._refiner.passes + count * passes
        best = self.contenders(layouts, SETTLE)
        failures = np.zeros(count, dtype=np.intp)
        is_open = np.full(count, k > 1)
        least_loss, most_gain = np.zeros((2, count))
        while self._refiner.passes < last_pass:
            is_open &= (best.costs > 0) & (failures < _SWAPS.patience)
            fresh = np.flatnonzero(is_open & (failures == 0))
            if len(fresh):
                least_loss[fresh], most_cost = self._stakes(best.take(fresh))
                most_gain[fresh] = 0.0
                is_open[fresh] = least_loss[fresh] <= _CLEAR_CUT_RATIO * most_cost
            going = np.flatnonzero(is_open)
            if not len(going):
                break
            room = max(stack_size(len(self._rows), k) // len(going), 1)
            affordable = math.ceil((last_pass - self._refiner.passes) / _SWAP_PASSES / len(going))
            tries = min(room, affordable, _SWAPS.patience - failures[going].min())
            if room < _SWAPS.patience and failures[going].min() < k:
                # It takes several rounds in any case, so the first ends where the search may.
                tries = min(tries, k - failures[going].min())
            parents = best.take(going.repeat(tries))
            grown, gains = self._with_more(parents)
            np.maximum.at(most_gain, going.repeat(tries), gains)
            failures[going] += tries
            # After as many trials as clusters, they have shown what one more center can gain.
            is_open &= (failures < k) | (least_loss <= _CLEAR_CUT_RATIO * most_gain)
            if not is_open.any():
                break
            trials = self._with_fewer(grown, parents)
            winners = first_of_best(-trials.costs.reshape(len(going), tries))
            trials = trials.take(winners + tries * np.arange(len(going)))
            gainers = going[_SWAPS.has_gained(trials.costs, best.costs[going], k)]
            failures[gainers] = 0
            is_open[gainers] = True
            is_kept = is_cheaper(trials.costs, best.costs[going])
            best.put(going[is_kept], trials.take(is_kept))
        return best

    def _with_more(self, parents: Layouts) -> tuple[Layouts, Array]:
        """The first half of a swap in each of the refined `parents`, and its gain for a center."""
        count, k = parents.used.shape
        # Moving several centers saves trials, but among many, a bad move hides a good one.
        moved: Array = self._random.integers(min(max(k // 4, 2), 8), size=(count,)) + 1
        grown = self._refiner.refined(self.grown(parents, moved), BRIEF)
        return grown, (parents.costs - grown.costs) / moved

    def _with_fewer(self, grown: Layouts, parents: Layouts) -> Layouts:
        """The second half, after which those that may beat their parents are settled."""
        k = parents.used.shape[1]
        trials = self.contenders(self.pruned(grown, k), BRIEF)
        promising = np.flatnonzero(_SWAPS.is_promising(trials.costs, parents.costs, k))
        if len(promising):
            trials.put(promising, self.contenders(trials.take(promising), SETTLE))
        return trials

    def contenders(self, layouts: Layouts, stop: StopRule) -> Layouts:
        """Refined, at the cost that a search goes by: a center on one ordinary row gains nothing.

        Among many features, such a center saves more than one that separates two groups, though
        it serves no other row. Missing values shrink the second saving faster than the first.
        """
        fits = self._refiner.refined(layouts, stop)
        is_lone = fits.tallies[:, 1] == 1
        if not is_lone.any():
            return fits
        is_other = fits.used & ~is_lone
        layout, lone = np.nonzero(is_lone & is_other.any(axis=1, keepdims=True))
        if not len(layout):
            return fits
        metric = self._geometry.metric
        between = pairwise(unkeyed(fits.centers[layout, lone]), fits.centers[is_other], metric)
        between[layout[:, None] != np.nonzero(is_other)[0]] = np.inf
        distances = between.min(axis=1)
        weights = fits.tallies[:, 2]
        usual = metric.lengths(fits.costs[layout] / (weights * is_other).sum(axis=1)[layout])
        is_ordinary = metric.lengths(distances) <= _ORDINARY_DISTANCE_RATIO * usual
        savings = weights[layout, lone] * np.where(is_ordinary, distances, 0.0)
        return fits._replace(costs=fits.costs + np.bincount(layout, savings, len(fits.costs)))

    def grown(self, layouts: Layouts, counts: Array, splits: bool = True) -> Layouts:
        """Add `counts` centers where they lower the cost most, or fewer if it reaches zero."""
        count, k, width = layouts.centers.shape
        most = int(counts.max())
        if most <= 0:
            return layouts
        centers = np.concatenate([layouts.centers, np.zeros((count, most, width))], axis=1)
        used = np.concatenate([layouts.used, np.zeros((count, most), dtype=bool)], axis=1)
        labels, distances = self._refiner.nearest(layouts)
        weights = self._refiner.weights[layouts.weighting]
        places = np.arange(count)
        added = np.zeros(count, dtype=np.intp)
        is_open = counts > 0
        while True:
            costs = weights * distances
            is_open &= costs.any(axis=1)
            if not is_open.any():
                return Layouts.unrefined(centers, used, layouts.weighting)
            if not is_open.all():
                places, labels, distances = places[is_open], labels[is_open], distances[is_open]
                weights, costs = weights[is_open], costs[is_open]
            each = np.arange(len(places))
            before = added[places]
            # A batch shares one draw, so it stays small beside the centers that set the odds.
            # Greedy k-means++ needs only a few candidates for each center: three, and three spare.
            batch = min((counts[places] - before).max(), max(1, (k + before.min()) // 4), 8)
            drawn = self.draw(costs, 3 * batch + 3)
            own = centers[places[:, None], labels[each[:, None], drawn]]
            candidates = self._on_rows(drawn, own)
            if splits:
                towards = self._as_centers((1 - SPLIT_STEP) * own + SPLIT_STEP * candidates)
                candidates = np.concatenate([candidates, towards], axis=1)
            reach = self._refiner.distances(candidates)
            for _ in range(batch):
                savings = distances[:, None] - reach
                gains = (np.maximum(savings, 0.0, out=savings) @ weights[:, :, None])[:, :, 0]
                best = first_of_best(gains)
                takers = np.flatnonzero((gains[each, best] > 0) & (added < counts)[places])
                layout, best = places[takers], best[takers]
                slot = k + added[layout]
                centers[layout, slot] = candidates[takers, best]
                used[layout, slot] = True
                added[layout] += 1
                if (added == counts).all():
                    return Layouts.unrefined(centers, used, layouts.weighting)
                new, old = reach[takers, best], distances[takers]
                labels[takers] = np.where(new < old * (1 - 1e-9), slot[:, None], labels[takers])
                distances[takers] = np.minimum(new, old)
            is_open = (added[places] > before) & (added < counts)[places]

    def pruned(self, layouts: Layouts, k: int) -> Layouts:
        """Keep the `k` centers whose rows would be served worst by their next nearest."""
        used = layouts.used.copy()
        each = np.arange(len(used))
        weights = self._refiner.weights[layouts.weighting]
        while (excess := used.sum(axis=1) - k).max() > 0:
            own, near, other, far = self._refiner.nearest(layouts._replace(used=used), ranks=2)
            losses = np.where(used, _totals(own, weights * (far - near), used.shape[1]), np.inf)
            for left in range(excess.max(), 0, -1):
                least = first_of_best(-losses)
                goes = (excess > 0) & (losses[each, least] < np.inf)
                used[goes, least[goes]] = False
                excess -= goes
                if left > 1:
                    losses[each, least] = np.inf
                    # Two centers in one cluster both look useless, but only one of them is. So
                    # those that inherit a good part of the rows are spared until the next round.
                    heirs = _totals(other, (own == least[:, None]) & (weights > 0), used.shape[1])
                    losses[heirs > heirs.max(axis=1, keepdims=True) / 3] = np.inf
        kept = each[:, None], np.argsort(~used, axis=1, kind="stable")[:, :k]
        return Layouts.unrefined(layouts.centers[kept], used[kept], layouts.weighting)

    def is_clear_cut(self, layouts: Layouts) -> Array:
        """(m,) whether losing any center would cost far more than the worst cluster has to give."""
        least_loss, most_cost = self._stakes(layouts)
        return least_loss > _CLEAR_CUT_RATIO * most_cost

    def _stakes(self, layouts: Layouts) -> tuple[Array, Array]:
        """The least that losing a center would cost, and the costliest cluster's cost, (m,)."""
        own, near, _, far = self._refiner.nearest(layouts, ranks=2)
        weights = self._refiner.weights[layouts.weighting]
        k = layouts.used.shape[1]
        costs, losses = (_totals(own, weights * amounts, k) for amounts in (near, far - near))
        return losses.min(axis=1), costs.max(axis=1)

    def _on_rows(self, drawn: Array, fill: Array) -> Array:
        """(m, c, d) centers on the (m, c) `drawn` rows, with `fill` in their holes."""
        points = to_dense(self._rows.values[drawn.ravel()]).reshape(*drawn.shape, -1)
        return self._as_centers(points if self._rows.complete else fill_holes(points, fill))

    def _as_centers(self, points: Array) -> Array:
        return self._geometry.as_centers(points.reshape(-1, points.shape[2])).reshape(points.shape)


def first_of_best(values: Array) -> Array:
    """Like argmax along the last axis, but rounding does not decide between equal values."""
    best = values.max(axis=-1, keepdims=True)
    return (values >= best - 1e-9 * abs(best)).argmax(axis=-1)


def _totals(labels: Array, amounts: Array, k: int) -> Array:
    """(m, k) the sum of the (m, n) `amounts` with each label."""
    cells = labels + k * np.arange(len(labels))[:, None]
    return np.bincount(cells.ravel(), amounts.ravel(), k * len(labels)).reshape(-1, k)
