"""Weighted sums and ranges of the available values, for each group of rows and each feature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import (
    Array,
    entry_rows,
    for_scatter,
    group_sums,
    is_sparse,
    split_holes,
    tiles,
    with_stored,
    zero_holes,
)
from sparkproto.core.block import Block

#: The name in `Block.extras` of the number that stands for a row's label.
LABEL = "label"


@dataclass(frozen=True)
class Groups:
    """Numbers the rows of a block from 0 to `len(self) - 1`, in the order of `codes`."""

    codes: Array  #: (k,) the distinct numbers that stand for labels, in any order

    def __len__(self) -> int:
        return len(self.codes)

    def __call__(self, block: Block) -> Array:
        carried = block.extras[LABEL]
        order = self.codes.argsort()
        groups = order.take(self.codes[order].searchsorted(carried), mode="clip")
        if (self.codes[groups] != carried).any():
            raise ValueError("the labels changed between two reads; save the DataFrame first")
        return groups


class Sums(NamedTuple):
    total: Array  #: (k, d) Σ w·x
    mass: Array  #: (k, d) Σ w over the rows that have the feature; (k, 1) if all do

    def means(self, fallback: Array | float) -> Array:
        """Weighted means, and `fallback` where a group has no value for a feature."""
        known = self.mass > 0
        if known.all():
            return self.total / self.mass
        return np.where(known, self.total / np.where(known, self.mass, 1.0), fallback)


def available_sums(block: Block, labels: Array, weights: Array, groups: int) -> Sums:
    if compiled.takes(block.values):
        return Sums(*compiled.sums.group_sums(block, labels, weights, groups))
    if block.complete:
        is_compiled = is_sparse(block.values) and compiled.is_on()
        summed = compiled.sparse.group_sums if is_compiled else group_sums
        total = summed(block.values, labels, weights, groups)
        return Sums(total, np.bincount(labels, weights, groups)[:, None])
    if is_sparse(block.values):
        values, holes = split_holes(block.values)
        total = group_sums(values, labels, weights, groups)
        return Sums(total, _weight_outside(holes, labels, weights, groups))
    total, mass = np.zeros((2, groups, block.width))
    for tile in tiles(len(block), 2 * block.width, least=8 * groups):
        values = block.values[tile]
        total += group_sums(zero_holes(values), labels[tile], weights[tile], groups)
        mass += group_sums(values == values, labels[tile], weights[tile], groups)
    return Sums(total, mass)


def _weight_outside(marks: Array, labels: Array, weights: Array, groups: int) -> Array:
    """The weight of each group's rows that have no mark in a column, exactly 0 if all have."""
    weight = np.bincount(labels, weights, groups)[:, None]
    rest = weight - group_sums(marks, labels, weights, groups)
    return np.where(rest > 1e-12 * weight, rest, 0.0)


class Deviations(NamedTuple):
    total: Array  #: (k, d) Σ w·|x - c|^power
    mass: Array  #: (k, d) Σ w over the rows that have the feature
    zeros: Array  #: (k, d) the part of `mass` that sparse rows leave unstored
    entries: int  #: stored values

    @classmethod
    def of_dense(cls, block: Block, total: Array, mass: Array) -> Deviations:
        zeros = np.zeros(total.shape)
        return cls(total, mass + zeros, zeros, block.values.size)


def deviations(block: Block, labels: Array, centers: Array, power: int = 1) -> Deviations:
    """How far each group's values lie from its center, feature by feature."""
    groups = len(centers)
    weights = block.weights
    if compiled.takes(block.values):
        total, mass = compiled.sums.group_sums(block, labels, weights, groups, power, centers)
        return Deviations.of_dense(block, total, mass)
    mass = available_sums(block, labels, weights, groups).mass + np.zeros(centers.shape)
    if is_sparse(block.values):
        values = block.values
        facing = centers[labels[entry_rows(values)], values.indices]
        gaps = with_stored(values, np.fmax(np.abs(values.data - facing), 0.0) ** power)
        zeros = _weight_outside(with_stored(values, np.ones(values.nnz)), labels, weights, groups)
        total = group_sums(gaps, labels, weights, groups) + zeros * np.abs(centers) ** power
        return Deviations(total, mass, zeros, values.nnz)
    total = np.zeros(centers.shape)
    for tile in tiles(len(block), 2 * block.width, least=8 * groups):
        gaps = block.values[tile] - centers[labels[tile]]
        np.fmax(np.abs(gaps, out=gaps), 0.0, out=gaps)
        total += group_sums(
            gaps if power == 1 else gaps**power, labels[tile], weights[tile], groups
        )
    return Deviations.of_dense(block, total, mass)


class ClusterTotals(NamedTuple):
    """Each array is (2, k): for the inliers, then for the outliers."""

    sizes: Array
    weights: Array
    costs: Array

    @classmethod
    def of(
        cls, block: Block, labels: Array, distances: Array, flags: Array, k: int
    ) -> ClusterTotals:
        cells = labels + k * flags
        amounts = (None, block.weights, block.weights * distances)
        return cls(*(np.bincount(cells, amount, 2 * k).reshape(2, k) for amount in amounts))

    @property
    def loads(self) -> Array:
        return self.weights.sum(axis=0)

    @property
    def cost(self) -> float:
        return float(self.costs[0].sum())


def one_group(block: Block) -> Array:
    """Labels that put every row in group 0."""
    return np.zeros(len(block), dtype=np.int32)


class Profile(NamedTuple):
    """What a method needs to know of the rows before it starts."""

    rows: int
    weight: float
    size: int  #: values held in memory
    incomplete_blocks: int
    sums: Sums  #: for one group

    @classmethod
    def of(cls, block: Block) -> Profile:
        sums = available_sums(block, one_group(block), block.weights, 1)
        weight = float(block.weights.sum())
        return cls(len(block), weight, block.size, int(not block.complete), sums)

    @property
    def width(self) -> int:
        return int(self.sums.total.shape[1])

    @property
    def complete(self) -> bool:
        return not self.incomplete_blocks

    @property
    def mean(self) -> Array:
        """(d,) the available-data mean; 0 for a feature that no row has."""
        return self.sums.means(0.0)[0]

    @property
    def absent_features(self) -> Array:
        return np.flatnonzero(self.sums.mass[0] == 0)


@dataclass(frozen=True)
class Bounds:
    """The least and greatest available value of each feature; NaN where there is none."""

    low: Array
    high: Array

    @classmethod
    def of(cls, block: Block) -> Bounds:
        values = block.values
        if not is_sparse(values):
            return cls(_by_column(np.fmin, values), _by_column(np.fmax, values))
        has_zero = np.bincount(values.indices, minlength=block.width) < len(block)
        low = np.where(has_zero, 0.0, np.nan)
        high = low.copy()
        np.fmin.at(low, values.indices, for_scatter(values.data))
        np.fmax.at(high, values.indices, for_scatter(values.data))
        return cls(low, high)

    def __add__(self, other: Bounds) -> Bounds:
        return Bounds(np.fmin(self.low, other.low), np.fmax(self.high, other.high))


def _by_column(extreme: np.ufunc, values: Array) -> Array:
    """Narrow rows are laid side by side first, since NumPy runs one loop for each row."""
    rows, width = values.shape
    together = 512 // max(values.shape[1], 1)
    if together > 1 and (whole := rows - rows % together):
        partial = extreme.reduce(values[:whole].reshape(-1, together * width))
        values = np.concatenate([partial.reshape(together, width), values[whole:]])
    return extreme.reduce(values)
