"""Nearest centers in single precision, for the rows where rounding cannot change the answer."""

from __future__ import annotations

import numpy as np

from sparkproto.kernels.arrays import Array, is_sparse, row_squares, tiles
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.formulas import origin_for

# Below this many distances, the extra calls cost more than the product saves.
_LEAST_DISTANCES = 40_000
# Squared lengths in this range neither overflow single precision nor lose digits to underflow.
_SHORTEST, _LONGEST = 1e-24, 1e32


def suits(block: Block, k: int) -> bool:
    """Whether the rows can be screened against `k` centers, and it pays."""
    # With many centers and few features, comparing the scores outweighs the cheaper product.
    pays = len(block) * k >= _LEAST_DISTANCES and k <= 32 + block.width**2
    return pays and block.complete and not is_sparse(block.values)


def screen(block: Block, centers: Array) -> tuple[Array, Array]:
    """Each row's nearest center by Euclidean distance, and the rows for which that is in doubt.

    Centers are scored by |c|² - 2x·c. A row is sure if one of them wins by more than the rounding.
    """
    (k, width), origin = centers.shape, origin_for(block, centers)
    moves = origin.any()
    centers = centers - origin if moves else centers
    lengths = row_squares(centers)
    longest = lengths.max()
    if not _SHORTEST < longest < _LONGEST:
        return np.zeros(len(block), dtype=np.int32), np.arange(len(block))
    factors = np.empty((k, width + 1), dtype=np.float32)
    factors[:, :width], factors[:, width] = centers, -lengths / 2
    factors *= -2

    places = np.arange(k, dtype=np.min_scalar_type(k))
    labels, rivals = np.empty((2, len(block)), dtype=places.dtype)
    norms = np.empty(len(block)) if moves else block.squares
    with np.errstate(over="ignore", invalid="ignore"):
        for tile in tiles(len(block), (k + width) // 4):
            rows = block.values[tile]
            if moves:
                rows = rows - origin
                norms[tile] = row_squares(rows)
            left = np.empty((len(rows), width + 1), dtype=np.float32)
            left[:, :width], left[:, width] = rows, 1.0
            # With a row of scores for each center, every step below is a long vector loop.
            scores = factors @ left.T
            least = scores.min(axis=0)
            least += _margin(least, norms[tile], longest, width)
            is_close = (scores <= least).view(np.uint8)
            rivals[tile] = is_close.sum(axis=0, dtype=places.dtype)
            labels[tile] = np.einsum("k,kn->n", places, is_close)
    return labels.astype(np.int32), np.flatnonzero((rivals != 1) | (norms > _LONGEST))


def _margin(least: Array, norms: Array, longest: float, width: int) -> Array:
    """How far above the `least` score that of the truly nearest center can lie.

    A score is off by at most (d + 4) · 2⁻²⁴ · (2|x||c| + |c|²). The last factor is bounded by the
    longest center or, since |c| ≤ |x| + |x - c|, by the winner's distance, whichever gives less.
    """
    terms = np.minimum(2 * np.sqrt(norms * longest) + longest, 9 * norms + 3 * least)
    return (width + 4) * 2.0**-23 * terms + _SHORTEST
