"""The metrics. Code asks a metric what it is like, and never for its name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sparkproto.core.arrays import Array, is_sparse, row_squares, zero_holes
from sparkproto.core.block import Block
from sparkproto.core.distance import formulas
from sparkproto.core.writer import NEGLIGIBLE, Term, Writer

#: Distances that differ by less than this share are equal. Rounding stays well below it.
TIE = 1e-12
#: Where there is no direct formula, a result this much smaller is rounding noise around zero.
NOISE_SHARE = 1e-14


@dataclass(frozen=True)
class Metric(ABC):
    name: ClassVar[str]  #: as saved models have it
    #: Whether a distance grows as the square of a length. Otherwise it is one.
    is_squared: ClassVar[bool] = False
    #: Whether only a row's direction counts, so that a row of zeros has no distance. Otherwise a
    #: distance comes from the gaps between the coordinates, which the compiled loops can sum.
    is_directional: ClassVar[bool] = False
    is_absolute: ClassVar[bool] = False  #: whether the gaps are summed without being squared
    takes_root: ClassVar[bool] = False  #: of that sum
    #: PMML's name for it. A metric without one can be written neither in PMML nor in SQL.
    pmml_name: ClassVar[str | None] = None

    #: Distances within this share of the least count as equal, and the first of them wins.
    #: Ratings and categories often lie midway between two centers, where rounding must not decide.
    tie: float = TIE

    @abstractmethod
    def formula(self, block: Block, centers: Array) -> formulas.Measure:
        """The fastest way to the distances, before `finish`."""

    def direct(self, rows: Array, partners: Array) -> Array:
        """(n,) from each dense row to its partner, before `finish`. Nothing in it cancels."""
        gaps = rows - partners
        squares = row_squares(gaps)
        return row_squares(zero_holes(gaps)) if np.isnan(squares).any() else squares

    def finish(self, sums: Array) -> Array:
        """Distances from sums over the features, which it may overwrite."""
        return np.sqrt(sums, out=sums) if self.takes_root else sums

    def parts(self, gaps: Array) -> Array:
        """(n, d) each coordinate's term of the sum across the `gaps`, which it overwrites."""
        if self.is_directional:
            raise NotImplementedError(f"{self.name} distance does not come from gaps")
        return np.abs(gaps, out=gaps) if self.is_absolute else np.square(gaps, out=gaps)

    def as_points(self, rows: Array) -> Array:
        """Complete rows or centers, placed so that the nearest is that by Euclidean distance."""
        return rows

    def from_squares(self, squares: Array) -> Array:
        """Distances from the squared Euclidean ones between such points."""
        return self.finish(squares)

    def lengths(self, distances: Array) -> Array:
        """Distances, or their ratios, on a scale on which twice as far is twice as much."""
        return np.sqrt(distances) if self.is_squared else distances

    def squares(self, distances: Array) -> Array:
        return distances if self.is_squared else distances**2

    @property
    def sums_squares(self) -> bool:
        """Whether the mean distance to a set of rows follows from their mean and variance."""
        return self.is_squared and not self.is_directional

    @property
    def additive(self) -> Metric:
        """The metric whose distance is the sum behind this one's."""
        return self

    @property
    def unsquared(self) -> Metric:
        """The metric that measures plain lengths in the same way, if there is one."""
        return self

    @property
    def quadratic(self) -> Metric:
        """The metric of the same space whose prototype is a mean."""
        return SQEUCLIDEAN

    def as_saved(self, tie: float) -> Metric:
        """The metric of a model that was saved with this `tie`."""
        return self

    def written(self, writer: Writer, center: Array) -> Term:
        """The distance from the writer's row to the center."""
        terms = []
        for feature, own in zip(writer.features, center.tolist(), strict=True):
            gap = writer.call("-", feature, own) if abs(own) > NEGLIGIBLE else feature
            size = writer.call("abs" if self.is_absolute else "square", gap)
            terms.append(writer.zero_if_missing(feature, size))
        total = writer.call("+", *terms)
        return writer.call("sqrt", total) if self.takes_root else total


@dataclass(frozen=True)
class _SquaredEuclidean(Metric):
    name = "sqeuclidean"
    pmml_name = "squaredEuclidean"
    is_squared = True

    def formula(self, block: Block, centers: Array) -> formulas.Measure:
        kind = formulas.SparseSquares if is_sparse(block.values) else formulas.DenseSquares
        return kind(block, centers)

    @property
    def unsquared(self) -> Metric:
        return EUCLIDEAN


@dataclass(frozen=True)
class _Euclidean(Metric):
    name = "euclidean"
    pmml_name = "euclidean"
    takes_root = True

    def formula(self, block: Block, centers: Array) -> formulas.Measure:
        return SQEUCLIDEAN.formula(block, centers)

    @property
    def additive(self) -> Metric:
        return SQEUCLIDEAN


@dataclass(frozen=True)
class _Cityblock(Metric):
    name = "cityblock"
    pmml_name = "cityBlock"
    is_absolute = True

    def formula(self, block: Block, centers: Array) -> formulas.Measure:
        kind = formulas.SparseCityblock if is_sparse(block.values) else formulas.DenseCityblock
        return kind(block, centers)

    def direct(self, rows: Array, partners: Array) -> Array:
        return np.fmax(np.abs(rows - partners), 0.0).sum(axis=1)

    def as_saved(self, tie: float) -> Metric:
        """In formats 1 and 2, rounding chose between equally near medians."""
        return replace(self, tie=tie)


@dataclass(frozen=True)
class _Cosine(Metric):
    """1 - cos, which is half the squared distance between the rows at length 1."""

    name = "cosine"
    is_squared = True
    is_directional = True
    tie: float = 0.0  #: It has no direct formula that could tell a tie from rounding.

    def formula(self, block: Block, centers: Array) -> formulas.Measure:
        return formulas.Cosine(block, centers)

    def as_points(self, rows: Array) -> Array:
        rows = rows.astype(np.float64, copy=False)
        return rows * formulas.inverse_root(row_squares(rows))[:, None]

    def from_squares(self, squares: Array) -> Array:
        return np.where(squares < 2 * NOISE_SHARE, 0.0, squares / 2)

    @property
    def quadratic(self) -> Metric:
        return self


SQEUCLIDEAN: Metric = _SquaredEuclidean()
EUCLIDEAN: Metric = _Euclidean()
CITYBLOCK: Metric = _Cityblock()
COSINE: Metric = _Cosine()
METRICS = {metric.name: metric for metric in (SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, COSINE)}
