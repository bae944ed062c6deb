"""Weighted sums over the dense rows of each group: for the means, and for the exact quantiles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkproto.core.arrays import Array, tiles
from sparkproto.core.compiled.jit import (
    Doubles,
    Ints,
    Longs,
    OutDoubles,
    OutLongs,
    Rows,
    Weighted,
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
    if_less,
    keep_rolled,
    lanes_within,
    load,
    load_row,
    lowest_bit,
    magnitude,
    prefetch,
    spanned,
    splat,
    store,
)

#: What is summed: w·x, w·|x - c|, or w·(x - c)². The last two are numbered by their power.
VALUES, DEVIATIONS, SQUARES = range(3)


def padded(points: Array, width: int) -> Array:
    """Rows of whole vectors, flat. The added features are NaN, so they count as missing."""
    count, own_width = points.shape
    if own_width != width:
        raise ValueError(f"the rows have {width} features, but the points have {own_width}")
    if not width % FEATURES:
        return flat(points)
    wider = np.empty((count, spanned(width)))
    wider[:, :width] = points
    wider[:, width:] = np.nan
    return wider.ravel()


def group_sums(
    block: Weighted,
    labels: Array,
    weights: Array,
    k: int,
    term: int = VALUES,
    centers: Array | None = None,
) -> tuple[Array, Array]:
    """The fields of `Sums`, with the `term` in place of w·x.

    They are added in the order of the rows, so every processor rounds them alike.
    """
    width, span = block.width, spanned(block.width)
    total, weight = np.zeros((k, span)), np.zeros(k)
    mass = np.zeros((0 if block.complete else k, span))
    _sum_groups(
        flat_rows(block.values),
        width,
        flat_labels(labels, len(block), k),
        flat(weights),
        term,
        weight if centers is None else padded(centers, width),
        total.ravel(),
        mass.ravel(),
        weight,
    )
    return total[:, :width], weight[:, None] if block.complete else mass[:, :width]


@step
def add_row(
    values: Doubles,
    start: int,
    span: int,
    weight: float,
    term: int,
    centers: Doubles,
    at: int,
    total: OutDoubles,
    mass: OutDoubles,
) -> None:
    """Add the row that begins at `start` to the sums at `at`. `mass` is empty without holes."""
    weights = splat(weight)
    if term == VALUES and not len(mass):
        for j in range(0, span, FEATURES):
            keep_rolled()
            store(total, at + j, load(total, at + j) + weights * load_row(values, start + j))
        return
    for j in range(0, span, FEATURES):
        keep_rolled()
        x = load_row(values, start + j)
        if term != VALUES:
            x = magnitude(x - load(centers, at + j))
            x = x * x if term == SQUARES else x
        store(total, at + j, load(total, at + j) + if_known(x, weights * x))
        if len(mass):
            store(mass, at + j, load(mass, at + j) + if_known(x, weights))


@loop
def _sum_groups(
    values: Rows,
    width: int,
    labels: Ints,
    weights: Doubles,
    term: int,
    centers: Doubles,
    total: OutDoubles,
    mass: OutDoubles,
    weight: OutDoubles,
) -> None:
    span = len(total) // len(weight)
    for row in range(len(labels)):
        label = labels[row]
        add_row(values, row * width, span, weights[row], term, centers, label * span, total, mass)
        weight[label] += weights[row]


def split_by_windows(
    block: Weighted, labels: Array, low: Array, high: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield the weight below each cell's window, and the cell, value and weight of those inside."""
    width = block.width
    groups = len(low) // block.width
    low, high = (padded(bound.reshape(groups, width), width) for bound in (low, high))
    labels = flat_labels(labels, len(block), groups)
    for tile in tiles(len(block), width // 4, least=8 * groups):
        rows = flat(block.values[tile]), labels[tile], flat(block.weights[tile])
        below, cells = np.zeros((groups, spanned(width))), np.empty(len(rows[0]), np.int64)
        inside, weights = np.empty((2, len(cells)))
        count = _split_by_windows(*rows, width, low, high, below.ravel(), cells, inside, weights)
        yield below[:, :width].ravel(), cells[:count], inside[:count].copy(), weights[:count].copy()


@loop
def _split_by_windows(
    values: Doubles,
    labels: Ints,
    weights: Doubles,
    width: int,
    low: Doubles,
    high: Doubles,
    below: OutDoubles,
    cells: OutLongs,
    inside: OutDoubles,
    inside_weights: OutDoubles,
) -> int:
    count = 0
    zero = splat(0.0)
    span = spanned(width)
    for row in range(len(labels)):
        at = labels[row] * span
        start = row * width
        weight = weights[row]
        # A bit for each value that is inside. A test of each would be mispredicted too often.
        for first in range(0, span, 64):
            within = 0
            for j in range(first, min(first + 64, span), FEATURES):
                keep_rolled()
                prefetch(values, start + j + ROWS * span)
                x = load_row(values, start + j)
                least = load(low, at + j)
                store(below, at + j, load(below, at + j) + if_less(x, least, splat(weight), zero))
                within |= lanes_within(x, least, load(high, at + j)) << (j - first)
            while within:
                feature = first + lowest_bit(within)
                cells[count] = labels[row] * width + feature
                inside[count] = values[start + feature]
                inside_weights[count] = weight
                count = count + 1
                within = within & (within - 1)
    return count


def add_to_bins(histogram: Array, places: Array, values: Array, weights: Array) -> None:
    """`histogram` is (bins, 4): the weight, count, least and greatest value of each."""
    _add_to_bins(histogram.ravel(), flat(places, np.int64), flat(values), flat(weights))


@loop
def _add_to_bins(histogram: OutDoubles, places: Longs, values: Doubles, weights: Doubles) -> None:
    for entry in range(len(places)):
        prefetch(histogram, 4 * places[min(entry + 16, len(places) - 1)])
        at = 4 * places[entry]
        value = values[entry]
        histogram[at] += weights[entry]
        histogram[at + 1] += 1
        histogram[at + 2] = min(histogram[at + 2], value)
        histogram[at + 3] = max(histogram[at + 3], value)
