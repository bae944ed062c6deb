"""A search on a sample for centers that suit the limits.

The best centers without limits can be a poor start: a dense group that has to be shared out needs
more of them. So other starts are tried, and then swaps, which move a center from where room is
cheap to where it is dear. Rows near a boundary are shared, which makes prices quick to find.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkproto.algorithms.clustering.geometry import Geometry, SpatialMedians
from sparkproto.algorithms.clustering.refine import StopRule, rows_as_centers
from sparkproto.algorithms.sampling.weighted_sample import subsample
from sparkproto.algorithms.sizes.limits import SizeLimits
from sparkproto.algorithms.sizes.priced_refine import moved_centers
from sparkproto.dataset import LocalDataset
from sparkproto.kernels.arrays import Array, smallest
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import nearest, pairwise
from sparkproto.kernels.hashing import derive_seed
from sparkproto.kernels.sizes.smooth_dual import Choices
from sparkproto.kernels.sizes.transport import soft_prices

#: The name, among a sample's extras, of the flag of the rows that have a say in the centers.
HAS_SAY = "has_say"
_LABEL = "label"

_WARMTH = 0.03  # the temperature, as a share of a typical margin
_WORK = 400_000_000  # for the other starts and the swaps, in the units of `soft_prices`
_PATIENCE = 12
_SLIGHT = 0.005  # limits that raise the cost by less leave nothing for a search to gain
_OTHER_STARTS = 3
_BRIEF = StopRule(max_iter=5, tol=3e-3)
_SETTLE = StopRule(max_iter=25, tol=5e-4)
_POLISH = StopRule(max_iter=30, tol=3e-4)


class Draft(NamedTuple):
    centers: Array
    prices: Array
    cost: float  #: the dual's estimate of the least cost within the limits


def search(
    geometry: Geometry, sample: Block, centers: Array, limits: SizeLimits, seed: int, roam: bool
) -> Draft:
    """Good centers and rough prices for `sample`. Without `roam`, only `centers` are refined."""
    k = len(centers)
    on_sample, start = PricedSearch(geometry, sample, limits, seed), Draft(centers, np.zeros(k), 0)
    unlimited = (sample.weights * sample.extras[HAS_SAY]) @ nearest(
        sample, centers, geometry.metric
    )[1]
    start = on_sample.refined(start, _BRIEF)
    if not roam or start.cost < unlimited * (1 + _SLIGHT):
        return on_sample.refined(start, _POLISH)
    part = subsample(sample, max(4000, 60 * k), derive_seed(seed, "part"))
    if part is sample:
        return on_sample.refined(on_sample.improve(start), _POLISH)
    order = sample.keys.argsort()
    has_say = sample.extras[HAS_SAY][order[np.searchsorted(sample.keys[order], part.keys)]]
    on_part = PricedSearch(geometry, replace(part, extras={HAS_SAY: has_say}), limits, seed)
    # Swaps can fit the noise of the part, so the whole sample judges them.
    rivals = start, on_sample.refined(on_part.improve(start), _BRIEF)
    return on_sample.refined(min(rivals, key=lambda draft: draft.cost), _POLISH)


class PricedSearch:
    def __init__(self, geometry: Geometry, rows: Block, limits: SizeLimits, seed: int) -> None:
        if isinstance(geometry, SpatialMedians):
            geometry = replace(geometry, max_steps=1)
        self._geometry, self._rows, self._limits = geometry, rows, limits
        self._say = rows.weights * rows.extras[HAS_SAY]
        self._random = np.random.default_rng(derive_seed(seed, "priced search"))
        self._work = 0.0

    def improve(self, start: Draft) -> Draft:
        k = len(start.centers)
        best = self.refined(start, _SETTLE)
        for _ in range(_OTHER_STARTS if np.count_nonzero(self._say) >= k else 0):
            if self._work < _WORK / 3:
                drawn = self._drawn(self._say, k, best.centers)[1]
                best = self._better(best, self.refined(Draft(drawn, np.zeros(k), 0), _SETTLE))
        failures = 0
        while failures < min(_PATIENCE, 2 * k) and self._work < _WORK and best.cost > 0:
            trial = self.refined(self._swapped(best), _BRIEF)
            if trial.cost < best.cost * (1 + 0.5 / k):  # Close enough to win once it has settled.
                trial = self.refined(trial, _SETTLE)
            failures = 0 if trial.cost < best.cost * (1 - 2e-2 / k) else failures + 1
            best = self._better(best, trial)
        return best

    def refined(self, draft: Draft, stop: StopRule) -> Draft:
        """Lloyd's iterations, with prices found anew in each."""
        rows, geometry, (centers, prices, _) = self._rows, self._geometry, draft
        k = len(centers)
        limits, best = self._limits.for_solver(k, rows.weights.sum()), None
        for _ in range(stop.max_iter + 1):
            distances = pairwise(rows, centers, geometry.metric)
            choices = Choices(distances, None, rows.weights, np.zeros(k))
            if best is None:
                margin = choices.typical_margin(prices)
                typical = np.median(smallest(distances)[1]) or margin
                temperature = _WARMTH * np.clip(margin, 0.1 * typical, typical)
            prices, shares, work = soft_prices(choices, limits, prices, temperature)
            self._work += work + 2 * distances.size + rows.size * (2 + k / 30)
            labels = (distances + prices).argmin(axis=1)
            cost = self._say @ distances[np.arange(len(rows)), labels]
            cost += rows.weights @ prices[labels] - limits.charge(prices)
            has_stalled = best is not None and cost > best.cost * (1 - stop.tol)
            best = self._better(best, Draft(centers, prices, cost))
            if has_stalled:
                break
            is_heard = rows.extras[HAS_SAY][shares.rows]
            which, labels, weights = (column[is_heard] for column in shares)
            shared = rows.take(which).reweighted(weights)
            totals = geometry.totals(shared, labels, distances[which, labels], centers)
            update = moved_centers(geometry, centers, lambda block: block.extras[_LABEL], totals)
            centers = LocalDataset(replace(shared, extras={_LABEL: labels})).run(update)
        assert best is not None
        return best

    def _swapped(self, draft: Draft) -> Draft:
        """Move a center that is missed little to a row that pays much."""
        scores = pairwise(self._rows, draft.centers, self._geometry.metric) + draft.prices
        k, (labels, least) = len(draft.prices), smallest(scores)
        scores[np.arange(len(labels)), labels] = np.inf
        missed = np.bincount(labels, self._say * (smallest(scores)[1] - least), k)
        loads = np.bincount(labels, self._rows.weights, k)
        worth = missed + draft.prices * loads
        leaving = worth.argsort()[min(self._random.geometric(min(0.5, 4 / k)), k) - 1]
        centers, prices = draft.centers.copy(), draft.prices.copy()
        rates = self._say * np.maximum(least - prices.min(), 1e-300)
        (row,), (centers[leaving],) = self._drawn(rates, 1, centers)
        prices[leaving] = prices[labels[row]]
        return Draft(centers, prices, 0)

    def _drawn(self, rates: Array, count: int, centers: Array) -> tuple[Array, Array]:
        """Rows drawn in proportion to `rates`, and centers on them."""
        clocks = rates / self._random.exponential(size=len(rates))
        drawn = np.argsort(-clocks)[:count]
        return drawn, rows_as_centers(self._geometry, self._rows.take(drawn), centers)

    @staticmethod
    def _better(best: Draft | None, rival: Draft) -> Draft:
        return rival if best is None or rival.cost < best.cost * (1 - 1e-9) else best
