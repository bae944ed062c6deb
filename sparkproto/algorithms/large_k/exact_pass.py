"""The cost and sizes of many centers, with every row compared to all of them only once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkproto.algorithms.clustering.geometry import Geometry
from sparkproto.algorithms.clustering.refine import Fit
from sparkproto.algorithms.sampling.draws import Top
from sparkproto.dataset import Plan, new_slot, remembered, scan
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import Metric, nearest

_MOST_REFILLS = 5
_CLOSE_CALL = 1e-6


def exact_fit(geometry: Geometry, centers: Array, refills: bool) -> Plan[Fit]:
    """With `refills`, a center that has no row moves onto a far one, where there is such a row.

    Among tens of thousands of clusters a few do end up empty. Moving their centers leaves every
    row its nearest among the others, so the later passes only measure the centers that moved.
    """
    assignment = _Assignment(centers, geometry.metric, new_slot())
    costs, sizes, weights = yield scan(_total_clusters, assignment)
    for _ in range(_MOST_REFILLS * refills):
        empty = np.flatnonzero(sizes == 0)
        if not len(empty) or not costs.any():
            break
        far = (yield scan(_find_far_rows, assignment, len(empty))).rows
        centers, moved = centers.copy(), empty[: len(far)]
        centers[moved] = geometry.as_centers(far.values)
        assignment = _Assignment(centers, geometry.metric, new_slot(), assignment.slot, moved)
        costs, sizes, weights = yield scan(_total_clusters, assignment)
    return Fit(centers, sizes, weights, (float(costs.sum()),), False, costs)


@dataclass(frozen=True)
class _Assignment:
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
        if (is_open := rivals <= distances * (1 + _CLOSE_CALL)).any():
            labels[is_open], distances[is_open] = measured(block.take(is_open))
        return labels, distances


def _total_clusters(block: Block, assignment: _Assignment) -> tuple[Array, ...]:
    labels, distances = assignment.measure(block)
    amounts = (block.weights * distances, None, block.weights)
    return tuple(np.bincount(labels, amount, len(assignment.centers)) for amount in amounts)


def _find_far_rows(block: Block, assignment: _Assignment, count: int) -> Top:
    return Top.of(block, assignment.measure(block)[1], count)
