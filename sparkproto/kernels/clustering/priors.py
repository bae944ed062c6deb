"""Keeping a row out of a small cluster when it lacks what sets that cluster apart.

The distance on the available values ignores how large a cluster is. So a tiny cluster that differs
from the rest in one column alone would win many of the rows that lack that column.
"""

from __future__ import annotations

import numpy as np

from sparkproto.kernels.arrays import Array, to_dense
from sparkproto.kernels.block import Block
from sparkproto.kernels.clustering.predict import RowResults
from sparkproto.kernels.distance.to_centers import (
    TIE,
    Metric,
    first_least,
    nearest_labels,
    pairwise,
)
from sparkproto.kernels.statistics.moments import available_sums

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
