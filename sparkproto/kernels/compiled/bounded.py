"""The nearest of many centers, among those that `lower_bounds` cannot rule out."""

from __future__ import annotations

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.compiled.jit import (
    Doubles,
    Floats,
    OutDoubles,
    OutFloats,
    OutInts,
    Rows,
    flat,
    flat_rows,
    loop,
)
from sparkproto.kernels.compiled.lanes import (
    ROWS,
    keep_rolled,
    lanes_within,
    load,
    lowest_bit,
    spanned,
    splat,
)
from sparkproto.kernels.compiled.pairs import direct
from sparkproto.kernels.compiled.scores import (
    GROUP,
    LEAST,
    RESULTS,
    TIE,
    WINNER,
    line_start,
    products,
    transpose,
    two_least,
)
from sparkproto.kernels.compiled.sums import padded


class Search:
    """For the centers that have these (k, m + 1) `shadows`, each of which ends in its |c|²."""

    def __init__(self, centers: Array, shadows: Array) -> None:
        (k, width), self._count = centers.shape, shadows.shape[1] - 1
        self._centers, span = padded(centers, width), spanned(self._count)
        packed = np.zeros((-(-k // GROUP) * GROUP, span + 1), dtype=np.float32)
        packed[:k, : self._count + 1] = np.roll(shadows, 1, axis=1)
        self._packed = packed.reshape(-1, GROUP, span + 1).swapaxes(1, 2).ravel()
        self._room = np.zeros((len(packed) + span + 1) * ROWS + RESULTS, dtype=np.float32)

    def labels(self, rows: Array, shadows: Array, slope: float, offsets: Array, most: int) -> Array:
        """A center is measured if its bound is within slope × the least distance + the offset.

        A row that ties, or has more than the `most` centers to measure, gets the label -1.
        """
        labels, origin = np.empty(len(rows), dtype=np.int32), np.zeros(spanned(self._count))
        held = flat_rows(rows), rows.shape[1], self._centers, flat(shadows[:, :-1], np.float32)
        rule = slope, flat(offsets), most
        least, met = np.empty(2 * ROWS), np.empty(ROWS, dtype=np.int32)
        _search(*held, origin, self._packed, self._room, *rule, least, met, labels)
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
    span, count, second = spanned(width), len(shadows) // len(labels), least[ROWS:]
    k, tile, lowest = len(centers) // span, room[line_start(room) :], splat(np.float32(-np.inf))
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
            row, center = first + lane, int(results[WINNER + lane])
            own = direct(values, row * width, centers, center * span, span, False)
            labels[row], least[lane], second[lane], met[lane] = center, own, np.inf, 1
            bounds[center * ROWS + lane], bars[lane] = np.inf, slope * own + offsets[row]
        for center in range(k):
            keep_rolled()
            within = lanes_within(load(bounds, center * ROWS), lowest, load(bars, 0))
            while within:
                lane, within = lowest_bit(within), within & (within - 1)
                row, met[lane] = first + lane, met[lane] + 1
                own = direct(values, row * width, centers, center * span, span, False)
                second[lane] = min(second[lane], max(least[lane], own))
                if own < least[lane]:
                    labels[row], least[lane], bars[lane] = center, own, slope * own + offsets[row]
                if met[lane] > most:
                    bars[lane] = second[lane] = -np.inf
        for lane in range(rows):
            if not second[lane] > least[lane] * (1 + TIE):
                labels[first + lane] = -1
