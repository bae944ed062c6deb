"""Distances in single precision from a tile of rows to every center, and how far they can be off.

The tile is transposed, so the rows run along the lanes and four centers are measured at a time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkproto.core.compiled.jit import Doubles, Floats, OutFloats, step
from sparkproto.core.compiled.lanes import (
    FEATURES,
    ROWS,
    fma,
    if_known,
    if_less,
    keep_apart,
    keep_rolled,
    load,
    load_row,
    magnitude,
    spanned,
    splat,
    spread,
    store,
    store_transposed,
    total,
)

#: The formulas: |x|² - 2x·c + |c|² for complete rows, Σ (x - c)², and Σ |x - c|.
PRODUCT, SQUARES, CITYBLOCK = range(3)
#: Centers that are measured at a time.
GROUP = 4
#: Where the results for a tile's rows lie, `ROWS` of each.
SIZE, LEAST, SECOND, WINNER, RESULTS = (ROWS * place for place in range(5))
#: More than the share within which the reference takes distances for equal.
TIE_MARGIN = 2e-12
# Features that are transposed together, so that their lines stay in the first cache.
_STRIP_FEATURES = 32


@step
def line_start(room: OutFloats) -> int:
    """The first place at which a line of the cache begins, so that no vector straddles two."""
    return (-room.ctypes.data % 64) // 4


@step
def pack_centers(centers: Doubles, k: int, origin: Doubles, form: int, packed: OutFloats) -> float:
    """Returns the scale that puts the centers near 1.

    Each group of them gets its |c|², and then for every feature its -2c, or without a product -c.
    """
    span = len(origin)
    reach = splat(0.0)
    zero = splat(0.0)
    for center in range(k):
        for j in range(0, span, FEATURES):
            keep_rolled()
            gap = magnitude(load(centers, center * span + j) - load(origin, j))
            reach = if_less(reach, gap, gap, reach)
    scale = 1 / total(reach) if total(reach) > 1e-150 else 1.0
    factor = splat(-2 * scale if form == PRODUCT else -scale)
    for center in range(0, k, GROUP):
        at = center * (span + 1)
        p = q = r = s = zero
        for j in range(0, span, FEATURES):
            keep_rolled()
            a = _centred(centers, center * span, origin, j) * factor
            b = _centred(centers, min(center + 1, k - 1) * span, origin, j) * factor
            c = _centred(centers, min(center + 2, k - 1) * span, origin, j) * factor
            d = _centred(centers, min(center + 3, k - 1) * span, origin, j) * factor
            store_transposed(packed, at + GROUP * (j + 1), GROUP, a, b, c, d)
            p, q, r, s = fma(a, a, p), fma(b, b, q), fma(c, c, r), fma(d, d, s)
        packed[at], packed[at + 1] = total(p) / 4, total(q) / 4
        packed[at + 2], packed[at + 3] = total(r) / 4, total(s) / 4
    return scale


@step
def _centred(centers: Doubles, at: int, origin: Doubles, j: int) -> Any:
    gap = load(centers, at + j) - load(origin, j)
    return if_known(gap, gap)


@step
def transpose(
    values: Doubles,
    first: int,
    last: int,
    width: int,
    origin: Doubles,
    scale: float,
    tile: OutFloats,
) -> None:
    """The rows from `first` to `last` into `tile`. The last of them fills the lanes left over."""
    factor = splat(scale)
    for start in range(0, width, _STRIP_FEATURES):
        for row in range(0, ROWS, 4):
            keep_rolled()
            a, b = min(first + row, last) * width, min(first + row + 1, last) * width
            c, d = min(first + row + 2, last) * width, min(first + row + 3, last) * width
            for j in range(start, min(start + _STRIP_FEATURES, width), FEATURES):
                keep_rolled()
                middle = load(origin, j)
                store_transposed(
                    tile,
                    j * ROWS + row,
                    ROWS,
                    (load_row(values, a + j) - middle) * factor,
                    (load_row(values, b + j) - middle) * factor,
                    (load_row(values, c + j) - middle) * factor,
                    (load_row(values, d + j) - middle) * factor,
                )


@step
def score_tile(
    tile: OutFloats,
    marks: OutFloats,
    width: int,
    packed: Floats,
    k: int,
    form: int,
    scores: OutFloats,
    results: OutFloats,
) -> None:
    """The (k, `ROWS`) distances into `scores`, and those to the origin into `SIZE`."""
    size = splat(np.float32(0))
    for j in range(0, width * ROWS, ROWS):
        keep_rolled()
        x = load(tile, j)
        if form != PRODUCT:
            store(marks, j, if_known(x, splat(np.float32(1))))
            x = if_known(x, x)
            store(tile, j, x)
        size = size + magnitude(x) if form == CITYBLOCK else fma(x, x, size)
    store(results, SIZE, size)
    if form == PRODUCT:
        products(tile, width, packed, k, scores, results)
    else:
        _gaps(tile, marks, width, packed, k, form, scores)


@step
def products(
    tile: Floats, width: int, packed: Floats, k: int, scores: OutFloats, results: Floats
) -> None:
    """A row's `SIZE`, plus a center's first packed value, plus the product with the others."""
    keep_apart()
    for center in range(0, k, GROUP):
        at = center * (spanned(width) + 1)
        size = load(results, SIZE)
        a, b = size + spread(packed, at), size + spread(packed, at + 1)
        c, d = size + spread(packed, at + 2), size + spread(packed, at + 3)
        for j in range(0, width * ROWS, ROWS):
            keep_rolled()
            x = load(tile, j)
            at = at + GROUP
            a, b = fma(x, spread(packed, at), a), fma(x, spread(packed, at + 1), b)
            c, d = fma(x, spread(packed, at + 2), c), fma(x, spread(packed, at + 3), d)
        _store_group(scores, center, a, b, c, d)


@step
def _gaps(
    tile: Floats, marks: Floats, width: int, packed: Floats, k: int, form: int, scores: OutFloats
) -> None:
    keep_apart()
    if form == CITYBLOCK:  # With a constant, each branch becomes a loop without a test in it.
        _sum_gaps(tile, marks, width, packed, k, True, scores)
    else:
        _sum_gaps(tile, marks, width, packed, k, False, scores)


@step
def _sum_gaps(
    tile: Floats,
    marks: Floats,
    width: int,
    packed: Floats,
    k: int,
    is_cityblock: bool,
    scores: OutFloats,
) -> None:
    for center in range(0, k, GROUP):
        at = center * (spanned(width) + 1)
        a = b = c = d = splat(np.float32(0))
        for j in range(0, width * ROWS, ROWS):
            x = load(tile, j)
            mark = load(marks, j)
            at = at + GROUP
            a = plus_gap(a, fma(mark, spread(packed, at), x), is_cityblock)
            b = plus_gap(b, fma(mark, spread(packed, at + 1), x), is_cityblock)
            c = plus_gap(c, fma(mark, spread(packed, at + 2), x), is_cityblock)
            d = plus_gap(d, fma(mark, spread(packed, at + 3), x), is_cityblock)
        _store_group(scores, center, a, b, c, d)


@step
def plus_gap(running: Any, gap: Any, is_cityblock: bool) -> Any:
    keep_rolled()
    return running + magnitude(gap) if is_cityblock else fma(gap, gap, running)


@step
def _store_group(scores: OutFloats, center: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(scores, center * ROWS, a)
    store(scores, (center + 1) * ROWS, b)
    store(scores, (center + 2) * ROWS, c)
    store(scores, (center + 3) * ROWS, d)


@step
def two_least(scores: Floats, k: int, results: OutFloats) -> None:
    """Each row's `LEAST` and `SECOND` score, and the `WINNER`, which has the least."""
    least = second = splat(np.float32(np.inf))
    winner = splat(np.float32(0))
    for center in range(k):
        keep_rolled()
        score = load(scores, center * ROWS)
        winner = if_less(score, least, splat(np.float32(center)), winner)
        loser = if_less(score, least, least, score)
        second = if_less(loser, second, loser, second)
        least = if_less(score, least, score, least)
    store(results, LEAST, least)
    store(results, SECOND, second)
    store(results, WINNER, winner)


@step
def margin(size: float, score: float, width: int) -> float:
    """How far the order of two scores near `score` can be off, for a row of this `size`.

    With |c| ≤ |x| + |x - c|, each formula's error is below (d + 8) · 2⁻²⁴ · (5 size + 3 score).
    The constant covers what underflows.
    """
    return (width + 8) * 2.0**-23 * (5.0 * size + 3.0 * abs(score)) + 1e-30
