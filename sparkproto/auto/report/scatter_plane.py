"""The rows and the centers on a plane: as a sample of points, or as a binned density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyspark.ml import PipelineModel
from pyspark.sql import functions as F

from sparkproto.cluster.model import ClusteringModel
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.messages import LeftOutWarning, muted
from sparkproto.spark.reading.frames import is_pandas, require_either_frame
from sparkproto.spark.reading.source import open_source

#: The sample is made dense, so it shrinks for very wide rows.
_MAX_SAMPLE_VALUES = 10_000_000
_MAX_CELLS_ACROSS = 8  # Finer cells would show only the noise of a sample.
_ROWS_PER_CELL = 3  # on average, so that a grid is never fine enough to place a row
_SMOOTHING, _RESOLUTION = 0.5, 48  # in cells, which just hides their edges; points on an axis


class Picture(NamedTuple):
    points: Array  #: (n, 2)
    labels: Array  #: (n,)
    centers: Array  #: (k, 2)
    axes: tuple[str, str]
    numbers: Sequence[int] = ()  #: of the clusters, where those are not 0, 1, ...
    weights: Array | None = None  #: (n,) that the points stand for, unless all are alike


def clustering_model(model: Any) -> ClusteringModel:
    """The model itself, a selector's best, or the last stage of a pipeline."""
    if isinstance(model, PipelineModel) and model.stages:
        return clustering_model(model.stages[-1])
    found = getattr(model, "bestModel", model)
    if not isinstance(found, ClusteringModel):
        raise TypeError(
            "expected a fitted clustering model, KSelector or Pipeline that ends in one, "
            f"but got a {type(found).__name__}"
        )
    return found


def picture_of(model: Any, frame: Any, size: int, seed: int) -> Picture:
    final = clustering_model(model)
    require_either_frame(frame)
    if size < 1:
        raise ValueError(f"sampleSize must be at least 1, but is {size}")
    size = min(size, max(_MAX_SAMPLE_VALUES // final.numFeatures, 1))
    if is_pandas(frame):
        sample = frame.iloc[np.random.default_rng(seed).permutation(len(frame))[:size]]
    else:
        sample = frame.orderBy(F.rand(seed)).limit(size)
    for stage in model.stages[:-1] if isinstance(model, PipelineModel) else []:
        sample = stage.transform(sample)
    columns = replace(final.input_columns(), weight=None, skip_invalid=True)
    # The fit has said which rows it left out.
    with muted(LeftOutWarning), open_source(sample, columns, "local", final.check_width) as source:
        assert isinstance(source.data, LocalDataset)
        blocks = [final.assignment.rule.without_codes(block) for block in source.data.blocks]
    centers, metric = final.assignment.centers, final.assignment.metric
    labels = np.concatenate([final.assignment.by_place.clusters(block) for block in blocks])
    rows = np.vstack([to_dense(block.values) for block in blocks])
    picture = flatten(rows, labels, centers, final.featureNames, metric)
    return picture._replace(numbers=final.assignment.numbers.tolist())


def flatten(
    rows: Array, labels: Array, centers: Array, names: list[str], metric: Metric
) -> Picture:
    """Two features are their own axes. More are projected on the plane of the centers.

    The principal axes of the rows would follow outliers and noise; those of the centers show
    what separates the clusters. For drawing alone, a hole takes the value of the row's center.
    """
    if metric.is_directional:
        rows = rows / np.sqrt(np.nansum(rows**2, axis=1, keepdims=True))
    rows = np.where(np.isnan(rows), centers[labels], rows)
    if rows.shape[1] == 2:
        return Picture(rows, labels, centers, (names[0], names[1]))
    if rows.shape[1] == 1:
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
        points = np.column_stack([rows, labels + jitter])
        marks = np.column_stack([centers, np.arange(len(centers))])
        return Picture(points, labels, marks, (names[0], "cluster"))
    shares = np.bincount(labels, minlength=len(centers))[:, None] / len(rows)
    origin = (shares * centers).sum(axis=0)
    basis = _leading(np.sqrt(shares) * (centers - origin), 2)
    if len(basis) < 2:  # The centers lie on a line, so the rows supply the other direction.
        rest = rows - centers[labels]
        rest -= rest @ basis.T @ basis
        rest /= np.maximum(np.linalg.norm(rest, axis=1, keepdims=True), np.finfo(float).tiny)
        basis = np.vstack([basis, _leading(rest, 2), np.zeros((2, len(origin)))])[:2]
    first, second = (_axis_name(direction, names) for direction in basis)
    points, marks = (rows - origin) @ basis.T, (centers - origin) @ basis.T
    return Picture(points, labels, marks, (first, second))


def on_map(east: Array, north: Array, labels: Array, weights: Array, k: int) -> Picture | None:
    """Rows by their degrees, unless hardly any has both. Every center is the middle of the map."""
    is_placed = ~np.isnan(east + north)
    if np.count_nonzero(is_placed) < MIN_ROWS:
        return None
    # Cut at the date line or at Greenwich, whichever keeps the places closer together.
    east = min((east[is_placed] + 180) % 360 - 180, east[is_placed] % 360, key=np.ptp)
    points = np.column_stack([east, north[is_placed]])
    middle = np.tile(points.mean(axis=0), (k, 1))
    return Picture(points, labels[is_placed], middle, ("", ""), weights=weights[is_placed])


def is_near(points: Array, tail: float = 0.02) -> Array:
    """(n,) false for the few far points that would squeeze all the others into one dot.

    At most the share `tail` is taken for far at each end of an axis.
    """
    low, high = np.quantile(points, [tail, 1 - tail], axis=0)
    return ((np.abs(points - (low + high) / 2) <= 1.5 * (high - low)) | (low == high)).all(axis=1)


def _leading(matrix: Array, count: int) -> Array:
    """Up to `count` principal directions, each with its largest entry positive."""
    _, lengths, directions = np.linalg.svd(matrix, full_matrices=False)
    directions = directions[:count][lengths[:count] > 1e-7 * lengths[0]]
    largest = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    return directions * np.sign(largest)[:, None]


def _axis_name(direction: Array, names: list[str]) -> str:
    heaviest = [j for j in np.argsort(-np.abs(direction))[:2] if direction[j]]
    terms = " ".join(
        f"{'−' if direction[j] < 0 else '+'} {abs(direction[j]):.2f} {names[j][:24]}"
        for j in heaviest
    )
    return f"{terms.removeprefix('+ ')} + …" if terms else ""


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
