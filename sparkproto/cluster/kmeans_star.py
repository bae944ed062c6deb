"""K-means* (Malinen, Mariescu-Istodor and Fränti, 2014).

Every row starts on one of k anchors, where the best clustering is known, and moves back to its own
place in steps. K-means follows it. The moved row y = a + t(x - a) is never built, because

    ‖y - c‖² = t‖x - c‖² + (1 - t)‖a - c‖² - t(1 - t)‖x - a‖²

lets sparse rows stay sparse. In a hole, a row stays on its anchor with the fading weight 1 - t.
"""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.cluster.geometry import Means
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.seeding.seeder import topped_up
from sparkproto.cluster.seeding.spread_rows import kmeans_plus_plus, random_rows
from sparkproto.core.arrays import Array, Matrix, fill_holes, refuse_overflow, smallest, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, remembered, scan, together
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, pairwise, pairwise_tiles, to_own_center
from sparkproto.core.draws import Top
from sparkproto.core.hashing import derive_seed, uniforms
from sparkproto.core.moments import Bounds, Profile, Sums, available_sums

_logger = logging.getLogger(__name__)

STRUCTURES = ("k-means++", "line", "diagonal", "random", "random-optimal", "line-uneven", "point")
_LINE_INSET = 0.1  # of the range, left free at each end of a line
_POINT_LENGTH = 1e-3  # of the range: nearly a point, but the anchors stay distinct


def kmeans_star(
    profile: Profile,
    k: int,
    structure: str | Array,
    steps: int,
    stop: StopRule,
    seed: int,
    timings: dict[str, float],
) -> Plan[Fit]:
    """`structure` is one of `STRUCTURES`, or a solution to improve. `stop` holds for each step."""
    started = time.perf_counter()
    if isinstance(structure, str):
        anchors = yield from _anchors(structure, profile, k, seed)
    else:
        anchors = Anchors(structure, np.ones(len(structure)), seed, new_slot())
    timings["seeding"] = time.perf_counter() - started
    plans = [_follow(anchors, k, steps, stop)]
    if not isinstance(structure, str):
        # The steps can also lose a good solution, so it competes with their result.
        plans.append(refine(Means(), structure, stop))
    fits = yield from together(plans)
    timings["refinement"] = time.perf_counter() - started - timings["seeding"]
    return min(fits, key=lambda fit: fit.cost)


@dataclass(frozen=True)
class Anchors:
    points: Array  #: (k, d)
    shares: Array | None  #: (k,) the odds of each anchor; None gives a row its nearest
    seed: int
    slot: str

    def of(self, block: Block) -> tuple[Array, Array]:
        """Each row's anchor, and its squared distance from it."""
        return remembered(self._draw, self.slot, block)

    def _draw(self, block: Block) -> tuple[Array, Array]:
        if self.shares is None:
            return nearest(block, self.points, SQEUCLIDEAN)
        draws = uniforms(block.keys, derive_seed(self.seed, "anchors")) * self.shares.sum()
        labels = np.searchsorted(np.cumsum(self.shares)[:-1], draws).astype(np.int32)
        return labels, to_own_center(block, self.points, labels, SQEUCLIDEAN)


def _anchors(structure: str, profile: Profile, k: int, seed: int) -> Plan[Anchors]:
    if structure in ("k-means++", "random", "random-optimal"):
        seeder = kmeans_plus_plus if structure == "k-means++" else random_rows
        points = yield from seeder(Means(), profile, k, seed)
    else:
        bounds: Bounds = yield scan(Bounds.of)
        sides = bounds.high - bounds.low
        length = _POINT_LENGTH if structure == "point" else 1 - 2 * _LINE_INSET
        places = np.linspace(-length / 2, length / 2, k) if k > 1 else np.zeros(1)
        direction = sides.copy()
        if structure != "diagonal" and sides.any():
            direction[: np.flatnonzero(sides)[-1]] = 0.0  # The last feature that varies remains.
        points = bounds.low + sides / 2 + places[:, None] * direction
    shares = np.ones(len(points))
    if structure == "line-uneven":
        shares[(k - k // 2) // 2 :][: k // 2] = 2.0
    return Anchors(points, None if structure == "random-optimal" else shares, seed, new_slot())


def _follow(anchors: Anchors, k: int, steps: int, stop: StopRule) -> Plan[Fit]:
    centers = anchors.points
    moves = range(1, steps) if stop.max_iter else ()
    for step in moves:
        centers = yield from _settle(anchors, step / steps, centers, stop)
        _logger.info("k=%d: step %d of %d", k, step, steps)
    centers = yield from topped_up(Means(), centers, k)
    return (yield from refine(Means(), centers, stop, f"k={k}"))


def _settle(anchors: Anchors, t: float, centers: Array, stop: StopRule) -> Plan[Array]:
    """K-means on the rows at the share `t` of their way back."""
    before = np.inf
    for _ in range(stop.max_iter):
        moved = _Moved(anchors, t, centers)
        totals: _Totals = yield scan(_assign_moved_rows, moved)
        refuse_overflow(totals.cost)
        weights = totals.sources.sum(axis=1).reshape(-1, 1)
        total = t * totals.rows.total + (1 - t) * (totals.sources @ anchors.points)
        centers = Sums(total, t * totals.rows.mass + (1 - t) * weights).means(centers)
        empty = np.flatnonzero(weights == 0)
        if len(empty):
            far = (yield scan(_find_far_moved_rows, moved, len(empty))).rows
            if len(far):
                homes = anchors.points[anchors.of(far)[0]]
                places = homes + t * (fill_holes(to_dense(far.values), homes) - homes)
                centers[empty[: len(far)]] = places
                before = np.inf
                continue
        if stop.has_stalled(before, totals.cost) or not totals.cost:
            break
        before = totals.cost
    return centers


@dataclass(frozen=True)
class _Moved:
    anchors: Anchors
    t: float
    centers: Array

    @cached_property
    def _from_anchors(self) -> Array:
        return (1 - self.t) * pairwise(Block.of(self.anchors.points), self.centers, SQEUCLIDEAN)

    def nearest(self, block: Block) -> tuple[Array, Array, Array]:
        """Each moved row's anchor, its nearest center, and its squared distance from that."""
        t = self.t
        homes, ways = self.anchors.of(block)
        labels, least = np.empty(len(block), dtype=np.int32), np.empty(len(block))
        for tile, distances in pairwise_tiles(block, self.centers, SQEUCLIDEAN):
            labels[tile], least[tile] = smallest(t * distances + self._from_anchors[homes[tile]])
        distances = least - t * (1 - t) * ways
        return homes, labels, np.where(distances < 1e-10 * least, 0.0, distances)


class _Totals(NamedTuple):
    cost: float
    rows: Sums  #: of the rows as they were read
    sources: Matrix  #: (k, k) sparse: the weight that each cluster has from each anchor


def _assign_moved_rows(block: Block, moved: _Moved) -> _Totals:
    homes, labels, distances = moved.nearest(block)
    k = len(moved.centers)
    sources = sparse.csr_array((block.weights, (labels, homes)), shape=(k, k))
    rows = available_sums(block, labels, block.weights, k)
    return _Totals(float(block.weights @ distances), rows, sources)


def _find_far_moved_rows(block: Block, moved: _Moved, count: int) -> Top:
    return Top.of(block, moved.nearest(block)[2], count)
