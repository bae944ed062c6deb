"""Seeding in levels: split clusters in passes over all the rows, then merge the surplus.

Each pass is an iteration of Lloyd's method and a round of draws at once. The driver holds a small
sample, for the coarse cells, and otherwise a few values for each center.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.large_k.near_pass import (
    CLUSTER,
    REACH,
    Cells,
    Draw,
    Found,
    Shortlists,
    fewest,
    near_pass,
    needed_reach,
)
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.cluster.seeding.spread_rows import kmeans_plus_plus
from sparkproto.cluster.weighted_sample import draw_sample
from sparkproto.core.arrays import Array, row_squares, tiles
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.dataset import LocalDataset, Plan, new_slot
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import as_points, pairwise_tiles
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Schedule:
    """docs/methods/large-k.md has the comparisons behind the levels and the repairs."""

    cells_per_root_k: int = 4  #: With 4√k cells, a row meets about as many cells as centers.
    rows_per_cell: int = 20  #: in the sample; the cells need only be rough, as they are made anew
    reach_rows: int = 1500  #: measure the reach; the 1% that may miss are then some 15 rows
    #: The centers at each level, as multiples of k. Going on to 3k only takes longer.
    levels: tuple[float, ...] = (0.35, 1.0, 2.0)
    min_growth: float = 0.1  #: of k; a level that adds fewer centers is not worth a pass
    level_reach: int = 3  #: of their shortlists. Rough clusters will do, as all are split again.
    #: Of the step before a merge, which judges pairs by their distance. It is half as far beyond
    #: the mean as the usual step.
    merge_relaxation: float = 1.4
    #: Among many features, rows are further from each other than from a center, so a center on a
    #: row wins that row alone. One this far along the way to it splits the cluster.
    split_step: float = 0.4
    #: A repair adds this share of k and merges as many. It finds clusters that got no center.
    repair_growth: float = 0.5
    min_repair_gain: float = 0.05  #: of the cost, for another repair of two passes to follow
    max_repairs: int = 6  #: bounds the passes
    #: A point may merge with this many of those listed near it, which keeps the pairs linear in k.
    merge_partners: int = 5
    merge_reach: int = 4  #: of the shortlists on which it looks for them


_SCHEDULE = _Schedule()
#: A step's length, as a multiple of Lloyd's. Nearer to 2, a center swings about its mean for long.
RELAXATION = 1.8


class Level(NamedTuple):
    """Centers, and what a pass over their shortlists found."""

    cells: Cells
    centers: Array
    lists: Shortlists
    found: Found

    def updated(self, relaxation: float) -> Plan[Array]:
        """The centers after an iteration. A mean's step is up to `relaxation` times the plain one.

        A center that moves takes over rows on that side, which pull it further. A longer step
        anticipates that, and up to twice the length it raises no cluster's cost.
        """
        geometry, totals = self.cells.geometry, self.found.totals
        moved = yield from geometry.update(geometry.assign(self.centers), totals)
        if relaxation == 1 or not geometry.metric.is_squared:  # Spatial medians have their own.
            return moved
        steps = moved - self.centers
        gains = totals.weights * geometry.metric.from_squares(row_squares(steps))
        # A center that leaps to a tight group has arrived, so only the cost that is left counts.
        saved = np.divide(gains, totals.costs, out=np.ones(len(gains)), where=gains < totals.costs)
        steps *= ((relaxation - 1) * (1 - saved))[:, None]
        moved += steps
        return geometry.as_centers(moved)


def seed_in_levels(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Level]:
    """Up to `k` centers; fewer if the rows have few distinct values."""
    count = int(_SCHEDULE.cells_per_root_k * math.sqrt(k))
    size = _SCHEDULE.rows_per_cell * count
    sample = yield from draw_sample(profile, size, derive_seed(seed, "cells"))
    probes = as_points(sample.take(slice(_SCHEDULE.reach_rows)), geometry.metric).values
    cells, centers = _start(geometry, sample, count, int(_SCHEDULE.levels[0] * k), seed)
    for multiple in _SCHEDULE.levels:
        if (wanted := int(multiple * k) - len(centers)) > _SCHEDULE.min_growth * k:
            draw = Draw(wanted, derive_seed(seed, "level", str(multiple)))
            level = yield from _measure(cells, centers, draw, _SCHEDULE.level_reach)
            centers = yield from _split(level)
    before = math.inf
    unit = 1.0
    for repair in range(_SCHEDULE.max_repairs + 1):
        reach = REACH.usual if repair else _SCHEDULE.level_reach
        level = yield from _measure(cells, centers, Draw(), reach)
        centers, weights = yield from _merged(level, k)
        if not repair:
            # The sample's cells cut through many groups of clusters. These follow the groups.
            coarse = merge_down(cells.centers, centers, weights, count)[0]
            cells = Cells(geometry, geometry.as_centers(coarse), new_slot())
        unit = level.found.totals.cost / profile.weight or unit
        # Squaring the distances finds a small cluster that has no center among many that have.
        added = int((1 + _SCHEDULE.repair_growth) * k) - len(centers)
        draw = Draw(added, derive_seed(seed, repair), power=2, unit=unit)
        reach = needed_reach(cells.centers, centers, probes) if repair else REACH.usual
        level = yield from _measure(cells, centers, draw, reach)
        cost = level.found.totals.cost
        is_done = len(centers) == k and cost >= (1 - _SCHEDULE.min_repair_gain) * before
        if is_done or cost == 0 or repair == _SCHEDULE.max_repairs:
            break
        before = cost
        centers = yield from _split(level)
    return level


def _start(
    geometry: Geometry, sample: Block, count: int, goal: int, seed: int
) -> tuple[Cells, Array]:
    """`count` cells, and the first level of up to `goal` centers, both from the sample."""
    data = LocalDataset(sample)
    centers = data.run(kmeans_plus_plus(geometry, data.profile, count, seed))
    centers = data.run(refine(geometry, centers, StopRule(3, 1e-2))).centers
    cells = Cells(geometry, centers, new_slot())
    draw = Draw(min(goal, len(sample) // 2) - len(centers), derive_seed(seed, "sample"))
    return cells, data.run(_split(data.run(_measure(cells, centers, draw))))


def _measure(cells: Cells, centers: Array, draw: Draw, reach: int = REACH.usual) -> Plan[Level]:
    lists = Shortlists.of(cells.centers, centers, reach)
    found = yield from near_pass(cells, centers, lists, draw)
    met = found.distances / found.totals.sizes.sum()
    _logger.info("seeding: %d centers, %d a row, cost %.8g", len(centers), met, found.totals.cost)
    return Level(cells, centers, lists, found)


def _split(level: Level) -> Plan[Array]:
    """The updated centers that have rows, and a new one towards each drawn row."""
    geometry = level.cells.geometry
    totals, drawn, _ = level.found
    centers = yield from level.updated(RELAXATION)
    if drawn is None:
        return centers[totals.sizes > 0]
    new = geometry.as_centers(drawn.rows.in_double().values) * _SCHEDULE.split_step
    new += (1 - _SCHEDULE.split_step) * centers[drawn.rows.extras[CLUSTER]]
    return np.concatenate([centers[totals.sizes > 0], geometry.as_centers(new)])


def _merged(level: Level, k: int) -> Plan[tuple[Array, Array]]:
    """The updated centers that have rows, merged down to `k`, and their weights."""
    geometry, totals = level.cells.geometry, level.found.totals
    used = totals.sizes > 0
    centers = (yield from level.updated(_SCHEDULE.merge_relaxation))[used]
    weights = totals.weights[used]
    radii = totals.costs[used] / weights if geometry.metric.takes_root else None
    centers, weights = merge_down(level.cells.centers, centers, weights, k, radii)
    return geometry.as_centers(centers), weights


def merge_down(
    cells: Array, points: Array, weights: Array, k: int, radii: Array | None = None
) -> tuple[Array, Array]:
    """Merge the cheapest pairs of weighted `points` into their means, until `k` remain.

    Returns those and their relative weights.
    `radii`, each cluster's mean distance from its point, are given if the cost is not squared.
    """
    points = points.copy()
    weights = weights / weights.max()
    radii = None if radii is None else radii.copy()
    while len(points) > k:
        is_kept = _merge_pairs(points, weights, radii, _near_pairs(cells, points, weights), k)
        if is_kept.all():
            cells = cells[:1]  # No list holds two points, so all meet in one.
        points, weights = points[is_kept], weights[is_kept]
        radii = None if radii is None else radii[is_kept]
    return points, weights


def _near_pairs(cells: Array, points: Array, weights: Array) -> Array:
    """(2, m): each point with its cheapest partners on the shortlist of its own cell."""
    lists = Shortlists.of(cells, points, _SCHEDULE.merge_reach)
    pairs = []
    for cell in np.unique(lists.homes).tolist():
        own = np.flatnonzero(lists.homes == cell)
        listed = lists[cell]
        for tile, squares in pairwise_tiles(unkeyed(points[own]), points[listed], SQEUCLIDEAN):
            squares *= weights[listed] / (weights[listed] + weights[own[tile], None])
            partners = listed[fewest(squares, _SCHEDULE.merge_partners + 1)]
            pairs.append([np.repeat(own[tile], partners.shape[1]), partners.ravel()])
    return np.hstack(pairs)


def _merge_pairs(points: Array, weights: Array, radii: Array | None, pairs: Array, k: int) -> Array:
    """Merge in place until `k` points remain or no pair does. Returns which points remain.

    A round merges the cheap pairs that share no point. The merged point takes over the pairs of
    both, and only those are measured again.
    """
    count = len(points)
    is_kept, is_changed = np.ones((2, count), dtype=bool)
    squares = np.empty(pairs.shape[1])
    while (surplus := int(is_kept.sum()) - k) > 0:
        low, high = pairs.min(axis=0), pairs.max(axis=0)
        codes = low * count + high
        order = codes.argsort()  # Copies of a pair are alike, so the sort need not be stable.
        distinct = order[(np.diff(codes[order], prepend=-1) > 0) & (low < high)[order]]
        if not len(distinct):
            break
        low, high, squares = low[distinct], high[distinct], squares[distinct]
        stale = np.flatnonzero(is_changed[low] | is_changed[high])
        for tile in tiles(len(stale), 2 * points.shape[1], least=1):
            again = stale[tile]
            gaps = points.take(low[again], axis=0)
            gaps -= points.take(high[again], axis=0)
            squares[again] = row_squares(gaps)
        shares = weights[high] / (weights[low] + weights[high])
        losses = squares
        if radii is not None:
            # A short move costs a cluster's rows its square, and a long one its length.
            spread = radii[low] + shares * (radii[high] - radii[low])
            losses = np.sqrt(squares + spread**2) - spread
        chosen = _cheap_matching(low, high, weights[low] * shares * losses, surplus)
        first, second = low[chosen], high[chosen]
        points[first] += shares[chosen, None] * (points[second] - points[first])
        weights[first] += weights[second]
        if radii is not None:
            radii[first] = (spread + shares * (1 - shares) * losses)[chosen]
        heirs = np.arange(count)
        is_changed[:] = False
        heirs[second] = first
        is_kept[second] = False
        is_changed[first] = True
        pairs = heirs[np.stack([low, high])]
    return is_kept


def _cheap_matching(low: Array, high: Array, costs: Array, surplus: int) -> Array:
    """The pairs that are the cheapest of both their points, and cheap enough to be due."""
    # Seven digits rank the costs, so that rounding does not decide between equal ones.
    ranks = (costs / max(costs.max(), 1e-300)).astype(np.float32).view(np.int32)
    # A pair's number below the bits of its cost gives a stable order, several times as fast.
    order = np.argsort(ranks.astype(np.int64) << 32 | np.arange(len(costs)))
    ends = np.stack([low[order], high[order]], axis=1).ravel()
    places = np.arange(len(ends))
    first = np.full(high.max() + 1, len(ends))
    np.minimum.at(first, ends, places)
    is_first = first[ends] == places
    # A pair waits while enough cheaper ones might still come to reach k without it.
    is_due = (np.cumsum(is_first) <= max(surplus, 2))[1::2]
    return order[is_first[::2] & is_first[1::2] & is_due][:surplus]
