"""Moving centers by a batch of new rows, and comparing two models on the same rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.assignment import Assignment, cluster_costs
from sparkproto.cluster.geometry import Geometry, SpatialMedians
from sparkproto.cluster.label_prototypes import sum_clusters
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, once, scan, together

#: Plain steps never overshoot, and this many leave little beside a batch's own sampling error.
_SPATIAL_MEDIANS = SpatialMedians(relaxation=1.0, max_steps=8)


class Clusters(NamedTuple):
    centers: Array  #: (k, d)
    weights: Array  #: (k,) that each center stands for
    usual: Array  #: (k,) the mean distance of that weight


def updated(geometry: Geometry, old: Clusters, decay: float) -> Plan[Clusters]:
    """Each center becomes the weighted mean of itself and the prototype of its new rows.

    For means without missing values, that is the rule of MLlib's `StreamingKMeans`.
    """
    geometry = _SPATIAL_MEDIANS if isinstance(geometry, SpatialMedians) else geometry
    nearest, held = geometry.assign(old.centers), decay * old.weights
    scans = scan(geometry.accumulate, nearest), scan(sum_clusters, nearest, len(held))
    totals, sums = yield from together([once(task) for task in scans])
    if totals is None:
        return old
    own = yield from geometry.update(nearest, totals)
    pull = sums.mass / np.where(sums.mass > 0, held[:, None] + sums.mass, 1.0)
    weights = held + totals.weights
    usual = (held * old.usual + totals.costs) / np.where(weights > 0, weights, 1.0)
    centers = old.centers + pull * (own - old.centers)
    return Clusters(centers, weights, np.where(usual > 0, usual, old.usual))


def checksum(block: Block) -> int:
    """Summed over blocks, it tells one set of rows from another, whatever their order."""
    return int((block.keys >> np.uint64(32)).sum())


class Change(NamedTuple):
    """From one model to another, on the same rows."""

    relabelled: float  #: the weight of the rows that they number differently
    weight: float
    before: float  #: the cost, on the inliers of the later model
    after: float

    @classmethod
    def of(cls, block: Block, before: Assignment, after: Assignment) -> Change:
        moved = block.weights @ (before.clusters(block) != after.clusters(block))
        models = replace(before, rule=after.rule), after
        costs = (float(cluster_costs(block, model)[0].sum()) for model in models)
        return cls(float(moved), float(block.weights.sum()), *costs)

    @property
    def share(self) -> float:
        return self.relabelled / self.weight
