"""Many sets of centers for the same rows in memory, measured and refined side by side.

A pass over a few hundred rows takes less time than the calls that it is made of. `Lockstep` makes
each call once for a whole stack of layouts, and prepares the rows once for all its passes. It is a
twin of the general code that `Refiner` runs on one layout after another, which is its reference.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.geometry import (
    Geometry,
    Means,
    Pull,
    SpatialMedians,
    is_leaving,
    resolution,
)
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.core import compiled
from sparkproto.core.arrays import (
    Array,
    fill_holes,
    group_sums,
    is_sparse,
    middle_of,
    product,
    row_squares,
    zero_holes,
)
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance import to_centers
from sparkproto.core.moments import Sums

#: With so many distances in a pass, the calls take under a third of its time.
STACK_DISTANCES = 50_000
#: Past so many distances or values, the cache-sized tiles of the general code are as fast.
_MOST_VALUES = 400_000
#: Each center counts as further than the one before by this share of the terms that a product
#: subtracts. That is far above their rounding, so the first of equally near centers wins.
_TIE_STEP = 1e-13
#: A squared distance under this share of those terms has lost six digits, and is measured directly.
_CANCELLATION_SHARE = 1e-6


class Layouts(NamedTuple):
    """A stack of m layouts of up to k centers each."""

    centers: Array  #: (m, k, d)
    used: Array  #: (m, k) whether a center is part of its layout
    weighting: Array  #: (m,) which of the refiner's weightings of the rows each is for
    tallies: Array  #: (m, 3, k) each cluster's cost, rows and weight, once it is refined
    costs: Array  #: (m,) once it is refined

    @classmethod
    def unrefined(cls, centers: Array, used: Array, weighting: Array) -> Layouts:
        count, k = used.shape
        return cls(centers, used, weighting, np.zeros((count, 3, k)), np.zeros(count))

    @classmethod
    def of(cls, each: Sequence[Array]) -> Layouts:
        """For the first weighting."""
        counts = np.array([len(centers) for centers in each])
        used = np.arange(counts.max()) < counts[:, None]
        centers = np.zeros((*used.shape, each[0].shape[1]))
        centers[used] = np.concatenate(each)
        return cls.unrefined(centers, used, np.zeros(len(each), dtype=np.intp))

    def take(self, places: Array) -> Layouts:
        return Layouts(*(part[places] for part in self))

    def put(self, places: Array, others: Layouts) -> None:
        for part, new in zip(self, others, strict=True):
            part[places] = new

    def each(self) -> list[Array]:
        return [centers[used] for centers, used in zip(self.centers, self.used, strict=True)]

    def fit(self, place: int = 0) -> Fit:
        """It has the last cost alone."""
        used = self.used[place]
        costs, sizes, weights = self.tallies[place][:, used]
        cost = float(self.costs[place])
        return Fit(self.centers[place, used], sizes.astype(np.int64), weights, (cost,), True, costs)


class Refiner:
    """Rows under one or more weightings, (weightings, n). A row of weight 0 is absent."""

    def __init__(self, geometry: Geometry, rows: Block, weights: Array | None = None) -> None:
        self.geometry = geometry
        self.rows = rows
        self.weights = rows.weights[None] if weights is None else weights
        self.passes = 0  #: made by the refinements, with one for each layout of a stack

    def nearest(self, layouts: Layouts, ranks: int = 1) -> list[Array]:
        """Each row's nearest center and the distance to it, and so for a second rank, (m, n)."""
        if self._suits_lockstep(layouts.used):
            return self._lockstep.nearest(layouts, ranks)
        measure = to_centers.nearest if ranks == 1 else to_centers.nearest_two
        found = []
        for centers, used in zip(layouts.each(), layouts.used, strict=True):
            parts = list(measure(self.rows, centers, self.geometry.metric))
            parts[::2] = [np.flatnonzero(used)[labels] for labels in parts[::2]]
            found.append(parts)
        return [np.array(part) for part in zip(*found, strict=True)]

    def distances(self, points: Array) -> Array:
        """From each of the (m, c, d) `points` to each row, (m, c, n)."""
        metric = self.geometry.metric
        if self._suits_lockstep(points[:, :, 0]):
            return metric.finish(self._lockstep.squares(points)[0])
        found = to_centers.pairwise(self.rows, np.concatenate(points), metric)
        return np.ascontiguousarray(found.T).reshape(*points.shape[:2], -1)

    def refined(self, layouts: Layouts, stop: StopRule) -> Layouts:
        """Each layout after `refine`."""
        result = Layouts.unrefined(layouts.centers.copy(), layouts.used.copy(), layouts.weighting)
        left = np.ones(len(layouts.used), dtype=bool)
        if self._suits_lockstep(layouts.used):
            self.passes += self._lockstep.refine(result, self.weights[layouts.weighting], stop)
            # Only `refine` moves or drops a center without rows, and refuses an overflow.
            left = (layouts.used & (result.tallies[:, 1] == 0)).any(axis=1)
            left |= ~np.isfinite(result.costs)
        for place in np.flatnonzero(left):
            weights = self.weights[layouts.weighting[place]]
            rows = self.rows.reweighted(weights)
            data = LocalDataset(rows if weights.all() else rows.take(weights > 0))
            fit = data.run(refine(self.geometry, layouts.centers[place, layouts.used[place]], stop))
            self.passes += data.passes
            k = len(fit.centers)
            result.centers[place, :k] = fit.centers
            result.used[place] = np.arange(layouts.used.shape[1]) < k
            result.tallies[place] = 0.0
            result.tallies[place, :, :k] = fit.cluster_costs, fit.sizes, fit.weights
            result.costs[place] = fit.cost
        return result

    def _suits_lockstep(self, slots: Array) -> bool:
        """For a stack with these (m, k) centers."""
        if type(self.geometry) not in (Means, SpatialMedians) or is_sparse(self.rows.values):
            return False
        distances = slots.shape[1] * len(self.rows)
        # A compiled pass is the faster, once it is long enough to repay its calls.
        most = STACK_DISTANCES // 2 if compiled.is_on() else _MOST_VALUES
        return distances <= most and self.rows.size <= _MOST_VALUES

    @cached_property
    def _lockstep(self) -> Lockstep:
        return Lockstep(self.geometry, self.rows)


class Lockstep:
    """Means or spatial medians, with one Weiszfeld step a pass, on dense rows.

    Distances are held as (m, k, n), so that every loop of NumPy's runs along the rows.
    """

    def __init__(self, geometry: Geometry, rows: Block) -> None:
        self._geometry = geometry
        self._rows = rows
        values = rows.values
        self._origin = middle_of(values)
        if rows.complete:
            centred, self._marks = values - self._origin, np.ones((len(rows), 1))
        else:
            self._origin = fill_holes(self._origin, np.nan_to_num(np.fmin.reduce(values)))
            centred, self._marks = zero_holes(values - self._origin), 1.0 - np.isnan(values)
            values = zero_holes(values)
        norms = row_squares(centred)
        terms = norms + np.sort(norms)[len(norms) // 2]  # A center's norm is about a row's.
        self._doubtful = _CANCELLATION_SHARE * terms
        factors = np.vstack([-2 * centred.T, self._marks.T, norms, _TIE_STEP * terms])
        self._factors = np.ascontiguousarray(factors)  #: which meet [c, c², 1, c's number]
        self._summands = np.hstack([values, self._marks])

    def squares(self, centers: Array, used: Array | None = None) -> tuple[Array, Array]:
        """Squared distances (m, k, n), and each row's least (m, n), which one center alone has."""
        count, k, width = centers.shape
        left = np.empty((count, k, len(self._factors)))
        centred = centers - self._origin
        left[..., :width] = centred
        if self._rows.complete:
            left[..., width] = np.einsum("mkd,mkd->mk", centred, centred)
        else:
            left[..., width:-2] = centred**2
        left[..., -2] = 1.0
        left[..., -1] = np.arange(k)
        squares = product(left.reshape(count * k, -1), self._factors).reshape(count, k, -1)
        if used is not None:
            squares[~used] = np.inf
        least = squares.min(axis=1)
        doubtful = (least <= self._doubtful).ravel().nonzero()[0]
        if len(doubtful):
            layout, row = np.divmod(doubtful, len(self._rows))
            gaps = centers[layout] - self._rows.values[row, None]
            gaps = gaps if self._rows.complete else zero_holes(gaps)
            direct = np.einsum("rkd,rkd->rk", gaps, gaps)
            if used is not None:
                direct[~used[layout]] = np.inf
            labels = direct.argmin(axis=1)
            least[layout, row] = own = direct.min(axis=1)
            squares[layout, :, row] = np.nextafter(direct, np.inf)
            squares[layout, labels, row] = own
        return squares, least

    def nearest(self, layouts: Layouts, ranks: int) -> list[Array]:
        squares, least = self.squares(layouts.centers, layouts.used)
        labels = _labels(squares == least[:, None])
        found = [labels, self._geometry.metric.finish(least)]
        if ranks == 2:
            np.put_along_axis(squares, labels[:, None], np.inf, axis=1)
            least = squares.min(axis=1)
            found += [_labels(squares == least[:, None]), self._geometry.metric.finish(least)]
        return found

    def refine(self, result: Layouts, weights: Array, stop: StopRule) -> int:
        """Refine the layouts in place, for their (m, n) `weights`, and count the passes.

        A center without rows stays where it is.
        """
        geometry = self._geometry
        is_pulled = isinstance(geometry, SpatialMedians)
        centers = result.centers
        used = None if result.used.all() else result.used
        count, k, width = centers.shape
        places = np.arange(count)
        last_members = np.empty((count, k, len(self._rows)), dtype=bool)
        amounts = np.empty((count, 3, len(self._rows)))
        amounts[:, 1] = weights > 0
        amounts[:, 2] = weights
        before = np.full(count, np.inf)
        inertia_before = np.zeros((count, k))
        passes = 0
        for iteration in range(stop.max_iter + 1):
            passes += len(places)
            squares, least = self.squares(centers, used)
            members = squares == least[:, None]
            distances = geometry.metric.finish(least)
            row_costs = weights * distances
            costs = row_costs.sum(axis=1)
            is_done = stop.has_stalled(before, costs)
            pulls = weights
            if is_pulled:
                on_center = distances <= self._resolution
                pulls = weights / np.where(on_center, np.inf, distances)
            shares = np.multiply(members, pulls[:, None], out=squares)
            if is_pulled:
                inertia = shares.sum(axis=2)
                is_done &= ~is_leaving(inertia_before, inertia).any(axis=1)
                inertia_before = inertia
            is_done |= (costs == 0) | (iteration == stop.max_iter)
            done = is_done.nonzero()[0]
            if len(done):
                ended = places[done]
                result.centers[ended] = centers[done]
                result.costs[ended] = costs[done]
                last_members[ended] = members[done]
                amounts[ended, 0] = row_costs[done]
                if len(done) == len(places):
                    break
            sums = product(shares.reshape(-1, len(self._rows)), self._summands)
            free = Sums(sums[:, :width], sums[:, width:])
            stats = self._pull(free, members, on_center, weights) if is_pulled else free
            centers = geometry.step(centers.reshape(-1, width), stats).reshape(-1, k, width)
            before = costs
            if len(done):
                going = ~is_done
                places, centers, weights = places[going], centers[going], weights[going]
                before, inertia_before = before[going], inertia_before[going]
                used = None if used is None else used[going]
        result.tallies[:] = amounts @ last_members.astype(np.float64).transpose(0, 2, 1)
        return passes

    def _pull(self, free: Sums, members: Array, on_center: Array, weights: Array) -> Pull:
        count, k, rows = members.shape
        found = np.flatnonzero(on_center)
        if not len(found):
            return Pull(free, np.zeros(count * k), None)
        layout, row = np.divmod(found, rows)
        held = layout * k + members[layout, :, row].argmax(axis=1)
        pinned = np.bincount(held, weights[layout, row], count * k)
        if self._rows.complete:
            return Pull(free, pinned, pinned[:, None])
        mass = group_sums(self._marks[row], held, weights[layout, row], count * k)
        return Pull(free, pinned, mass)

    @cached_property
    def _resolution(self) -> Array:
        return resolution(self._summands[:, : self._rows.width])


def _labels(members: Array) -> Array:
    """(m, n) from (m, k, n). It is several times as fast as `argmax` across the middle axis."""
    k = members.shape[1]
    numbers = np.arange(k, dtype=np.min_scalar_type(k))[:, None]
    return (members.view(np.uint8) * numbers).max(axis=1).astype(np.intp)
