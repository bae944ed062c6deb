"""The passes behind `labels_by_shares`: how heavy the clusters are, and how many rows they keep."""

from __future__ import annotations

import numpy as np

from sparkproto.algorithms.clustering.refine import Fit
from sparkproto.dataset import Plan, scan
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.clustering.predict import RowResults, usual_distances
from sparkproto.kernels.clustering.priors import SMALL, labels_by_shares, weights_by_feature
from sparkproto.kernels.distance.to_centers import Metric
from sparkproto.kernels.outliers.rule import OutlierRule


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
