"""Clusters that are given by a label on each row, and their prototypes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sparkproto.cluster.geometry import Geometry, Grouping, Means, Medians, SpatialMedians, Totals
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import to_own_center
from sparkproto.core.draws import FewDistinct
from sparkproto.core.moments import LABEL, Profile, Sums, available_sums, one_group

_MAX_WEISZFELD_STEPS = 200  # Each is a pass, so a median that converges slowly must end somewhere.
_STEP_TOL = 1e-7  # of the cluster's mean distance to its prototype


@dataclass(frozen=True)
class Labelled(Grouping):
    """Rows grouped by their label, whichever center is nearest."""

    #: The distinct labels, ascending. None puts all the rows in one cluster.
    names: Array | None = field(default=None)

    def measure(self, block: Block, remember: bool) -> tuple[Array, Array]:
        labels = self.labels(block)
        return labels, to_own_center(block, self.centers, labels, self.metric)

    def is_compiled(self, block: Block, metric: Metric) -> bool:
        return False

    def labels(self, block: Block, remember: bool = True) -> Array:
        if self.names is None:
            return one_group(block)
        return np.searchsorted(self.names, block.extras[LABEL])


def distinct_labels(most: int) -> Plan[Array]:
    """The labels in ascending order. Past `most` of them, only one more is listed."""
    return (yield scan(_list_labels, most)).values


def prototypes(geometry: Geometry, profile: Profile, names: Array | None = None) -> Plan[Labelled]:
    """The prototype of the rows with each label, or without `names` of all the rows.

    Where a cluster has no value for a feature, its prototype has the mean of all the rows.
    """
    clusters = Labelled(profile.mean[None], geometry.metric, "", names)
    if names is not None:
        sums: Sums = yield scan(sum_clusters, clusters, len(names))
        clusters = replace(clusters, centers=sums.means(profile.mean))
    if isinstance(geometry, Means):
        return clusters
    if isinstance(geometry, SpatialMedians):
        # A plain step covers about (d - 1) / d of the way. On a line it is no guide at all.
        width = profile.width
        geometry = SpatialMedians(min(1.5, width / (width - 1))) if width > 1 else Medians()
    for _ in range(_MAX_WEISZFELD_STEPS):
        totals: Totals = yield scan(geometry.accumulate, clusters)
        centers = yield from geometry.update(clusters, totals)
        allowed = _STEP_TOL * (totals.costs / totals.weights)[:, None] + 1e-15 * np.abs(centers)
        is_settled = (np.abs(centers - clusters.centers) <= allowed).all()
        clusters = replace(clusters, centers=centers)
        if is_settled or not isinstance(geometry, SpatialMedians):
            break
    return clusters


def sum_clusters(block: Block, clusters: Grouping, k: int) -> Sums:
    return available_sums(block, clusters.labels(block), block.weights, k)


def _list_labels(block: Block, most: int) -> FewDistinct:
    return FewDistinct.of(block.extras[LABEL], most + 1)
