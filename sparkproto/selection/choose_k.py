"""Choosing the number of clusters: fit a range of k and score each fit.

Where groups lie within groups, the silhouette peaks at the coarsest cut, mostly k = 2, though the
next cuts are real too. Its best k has two kinds of rival: the next k, and a later peak. A rival's
credit follows 1 - 1/k, the share of the pairs of rows that k equal clusters tell apart. That gives
28% from 2 clusters to 3 and under 1% from 15 to 16, so a sharp peak at a larger k stays the best.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.shares import sizes_by_shares
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan, together
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.core.moments import Profile, available_sums
from sparkproto.selection import silhouette, validity
from sparkproto.selection.range_of_k import MAIN_SHARE, Drafts, is_filled
from sparkproto.selection.separation import find_gaps
from sparkproto.selection.validity import FINE, Scores

T = TypeVar("T")
#: (profile of the rows, ascending ks) -> a plan for a fit at each k
RangeFitter = Callable[[Profile, Sequence[int]], Plan[Drafts]]

#: At 1, halving one of two round clusters would earn about as much as it loses.
_NEXT_POWER = 0.85
#: Cutting a real cluster lowers the silhouette, so a rise and a fall are evidence in themselves.
_PEAK_POWER = 1.2
#: 1 - silhouette is the distance within a cluster over that to the next. A rival's may be larger by
#: this factor, so a clear cut has no rival.
_MAX_SPREAD_RATIO = 1.2
#: Each cluster may split once. Much finer cuts only find the cells of the discrete columns.
_MAX_K_RATIO = 2
#: Between the means of two clusters. Any one flag or tag parts the rows cleanly, so it takes two
#: to show groups. The margin is for rounding.
_MIN_SQUARED_STEPS = 2 - 1e-6
_MAX_CONTENDERS = 3  #: each costs a refinement on all the rows
_CONTENDER_MARGIN = 0.01  #: of the best score; refining a fit seldom moves its score further
_ALTERNATIVE_MARGIN = 0.05  #: of the best score; it decides only what is mentioned
_UNCUT_SHARE = 0.95  #: of the main cluster: a k that keeps so much together only trims its tail
_CUTS_TRIED = 3  #: since the first cut may run through a true cluster
_UP_TO_ONE = ("wg", "silhouette", FINE)


def credited(silhouettes: Mapping[int, float]) -> dict[int, float]:
    """The score of each k: its silhouette, raised if it is a rival of the best."""
    scores = dict(silhouettes)
    best = min(scores, key=lambda k: (-scores[k], k), default=0)
    for k, value in silhouettes.items():
        is_tight = 1 - value <= _MAX_SPREAD_RATIO * (1 - silhouettes[best])
        is_close = is_tight and best < k <= _MAX_K_RATIO * best
        is_peak = silhouettes.get(k - 1, 1.0) <= value > silhouettes.get(k + 1, 1.0)
        if value > 0 and is_close and (is_peak or k == best + 1):
            scores[k] *= ((1 - 1 / k) / (1 - 1 / best)) ** (_PEAK_POWER if is_peak else _NEXT_POWER)
    return scores


class ChosenK(NamedTuple):
    fit: Fit | None  #: at the best k, refined on all the rows; None if no k will do
    scores: dict[int, Scores]  #: by k, without those for which the rows fill too few clusters
    timings: dict[str, float]
    passed_over: Sequence[int] = ()  #: see `Chooser._lopsided`
    tried: Mapping[int, Fit] = {}  #: by k, on the sample at least


@dataclass(frozen=True)
class Chooser:
    geometry: Geometry
    fit_range: RangeFitter
    ks: Sequence[int]
    index: str = "wg"  #: the one that decides
    seed: int = 0
    sample_size: int = silhouette.SAMPLE_SIZE
    least_weight: float = 0.0  #: a k with a lighter cluster is not chosen
    least_rows: int = 1  #: nor is one with a cluster of fewer rows, whatever they weigh
    by_shares: bool = False  #: whether those rows are counted as `ByShares` assigns them

    def choose(self, profile: Profile, indices: Sequence[str] = validity.INDICES) -> Plan[ChosenK]:
        """If a few rows take a center at every k, the fits are tried again without such centers."""
        found = yield from self._choose(profile, indices)
        if found.fit is None and found.scores and self.least_rows > 1:
            again = yield from replace(self, fit_range=self._without_tiny)._choose(profile, indices)
            return again if again.fit else found
        return found

    def _without_tiny(self, profile: Profile, ks: Sequence[int]) -> Plan[Drafts]:
        drafts = yield from self.fit_range(profile, range(ks[0], ks[-1] + self.least_rows))
        found = list(drafts.fits.values())
        sizes = yield from together([self._sizes(fit, profile) for fit in found])
        kept = [fit.centers[own >= self.least_rows] for fit, own in zip(found, sizes, strict=True)]
        starts = {len(centers): centers for centers in kept[::-1] if len(centers) in ks}
        fits = yield from together(
            [refine(self.geometry, starts[k], StopRule()) for k in sorted(starts)]
        )
        return Drafts(dict(zip(sorted(starts), fits, strict=True)))

    def _sizes(self, fit: Fit, profile: Profile) -> Plan[Array]:
        if self.by_shares and not profile.complete:
            return (yield from sizes_by_shares(fit, self.geometry.metric))
        return fit.sizes

    def _keeps_enough(self, fit: Fit, profile: Profile) -> Plan[bool]:
        least = self.least_rows
        return fit.sizes.min() >= least and (yield from self._sizes(fit, profile)).min() >= least

    def _choose(self, profile: Profile, indices: Sequence[str]) -> Plan[ChosenK]:
        """Score every k on all the rows, but refine on them only the contenders.

        Refining a fit to the sample changes its scores by far less than what sets most ks apart,
        and refining every k would take longer than all the rest. The fine silhouette comes from a
        sample in any case, so with it only the winner meets all the rows.
        """
        timings = dict.fromkeys(("seeding", "refinement", "scoring"), 0.0)
        indices = list(dict.fromkeys([*indices, self.index]))
        ks = [k for k in self.ks if k <= profile.rows]
        if not ks:
            return ChosenK(None, {}, timings)
        drafts = yield from _timed(self.fit_range(profile, ks), timings, "seeding")
        fits = {k: fit for k, fit in drafts.fits.items() if is_filled(fit, k)}
        unfinished = dict(drafts.unfinished)
        scores: dict[int, Scores] = {}
        if self.index == FINE and fits and drafts.sample is not None:
            sample = LocalDataset(drafts.sample)
            plan = self._score(sample.profile if unfinished else profile, fits, indices)
            plan = _timed(plan, timings, "scoring")
            scores = sample.run(plan) if unfinished else (yield from plan)
            lopsided = self._lopsided(scores, fits, drafts.sample)
            if lopsided:
                scores = _uncredited(scores, lopsided)
            else:
                scores = self._credited_unless_cells(scores, fits, drafts.sample)
            for k in self._ranked(scores, fits, unfinished):
                if k in unfinished:
                    fits[k] = yield from _timed(unfinished[k](), timings, "refinement")
                if (yield from self._keeps_enough(fits[k], profile)):
                    passed_over = () if k in lopsided else lopsided
                    return ChosenK(fits[k], scores, timings, passed_over, fits)
            return ChosenK(None, scores, timings)
        forecast: dict[int, Scores] = {}
        if unfinished and drafts.sample is not None:
            sample = LocalDataset(drafts.sample)
            plan = self._score(sample.profile, {k: fits[k] for k in unfinished}, [self.index])
            forecast = sample.run(_timed(plan, timings, "seeding"))
        refused = set[int]()
        while fits:
            leaders = self._contenders(scores or forecast, fits, unfinished, refused)
            due = [k for k in leaders if k in unfinished]
            plans = [unfinished.pop(k)() for k in due]
            refined = yield from _timed(together(plans), timings, "refinement")
            fits.update(zip(due, refined, strict=True))
            fits = {k: fit for k, fit in fits.items() if is_filled(fit, k)}
            scores = {k: row for k, row in scores.items() if k in fits}
            # The largest k always takes part, since it decides the silhouette's sample.
            stale = {k: fits[k] for k in fits if k in due or k not in scores or k == max(fits)}
            scores |= yield from _timed(self._score(profile, stale, indices), timings, "scoring")
            leaders = self._contenders(scores, fits, unfinished, refused)
            if leaders and leaders[0] in unfinished:
                continue
            if leaders and not (yield from self._keeps_enough(fits[leaders[0]], profile)):
                refused.add(leaders[0])
                continue
            best = fits[leaders[0]] if leaders else None
            return ChosenK(best, self._credited(scores), timings, tried=fits)
        return ChosenK(None, {}, timings)

    def _ranked(
        self, scores: dict[int, Scores], fits: dict[int, Fit], unfinished: Container[int]
    ) -> list[int]:
        """The ks that will do, best first. A sample does not show how many rows a cluster has."""
        return [
            k
            for k in validity.ranked(scores, self.index)
            if fits[k].weights.min() >= self.least_weight
            and (k in unfinished or fits[k].sizes.min() >= self.least_rows)
        ]

    def _lopsided(
        self, scores: dict[int, Scores], fits: dict[int, Fit], sample: Block
    ) -> list[int]:
        """The ks that only part small groups from a main cluster that has gaps of its own.

        A small, far group is the next cluster for all the other rows, which gives such a k a
        silhouette near 1 whatever lies among them. A gap that is a close call will do, since the
        verdict is not at stake.
        """
        metric = self.geometry.metric
        found: list[int] = []
        while len(found) < len(scores):
            best = validity.ranked({k: scores[k] for k in scores if k not in found}, FINE)[0]
            weights = fits[best].weights
            if weights.max() < MAIN_SHARE * weights.sum():
                break
            main = sample.take(
                nearest_labels(sample, fits[best].centers, metric) == weights.argmax()
            )
            labels = {k: nearest_labels(main, fits[k].centers, metric) for k in scores if k >= best}
            whole = [
                k
                for k in labels
                if np.bincount(labels[k], main.weights).max() >= _UNCUT_SHARE * main.weights.sum()
            ]
            cuts = [k for k in labels if k not in whole][:_CUTS_TRIED]
            gaps = (find_gaps(self.geometry, main, labels[k], fits[k].centers, 0) for k in cuts)
            if not any(own.group.any() or own.is_close for own in gaps):
                break
            found += [k for k in scores if (k < best or k in whole) and k not in found]
        return found

    def _contenders(
        self,
        scores: dict[int, Scores],
        fits: dict[int, Fit],
        unfinished: Container[int],
        refused: Container[int],
    ) -> list[int]:
        """The best k that will do, and the few that come close to it."""
        scores = self._credited(scores)
        order = [k for k in self._ranked(scores, fits, unfinished) if k not in refused]
        top = {k: scores[k][self.index] for k in order[:_MAX_CONTENDERS]}
        return [k for k in top if math.isclose(top[k], top[order[0]], rel_tol=_CONTENDER_MARGIN)]

    def _credited(self, scores: dict[int, Scores]) -> dict[int, Scores]:
        """With the credits that take the whole range to compute, if the deciding score has any."""
        if self.index != FINE:
            return scores
        fine = credited({k: row[FINE] for k, row in scores.items()})
        return {k: {**row, FINE: fine[k]} for k, row in scores.items()}

    def _credited_unless_cells(
        self, scores: dict[int, Scores], fits: dict[int, Fit], sample: Block
    ) -> dict[int, Scores]:
        """A rival earns no credit if two of its clusters differ by little more than one flag."""
        found, metric = self._credited(scores), self.geometry.metric
        rivals = [k for k in scores if found[k][FINE] > scores[k][FINE]]
        if not rivals or metric.is_directional:
            return found
        least = _MIN_SQUARED_STEPS * silhouette.typical_step(sample) ** 2
        for k in rivals:
            labels = nearest_labels(sample, fits[k].centers, metric)
            means = available_sums(sample, labels, sample.weights, k).means(np.nan)
            squares = np.nansum((means[:, None] - means) ** 2, axis=-1)
            if squares[np.triu_indices(k, 1)].min() < least:
                found[k] = scores[k]
        return found

    def _score(
        self, profile: Profile, fits: dict[int, Fit], indices: Sequence[str]
    ) -> Plan[dict[int, Scores]]:
        if not fits:
            return {}
        clusterings = [self.geometry.assign(fit.centers) for fit in fits.values()]
        scores = yield from validity.score(
            self.geometry, profile, clusterings, indices, self.sample_size, self.seed
        )
        return dict(zip(fits, scores, strict=True))


def _uncredited(scores: dict[int, Scores], lopsided: Container[int]) -> dict[int, Scores]:
    """Rows in one cluster have a silhouette of 0. The credits assume clusters of about one size."""
    return {k: {**row, FINE: 0.0} if k in lopsided else row for k, row in scores.items()}


def alternatives(scores: dict[int, Scores], index: str, chosen: int) -> list[int]:
    """The other ks that `index` finds nearly as good as the chosen one, in ascending order."""
    values = {k: row[index] for k, row in scores.items()}
    top = values[chosen]
    if index in _UP_TO_ONE:
        # Near 1, what is left to gain shows a difference better than the score does.
        margin = _ALTERNATIVE_MARGIN * min(abs(top), abs(1 - top))
        near = [k for k in values if top - values[k] <= margin]
    else:
        near = [k for k in values if math.isclose(values[k], top, rel_tol=_ALTERNATIVE_MARGIN)]
    return sorted(k for k in near if k != chosen)


def _timed(plan: Plan[T], timings: dict[str, float], stage: str) -> Plan[T]:
    started = time.perf_counter()
    result = yield from plan
    timings[stage] += time.perf_counter() - started
    return result
