"""A picture without its rows: for each cluster, the share that falls in each cell of a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.statistics.disclosure import MIN_ROWS
from sparkproto.ml.display.scatter_plane import Picture, is_near

_MAX_CELLS_ACROSS = 8  # Finer cells would show only the noise of a sample.
_ROWS_PER_CELL = 3  # on average, so that a grid is never fine enough to place a row
_SMOOTHING, _RESOLUTION = 0.5, 48  # in cells, which just hides their edges; points on an axis


class Grid(NamedTuple):
    """One cluster's histogram. It has its own cells, so that a tight cluster keeps its shape."""

    corner: Sequence[float]  #: (2,) the lower left one
    cell: Sequence[float]  #: (2,) the width and the height
    shares: Sequence[Sequence[int]]  #: (across, up) in thousandths of the cluster's weight

    def smoothed(self) -> tuple[Array, Array, Array]:
        """Places across, places up, and the (up, across) density there, in any unit."""
        shares, places, kernels = np.array(self.shares), [], []
        for start, size, cells in zip(self.corner, self.cell, shares.shape, strict=True):
            steps = np.linspace(-1, cells + 1, _RESOLUTION)
            gaps = np.subtract.outer(steps, np.arange(cells) + 0.5) / _SMOOTHING
            places.append(start + size * steps)
            kernels.append(np.exp(-(gaps**2) / 2))
        return places[0], places[1], kernels[1] @ shares.T @ kernels[0].T


class Density(NamedTuple):
    grids: Sequence[Grid | None]  #: for each center; None if it has too few rows
    centers: Array  #: (k, 2)
    axes: tuple[str, str]
    numbers: Sequence[int] = ()  #: of the clusters, where those are not 0, 1, ...


def binned(picture: Picture, rows: Sequence[int]) -> Density:
    """`rows` says how many rows each cluster's points are, since equal rows make one point."""
    points, labels = np.asarray(picture.points), np.asarray(picture.labels)
    weights = np.ones(len(points)) if picture.weights is None else np.asarray(picture.weights)
    # A cluster may have a single value on an axis, and is then drawn as a thin band.
    extent = np.ptp(np.vstack([points[is_near(points, tail=0.1)], picture.centers]), axis=0)
    thinnest = np.where(extent > 0, extent, 1.0) / 100
    grids = [
        _grid(points[labels == place], weights[labels == place], count, thinnest)
        for place, count in enumerate(rows)
    ]
    return Density(grids, picture.centers, picture.axes, picture.numbers)


def _grid(points: Array, weights: Array, rows: int, thinnest: Array) -> Grid | None:
    if rows < MIN_ROWS or not len(points):
        return None
    kept = is_near(points, tail=0.1)  # Even a small cluster may have a far row.
    points, weights = points[kept], weights[kept]
    across = min(max(math.isqrt(rows // _ROWS_PER_CELL), 2), _MAX_CELLS_ACROSS)
    sizes = np.maximum(np.ptp(points, axis=0) / across, thinnest)
    cell = np.array([float(f"{size:.2g}") for size in sizes])  # So no edge is the value of a row.
    places = np.rint(points / cell)
    first = places.min(axis=0)
    places = (places - first).astype(np.intp)
    shares = np.zeros(places.max(axis=0) + 1)
    np.add.at(shares, tuple(places.T), 1000 * weights / weights.sum())
    return Grid(((first - 0.5) * cell).tolist(), cell.tolist(), shares.round().astype(int).tolist())
