"""Rousseeuw's silhouette, with weights and holes, in bounded memory.

A row's silhouette is (b - a) / max(a, b), where a is its mean distance to the other rows of its
cluster and b the least such mean for another cluster. It is 0 for a row that is alone. A row of
weight 3 has two copies of itself for company; one of weight 1 or less has none.

On discrete features, clusters of equal rows have a = 0, so the silhouette rises with k until every
distinct row is a cluster. The *blurred* silhouette puts √(a² + ε²) for a, and likewise for b, where
ε is two steps between neighbouring values. On continuous features it is the plain one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sparkproto.cluster.geometry import Grouping
from sparkproto.cluster.label_prototypes import Labelled
from sparkproto.cluster.weighted_sample import draw_sample
from sparkproto.core.arrays import Array, is_sparse, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan, viewing
from sparkproto.core.distance.between_rows import pair_tiles
from sparkproto.core.distance.metrics import SQEUCLIDEAN, Metric
from sparkproto.core.distance.to_centers import nearest_two, pairwise_tiles
from sparkproto.core.hashing import derive_seed, mix
from sparkproto.core.moments import Profile, Sums, deviations, one_group
from sparkproto.core.quantiles import ColumnValues, columns_of, quantile_place

#: Rows whose distances to each other are all measured. Silhouettes lie in [-1, 1], so a plain
#: mean of this many has a standard error of about 0.014 at most.
SAMPLE_SIZE = 5000
_BLUR_STEPS = 2  # A distance of one step then counts for only 12% more than one of zero.
_MAX_BLUR_FEATURES = 500  # whose steps are measured, those of most variance, to bound the time


def from_sample(
    profile: Profile, clusterings: Sequence[Grouping], metric: Metric, sample_size: int, seed: int
) -> Plan[Array]:
    """(clusterings, 2) each one's mean silhouette, plain and blurred, on one sample.

    They are exact up to `sample_size` rows. The sample is drawn by the clusters of the last. Any
    before it group rows by the nearest center.
    """
    rows, last = yield from _stratified_sample(profile, clusterings[-1], sample_size, seed)
    labels = [*(clusters.labels(rows, remember=False) for clusters in clusterings[:-1]), last]
    # A drawn row stands for others, but lends none of them its distance of zero to itself.
    is_whole = abs(rows.weights.sum() - profile.weight) <= 1e-9 * profile.weight
    draw = 1.0 if is_whole else max(1.0, 2 * profile.weight / len(rows))
    return _from_pairs(rows, labels, metric, np.minimum(rows.weights, draw))


def from_moments(clusters: Grouping, sums: Sums, costs: Array) -> Plan[float]:
    """The exact mean silhouette of complete rows under squared Euclidean distance, in one pass.

    The mean squared distance to a cluster is that to its mean, plus the cluster's variance. `sums`
    and `costs` are those of each cluster's rows.
    """
    means = sums.means(0.0)
    weights = sums.mass[:, 0]
    variances = costs / weights - ((means - clusters.centers) ** 2).sum(axis=1)
    total = yield scan(_sum_silhouettes, clusters, means, np.maximum(variances, 0.0), weights)
    return float(total / weights.sum())


def own_and_other(
    block: Block, clusters: Grouping, remember: bool = False
) -> tuple[Array, Array, Array]:
    """Each row's cluster, its distance to that center, and to the nearest of the others.

    With `remember`, the clusters are kept for `from_moments`.
    """
    if not isinstance(clusters, Labelled):
        labels, own, _, other = nearest_two(block, clusters.centers, clusters.metric)
        if remember:
            narrow = labels.astype(np.min_scalar_type(len(clusters.centers)))
            block.memo.put(f"{clusters.slot}-scored", narrow)
        return labels, own, other
    labels = clusters.labels(block)
    own, other = np.empty((2, len(block)))
    for tile, distances in pairwise_tiles(block, clusters.centers, clusters.metric):
        own[tile], other[tile] = _own_and_least_other(distances, labels[tile])
    return labels, own, other


def _own_and_least_other(distances: Array, labels: Array) -> tuple[Array, Array]:
    """Overwrites `distances`."""
    places = np.arange(len(labels)), labels
    own = distances[places]
    distances[places] = np.inf
    # NumPy's argmin is several times faster than its min along short rows.
    return own, distances[places[0], distances.argmin(axis=1)]


def _blur(rows: Block, metric: Metric) -> float:
    blur = 0.0 if metric.is_directional else _BLUR_STEPS * typical_step(rows)
    return blur**2 if metric.is_squared else blur


def typical_step(rows: Block) -> float:
    """From the features' steps, of which each counts by its feature's variance."""
    spread = deviations(rows, one_group(rows), Profile.of(rows).mean[None], 2)
    variances = spread.total[0] / np.where(spread.mass[0] > 0, spread.mass[0], 1.0)
    features = np.argsort(-variances, kind="stable")[:_MAX_BLUR_FEATURES]
    varying = [
        (_step(column) ** 2, variances[feature])
        for feature, column in zip(features, columns_of(rows, features), strict=True)
        if len(column.values) > 1 and variances[feature] > 0
    ]
    if not varying:
        return 0.0
    squares, weights = np.array(varying).T
    return float(np.sqrt(squares @ (weights / weights.sum())))


def _step(column: ColumnValues) -> float:
    """The median gap between neighbouring values.

    A feature that most rows have none of, such as a key's share of a map, is also a flag. Its step
    leads from none to the usual amount.
    """
    values, weights = column.values, column.weights
    if values[0] == 0 and 2 * weights[0] > weights.sum():
        return float(values[1:][quantile_place(weights[1:], 0.5)])
    return float(np.median(np.diff(values)))


def _widths(
    own: Array, other: Array, cluster_weights: Array, self_weights: Array, blur: float = 0.0
) -> Array:
    """Silhouettes from mean distances, of which `own` still counts the row itself."""
    company = cluster_weights - self_weights
    compared = (company > 1e-12 * cluster_weights) & np.isfinite(own) & np.isfinite(other)
    with np.errstate(divide="ignore", invalid="ignore"):
        own = own * (cluster_weights / company)
        if blur:
            own, other = np.hypot(own, blur), np.hypot(other, blur)
        larger = np.maximum(own, other)
        return np.where(compared & (larger > 0), (other - own) / larger, 0.0)


def _sum_silhouettes(
    block: Block, clusters: Grouping, means: Array, variances: Array, weights: Array
) -> float:
    labels = block.memo.get(f"{clusters.slot}-scored")
    if labels is None:
        labels = clusters.labels(block)
    own, other = np.empty((2, len(block)))
    for tile, distances in pairwise_tiles(block, means, SQEUCLIDEAN):
        distances += variances
        own[tile], other[tile] = _own_and_least_other(distances, labels[tile])
    widths = _widths(own, other, weights[labels], np.minimum(block.weights, 1.0))
    return float(block.weights @ widths)


def _from_pairs(
    rows: Block, labelings: Sequence[Array], metric: Metric, self_weights: Array
) -> Array:
    """Every distance between two rows is computed once, for all the labelings."""
    starts = np.cumsum([0, *(labels.max() + 1 for labels in labelings)])
    places = np.column_stack(labelings) + starts[:-1]
    pointers = np.arange(len(rows) + 1) * len(labelings)
    members = sparse.csc_array(
        (np.repeat(rows.weights, len(labelings)), places.ravel(), pointers), (starts[-1], len(rows))
    )
    totals = np.zeros((len(labelings), 2))
    everyone = members @ np.ones((len(rows), 1))
    blurs = (0.0, _blur(rows, metric))
    for tile, distances, comparable in pair_tiles(rows, metric):
        weights = everyone if comparable is None else members @ comparable
        weights = np.broadcast_to(weights, (starts[-1], distances.shape[1]))
        means = np.full(weights.shape, np.inf)
        np.divide(members @ distances, weights, out=means, where=weights > 0)
        for n, labels in enumerate(labelings):
            own, other = _own_and_least_other(means[starts[n] : starts[n + 1]].T, labels[tile])
            mass = weights[places[tile, n], np.arange(len(own))]
            for at, blur in enumerate(blurs):
                widths = _widths(own, other, mass, self_weights[tile], blur)
                totals[n, at] += rows.weights[tile] @ widths
    return totals / rows.weights.sum()


def _stratified_sample(
    profile: Profile, clusters: Grouping, size: int, seed: int
) -> Plan[tuple[Block, Array]]:
    """Weighted rows and their labels. Half the draws go by weight, and half evenly by cluster.

    A small cluster must be in the sample: it may be the nearest neighbour of a large one.
    """
    weights = yield scan(_weigh_clusters, clusters)
    factors = (1 + weights.mean() / weights) / 2 if profile.rows > size else np.ones(len(weights))
    drawing = draw_sample(profile, size, derive_seed(seed, "silhouette"))
    drawn = yield from viewing(partial(_with_label_column, clusters, factors), drawing)
    labels = to_dense(drawn.values[:, [profile.width]]).ravel().astype(np.intp)
    values = drawn.values[:, : profile.width]
    weights = drawn.weights / factors[labels]
    return replace(drawn, values=values, weights=weights), labels


def _weigh_clusters(block: Block, clusters: Grouping) -> Array:
    return np.bincount(clusters.labels(block), block.weights, len(clusters.centers))


def _with_label_column(clusters: Grouping, factors: Array, block: Block) -> Block:
    """The sampler merges equal rows, so the label has to be part of the row."""
    labels = clusters.labels(block)
    parts = [block.values, labels[:, None].astype(np.float64)]
    if is_sparse(block.values):
        values = sparse.csr_array(sparse.hstack([parts[0], sparse.csr_array(parts[1])]))
    else:
        values = np.hstack(parts)
    keys = mix(block.keys + labels.astype(np.uint64))
    return Block(values, block.weights * factors[labels], keys, block.complete)
