"""Whether clusters run into one another, though the line between them is empty.

The test for a valley holds for a convex cloud. Rows along a curve leave the straight line between
two of its pieces empty, though the pieces meet. So a valley is no gap if some place, with rows of
both sides around it, is far more crowded than the valley's floor.
"""

from __future__ import annotations

import numpy as np

from sparkproto.columns.smoothing import LOW_FLOOR
from sparkproto.core.arrays import Array, is_sparse
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import pairwise, pairwise_tiles

#: Of the distance between the sides' means. A wider ball would blur a real valley.
_RADIUS = 1 / 6
_MIN_SIDE_SHARE = 0.25  #: of a ball's weight, for the ball to lie on the border
#: In a side's fuller balls. In many dimensions they hold only their own row, and show nothing.
_MIN_BALL_ROWS = 8
_ROWS, _PROBES = 1000, 50  #: of both sides, and of each for its fuller balls; they bound the work
_BORDER_BAND = 0.2  #: of the way between two centers, around its middle


def _weight_at_borders(block: Block, centers: Array) -> tuple[float, float]:
    """The weight in the band between each row's two nearest centers, and the whole weight."""
    spans = pairwise(Block.of(centers), centers, SQEUCLIDEAN)
    in_band = 0.0
    for tile, distances in pairwise_tiles(block, centers, SQEUCLIDEAN):
        two = np.argpartition(distances, 1, axis=1)[:, :2]
        nearest, second = np.take_along_axis(distances, two, axis=1).T
        in_band += block.weights[tile] @ (second - nearest < _BORDER_BAND * spans[tuple(two.T)])
    return in_band, block.weights.sum()


def are_borders_crowded(centers: Array) -> Plan[bool]:
    """Whether the borders, taken together, are no valleys. Many short ones show little alone."""
    in_band, whole = yield scan(_weight_at_borders, centers)
    return bool(in_band > LOW_FLOOR * _BORDER_BAND * whole)


def crowd_at_contact(rows: Block, first: Array, second: Array) -> float:
    """The fullest ball on the border of two masks, against the fuller balls of the sparser one.

    It is about 1 where the two run into one another, and 0 where the balls show nothing.
    """
    if is_sparse(rows.values):
        return 0.0
    members = np.random.default_rng(0).permutation(np.flatnonzero(first | second))[:_ROWS]
    members = members[~np.isnan(rows.values[members]).any(axis=1)]
    rows, is_second = rows.take(members), second[members]
    sides = [rows.take(~is_second), rows.take(is_second)]
    if min(map(len, sides)) < _MIN_BALL_ROWS:
        return 0.0
    ends = [np.average(side.values, axis=0, weights=side.weights) for side in sides]
    squared_radius = _RADIUS**2 * np.sum((ends[1] - ends[0]) ** 2)

    def balls(centers: Array) -> Array:
        """Whether each row lies in the ball around each center, (rows, centers)."""
        return pairwise(rows, centers, SQEUCLIDEAN) < squared_radius

    probed = [balls(side.values[:_PROBES]) for side in sides]
    if min(np.quantile(own.sum(axis=0), 0.75) for own in probed) < _MIN_BALL_ROWS:
        return 0.0
    usual = min(np.quantile(rows.weights @ own, 0.75) for own in probed)
    by_side = np.array([~is_second, is_second]) * rows.weights @ balls(rows.values)
    crowds = by_side.sum(axis=0)
    is_on_border = by_side.min(axis=0) >= _MIN_SIDE_SHARE * crowds
    return float(crowds[is_on_border].max(initial=0) / usual)
