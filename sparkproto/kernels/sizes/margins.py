"""What a pass learns about how the clusters' loads would answer to other prices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.kernels.arrays import Array, smallest
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import Metric
from sparkproto.kernels.hashing import uniforms
from sparkproto.kernels.sizes.prices import Prices, least_columns, scored_tiles
from sparkproto.kernels.sizes.smooth_dual import Choices

_MOST_OPTIONS = 16  # for each row, where the clusters are over twice as many


class _Drawn(NamedTuple):
    priorities: Array  #: (m,)
    margins: Array  #: (m,) how far the second-best score is above the best
    weights: Array  #: (m,)
    clusters: Array  #: (m, options), the best first
    gaps: Array  #: (m, options) scores, less the best


@dataclass(frozen=True)
class Margins:
    """The scores of at most `most` rows, but not their values, drawn by weight over margin.

    This is priority sampling (Duffield, Lund and Thorup 2007). The rows nearest a boundary are all
    there, so the answer to a small change of prices is exact, and to a large one unbiased.
    """

    parts: list[_Drawn]
    bar: float  #: the highest priority that was left out
    most: int

    def __add__(self, other: Margins) -> Margins:
        joined = Margins(self.parts + other.parts, max(self.bar, other.bar), self.most)
        held = sum(len(part.weights) for part in joined.parts)
        return joined._thinned() if held > 2 * self.most else joined

    def choices(self, loads: Array, amounts: Array) -> Choices:
        """The transport problem whose loads at the pass's price `amounts` are exactly `loads`."""
        thinned = self._thinned()
        (rows,) = thinned.parts
        weights = np.maximum(rows.weights, thinned.bar * rows.margins)
        fixed = loads - np.bincount(rows.clusters[:, 0], weights, len(loads))
        exact_within = np.median(rows.weights) / thinned.bar if thinned.bar else np.inf
        costs = rows.gaps - amounts[rows.clusters]
        return Choices(costs, rows.clusters, weights, fixed, exact_within)

    def _thinned(self) -> Margins:
        rows = _Drawn(*map(np.concatenate, zip(*self.parts, strict=True)))
        bar = max(self.bar, _bar(rows.priorities, self.most))
        kept = np.flatnonzero(rows.priorities > bar)
        kept = kept[rows.priorities[kept].argsort()]  # The order of the blocks must not matter.
        return Margins([_Drawn(*(column[kept] for column in rows))], bar, self.most)


def assign_with_margins(
    block: Block, centers: Array, metric: Metric, prices: Prices, most: int, all_rows: int
) -> tuple[Array, Array, Margins]:
    """Each row's cluster and its distance, and this block's part of the `Margins` of `all_rows`."""
    labels, own, margins = np.empty(len(block), dtype=np.int32), *np.empty((2, len(block)))
    for tile, distances, scores in scored_tiles(block, centers, metric, prices):
        labels[tile], least = smallest(scores)
        at_best = np.arange(len(scores)), labels[tile]
        own[tile], scores[at_best] = distances[at_best], np.inf
        margins[tile] = smallest(scores)[1] - least
    rows, weights = np.arange(len(block)), block.weights
    if block.has_repeats():
        _, rows, copy_of = np.unique(block.keys, return_index=True, return_inverse=True)
        weights = np.bincount(copy_of, weights)
    priorities = weights / np.maximum(margins[rows] * uniforms(block.keys[rows], 0), 1e-200)
    bar = _bar(priorities, 2 * most * len(block) // all_rows + 256)
    is_kept = priorities > bar
    rows, k = rows[is_kept], len(centers)
    shape = len(rows), k if k <= 2 * _MOST_OPTIONS else _MOST_OPTIONS
    clusters, gaps = np.empty(shape, dtype=np.int32), np.empty(shape)
    if len(rows):
        for tile, _, scores in scored_tiles(block.take(rows), centers, metric, prices):
            clusters[tile] = least_columns(scores.copy(), shape[1])
            gaps[tile] = np.take_along_axis(scores, clusters[tile], axis=1)
    drawn = _Drawn(
        priorities[is_kept], margins[rows], weights[is_kept], clusters, gaps - gaps[:, :1]
    )
    return labels, own, Margins([drawn], bar, most)


def _bar(priorities: Array, count: int) -> float:
    """The highest of the `priorities` that is not among the first `count`."""
    if len(priorities) <= count:
        return 0.0
    return float(np.partition(priorities, -count - 1)[-count - 1])
