"""The rule of a clustering with size limits: a row goes where distance plus price is least."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.core.arrays import Array, tiles
from sparkproto.core.block import Block
from sparkproto.core.distance.to_centers import (
    TIE,
    Metric,
    first_least,
    pairwise,
    pairwise_tiles,
)


@dataclass(frozen=True)
class Prices:
    """What is added to a row's distances to give its *scores*.

    Rows that differ can still tie: in city-block distance, whole regions do. No price could part
    them, so a score may also hold a tiny multiple of the squared distance to the cluster's
    *anchor*, a point in general position beside its center.
    """

    amounts: Array  #: (k,) above 0 for a cluster at its upper limit, below 0 at its lower
    anchors: Array | None = None  #: (k, d)
    tie_weight: float = 0.0

    def moved_by(self, steps: Array) -> Prices:
        """For centers that have taken these `steps`."""
        return self if self.anchors is None else replace(self, anchors=self.anchors + steps)


def tie_metric(metric: Metric) -> Metric:
    return "cosine" if metric == "cosine" else "sqeuclidean"


def scored_tiles(
    block: Block, centers: Array, metric: Metric, prices: Prices | None
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield a run of rows, its (rows, k) distances, and its scores, which the caller may alter."""
    if prices is None or prices.anchors is None:
        for tile, distances in pairwise_tiles(block, centers, metric):
            yield tile, distances, distances + (0.0 if prices is None else prices.amounts)
        return
    for tile in tiles(len(block), len(centers), least=2048):
        rows = block.take(tile)
        distances = pairwise(rows, centers, metric)
        scores = pairwise(rows, prices.anchors, tie_metric(metric))
        scores *= prices.tie_weight
        scores += prices.amounts
        scores += distances
        yield tile, distances, scores


def cheapest(
    block: Block,
    centers: Array,
    metric: Metric,
    prices: Prices | None,
    count: int = 1,
    tie: float = TIE,
) -> tuple[Array, Array]:
    """Each row's `count` clusters of least score, in order, and its distances to them.

    Both are (n, count). Without prices these are the nearest. Of equals, the first comes first.
    """
    labels, found = np.empty((len(block), count), dtype=np.int32), np.empty((len(block), count))
    for tile, distances, scores in scored_tiles(block, centers, metric, prices):
        if prices is None or prices.anchors is None:  # Nothing else parts the rows that tie.
            scores[np.arange(len(scores)), first_least(scores, metric, tie)[0]] = -np.inf
        labels[tile] = least_columns(scores, count)
        found[tile] = np.take_along_axis(distances, labels[tile], axis=1)
    return labels, found


def cheapest_labels(centers: Array, metric: Metric, prices: Prices, block: Block) -> Array:
    return cheapest(block, centers, metric, prices)[0][:, 0]


def all_scores(block: Block, centers: Array, metric: Metric, prices: Prices) -> Array:
    return np.concatenate([part for *_, part in scored_tiles(block, centers, metric, prices)])


def least_columns(scores: Array, count: int) -> Array:
    """The places of each row's `count` least `scores`, in order. Overwrites the scores."""
    if count > 12 + scores.shape[1] // 8:
        return scores.argsort(axis=1, kind="stable")[:, :count]
    places, rows = np.empty((len(scores), count), dtype=np.int32), np.arange(len(scores))
    for rank in range(count):
        places[:, rank] = scores.argmin(axis=1)
        scores[rows, places[:, rank]] = np.inf
    return places
