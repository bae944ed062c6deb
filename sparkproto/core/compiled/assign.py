"""Each dense row's nearest center, among all or among those that a bound leaves.

Scores in single precision name the contenders, and those are measured directly in double. A row
whose two nearest centers agree even then gets the label -1, and is left to the reference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, middle_of
from sparkproto.core.compiled.jit import (
    Doubles,
    Floats,
    Norm,
    OutDoubles,
    OutFloats,
    OutInts,
    Rows,
    Weighted,
    flat,
    flat_rows,
    loop,
    step,
)
from sparkproto.core.compiled.lanes import (
    ROWS,
    keep_rolled,
    lanes_within,
    load,
    lowest_bit,
    spanned,
    splat,
)
from sparkproto.core.compiled.pairs import direct
from sparkproto.core.compiled.scores import (
    CITYBLOCK,
    GROUP,
    LEAST,
    PRODUCT,
    RESULTS,
    SECOND,
    SIZE,
    SQUARES,
    TIE_MARGIN,
    WINNER,
    line_start,
    margin,
    pack_centers,
    products,
    score_tile,
    transpose,
    two_least,
)
from sparkproto.core.compiled.sums import DEVIATIONS, VALUES, add_row, padded

# The share of a margin in single precision that covers the reference's rounding in double.
_DOUBLE_ROUNDING_SHARE = 2.0**-26
_NOT_PINNED = np.empty(0)
#: Every tile of rows reads all the centers. Past this many values, fetching them takes longer than
#: the arithmetic, and BLAS is faster because it takes them in runs.
MOST_CENTER_VALUES = ROWS << 16


class Found(NamedTuple):
    labels: Array  #: (ranks, n)
    distances: Array  #: (ranks, n)
    tallies: Array  #: (3, groups) Σ w·d, the rows, and Σ w
    total: Array  #: (groups, d)
    mass: Array  #: (groups, d); (groups, 1) for complete rows
    ties: int  #: rows that have the label -1


def nearest(block: Weighted, centers: Array, metric: Norm, ranks: int = 1) -> tuple[Array, Array]:
    """The labels of each row's nearest `ranks` centers and the distances, (ranks, n) each."""
    return _run(block, centers, metric, ranks, 0, _NOT_PINNED)[:2]


def total_clusters(
    block: Weighted, centers: Array, metric: Norm, pinned_within: Array = _NOT_PINNED
) -> Found:
    """Sums w·x for each cluster, or under the city-block distance w·|x - c|.

    Given `pinned_within`, (k,), a row is summed with the weight w / d. One that is no further than
    that from its center keeps its weight, and goes to the group k places on.
    """
    return _run(block, centers, metric, 1, len(centers) + len(pinned_within), pinned_within)


def _run(
    block: Weighted, centers: Array, metric: Norm, ranks: int, groups: int, near: Array
) -> Found:
    width, span = block.width, spanned(block.width)
    labels, distances = np.empty((ranks, len(block)), np.int32), np.empty((ranks, len(block)))
    tallies, sums = np.zeros((groups, 4)), np.zeros((groups, span))
    mass = np.zeros((0 if block.complete else groups, span))
    ties = _assign(
        flat_rows(block.values),
        flat(block.weights),
        width,
        *_prepared(block, centers, metric),
        metric.takes_root,
        near,
        labels.ravel(),
        distances.ravel(),
        tallies.ravel(),
        sums.ravel(),
        mass.ravel(),
    )
    mass = tallies[:, 3:] if block.complete else mass[:, :width]
    return Found(labels, distances, tallies.T[:3], sums[:, :width], mass, ties)


def _prepared(block: Weighted, centers: Array, metric: Norm) -> tuple[Array, Array, int, Array]:
    """The padded centers, an origin among them, the formula, and room for `_in_room`."""
    k = len(centers)
    span = spanned(block.width)
    wide = padded(centers, block.width)
    form = CITYBLOCK if metric.is_absolute else PRODUCT if block.complete else SQUARES
    room = (k + GROUP) * (span + 1 + ROWS) + (2 * span + 1) * ROWS + RESULTS
    return wide, middle_of(wide.reshape(k, span)), form, np.zeros(room, np.float32)


@step
def _in_room(room: OutFloats, span: int, k: int) -> tuple[Array, ...]:
    """The tile, its marks, its results, its scores, and the packed centers."""
    tile = room[line_start(room) :]
    results = tile[2 * span * ROWS :]
    scores = results[RESULTS:]
    return tile, tile[span * ROWS :], results, scores, scores[(k + GROUP) * ROWS :]


@loop
def _assign(
    values: Rows,
    weights: Doubles,
    width: int,
    centers: Doubles,
    origin: Doubles,
    form: int,
    room: OutFloats,
    is_rooted: bool,
    near: Doubles,
    labels: OutInts,
    distances: OutDoubles,
    tallies: OutDoubles,
    sums: OutDoubles,
    mass: OutDoubles,
) -> int:
    rows = len(weights)
    span = len(origin)
    ties = 0
    k = len(centers) // span
    tile, marks, results, scores, packed = _in_room(room, span, k)
    scale = pack_centers(centers, k, origin, form, packed)
    is_cityblock = form == CITYBLOCK
    unit = _DOUBLE_ROUNDING_SHARE / (scale if is_cityblock else scale * scale)
    term = DEVIATIONS if is_cityblock else VALUES
    for first in range(0, rows, ROWS):
        count = min(ROWS, rows - first)
        transpose(values, first, first + count - 1, width, origin, scale, tile)
        score_tile(tile, marks, width, packed, k, form, scores, results)
        for place in range(first, len(labels), rows):
            two_least(scores, k, results)
            for lane in range(count):
                start = (first + lane) * width
                least = results[LEAST + lane]
                doubt = margin(results[SIZE + lane], least, width)
                label = int(results[WINNER + lane])
                distance = direct(values, start, centers, label * span, span, is_cityblock)
                if not results[SECOND + lane] > least + doubt:
                    distance = second = np.inf
                    for center in range(k):
                        keep_rolled()
                        if scores[center * ROWS + lane] <= least + doubt:
                            own = direct(values, start, centers, center * span, span, is_cityblock)
                            label = center if own < distance else label
                            distance, second = min(distance, own), min(second, max(distance, own))
                    if not second - distance > doubt * unit + TIE_MARGIN * distance:
                        labels[place + lane] = -1
                        ties = ties + 1
                        continue
                scores[label * ROWS + lane] = np.inf
                labels[place + lane] = label
                distances[place + lane] = np.sqrt(distance) if is_rooted else distance
        if not len(tallies):
            continue
        for row in range(first, first + count):
            group, weight, distance = labels[row], weights[row], distances[row]
            if group < 0:
                continue
            factor = weight
            if len(near):
                factor = weight / distance if distance > near[group] else weight
                group = group if distance > near[group] else group + k
            tallies[4 * group] += weight * distance
            tallies[4 * group + 1] += 1
            tallies[4 * group + 2] += weight
            tallies[4 * group + 3] += factor
            add_row(values, row * width, span, factor, term, centers, group * span, sums, mass)
    return ties


class Search:
    """For the centers that have these (k, m + 1) `shadows`, each of which ends in its |c|²."""

    def __init__(self, centers: Array, shadows: Array) -> None:
        k, width = centers.shape
        self._count = shadows.shape[1] - 1
        self._centers = padded(centers, width)
        span = spanned(self._count)
        packed = np.zeros((-(-k // GROUP) * GROUP, span + 1), dtype=np.float32)
        packed[:k, : self._count + 1] = np.roll(shadows, 1, axis=1)
        self._packed = packed.reshape(-1, GROUP, span + 1).swapaxes(1, 2).ravel()
        self._room = np.zeros((len(packed) + span + 1) * ROWS + RESULTS, dtype=np.float32)

    def labels(self, rows: Array, shadows: Array, slope: float, offsets: Array, most: int) -> Array:
        """A center is measured if its bound is within slope × the least distance + the offset.

        A row that ties, or has more than the `most` centers to measure, gets the label -1.
        """
        labels = np.empty(len(rows), dtype=np.int32)
        origin = np.zeros(spanned(self._count))
        least, met = np.empty(2 * ROWS), np.empty(ROWS, dtype=np.int32)
        _search(
            flat_rows(rows),
            rows.shape[1],
            self._centers,
            flat(shadows[:, :-1], np.float32),
            origin,
            self._packed,
            self._room,
            slope,
            flat(offsets),
            most,
            least,
            met,
            labels,
        )
        return labels


@loop
def _search(
    values: Rows,
    width: int,
    centers: Doubles,
    shadows: Floats,
    origin: Doubles,
    packed: Floats,
    room: OutFloats,
    slope: float,
    offsets: Doubles,
    most: int,
    least: OutDoubles,
    met: OutInts,
    labels: OutInts,
) -> None:
    span = spanned(width)
    count = len(shadows) // len(labels)
    second = least[ROWS:]
    k = len(centers) // span
    tile = room[line_start(room) :]
    lowest = splat(np.float32(-np.inf))
    results = tile[len(origin) * ROWS :]
    bounds, bars = results[RESULTS:], results[LEAST:]
    for first in range(0, len(labels), ROWS):
        rows = min(ROWS, len(labels) - first)
        transpose(shadows, first, first + rows - 1, count, origin, 1.0, tile)
        products(tile, count, packed, k, bounds, results)
        two_least(bounds, k, results)
        for lane in range(ROWS):
            bars[lane] = -np.inf
        for lane in range(rows):
            row = first + lane
            center = int(results[WINNER + lane])
            own = direct(values, row * width, centers, center * span, span, False)
            labels[row] = center
            least[lane] = own
            second[lane] = np.inf
            met[lane] = 1
            bounds[center * ROWS + lane] = np.inf
            bars[lane] = slope * own + offsets[row]
        for center in range(k):
            keep_rolled()
            within = lanes_within(load(bounds, center * ROWS), lowest, load(bars, 0))
            while within:
                lane = lowest_bit(within)
                within = within & (within - 1)
                row = first + lane
                met[lane] = met[lane] + 1
                own = direct(values, row * width, centers, center * span, span, False)
                second[lane] = min(second[lane], max(least[lane], own))
                if own < least[lane]:
                    labels[row] = center
                    least[lane] = own
                    bars[lane] = slope * own + offsets[row]
                if met[lane] > most:
                    bars[lane] = second[lane] = -np.inf
        for lane in range(rows):
            if not second[lane] > least[lane] * (1 + TIE_MARGIN):
                labels[first + lane] = -1
