"""The default seeding: a start and then `Swaps` on a sample, where passes are cheap."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkproto.cluster.geometry import GEOMETRIES, Geometry, SpatialMedians
from sparkproto.cluster.refine import (
    EXHAUSTIVE,
    GLANCE,
    POLISH,
    THOROUGH,
    Fit,
    StopRule,
    refine,
    rows_as_centers,
)
from sparkproto.cluster.seeding.layouts import Layouts, Refiner
from sparkproto.cluster.seeding.swaps import SPLIT_STEP, Swaps, first_of_best, stack_size
from sparkproto.cluster.weighted_sample import Guide, covering_sample, subsample
from sparkproto.core.arrays import Array, fill_holes, is_sparse, row_sums, split_holes, to_dense
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.dataset import LocalDataset, Plan
from sparkproto.core.distance.to_centers import nearest, pairwise
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Budget:
    """What the search may spend. More would take longer, for a chance of a slightly lower cost.

    Work is counted, and not timed, so that a fit is repeatable. A unit is about what one row costs
    against one center; see `_work`.
    """

    sample_rows: int = 40_000  #: which the driver searches, however large the table is
    sample_values: int = 8_000_000  #: 64 MB, which bounds a sample of wide rows
    rows_per_cluster: int = 100  #: A large k gets a sample of this many, if that fits.
    min_rows_per_cluster: int = 20  #: whether it fits or not; with fewer, swaps would fit noise
    settling_rows_per_cluster: int = 20_000  #: which leaves half of the default `tol` to gain
    work_per_pass: int = 1_500_000  #: Past this, swaps run on a part of the sample.
    part_rows_per_cluster: int = 40  #: the least in such a part
    work_per_search: int = 150_000_000  #: a hundred such passes
    min_passes: int = 30  #: of a search, however slow; they leave room for a swap or so
    min_stacked_refits: int = 5  #: If a stack holds fewer, cells are a cheaper start than swaps.
    work_per_cut: int = 100_000_000  #: A pass over the cells that takes more is expensive.
    cells_per_cluster: int = 4  #: so that a cell seldom straddles two clusters
    max_cells: int = 2000  #: Merging holds the cost of every pair of them, which is 32 MB.
    max_donors: int = 10  #: to an incomplete row; they fill nine in ten values even if 80% lack


_BUDGET = _Budget()


def swap_seeds(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """Up to `k` centers, close to a good optimum, in at most two passes."""
    sample = yield from search_sample(geometry, profile, k, seed)
    return search(geometry, sample, k, seed, is_whole=profile.rows <= sample_size(profile, k))


def settled_seeds(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """`swap_seeds`, which on a tall table come from a larger sample and are refined on all of it.

    Centers fitted to n rows cost about k / n too much, and Lloyd's method is slow to make that up.
    """
    size = _BUDGET.settling_rows_per_cluster * k
    is_affordable = size * profile.size <= _BUDGET.sample_values * profile.rows
    if not (is_affordable and 2 * sample_size(profile, k) <= size <= profile.rows / 4):
        return (yield from swap_seeds(geometry, profile, k, seed))
    larger = yield from search_sample(geometry, profile, k, derive_seed(seed, "larger"), size)
    held = LocalDataset(larger)
    sample = held.run(search_sample(geometry, held.profile, k, seed))
    centers = search(geometry, sample, k, seed)
    return SwapSearch(geometry, larger, seed).refined(centers, THOROUGH).centers


def sample_size(profile: Profile, k: int) -> int:
    """Rows that the driver holds for the search. It does not grow with the table."""
    affordable = int(_BUDGET.sample_values * profile.rows / profile.size)
    wanted = max(_BUDGET.sample_rows, _BUDGET.rows_per_cluster * k)
    return max(min(wanted, affordable), _BUDGET.min_rows_per_cluster * k)


def search_sample(
    geometry: Geometry, profile: Profile, k: int, seed: int, size: int = 0
) -> Plan[Block]:
    """A sample fit for searching up to `k` clusters, of the usual size unless one is given."""

    def rough(pilot: Block) -> Array:
        # Each center makes the draw slower, and twice the cost of all k is rough enough.
        centers = SwapSearch(geometry, pilot, derive_seed(seed, "rough")).greedy(k)
        enough = 2 * Guide.measured(geometry, centers, pilot).cost
        count = 1
        while Guide.measured(geometry, centers[:count], pilot).cost > enough:
            count *= 2
        return centers[:count]

    return covering_sample(geometry, profile, size or sample_size(profile, k), seed, rough)


def search(geometry: Geometry, sample: Block, k: int, seed: int, is_whole: bool = False) -> Array:
    """The best centers found for `sample`; fewer than `k` if fewer match every row."""
    rows = weighted_by_coverage(sample)
    on_rows = SwapSearch(geometry, rows, derive_seed(seed, "sample"))
    start = on_rows.start(k)
    polish = POLISH
    size = max(
        int(_BUDGET.work_per_pass / _work(geometry, rows, k)), _BUDGET.part_rows_per_cluster * k
    )
    # A part of over two thirds of the rows would save too little to make up for its noise.
    is_affordable = len(rows) <= 1.5 * size
    if not is_whole and on_rows.is_worse_than_mean(start):
        centers = on_rows.near_mean(start)
    elif not on_rows.is_worth_swapping(start, k, is_whole, is_affordable):
        centers = start
    elif is_affordable:
        # A table that is its own sample has no long passes to come, so its search gets more work.
        centers = on_rows.improve(start, _BUDGET.work_per_search * (3 if is_whole else 1)).centers
        if is_whole:  # Polishing a small table to the end leaves nothing for the full passes to do.
            polish = EXHAUSTIVE
    else:
        part = subsample(
            rows, size, derive_seed(seed, "part"), Guide.measured(geometry, start, rows)
        )
        # A part gets half the work, since its gains may not hold on the whole sample.
        swapped = (
            SwapSearch(geometry, part, seed).improve(start, _BUDGET.work_per_search / 2).centers
        )
        # Swaps can fit the noise of the part, so the whole sample judges them.
        centers = on_rows.better([start, swapped], k, GLANCE)
    return LocalDataset(sample).run(refine(_stepwise(geometry), centers, polish)).centers


def refits_at_once(rows: Block, k: int, most: int) -> int:
    """How many resamples of `rows` to give `refitted` at a time: the `most`, if they are small."""
    return most if stack_size(len(rows), k) >= _BUDGET.min_stacked_refits else 1


def refitted(geometry: Geometry, samples: Sequence[Block], k: int, seed: int) -> list[Array]:
    """The centers of a short search on each of the `samples`, each `merged` from the same rows."""
    rows = Block.concat(samples).merged()
    weights = np.zeros((len(samples), len(rows)))
    for line, sample in zip(weights, samples, strict=True):
        line[rows.keys.searchsorted(sample.keys)] = sample.weights
    geometry = _stepwise(geometry)
    covered = weighted_by_coverage(rows)
    if len(samples) == 1:
        searcher = SwapSearch(geometry, covered, seed)
        # The few swaps that a refit can afford may miss a small far cluster. Greedy seeds don't.
        start = searcher.better([searcher.start(k), searcher.greedy(k)], k, GLANCE)
        found = Layouts.of([searcher.improve(start, effort=0).centers])
    else:
        # Cells are merged one sample at a time, which takes longer than more swaps for all.
        refiner = Refiner(geometry, rows, weights * (covered.weights / rows.weights))
        swaps = Swaps(refiner, np.random.default_rng(derive_seed(seed, "refits")))
        starts = swaps.greedy(np.arange(len(samples)), k, Profile.of(rows).mean)
        found = swaps.improved(starts, 2 * _BUDGET.min_passes)
    return Refiner(geometry, rows, weights).refined(found, StopRule(POLISH.max_iter)).each()


def weighted_by_coverage(rows: Block) -> Block:
    """`rows` for a search, each weighed down by the squared share of the features that it has.

    A row with half its features is served by any center that matches that half. Such rows reward
    centers that spread along each axis, in clusters or between them, and can make a wrong layout
    the cheapest. Refinement uses the true weights.
    """
    if rows.complete:
        return rows
    shares = 1 - row_sums(split_holes(rows.values)[1]) / rows.width
    return rows.reweighted(rows.weights * shares**2)


class SwapSearch:
    """The search for one layout on rows in memory."""

    def __init__(self, geometry: Geometry, rows: Block, seed: int) -> None:
        self._geometry = _stepwise(geometry)
        self._rows = rows
        self._random = np.random.default_rng(derive_seed(seed, "swap search"))
        self._refiner = Refiner(self._geometry, rows)
        self._swaps = Swaps(self._refiner, self._random)

    def greedy(self, k: int) -> Array:
        """See `Swaps.greedy`."""
        return self._swaps.greedy(np.zeros(1, dtype=np.intp), k, self._mean).each()[0]

    def start(self, k: int) -> Array:
        """Cut the rows into several cells a cluster, then merge the cells.

        Lloyd's iterations take very long to hand a whole group of rows from one center to another.
        Merging decides for whole groups at once.
        """
        if self.is_stuck:
            fine, points = self._cut(k)[0], to_dense(self._rows.values)
            merged = agglomerate(fine, fine.as_centers(points), self._rows.weights, k)
            return self.better([merged, self.greedy(k)], k, GLANCE)
        if not self.cut_work(k):
            return self.greedy(k)
        fine, rows, count = self._cut(k)
        # Half of the cells go by weight, for the bulk, and half by cost, for small, far groups.
        cells = fine.as_centers(self._completed(rows.take(self._draw(rows.weights, count // 2))))
        costs = rows.weights * nearest(rows, cells, fine.metric)[1]
        if costs.any():
            far = rows.take(self._draw(costs, count - len(cells)))
            cells = np.concatenate([cells, rows_as_centers(fine, far, cells)])
        # The cells are merged next, so they need only be rough.
        cut = Refiner(fine, rows).refined(Layouts.of([cells]), StopRule(5, tol=2e-3)).fit()
        used = cut.weights > 0
        # Overlapping cells cost about their squared distance to merge, whatever the geometry.
        # Only far ones, such as outliers, cost the geometry's own distance.
        judges = dict.fromkeys([self._geometry, fine])
        rivals = [agglomerate(judge, cut.centers[used], cut.weights[used], k) for judge in judges]
        if len(rivals) > 1:
            return self.better(rivals, k, GLANCE)
        return self.grow(rivals[0], k - len(rivals[0]))

    @property
    def is_stuck(self) -> bool:
        """Whether the rows are so few and wide that each is nearest to any center it is part of."""
        rows = self._rows
        is_plain = rows.complete and not is_sparse(rows.values)
        return is_plain and len(rows) <= min(rows.width, _MAX_STUCK_ROWS)

    def cut_work(self, k: int) -> float:
        """The work of one pass over the cells of `start`, or 0 where it has none."""
        fine, rows, count = self._cut(k)
        # With under two cells a cluster, merging would have nothing to choose from.
        work = len(rows) * _work(fine, rows, count) if count >= 2 * k else 0.0
        # Cells are dense, so on sparse rows they can cost far more than a greedy start and swaps.
        return 0.0 if is_sparse(rows.values) and work > _BUDGET.work_per_cut else work

    def is_worse_than_mean(self, start: Array) -> bool:
        """Whether a greedy `start` on sparse rows costs more than their mean alone, as with texts.

        The shortest of such seeds wins most rows, whatever terms they share, and so does a swap's.
        """
        is_sparse_means = is_sparse(self._rows.values) and self._geometry.metric.sums_squares
        if not is_sparse_means or self.cut_work(len(start)):
            return False
        of_mean = Guide.measured(self._geometry, self._mean[None], self._rows).cost
        return Guide.measured(self._geometry, start, self._rows).cost > of_mean

    def near_mean(self, start: Array) -> Array:
        """Centers a short way from the mean towards `start`, among which shared terms decide."""
        return self._mean + SPLIT_STEP * (start - self._mean)

    def is_worth_swapping(self, start: Array, k: int, is_whole: bool, is_affordable: bool) -> bool:
        """Whether swaps may gain enough on `start`. `is_affordable`: they can run on every row."""
        is_robust = not self._geometry.metric.is_squared
        if not (is_whole or is_robust) and self.cut_work(k) > _BUDGET.work_per_cut:
            # Such slow passes allow few swaps, which gain little unless outliers took the cells.
            return False
        return is_affordable or not self._swaps.is_clear_cut(Layouts.of([start]))[0]

    def improve(self, centers: Array, effort: float = _BUDGET.work_per_search) -> Fit:
        """Swap until many swaps in a row fail, or `effort` units of work are done."""
        k = len(centers)
        work = len(self._rows) * _work(self._geometry, self._rows, k)
        best = self._swaps.improved(Layouts.of([centers]), max(effort / work, _BUDGET.min_passes))
        fit = best.fit()
        _logger.debug("swap search: k=%d, %d passes, cost %.8g", k, self._refiner.passes, fit.cost)
        return fit

    def better(self, rivals: list[Array], k: int, stop: StopRule) -> Array:
        """The rival with the lowest cost, once each has `k` centers and is refined."""
        full = Layouts.of([self.grow(centers, k - len(centers)) for centers in rivals])
        fits = self._swaps.contenders(full, stop)
        return fits.each()[int(first_of_best(-fits.costs))]

    def refined(self, centers: Array, stop: StopRule) -> Fit:
        return self.all_refined([centers], stop)[0]

    def all_refined(self, starts: Sequence[Array], stop: StopRule) -> list[Fit]:
        size = stack_size(len(self._rows), max(map(len, starts), default=1))
        stacks = (Layouts.of(starts[at : at + size]) for at in range(0, len(starts), size))
        refined = (self._refiner.refined(stack, stop) for stack in stacks)
        return [stack.fit(place) for stack in refined for place in range(len(stack.costs))]

    def contender(self, centers: Array, stop: StopRule) -> Fit:
        """See `Swaps.contenders`."""
        return self._swaps.contenders(Layouts.of([centers]), stop).fit()

    def grow(self, centers: Array, count: int) -> Array:
        """See `Swaps.grown`."""
        if count <= 0:
            return centers
        return self._swaps.grown(Layouts.of([centers]), np.array([count])).each()[0]

    def prune(self, centers: Array, k: int) -> Array:
        """See `Swaps.pruned`."""
        return self._swaps.pruned(Layouts.of([centers]), k).each()[0]

    @cached_property
    def _mean(self) -> Array:
        return Profile.of(self._rows).mean

    def _cut(self, k: int) -> tuple[Geometry, Block, int]:
        """The geometry of the cells, the rows to cut, and the number of cells."""
        # Means make good enough cells for the robust geometries too, and cost less.
        fine = GEOMETRIES[self._geometry.metric.quadratic]
        # A cell of under eight rows would have a mean that is mostly noise.
        count = min(_BUDGET.cells_per_cluster * k, len(self._rows) // 8, _BUDGET.max_cells)
        # Few features need few rows a cell. The rows are in the order of their hashes.
        return fine, self._rows.take(slice(count * (12 + 2 * self._rows.width))), count

    def _completed(self, rows: Block) -> Array:
        """`rows` as points, whose holes are filled from other rows that are drawn at random.

        The mean would not do. It is nearer to a row than other rows are, so among many features
        the point with the most holes would be the nearest to every row, of whatever group.
        """
        points = to_dense(rows.values)
        for _ in range(_BUDGET.max_donors):
            if not np.isnan(points).any():
                return points
            donors = self._rows.values[self._random.integers(len(self._rows), size=len(points))]
            points = fill_holes(points, to_dense(donors))
        return fill_holes(points, self._mean)

    def _draw(self, rates: Array, count: int) -> Array:
        return np.unique(self._swaps.draw(rates[None], count))


_MAX_STUCK_ROWS = 50  #: with more, a row is too small a part of its center to hold on to it


def agglomerate(geometry: Geometry, points: Array, weights: Array, k: int) -> Array:
    """Merge the cheapest pair until `k` points remain. For means this is Ward's method.

    A pair costs v·w / (v + w) times its distance, and becomes its weighted mean. Each round merges
    several pairs of mutual nearest neighbours, so the distances are computed only a few times.
    """
    while len(points) > k:
        count = len(points)
        costs = pairwise(unkeyed(points), points, geometry.metric)
        costs = (costs + costs.T) / (1 / weights + 1 / weights[:, None])
        np.fill_diagonal(costs, np.inf)
        own = np.arange(count)
        partner = costs.argmin(axis=1)
        cheapest = costs[own, partner]
        # A pair waits while enough cheaper ones might still come to reach k without it.
        is_due = cheapest <= np.sort(cheapest)[(count - k) // 2]
        first = np.flatnonzero((partner[partner] == own) & (own < partner) & is_due)[: count - k]
        second = partner[first]
        points, weights = points.copy(), weights.copy()
        weights[first] += weights[second]
        shares = weights[second] / weights[first]
        points[first] += shares[:, None] * (points[second] - points[first])
        is_kept = np.ones(count, dtype=bool)
        is_kept[second] = False
        points, weights = geometry.as_centers(points[is_kept]), weights[is_kept]
    return points


def _stepwise(geometry: Geometry) -> Geometry:
    """With one Weiszfeld step after each assignment, which is the fastest way down."""
    return replace(geometry, max_steps=1) if isinstance(geometry, SpatialMedians) else geometry


def _work(geometry: Geometry, rows: Block, k: int) -> float:
    """The time that one row takes in a pass, from the shape alone."""
    stored = rows.size / len(rows)
    # Matrix products do about 25 features in the time that one distance is written and compared.
    per_center = 1 + stored / (4 if geometry.metric.is_absolute or stored < rows.width else 25)
    # A row also has a fixed cost, and medians take about ten times as long to update as means.
    updates = 4 * k * rows.width / len(rows)
    return k * per_center + 20 + stored * (10 if geometry.metric.is_absolute else 1) + updates
