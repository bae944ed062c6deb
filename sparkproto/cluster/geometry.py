"""A geometry pairs a distance with the prototype that minimises it."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array, row_squares, split_holes
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, merge, new_slot, scan
from sparkproto.core.distance.formulas import inverse_root
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN, SQEUCLIDEAN, Metric
from sparkproto.core.distance.to_centers import is_compiled, nearest, nearest_labels, to_own_center
from sparkproto.core.moments import Deviations, Sums, available_sums, deviations
from sparkproto.core.quantiles import quantiles


class Totals(NamedTuple):
    """What one pass learns about each cluster."""

    costs: Array  #: (k,) Σ w·d
    sizes: Array  #: (k,) rows
    weights: Array  #: (k,) Σ w
    stats: Any  #: whatever the geometry needs to move its prototypes

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


@dataclass(frozen=True)
class Grouping:
    """Rows grouped by their nearest center. The labels are kept for later passes that need them."""

    centers: Array
    metric: Metric
    slot: str

    def measure(self, block: Block, remember: bool) -> tuple[Array, Array]:
        labels, distances = nearest(block, self.centers, self.metric)
        if remember:
            self.remember(block, labels)
        return labels, distances

    def remember(self, block: Block, labels: Array) -> None:
        block.memo.put(self.slot, (self._stamp(), labels))

    def is_compiled(self, block: Block, metric: Metric) -> bool:
        """Whether a compiled loop gives the same groups under this metric."""
        return metric == self.metric and is_compiled(block, self.centers, metric)

    def labels(self, block: Block, remember: bool = True) -> Array:
        kept = block.memo.get(self.slot)
        if kept and kept[0] == self._stamp():
            return kept[1]
        labels = nearest_labels(block, self.centers, self.metric)
        if remember:
            self.remember(block, labels)
        return labels

    def _stamp(self) -> tuple[int, int]:
        content = self.centers.tobytes()
        return zlib.crc32(content), zlib.adler32(content)


class Geometry(ABC):
    metric: ClassVar[Metric]

    def assign(self, centers: Array, slot: str | None = None) -> Grouping:
        return Grouping(centers, self.metric, slot or new_slot())

    def accumulate(self, block: Block, grouping: Grouping) -> Totals:
        """Assign the rows of a block to their nearest centers and total each cluster."""
        if grouping.is_compiled(block, self.metric):
            return self._accumulate_in_one_walk(block, grouping)
        labels, distances = grouping.measure(block, remember=self._revisits_labels)
        return self.totals(block, labels, distances, grouping.centers)

    def _accumulate_in_one_walk(self, block: Block, grouping: Grouping) -> Totals:
        centers = grouping.centers
        k = len(grouping.centers)
        found, stats = self._walk(block, centers)
        labels = found.labels[0]
        tallies = found.tallies
        if len(found.total) > k:  # The rows that lie on their center were counted apart.
            tallies = tallies[:, :k] + tallies[:, k:]
        costs, sizes, weights = tallies
        totals = Totals(costs, sizes.astype(np.int64), weights, stats)
        if found.ties:
            places = np.flatnonzero(labels < 0)
            tied = block.take(places)
            labels[places], distances = nearest(tied, centers, self.metric)
            totals = merge(totals, self.totals(tied, labels[places], distances, centers))
        if self._revisits_labels:
            grouping.remember(block, labels)
        return totals

    def _walk(self, block: Block, centers: Array) -> tuple[compiled.assign.Found, Any]:
        """What the compiled loop finds, and that as the result of `_stats`."""
        found = compiled.assign.total_clusters(block, centers, self.metric)
        return found, Sums(found.total, found.mass)

    def totals(self, block: Block, labels: Array, distances: Array, centers: Array) -> Totals:
        """Total the clusters given by `labels`; `distances` are to each row's own center."""
        k = len(centers)
        return Totals(
            np.bincount(labels, block.weights * distances, k),
            np.bincount(labels, minlength=k),
            np.bincount(labels, block.weights, k),
            self._stats(block, labels, distances, centers),
        )

    def update(self, grouping: Grouping, totals: Totals) -> Plan[Array]:
        """Centers that serve the same clusters at no higher cost. May take further passes.

        A coordinate that no row of the cluster has keeps its value.
        """
        yield from ()
        return self.step(grouping.centers, totals.stats)

    def as_centers(self, points: Array) -> Array:
        """The prototypes of clusters that hold one complete point each."""
        return points

    def is_leaving_a_row(self, before: Totals, after: Totals) -> bool:
        """Whether a small gain in cost only means that a prototype is slow to leave a row."""
        return False

    @property
    def _revisits_labels(self) -> bool:
        return False

    @abstractmethod
    def _stats(self, block: Block, labels: Array, distances: Array, centers: Array) -> Any: ...

    def step(self, centers: Array, stats: Any) -> Array:
        """The centers that the `Totals.stats` of a pass lead to."""
        return stats.means(centers)


@dataclass(frozen=True)
class Means(Geometry):
    """Squared Euclidean distance and the weighted mean."""

    metric: ClassVar[Metric] = SQEUCLIDEAN

    def _stats(self, block: Block, labels: Array, distances: Array, centers: Array) -> Sums:
        return available_sums(block, labels, block.weights, len(centers))


@dataclass(frozen=True)
class Directions(Geometry):
    """Cosine distance and the normalised mean of the normalised rows."""

    metric: ClassVar[Metric] = COSINE

    def as_centers(self, points: Array) -> Array:
        return points * inverse_root(row_squares(points))[:, None]

    def _stats(self, block: Block, labels: Array, distances: Array, centers: Array) -> Sums:
        k = len(centers)
        if block.complete:
            scales = inverse_root(row_squares(block.values))
        else:
            # A row with holes gets the length that its center has in the same coordinates.
            values, holes = split_holes(block.values)
            squares = self.as_centers(centers) ** 2
            hidden = (holes @ squares.T)[np.arange(len(block)), labels]
            scales = inverse_root(row_squares(values)) * np.sqrt(np.maximum(1 - hidden, 1e-12))
        sums = available_sums(block, labels, block.weights * scales, k)
        return Sums(sums.total, available_sums(block, labels, block.weights, k).mass)

    def step(self, centers: Array, stats: Sums) -> Array:
        means = stats.means(self.as_centers(centers))
        return self.as_centers(np.where(means.any(axis=1, keepdims=True), means, centers))


@dataclass(frozen=True)
class Medians(Geometry):
    """City-block distance and the exact weighted median of each coordinate."""

    metric: ClassVar[Metric] = CITYBLOCK

    def update(self, grouping: Grouping, totals: Totals) -> Plan[Array]:
        return quantiles(grouping.labels, grouping.centers, totals.stats)

    @property
    def _revisits_labels(self) -> bool:
        return True

    def _stats(self, block: Block, labels: Array, distances: Array, centers: Array) -> Any:
        return deviations(block, labels, centers)

    def _walk(self, block: Block, centers: Array) -> tuple[compiled.assign.Found, Any]:
        found, sums = super()._walk(block, centers)
        return found, Deviations.of_dense(block, *sums)


class Pull(NamedTuple):
    """What a Weiszfeld step needs to know of each cluster."""

    free: Sums  #: rows away from their center, weighted by w / d
    pinned: Array  #: (k,) weight of the rows that lie on their center
    pinned_mass: Array | None  #: (k, d) or (k, 1): the same by coordinate; None without such rows


@dataclass(frozen=True)
class SpatialMedians(Geometry):
    """Euclidean distance and the spatial median, by over-relaxed Weiszfeld steps.

    Up to `max_steps` steps follow each assignment, until the median over the clusters of the
    largest change of a coordinate is at most `step_tol`. The first shares the assignment's pass.
    """

    metric: ClassVar[Metric] = EUCLIDEAN
    relaxation: float = 1.5
    max_steps: int = 1
    step_tol: float = 0.0

    def update(self, grouping: Grouping, totals: Totals) -> Plan[Array]:
        centers = grouping.centers
        moved = self.step(centers, totals.stats)
        for _ in range(self.max_steps - 1):
            if np.median(np.abs(moved - centers).max(axis=1)) <= self.step_tol:
                break
            centers = moved
            moved = self.step(centers, (yield scan(self._relax, grouping, centers)))
        return moved

    def is_leaving_a_row(self, before: Totals, after: Totals) -> bool:
        inertia_before, inertia = (totals.stats.free.mass.max(axis=1) for totals in (before, after))
        return bool(is_leaving(inertia_before, inertia).any())

    @property
    def _revisits_labels(self) -> bool:
        return self.max_steps > 1

    def _relax(self, block: Block, grouping: Grouping, centers: Array) -> Pull:
        labels = grouping.labels(block)
        distances = to_own_center(block, centers, labels, self.metric)
        return self._stats(block, labels, distances, centers)

    def _stats(self, block: Block, labels: Array, distances: Array, centers: Array) -> Pull:
        k = len(centers)
        on_center = distances <= resolution(centers)[labels]
        pulls = block.weights / np.where(on_center, np.inf, distances)
        free = available_sums(block, labels, pulls, k)
        if not on_center.any():
            return Pull(free, np.zeros(k), None)
        rows = block.take(on_center)
        held = labels[on_center]
        pinned = np.bincount(held, rows.weights, k)
        return Pull(free, pinned, available_sums(rows, held, rows.weights, k).mass)

    def _walk(self, block: Block, centers: Array) -> tuple[compiled.assign.Found, Any]:
        k = len(centers)
        found = compiled.assign.total_clusters(block, centers, self.metric, resolution(centers))
        free = Sums(found.total[:k], found.mass[:k])
        pinned = found.tallies[2, k:]
        return found, Pull(free, pinned, found.mass[k:] if pinned.any() else None)

    def step(self, centers: Array, stats: Pull) -> Array:
        step = stats.free.means(centers) - centers
        if stats.pinned_mass is not None:
            # Rows on the center resist any move with their whole weight (Vardi and Zhang). Using
            # that in place of w / √ε lets a center leave a row at once, and needs no unit for ε.
            held = np.flatnonzero(stats.pinned)
            resisted = np.where(stats.pinned_mass[held] > 0, step[held], 0.0)
            gain = (stats.free.mass[held] * resisted**2).sum(axis=1)
            loss = stats.pinned[held] * np.sqrt(row_squares(resisted))
            held_back = np.divide(loss, gain, out=np.ones(len(gain)), where=gain > loss)
            step[held] -= held_back[:, None] * resisted
        return centers + self.relaxation * step


def is_leaving(inertia_before: Array, inertia: Array) -> Array:
    """A row very near its center holds it back by 1/d, which falls fast once that gets away."""
    return inertia < inertia_before / 2


def resolution(centers: Array) -> Array:
    """(k,) the distance within which a row lies on its center."""
    return np.maximum(4 * np.spacing(np.abs(centers).max(axis=1)), 1e-150)


GEOMETRIES: dict[Metric, Geometry] = {
    geometry.metric: geometry for geometry in (Means(), Medians(), SpatialMedians(), Directions())
}
