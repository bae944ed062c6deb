"""Distances from a tile of rows to all centers, by the fastest formula for each metric.

A distance runs over the coordinates that the row has and is not rescaled for its holes. The fast
formulas subtract large terms, so each also reports their size; `to_centers` mends what cancelled.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from sparkproto.core import compiled
from sparkproto.core.arrays import (
    Array,
    Matrix,
    entry_rows,
    is_sparse,
    middle_of,
    product,
    row_squares,
    row_sums,
    split_holes,
    stored,
    with_stored,
    zero_holes,
)
from sparkproto.core.block import Block


class Measure(Protocol):
    #: Values of scratch space for each row of a tile.
    scratch: int

    def __call__(self, rows: Matrix) -> tuple[Array, Array]:
        """Distances (n, k), and for each row the size of the terms that were subtracted (n,)."""


def _full_columns(values: Matrix) -> Array:
    """(d,) whether every row stores the column. A few rows mostly show that none does."""
    for rows in (min(32, values.shape[0]), values.shape[0]):
        full = np.bincount(values.indices[: values.indptr[rows]], minlength=values.shape[1]) == rows
        if not full.any():
            break
    return full


class _Centred:
    """Moves the origin among the centers: the formulas cancel badly far from it."""

    def __init__(self, block: Block, centers: Array) -> None:
        self.complete = block.complete
        self.origin = np.zeros(block.width)
        if is_sparse(block.values):
            # Only columns that every row stores can move without filling the matrix.
            if (full := _full_columns(block.values)).any():
                self.origin[full] = middle_of(centers[:, full])
            self.stored_per_row = block.values.nnz // max(len(block), 1) + 1
        else:
            self.origin = middle_of(centers)
        self.moves = self.origin.any()
        self.points = centers - self.origin if self.moves else centers  #: (k, d)

    @cached_property
    def columns(self) -> Array:
        """(d, k)"""
        return self.points.T.copy()

    def centred(self, rows: Matrix) -> Matrix:
        if not is_sparse(rows):
            return rows - self.origin
        return with_stored(rows, rows.data - self.origin[rows.indices]) if self.moves else rows


class DenseSquares:
    """|x - c|² as one product: [x, p, |x|²] · [-2c, c², 1], where p marks what x has."""

    def __init__(self, block: Block, centers: Array) -> None:
        self.complete = block.complete
        self.origin = middle_of(centers)
        centers = centers - self.origin
        width = block.width
        factors = np.empty((len(centers), width + (1 if self.complete else width) + 1))
        np.multiply(centers, -2, out=factors[:, :width])
        factors[:, width:-1] = row_squares(centers)[:, None] if self.complete else centers**2
        factors[:, -1] = 1.0
        # Transposing wide centers in memory takes as long as measuring a hundred rows.
        self.right = factors.T if width > 256 else np.ascontiguousarray(factors.T)
        self.scratch = sum(self.right.shape)

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        width = rows.shape[1]
        left = np.empty((len(rows), len(self.right)))
        values, marks = left[:, :width], left[:, width:-1]
        if self.complete:
            np.subtract(rows, self.origin, out=values)
        else:
            values[:] = zero_holes(rows - self.origin)
        marks[:] = 1.0 if self.complete else rows == rows
        norms = left[:, -1] = row_squares(values)
        return product(left, self.right), norms


class SparseSquares(_Centred):
    def __init__(self, block: Block, centers: Array) -> None:
        super().__init__(block, centers)
        self.norms = np.einsum("kj,kj->k", self.points, self.points)
        self.squares = None if self.complete else self.columns**2
        # In SciPy's product, each tile goes through all of `columns`.
        self.scratch = len(centers) // (1 if self.complete and compiled.is_on() else 12)

    @cached_property
    def _is_used(self) -> Array:
        return np.asarray(self.points.any(axis=0), dtype=np.int32)

    def __call__(self, rows: Matrix) -> tuple[Array, Array]:
        values = self.centred(rows)
        hidden = np.zeros((1, 1))
        if self.complete and compiled.is_on():
            return compiled.sparse.squares(values, self.columns, self.norms, self._is_used)
        if self.squares is not None:
            values, holes = split_holes(values)
            hidden = holes @ self.squares
        norms = row_squares(values)
        distances = values @ self.columns
        distances *= -2
        distances += self.norms - hidden
        distances += norms[:, None]
        return distances, norms + hidden.max(axis=1)


class DenseCityblock(_Centred):
    def __init__(self, block: Block, centers: Array) -> None:
        super().__init__(block, centers)
        self.centers = centers if self.complete else self.points
        self.lengths = np.abs(self.columns)
        self.scratch = sum(centers.shape)

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        from scipy.spatial.distance import cdist  # slow to import, and only this metric needs it

        if self.complete:
            return cdist(rows, self.centers, "cityblock"), np.zeros(len(rows))
        values, holes = split_holes(self.centred(rows))
        hidden = holes @ self.lengths
        return cdist(values, self.centers, "cityblock") - hidden, hidden.max(axis=1)


class SparseCityblock(_Centred):
    """|c|₁, corrected at the entries that the row stores."""

    def __init__(self, block: Block, centers: Array) -> None:
        super().__init__(block, centers)
        self.lengths = np.abs(self.columns).sum(axis=0)
        self.scratch = len(centers) * self.stored_per_row

    def __call__(self, rows: Matrix) -> tuple[Array, Array]:
        rows = self.centred(rows)
        facing = self.columns[rows.indices]
        change = np.fmax(np.abs(rows.data[:, None] - facing), 0.0) - np.abs(facing)
        entries = (np.ones(rows.nnz), np.arange(rows.nnz), rows.indptr)
        by_row = sparse.csr_array(entries, shape=(rows.shape[0], rows.nnz))
        size = row_sums(with_stored(rows, np.fmax(np.abs(rows.data), np.abs(facing).max(axis=1))))
        return by_row @ change + self.lengths, size


class Cosine:
    """1 - cos, with both norms over the coordinates that the row has."""

    def __init__(self, block: Block, centers: Array) -> None:
        self.complete = block.complete
        self.columns = np.ascontiguousarray(centers.T)
        self.squares = self.columns**2
        self.norms = self.squares.sum(axis=0)
        self.scratch = len(centers) + (0 if is_sparse(block.values) else block.width)

    def __call__(self, rows: Matrix) -> tuple[Array, Array]:
        norms = self.norms
        if not self.complete:
            rows, holes = split_holes(rows)
            norms = np.maximum(norms - holes @ self.squares, 0.0)
        cosines = (rows @ self.columns) * inverse_root(norms)
        cosines *= inverse_root(row_squares(rows))[:, None]
        return 1.0 - cosines, np.ones(rows.shape[0])


def inverse_root(squares: Array) -> Array:
    """1 / √x, and 0 for 0."""
    return np.divide(1.0, np.sqrt(squares), out=np.zeros(squares.shape), where=squares > 0)


def unit_rows(rows: Block) -> Block:
    """Each row at length 1 over the features that it has."""
    scales = inverse_root(row_squares(split_holes(rows.values)[0]))
    spread = scales[entry_rows(rows.values)] if is_sparse(rows.values) else scales[:, None]
    return replace(rows, values=with_stored(rows.values, stored(rows.values) * spread))
