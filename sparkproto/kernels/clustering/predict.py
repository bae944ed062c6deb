"""The kernels behind a clustering model's `transform` and `computeCost`."""

from __future__ import annotations

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import Metric, nearest, nearest_labels


def cluster_of(centers: Array, metric: Metric, block: Block) -> Array:
    return nearest_labels(block, centers, metric)


def cluster_and_distance(centers: Array, metric: Metric, block: Block) -> dict[str, Array]:
    return dict(zip(("cluster", "distance"), nearest(block, centers, metric), strict=True))


def total_cost(block: Block, centers: Array, metric: Metric) -> float:
    return float(block.weights @ nearest(block, centers, metric)[1])
