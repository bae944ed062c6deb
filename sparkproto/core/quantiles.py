"""Exact weighted quantiles: of values in memory, and in a few passes over all the rows.

A *cell* is one feature of one group, and has a *window* of values that should hold its quantile. A
pass counts the weight below each window and bins the values inside it. The window then narrows to
one bin, until the windows hold few enough values to list.

Where the weight splits exactly between two values the quantile is their midpoint, so the median
equals NumPy's on repeated rows, and scaling the weights changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array, entry_rows, for_scatter, group_sums, is_sparse, tiles
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold
from sparkproto.core.moments import Deviations

_MAX_BINS = 1 << 19  # in all windows together: 16 MB
_MAX_LISTED = 1 << 20  # values that a pass returns one by one: 24 MB
_EQUAL_SHARES = 1e-11  # shares of weight closer than this are equal
_FIRST_RADIUS = 0.2  # of the mean deviation; a median seldom moves further in one iteration


class ColumnValues(NamedTuple):
    """The distinct available values of one feature."""

    values: Array  #: ascending
    weights: Array
    rows: Array  #: how many rows have each value

    def take(self, chosen: Array) -> ColumnValues:
        return ColumnValues(self.values[chosen], self.weights[chosen], self.rows[chosen])


def columns_of(block: Block, features: Iterable[int]) -> Iterator[ColumnValues]:
    by_column = block.values.tocsc() if is_sparse(block.values) else None
    for feature in features:
        if by_column is None:
            values = block.values[:, feature]
            weights = block.weights
            unstored = 0
        else:
            entries = slice(*by_column.indptr[feature : feature + 2])
            values = by_column.data[entries]
            weights = block.weights[by_column.indices[entries]]
            unstored = len(block) - len(values)
        rows = np.ones(len(values))
        if unstored:
            values = np.append(values, 0.0)
            rows = np.append(rows, unstored)
            weights = np.append(weights, max(block.weights.sum() - weights.sum(), 0.0))
        known = ~np.isnan(values)
        distinct, place = np.unique(values[known], return_inverse=True)
        yield ColumnValues(
            distinct, np.bincount(place, weights[known]), np.bincount(place, rows[known])
        )


def quantile_place(weights: Array, level: float) -> int:
    """Of ascending values with these weights, the first up to which `level` of the weight lies."""
    return int(np.searchsorted(np.cumsum(weights), (level - 1e-9) * weights.sum()))


class Windows(NamedTuple):
    shape: tuple[int, int]  #: (groups, features)
    cells: Array  #: (m,) ascending flat indices of the cells still open
    low: Array  #: (m,)
    high: Array  #: (m,)
    bins: int  #: bins for each window, or 0 to list its values


class Runs(NamedTuple):
    """Disjoint runs of values, in order of window and then of value."""

    window: Array
    weight: Array
    size: Array
    least: Array
    greatest: Array


@dataclass
class WindowCounts:
    """The weight below each window, and a histogram or a list of the values in it."""

    below: Array  #: (m,)
    histogram: Array  #: (m · bins, 4): weight, count, least and greatest value
    listed: list[tuple[Array, Array, Array]]  #: window, value and weight

    @classmethod
    def empty(cls, windows: Windows) -> WindowCounts:
        histogram = np.tile([0, 0, np.inf, -np.inf], (len(windows.cells) * windows.bins, 1))
        return cls(np.zeros(len(windows.cells)), histogram, [])

    def __add__(self, other: WindowCounts) -> WindowCounts:
        ours, theirs = self.histogram, other.histogram
        histogram = ours + theirs
        np.minimum(ours[:, 2], theirs[:, 2], out=histogram[:, 2])
        np.maximum(ours[:, 3], theirs[:, 3], out=histogram[:, 3])
        return WindowCounts(self.below + other.below, histogram, self.listed + other.listed)

    def record(self, windows: Windows, window: Array, values: Array, weights: Array) -> None:
        """Add values that lie inside their windows."""
        if not windows.bins:
            self.listed.append((window, values, weights))
            return
        span = np.maximum(windows.high - windows.low, np.finfo(float).smallest_subnormal)
        shares = (values - windows.low[window]) / span[window]
        place = np.minimum((shares * windows.bins).astype(np.intp), windows.bins - 1)
        place += window * windows.bins
        if compiled.is_on():
            compiled.sums.add_to_bins(self.histogram, place, values, weights)
            return
        values, weights = for_scatter(values), for_scatter(weights)
        np.add.at(self.histogram[:, 0], place, weights)
        np.add.at(self.histogram[:, 1], place, 1.0)
        np.minimum.at(self.histogram[:, 2], place, values)
        np.maximum.at(self.histogram[:, 3], place, values)

    def runs(self, windows: Windows) -> Runs:
        if windows.bins:
            used = np.flatnonzero(self.histogram[:, 1])
            return Runs(used // windows.bins, *self.histogram[used].T)
        window, values, weights = (np.concatenate(part) for part in zip(*self.listed, strict=True))
        order = np.argsort(values)
        # NumPy sorts short integers by radix, several times faster than lexsort.
        narrow = window[order].astype(np.min_scalar_type(len(windows.cells)))
        order = order[np.argsort(narrow, kind="stable")]
        values = values[order]
        return Runs(window[order], weights[order], np.ones(len(order)), values, values)


def quantiles(
    labels_of: Callable[[Block], Array],
    near: Array,
    spread: Deviations,
    level: float = 0.5,
    likely: Array | None = None,
) -> Plan[Array]:
    """The `level` quantile of each group and feature, (k, d); `near`'s value where there is none.

    `spread` holds the absolute deviations of the same groups from `near`. Any `near` gives the
    same answer, and a close one gives it in fewer passes. So do `likely` bounds, (2, k, d).
    """
    result = near.ravel().copy()
    mass = spread.mass.ravel()
    zeros = spread.zeros.ravel()
    deviation = spread.total.ravel() / np.where(mass > 0, mass, 1.0)
    tail = min(level, 1 - level)
    mostly_zero = zeros > (1 - tail + _EQUAL_SHARES) * mass
    result[mostly_zero] = 0.0
    cells = np.flatnonzero((deviation > 0) & ~mostly_zero)
    # By Markov's inequality the quantile is no further from `near` than this.
    reach = 1.001 * deviation / tail + np.spacing(np.abs(result))
    count = spread.entries
    guessing = (level == 0.5 or likely is not None) and _bins_for(len(cells), count) > 0
    radius = (_FIRST_RADIUS * deviation if guessing else reach)[cells]
    low, high = result[cells] - radius, result[cells] + radius
    if guessing and likely is not None:
        low, high = likely.reshape(2, -1)[:, cells]
    while len(cells):
        windows = Windows(near.shape, cells, low, high, _bins_for(len(cells), count, guessing))
        counts = yield fold(_narrow_quantiles, labels_of, windows)
        _count_unstored_zeros(counts, windows, zeros[cells])
        runs = counts.runs(windows)
        first, last, found = _locate(runs, counts.below, mass[cells], level)
        if not guessing:
            found = last >= 0  # The window is certain: only rounding can say otherwise.
        low, high = result[cells] - reach[cells], result[cells] + reach[cells]
        first, last = first[found], last[found]
        apart = first != last
        low[found] = np.where(apart, runs.greatest[first], runs.least[first])
        high[found] = np.where(apart, runs.least[last], runs.greatest[last])
        narrowed = np.zeros(len(cells), dtype=bool)
        narrowed[found] = ~apart & (low[found] < high[found])
        solved = found & ~narrowed
        result[cells[solved]] = low[solved] / 2 + high[solved] / 2
        missed = ~found & guessing
        count = runs.size[first[narrowed[found]]].sum()
        count += spread.entries * mass[cells[missed]].sum() / (mass - zeros).sum()
        still_open = narrowed | missed
        cells, low, high = cells[still_open], low[still_open], high[still_open]
        guessing = False
    return result.reshape(near.shape)


def _count_block(counts: WindowCounts, block: Block, labels: Array, windows: Windows) -> None:
    """Add the stored values of `block` to `counts`."""
    size = windows.shape[0] * windows.shape[1]
    # NaN bounds compare false, which closes a cell just as it hides a hole.
    low, high = np.full((2, size), np.nan)
    low[windows.cells], high[windows.cells] = windows.low, windows.high
    window_of = np.empty(size, dtype=np.intp)
    window_of[windows.cells] = np.arange(len(windows.cells))
    split = _split_sparse if is_sparse(block.values) else _split_dense
    if compiled.takes(block.values):
        split = compiled.sums.split_by_windows
    for below, cells, values, weights in split(block, labels, low, high):
        counts.below += below[windows.cells]
        counts.record(windows, window_of[cells], values, weights)


def _split_dense(
    block: Block, labels: Array, low: Array, high: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    low, high = low.reshape(-1, block.width), high.reshape(-1, block.width)
    for tile in tiles(len(block), 2 * block.width, least=8 * len(low)):
        values = block.values[tile]
        group = labels[tile]
        weights = block.weights[tile]
        under = values < low[group]
        inside = np.flatnonzero((values <= high[group]) & ~under)
        row, feature = np.divmod(inside, block.width)
        below = group_sums(under.astype(np.float64), group, weights, len(low)).ravel()
        cells = group[row].astype(np.intp) * block.width + feature
        yield below, cells, values.ravel()[inside], weights[row]


def _split_sparse(
    block: Block, labels: Array, low: Array, high: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    row = entry_rows(block.values)
    values = block.values.data
    cells = labels[row].astype(np.intp) * block.width + block.values.indices
    weights = block.weights[row]
    under = values < low[cells]
    inside = (values <= high[cells]) & ~under
    below = np.bincount(cells[under], weights[under], len(low))
    yield below, cells[inside], values[inside], weights[inside]


def _bins_for(windows: int, values: float, guessing: bool = False) -> int:
    """For each window, or 0 if the `values` are few enough to list."""
    if values <= (listed := min(_MAX_LISTED, 20_000 + 64 * windows)):
        return 0
    bins = min(_MAX_BINS, values / 16) / max(windows, 1)
    if guessing and windows:
        # A bin takes as long to send as a value. Send as many of each, if the next pass can list.
        inside = _FIRST_RADIUS * values
        bins = min(bins, max(np.sqrt(inside / windows), 2 * inside / max(listed, 1)))
    return int(np.clip(bins, 4, 4096))


def _narrow_quantiles(
    counts: WindowCounts | None, block: Block, labels_of: Callable[[Block], Array], windows: Windows
) -> WindowCounts:
    counts = counts or WindowCounts.empty(windows)
    _count_block(counts, block, labels_of(block), windows)
    return counts


def _count_unstored_zeros(counts: WindowCounts, windows: Windows, zeros: Array) -> None:
    counts.below += np.where(windows.low > 0, zeros, 0.0)
    inside = np.flatnonzero((zeros > 0) & (windows.low <= 0) & (windows.high >= 0))
    counts.record(windows, inside, np.zeros(len(inside)), zeros[inside])


def _locate(runs: Runs, below: Array, mass: Array, level: float) -> tuple[Array, Array, Array]:
    """For each window: the runs where the weight reaches and passes `level`, and if both exist.

    Without such a run the nearest one stands in, or -1 for an empty window.
    """
    windows = len(mass)
    sizes = np.bincount(runs.window, minlength=windows)
    starts = np.cumsum(sizes) - sizes
    shares = runs.weight / mass[runs.window]
    # Take each window's total off again at its end, so that the running sum keeps its digits.
    steps = shares.copy()
    used = sizes > 0
    steps[(starts + sizes - 1)[used]] -= np.bincount(runs.window, shares, windows)[used]
    before = np.cumsum(steps) - steps
    reached = before - before[starts[runs.window]] + shares + (below / mass)[runs.window]
    first = np.bincount(runs.window[reached < level - _EQUAL_SHARES], minlength=windows)
    last = np.bincount(runs.window[reached <= level + _EQUAL_SHARES], minlength=windows)
    found = (below / mass < level - _EQUAL_SHARES) & (last < sizes)
    first, last = (np.where(used, starts + np.minimum(at, sizes - 1), -1) for at in (first, last))
    return first, last, found
