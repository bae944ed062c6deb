"""From a fit without size limits to one within them.

Each cluster gets a price, and a row goes where distance plus price is least. `Limiter` finds
centers and rough prices by a search on a sample, and then refines them on all the rows.

The best centers without limits can be a poor start: a dense group that has to be shared out needs
more of them. So the search tries other starts, and then swaps, which move a center from where room
is cheap to where it is scarce. It shares out the rows near a border, so prices are quick to find.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.assignment import cluster_totals
from sparkproto.cluster.geometry import Geometry, SpatialMedians
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.refine import (
    BRIEF,
    POLISH,
    SETTLE,
    Fit,
    StopRule,
    SwapRule,
    cheaper,
    rows_as_centers,
)
from sparkproto.cluster.sizes.limits import SizeLimits
from sparkproto.cluster.sizes.priced_refine import PricedRefiner, Refined, moved_centers
from sparkproto.cluster.sizes.prices import Priced, Prices
from sparkproto.cluster.sizes.transport import Choices, soft_prices
from sparkproto.cluster.weighted_sample import Guide, draw_sample, subsample
from sparkproto.core.arrays import Array, smallest
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan, scan, viewing
from sparkproto.core.distance.to_centers import nearest, pairwise
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

#: The name, among a sample's extras, of the mask of the rows that move the centers.
_INLIERS = "inlier"
_LABEL = "label"


@dataclass(frozen=True)
class _Tuning:
    sample_distances: int = 1_500_000  #: rows × k in the sample of a large table: 12 MB
    #: As a share of a typical margin. It is low, so that only the rows at a border are shared.
    temperature: float = 0.03
    work: int = 400_000_000  #: bounds the other starts and the swaps, in the units of `soft_prices`
    other_starts: int = 3  #: at most; none begins once a third of the work is spent
    min_cost_rise: float = 0.005  #: Limits that cost less leave nothing for a search to gain.
    #: Of a typical distance. It is far above rounding, so it breaks ties, and too small to matter.
    tie_share: float = 1e-4


_TUNING = _Tuning()
# A trial must find its prices too, so it takes longer, and fewer may fail than without limits.
_SWAPS = SwapRule(patience=12, leeway=0.5, least_gain=2e-2)


class PricedFit(NamedTuple):
    fit: Fit
    outliers: Outliers
    prices: Prices | None  #: None if the limits are met without


@dataclass(frozen=True)
class Limiter:
    geometry: Geometry
    limits: SizeLimits
    stop: StopRule
    seed: int = 0
    roam: bool = True  #: whether centers may be tried far from those of the plain fit

    def refit(
        self, profile: Profile, plain: Fit, outliers: Outliers, sample_size: int
    ) -> Plan[PricedFit]:
        """The `outliers` stay the same rows. A table of up to `sample_size` is its own sample."""
        if len(plain.centers) == 1 or self.limits.are_met(plain.weights + outliers.weights):
            return PricedFit(plain, outliers, None)
        rule = outliers.rule
        found = yield from viewing(
            rule.without_codes, self._refit(profile, plain, rule, sample_size)
        )
        sizes, weights, costs = found.tally
        history = (*found.costs, found.tally.cost)
        fit = Fit(found.centers, sizes[0], weights[0], history, found.converged, costs[0])
        return PricedFit(fit, Outliers(rule, sizes[1], weights[1], costs[1].sum()), found.prices)

    def _refit(self, profile: Profile, plain: Fit, rule: OutlierRule, size: int) -> Plan[Refined]:
        geometry = self.geometry
        centers = plain.centers
        k = len(plain.centers)
        is_whole = profile.rows <= size
        if not is_whole:  # A hundred rows a cluster give each load to about a tenth.
            size = min(size, max(_TUNING.sample_distances // k, 100 * k))
        # Outliers would take the draws that go by distance.
        guide = None if rule.region else Guide(geometry, centers, plain.cost)
        sample = yield from draw_sample(profile, size, derive_seed(self.seed, "sizes"), guide)
        heavy = yield from self._overweight(sample)
        weight = profile.weight - float((heavy.weights - heavy.most).sum())
        sample = replace(heavy.capped(sample), extras={_INLIERS: ~rule.flags(sample)})
        if not is_whole:
            sample = sample.reweighted(sample.weights * (weight / sample.weights.sum()))
        amounts = np.zeros(k)
        if self.stop.max_iter:
            centers, amounts, _ = search(
                geometry, sample, centers, self.limits, self.seed, self.roam
            )
        # Under the other metrics, rows tie only about centers that are exactly symmetric.
        may_tie = is_whole or not geometry.metric.is_squared
        prices = self._breaking_ties(sample, centers, amounts) if may_tie else Prices(amounts)
        limits = self.limits.for_solver(k, weight)
        if is_whole:
            refiner = PricedRefiner(geometry, limits, rule, len(sample))
            found = LocalDataset(sample).run(refiner.refine(centers, prices, self.stop))
        else:
            refiner = PricedRefiner(geometry, limits, rule, profile.rows, sample)
            plan = refiner.refine(centers, prices, self.stop)
            if not len(heavy.keys):
                return (yield from plan)
            found = yield from viewing(heavy.capped, plan)
        # The sample holds identical rows as one, and overweight ones have counted for less.
        priced = Priced(found.centers, geometry.metric, prices=found.prices, rule=rule)
        return found._replace(tally=(yield scan(cluster_totals, priced)))

    def _breaking_ties(self, sample: Block, centers: Array, amounts: Array) -> Prices:
        metric = self.geometry.metric
        typical, squared = (
            _typical(nearest(sample, centers, kind)[1]) for kind in (metric, metric.quadratic)
        )
        random = np.random.default_rng(derive_seed(self.seed, "anchors"))
        # A tenth of a usual distance breaks any symmetry, and keeps an anchor in its cluster.
        offsets = 0.1 * np.sqrt(squared / centers.shape[1]) * random.normal(size=centers.shape)
        return Prices(amounts, centers + offsets, _TUNING.tie_share * typical / squared)

    def _overweight(self, sample: Block) -> Plan[_Overweight]:
        # A sample's weights are estimates, so all that reach half the limit are weighed exactly.
        keys = np.sort(sample.keys[sample.weights > self.limits.most / 2])
        weights = (yield scan(_weigh_copies, keys)) if len(keys) else np.zeros(0)
        is_over = weights > self.limits.most
        return _Overweight(keys[is_over], weights[is_over], self.limits.most)


class Draft(NamedTuple):
    centers: Array
    prices: Array
    cost: float  #: the dual's estimate of the least cost within the limits


def search(
    geometry: Geometry, sample: Block, centers: Array, limits: SizeLimits, seed: int, roam: bool
) -> Draft:
    """Good centers and rough prices for `sample`. Without `roam`, only `centers` are refined."""
    k = len(centers)
    on_sample = PricedSearch(geometry, sample, limits, seed)
    start = Draft(centers, np.zeros(k), 0)
    distances = nearest(sample, centers, geometry.metric)[1]
    unlimited = (sample.weights * sample.extras[_INLIERS]) @ distances
    start = on_sample.refined(start, BRIEF)
    if not roam or start.cost < unlimited * (1 + _TUNING.min_cost_rise):
        return on_sample.refined(start, POLISH)
    # Every trial solves for prices, so swaps run on just enough rows to show each border.
    part = subsample(sample, max(4000, 60 * k), derive_seed(seed, "part"))
    if part is sample:
        return on_sample.refined(on_sample.improve(start), POLISH)
    order = sample.keys.argsort()
    inliers = sample.extras[_INLIERS][order[np.searchsorted(sample.keys[order], part.keys)]]
    on_part = PricedSearch(geometry, replace(part, extras={_INLIERS: inliers}), limits, seed)
    # Swaps can fit the noise of the part, so the whole sample judges them.
    rivals = start, on_sample.refined(on_part.improve(start), BRIEF)
    return on_sample.refined(min(rivals, key=lambda draft: draft.cost), POLISH)


class PricedSearch:
    """Other starts and swaps within the limits, on rows in memory."""

    def __init__(self, geometry: Geometry, rows: Block, limits: SizeLimits, seed: int) -> None:
        if isinstance(geometry, SpatialMedians):
            geometry = replace(geometry, max_steps=1)
        self._geometry, self._rows, self._limits = geometry, rows, limits
        self._inlier_weights = rows.weights * rows.extras[_INLIERS]
        self._random = np.random.default_rng(derive_seed(seed, "priced search"))
        self._work = 0.0

    def improve(self, start: Draft) -> Draft:
        k = len(start.centers)
        best = self.refined(start, SETTLE)
        has_rows = np.count_nonzero(self._inlier_weights) >= k
        for _ in range(_TUNING.other_starts):
            if has_rows and self._work < _TUNING.work / 3:
                drawn = self._drawn(self._inlier_weights, k, best.centers)[1]
                best = cheaper(best, self.refined(Draft(drawn, np.zeros(k), 0), SETTLE))
        rule = replace(_SWAPS, patience=min(_SWAPS.patience, 2 * k))  # two tries for each center
        settled = partial(self.refined, stop=SETTLE)
        return rule.search(best, self._swapped, settled, lambda *_: self._work < _TUNING.work)

    def refined(self, draft: Draft, stop: StopRule) -> Draft:
        """Lloyd's iterations, with prices found anew in each."""
        rows = self._rows
        geometry = self._geometry
        centers, prices, _ = draft
        k = len(centers)
        limits = self._limits.for_solver(k, rows.weights.sum())
        best = None
        for _ in range(stop.max_iter + 1):
            distances = pairwise(rows, centers, geometry.metric)
            choices = Choices(distances, None, rows.weights, np.zeros(k))
            if best is None:
                margin = choices.typical_margin(prices)
                typical = np.median(smallest(distances)[1]) or margin
                # Ties shrink the margin and wide gaps swell it, so a usual distance bounds it.
                temperature = _TUNING.temperature * np.clip(margin, 0.1 * typical, typical)
            prices, shares, work = soft_prices(choices, limits, prices, temperature)
            # Beside the prices: two sweeps of the scores, the update, and the distances.
            self._work += work + 2 * distances.size + rows.size * (2 + k / 30)
            labels = (distances + prices).argmin(axis=1)
            cost = self._inlier_weights @ distances[np.arange(len(rows)), labels]
            cost += rows.weights @ prices[labels] - limits.charge(prices)
            has_stalled = best is not None and stop.has_stalled(best.cost, cost)
            best = cheaper(best, Draft(centers, prices, cost))
            if has_stalled:
                break
            is_inlier = rows.extras[_INLIERS][shares.rows]
            which, labels, weights = (column[is_inlier] for column in shares)
            shared = rows.take(which).reweighted(weights)
            totals = geometry.totals(shared, labels, distances[which, labels], centers)
            update = moved_centers(geometry, centers, lambda block: block.extras[_LABEL], totals)
            centers = LocalDataset(replace(shared, extras={_LABEL: labels})).run(update)
        assert best is not None
        return best

    def _swapped(self, draft: Draft) -> Draft:
        """Move a center that is missed little to a row that pays much."""
        scores = pairwise(self._rows, draft.centers, self._geometry.metric) + draft.prices
        k = len(draft.prices)
        labels, least = smallest(scores)
        scores[np.arange(len(labels)), labels] = np.inf
        missed = np.bincount(labels, self._inlier_weights * (smallest(scores)[1] - least), k)
        loads = np.bincount(labels, self._rows.weights, k)
        worth = missed + draft.prices * loads
        # Mostly one of the least missed quarter, and by chance, so that a failure is not repeated.
        leaving = worth.argsort()[min(self._random.geometric(min(0.5, 4 / k)), k) - 1]
        centers, prices = draft.centers.copy(), draft.prices.copy()
        rates = self._inlier_weights * np.maximum(least - prices.min(), 1e-300)
        (row,), (centers[leaving],) = self._drawn(rates, 1, centers)
        prices[leaving] = prices[labels[row]]
        return self.refined(Draft(centers, prices, 0), BRIEF)

    def _drawn(self, rates: Array, count: int, centers: Array) -> tuple[Array, Array]:
        """Rows drawn in proportion to `rates`, and centers on them."""
        clocks = rates / self._random.exponential(size=len(rates))
        drawn = np.argsort(-clocks)[:count]
        return drawn, rows_as_centers(self._geometry, self._rows.take(drawn), centers)


class _Overweight(NamedTuple):
    """Sets of identical rows that are too heavy for any cluster. Each counts as filling one."""

    keys: Array  #: ascending
    weights: Array
    most: float

    def capped(self, block: Block) -> Block:
        rows = np.flatnonzero(np.isin(block.keys, self.keys))
        weights = block.weights.copy()
        weights[rows] *= self.most / self.weights[np.searchsorted(self.keys, block.keys[rows])]
        return block.reweighted(weights)


def _weigh_copies(block: Block, keys: Array) -> Array:
    rows = np.flatnonzero(np.isin(block.keys, keys))
    return np.bincount(np.searchsorted(keys, block.keys[rows]), block.weights[rows], len(keys))


def _typical(distances: Array) -> float:
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
