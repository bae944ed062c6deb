"""Finding the nearest of many centers cheaply, wherever that cannot change the answer.

`contenders` compares *scores*, |c|² - 2x·c, in single precision. It keeps each center whose score
is within the worst possible rounding of the best, and the caller measures those directly.

`ShadowBounds` spares most of the scores. A point's *shadow* has its coordinates on some orthonormal
axes, and the length of what those leave out. Two shadows are never further apart than their points.
So a center cannot be the nearest if its shadow is further from the row's than some center is from
the row itself.
"""

from __future__ import annotations

import weakref
import zlib
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array, row_squares, tiles

Pairs: TypeAlias = tuple[Array, Array]

# Squared lengths in this range neither overflow single precision nor lose digits to underflow.
_MIN_SQUARE, _MAX_SQUARE = 1e-24, 1e32
_UNDERFLOW = 1e-36  # more than single precision can lose of a tiny squared length

# The rest decide only the speed. Work is counted in single-precision multiplications.
_TILE_ROWS = 1024  # enough for a product to run at full speed
_MAX_CLOSE_CENTERS = 64  # of a row; with more, a product in double precision is the faster way
_MIN_WORK_FOR_AXES = 10**9  # Below this much, finding axes does not pay.
_AXIS_COUNTS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # those that are tried
_CENTERS_FOR_AXES = 1024  # the most that the axes are fitted to
_TRIAL_ROWS = 192  # on which the work of each count of axes is measured

# The axes for the latest centers. Any axes give the same answer, so stale ones only cost time.
_latest: dict[tuple[int, ...], Array | None] = {}
# A pass brings the same centers for every block. Their bounds are kept for as long as they live.
_prepared: dict[int, tuple[Array, ShadowBounds]] = {}


def contenders(rows: Array, centers: Array, origin: Array) -> Iterator[tuple[slice, Pairs | None]]:
    """Yield a run of rows and the (row, center) pairs that hold each row's nearest center.

    Most rows have one pair. The run comes with None where single precision tells too little. The
    centers are taken in runs too, so the scores stay in the cache however many centers there are.
    """
    origin = origin.astype(rows.dtype)  # Floats are then centred without a detour through doubles.
    factors, longest = center_factors(centers - origin)
    for tile in tiles(len(rows), len(origin), least=_TILE_ROWS):
        yield tile, None if factors is None else _close_pairs(rows[tile], origin, factors, longest)


def _close_pairs(rows: Array, origin: Array, factors: Array, longest: float) -> Pairs | None:
    count, width = rows.shape
    left, norms = row_factors(rows, origin)
    if left is None:
        return None
    least = np.full(count, np.inf, dtype=np.float32)
    found = []
    held = 0
    for run in tiles(len(factors), count // 2, least=_TILE_ROWS // 2):
        scores = factors[run] @ left.T
        np.minimum(least, scores.min(axis=0), out=least)
        bar = (least + margin(least, norms, longest, width)).astype(np.float32)
        close = np.flatnonzero(scores <= bar)
        found.append((close + run.start * count, scores.ravel()[close]))
        held += len(close)
        if held > _MAX_CLOSE_CENTERS * count:
            return None
    places, scores = map(np.concatenate, zip(*found, strict=True))
    center, row = np.divmod(places, count)
    is_close = scores <= bar[row]
    return row[is_close], center[is_close]


def row_factors(rows: Array, origin: Array) -> tuple[Array | None, Array]:
    """[x, 1] around `origin` in single precision, or None if it does not fit, and each |x|²."""
    factors = np.empty((len(rows), rows.shape[1] + 1), dtype=np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        np.subtract(rows, origin, out=factors[:, :-1], casting="same_kind")
        factors[:, -1] = 1.0
        norms = row_squares(factors[:, :-1]).astype(np.float64)
    return factors if norms.max() < _MAX_SQUARE else None, norms


def center_factors(centers: Array) -> tuple[Array | None, float]:
    """[-2c, |c|²] in single precision, or None if it does not fit, and the greatest |c|²."""
    lengths = row_squares(centers)
    longest = lengths.max()
    if not _MIN_SQUARE < longest < _MAX_SQUARE:
        return None, longest
    factors = np.empty((len(centers), centers.shape[1] + 1), dtype=np.float32)
    factors[:, :-1] = centers
    factors[:, -1] = -lengths / 2
    factors *= -2
    return factors, longest


def margin(least: Array, norms: Array, longest: float, width: int) -> Array:
    """How far above the `least` score that of the truly nearest center can lie.

    A score is off by at most (d + 4) · 2⁻²⁴ · (2|x||c| + |c|²). The last factor is bounded by the
    longest center or, since |c| ≤ |x| + |x - c|, by the winner's distance, whichever gives less.
    """
    terms = np.minimum(2 * np.sqrt(norms * longest) + longest, 9 * norms + 3 * least)
    return rounding(width) * terms + _MIN_SQUARE


def rounding(width: int) -> float:
    """The share of its terms by which two scores can be off together."""
    return (width + 4) * 2.0**-23


def shadow_bounds(rows: Array, centers: Array, origin: Array) -> ShadowBounds | None:
    """None where finding axes does not pay, or the bounds would leave too many centers."""
    if len(rows) * centers.size < _MIN_WORK_FOR_AXES or min(centers.shape) < 4 * _AXIS_COUNTS[0]:
        return None
    if (kept := _prepared.get(id(centers))) and np.array_equal(kept[0], centers):
        return kept[1]
    key = (*centers.shape, zlib.crc32(centers[:: len(centers) // 16 + 1].tobytes()))
    axes = _latest.get(key)
    is_known = key in _latest
    if is_known and axes is None:
        return None
    factors, longest = center_factors(centers - origin)
    if factors is None:
        return None
    if axes is None:
        axes = _best_axes(rows[:: len(rows) // _TRIAL_ROWS + 1], origin, factors, longest)
        _latest.clear()
        _latest[key] = axes
    if axes is None:
        return None
    bounds = ShadowBounds(origin.copy(), factors, longest, axes)
    _prepared[id(centers)] = centers.copy(), bounds
    weakref.finalize(centers, _prepared.pop, id(centers), None)
    return bounds


class ShadowBounds:
    """For the centers that have these `center_factors`, and (d, m) `axes`."""

    def __init__(self, origin: Array, factors: Array, longest: float, axes: Array) -> None:
        self._origin, self._factors, self._longest, self._axes = origin, factors, longest, axes
        k, width = factors[:, :-1].shape
        count = axes.shape[1]
        self._shadows = self._shadows_of(factors, 4 * factors[:, -1])
        self._shadows[:, -2] *= -1  # as the coordinates of the factors are negated
        #: The work on a row: of a product with all the centers, and of one score on its own.
        self.product_work = k * (width + 14)
        self._pair_work = 20 * width + 2000
        self._bound_work = k * (count + 30) + axes.size

    def pairs(self, rows: Array) -> Pairs:
        """The (row, center) pairs that hold each row's nearest; none where too many remain."""
        row, center, scores, norms = self._remaining(rows)
        least = np.full(len(rows), np.inf, dtype=np.float32)
        np.minimum.at(least, row, scores)
        is_close = scores <= (least + margin(least, norms, self._longest, rows.shape[1]))[row]
        return row[is_close], center[is_close]

    def labels(self, rows: Array, centers: Array) -> Array:
        """The nearest centers by the compiled loop; -1 for a tie, or where too many remain."""
        search = compiled.assign.Search(centers, self._shadows)
        width, count = self._axes.shape
        labels = np.full(len(rows), -1, dtype=np.int32)
        # This is the bar of `_remaining`, for the score |x - c|² - |x|² and the second `margin`.
        slack = (np.sqrt(count) + 2) * rounding(width)
        for tile in tiles(len(rows), width, least=_TILE_ROWS):
            left, norms = row_factors(rows[tile], self._origin)
            if left is not None:
                offsets = (6 * slack - 1) * norms + _MIN_SQUARE * (np.sqrt(count) + 2)
                shadows = self._shadows_of(left, norms)
                most = self.product_work // self._pair_work
                labels[tile] = search.labels(rows[tile], shadows, 1 + 3 * slack, offsets, most)
        return labels

    def work(self, probes: Array) -> float:
        """The mean work on one of these rows, with the product for those that have no pair."""
        counts = np.bincount(self._remaining(probes)[0], minlength=len(probes))
        after = np.where(counts > 0, counts * self._pair_work, self.product_work)
        return self._bound_work + float(after.mean())

    def _remaining(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """The row, center and score of each pair that is not ruled out, and the rows' norms."""
        left, norms = row_factors(rows, self._origin)
        if left is None:
            nothing = np.empty(0, dtype=np.intp)
            return nothing, nothing, nothing, np.zeros(len(rows))
        width, count = self._axes.shape
        k = len(self._factors)
        shadows = self._shadows_of(left, norms)
        found = []
        for run in tiles(len(rows), k // 4, least=64):
            bounds = shadows[run] @ self._shadows.T
            bar = np.einsum("ij,ij->i", left[run], self._factors[bounds.argmin(axis=1)])
            # Along the axes, a point's coordinates are off by √m times the rounding of a score.
            bar += (np.sqrt(count) + 2) * margin(bar, norms[run], self._longest, width)
            row, center = np.divmod(np.flatnonzero(bounds <= bar[:, None]), k)
            is_kept = (np.bincount(row) * self._pair_work <= self.product_work)[row]
            found.append((row[is_kept] + run.start, center[is_kept]))
        row, center = map(np.concatenate, zip(*found, strict=True))
        scores = np.empty(len(row), dtype=np.float32)
        for run in tiles(len(row), 2 * width, least=1):
            ours = left.take(row[run], axis=0)
            theirs = self._factors.take(center[run], axis=0)
            scores[run] = np.einsum("ij,ij->i", ours, theirs)
        return row, center, scores, norms

    def _shadows_of(self, factors: Array, norms: Array) -> Array:
        """Factors with a shadow in place of each point, whose squared length is in `norms`."""
        width, count = self._axes.shape
        along = factors[:, :-1] @ self._axes
        # The subtraction cancels. A rest that is too long keeps the bound, a short one would not.
        rest = (1 + np.sqrt(count) * (width + 4) * 2.0**-22) * norms - row_squares(along)
        lengths = np.sqrt(rest + _UNDERFLOW).astype(np.float32)
        return np.column_stack([along, lengths, factors[:, -1]])


def _best_axes(probes: Array, origin: Array, factors: Array, longest: float) -> Array | None:
    """As many of the centers' leading axes as leave the least work, or None if it is too much."""
    sampled = factors[:: -(-len(factors) // _CENTERS_FOR_AXES), :-1].astype(np.float64)
    counts = [count for count in _AXIS_COUNTS if 3 * count <= min(sampled.shape)]
    axes = _leading_axes(sampled, counts[-1])
    best = None
    least = np.inf
    for count in reversed(counts):
        fewer = axes[:, :count].astype(np.float32, order="C")
        bounds = ShadowBounds(origin, factors, longest, fewer)
        if (work := bounds.work(probes)) > least:
            break
        best = fewer if work < 0.7 * bounds.product_work else None
        least = work
    return best


def _leading_axes(points: Array, count: int) -> Array:
    """(d, count), near the principal axes and in their order, by orthogonal iteration."""
    axes = points[:count].T
    for _ in range(3):
        axes = np.linalg.qr(points.T @ (points @ axes))[0]
    return axes
