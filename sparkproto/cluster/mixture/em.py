"""Expectation-maximisation, with one pass an iteration."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.mixture.classes import Classes, Completion, posteriors
from sparkproto.cluster.mixture.variables import Rows, Variables
from sparkproto.cluster.refine import StopRule
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, merge, scan

_logger = logging.getLogger(__name__)

#: A row with a lower probability in a class is left out of that class's sums of products.
_MIN_PROBABILITY = 1e-13


class Moments(NamedTuple):
    """Sums over the rows, each weighted by its weight times its probability in the class."""

    mass: Array  #: (k,)
    counts: Array  #: (k, p) of the rows that count for each number
    totals: Array  #: (k, p)
    products: Array  #: (k, p) squares or (k, p, p) products, or (1, p, p) for all the classes
    other_counts: Array  #: (k, d - p)
    other_totals: Array  #: (k, d - p)
    log_likelihood: float = 0.0
    entropy: float = 0.0  #: of the rows' probabilities


@dataclass(frozen=True)
class Estimate:
    classes: Classes
    moments: Moments  #: under these classes
    history: tuple[float, ...]  #: the log-likelihood of the start, and after each iteration
    converged: bool

    @property
    def log_likelihood(self) -> float:
        return self.history[-1]

    def bic(self, observations: float) -> float:
        """With the weights scaled to add up to so many `observations`. Lower is better."""
        fit = self.log_likelihood * observations / self.moments.mass.sum()
        return float(self.classes.parameters * np.log(observations) - 2 * fit)


def expect(runs: Iterable[Rows], classes: Classes) -> Moments:
    """The E step."""

    def of_run(rows: Rows) -> Moments:
        scored = classes.score(rows)
        scores = scored.scores
        chances, logs = posteriors(scores)
        entropy = np.einsum("kn,kn->n", chances, scores + logs) @ rows.weights
        found = moments_of(rows, chances, classes.covariance, scored.completion)
        return found._replace(log_likelihood=float(logs @ rows.weights), entropy=float(entropy))

    return reduce(merge, map(of_run, runs))


def moments_of(
    rows: Rows,
    chances: Array,
    covariance: str,
    completion: Completion | None = None,
) -> Moments:
    """`chances` are (k, n). Unless the covariance is diagonal, holes need their `completion`."""
    x, pulls = rows.numbers, chances * rows.weights
    mass = pulls.sum(axis=1)

    def counts(values: Array, has: Array | None) -> Array:
        return mass[:, None] + np.zeros(values.shape[1]) if has is None else pulls @ has

    others = counts(rows.others, rows.has_other), pulls @ rows.others
    if covariance == "diagonal":
        return Moments(mass, counts(x, rows.has_number), pulls @ x, pulls @ (x * x), *others)
    if completion is not None:
        filled = completion.gaps + completion.means[:, None]
        weighted = filled * pulls[:, :, None]
        totals = weighted.sum(axis=1)
        products = weighted.transpose(0, 2, 1) @ filled + _unseen(rows, pulls, completion)
        if covariance == "shared":
            products = products.sum(axis=0, keepdims=True)
    elif covariance == "shared":
        totals, products = pulls @ x, ((x.T * rows.weights) @ x)[None]
    else:
        totals, products = pulls @ x, np.empty((len(mass), x.shape[1], x.shape[1]))
        for place, is_in in enumerate(chances > _MIN_PROBABILITY):
            own = x.compress(is_in, axis=0)
            products[place] = (own.T * pulls[place].compress(is_in)) @ own
    return Moments(mass, counts(x, None), totals, products, *others)


def _unseen(rows: Rows, pulls: Array, completion: Completion) -> Array:
    """(k, p, p) what the spread of the missing numbers around their expectations adds."""
    k, p = len(pulls), rows.numbers.shape[1]
    found, classes = np.zeros(k * p * p), np.arange(k)[:, None]
    for holes, covariances in zip(rows.holes, completion.covariances, strict=True):
        own, patterns, pattern_of = holes
        mass = np.bincount((classes * len(patterns) + pattern_of).ravel(), pulls[:, own].ravel())
        cells = (classes[..., None, None] * p + patterns[:, :, None]) * p + patterns[:, None, :]
        amounts = mass.reshape(k, -1, 1, 1) * covariances
        found += np.bincount(cells.ravel(), amounts.ravel(), len(found))
    return found.reshape(k, p, p)


@dataclass(frozen=True)
class Family:
    """The mixtures among which EM looks for the likeliest."""

    variables: Variables
    covariance: str
    #: The weight of one observation, if the classes are to be smoothed. Each then borrows one from
    #: all the classes for its levels, and for its spread the few that make that finite on average.
    smoothing: float = 0.0

    def maximise(self, moments: Moments) -> Classes:
        """The M step. Where a class has no value, it takes the mean of all the classes."""
        means = _means(moments.totals, moments.counts)
        others = _means(moments.other_totals, moments.other_counts)
        smoothed = _means(moments.other_totals, moments.other_counts, self.smoothing)
        return Classes(
            self.variables,
            self.covariance,
            moments.mass / moments.mass.sum(),
            means,
            self._spreads(moments, means),
            others,
            smoothed[:, : len(self.variables.levels)],
        )

    def _spreads(self, moments: Moments, means: Array) -> Array:
        """Raising the low eigenvalues to 1 gives the likeliest covariance that has none below."""
        if self.covariance == "diagonal":
            scatter = moments.products - moments.totals * means
            return np.maximum(_means(scatter, moments.counts, 2 * self.smoothing), 1.0)
        p, mass = means.shape[1], moments.mass[:, None, None]
        if self.covariance == "shared":
            spreads = (moments.products - moments.totals.T @ means) / mass.sum()
        else:
            scatter = moments.products - moments.totals[:, :, None] * means[:, None]
            spreads = _means(scatter, mass, (p + 2) * self.smoothing)
        values, vectors = np.linalg.eigh(spreads)
        return (vectors * np.maximum(values, 1.0)[:, None]) @ vectors.transpose(0, 2, 1)


def _means(totals: Array, counts: Array, prior: float = 0.0) -> Array:
    """By class, with the mean of all the classes added at the weight `prior`."""
    everywhere = counts.sum(axis=0)
    everywhere = np.where(everywhere > 0, everywhere, 1.0)
    priors = np.maximum(prior, 1e-30 * everywhere)
    return (totals + priors * (totals.sum(axis=0) / everywhere)) / (counts + priors)


def iterate(family: Family, classes: Classes, stop: StopRule, name: str = "") -> Plan[Estimate]:
    """Until the log-likelihood of a row rises by at most `stop.tol`. It never falls.

    Progress is logged under a `name`.
    """
    best = None
    while True:
        moments = yield scan(_expect_block, classes)
        best, is_done = _judged(best, classes, moments, stop)
        if name:
            _logger.info("%s: iteration %d, log-likelihood %.10g", name, *_progress(best))
        if is_done:
            return best
        classes = family.maximise(moments)


def iterate_held(family: Family, classes: Classes, stop: StopRule, runs: list[Rows]) -> Estimate:
    """`iterate`, on rows that were prepared once for many fits."""
    best = None
    while True:
        moments = expect(runs, classes)
        best, is_done = _judged(best, classes, moments, stop)
        if is_done:
            return best
        classes = family.maximise(moments)


def updated(classes: Classes, held: Array, row_weight: float) -> Plan[Classes]:
    """One step on new rows, beside earlier ones of the weights `held`, (k,), that the classes fit.

    A class keeps the weight of a few rows in any case, or a small batch could leave it no spread.
    """
    new: Moments | None = yield scan(_expect_block, classes)
    if new is None:
        return classes
    means, levels = classes.means, len(classes.variables.levels)
    mass = np.maximum(held, (means.shape[1] + 2) * row_weight)
    column = mass[:, None]
    if classes.is_diagonal:
        products = column * (classes.spreads + means**2)
    else:
        products = column[..., None] * (classes.spreads + means[:, :, None] * means[:, None])
        products = products.sum(axis=0)[None] if classes.covariance == "shared" else products
    others = np.hstack([classes.probabilities, classes.others[:, levels:]])
    counts, other_counts = column * np.ones(means.shape), column * np.ones(others.shape)
    old = Moments(mass, counts, column * means, products, other_counts, column * others)
    return Family(classes.variables, classes.covariance).maximise(merge(old, new))


def _judged(
    before: Estimate | None, classes: Classes, moments: Moments, stop: StopRule
) -> tuple[Estimate, bool]:
    """The estimate to go on from, and whether to stop there."""
    if not np.isfinite(moments.log_likelihood):
        raise ValueError("the likelihood overflows; scale the features or weights down first")
    history = (*(before.history if before else ()), moments.log_likelihood)
    gain = history[-1] - history[-2] if before else np.inf
    if before and gain < 0:  # by rounding, or because of the smoothing
        return replace(before, converged=True), True
    has_stalled = bool(gain <= stop.tol * moments.mass.sum())
    estimate = Estimate(classes, moments, history, has_stalled)
    return estimate, has_stalled or len(history) > stop.max_iter


def _progress(estimate: Estimate) -> tuple[int, float]:
    return len(estimate.history) - 1, estimate.log_likelihood


def _expect_block(block: Block, classes: Classes) -> Moments:
    return expect((run for _, run in classes.runs(block)), classes)
