"""The loops over sparse rows. Their time goes on fetching the centers' values for each entry."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkproto.core.arrays import Array, Matrix
from sparkproto.core.compiled.jit import (
    Doubles,
    Floats,
    Ints,
    Longs,
    OutDoubles,
    OutFloats,
    OutInts,
    OutLongs,
    flat,
    flat_labels,
    loop,
    step,
)
from sparkproto.core.compiled.lanes import (
    FEATURES,
    ROWS,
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
_LINE_FLOATS = 16  # in a line of the cache
_MAX_SQUARE = 1e37  # Products of shorter points do not overflow single precision.
_MIN_DOUBT = 1e-30  # covers what underflows there


def squares(rows: Matrix, columns: Array, lengths: Array, is_used: Array) -> tuple[Array, Array]:
    """|x|² - 2x·c + |c|², (n, k), and each |x|², for complete rows.

    `columns` is (d, k). `is_used`, (d,), marks the features in which some center is not zero.
    Where the centers are rows themselves, as a seeding's candidates are, those are few.
    """
    count = rows.shape[0]
    k = len(lengths)
    distances, norms = np.empty(count * k + FEATURES), np.empty(count)
    starts, features, values = _parts(rows)
    kept = np.zeros_like(starts), np.empty_like(features), np.empty_like(values)
    _keep_used(starts, features, values, flat(is_used, np.int32), *kept, norms)
    _squares(*kept, flat(columns), flat(lengths), norms, distances)
    return distances[: count * k].reshape(count, k), norms


def nearest(
    rows: Matrix, centers: Array, lengths: Array, tie: float, noise: float
) -> tuple[Array, Array]:
    """The first least of each row's `squares`, and its place. `centers` is (k, d).

    Single precision halves what is fetched. It names the contenders, which are measured in double.
    Distances within the share `tie` are equal, and one below the share `noise` of |x|² is zero.
    """
    count = rows.shape[0]
    k, width = centers.shape
    if width != rows.shape[1]:
        raise ValueError(f"the rows have {rows.shape[1]} features, but the centers have {width}")
    # Each feature's values begin a line of the cache, and the last lanes read past the end.
    stride = -(-k // _LINE_FLOATS) * _LINE_FLOATS
    room = np.zeros(width * stride + ROWS + _LINE_FLOATS, dtype=np.float32)
    columns = room[-room.ctypes.data // room.itemsize % _LINE_FLOATS :]
    with np.errstate(over="ignore"):
        columns[: width * stride].reshape(width, stride)[:, :k] = centers.T
    labels, least = np.empty(count, dtype=np.int32), np.empty(count)
    scratch = np.empty(k + ROWS, dtype=np.float32), np.empty(k)
    measured = flat(centers), flat(lengths), lengths.max()
    _nearest(*_parts(rows), columns, stride, *measured, tie, noise, *scratch, labels, least)
    return labels, least


def group_sums(rows: Matrix, labels: Array, weights: Array, groups: int) -> Array:
    total = np.zeros((groups, rows.shape[1]))
    labels = flat_labels(labels, rows.shape[0], groups)
    _group_sums(*_parts(rows), labels, flat(weights), rows.shape[1], total.ravel())
    return total


def _parts(rows: Matrix) -> tuple[Array, Array, Array]:
    return flat(rows.indptr, np.int64), flat(rows.indices, np.int32), flat(rows.data)


@loop
def _keep_used(
    starts: Longs,
    features: Ints,
    values: Doubles,
    is_used: Ints,
    kept_starts: OutLongs,
    kept_features: OutInts,
    kept_values: OutDoubles,
    norms: OutDoubles,
) -> None:
    count = 0
    for row in range(len(norms)):
        norm = 0.0
        for entry in range(starts[row], starts[row + 1]):
            norm += values[entry] * values[entry]
            kept_features[count] = features[entry]
            kept_values[count] = values[entry]
            count += is_used[features[entry]]  # A test of it would be mispredicted too often.
        norms[row] = norm
        kept_starts[row + 1] = count


@loop
def _squares(
    starts: Longs,
    features: Ints,
    values: Doubles,
    columns: Doubles,
    lengths: Doubles,
    norms: Doubles,
    distances: OutDoubles,
) -> None:
    k = len(lengths)
    last = starts[len(norms)] - 1
    for row in range(len(norms)):
        first = starts[row]
        stop = starts[row + 1]
        at = row * k
        norm = norms[row]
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
def _nearest(
    starts: Longs,
    features: Ints,
    values: Doubles,
    columns: Floats,
    stride: int,
    centers: Doubles,
    lengths: Doubles,
    longest: float,
    tie: float,
    noise: float,
    products: OutFloats,
    distances: OutDoubles,
    labels: OutInts,
    least: OutDoubles,
) -> None:
    k = len(lengths)
    width = len(centers) // k
    for row in range(len(labels)):
        first = starts[row]
        stop = starts[row + 1]
        norm = 0.0
        for entry in range(first, stop):
            norm += values[entry] * values[entry]
        _single_products(features, values, first, stop, columns, stride, products)
        bar = np.inf
        if norm + longest < _MAX_SQUARE:
            for center in range(k):
                bar = min(bar, lengths[center] - 2.0 * products[center])
            # Each of two scores is off by at most (m + 4) · 2⁻²⁴ · 2|x||c|, over m entries.
            bar += (stop - first + 4) * 2.0**-23 * (norm + longest) + _MIN_DOUBT
        best = np.inf
        for center in range(k):
            distances[center] = np.inf
            if not lengths[center] - 2.0 * products[center] > bar:
                product = 0.0
                for entry in range(first, stop):
                    product += values[entry] * centers[center * width + features[entry]]
                distance = lengths[center] - product - product + norm
                distances[center] = 0.0 if distance < noise * norm else distance
                best = min(best, distances[center])
        label = 0
        while label < k - 1 and distances[label] > best + tie * best:
            label = label + 1
        labels[row] = label
        least[row] = best


@step
def _single_products(
    features: Ints,
    values: Doubles,
    first: int,
    stop: int,
    columns: Floats,
    stride: int,
    products: OutFloats,
) -> None:
    """Of the entries from `first` to `stop` with every center. The centers run along the lanes."""
    last = len(features) - 1
    for center in range(0, stride, ROWS):
        running = splat(np.float32(0))
        for entry in range(first, stop):
            keep_rolled()
            ahead = features[min(entry + _PREFETCH_ENTRIES, last)] * stride + center
            for line in range(0, ROWS, _LINE_FLOATS):
                prefetch(columns, ahead + line)
            own = load(columns, features[entry] * stride + center)
            running = fma(splat(np.float32(values[entry])), own, running)
        store(products, center, running)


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
        ahead = min(row + 2, len(labels) - 1)
        for entry in range(starts[ahead], starts[ahead + 1]):
            prefetch(total, labels[ahead] * width + features[entry])
        for entry in range(starts[row], starts[row + 1]):
            total[at + features[entry]] += values[entry] * weight
