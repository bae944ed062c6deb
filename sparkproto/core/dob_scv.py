"""Distribution optimally balanced stratified cross-validation (DOB-SCV), for rows in memory.

A random free row and its nearest free neighbours form a group, and each fold gets one of them.
That is sequential and quadratic, so it runs within spatial buckets of bounded size.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkproto.core.arrays import Array, Matrix, fill_holes, is_sparse, stored, to_dense
from sparkproto.core.block import Block
from sparkproto.core.hashing import uniforms
from sparkproto.core.moments import Profile

# The method is exact within a bucket. All the distances among this many rows take 2 MB.
_BUCKET_ROWS = 512


def neighbour_order(block: Block, size: int, seed: int) -> Array:
    """The rows' indices, in consecutive groups of `size` neighbours. The last group may be short.

    Distances are Euclidean, and a hole lies at its feature's mean. Skipping holes would make the
    emptiest rows everyone's neighbours; this way rows with the same holes meet, and are spread.
    """
    if len(block) <= size:
        return np.arange(len(block))
    mean = Profile.of(block.reweighted(np.ones(len(block)))).mean
    points = block.values if block.complete else fill_holes(block.values, mean)
    if not is_sparse(points):
        points = points - mean
    points = points / (np.abs(stored(points)).max(initial=0.0) or 1.0)  # Squares must not overflow.
    turns = uniforms(block.keys, seed)
    buckets = _buckets(points, np.argsort(turns, kind="stable"), size)
    return np.concatenate([rows[_grouped(points[rows], size)] for rows in buckets])


def deal(weights: Array, folds: int, first: int = 0) -> Array:
    """A fold for each row of a sequence: every `folds` consecutive rows go to different folds.

    A short last group goes to the folds from `first` on. Where weights differ, the heavier row of
    a group goes to the fold that is lighter so far.
    """
    group, place = np.divmod(np.arange(len(weights)), folds)
    whole = len(weights) // folds
    # Each group starts one fold further on, or one fold would get all the farthest neighbours.
    dealt = (place + np.where(group < whole, group, first)) % folds
    if whole and weights.min() < weights.max():
        table = weights[: whole * folds].reshape(whole, folds)
        loads = np.bincount(dealt[table.size :], weights[table.size :], folds).astype(float)
        # The most uneven groups go first, which leaves the rest to even out what they did.
        for index in np.argsort(-np.ptp(table, axis=1), kind="stable"):
            heaviest = np.argsort(-table[index], kind="stable")
            lightest = np.argsort(loads)
            dealt[index * folds + heaviest] = lightest
            loads[lightest] += table[index, heaviest]
    return dealt.astype(np.int32)


def _buckets(points: Matrix, rows: Array, size: int) -> Iterator[Array]:
    """Halve `rows` across their longest direction, keeping their order within each half.

    Every bucket but the last holds a multiple of `size` rows.
    """
    if len(rows) <= max(_BUCKET_ROWS, 2 * size):
        yield rows
        return
    lower = np.zeros(len(rows), dtype=bool)
    ranked = np.argsort(_along_main_axis(points[rows]), kind="stable")
    lower[ranked[: len(rows) // (2 * size) * size]] = True
    yield from _buckets(points, rows[lower], size)
    yield from _buckets(points, rows[~lower], size)


def _along_main_axis(points: Matrix) -> Array:
    """Roughly the first principal component, by a few power iterations."""
    scores = uniforms(np.arange(points.shape[0], dtype=np.uint64), 0)
    for _ in range(4):
        scores = scores - scores.mean()
        scores = points @ (points.T @ (scores / (np.abs(scores).max() or 1.0)))
    return scores


def _grouped(points: Matrix, size: int) -> Array:
    """DOB-SCV's groups, one after another. Rows take their turns in the order given."""
    if not is_sparse(points):
        points = points - points[0]
    products = to_dense(points @ points.T)
    # Squared distances, but for a constant in each row; infinite once a row is taken.
    norms = products.diagonal().copy()
    order = []
    products *= -2
    np.fill_diagonal(products, -1e300)
    turn = 0
    for _ in range(len(norms) // size):
        while norms[turn] == np.inf:
            turn += 1
        distances = products[turn] + norms
        group = np.sort(distances.argpartition(size - 1)[:size])
        norms[group] = np.inf
        order.append(group)
    return np.concatenate([*order, np.flatnonzero(norms < np.inf)])
