"""Recursive partition K-means (Capó, Pérez and Lozano, 2017).

One pass sums the rows in each cell of a grid. Weighted Lloyd then runs on the cells' means, from a
coarse grid to a fine one, each time from the last result. A missing value is a place of its own
along its axis, so the rows of a cell lack the same features.
"""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Means
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.seeding.seeder import topped_up
from sparkproto.cluster.seeding.spread_rows import kmeans_plus_plus
from sparkproto.columns.random_matrix import Projection
from sparkproto.core.arrays import Array, group_sums, row_squares, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan, fold, merge, once, scan, viewing
from sparkproto.core.hashing import derive_seed, mix
from sparkproto.core.moments import Bounds, Profile, Sums, available_sums

_logger = logging.getLogger(__name__)

MAX_DEPTH = 30  #: A cell's place along an axis must fit an int32.
_MAX_GRID_AXES = 64  # Wider rows are projected without trying their own grid.
_MAX_CELL_VALUES = 8_000_000  # in the representatives of wide rows: 64 MB
# The finest level gets a fresh start for each so many rows that a cell has. All of them together
# then cost under a tenth of a pass.
_CELL_ROWS_PER_START = 250
_MAX_FRESH_STARTS = 8  # They run on the driver, so their time must not grow with the table.


class GridLevel(NamedTuple):
    level: int
    representatives: int
    iterations: int
    distances: int  #: computed at this level, the seeding included
    cost: float  #: on the representatives, so without the scatter inside the cells
    centers: Array


@dataclass(frozen=True)
class GridFit(Fit):
    levels: tuple[GridLevel, ...]
    projection_dim: int | None  #: None if the grid lies over the features themselves


@dataclass(frozen=True)
class Rpkm:
    max_depth: int = 6
    max_representatives: int = 20_000
    tol: float = 1e-4  #: of the root mean square distance from a representative to its center
    full_iterations: int = 0
    seed: int = 0

    def fit(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        started = time.perf_counter()
        most = min(self.max_representatives, max(_MAX_CELL_VALUES // profile.width, 4 * k))
        cells, dim = yield from self._finest_cells(profile, most)
        timings["grid"] = time.perf_counter() - started
        levels, settled = self._descend(cells, profile, k)
        timings["levels"] = time.perf_counter() - started - timings["grid"]
        stop = StopRule(self.full_iterations)
        if len(cells) <= k:
            # Few distinct rows, or a far one that stretches the box. The grid cannot decide.
            _logger.warning("only %d cells are occupied, so all the rows are clustered", len(cells))
            stop = StopRule()
        centers = yield from topped_up(Means(), levels[-1].centers, k)
        fit = yield from refine(Means(), centers, stop, f"k={k}")
        if not fit.sizes.all():
            stop = StopRule()
            fit = yield from refine(Means(), fit.centers, stop, f"k={k}")
        timings["refinement"] = time.perf_counter() - started - timings["grid"] - timings["levels"]
        fit = fit if stop.max_iter else replace(fit, converged=settled)
        return GridFit(**vars(fit), levels=levels, projection_dim=dim)

    def _finest_cells(self, profile: Profile, most: int) -> Plan[tuple[GridCells, int | None]]:
        if profile.width <= _MAX_GRID_AXES:
            box = yield scan(Bounds.of)
            cells: GridCells = yield fold(_count_cells, None, box, self.max_depth, most)
            if cells.level:
                return cells, None
        dim = most.bit_length() - 1  # so that level 1 is sure to fit
        projection = Projection(profile.mean, dim, 1.0, derive_seed(self.seed, "grid"))
        box = yield from viewing(projection.view, once(scan(Bounds.of)))
        return (yield fold(_count_cells, projection, box, self.max_depth, most)), dim

    def _descend(
        self, finest: GridCells, profile: Profile, k: int
    ) -> tuple[tuple[GridLevel, ...], bool]:
        """The levels that were run, and whether Lloyd's iterations converged on the last."""
        grids = [finest]
        while grids[-1].level > 1 and len(coarser := grids[-1].coarser()) > k:
            if len(coarser) == len(grids[-1]):
                grids.pop()  # The same cells would move nothing, and so end the descent.
            grids.append(coarser)
        levels: list[GridLevel] = []
        for cells in reversed(grids):
            rows = cells.representatives()
            start = levels[-1].centers if levels else None
            runs = [_lloyd(rows, profile, k, self.seed, start)]
            # A coarse grid can leave the centers on a saddle that cells are too large to roll off.
            if cells is finest:
                count = min(_MAX_FRESH_STARTS, profile.rows // (_CELL_ROWS_PER_START * len(cells)))
                seeds = (derive_seed(self.seed, "rival", index) for index in range(count))
                runs += [_lloyd(rows, profile, k, seed) for seed in seeds]
            fit = min((fit for fit, _ in runs), key=lambda fit: fit.cost)
            distances = sum(count for _, count in runs)
            levels.append(
                GridLevel(cells.level, len(cells), fit.iterations, distances, fit.cost, fit.centers)
            )
            _logger.info("k=%d: level %d, %d representatives", k, cells.level, len(cells))
            if start is not None and self._is_still(start, fit):
                break
        return tuple(levels), fit.converged

    def _is_still(self, start: Array, fit: Fit) -> bool:
        if len(start) != len(fit.centers):
            return False
        furthest = row_squares(fit.centers - start).max()
        return bool(furthest < self.tol**2 * fit.cost / fit.weights.sum())


@dataclass(frozen=True)
class GridCells:
    """The finest level at which the rows occupy at most `most` cells. Level 0 stands for none."""

    level: int
    most: int
    places: Array  #: (m, axes) int32; -1 for a hole
    weights: Array  #: (m,)
    sums: Sums  #: of the rows' features, which need not be the grid's axes

    @classmethod
    def of(cls, block: Block, points: Array, box: Bounds, level: int, most: int) -> GridCells:
        """The cells of `block`, whose rows lie at `points` in `box`, at `level` or coarser."""
        sides = np.where(box.high > box.low, box.high - box.low, 1.0)
        places = np.clip((points - box.low) / sides * 2.0**level, 0, 2**level - 1)
        found = _locate(np.fmax(places, -1.0).astype(np.int32), level, most)
        if not found.level:
            return cls._none(most)
        count = len(found.places)
        weights = np.bincount(found.cells, block.weights, count)
        sums = available_sums(block, found.cells, block.weights, count)
        return cls(found.level, most, found.places, weights, sums)

    @classmethod
    def _none(cls, most: int) -> GridCells:
        return cls(0, most, np.empty((0, 0)), np.empty(0), Sums(*np.empty((2, 0, 0))))

    def __len__(self) -> int:
        return len(self.weights)

    def __add__(self, other: GridCells) -> GridCells:
        level = min(self.level, other.level)
        return self._joined([self, other], level) if level else self._none(self.most)

    def coarser(self) -> GridCells:
        return self._joined([self], self.level - 1)

    def representatives(self) -> Block:
        """The mean and weight of each cell's rows, keyed by its place."""
        complete = bool((self.sums.mass > 0).all())
        return Block(self.sums.means(np.nan), self.weights, _keys(self.places), complete)

    def _joined(self, parts: list[GridCells], level: int) -> GridCells:
        places = np.concatenate([part.places >> (part.level - level) for part in parts])
        found = _locate(places, level, self.most)
        if not found.level:
            return self._none(self.most)
        count = len(found.places)
        start = 0
        weights, total, mass = np.zeros((3, 1))
        for part in parts:
            cells = found.cells[start : start + len(part)]
            ones = np.ones(len(part))
            weights = weights + np.bincount(cells, part.weights, count)
            total = total + group_sums(part.sums.total, cells, ones, count)
            mass = mass + group_sums(part.sums.mass, cells, ones, count)
            start += len(part)
        return GridCells(found.level, self.most, found.places, weights, Sums(total, mass))


class _Located(NamedTuple):
    level: int
    places: Array  #: of the cells
    cells: Array  #: the cell of each point


def _locate(places: Array, level: int, most: int) -> _Located:
    cells = np.arange(len(places))
    while level:
        keys, merged = np.unique(_keys(places), return_inverse=True)
        members = np.empty(len(keys), dtype=np.intp)
        members[merged] = np.arange(len(places))
        places, cells = places[members], merged[cells]
        if len(places) <= most:
            break
        places, level = places >> 1, level - 1  # -1 stays -1
    return _Located(level, places, cells)


def _keys(places: Array) -> Array:
    return mix(places.astype(np.uint64) @ mix(np.arange(places.shape[1], dtype=np.uint64)))


def _lloyd(
    rows: Block, profile: Profile, k: int, seed: int, start: Array | None = None
) -> tuple[Fit, int]:
    """The fit from `start`, or else from k-means++, and the distances that it took."""
    data = LocalDataset(rows)
    seeding = 0
    if start is None:
        start = data.run(kmeans_plus_plus(Means(), profile, k, seed, lookahead=1))
        seeding = data.passes - 1
        data.passes = 0
    fit = data.run(refine(Means(), start, StopRule()))
    return fit, len(rows) * (seeding + data.passes * len(start))


def _count_cells(
    cells: GridCells | None,
    block: Block,
    projection: Projection | None,
    box: Bounds,
    depth: int,
    most: int,
) -> GridCells:
    if cells is not None and not cells.level:
        return cells
    points = projection.apply(block) if projection else to_dense(block.values)
    level = depth if cells is None else cells.level
    return merge(cells, GridCells.of(block, points, box, level, most))
