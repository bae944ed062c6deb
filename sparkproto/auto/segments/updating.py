"""Moving centers towards new rows, those of splits too, and comparing two models on the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkproto.auto.exposed_centers import off_the_rows
from sparkproto.cluster.assignment import Assignment, cluster_costs, usual_distances
from sparkproto.cluster.edits import Edited
from sparkproto.cluster.geometry import Geometry, SpatialMedians
from sparkproto.cluster.label_prototypes import sum_clusters
from sparkproto.cluster.refine import THOROUGH, refine
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, once, scan, together, viewing
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.distance.metrics import Metric

#: Plain steps never overshoot, and this many leave little beside a batch's own sampling error.
_SPATIAL_MEDIANS = SpatialMedians(relaxation=1.0, max_steps=8)
#: The share of the weight that a refit may relabel without a clear gain. Where clusters run into
#: each other, their borders can slide far at almost the same cost.
MAX_RELABELLED = 0.01
MIN_COST_GAIN = 0.03  #: of the cost. Fits of one table from other seeds differ by less.


class Clusters(NamedTuple):
    centers: Array  #: (k, d)
    weights: Array  #: (k,) that each center stands for
    usual: Array  #: (k,) the mean distance of that weight


def updated(geometry: Geometry, old: Clusters, decay: float) -> Plan[Clusters]:
    """Each center becomes the weighted mean of itself and the prototype of its new rows.

    For means without missing values, that is the rule of MLlib's `StreamingKMeans`. But a center
    always stands for `MIN_ROWS` rows, or with a `decay` of 0 it could be a copy of a new one.
    """
    geometry = _SPATIAL_MEDIANS if isinstance(geometry, SpatialMedians) else geometry
    nearest, held = geometry.assign(old.centers), decay * old.weights
    scans = scan(geometry.accumulate, nearest), scan(sum_clusters, nearest, len(held))
    totals, sums = yield from together([once(task) for task in scans])
    if totals is None:
        return old
    own = yield from geometry.update(nearest, totals)
    lacking = np.maximum(MIN_ROWS - totals.sizes, 0) * totals.weights / np.maximum(totals.sizes, 1)
    inertia = np.maximum(held, lacking)
    pull = sums.mass / np.where(sums.mass > 0, inertia[:, None] + sums.mass, 1.0)
    weights = held + totals.weights
    usual = (held * old.usual + totals.costs) / np.where(weights > 0, weights, 1.0)
    usual = np.where(usual > 0, usual, old.usual)
    moved = Assignment(old.centers + pull * (own - old.centers), geometry.metric, usual=usual)
    if not inertia.all():  # Some center is the prototype of its new rows alone.
        moved = yield from off_the_rows(moved)
    return Clusters(moved.centers, weights, usual)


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

    @property
    def is_idle(self) -> bool:
        """Whether it relabels many rows for little gain."""
        return self.share > MAX_RELABELLED and self.after > (1 - MIN_COST_GAIN) * self.before

    def held_back(self, start: Array, centers: Array) -> Array:
        """A part of the way to the `centers`, which relabels about as many rows as are allowed."""
        return start + MAX_RELABELLED / self.share * (centers - start)


def followed(
    old: Edited,
    base: Assignment,
    weights: Sequence[float],
    move: Callable[[Clusters], Plan[Clusters]],
) -> Plan[Edited]:
    """The same edits on a new `base` of these `weights`. Each split `move`s on its own rows."""
    new = Edited.of(base, (), dict(zip(base.numbers.tolist(), weights, strict=True)))
    for edit in old.edits:
        known = dict(new.weights)
        if (pieces := edit.pieces) and edit.sources[0] in new.labels:
            assert pieces.usual is not None
            held = np.array([old.weights[label] for label in edit.targets])
            plan = move(Clusters(pieces.centers, held, pieces.usual))
            found = yield from viewing(partial(new.rows_in, edit.sources[0]), plan)
            edit = edit._replace(pieces=replace(pieces, centers=found.centers, usual=found.usual))
            known.update(zip(edit.targets, found.weights.tolist(), strict=True))
        new = Edited.of(base, [*new.edits, edit], known)
    return new


def reweighed(metric: Metric, old: Clusters) -> Plan[Clusters]:
    found = yield scan(cluster_costs, Assignment(old.centers, metric))
    return old._replace(weights=np.zeros(len(old.centers)) if found is None else found[1])


def resettled(geometry: Geometry, old: Clusters) -> Plan[Clusters]:
    """As a refit moves centers. If one has no rows all stay, or it would jump to a far row."""
    plain = Assignment(old.centers, geometry.metric)
    old = yield from reweighed(geometry.metric, old)
    if not old.weights.all():
        return old
    centers = (yield from refine(geometry, old.centers, THOROUGH)).centers
    if len(centers) < len(old.centers):
        return old
    centers = (yield from off_the_rows(replace(plain, centers=centers, usual=old.usual))).centers
    change: Change = yield scan(Change.of, plain, replace(plain, centers=centers))
    centers = change.held_back(old.centers, centers) if change.is_idle else centers
    costs, weights = yield scan(cluster_costs, replace(plain, centers=centers))
    return Clusters(centers, weights, usual_distances(costs, weights))
