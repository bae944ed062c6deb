"""A table's columns cut at round numbers, and each cluster's totals over those bins."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.columns.kinds import Kind
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.moments import available_sums
from sparkproto.core.quantiles import ColumnValues, quantile_place

_BINS = 10  #: deciles, on which the usual bounds of the stability index rest


class Measure(NamedTuple):
    """A column's value, or one of the things that are derived from it."""

    column: int
    kind: Kind
    part: int = 0  #: which of the kind's measures this is
    blank: float = np.nan  #: that of a missing cell
    unnamed: tuple[int, ...] = ()  #: values that count as missing
    among: tuple[int, ...] = ()  #: the columns of whose mean this is the distance
    is_share: bool = False  #: or of whose sum it is the share

    def of(self, block: Block) -> Array:
        values = block.values
        own = self.kind.measure(self.kind.values_in(block, self.column), self.part)
        if unnamed := self.unnamed:
            own = np.where(np.isin(own, unnamed), np.nan, own)
        if not self.among:
            return own if np.isnan(self.blank) else np.nan_to_num(own, nan=self.blank)
        whole = sum(values[:, at] for at in self.among)  # In the order in which SQL adds.
        if self.is_share:
            return own / np.where(whole == 0, np.nan, whole)
        return own - whole / len(self.among)


@dataclass(frozen=True)
class Measuring:
    """Another view's rows, with the measures for values."""

    view: Callable[[Block], Block]
    measures: Sequence[Measure]

    def __call__(self, block: Block) -> Block:
        rows = self.view(block)
        values = np.column_stack([measure.of(rows) for measure in self.measures])
        extras = {name: own for name, own in rows.extras.items() if name not in rows.entries}
        return replace(rows, values=values, complete=not np.isnan(values).any(), extras=extras)


def roundest(low: float, high: float) -> float:
    """A number of the fewest digits from `low` up to, but not including, `high`."""
    if low <= 0 < high:
        return 0.0
    coarsest = -math.floor(math.log10(max(abs(low), abs(high))))
    rounded = (round(x, n) for n in range(coarsest, coarsest + 17) for x in ((low + high) / 2, low))
    return next((x for x in rounded if low <= x < high), low)


def bin_edges(column: ColumnValues) -> list[float]:
    """Round numbers near the deciles, or between all the values if they are few."""
    values, weights = column.values.tolist(), column.weights
    spans = [(at, at + 1) for at in range(len(values) - 1)]
    if len(values) > _BINS:
        levels = (np.arange(1, _BINS)[:, None] + [-0.2, 0.2]) / _BINS
        spans = [(quantile_place(weights, a), quantile_place(weights, b)) for a, b in levels]
        # The commonest value may be the greatest, and then the cut lies below it.
        spans = [(min(a, len(values) - 2), b) for a, b in spans]
    return sorted({roundest(values[a], values[max(b, a + 1)]) for a, b in spans})


def histogram(values: Array, weights: Array, edges: Sequence[float]) -> Array:
    """The weight up to each edge, then above the last, and then of the missing values."""
    bins = np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))
    return np.bincount(bins, weights, len(edges) + 2)


def weight_moments(block: Block) -> Array:
    """Σw and Σw², from which Kish's effective number of rows is (Σw)² / Σw²."""
    return np.array([block.weights.sum(), block.weights @ block.weights])


class Shift(NamedTuple):
    psi: float  #: the population stability index
    p: float  #: of a G-test that both samples come from one population


def shift_between(before: Array, now: Array) -> Shift:
    """Both are numbers of rows in the same bins, which need not be whole."""
    from scipy.special import chdtrc, xlogy  # slow to import

    table = np.array([before, now])[:, before + now > 0]
    pooled, rows = table.sum(axis=0) / table.sum(), table.sum(axis=1, keepdims=True)
    statistic = max(2 * xlogy(table, table / (rows * pooled)).sum(), 0.0)
    # An empty bin would make the index infinite, so every share gains half a row of the smaller
    # sample. Equal shares then stay equal, whatever the two sizes.
    old, new = table / rows + 0.5 / rows.min()
    old, new = old / old.sum(), new / new.sum()
    psi = float((new - old) @ np.log(new / old))
    return Shift(psi, float(chdtrc(max(table.shape[1] - 1, 1), statistic)))


def cluster_sums(block: Block, k: int) -> tuple[Array, Array, Array]:
    """The rows (k,), the weight (k,) and each column's weighted sum (k, d) in each cluster."""
    labels = block.extras["cluster"]
    sums = available_sums(block, labels, block.weights, k).total
    return np.bincount(labels, minlength=k), np.bincount(labels, block.weights, k), sums


def histograms(
    block: Block, k: int, reach: float, edges: Sequence[Sequence[float]]
) -> tuple[Array, ...]:
    """The weight by cluster, of the rows that fit and that do not, and by each column's bins.

    A row does not fit if it is an outlier, or its score is above `reach`.
    """
    found, weights = block.extras, block.weights
    is_misfit = found["outlier"] | (found["score"] > reach)
    return (
        np.bincount(found["cluster"], weights, k),
        np.bincount(is_misfit, weights, 2),
        *(histogram(block.values[:, at], weights, own) for at, own in enumerate(edges)),
    )
