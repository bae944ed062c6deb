"""A pass in which each row meets only the centers on the shortlist of its coarse cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Geometry, Totals
from sparkproto.cluster.large_k.regrouping import Batch, by_cell, rows_at
from sparkproto.core import compiled
from sparkproto.core.arrays import Array, middle_of, refuse_overflow, row_squares
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.dataset import Plan, Scan, merge, remembered
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import (
    as_points,
    between_points,
    closest,
    closest_by_product,
    pairwise,
    pairwise_tiles,
)
from sparkproto.core.draws import Top


@dataclass(frozen=True)
class _Reach:
    """A cluster's rows lie in the cells nearest to its center. Its *reach* is how many list it."""

    usual: int = 6  #: while the centers still multiply, and the least after that
    most: int = 24  #: A pass's work grows with the reach, so it stays within four times the usual.
    missed_cost: float = 0.01  #: Rows with this share of the cost may miss their nearest center.
    #: Where clusters are wider than cells, some cells would list none. Each lists its nearest too.
    min_listed: int = 16


REACH = _Reach()
# Blocks wait until they hold this many bytes, so that a cell has enough rows for a fast product.
_REGROUPED_BYTES = 256 << 20
#: The extra in which a drawn row carries the number of its cluster.
CLUSTER = "cluster"


@dataclass(frozen=True)
class Shortlists:
    pairs: Array  #: cell × k + center for each listed center, ascending
    homes: Array  #: (k,) the cell nearest to each center

    @classmethod
    def of(cls, cells: Array, centers: Array, reach: int = REACH.usual) -> Shortlists:
        k, count = len(centers), len(cells)
        homes = np.empty(k, dtype=np.int32)
        pairs = []
        # The least distances so far from each cell, and the centers at them.
        least: Array = np.empty((count, 0))
        listed: Array = np.empty((count, 0), dtype=np.int64)
        for tile, distances in pairwise_tiles(unkeyed(centers), cells, SQEUCLIDEAN):
            numbers = np.arange(tile.start, tile.stop)
            homes[tile] = distances.argmin(axis=1)
            pairs.append((fewest(distances, reach) * k + numbers[:, None]).ravel())
            least = np.hstack([least, distances.T])
            listed = np.hstack([listed, np.broadcast_to(numbers, distances.T.shape)])
            kept = fewest(least, REACH.min_listed)
            least, listed = (np.take_along_axis(held, kept, 1) for held in (least, listed))
        pairs.append((np.arange(count)[:, None] * k + listed).ravel())
        return cls(np.unique(np.concatenate(pairs)), homes)

    def __getitem__(self, cell: int) -> Array:
        """The numbers of the centers on a cell's list, ascending."""
        k = len(self.homes)
        start, stop = np.searchsorted(self.pairs, [cell * k, (cell + 1) * k])
        return self.pairs[start:stop] - cell * k

    def __or__(self, other: Shortlists) -> Shortlists:
        return Shortlists(np.union1d(self.pairs, other.pairs), other.homes)


def needed_reach(cells: Array, centers: Array, probes: Array) -> int:
    """The reach at which nearly all of the rows `probes`, by cost, find their nearest center."""
    origin = middle_of(cells)
    own_cells = closest(probes, cells, origin)
    own = centers[closest(probes, centers, origin)]
    distances = pairwise(unkeyed(own), cells, SQEUCLIDEAN)
    ranks = (distances <= distances[np.arange(len(own)), own_cells, None]).sum(axis=1)
    served = np.cumsum(np.bincount(ranks, row_squares(probes - own)))
    reach = np.searchsorted(served, (1 - REACH.missed_cost) * served[-1])
    return int(np.clip(reach, REACH.usual, REACH.most))


def fewest(values: Array, count: int) -> Array:
    """The places of the `count` least values of each row, in no order."""
    count = min(count, values.shape[1])
    return np.argpartition(values, count - 1, axis=1)[:, :count]


@dataclass(frozen=True)
class Cells:
    """Coarse cells. A row belongs to the nearest, which its block remembers under `slot`."""

    geometry: Geometry
    centers: Array
    slot: str

    def of(self, block: Block) -> Array:
        return remembered(self._nearest, self.slot, block)

    def _nearest(self, block: Block) -> Array:
        points = as_points(block, self.geometry.metric).values
        cells = closest(points, self.centers, middle_of(self.centers))
        return cells.astype(np.min_scalar_type(len(self.centers)))


class Draw(NamedTuple):
    """How many rows a pass brings back, drawn in proportion to weight × distance ** `power`."""

    rows: int = 0
    seed: int = 0
    power: int = 1
    unit: float = 1.0  #: a usual distance, which keeps the power in range


class Found(NamedTuple):
    totals: Totals  #: with each row at the nearest listed center, so the cost is an upper bound
    drawn: Top | None
    distances: int  #: how many were computed, those to the cells aside


def near_pass(cells: Cells, centers: Array, lists: Shortlists, draw: Draw) -> Plan[Found]:
    """Total the clusters, and draw rows that their centers serve badly."""
    task = _NearPass(cells, centers, lists, draw)
    found: Found = (yield Scan(task.add, "near centers", takes_single=True)).settled()
    refuse_overflow(found.totals.cost)
    return found


@dataclass(frozen=True)
class _NearPass:
    cells: Cells
    centers: Array
    lists: Shortlists
    draw: Draw

    def add(self, batch: Batch | None, block: Block) -> Batch:
        return (batch or Batch(self._step)).add(block, _REGROUPED_BYTES // block.values.itemsize)

    def _step(self, before: Found | None, blocks: list[Block]) -> Found:
        geometry = self.cells.geometry
        k = len(self.centers)
        totals, drawn, work = before or (None, None, 0)
        rows = sum(map(len, blocks))
        labels, distances = np.empty(rows, dtype=np.int32), np.empty(rows)
        for cell, groups in by_cell(blocks, [self.cells.of(block) for block in blocks]):
            listed = self.lists[cell]
            near = self.centers[listed]
            for group, places in groups:
                group = as_points(group, geometry.metric)
                won, squares = closest_by_product(group.values, near, self.cells.centers[cell])
                group = group if compiled.is_on() else group.in_double()
                own = between_points(group, near, won, geometry.metric, squares)
                labels[places] = listed[won]
                distances[places] = own
                is_used = np.bincount(won) > 0
                used = np.flatnonzero(is_used)
                part = geometry.totals(group, (is_used.cumsum() - 1)[won], own, near[used])
                totals = _added_at(totals, part, listed[used], k)
                work += len(group) * len(listed)
        if self.draw.rows > 0:
            drawn = merge(drawn, self._drawn(blocks, labels, distances))
        assert totals is not None
        return Found(totals, drawn, work)

    def _drawn(self, blocks: list[Block], labels: Array, distances: Array) -> Top:
        count, seed, power, unit = self.draw
        keys = np.concatenate([block.keys for block in blocks])
        weights = np.concatenate([block.weights for block in blocks])
        # The rows' places stand in for their values, so that only the winners are copied.
        places = Block(np.arange(len(keys))[:, None], weights, keys, True, {CLUSTER: labels})
        top = Top.drawn(places, weights * (distances / unit) ** power, count, seed)
        return replace(top, rows=replace(top.rows, values=rows_at(blocks, top.rows.values[:, 0])))


def _added_at(whole: Any, part: Any, places: Array, k: int) -> Any:
    """Add the totals of the clusters at `places` to those of all `k`, in place."""
    if part is None:
        return whole
    if isinstance(part, tuple):
        pairs = zip(whole or [None] * len(part), part, strict=True)
        return type(part)(*(_added_at(held, new, places, k) for held, new in pairs))
    if whole is None:
        whole = np.zeros((k, *part.shape[1:]), dtype=part.dtype)
    whole[places] += part
    return whole
