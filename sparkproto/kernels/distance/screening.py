"""Nearest centers in single precision, for the rows where rounding cannot change the answer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from sparkproto.kernels.arrays import Array, row_squares, tiles

# Squared lengths in this range neither overflow single precision nor lose digits to underflow.
SHORTEST, _LONGEST = 1e-24, 1e32
_ROWS_AT_ONCE = 1024
# With more contenders than this for each row, a product in double precision is the faster way.
_MOST_PAIRS = 64

Pairs: TypeAlias = tuple[Array, Array]


def contenders(rows: Array, centers: Array, origin: Array) -> Iterator[tuple[slice, Pairs | None]]:
    """Yield a run of rows and the (row, center) pairs that hold each row's nearest center.

    Most rows have one pair. The run comes with None where single precision tells too little. The
    centers are taken in runs too, so the scores stay in the cache however many centers there are.
    """
    origin = origin.astype(rows.dtype)  # Floats are then centred without a detour through doubles.
    factors, longest = center_factors(centers - origin)
    for tile in tiles(len(rows), len(origin), least=_ROWS_AT_ONCE):
        yield tile, None if factors is None else _close_pairs(rows[tile], origin, factors, longest)


def _close_pairs(rows: Array, origin: Array, factors: Array, longest: float) -> Pairs | None:
    (count, width), (left, norms) = rows.shape, row_factors(rows, origin)
    if left is None:
        return None
    least, found, held = np.full(count, np.inf, dtype=np.float32), [], 0
    for run in tiles(len(factors), count // 2, least=_ROWS_AT_ONCE // 2):
        scores = factors[run] @ left.T
        np.minimum(least, scores.min(axis=0), out=least)
        bar = (least + margin(least, norms, longest, width)).astype(np.float32)
        close = np.flatnonzero(scores <= bar)
        found.append((close + run.start * count, scores.ravel()[close]))
        held += len(close)
        if held > _MOST_PAIRS * count:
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
    return factors if norms.max() < _LONGEST else None, norms


def center_factors(centers: Array) -> tuple[Array | None, float]:
    """[-2c, |c|²] in single precision, or None if it does not fit, and the greatest |c|²."""
    lengths = row_squares(centers)
    longest = lengths.max()
    if not SHORTEST < longest < _LONGEST:
        return None, longest
    factors = np.empty((len(centers), centers.shape[1] + 1), dtype=np.float32)
    factors[:, :-1], factors[:, -1] = centers, -lengths / 2
    factors *= -2
    return factors, longest


def margin(least: Array, norms: Array, longest: float, width: int) -> Array:
    """How far above the `least` score that of the truly nearest center can lie.

    A score is off by at most (d + 4) · 2⁻²⁴ · (2|x||c| + |c|²). The last factor is bounded by the
    longest center or, since |c| ≤ |x| + |x - c|, by the winner's distance, whichever gives less.
    """
    terms = np.minimum(2 * np.sqrt(norms * longest) + longest, 9 * norms + 3 * least)
    return rounding(width) * terms + SHORTEST


def rounding(width: int) -> float:
    """The share of its terms by which two scores can be off together."""
    return (width + 4) * 2.0**-23
