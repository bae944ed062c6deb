"""Available-data distances between the rows of a block and complete centers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array, Matrix, is_sparse, middle_of, row_squares, smallest, tiles
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.distance import formulas, screening
from sparkproto.core.distance.metrics import NOISE_SHARE, SQEUCLIDEAN, TIE, Metric

T = TypeVar("T", bound=tuple[Array, ...])

# A result this much smaller than the terms behind it has lost seven digits: compute it directly.
_CANCELLATION_SHARE = 1e-7
# Up to this many centers, copying the rows for a matrix product takes longer than it saves.
_FEW_CENTERS = 16
#: From this many centers on, they are taken in runs, and a fit takes the path for large k.
MANY_CENTERS = 1000


def pairwise_tiles(block: Block, centers: Array, metric: Metric) -> Iterator[tuple[slice, Array]]:
    """Yield a run of rows and its (rows, k) distances, so that (n, k) is never held."""
    if _is_lone(block, metric):
        yield slice(0, 1), metric.finish(metric.direct(block.values, centers))[None]
        return
    suits_blas = block.complete and not metric.is_absolute and len(centers) > _FEW_CENTERS
    if not metric.is_directional and not suits_blas and compiled.takes(block.values):
        for tile in tiles(len(block), len(centers)):
            distances = compiled.pairs.to_all(block.values[tile], centers, metric.is_absolute)
            yield tile, metric.finish(distances)
        return
    measure = metric.formula(block, centers)
    for tile in tiles(len(block), measure.scratch):
        yield tile, metric.finish(_mended(measure, block.values[tile], centers, metric))


def pairwise(block: Block, centers: Array, metric: Metric) -> Array:
    """All distances, (n, k)."""
    distances = np.empty((len(block), len(centers)))
    for tile, part in pairwise_tiles(block, centers, metric):
        distances[tile] = part
    return distances


def nearest(block: Block, centers: Array, metric: Metric) -> tuple[Array, Array]:
    """The index of each row's nearest center and the distance to it, (n,) each."""
    if _is_lone(block, metric):
        labels, least = first_least(metric.direct(block.values, centers)[None], metric)
        return labels.astype(np.int32), metric.finish(least)
    if is_compiled(block, centers, metric):
        return _compiled(block, centers, metric, _nearest_in_double)
    if not _has_many(block, centers, metric):
        return _nearest_in_double(block, centers, metric)
    block = as_points(block, metric)
    centers = metric.as_points(centers)
    labels = closest(block.values, centers, middle_of(centers))
    return labels, between_points(block, centers, labels, metric)


def is_compiled(block: Block, centers: Array, metric: Metric) -> bool:
    """Whether one compiled loop measures all the centers. Very many are left to `closest`."""
    is_direct = not metric.is_directional and compiled.takes(block.values)
    return is_direct and not _has_many(block, centers, metric)


def _compiled(
    block: Block, centers: Array, metric: Metric, reference: Callable[..., T], ranks: int = 1
) -> T:
    """The result of `reference`, which itself only settles the ties."""
    labels, distances = compiled.assign.nearest(block, centers, metric, ranks)
    found = [part for pair in zip(labels, distances, strict=True) for part in pair]
    if labels.min() < 0:
        tied = np.flatnonzero((labels < 0).any(axis=0))
        for part, settled in zip(found, reference(block.take(tied), centers, metric), strict=True):
            part[tied] = settled
    return cast(T, tuple(found))


def first_least(distances: Array, metric: Metric) -> tuple[Array, Array]:
    """As `smallest`, but distances within the metric's `tie` of the least count as equal."""
    labels, least = smallest(distances)
    if tie := metric.tie:
        is_near = distances <= (least + tie * np.abs(least))[:, None]
        if np.count_nonzero(is_near) != len(labels):
            labels = is_near.argmax(axis=1)
    return labels, least


def _nearest_in_double(block: Block, centers: Array, metric: Metric) -> tuple[Array, Array]:
    block = block.in_double()
    measure = metric.formula(block, centers)
    if isinstance(measure, formulas.SparseSquares) and block.complete and compiled.is_on():
        labels, least = compiled.sparse.nearest(
            measure.centred(block.values), measure.points, measure.norms, metric.tie, NOISE_SHARE
        )
        return labels, metric.finish(least)
    is_direct = _has_direct_form(block.values, metric)
    labels = np.empty(len(block), dtype=np.int32)
    least, sizes = np.empty((2, len(block)))
    for tile in tiles(len(block), measure.scratch):
        rows = block.values[tile]
        distances, sizes[tile] = measure(rows)
        if is_direct and metric.tie:
            labels[tile], least[tile] = _settled(distances, sizes[tile], rows, centers, metric)
        else:
            labels[tile], least[tile] = first_least(distances, metric)
    # Most tiles have a few doubtful rows or none, so those of all the tiles are measured together.
    doubtful = np.flatnonzero(least < _CANCELLATION_SHARE * sizes)
    for tile in tiles(len(doubtful), measure.scratch):
        again = doubtful[tile]
        labels[again], least[again] = first_least(
            _mended(measure, block.values[again], centers, metric), metric
        )
    return labels, metric.finish(least)


def _settled(
    distances: Array, sizes: Array, rows: Array, centers: Array, metric: Metric
) -> tuple[Array, Array]:
    """`first_least`, with the calls that a fast formula is too coarse for measured directly."""
    labels, least = smallest(distances)
    is_near = distances <= (least + TIE * (least + sizes))[:, None]
    if np.count_nonzero(is_near) > len(labels):
        row, center = np.divmod(np.flatnonzero(is_near), len(centers))
        is_contested = np.bincount(row)[row] > 1
        row, center = _winners(rows, centers, row[is_contested], center[is_contested], metric)
        labels[row] = center
    return labels, least


def nearest_labels(block: Block, centers: Array, metric: Metric) -> Array:
    """The labels of `nearest`, which come cheaper without the distances."""
    if _has_many(block, centers, metric):
        centers = metric.as_points(centers)
        return closest(as_points(block, metric).values, centers, middle_of(centers))
    return nearest(block, centers, metric)[0]


def closest(rows: Array, centers: Array, origin: Array) -> Array:
    """The nearest center of complete rows by Euclidean distance, for any number of centers.

    Products are in single precision around `origin`, and close calls are measured directly, so
    the answer for a row does not depend on the other rows. The first of equally near centers wins.
    """
    if (bounds := screening.shadow_bounds(rows, centers, origin)) is None:
        return closest_by_product(rows, centers, origin)[0]
    if compiled.takes(rows):
        labels = bounds.labels(rows, centers)
    else:
        labels = np.full(len(rows), -1, dtype=np.int32)
        for tile in tiles(len(rows), rows.shape[1], least=1024):
            _settle(labels[tile], rows[tile], centers, *bounds.pairs(rows[tile]))
    if len(left := np.flatnonzero(labels < 0)):
        labels[left] = closest_by_product(rows[left], centers, origin)[0]
    return labels


def closest_by_product(rows: Array, centers: Array, origin: Array) -> tuple[Array, Array | None]:
    """`closest` without lower bounds, whose axes do not pay for centers that are met only once.

    The squared distances come with it where they cost nothing more.
    """
    if not compiled.takes(rows) or centers.size > compiled.assign.MOST_CENTER_VALUES:
        return _closest_in_numpy(rows, centers, origin), None
    (labels,), (squares,) = compiled.assign.nearest(unkeyed(rows), centers, SQEUCLIDEAN)
    if len(tied := np.flatnonzero(labels < 0)):
        labels[tied] = _closest_in_numpy(rows[tied], centers, origin)
        squares[tied] = SQEUCLIDEAN.direct(rows[tied], centers[labels[tied]])
    return labels, squares


def _closest_in_numpy(rows: Array, centers: Array, origin: Array) -> Array:
    labels = np.empty(len(rows), dtype=np.int32)
    for tile, pairs in screening.contenders(rows, centers, origin):
        if pairs is None:
            labels[tile] = _nearest_in_double(Block.of(rows[tile]), centers, SQEUCLIDEAN)[0]
        else:
            _settle(labels[tile], rows[tile], centers, *pairs)
    return labels


def _settle(labels: Array, rows: Array, centers: Array, row: Array, center: Array) -> None:
    """Label each row that has a (row, center) pair with the nearest of its centers."""
    labels[row] = center
    if (is_contested := np.bincount(row)[row] > 1).any():
        row, center = _winners(rows, centers, row[is_contested], center[is_contested])
        labels[row] = center


def _winners(
    rows: Array, centers: Array, row: Array, center: Array, metric: Metric = SQEUCLIDEAN
) -> tuple[Array, Array]:
    """Of the (row, center) pairs, each row's first at the least distance, rounding aside."""
    order = np.lexsort((center, row))
    row, center = row[order], center[order]
    distances = np.empty(len(row))
    for tile in tiles(len(row), 2 * rows.shape[1], least=1):
        pairs = rows.take(row[tile], axis=0), centers.take(center[tile], axis=0)
        distances[tile] = metric.direct(*pairs)
    _, starts, group = np.unique(row, return_index=True, return_inverse=True)
    least = np.minimum.reduceat(distances, starts)
    best = np.flatnonzero(distances <= least[group] * (1 + TIE))
    first = best[np.searchsorted(best, starts)]
    return row[first], center[first]


def as_points(block: Block, metric: Metric) -> Block:
    """Complete rows, placed so that the nearest prototype is that by Euclidean distance."""
    return replace(block, values=metric.as_points(block.values)) if metric.is_directional else block


def between_points(
    points: Block, centers: Array, labels: Array, metric: Metric, squares: Array | None = None
) -> Array:
    """`to_own_center` for the result of `as_points`. Under cosine the centers have length 1."""
    if squares is None:
        squares = to_own_center(points, centers, labels, SQEUCLIDEAN)
    return metric.from_squares(squares)


def nearest_two(block: Block, centers: Array, metric: Metric) -> tuple[Array, Array, Array, Array]:
    """Index and distance of the nearest center, then of the next nearest (infinite if k = 1)."""
    if len(centers) > 1 and not metric.is_directional and compiled.takes(block.values):
        return _compiled(block, centers, metric, _nearest_two, ranks=2)
    return _nearest_two(block, centers, metric)


def _nearest_two(block: Block, centers: Array, metric: Metric) -> tuple[Array, Array, Array, Array]:
    labels, values = np.empty((2, len(block)), dtype=np.int32), np.empty((2, len(block)))
    for tile, distances in pairwise_tiles(block, centers, metric):
        labels[0, tile], values[0, tile] = first_least(distances, metric)
        distances[np.arange(len(distances)), labels[0, tile]] = np.inf
        labels[1, tile], values[1, tile] = smallest(distances)
    return labels[0], values[0], labels[1], values[1]


def to_own_center(block: Block, centers: Array, labels: Array, metric: Metric) -> Array:
    """The distance from each row to the center that `labels` gives it, (n,)."""
    if not metric.is_directional and compiled.takes(block.values):
        own = compiled.pairs.to_own(block.values, centers, labels, metric.is_absolute)
        return metric.finish(own)
    own = np.empty(len(block))
    if _has_direct_form(block.values, metric):
        for tile in tiles(len(block), 2 * block.width, least=1):
            own[tile] = metric.direct(block.values[tile], centers[labels[tile]])
        return metric.finish(own)
    for tile, distances in pairwise_tiles(block, centers, metric):
        own[tile] = distances[np.arange(len(distances)), labels[tile]]
    return own


def _has_many(block: Block, centers: Array, metric: Metric) -> bool:
    """Whether `closest` applies, and the centers are so many that it pays."""
    if len(centers) < MANY_CENTERS or len(block) < 32 or metric.is_absolute:
        return False
    if not block.complete or is_sparse(block.values):
        return False
    return not metric.is_directional or bool(
        row_squares(centers).all() and row_squares(block.values).all()
    )


def _is_lone(block: Block, metric: Metric) -> bool:
    """Whether the block is one row, which is measured sooner than a formula is prepared."""
    return len(block) == 1 and metric.tie > 0 and _has_direct_form(block.values, metric)


def _has_direct_form(rows: Matrix, metric: Metric) -> bool:
    return not metric.is_directional and not is_sparse(rows)


def _mended(measure: formulas.Measure, rows: Matrix, centers: Array, metric: Metric) -> Array:
    distances, sizes = measure(rows)
    if not _has_direct_form(rows, metric):
        distances[distances < NOISE_SHARE * sizes[:, None]] = 0.0
        return distances
    doubtful = np.flatnonzero(distances < _CANCELLATION_SHARE * sizes[:, None])
    for tile in tiles(len(doubtful), 2 * rows.shape[1], least=1):
        row, center = np.divmod(doubtful[tile], len(centers))
        distances[row, center] = metric.direct(rows[row], centers[center])
    return distances
