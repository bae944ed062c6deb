"""Agglomeration of weighted points."""

from __future__ import annotations

import numpy as np

from sparkproto.algorithms.clustering.geometry import Geometry
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import pairwise


def agglomerate(geometry: Geometry, points: Array, weights: Array, k: int) -> Array:
    """Merge the cheapest pair until `k` points remain. For means this is Ward's method.

    A pair costs v·w / (v + w) times its distance, and becomes its weighted mean. Each round merges
    several pairs of mutual nearest neighbours, so the distances are computed only a few times.
    """
    while len(points) > k:
        count = len(points)
        costs = pairwise(Block.of(points), points, geometry.metric)
        costs = (costs + costs.T) / (1 / weights + 1 / weights[:, None])
        np.fill_diagonal(costs, np.inf)
        own, partner = np.arange(count), costs.argmin(axis=1)
        cheapest = costs[own, partner]
        # A pair waits while enough cheaper ones might still come to reach k without it.
        is_due = cheapest <= np.sort(cheapest)[(count - k) // 2]
        first = np.flatnonzero((partner[partner] == own) & (own < partner) & is_due)[: count - k]
        second = partner[first]
        points, weights = points.copy(), weights.copy()
        weights[first] += weights[second]
        points[first] += (weights[second] / weights[first])[:, None] * (
            points[second] - points[first]
        )
        points, weights = (
            geometry.as_centers(np.delete(points, second, 0)),
            np.delete(weights, second),
        )
    return points
