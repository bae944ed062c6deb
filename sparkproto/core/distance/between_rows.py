"""Distances between rows, where both rows of a pair may have holes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import (
    Array,
    is_sparse,
    split_holes,
    stored,
    tiles,
    to_dense,
    with_stored,
)
from sparkproto.core.block import Block
from sparkproto.core.distance.formulas import inverse_root
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import pairwise


def pair_tiles(rows: Block, metric: Metric) -> Iterator[tuple[slice, Array, Array | None]]:
    """Yield a run of m rows, the (n, m) distances from all rows to them, and which of those count.

    A distance runs over the features that both rows have. Where they share none it is 0, and so is
    the pair's entry in the third array, which is otherwise 1. That array is None without holes.
    """
    for tile in tiles(len(rows), max(len(rows), rows.width) // 8, least=1):
        partners = to_dense(rows.values[tile])
        if rows.complete:
            yield tile, pairwise(rows, partners, metric), None
        else:
            yield tile, *_across_holes(rows, partners, metric)


def _across_holes(rows: Block, partners: Array, metric: Metric) -> tuple[Array, Array]:
    """Fill the partners' holes, measure, and take off what the filled values added."""
    known = ~np.isnan(partners)
    marks = known.T.astype(np.float64)
    comparable = (split_holes(rows.values)[1] @ marks < marks.sum(axis=0)).astype(np.float64)
    if not metric.is_directional and compiled.takes(rows.values):
        distances = compiled.pairs.to_all(rows.values, partners, metric.is_absolute)
        return metric.finish(distances), comparable
    origin = np.zeros(rows.width)
    if not metric.is_directional and not is_sparse(rows.values):
        # A value from among the rows keeps what is taken off small, however far zero is.
        first_known = np.isnan(rows.values).argmin(axis=0)
        origin = np.nan_to_num(rows.values[first_known, np.arange(rows.width)])
    filled = np.where(known, partners, origin)
    gaps, holes = split_holes(rows.values if is_sparse(rows.values) else rows.values - origin)
    powers = with_stored(gaps, np.abs(stored(gaps)) ** (1 if metric.is_absolute else 2))
    if metric.is_directional:
        lengths = np.maximum((filled**2).sum(axis=1) - holes @ (filled**2).T, 0.0)
        distances = 1 - (gaps @ filled.T) * inverse_root(lengths * (powers @ marks))
    else:
        added = powers @ (1 - marks)
        distances = pairwise(rows, filled, metric.additive)
        distances -= added
        distances[distances < 1e-13 * added] = 0.0
        distances = metric.finish(distances)
    return distances * comparable, comparable
