"""The stages of an analysis, applied to blocks of the table's own values.

This runs on the executors, so it imports neither Spark nor pandas.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.columns.kinds import Kind, all_kinds, coordinates_of, values_in
from sparkproto.core.arrays import Array, Matrix, group_sums, stack, stored, tiles, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import remembered
from sparkproto.core.draws import DistinctRows, Top
from sparkproto.core.moments import LABEL, ClusterTotals, Sums, available_sums

Results = Callable[[Block], Mapping[str, Array]]

# What a report has room for. None of these changes a cluster.
_TYPICAL, _WORST, _MOST_CLUSTERS = 3, 10, 50
PICTURE_ROWS, PICTURE_VALUES = 2000, 1_000_000
#: From so many features, and so many a column, nearly all are zeros that stand for other levels.
_SPARSE_WIDTH, _SPARSE_LEVELS = 256, 10
_MAX_DENSE_VALUES = 1 << 24  #: 128 MB, past which such rows are kept sparse with fewer features too


@dataclass(frozen=True)
class Features:
    """From the first `width` values of each row to the features that are clustered."""

    width: int
    encode: Callable[[Block], Array] | None = None
    kept_rows: int = 0  #: whose features will all be held, in whatever blocks they come

    def __call__(self, block: Block) -> Block:
        """The rows that have a feature, with the keys that a fit on these features would see."""
        values, kept = self._compact(block)
        return Block.of(values, block.weights[kept])

    def of(self, block: Block) -> tuple[Array, Array]:
        """The features of the rows that have any, and a mask of those rows."""
        rows = dense(block)
        if self.width < block.width:
            rows = replace(rows, values=np.ascontiguousarray(rows.values[:, : self.width]))
        values = self.encode(rows) if self.encode else rows.values
        kept = np.asarray(~np.isnan(values).all(axis=1))
        return values if kept.all() else values[kept], kept

    def _compact(self, block: Block) -> tuple[Matrix, Array]:
        """The same, but sparse where columns have many levels, and never dense all at once."""
        width = self.of(block.take(slice(1)))[0].shape[1] if self.encode and len(block) else 0
        rows = max(self.kept_rows, len(block))
        is_small = width < _SPARSE_WIDTH and rows * width <= _MAX_DENSE_VALUES
        if block.entries or is_small or width < _SPARSE_LEVELS * self.width:
            return self.of(block)
        parts = (self.of(block.take(tile)) for tile in tiles(len(block), width, least=16))
        values, kept = zip(*((_as_sparse(part), mask) for part, mask in parts), strict=True)
        return stack(values), np.concatenate(kept)

    def results(self, kernels: Sequence[Results], block: Block) -> tuple[dict[str, Array], Array]:
        """What the kernels make of the rows that have a feature, and a mask of those rows."""
        values, kept = self._compact(block)
        complete = not np.isnan(stored(values)).any()
        rows = Block(values, block.weights[kept], block.keys[kept], complete)
        return {name: found for kernel in kernels for name, found in kernel(rows).items()}, kept


@dataclass(frozen=True)
class Labelling:
    """A view of the rows that have a cluster, with the kernels' results among their extras."""

    features: Features
    kernels: Sequence[Results]
    with_holes: Callable[[Block], Block]  #: in place of the values that mean "missing"
    slot: str

    def __call__(self, block: Block) -> Block:
        found, kept = remembered(self._results, self.slot, block)
        rows = self.with_holes(dense(block if kept.all() else block.take(kept)))
        return replace(rows, extras={**rows.extras, **found, LABEL: found["cluster"]})

    def _results(self, block: Block) -> tuple[dict[str, Array], Array]:
        return self.features.results(self.kernels, block)


class Totals(NamedTuple):
    clusters: ClusterTotals
    sums: Sums  #: of each column, for the inliers and for the outliers

    @classmethod
    def of(cls, block: Block, k: int) -> Totals:
        """For a block of a `Labelling`'s view."""
        found = block.extras
        totals = ClusterTotals.of(block, found["cluster"], found["distance"], found["outlier"], k)
        return cls(
            totals, available_sums(block, found["outlier"].astype(np.intp), block.weights, 2)
        )


def count_rows(block: Block, view: Labelling, k: int) -> tuple[int, Totals]:
    """All the rows, and the totals of those that have a cluster."""
    return len(block), Totals.of(view(block), k)


class Examined(NamedTuple):
    typical: tuple[Top, ...]
    worst: Top
    sample: DistinctRows
    totals: Totals


def draw_examples(block: Block, k: int, seed: int) -> Examined:
    """The kernel of a pass over a `Labelling`'s view."""
    found, typical = block.extras, []
    nearness = np.where(found["outlier"], 0.0, 1 / np.maximum(found["remoteness"], 1e-300))
    for cluster in range(min(k, _MOST_CLUSTERS)):
        typical.append(Top.of(block, nearness * (found["cluster"] == cluster), _TYPICAL))
    worst = Top.of(block, np.where(found["outlier"], found["score"], 0.0), _WORST)
    size = min(PICTURE_ROWS, PICTURE_VALUES // block.width)
    sample = DistinctRows.fold(None, block, size, seed)
    return Examined(tuple(typical), worst, sample, Totals.of(block, k))


def _as_sparse(values: Array) -> Matrix:
    """Several times as fast as SciPy's conversion."""
    places = np.flatnonzero(values != 0).astype(np.int32)
    starts = np.searchsorted(places, np.arange(len(values) + 1) * values.shape[1]).astype(np.int32)
    return sparse.csr_array((values.take(places), places % values.shape[1], starts), values.shape)


def dense(block: Block) -> Block:
    values = to_dense(block.values)
    return block if values is block.values else replace(block, values=values)


def kind_moments(
    block: Block, names: Sequence[str], kinds: Mapping[str, Kind], k: int
) -> dict[str, Array]:
    """By column, (k, 3 + coordinates): the weight, the rows, the sum of squares, and the sums.

    The block has the columns `names`, and "cluster" and "outlier" among its extras.
    """
    labels, found = block.extras["cluster"], {}
    values = values_in(block, all_kinds(names, {}, kinds))
    for name, points in coordinates_of(kinds, values).items():
        counts = ~block.extras["outlier"] & ~np.isnan(points[:, 0])
        points, own, weights = points[counts], labels[counts], block.weights[counts]
        amounts = weights, None, weights * np.einsum("ij,ij->i", points, points)
        totals = np.transpose([np.bincount(own, amount, k) for amount in amounts])
        found[name] = np.hstack([totals, group_sums(points, own, weights, k)])
    return found
