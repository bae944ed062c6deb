"""Keeping a center from being a copy of a row, since a model cannot be saved without its centers.

A spatial median often falls exactly on a row of a small cluster, and in one column it always can.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkproto.cluster.assignment import Assignment
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.moments import Sums, available_sums

#: Of the cluster's usual distance. The iterations stop about this short of a row that they near.
_SAME_PLACE = 1e-3
#: Of the way to the cluster's mean. It takes as many digits off a row as `coarsened` does.
_STEP = 0.05


def off_the_rows(assignment: Assignment) -> Plan[Assignment]:
    """A center that lies on a row moves a little, unless `MIN_ROWS` rows share that place."""
    at_center = yield scan(_count_at_centers, assignment)
    if at_center is None:
        return assignment
    is_exposed = (at_center > 0) & (at_center < MIN_ROWS)
    if not is_exposed.any():
        return assignment
    centers = assignment.centers
    sums: Sums = yield scan(_sum_inliers, assignment)
    moved = centers + _STEP * (sums.means(centers) - centers)
    return replace(assignment, centers=np.where(is_exposed[:, None], moved, centers))


def _count_at_centers(block: Block, assignment: Assignment) -> Array:
    places, distances = assignment.measure(assignment.rule.inliers(block))
    is_there = assignment.scores(places, distances) < _SAME_PLACE
    return np.bincount(places[is_there], minlength=len(assignment.centers))


def _sum_inliers(block: Block, assignment: Assignment) -> Sums:
    rows = assignment.rule.inliers(block)
    return available_sums(rows, assignment.places(rows), rows.weights, len(assignment.centers))
