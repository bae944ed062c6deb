"""Distances in double precision, summed directly over the features that both sides have."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkproto.core.arrays import Array
from sparkproto.core.compiled.jit import (
    Doubles,
    Ints,
    OutDoubles,
    Rows,
    flat,
    flat_labels,
    flat_rows,
    loop,
    step,
)
from sparkproto.core.compiled.lanes import (
    FEATURES,
    ROWS,
    if_known,
    load,
    load_row,
    prefetch,
    spanned,
    splat,
    total,
)
from sparkproto.core.compiled.scores import plus_gap
from sparkproto.core.compiled.sums import padded


def to_all(rows: Array, points: Array, is_cityblock: bool) -> Array:
    """(n, m) squared or city-block distances. The points may have missing values too."""
    distances = np.empty((len(rows), len(points)))
    _to_all(
        flat(rows),
        rows.shape[1],
        padded(points, rows.shape[1]),
        len(points),
        is_cityblock,
        distances.ravel(),
    )
    return distances


def to_own(rows: Array, points: Array, labels: Array, is_cityblock: bool) -> Array:
    """(n,) each row's distance to the point that `labels` gives it."""
    own = np.empty(len(rows))
    _to_own(
        flat_rows(rows),
        rows.shape[1],
        padded(points, rows.shape[1]),
        flat_labels(labels, len(rows), len(points)),
        is_cityblock,
        own,
    )
    return own


@step
def direct(
    values: Doubles, start: int, points: Doubles, at: int, span: int, is_cityblock: bool
) -> float:
    """The distance from the row at `start` to the padded point at `at`."""
    running = splat(0.0)
    for j in range(0, span, FEATURES):
        prefetch(values, start + j + ROWS * span)
        running = _plus(running, load_row(values, start + j) - load(points, at + j), is_cityblock)
    return total(running)


@step
def _plus(running: Any, gap: Any, is_cityblock: bool) -> Any:
    return plus_gap(running, if_known(gap, gap), is_cityblock)


@step
def _to_four(
    values: Doubles, start: int, points: Doubles, at: int, span: int, is_cityblock: bool
) -> tuple[float, float, float, float]:
    a = b = c = d = splat(0.0)
    for j in range(at, at + span, FEATURES):
        x = load_row(values, start + j - at)
        a = _plus(a, x - load(points, j), is_cityblock)
        b = _plus(b, x - load(points, j + span), is_cityblock)
        c = _plus(c, x - load(points, j + 2 * span), is_cityblock)
        d = _plus(d, x - load(points, j + 3 * span), is_cityblock)
    return total(a), total(b), total(c), total(d)


@loop
def _to_all(
    values: Doubles,
    width: int,
    points: Doubles,
    count: int,
    is_cityblock: bool,
    distances: OutDoubles,
) -> None:
    span = len(points) // count
    whole = count - count % 4
    for row in range(len(distances) // count):
        start = row * width
        out = distances[row * count :]
        for at in range(0, whole, 4):
            if is_cityblock:  # With a constant, each branch becomes a loop without a test in it.
                four = _to_four(values, start, points, at * span, span, True)
            else:
                four = _to_four(values, start, points, at * span, span, False)
            out[at], out[at + 1], out[at + 2], out[at + 3] = four
        for at in range(whole, count):
            out[at] = direct(values, start, points, at * span, span, is_cityblock)


@loop
def _to_own(
    values: Rows, width: int, points: Doubles, labels: Ints, is_cityblock: bool, own: OutDoubles
) -> None:
    span = spanned(width)
    for row in range(len(labels)):
        own[row] = direct(values, row * width, points, labels[row] * span, span, is_cityblock)
