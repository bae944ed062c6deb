"""A sample's rows as points between which lengths are measured, dense or sparse, with holes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkproto.kernels.arrays import (
    Array,
    Matrix,
    entry_rows,
    fill_holes,
    is_sparse,
    row_squares,
    row_sums,
    split_holes,
    to_dense,
    with_stored,
)
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.formulas import inverse_root
from sparkproto.kernels.distance.to_centers import Metric, pairwise
from sparkproto.kernels.outliers.rule import Region
from sparkproto.kernels.statistics.column_values import columns_of, quantile_place
from sparkproto.kernels.statistics.disclosure import coarsened


@dataclass(frozen=True)
class Points:
    """Lengths are Euclidean, or for directions the chords between the normalised rows."""

    rows: Block
    middle: Array  #: (d,) a robust center of the table, which fills the holes of a target
    is_directional: bool

    @classmethod
    def of(cls, rows: Block, is_directional: bool) -> Points:
        points = cls(rows, np.zeros(rows.width), is_directional).with_rows(rows)
        return replace(points, middle=_middle_of(points.rows))

    def with_rows(self, rows: Block) -> Points:
        """Other rows of the same table."""
        if self.is_directional:
            scales = inverse_root(row_squares(split_holes(rows.values)[0]))
            rows = replace(rows, values=_scaled(rows.values, scales))
        return replace(self, rows=rows)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def filled(self) -> Matrix:
        return self.rows.values if self.rows.complete else fill_holes(self.rows.values, self.middle)

    @cached_property
    def stretch(self) -> Array:
        """(n,) what makes up, in a length from each row, for the features that it lacks."""
        if self.rows.complete:
            return np.ones(len(self))
        width = self.rows.width
        return np.sqrt(width / np.maximum(width - row_sums(split_holes(self.rows.values)[1]), 1))

    def mean(self, rows: Array) -> Array:
        """Of the rows at these places, as a complete, dense point."""
        return np.asarray(self.filled[rows].mean(axis=0)).ravel()

    def to_point(self, point: Array) -> Array:
        """(n,) the length from each row to `point`."""
        return self._lengths(point[None])[:, 0]

    def to(self, targets: Points) -> Array:
        """(n, m) the length from each row to each of the targets."""
        if not is_sparse(self.rows.values):
            return self._lengths(targets.filled)
        # Dense copies of wide, sparse targets would not fit.
        ours, theirs = self.filled, targets.filled
        squares = row_squares(ours)[:, None] + row_squares(theirs) - 2 * to_dense(ours @ theirs.T)
        return np.sqrt(np.maximum(squares, 0.0))

    def region(self, centers: Sequence[Array], lengths: Sequence[float]) -> Region:
        """Balls with radii of these lengths, which can judge rows as they were read.

        A center is saved with the model, and may be made of the values of rows. It is therefore
        rounded, which moves it by under 1% of its radius.
        """
        spreads = np.array(lengths) / (10 * np.sqrt(self.rows.width))
        rounded = np.array([coarsened(*ball) for ball in zip(centers, spreads, strict=True)])
        return Region(rounded, np.square(lengths) / (2 if self.is_directional else 1), self._metric)

    @property
    def _metric(self) -> Metric:
        return "cosine" if self.is_directional else "sqeuclidean"

    def _lengths(self, targets: Array) -> Array:
        distances = np.maximum(pairwise(self.rows, targets, self._metric), 0.0)
        return np.sqrt(2 * distances if self.is_directional else distances)


def _scaled(values: Matrix, scales: Array) -> Matrix:
    if is_sparse(values):
        return with_stored(values, values.data * scales[entry_rows(values)])
    return values * scales[:, None]


def _middle_of(rows: Block) -> Array:
    """Each feature's median over the distinct rows; 0 where there is none."""
    if not is_sparse(rows.values):
        ordered = np.sort(rows.values, axis=0)
        known = (ordered == ordered).sum(axis=0)
        return np.nan_to_num(ordered[np.maximum(known - 1, 0) // 2, np.arange(rows.width)])
    middle = np.zeros(rows.width)
    full = np.flatnonzero(2 * np.bincount(rows.values.indices, minlength=rows.width) >= len(rows))
    for feature, column in zip(full, columns_of(rows, full), strict=True):
        if len(column.values):
            middle[feature] = column.values[quantile_place(column.rows, 0.5)]
    return middle
