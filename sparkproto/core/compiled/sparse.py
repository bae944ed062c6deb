"""The loops over sparse rows. Their time goes on fetching the centers' values for each entry."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkproto.core.arrays import Array, Matrix
from sparkproto.core.compiled.jit import (
    Doubles,
    Ints,
    Longs,
    OutDoubles,
    flat,
    flat_labels,
    loop,
    step,
)
from sparkproto.core.compiled.lanes import (
    FEATURES,
    fma,
    keep_rolled,
    load,
    load_row,
    prefetch,
    splat,
    spread,
    store,
)

_PREFETCH_ENTRIES = 48  # A fetch takes about as long as the work on this many.
_RUN_CENTERS = 4 * FEATURES  # The sums of this many stay in the registers.


def squares(rows: Matrix, columns: Array, lengths: Array) -> tuple[Array, Array]:
    """|x|² - 2x·c + |c|², (n, k), and each |x|², for complete rows. `columns` is (d, k)."""
    count = rows.shape[0]
    k = len(lengths)
    distances, norms = np.empty(count * k + FEATURES), np.empty(count)
    _squares(*_parts(rows), flat(columns), flat(lengths), distances, norms)
    return distances[: count * k].reshape(count, k), norms


def group_sums(rows: Matrix, labels: Array, weights: Array, groups: int) -> Array:
    total = np.zeros((groups, rows.shape[1]))
    labels = flat_labels(labels, rows.shape[0], groups)
    _group_sums(*_parts(rows), labels, flat(weights), rows.shape[1], total.ravel())
    return total


def _parts(rows: Matrix) -> tuple[Array, Array, Array]:
    return flat(rows.indptr, np.int64), flat(rows.indices, np.int32), flat(rows.data)


@loop
def _squares(
    starts: Longs,
    features: Ints,
    values: Doubles,
    columns: Doubles,
    lengths: Doubles,
    distances: OutDoubles,
    norms: OutDoubles,
) -> None:
    k = len(lengths)
    last = len(features) - 1
    for row in range(len(norms)):
        first = starts[row]
        stop = starts[row + 1]
        at = row * k
        norm = 0.0
        for entry in range(first, stop):
            norm += values[entry] * values[entry]
        norms[row] = norm
        for center in range(0, k - k % _RUN_CENTERS, _RUN_CENTERS):
            a = b = c = d = splat(0.0)
            for entry in range(first, stop):
                keep_rolled()
                ahead = features[min(entry + _PREFETCH_ENTRIES, last)] * k + center
                prefetch(columns, ahead + _RUN_CENTERS // 2)
                prefetch(columns, ahead + _RUN_CENTERS)
                own = features[entry] * k + center
                x = spread(values, entry)
                a, b = fma(x, load(columns, own), a), fma(x, load(columns, own + 4), b)
                c, d = fma(x, load(columns, own + 8), c), fma(x, load(columns, own + 12), d)
            for part, product in enumerate((a, b, c, d)):
                _finish(distances, at, lengths, center + part * FEATURES, product, norm)
        # The last lanes spill into the next row, which is written later.
        for center in range(k - k % _RUN_CENTERS, k, FEATURES):
            a = splat(0.0)
            for entry in range(first, stop):
                keep_rolled()
                prefetch(
                    columns,
                    features[min(entry + _PREFETCH_ENTRIES, last)] * k + (center + FEATURES) % k,
                )
                a = fma(spread(values, entry), load_row(columns, features[entry] * k + center), a)
            _finish(distances, at, lengths, center, a, norm)


@step
def _finish(
    distances: OutDoubles, at: int, lengths: Doubles, center: int, product: Any, norm: float
) -> None:
    store(distances, at + center, load_row(lengths, center) - product - product + splat(norm))


@loop
def _group_sums(
    starts: Longs,
    features: Ints,
    values: Doubles,
    labels: Ints,
    weights: Doubles,
    width: int,
    total: OutDoubles,
) -> None:
    for row in range(len(labels)):
        at = labels[row] * width
        weight = weights[row]
        for entry in range(starts[row], starts[row + 1]):
            total[at + features[entry]] += values[entry] * weight
