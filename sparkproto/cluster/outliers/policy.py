"""Running any clustering plan under a choice of outliers: "keep", "auto" or a share.

"auto" leaves out what `strays` finds. A share is trimmed anew in each iteration, as in trimmed
k-means (Cuesta-Albertos, Gordaliza and Matrán, 1997).
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from sparkproto.cluster.fit import Recipe, seeds
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.outliers.rule import OutlierRule, Region
from sparkproto.cluster.outliers.strays import Screening, find_strays
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.columns.missing_codes import Codes, far_values, profiled
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, scan, together, viewing
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import nearest
from sparkproto.core.moments import Profile, deviations, one_group
from sparkproto.core.quantiles import quantiles

_logger = logging.getLogger(__name__)

# Keeps a row that lies on the cut inside it, however its distance is rounded the next time.
_CUT_SLACK = 1 + 1e-8

T = TypeVar("T")
#: Takes the profile of the rows that the plan will see.
Planner = Callable[[Profile], Plan[T]]

_KEEP_ALL = Screening(OutlierRule(), is_clean=True)


class Outliers(NamedTuple):
    """A rule, and the training rows that it flags, by their nearest center."""

    rule: OutlierRule
    sizes: Array  #: (k,) rows
    weights: Array  #: (k,)
    cost: float

    @classmethod
    def none(cls, k: int, rule: OutlierRule = _KEEP_ALL.rule) -> Outliers:
        return cls(rule, np.zeros(k, dtype=int), np.zeros(k), 0.0)


@dataclass(frozen=True)
class Policy:
    choice: str | float
    geometry: Geometry
    recipe: Planner[Recipe] | None = None  #: how to seed and when to stop; a share needs it
    finds_codes: bool = False  #: for missing values; trimming a share does not keep them

    def fit(
        self, planner: Planner[Fit], profile: Profile, k: int, timings: dict[str, float]
    ) -> Plan[tuple[Fit, Outliers]]:
        """Cluster the rows that are not outliers, by `planner` unless a share is trimmed."""
        if self._share:
            fit, screening = yield from self._trimmed(profile, k, timings)
        else:
            fit, screening = yield from self.around(planner, profile, k, timings)
            has_only_strays = not screening.is_clean and not len(screening.rule.codes.values)
            if len(fit.centers) < k and has_only_strays:
                # Too few rows are left to fill k clusters, so the far ones must be meant.
                fit = yield from planner(profile)
                screening = _KEEP_ALL
        return fit, (yield from count_outliers(screening, fit.centers, self.geometry.metric))

    def around(
        self, planner: Planner[T], profile: Profile, k: int, timings: dict[str, float]
    ) -> Plan[tuple[T, Screening]]:
        """Run a plan for up to `k` clusters on one fixed set of rows without outliers."""
        if self._share:
            _, screening = yield from self._trimmed(profile, min(k, profile.rows), {})
        elif self.choice != "auto":
            codes = (yield from far_values(profile)).codes if self.finds_codes else Codes()
            screening = Screening(OutlierRule(codes=codes), is_clean=not len(codes.values))
        else:
            started = time.perf_counter()
            screening = yield from self._find_strays(profile)
            timings["outliers"] = time.perf_counter() - started
        return (yield from _on_inliers(screening, planner, profile)), screening

    def finish(
        self, fit: Fit, screening: Screening, profile: Profile
    ) -> Plan[tuple[Fit, Outliers]]:
        """Complete a fit that `around` gave. A share is trimmed anew, around its centers."""
        if self._share:
            assert self.recipe
            recipe = yield from _on_inliers(screening, self.recipe, profile)
            fit, screening = yield from self._refined(recipe, [fit.centers])
        return fit, (yield from count_outliers(screening, fit.centers, self.geometry.metric))

    @property
    def _share(self) -> float:
        return 0.0 if isinstance(self.choice, str) else self.choice

    def _find_strays(self, profile: Profile) -> Plan[Screening]:
        # The seed is fixed, so that the same table always has the same outliers.
        return find_strays(profile, self.geometry.metric.is_directional, 0, self.finds_codes)

    def _trimmed(
        self, profile: Profile, k: int, timings: dict[str, float]
    ) -> Plan[tuple[Fit, Screening]]:
        """Trimming never frees a center that starts on outliers, so the seeds must avoid them.

        One start is without the strays. Another is without the rows farthest from the middle, in
        case the outliers are many or lie together.
        """
        assert self.recipe
        started = time.perf_counter()
        views = [(yield from self._find_strays(profile))]
        if (region := views[0].rule.region) is not None:
            middle = region.centers[:1]
            limit = yield from _Distances(middle, region.metric).limit(self._share)
            views.append(Screening(_rule(middle, limit, region.metric), is_clean=False))
        recipe = yield from _on_inliers(views[0], self.recipe, profile)
        found = yield from together(
            [_on_inliers(view, lambda rows: seeds(recipe, rows, k), profile) for view in views]
        )
        starts = {start.tobytes(): start for restarts in found for start in restarts}
        timings["seeding"] = time.perf_counter() - started
        result = yield from self._refined(recipe, list(starts.values()))
        timings["refinement"] = time.perf_counter() - started - timings["seeding"]
        return result

    def _refined(self, recipe: Recipe, starts: list[Array]) -> Plan[tuple[Fit, Screening]]:
        fits = yield from together(
            [trimmed_refine(recipe.geometry, start, recipe.stop, self._share) for start in starts]
        )
        fit, rule = min(fits, key=lambda found: found[0].cost)
        return fit, Screening(rule, is_clean=False)


def count_outliers(screening: Screening, centers: Array, metric: Metric) -> Plan[Outliers]:
    if screening.is_clean:
        return Outliers.none(len(centers), screening.rule)
    totals = yield scan(_count_outliers, screening.rule, centers, metric)
    return (
        Outliers(screening.rule, *totals) if totals else Outliers.none(len(centers), screening.rule)
    )


def _count_outliers(
    block: Block, rule: OutlierRule, centers: Array, metric: Metric
) -> tuple[Array, Array, float] | None:
    rows, flags = rule.judge(block)
    if not flags.any():
        return None
    rows = rows.take(flags)
    k = len(centers)
    labels, distances = nearest(rows, centers, metric)
    cost = float(rows.weights @ distances)
    return np.bincount(labels, minlength=k), np.bincount(labels, rows.weights, k), cost


def trimmed_refine(
    geometry: Geometry, centers: Array, stop: StopRule, share: float
) -> Plan[tuple[Fit, OutlierRule]]:
    """Each iteration leaves out the farthest `share` of the weight, then moves the centers.

    The fit's costs and sizes are of the rows that the returned rule keeps.
    """
    distances = _Distances(centers, geometry.metric)
    costs = list[float]()
    is_done = False
    while True:
        distances = replace(distances, centers=centers, step=len(costs))
        limit = yield from distances.limit(share)
        is_last = is_done or len(costs) >= stop.max_iter
        one_step = replace(stop, max_iter=0 if is_last else 1)
        fit = yield from viewing(
            replace(distances, most=limit).within, refine(geometry, centers, one_step)
        )
        costs.append(fit.costs[0])
        _logger.info(
            "k=%d: iteration %d, trimmed cost %.8g", len(centers), len(costs) - 1, costs[-1]
        )
        if is_last or not fit.iterations:
            fit = replace(fit, costs=tuple(costs), converged=is_done or fit.converged)
            return fit, _rule(fit.centers, limit, geometry.metric)
        centers, is_done = fit.centers, fit.converged


def _rule(centers: Array, limit: float, metric: Metric) -> OutlierRule:
    return OutlierRule(Region(centers, np.full(len(centers), limit), metric))


@dataclass(frozen=True)
class _Distances:
    """Each row's distance to its nearest center, which a block works out once for each step."""

    centers: Array
    metric: Metric
    most: float = np.inf
    step: int = 0
    slot: str = field(default_factory=new_slot)

    def limit(self, share: float) -> Plan[float]:
        """The distance beyond which at most `share` of the weight lies. Ties are kept."""
        return viewing(self._as_rows, _upper_quantile(share))

    def within(self, block: Block) -> Block:
        return block.take(self._of(block) <= self.most)

    def _as_rows(self, block: Block) -> Block:
        return Block(self._of(block)[:, None], block.weights, block.keys, complete=True)

    def _of(self, block: Block) -> Array:
        kept = block.memo.get(self.slot)
        if kept is None or kept[0] != self.step:
            kept = self.step, nearest(block, self.centers, self.metric)[1]
            block.memo.put(self.slot, kept)
        return kept[1]


def _upper_quantile(share: float) -> Plan[float]:
    zero = np.zeros((1, 1))
    spread = yield scan(_measure_distances, zero)
    return float((yield from quantiles(one_group, zero, spread, 1 - share))[0, 0]) * _CUT_SLACK


def _measure_distances(block: Block, around: Array) -> object:
    return deviations(block, one_group(block), around)


def _on_inliers(screening: Screening, planner: Planner[T], profile: Profile) -> Plan[T]:
    def planned() -> Plan[T]:
        return (yield from planner((yield from profiled())))

    return planner(profile) if screening.is_clean else viewing(screening.rule.inliers, planned())
