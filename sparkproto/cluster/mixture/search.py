"""Starts for EM, tried on a sample in memory.

EM climbs to the nearest peak, and prototypes only see round groups. So they are also sought where
tilted groups look round, and more of them are found than are needed, to be thinned out by EM.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from sparkproto.cluster.geometry import Means
from sparkproto.cluster.mixture.classes import Classes, posteriors
from sparkproto.cluster.mixture.em import Estimate, Family, iterate_held, moments_of
from sparkproto.cluster.mixture.variables import Variables
from sparkproto.cluster.refine import ROUGH, StopRule
from sparkproto.cluster.seeding.swap_search import SwapSearch
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block, unkeyed
from sparkproto.core.dataset import merge
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.core.hashing import derive_seed

#: For EM, `tol` is a rise in the log-likelihood of a row.
TRIAL = StopRule(30, 1e-3)  #: enough to compare two starts
_HEALING = StopRule(5, 1e-3)  #: for the neighbours of a class that was taken out
_SETTLED = StopRule(100, 1e-5)  #: for the finalists, whose order a slow climb may still change
_FINALISTS = 3
#: The farthest rows count as if they lay at this quantile, or one stray would set a direction.
_KURTOSIS_QUANTILE = 0.99


class Search:
    """`rows` are weighted so that each observation counts about 1."""

    def __init__(self, rows: Block, variables: Variables, smooths: bool, seed: int) -> None:
        self.variables, self.weights = variables, rows.weights
        self.observations = float(rows.weights.sum())
        self._runs = list(variables.runs(rows))
        self._smoothing = 1.0 if smooths else 0.0
        self._seed = seed

    @classmethod
    def of(cls, rows: Block, variables: Variables, smooths: bool, seed: int) -> Search:
        """The rows count for their effective number, whatever the unit of their weights."""
        shares = rows.weights / rows.weights.sum()
        return cls(rows.reweighted(shares / (shares @ shares)), variables, smooths, seed)

    def family(self, covariance: str) -> Family:
        return Family(self.variables, covariance, self._smoothing)

    def fit(self, start: Classes, stop: StopRule = TRIAL) -> Estimate:
        return iterate_held(self.family(start.covariance), start, stop, self._runs)

    def start(self, labels: Array, covariance: str) -> Classes:
        """The classes of the rows that have each label."""
        labels = np.unique(labels, return_inverse=True)[1]
        ends = np.cumsum([len(run.weights) for run in self._runs])[:-1]
        parts = list(zip(self._runs, np.split(np.eye(labels.max() + 1)[labels], ends), strict=True))
        sums = reduce(merge, (moments_of(run, own.T, "diagonal") for run, own in parts))
        plain = self.family("diagonal").maximise(sums)
        if covariance == "diagonal":
            return plain
        plain = replace(plain, spreads=plain.matrices)
        completed = (
            moments_of(run, own.T, covariance, plain.completed(run) if run.holes else None)
            for run, own in parts
        )
        return self.family(covariance).maximise(reduce(merge, completed))

    def scores(self, classes: Classes) -> Array:
        """(k, n)"""
        return np.hstack([classes.score(run).scores for run in self._runs])

    def labels(self, classes: Classes) -> Array:
        return self.scores(classes).argmin(axis=0)

    def log_likelihood(self, classes: Classes) -> float:
        return float(posteriors(self.scores(classes))[1] @ self.weights)

    def one_class(self, covariance: str) -> Estimate:
        start = self.start(np.zeros(len(self.weights), dtype=int), covariance)
        # Without missing numbers, the start is the likeliest class already.
        return self.fit(start, TRIAL if any(run.holes for run in self._runs) else StopRule(0))

    def cut(self, points: Array, k: int, attempt: int = 0) -> Array:
        """The labels of the best k-means of the `points`, or for a later `attempt` of any."""
        if k == 1 or not points.size:
            return np.zeros(len(points), dtype=int)
        rows = unkeyed(np.ascontiguousarray(points)).reweighted(self.weights)
        search = SwapSearch(Means(), rows, derive_seed(self._seed, "mixture", attempt))
        centers = search.refined(search.greedy(k) if attempt else search.start(k), ROUGH).centers
        return nearest_labels(rows, centers, Means.metric)

    @cached_property
    def standardised(self) -> Array:
        """The rows as points, with a hole at its column's mean."""
        whole = self.one_class("diagonal").classes
        numbers = np.vstack([run.gaps(whole.means[0]) for run in self._runs])
        return np.hstack([numbers / np.sqrt(whole.spreads), self._levels(whole)])

    @cached_property
    def untilted(self) -> list[Array]:
        """The rows as points in which no direction is longer than another, and as one coordinate.

        That is the direction with the flattest distribution, as a row of like groups has.
        """
        whole = self.one_class("shared").classes
        gaps = np.vstack([whole.completed(run).gaps[0] for run in self._runs])
        white = gaps @ whole.whiteners[0].T
        squares = (white**2).sum(axis=1)
        pulls = self.weights * np.minimum(squares, np.quantile(squares, _KURTOSIS_QUANTILE))
        flattest = np.linalg.eigh((white.T * pulls) @ white)[1][:, :1]
        return [np.hstack([white, self._levels(whole)]), white @ flattest]

    def _levels(self, whole: Classes) -> Array:
        count = len(self.variables.levels)
        return np.vstack([run.other_gaps(whole.others[0])[:, :count] for run in self._runs])

    def thinned(self, estimate: Estimate, least: int) -> Iterator[Estimate]:
        """With one class fewer each time, down to `least`: the one that is missed least."""
        while (k := len(estimate.classes)) > least:
            classes = estimate.classes
            chances = posteriors(self.scores(classes))[0]
            # Without a class, a row keeps the rest of its likelihood, and the others' shares grow.
            kept = np.log(np.maximum(1 - chances, 1e-16)) @ self.weights
            kept -= self.observations * np.log(np.maximum(1 - classes.shares, 1e-16))
            estimate = self.fit(classes.only(np.arange(k) != kept.argmax()), _HEALING)
            yield estimate

    def smallest(self, estimate: Estimate) -> int:
        """The rows of the smallest class."""
        classes = estimate.classes
        return int(np.bincount(self.labels(classes), minlength=len(classes)).min())

    def is_degenerate(self, estimate: Estimate) -> bool:
        """A class that closes in on a few rows is very likely, and means nothing."""
        return self.smallest(estimate) < estimate.classes.rows_needed

    def starts(self, k: int, covariance: str, attempts: int) -> Iterator[Classes]:
        """Of `k` classes, or of fewer if the rows fill no more."""
        views = [(self.standardised, attempt) for attempt in range(attempts)]
        if covariance != "diagonal":
            views += [(points, 0) for points in self.untilted]
        seen = set()
        for points, attempt in views:
            labels = self.cut(points, k, attempt)
            _, first, place = np.unique(labels, return_index=True, return_inverse=True)
            if (partition := first[place].tobytes()) not in seen:
                seen.add(partition)
                yield self.start(labels, covariance)
        many = self.fit(self.start(self.cut(self.standardised, 2 * k), covariance), _HEALING)
        yield [many, *self.thinned(many, k)][-1].classes

    def best(self, k: int, covariance: str, attempts: int, stop: StopRule) -> Estimate:
        """The likeliest that the `starts` lead to. The few best go on until `stop`."""

        def rank(estimate: Estimate) -> tuple[int, bool, float]:
            # Rounding does not decide between two ways to one peak.
            mean = round(estimate.log_likelihood / self.observations, 7)
            return -len(estimate.classes), self.is_degenerate(estimate), -mean

        trial = replace(TRIAL, max_iter=min(TRIAL.max_iter, stop.max_iter))
        found = sorted(
            (self.fit(own, trial) for own in self.starts(k, covariance, attempts)), key=rank
        )
        stop = StopRule(min(stop.max_iter, _SETTLED.max_iter), max(stop.tol, _SETTLED.tol))
        return min((self.fit(own.classes, stop) for own in found[:_FINALISTS]), key=rank)
