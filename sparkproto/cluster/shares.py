"""Keeping a row out of a small cluster when it lacks what sets that cluster apart.

The distance on the available values ignores how large a cluster is. So a tiny cluster that differs
from the rest in one column alone would win many of the rows that lack that column.
"""

from __future__ import annotations

import numpy as np

from sparkproto.cluster.assignment import RowResults, usual_distances
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.refine import Fit
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.distance.to_centers import (
    TIE,
    Metric,
    first_least,
    nearest_labels,
    pairwise,
)
from sparkproto.core.moments import available_sums

SMALL = 0.25  #: a cluster is small beside one of which it has less than this share of the weight
ORDINARY = 3.0  #: a row is ordinary in a cluster within this many times the usual distance
MOST = 0.5 + TIE  #: over half, beyond rounding: two categories often share a gap evenly


def labels_by_shares(
    centers: Array, metric: Metric, shares: Array, usual: Array, block: Block
) -> Array:
    """(n,) each row's nearest center, unless a far larger cluster has the better claim.

    That is so if the row lacks most of what tells the two apart, and is ordinary in the larger one.
    """
    labels = nearest_labels(block, centers, metric)
    reach = usual * ORDINARY ** (2 if metric == "sqeuclidean" else 1)
    for small in [] if block.complete else np.flatnonzero(shares < SMALL * shares.max()):
        rows = np.flatnonzero(labels == small)
        own, squares = block.take(rows), (centers - centers[small]) ** 2
        is_hidden = np.isnan(to_dense(own.values)) @ squares.T > MOST * squares.sum(axis=1)
        distances = pairwise(own, centers, metric)
        has_claim = is_hidden & (shares[small] < SMALL * shares) & (distances <= reach)
        best = first_least(np.where(has_claim, distances, np.inf), metric)[0]
        labels[rows] = np.where(has_claim.any(axis=1), best, small)
    return labels


def weights_by_feature(block: Block, results: RowResults) -> Array:
    """(k, d) the weight of each cluster's rows that have each feature."""
    sums = available_sums(block, results.clusters(block), block.weights, len(results.centers))
    return np.broadcast_to(sums.mass, sums.total.shape)


def cluster_shares(results: RowResults, weights: Array, is_complete: bool) -> Plan[Array | None]:
    """(k,) each cluster's share of the weight, or None if no cluster is small."""
    found = weights[:, None] if is_complete else (yield scan(weights_by_feature, results))
    # The rows that lack a feature are the very ones in doubt, so they do not count.
    shares = found.min(axis=1) if found.min(axis=1).any() else found.max(axis=1)
    return shares / shares.sum() if shares.min() < SMALL * shares.max() else None


def sizes_by_shares(fit: Fit, metric: Metric) -> Plan[Array]:
    """(k,) the rows of each cluster, once the incomplete rows in doubt have left the small ones."""
    usual = usual_distances(fit.cluster_costs, fit.weights)
    results = RowResults(fit.centers, metric, OutlierRule(), usual)
    shares = yield from cluster_shares(results, fit.weights, is_complete=False)
    return fit.sizes if shares is None else (yield scan(_count, fit.centers, metric, shares, usual))


def _count(block: Block, centers: Array, metric: Metric, shares: Array, usual: Array) -> Array:
    labels = labels_by_shares(centers, metric, shares, usual, block)
    return np.bincount(labels, minlength=len(centers))
