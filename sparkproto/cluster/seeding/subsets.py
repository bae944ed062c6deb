"""The published seeding methods that split the rows, in any geometry.

SK-means‖ and SRPK-means‖ are from Hämäläinen's thesis (2018, article II), and the seeding by folds
from Hämäläinen and Kärkkäinen (2016). Copies of a row always fall in the same part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sparkproto.cluster.assignment import Assignment, total_cost
from sparkproto.cluster.geometry import Geometry, Means, SpatialMedians, Totals
from sparkproto.cluster.label_prototypes import LABEL, Labelled, sum_clusters
from sparkproto.cluster.large_k.regrouping import batched
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.seeding.seeder import Seeder
from sparkproto.cluster.seeding.spread_rows import kmeans_parallel, kmeans_plus_plus
from sparkproto.cluster.seeding.swap_search import search_sample
from sparkproto.columns.random_matrix import Projection
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import (
    LocalDataset,
    Plan,
    new_slot,
    remembered,
    scan,
    together,
    viewing,
)
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.core.dob_scv import deal, neighbour_order
from sparkproto.core.draws import FewDistinct
from sparkproto.core.hashing import derive_seed, uniforms
from sparkproto.core.moments import Profile, Sums

_SUBSET_ROWS_PER_CLUSTER = 10  # With fewer, its cost says little about that on all the rows.
_MIN_SUBSET_ROWS = 50  # so that chance leaves no subset empty
_WEISZFELD_STEPS = 5  # of a pass each; a seed need only be near its spatial median

_View: TypeAlias = Callable[[Block], Block]


@dataclass(frozen=True)
class SubsetSeeder:
    """Seed and briefly refine each of some random subsets, and keep the best by its own cost.

    With `dim` below the number of features, that happens in a random projection of each subset,
    and the clusters found there give the prototypes. All subsets share their passes.
    """

    seeder: Seeder = kmeans_parallel
    subsets: int = 8
    iterations: int = 5
    dim: int | None = None
    density: float = 1.0

    def __call__(self, geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
        distinct = yield scan(_list_keys, self.subsets * _least_rows(k))
        count = max(len(distinct.values) // _least_rows(k), 1)
        label = partial(random_labels, count, derive_seed(seed, "subsets"))
        subsets = [partial(_subset, label, index) for index in range(count)]
        results = yield from together(
            [
                self._solve(subset, geometry, profile, k, derive_seed(seed, "subset", index))
                for index, subset in enumerate(subsets)
            ]
        )
        return min(results, key=lambda fit: fit.cost / fit.weights.sum()).centers

    def _solve(
        self,
        subset: _View,
        geometry: Geometry,
        profile: Profile,
        k: int,
        seed: int,
    ) -> Plan[Fit]:
        if self.dim is None or self.dim >= profile.width:
            return (yield from viewing(subset, batched(self._fit(geometry, profile, k, seed))))
        centred = not geometry.metric.is_directional
        projection = Projection(profile.mean, self.dim, self.density, seed, centred)
        # The seeder asks a profile only for what to put in holes, and a projection has none.
        flat = profile._replace(
            incomplete_blocks=0, sums=Sums(np.zeros((1, self.dim)), np.ones((1, 1)))
        )
        projected = partial(_projected, subset, projection, new_slot())
        fit = yield from viewing(projected, batched(self._fit(geometry, flat, k, seed)))
        labelled = partial(_labelled_in_projection, subset, projected, fit.centers, geometry.metric)
        lifted = _prototypes_with_cost(geometry, profile, len(fit.centers))
        centers, cost = yield from viewing(labelled, batched(lifted))
        return replace(fit, centers=centers, costs=(cost,))

    def _fit(self, geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Fit]:
        centers = yield from self.seeder(geometry, profile, k, seed)
        return (yield from refine(geometry, centers, StopRule(self.iterations, tol=0.0)))


def by_folds(
    geometry: Geometry, profile: Profile, k: int, seed: int, folds: int = 8
) -> Plan[Array]:
    """k-means++ in each DOB-SCV fold; the seeds with the lowest cost on all the rows win.

    Folding compares rows with each other, which a pass cannot. So the folds are cut from the
    bounded sample that `auto` uses, which for a small table is all of it.
    """
    rows = yield from search_sample(geometry, profile, k, seed)
    count = int(np.clip(len(rows) // _least_rows(k), 1, folds))
    order = neighbour_order(rows, count, derive_seed(seed, "folds"))
    dealt = deal(np.ones(len(rows)), count)
    rivals = []
    for fold in range(count):
        plan = kmeans_plus_plus(geometry, profile, k, derive_seed(seed, "fold", fold))
        rivals.append(LocalDataset(rows.take(order[dealt == fold])).run(plan))
    costs = yield from together([_cost(geometry, centers) for centers in rivals])
    return rivals[int(np.argmin(costs))]


def random_partition(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """The prototypes of a random labelling; fewer than `k` if a label got no row."""
    labelled = partial(_labelled_at_random, k, seed)
    clusters, _ = yield from viewing(labelled, _prototypes(geometry, profile, k))
    return clusters.centers


def random_labels(count: int, seed: int, block: Block) -> Array:
    """One of `count` equally likely labels for each row."""
    return (uniforms(block.keys, seed) * count).astype(np.int32)


def _prototypes(geometry: Geometry, profile: Profile, k: int) -> Plan[tuple[Labelled, Array]]:
    """The prototype and `Sums.mass` of each label in use. A spatial median is only approached."""
    clusters = Labelled(profile.mean[None], geometry.metric, "", np.arange(k))
    sums: Sums = yield scan(sum_clusters, clusters, k)
    used = np.flatnonzero(sums.mass.any(axis=1))
    clusters = replace(clusters, centers=sums.means(profile.mean)[used], names=used)
    steps = _WEISZFELD_STEPS if isinstance(geometry, SpatialMedians) else 1
    for _ in range(0 if isinstance(geometry, Means) else steps):
        totals: Totals = yield scan(geometry.accumulate, clusters)
        clusters = replace(clusters, centers=(yield from geometry.update(clusters, totals)))
    return clusters, sums.mass[used]


def _prototypes_with_cost(
    geometry: Geometry, profile: Profile, k: int
) -> Plan[tuple[Array, float]]:
    """The labels' prototypes, and the cost of keeping each row with its own.

    The article moves each row to its nearest prototype first. That is k times the work, and picks
    subsets that are no better after refinement.
    """
    finding = _prototypes(geometry, profile, k)
    if not isinstance(geometry, Means):
        clusters, _ = yield from finding
        return clusters.centers, (yield scan(_own_cost, clusters))
    # Means need no second pass: the scatter within clusters is the whole less that between them.
    plans: list[Plan[Any]] = [finding, _cost(geometry, profile.mean[None])]
    (clusters, mass), scatter = yield from together(plans)
    return clusters.centers, scatter - float((mass * (clusters.centers - profile.mean) ** 2).sum())


def _own_cost(block: Block, clusters: Labelled) -> float:
    return float(block.weights @ clusters.measure(block, remember=False)[1])


def _cost(geometry: Geometry, centers: Array) -> Plan[float]:
    return (yield scan(total_cost, Assignment(centers, geometry.metric)))


def _least_rows(k: int) -> int:
    return max(_SUBSET_ROWS_PER_CLUSTER * k, _MIN_SUBSET_ROWS)


def _list_keys(block: Block, most: int) -> FewDistinct:
    return FewDistinct.of(block.keys, most)


def _subset(label: Callable[[Block], Array], index: int, block: Block) -> Block:
    return block.take(label(block) == index)


def _projected(subset: _View, projection: Projection, slot: str, block: Block) -> Block:
    return remembered(lambda whole: projection.view(subset(whole)), slot, block)


def _labelled_at_random(count: int, seed: int, block: Block) -> Block:
    return replace(block, extras={LABEL: random_labels(count, seed, block)})


def _labelled_in_projection(
    subset: _View, projected: _View, centers: Array, metric: Metric, block: Block
) -> Block:
    return replace(subset(block), extras={LABEL: nearest_labels(projected(block), centers, metric)})
