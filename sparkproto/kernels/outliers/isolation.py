"""The body of a sample: the rows that are not isolated, and a few balls that cover them.

A row's isolation is the length to its m-th nearest distinct row. Unlike the distance to a
prototype it does not depend on k, and it tells a stray from a member of a small, far cluster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.outliers.fences import inner_quantile
from sparkproto.kernels.outliers.points import Points

_FEWEST_ROWS = 5  # among fewer, no row is called a stray
_MOST_BALLS, _MOST_BALL_VALUES = 48, 2_000_000
_GAP = 6


class Body(NamedTuple):
    centers: Array  #: (m, d); the first is the middle of the rows
    radii: Array  #: (m,) lengths
    reach: float  #: the isolation above which a row is isolated
    neighbours: int  #: the m of the isolation


def find_body(points: Points, weights: Array) -> Body:
    """The body of at least two distinct rows."""
    count = len(points)
    neighbours = int(np.clip(round(np.sqrt(count) / 3), 1, 9))
    isolation = np.partition(points.to(points), neighbours, axis=1)[:, neighbours] * points.stretch
    radii = points.to_point(points.middle) * points.stretch
    # A few heavy rows, such as a row of zeros, must not be all that the quantiles see.
    weights = np.minimum(weights, np.quantile(weights, 0.9))
    if count < _FEWEST_ROWS:
        reach = 3 * float(max(radii.max(), isolation.max()))
    else:
        reach = _reach(isolation, radii, weights)
    margin = reach - min(float(np.median(isolation)), reach / 2)
    return Body(*_cover(points.take(isolation <= reach), reach / 2, margin), reach, neighbours)


def _reach(isolation: Array, radii: Array, weights: Array) -> float:
    """Follow the tail of the isolations as a power law from its quantiles, with room to spare.

    The tail is then short for Gaussian rows in any dimension, and long for lognormal ones. Strays
    can only lengthen an estimate, so the shortest of several counts.
    """
    order = isolation.argsort()
    ordered = isolation[order]
    half, fifth, tenth = (inner_quantile(ordered, weights[order], at) for at in (0.5, 0.2, 0.1))
    by_radius = radii.argsort()
    usual, radius = (inner_quantile(radii[by_radius], weights[by_radius], at) for at in (0.5, 0.2))
    if not half > 0:  # Rows that differ only in their holes.
        return 3 * float(max(radius, ordered[int(0.8 * len(ordered))])) or float(ordered[-1])
    tail = np.maximum(ordered[ordered >= fifth], radius / _GAP)
    before_gap = tail[np.argmax(np.append(tail[1:] > _GAP * tail[:-1], True))]
    room = 1.5 * (1 + 10 / np.sqrt(len(ordered)))
    followed = room * min(fifth * (fifth / half) ** 4, tenth * (tenth / fifth) ** 5)
    # However dense the clusters, a row within their own extent is no stray.
    extent = radius * min(radius / usual if usual else 1.0, 2.0)
    return float(max(min(followed, _GAP * before_gap), extent))


def _cover(points: Points, fineness: float, margin: float) -> tuple[Array, Array]:
    """Balls on the farthest row in turn. Each reaches `margin` beyond the rows nearest to it."""
    centers, lengths = [points.middle], points.to_point(points.middle)
    owners = np.zeros(len(points), dtype=int)
    most = min(_MOST_BALLS, _MOST_BALL_VALUES // points.rows.width)
    while len(centers) < most and lengths.max() > fineness:
        centers.append(points.at(int(lengths.argmax())))
        closer = points.to_point(centers[-1])
        owners[closer < lengths] = len(centers) - 1
        lengths = np.minimum(lengths, closer)
    radii = np.zeros(len(centers))
    np.maximum.at(radii, owners, lengths * points.stretch)
    return np.array(centers), radii + margin
