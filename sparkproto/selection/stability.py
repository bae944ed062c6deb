"""Whether a model's clusters are stable, and whether they stand apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparkproto.cluster.assignment import Assignment, cluster_totals
from sparkproto.cluster.edits import Edited
from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.outliers.judging import AssignsClusters
from sparkproto.core.dataset import Dataset, DerivedDataset, viewing
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.selection.selector import KSelector, KSelectorModel
from sparkproto.selection.trust import REFITS, Trust, assess
from sparkproto.spark.reading.frames import Frame, adapt
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.settings import integer


def cluster_stability(
    estimator: ClusteringEstimator[Any] | ClusteringModel | KSelector | KSelectorModel,
    frame: Frame,
    *,
    numResamples: int = REFITS,
) -> pd.DataFrame:
    """Whether each cluster comes back under resampling, and whether a gap sets it apart.

    `estimator` is fitted to `frame` unless it is a model already. Its columns, weights and
    engine apply, and outliers are left out. Three more passes draw a sample, on which the driver
    does the rest. Size limits are ignored. The result has a row for each cluster, in order:

    - `cluster`, `size`, `weight`: its number, and its rows and their weight, without outliers.
    - `stability`: the mean Jaccard similarity to its best match among the clusters of a bootstrap
      resample, over `numResamples` of them. Under 0.6, the cluster is not to be trusted.
    - `stable`: whether `stability`, to two decimals, is at least 0.80.
    - `separated`: whether there is a gap between it and every other cluster.
    - `group`: the same for clusters that run into each other. One group in all is one cloud.

    >>> from sparkproto import KMeans
    >>> rows = [(center + step / 50,) for center in (0, 5) for step in range(50)]
    >>> frame = spark.createDataFrame(rows, "x double")
    >>> cluster_stability(KMeans(k=2, featuresCols=["x"]), frame)
       cluster  size  weight  stability  stable  separated  group
    0        0    50    50.0        1.0    True       True      0
    1        1    50    50.0        1.0    True       True      1
    """
    refits = integer(1)("numResamples", numResamples)
    rows = adapt(frame, "evaluated")
    model = _fitted(estimator, rows)
    with model.open_rows(rows, model.check_width) as source:
        trust = trust_in(model, source.data, refits)
    table = pd.DataFrame(
        {
            "cluster": model.assignment.numbers,
            "size": trust.sizes,
            "weight": trust.weights,
            "stability": trust.stability,
            "stable": trust.stable,
            "separated": trust.apart,
            "group": trust.group,
        }
    )
    return table.sort_values("cluster", ignore_index=True)


def trust_in(
    model: AssignsClusters, data: Dataset, refits: int | None = None, earlier: str | None = None
) -> Trust:
    """Judge the model's clusters on rows that are open already. See `assess`."""
    if isinstance(model, ClusteringModel) and isinstance(edited := model.assignment, Edited):
        fitted = trust_in(model.with_assignment(edited.base), data, refits, earlier)
        return _after_edits(fitted, edited, model.fit_geometry(), data)
    assignment = model.assignment.by_place
    # The seed is fixed, so that the same clusters always get the same verdict.
    shapes = assignment.classes if isinstance(assignment, ByLikelihood) else None
    plan = assess(
        model.fit_geometry(), assignment.centers, assignment.clusters, 0, refits, earlier, shapes
    )
    return data.run(viewing(assignment.rule.inliers, plan))


def _after_edits(trust: Trust, edited: Edited, geometry: Geometry, data: Dataset) -> Trust:
    """No refit would repeat an edit, so the fit and each split are judged by themselves."""
    for at, (sources, _, pieces) in enumerate(edited.edits):
        before = Edited.of(edited.base, edited.edits[:at], edited.weights)
        places = [before.labels.index(label) for label in sources]
        if pieces is None:
            trust = merged_trust(trust, places)
        else:
            inside = DerivedDataset(data, partial(before.rows_in, sources[0]))
            trust = _divided_trust(trust, places[0], _trust_in_pieces(pieces, geometry, inside))
    return trust


def _trust_in_pieces(pieces: Assignment, geometry: Geometry, data: Dataset) -> Trust:
    k, totals = len(pieces.centers), data.aggregate(cluster_totals, pieces)
    if totals is not None and totals.sizes.sum() >= MIN_ROWS * k:
        return data.run(assess(geometry, pieces.centers, pieces.clusters, 0))
    sizes, weights = (totals.sizes[0], totals.loads) if totals else (np.zeros(k, int), np.zeros(k))
    return Trust(sizes, weights, np.zeros(k), np.zeros(k, int))


def merged_trust(trust: Trust, places: Sequence[int]) -> Trust:
    """A merged cluster has the mean stability of its parts, and overlaps whatever they do."""
    weights, group = trust.weights[places], trust.group
    stability = np.average(trust.stability[places], weights=weights if weights.any() else None)
    group = np.where(np.isin(group, group[places]), group[places[0]], group)
    joint = trust.sizes[places].sum(), weights.sum(), stability, group[places[0]]
    return _replaced(replace(trust, group=group), places, *joint)


def _divided_trust(trust: Trust, place: int, pieces: Trust) -> Trust:
    """A piece comes back only if its cluster does. It overlaps whatever that cluster does."""
    stability, group = trust.stability[place] * pieces.stability, trust.group[place]
    is_alone = np.count_nonzero(trust.group == group) == 1
    groups = trust.group.max() + 1 + pieces.group if is_alone else np.full(len(stability), group)
    return _replaced(trust, [place], pieces.sizes, pieces.weights, stability, groups)


def _replaced(trust: Trust, places: Sequence[int], *added: Any) -> Trust:
    """Without these places, and with more clusters at the end."""
    own = trust.sizes, trust.weights, trust.stability, trust.group
    sizes, weights, stability, group = (
        np.append(np.delete(old, places), new) for old, new in zip(own, added, strict=True)
    )
    group = np.unique(group, return_inverse=True)[1]
    return replace(trust, sizes=sizes, weights=weights, stability=stability, group=group)


def _fitted(estimator: object, frame: Rows) -> ClusteringModel:
    model = estimator
    if isinstance(estimator, ClusteringEstimator | KSelector):
        model = estimator.fit(frame)
    if isinstance(model, KSelectorModel):
        return model.with_shared_params(model.bestModel)
    if not isinstance(model, ClusteringModel):
        kind = f"{type(estimator).__module__}.{type(estimator).__name__}"
        raise TypeError(
            "estimator must be a sparkproto estimator with a parameter k, a KSelector or the model "
            f"of either, but is a {kind}; of a Pipeline, pass the last stage, and the frame as the "
            "stages before it transform it"
        )
    return model
