"""When a fit takes the path for large k, and its refinement: near passes, then an exact one."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkproto.cluster.geometry import Directions, Geometry, Means, SpatialMedians
from sparkproto.cluster.large_k.near_pass import Draw, Shortlists, near_pass
from sparkproto.cluster.large_k.seed_in_levels import RELAXATION, Level
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.seeding.seeder import topped_up
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, remembered, scan
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import MANY_CENTERS, nearest
from sparkproto.core.draws import Top
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

_logger = logging.getLogger(__name__)

# Refilling one cluster can empty another. After this many rounds, Lloyd's iterations take over.
_MAX_REFILLS = 5
# A row is measured anew if a moved center is this close to winning. It is far above rounding.
_CLOSE_CALL_SHARE = 1e-6
# Among thousands of clusters some always move, and the gains dwindle slowly. This scales the
# default `tol` to 0.4% of the cost, by which the fits from two seeds can differ anyway.
_TOL_FACTOR = 40


def is_large(geometry: Geometry, profile: Profile, k: int) -> bool:
    """Whether there are many clusters, in dense and complete rows, under a distance that suits."""
    if isinstance(geometry, SpatialMedians):
        suits = geometry.max_steps == 1
    else:
        suits = isinstance(geometry, Means | Directions)
    is_dense = profile.size == profile.rows * (profile.width + 1)
    return suits and is_dense and profile.complete and MANY_CENTERS <= k <= profile.rows // 2


def refine_large(
    level: Level, k: int, stop: StopRule, seed: int, timings: dict[str, float]
) -> Plan[Fit]:
    """Iterate over the shortlists, then measure every row against every center.

    The earlier costs are upper bounds; the last cost and the sizes are exact. A rule that waits
    for rows to stop changing cluster goes on with exact iterations.
    """
    geometry = level.cells.geometry
    centers, costs, converged = yield from _iterate(level, stop, seed)
    is_strict = stop.tol == 0 or stop.changed_share is not None
    left = stop.max_iter - len(costs)
    started = time.perf_counter()
    if len(centers) == k:
        if is_strict:
            fit = yield from refine(geometry, centers, replace(stop, max_iter=left))
        else:
            fit = yield from exact_fit(geometry, centers, refills=stop.max_iter > 0)
        centers = fit.centers[fit.sizes > 0] if stop.max_iter else fit.centers
    if len(centers) < k:  # This is rare, unless there are no k distinct rows.
        centers = yield from topped_up(geometry, centers, k)
        most = left if is_strict else min(left, 1)
        fit = yield from refine(geometry, centers, replace(stop, max_iter=most))
    timings["exact pass"] = time.perf_counter() - started
    _logger.info("k=%d: exact cost %.8g", k, fit.cost)
    converged = fit.converged or (converged and not is_strict)
    return replace(fit, costs=(*costs, *fit.costs), converged=converged)


def _iterate(level: Level, stop: StopRule, seed: int) -> Plan[tuple[Array, list[float], bool]]:
    """The last centers, the costs of all before them, and whether the gains ran out."""
    cells, centers, lists, found = level
    costs: list[float] = []
    loose = StopRule(tol=_TOL_FACTOR * stop.tol)
    while len(costs) < stop.max_iter:
        cost = found.totals.cost
        empty = np.flatnonzero(found.totals.sizes == 0)
        _logger.info("k=%d: iteration %d, cost at most %.8g", len(centers), len(costs), cost)
        is_stalled = bool(costs) and loose.has_stalled(costs[-1], cost)
        costs.append(cost)
        if len(empty) and cost > 0 and found.drawn is None:
            draw = Draw(len(empty), derive_seed(seed, "spare", len(costs)))
            found = yield from near_pass(cells, centers, lists, draw)
        is_last = is_stalled or cost == 0 or len(costs) == stop.max_iter
        # Longer steps never come to rest, so the last one is plain, as are all under `tol=0`.
        relaxation = 1.0 if is_last or stop.tol == 0 else RELAXATION
        centers = yield from Level(cells, centers, lists, found).updated(relaxation)
        if found.drawn and len(spare := found.drawn.rows.take(slice(len(empty)))):
            centers[empty[: len(spare)]] = cells.geometry.as_centers(spare.in_double().values)
            lists |= Shortlists.of(cells.centers, centers)  # Lists only grow, so no cost rises.
        if is_stalled or cost == 0:
            return centers, costs, True
        if len(costs) < stop.max_iter:
            found = yield from near_pass(cells, centers, lists, Draw())
    return centers, costs, False


def exact_fit(geometry: Geometry, centers: Array, refills: bool) -> Plan[Fit]:
    """With `refills`, a center that has no row moves onto a far one, where there is such a row.

    Among tens of thousands of clusters a few do end up empty. Moving their centers leaves every
    row its nearest among the others, so the later passes only measure the centers that moved.
    """
    grouping = _ExactGrouping(centers, geometry.metric, new_slot())
    costs, sizes, weights = yield replace(scan(_total_clusters, grouping), takes_single=True)
    for _ in range(_MAX_REFILLS if refills else 0):
        empty = np.flatnonzero(sizes == 0)
        if not len(empty) or not costs.any():
            break
        far = (yield scan(_find_far_rows, grouping, len(empty))).rows
        centers = centers.copy()
        moved = empty[: len(far)]
        centers[moved] = geometry.as_centers(far.values)
        grouping = _ExactGrouping(centers, geometry.metric, new_slot(), grouping.slot, moved)
        costs, sizes, weights = yield scan(_total_clusters, grouping)
    return Fit(centers, sizes, weights, (float(costs.sum()),), False, costs)


@dataclass(frozen=True)
class _ExactGrouping:
    centers: Array
    metric: Metric
    slot: str
    earlier: str = ""  #: the slot of the assignment in which the centers `moved` had no row
    moved: Array | None = None

    def measure(self, block: Block) -> tuple[Array, Array]:
        return remembered(self._measure, self.slot, block)

    def _measure(self, block: Block) -> tuple[Array, Array]:
        measured = partial(nearest, centers=self.centers, metric=self.metric)
        if self.moved is None or (kept := block.memo.get(self.earlier)) is None:
            return measured(block)
        labels, distances = map(np.copy, kept)
        rivals = nearest(block, self.centers[self.moved], self.metric)[1]
        if (is_open := rivals <= distances * (1 + _CLOSE_CALL_SHARE)).any():
            labels[is_open], distances[is_open] = measured(block.take(is_open))
        return labels, distances


def _total_clusters(block: Block, grouping: _ExactGrouping) -> tuple[Array, ...]:
    labels, distances = grouping.measure(block)
    amounts = (block.weights * distances, None, block.weights)
    return tuple(np.bincount(labels, amount, len(grouping.centers)) for amount in amounts)


def _find_far_rows(block: Block, grouping: _ExactGrouping, count: int) -> Top:
    return Top.of(block, grouping.measure(block)[1], count)
