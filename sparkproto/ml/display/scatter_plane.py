"""A sample of the rows and the prototypes, laid out on a plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyspark.ml import PipelineModel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.dataset import LocalDataset
from sparkproto.engine.reading.expressions import require_frame
from sparkproto.engine.reading.source import open_source
from sparkproto.kernels.arrays import Array, to_dense
from sparkproto.messages import LeftOutWarning, muted
from sparkproto.ml.clustering.model import ClusteringModel

#: The sample is made dense, so it shrinks for very wide rows.
_MOST_VALUES = 10_000_000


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


def picture_of(model: Any, frame: DataFrame, size: int, seed: int) -> Picture:
    final = clustering_model(model)
    require_frame(frame)
    if size < 1:
        raise ValueError(f"sampleSize must be at least 1, but is {size}")
    size = min(size, max(_MOST_VALUES // final.numFeatures, 1))
    sample = frame.orderBy(F.rand(seed)).limit(size)
    for stage in model.stages[:-1] if isinstance(model, PipelineModel) else []:
        sample = stage.transform(sample)
    columns = replace(final._columns(), weight=None, skip_invalid=True)
    # The fit has said which rows it left out.
    with muted(LeftOutWarning), open_source(sample, columns, "local", final._check_width) as source:
        assert isinstance(source.data, LocalDataset)
        blocks = [final._rule.without_codes(block) for block in source.data.blocks]
    centers, metric = final._centers, final._geometry().metric
    labels = np.concatenate([final._row_kernel().clusters(block) for block in blocks])
    rows = np.vstack([to_dense(block.values) for block in blocks])
    picture = flatten(rows, labels, centers, final.featureNames, metric)
    return picture._replace(numbers=final._numbers.tolist())


def flatten(rows: Array, labels: Array, centers: Array, names: list[str], metric: str) -> Picture:
    """Two features are their own axes. More are projected on the plane of the prototypes.

    The principal axes of the rows would follow outliers and noise; those of the prototypes show
    what parts the clusters. For drawing alone, a hole takes the value of the row's prototype.
    """
    if metric == "cosine":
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
    if len(basis) < 2:  # The prototypes lie on a line, so the rows supply the other direction.
        rest = rows - centers[labels]
        rest -= rest @ basis.T @ basis
        rest /= np.maximum(np.linalg.norm(rest, axis=1, keepdims=True), np.finfo(float).tiny)
        basis = np.vstack([basis, _leading(rest, 2), np.zeros((2, len(origin)))])[:2]
    first, second = (_axis_name(direction, names) for direction in basis)
    points, marks = (rows - origin) @ basis.T, (centers - origin) @ basis.T
    return Picture(points, labels, marks, (first, second))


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
