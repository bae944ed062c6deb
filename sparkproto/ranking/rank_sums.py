"""Weighted rank sums of one feature, computed a range of values at a time.

Each block cuts its values into pieces, one for each range. A range is sorted and ranked on its own.
Joining two neighbouring ranges only shifts their ranks, so their sums are all that must meet.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, Matrix, is_sparse, tiles
from sparkproto.core.hashing import derive_seed, uniforms

_REPLICATES_PER_BYTE = 4  # of two bits each; see `Weights.bits`
# The rest decide only the speed.
_MIN_COMPARED_VALUES = 1024  # For fewer, a binary search takes less than a call for each bound.
_MAX_COMPARED_BOUNDS = 48  # Past this many, a binary search is faster than comparing with each.
# Places in a piece, spaced by the golden ratio so that no period in the rows can hide from them.
_TIE_PROBES = np.arange(128) * 0.6180339887498949 % 1


class Weights(NamedTuple):
    """One weight for each row and replicate."""

    base: Array  #: (n,) in the narrowest type that holds them exactly
    #: (bytes, n) uint8. For each replicate, one bit adds 1 to `base` and the next keeps the row.
    #: With no bytes there is one replicate, which is `base`.
    bits: Array

    @classmethod
    def fixed(cls, weights: Array) -> Weights:
        return cls(_narrowed(weights), np.empty((0, len(weights)), dtype=np.uint8))

    @classmethod
    def resampled(
        cls, weights: Array, keys: Array, replicates: int, rows: int, seed: int
    ) -> Weights:
        """Whole weights that average to `weights`, on the distinct rows of resamples of `rows`."""
        chance = -np.expm1(rows * np.log1p(-1 / rows)) if rows > 1 else 1.0
        floor = np.floor(weights)
        raised = np.rint(replicates * (weights - floor))
        start = (uniforms(keys, derive_seed(seed, "rounding")) * replicates).astype(np.int32)
        bits = np.zeros((-(-replicates // _REPLICATES_PER_BYTE), len(weights)), dtype=np.uint8)
        for replicate in range(replicates):
            is_raised = (start + replicate) % replicates < raised
            is_kept = uniforms(keys, derive_seed(seed, "resample", replicate)) < chance
            byte, pair = divmod(replicate, _REPLICATES_PER_BYTE)
            bits[byte] |= (is_raised.view(np.uint8) | is_kept.view(np.uint8) << 1) << 2 * pair
        return cls(_narrowed(floor), bits)

    @classmethod
    def concat(cls, parts: Sequence[Weights]) -> Weights:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    def take(self, rows: Array) -> Weights:
        return Weights(self.base.take(rows), self.bits.take(rows, axis=1))

    def of(self, replicate: int) -> Array:
        """(n,) float64, in a new array."""
        weights = self.base.astype(np.float64)
        if len(self.bits):
            byte, pair = divmod(replicate, _REPLICATES_PER_BYTE)
            state = self.bits[byte] >> 2 * pair
            weights += state & 1
            weights *= state >> 1 & 1
        return weights


def _narrowed(weights: Array) -> Array:
    """A weight travels with every value of its row, so its bytes count."""
    for kind in (np.uint8, np.float32):
        with np.errstate(invalid="ignore", over="ignore"):
            narrow = weights.astype(kind)
        if (narrow == weights).all():
            return narrow
    return weights


class Shape(NamedTuple):
    replicates: int
    groups: int


class Ties(NamedTuple):
    """Rows of the same value and group, as one entry each."""

    values: Array  #: (t,)
    groups: Array  #: (t,)
    rows: Array  #: (t,) how many rows an entry stands for
    weights: Array  #: (replicates, t) their joint weight

    @classmethod
    def of(cls, values: Array, rows: Array, weights: Array, shape: Shape) -> Ties:
        """From totals for every value and group, in that order. Empty entries are dropped."""
        used = np.flatnonzero(rows)
        value, group = np.divmod(used, shape.groups)
        return cls(values[value], group, rows[used], weights[:, used])

    @classmethod
    def none(cls, shape: Shape) -> Ties:
        whole = np.empty(0, dtype=np.intp)
        return cls(np.empty(0), whole, whole, np.empty((shape.replicates, 0)))

    @classmethod
    def concat(cls, parts: Sequence[Ties]) -> Ties:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    def take(self, entries: Array | slice) -> Ties:
        return Ties(*(field[..., entries] for field in self))


class Piece(NamedTuple):
    """Values of one feature: single rows, and ties."""

    values: Array  #: (n,)
    groups: Array  #: (n,)
    weights: Weights
    ties: Ties

    def cut(self, bounds: Array, shape: Shape) -> Iterator[tuple[int, Piece]]:
        """The number and content of each range that holds a value. A bound ends its range."""
        order, edges = by_range(self.values, bounds)
        tied = bounds.searchsorted(self.ties.values)
        for index in np.flatnonzero(np.diff(edges) + np.bincount(tied, minlength=len(bounds) + 1)):
            piece = self._take(
                order[edges[index] : edges[index + 1]], self.ties.take(tied == index)
            )
            yield int(index), piece._with_ties_joined(shape)

    def _take(self, rows: Array, ties: Ties) -> Piece:
        return Piece(self.values.take(rows), self.groups.take(rows), self.weights.take(rows), ties)

    def _with_ties_joined(self, shape: Shape) -> Piece:
        # From this many equal values on, an entry for each group takes less room than their rows.
        many = shape.groups * max(4, shape.replicates // 2)
        if len(self.values) <= many or not _seems_tied(self.values):
            return self
        order = self.values.argsort()
        values = self.values[order]
        starts, lengths = _runs(values)
        is_long = lengths > many
        is_tied = np.repeat(is_long, lengths)
        count = int(is_long.sum())
        tied = order[is_tied]
        cells = np.repeat(np.arange(count) * shape.groups, lengths[is_long]) + self.groups[tied]
        totals = _totals(cells, count * shape.groups, self.weights.take(tied), shape)
        ties = Ties.of(values[starts[is_long]], *totals, shape)
        return self._take(order[~is_tied], Ties.concat([self.ties, ties]))


def whole_features(
    values: Matrix, groups: Array, weights: Weights, shape: Shape
) -> Iterator[Piece]:
    """One piece for each column of `values`, holes included. Sparse rows are never made dense."""
    groups = groups.astype(np.min_scalar_type(shape.groups))
    if not is_sparse(values):
        columns = np.empty(values.shape[::-1])
        for tile in tiles(len(values), 4 * values.shape[1]):  # Five times as fast as all at once.
            columns[:, tile] = values[tile].T
        yield from (Piece(column, groups, weights, Ties.none(shape)) for column in columns)
        return
    values = values.tocsc()
    all_rows, all_weights = _totals(groups, shape.groups, weights, shape)
    for start, end in zip(values.indptr[:-1], values.indptr[1:], strict=True):
        rows = values.indices[start:end]
        own_groups = groups[rows]
        own_weights = weights.take(rows)
        stored_rows, stored_weights = _totals(own_groups, shape.groups, own_weights, shape)
        unstored = np.maximum(all_weights - stored_weights, 0.0)
        zeros = Ties.of(np.zeros(1), all_rows - stored_rows, unstored, shape)
        yield Piece(values.data[start:end], own_groups, own_weights, zeros)


def _seems_tied(values: Array) -> bool:
    """Whether a few of the values hold a repeat, as they do if ties could overload a range."""
    if len(values) > 4 * len(_TIE_PROBES):
        values = values.take((_TIE_PROBES * len(values)).astype(np.intp))
    values = np.sort(values)
    return bool((values[1:] == values[:-1]).any())


def _totals(cells: Array, count: int, weights: Weights, shape: Shape) -> tuple[Array, Array]:
    """The rows in each cell, (count,), and their weight, (replicates, count)."""
    sums = [np.bincount(cells, weights.of(index), count) for index in range(shape.replicates)]
    return np.bincount(cells, minlength=count), np.array(sums, dtype=np.float64)


def _runs(values: Array) -> tuple[Array, Array]:
    """The start and length of each run of equal values."""
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    return edges[:-1], np.diff(edges)


@dataclass(frozen=True)
class RankSums:
    """The mid-ranks r of a range of values, counted from the middle of that range.

    `lower + upper` joins two neighbouring ranges, and so does not commute.
    """

    rows: int
    span: Array  #: (replicates,) how many ranks the range takes up
    weight: Array  #: (replicates, groups) Σ w
    total: Array  #: (replicates, groups) Σ w·r
    squares: Array  #: (replicates,) Σ w·(r - r̄)², exactly 0 if all the values are equal

    def __add__(self, upper: RankSums) -> RankSums:
        span = self.span + upper.span
        total = self.total - self.weight * upper.span[:, None] / 2
        total += upper.total + upper.weight * self.span[:, None] / 2
        below, above = self.weight.sum(axis=1), upper.weight.sum(axis=1)
        gap = upper._mean() - self._mean() + span / 2
        squares = self.squares + upper.squares + gap**2 * below * _ratio(above, below + above)
        return RankSums(self.rows + upper.rows, span, self.weight + upper.weight, total, squares)

    def effect(self) -> Array:
        """(replicates,) the share of the ranks' variance that lies between the groups."""
        gaps = _ratio(self.total, self.weight) - self._mean()[:, None]
        share = _ratio((self.weight * gaps**2).sum(axis=1), self.squares)
        return np.where(np.count_nonzero(self.weight, axis=1) > 1, np.minimum(share, 1.0), 0.0)

    def lean(self) -> Array:
        """(replicates, groups) Somers' D of each group against the rest, under weighted ranks.

        That is the chance that the group's value is greater, less the chance that it is smaller.
        """
        gaps = _ratio(self.total, self.weight) - self._mean()[:, None]
        rest = self.weight.sum(axis=1, keepdims=True) - self.weight
        return np.where(self.weight > 0, 2 * _ratio(gaps, rest), 0.0)

    def _mean(self) -> Array:
        return _ratio(self.total.sum(axis=1), self.weight.sum(axis=1))


def rank_sums(pieces: Sequence[Piece], shape: Shape, weighted_ranks: bool) -> RankSums:
    """Rank all the pieces of one range. One sort serves every replicate.

    With `weighted_ranks` a row takes up as many ranks as it weighs, otherwise one.
    """
    ties = Ties.concat([piece.ties for piece in pieces])
    values = np.concatenate([ties.values, *(piece.values for piece in pieces)])
    order = values.argsort()
    values = values[order]
    groups = np.concatenate([ties.groups, *(piece.groups for piece in pieces)])[order]
    blanks = Weights(
        np.zeros(len(ties.values), dtype=np.uint8),
        np.zeros((len(pieces[0].weights.bits), len(ties.values)), dtype=np.uint8),
    )
    weights = Weights.concat([blanks, *(piece.weights for piece in pieces)]).take(order)
    tied = np.flatnonzero(order < len(ties.values))
    ties = ties.take(order[tied])
    runs = _runs(values) if (values[1:] == values[:-1]).any() else None
    rows = len(values) - len(tied) + int(ties.rows.sum())

    span, squares = np.empty((2, shape.replicates))
    weight, total = np.empty((2, *shape))
    for index in range(shape.replicates):
        w = widths = weights.of(index)
        w[tied] = ties.weights[index]
        if not weighted_ranks:
            widths = np.ones(len(w))
            widths[tied] = ties.rows
        ranks, span[index] = _mid_ranks(widths, runs)
        weight[index] = np.bincount(groups, w, shape.groups)
        total[index] = np.bincount(groups, w * ranks, shape.groups)
        ranks -= _ratio(total[index].sum(), weight[index].sum())
        squares[index] = np.einsum("i,i,i", w, ranks, ranks)
    return RankSums(rows, span, weight, total, squares)


def _mid_ranks(widths: Array, runs: tuple[Array, Array] | None) -> tuple[Array, float]:
    """The centred mid-rank of each of the sorted entries, and the ranks that they all take up."""
    if runs is not None:
        widths = np.add.reduceat(widths, runs[0])
    ranks = np.cumsum(widths)
    span = float(ranks[-1])
    ranks -= (widths + span) / 2
    return ranks if runs is None else np.repeat(ranks, runs[1]), span


def _ratio(top: Array, bottom: Array) -> Array:
    """0 where `bottom` is."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def by_range(values: Array, bounds: Array) -> tuple[Array, Array]:
    """An order that groups `values` by range, and where each range starts and the last one ends.

    Each of the ascending `bounds` is the top of a range, and one more lies above. NaN comes last.
    """
    tops = np.append(bounds, np.inf)
    if len(values) < _MIN_COMPARED_VALUES or len(tops) > _MAX_COMPARED_BOUNDS:
        cells = tops.searchsorted(values).astype(np.min_scalar_type(len(tops)))
    else:
        cells = np.full(len(values), len(tops), dtype=np.uint8)
        for top in tops:
            cells -= (values <= top).view(np.uint8)
    order = cells.argsort(kind="stable")  # NumPy sorts short integers by radix.
    return order, cells[order].searchsorted(np.arange(len(tops) + 1, dtype=cells.dtype))
