"""The default seeding: a swap search on a sample, where passes are cheap.

A swap adds prototypes where they help most, refines briefly, removes as many where they are missed
least, and is kept if the cost falls. This repairs what Lloyd's iterations cannot: two prototypes
in one cluster while two other clusters share one.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.cluster.geometry import GEOMETRIES, Geometry, SpatialMedians
from sparkproto.cluster.refine import (
    BRIEF,
    EXHAUSTIVE,
    GLANCE,
    POLISH,
    SETTLE,
    THOROUGH,
    Fit,
    StopRule,
    SwapRule,
    refine,
    rows_as_centers,
)
from sparkproto.cluster.weighted_sample import Guide, covering_sample, subsample
from sparkproto.core.arrays import Array, fill_holes, is_sparse, row_sums, split_holes, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan
from sparkproto.core.distance.to_centers import nearest, nearest_two, pairwise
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
    work_per_cut: int = 100_000_000  #: A pass over the cells that takes more is expensive.
    cells_per_cluster: int = 4  #: so that a cell seldom straddles two clusters
    max_cells: int = 2000  #: Merging holds the cost of every pair of them, which is 32 MB.
    max_donors: int = 10  #: to an incomplete row; they fill nine in ten values even if 80% lack


_BUDGET = _Budget()
# With a patience of k, 19 real tables ended at up to 2.6% more cost (docs/methods/clustering.md).
_SWAPS = SwapRule(patience=20, leeway=0.2, least_gain=1e-2)
#: A row that is within this many times the usual distance of a center is no outlier to it.
_ORDINARY_DISTANCE_RATIO = 1.5
#: Among many features, rows are further from each other than from a center, so a center on a row
#: wins that row alone. One this share of the way towards it splits a cluster.
_SPLIT_STEP = 0.2
#: A swap gains about one cluster's cost at best. None is tried if losing any center would cost
#: this many times the costliest cluster's.
_CLEAR_CUT_RATIO = 3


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
    if not on_rows.is_worth_swapping(start, k, is_whole, is_affordable):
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
    return SwapSearch(geometry, sample, seed).refined(centers, polish).centers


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
    """Greedy seeding and swaps on rows in memory."""

    def __init__(self, geometry: Geometry, rows: Block, seed: int) -> None:
        if isinstance(geometry, SpatialMedians):
            geometry = replace(geometry, max_steps=1)
        self._geometry, self._rows = geometry, rows
        self._data = LocalDataset(rows)
        self._mean = self._data.profile.mean[None]
        self._random = np.random.default_rng(derive_seed(seed, "swap search"))

    def greedy(self, k: int) -> Array:
        """Greedy k-means++: each center is the best of a few drawn in proportion to cost."""
        first = self._rows.take(self._draw(self._rows.weights, 1))
        return self.grow(rows_as_centers(self._geometry, first, self._mean), k - 1, splits=False)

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
        cut = LocalDataset(rows).run(refine(fine, cells, StopRule(max_iter=5, tol=2e-3)))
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

    def is_worth_swapping(self, start: Array, k: int, is_whole: bool, is_affordable: bool) -> bool:
        """Whether swaps may gain enough on `start`. `is_affordable`: they can run on every row."""
        is_robust = not self._geometry.metric.is_squared
        if not (is_whole or is_robust) and self.cut_work(k) > _BUDGET.work_per_cut:
            # Such slow passes allow few swaps, which gain little unless outliers took the cells.
            return False
        return is_affordable or not self.is_clear_cut(start)

    def improve(self, centers: Array, effort: float = _BUDGET.work_per_search) -> Fit:
        """Swap until many swaps in a row fail, or `effort` units of work are done."""
        k = len(centers)
        work = len(self._rows) * _work(self._geometry, self._rows, k)
        # However slow the passes are, thirty leave room for the start and a swap or so.
        last_pass = self._data.passes + max(effort / work, 30)

        def goes_on(best: Fit, failures: int) -> bool:
            has_time = k > 1 and self._data.passes < last_pass
            return has_time and (failures > 0 or not self.is_clear_cut(best.centers))

        def swapped(best: Fit) -> Fit:
            # Moving several centers saves trials, but among many, a bad move hides a good one.
            count = int(self._random.integers(np.clip(k // 4, 2, 8))) + 1
            grown = self.refined(self.grow(best.centers, count), BRIEF).centers
            return self.contender(self.prune(grown, k), BRIEF)

        def settled(fit: Fit) -> Fit:
            return self.contender(fit.centers, SETTLE)

        best = _SWAPS.search(self.contender(centers, SETTLE), swapped, settled, goes_on)
        _logger.debug("swap search: k=%d, %d passes, cost %.8g", k, self._data.passes, best.cost)
        return best

    def better(self, rivals: list[Array], k: int, stop: StopRule) -> Array:
        """The rival with the lowest cost, once each has `k` centers and is refined."""
        fits = [self.contender(self.grow(centers, k - len(centers)), stop) for centers in rivals]
        return fits[_first_of_best(-np.array([fit.cost for fit in fits]))].centers

    def refined(self, centers: Array, stop: StopRule) -> Fit:
        return self._data.run(refine(self._geometry, centers, stop))

    def contender(self, centers: Array, stop: StopRule) -> Fit:
        """`refined`, at the cost that a search goes by: a center on one ordinary row gains nothing.

        Among many features, such a center saves more than one that separates two groups, though
        it serves no other row. Missing values shrink the second saving faster than the first.
        """
        fit = self.refined(centers, stop)
        is_lone = fit.sizes == 1
        if is_lone.all() or not is_lone.any():
            return fit
        metric = self._geometry.metric
        lone = fit.centers[is_lone]
        others = fit.centers[~is_lone]
        distances = nearest(Block.of(lone), others, metric)[1]
        usual = metric.lengths(fit.cost / fit.weights[~is_lone].sum())
        is_ordinary = metric.lengths(distances) <= _ORDINARY_DISTANCE_RATIO * usual
        saving = float(fit.weights[is_lone] @ np.where(is_ordinary, distances, 0.0))
        return replace(fit, costs=(*fit.costs[:-1], fit.cost + saving))

    def grow(self, centers: Array, count: int, splits: bool = True) -> Array:
        """Add `count` centers where they lower the cost most, or fewer if it reaches zero."""
        if count <= 0:
            return centers
        geometry = self._geometry
        rows = self._rows
        goal = len(centers) + count
        labels, distances = nearest(rows, centers, geometry.metric)
        while len(centers) < goal and distances.any():
            # A batch shares one draw, so it stays small beside the centers that set the odds.
            # Greedy k-means++ needs only a few candidates for each center: three, and three spare.
            batch = min(goal - len(centers), max(1, len(centers) // 4), 8)
            drawn = self._draw(rows.weights * distances, 3 * batch + 3)
            candidates = rows_as_centers(geometry, rows.take(drawn), centers)
            if splits:
                towards = (1 - _SPLIT_STEP) * centers[labels[drawn]] + _SPLIT_STEP * candidates
                candidates = np.concatenate([candidates, geometry.as_centers(towards)])
            reach = np.ascontiguousarray(pairwise(rows, candidates, geometry.metric).T)
            chosen: list[int] = []
            while len(chosen) < batch:
                gains = np.maximum(distances - reach, 0.0) @ rows.weights
                best = _first_of_best(gains)
                if gains[best] <= 0:
                    break
                distances = np.minimum(distances, reach[best])
                chosen.append(best)
            if not chosen:
                break
            centers = np.concatenate([centers, candidates[chosen]])
        return centers

    def prune(self, centers: Array, k: int) -> Array:
        """Keep the `k` centers whose rows would be served worst by their next nearest."""
        while len(centers) > k:
            own, near, other, far = nearest_two(self._rows, centers, self._geometry.metric)
            losses = np.bincount(own, self._rows.weights * (far - near), len(centers))
            kept = np.ones(len(centers), dtype=bool)
            for _ in range(len(centers) - k):
                if np.isinf(losses).all():
                    break
                least = _first_of_best(-losses)
                kept[least] = False
                losses[least] = np.inf
                # Two centers in one cluster both look useless, but only one of them is.
                # So those that inherit a good part of the rows are spared until the next round.
                heirs = np.bincount(other[own == least], minlength=len(centers))
                losses[heirs > heirs.max() / 3] = np.inf
            centers = centers[kept]
        return centers

    def is_clear_cut(self, centers: Array) -> bool:
        """Whether losing any center would cost far more than the worst cluster has to give."""
        own, near, _, far = nearest_two(self._rows, centers, self._geometry.metric)
        costs, losses = (
            np.bincount(own, self._rows.weights * d, len(centers)) for d in (near, far - near)
        )
        return bool(losses.min() > _CLEAR_CUT_RATIO * costs.max())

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
        running = np.cumsum(rates)
        return np.unique(
            np.searchsorted(running, self._random.random(count) * running[-1], "right")
        )


_MAX_STUCK_ROWS = 50  #: with more, a row is too small a part of its center to hold on to it


def agglomerate(geometry: Geometry, points: Array, weights: Array, k: int) -> Array:
    """Merge the cheapest pair until `k` points remain. For means this is Ward's method.

    A pair costs v·w / (v + w) times its distance, and becomes its weighted mean. Each round merges
    several pairs of mutual nearest neighbours, so the distances are computed only a few times.
    """
    while len(points) > k:
        count = len(points)
        costs = pairwise(Block.of(points), points, geometry.metric)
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
        points = geometry.as_centers(np.delete(points, second, 0))
        weights = np.delete(weights, second)
    return points


def _first_of_best(values: Array) -> int:
    """Like argmax, but rounding does not decide between equal values."""
    best = values.max()
    return int(np.argmax(values >= best - 1e-9 * abs(best)))


def _work(geometry: Geometry, rows: Block, k: int) -> float:
    """The time that one row takes in a pass, from the shape alone."""
    stored = rows.size / len(rows)
    # Matrix products do about 25 features in the time that one distance is written and compared.
    per_center = 1 + stored / (4 if geometry.metric.is_absolute or stored < rows.width else 25)
    # A row also has a fixed cost, and medians take about ten times as long to update as means.
    updates = 4 * k * rows.width / len(rows)
    return k * per_center + 20 + stored * (10 if geometry.metric.is_absolute else 1) + updates
