"""Available-data distances between the rows of a block and complete centers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, TypeVar, cast

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import (
    Array,
    Matrix,
    is_sparse,
    row_squares,
    run_of,
    smallest,
    tiles,
    zero_holes,
)
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.distance import formulas, screening

T = TypeVar("T", bound=tuple[Array, ...])
Metric: TypeAlias = Literal["sqeuclidean", "euclidean", "cityblock", "cosine"]

# A result this much smaller than the terms behind it has lost seven digits: compute it directly.
_DOUBTFUL = 1e-7
# Where there is no direct formula, a result this much smaller is rounding noise around zero.
_NOISE = 1e-14
#: Distances that differ by less than this share are equal.
TIE = 1e-12
# Up to this many centers, copying the rows for a matrix product takes longer than it saves.
_FEW_CENTERS = 16
#: From this many centers on, they are taken in runs, and a fit takes the path for large k.
MANY_CENTERS = 1000


def pairwise_tiles(block: Block, centers: Array, metric: Metric) -> Iterator[tuple[slice, Array]]:
    """Yield a run of rows and its (rows, k) distances, so that (n, k) is never held."""
    is_cityblock = metric == "cityblock"
    suits_blas = block.complete and not is_cityblock and len(centers) > _FEW_CENTERS
    if metric != "cosine" and not suits_blas and compiled.takes(block.values):
        for tile in tiles(len(block), len(centers)):
            distances = compiled.pairs.to_all(block.values[tile], centers, is_cityblock)
            yield tile, _finish(distances, metric)
        return
    measure = _measure(block, centers, metric)
    for tile in tiles(len(block), measure.scratch):
        yield tile, _finish(_mended(measure, run_of(block.values, tile), centers, metric), metric)


def pairwise(block: Block, centers: Array, metric: Metric) -> Array:
    """All distances, (n, k)."""
    distances = np.empty((len(block), len(centers)))
    for tile, part in pairwise_tiles(block, centers, metric):
        distances[tile] = part
    return distances


def nearest(block: Block, centers: Array, metric: Metric, tie: float = TIE) -> tuple[Array, Array]:
    """The index of each row's nearest center and the distance to it, (n,) each.

    See `first_least` for `tie`.
    """
    if is_compiled(block, centers, metric):
        return _compiled(block, centers, metric, partial(_nearest_in_double, tie=tie))
    if not _has_many(block, centers, metric):
        return _nearest_in_double(block, centers, metric, tie)
    block, centers = as_points(block, metric), _unit(centers) if metric == "cosine" else centers
    labels = closest(block.values, centers, formulas.middle_of(centers))
    return labels, between_points(block, centers, labels, metric)


def is_compiled(block: Block, centers: Array, metric: Metric) -> bool:
    """Whether one compiled loop measures all the centers. Very many are left to `closest`."""
    is_direct = metric != "cosine" and compiled.takes(block.values)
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


def first_least(distances: Array, metric: Metric, tie: float = TIE) -> tuple[Array, Array]:
    """As `smallest`, but distances within the share `TIE` of the least count as equal.

    Ratings and categories often lie midway between two centers, where rounding must not decide.
    For city-block distance the share is `tie`, which is 0 in models of formats 1 and 2.
    """
    labels, least = smallest(distances)
    if tie := {"cityblock": tie, "cosine": 0.0}.get(metric, TIE):
        is_near = distances <= (least + tie * np.abs(least))[:, None]
        if np.count_nonzero(is_near) != len(labels):
            labels = is_near.argmax(axis=1)
    return labels, least


def _nearest_in_double(
    block: Block, centers: Array, metric: Metric, tie: float = TIE
) -> tuple[Array, Array]:
    measure, is_direct = _measure(block, centers, metric), _has_direct_form(block.values, metric)
    labels, least, sizes = np.empty(len(block), dtype=np.int32), *np.empty((2, len(block)))
    for tile in tiles(len(block), measure.scratch):
        distances, sizes[tile] = measure(rows := run_of(block.values, tile))
        if is_direct and (tie or metric != "cityblock"):
            labels[tile], least[tile] = _settled(distances, sizes[tile], rows, centers, metric)
        else:
            labels[tile], least[tile] = first_least(distances, metric, tie)
    # Most tiles have a few doubtful rows or none, so those of all the tiles are measured together.
    doubtful = np.flatnonzero(least < _DOUBTFUL * sizes)
    for tile in tiles(len(doubtful), measure.scratch):
        again = doubtful[tile]
        labels[again], least[again] = first_least(
            _mended(measure, block.values[again], centers, metric), metric, tie
        )
    return labels, _finish(least, metric)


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


def nearest_labels(block: Block, centers: Array, metric: Metric, tie: float = TIE) -> Array:
    """The labels of `nearest`, which come cheaper without the distances."""
    if _has_many(block, centers, metric):
        centers = _unit(centers) if metric == "cosine" else centers
        return closest(as_points(block, metric).values, centers, formulas.middle_of(centers))
    return nearest(block, centers, metric, tie)[0]


def closest(rows: Array, centers: Array, origin: Array) -> Array:
    """The nearest center of complete rows by Euclidean distance, for any number of centers.

    Products are in single precision around `origin`, and close calls are measured directly, so
    the answer for a row does not depend on the other rows. The first of equally near centers wins.
    """
    if (bounds := screening.for_centers(rows, centers, origin)) is None:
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
    (labels,), (squares,) = compiled.assign.nearest(unkeyed(rows), centers, "sqeuclidean")
    if len(tied := np.flatnonzero(labels < 0)):
        labels[tied] = _closest_in_numpy(rows[tied], centers, origin)
        squares[tied] = _direct(rows[tied], centers[labels[tied]], "sqeuclidean")
    return labels, squares


def _closest_in_numpy(rows: Array, centers: Array, origin: Array) -> Array:
    labels = np.empty(len(rows), dtype=np.int32)
    for tile, pairs in screening.contenders(rows, centers, origin):
        if pairs is None:
            labels[tile] = _nearest_in_double(Block.of(rows[tile]), centers, "sqeuclidean")[0]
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
    rows: Array, centers: Array, row: Array, center: Array, metric: Metric = "sqeuclidean"
) -> tuple[Array, Array]:
    """Of the (row, center) pairs, each row's first at the least distance, rounding aside."""
    order = np.lexsort((center, row))
    row, center, distances = row[order], center[order], np.empty(len(row))
    for tile in tiles(len(row), 2 * rows.shape[1], least=1):
        pairs = rows.take(row[tile], axis=0), centers.take(center[tile], axis=0)
        distances[tile] = _direct(*pairs, metric)
    _, starts, group = np.unique(row, return_index=True, return_inverse=True)
    least = np.minimum.reduceat(distances, starts)
    best = np.flatnonzero(distances <= least[group] * (1 + TIE))
    first = best[np.searchsorted(best, starts)]
    return row[first], center[first]


def as_points(block: Block, metric: Metric) -> Block:
    """Complete rows, placed so that the nearest prototype is that by Euclidean distance."""
    return replace(block, values=_unit(block.values)) if metric == "cosine" else block


def between_points(
    points: Block, centers: Array, labels: Array, metric: Metric, squares: Array | None = None
) -> Array:
    """`to_own_center` for the result of `as_points`. Under cosine the centers have length 1."""
    if squares is None:
        squares = to_own_center(points, centers, labels, "sqeuclidean")
    if metric != "cosine":
        return _finish(squares, metric)
    return np.where(squares < 2 * _NOISE, 0.0, squares / 2)


def nearest_two(block: Block, centers: Array, metric: Metric) -> tuple[Array, Array, Array, Array]:
    """Index and distance of the nearest center, then of the next nearest (infinite if k = 1)."""
    if len(centers) > 1 and metric != "cosine" and compiled.takes(block.values):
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
    if metric != "cosine" and compiled.takes(block.values):
        own = compiled.pairs.to_own(block.values, centers, labels, metric == "cityblock")
        return _finish(own, metric)
    own = np.empty(len(block))
    if _has_direct_form(block.values, metric):
        for tile in tiles(len(block), 2 * block.width, least=1):
            own[tile] = _direct(block.values[tile], centers[labels[tile]], metric)
        return _finish(own, metric)
    for tile, distances in pairwise_tiles(block, centers, metric):
        own[tile] = distances[np.arange(len(distances)), labels[tile]]
    return own


def _has_many(block: Block, centers: Array, metric: Metric) -> bool:
    """Whether `closest` applies, and the centers are so many that it pays."""
    if len(centers) < MANY_CENTERS or len(block) < 32 or metric == "cityblock":
        return False
    if not block.complete or is_sparse(block.values):
        return False
    return metric != "cosine" or bool(
        row_squares(centers).all() and row_squares(block.values).all()
    )


def _unit(points: Array) -> Array:
    points = points.astype(np.float64, copy=False)
    return points * formulas.inverse_root(row_squares(points))[:, None]


def _measure(block: Block, centers: Array, metric: Metric) -> formulas.Measure:
    if metric == "cosine":
        return formulas.Cosine(block, centers)
    dense = not is_sparse(block.values)
    if metric == "cityblock":
        return (formulas.DenseCityblock if dense else formulas.SparseCityblock)(block, centers)
    return (formulas.DenseSquares if dense else formulas.SparseSquares)(block, centers)


def _has_direct_form(rows: Matrix, metric: Metric) -> bool:
    return metric != "cosine" and not is_sparse(rows)


def _mended(measure: formulas.Measure, rows: Matrix, centers: Array, metric: Metric) -> Array:
    distances, sizes = measure(rows)
    if not _has_direct_form(rows, metric):
        distances[distances < _NOISE * sizes[:, None]] = 0.0
        return distances
    doubtful = np.flatnonzero(distances < _DOUBTFUL * sizes[:, None])
    for tile in tiles(len(doubtful), 2 * rows.shape[1], least=1):
        row, center = np.divmod(doubtful[tile], len(centers))
        distances[row, center] = _direct(rows[row], centers[center], metric)
    return distances


def _direct(rows: Array, partners: Array, metric: Metric) -> Array:
    gaps = rows - partners
    if metric == "cityblock":
        return np.fmax(np.abs(gaps), 0.0).sum(axis=1)
    squares = row_squares(gaps)
    return row_squares(zero_holes(gaps)) if np.isnan(squares).any() else squares


def _finish(distances: Array, metric: Metric) -> Array:
    return np.sqrt(distances, out=distances) if metric == "euclidean" else distances
