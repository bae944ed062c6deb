"""A mixture's parameters, and how likely they make a row."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.mixture.variables import Rows, Variables
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block

COVARIANCES = ("diagonal", "shared", "full")
#: A level that no row of a class has keeps this probability, so that no row is impossible.
MIN_PROBABILITY = 1e-12
_PARAMETERS = ("shares", "means", "spreads", "others", "probabilities")


class Completion(NamedTuple):
    """What each class expects of the missing numbers, given a row's other numbers."""

    means: Array  #: (k, p)
    gaps: Array  #: (k, n, p) from the class's mean
    log_volumes: Array  #: (k, n) the log-determinant of the covariance of the missing numbers
    covariances: list[Array]  #: for each of the rows' `holes`, (k or 1, patterns, m, m)


class Scored(NamedTuple):
    """A row's score in a class is -log(share × density), or half of `squares` plus `offsets`."""

    squares: Array  #: (k, n) Mahalanobis's, plus twice the log odds of the likeliest levels
    offsets: Array  #: (k, n) or (k, 1)
    completion: Completion | None = None

    @property
    def scores(self) -> Array:
        return self.squares / 2 + self.offsets


@dataclass(frozen=True, eq=False)
class Classes:
    """Within a class the numbers are Gaussian, and each category is independent of all else.

    Everything is in the units of the `variables`, but densities are in those of the features.
    """

    variables: Variables
    covariance: str  #: one of `COVARIANCES`
    shares: Array  #: (k,)
    means: Array  #: (k, p)
    spreads: Array  #: (k, p) variances, or (k, p, p) covariances, or (1, p, p) if they are shared
    others: Array  #: (k, d - p) the levels' shares, and the means of the ignored features
    probabilities: Array  #: (k, l) the levels' shares, after any smoothing

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def centers(self) -> Array:
        """(k, d) the mean of each class, in the features' units."""
        return self.variables.features(self.means, self.others)

    @property
    def is_diagonal(self) -> bool:
        return self.spreads.ndim == 2

    @property
    def matrices(self) -> Array:
        """(k, p, p) the covariances."""
        k, p = self.means.shape
        if self.is_diagonal:
            return self.spreads[:, :, None] * np.eye(p)
        return np.broadcast_to(self.spreads, (k, p, p))

    @property
    def parameters(self) -> int:
        """How many are free."""
        k, p = self.means.shape
        spreads = k * p if self.is_diagonal else len(self.spreads) * p * (p + 1) // 2
        levels = len(self.variables.levels) - len(self.variables.starts)
        return k - 1 + k * (p + levels) + spreads

    @property
    def rows_needed(self) -> int:
        """A class with fewer rows has a spread only by the floor under it."""
        p = self.means.shape[1]
        if self.covariance == "shared" or not p:
            return 1
        return p + 1 if self.covariance == "full" else 2

    def only(self, kept: Array) -> Classes:
        """The classes that a mask or an index array selects."""
        return replace(
            self,
            shares=self.shares[kept] / self.shares[kept].sum(),
            means=self.means[kept],
            spreads=self.spreads if self.covariance == "shared" else self.spreads[kept],
            others=self.others[kept],
            probabilities=self.probabilities[kept],
        )

    def towards(self, other: Classes, part: float) -> Classes:
        """This `part` of the way to the same classes with other parameters."""
        own, goal = vars(self), vars(other)
        return replace(self, **{n: (1 - part) * own[n] + part * goal[n] for n in _PARAMETERS})

    def arrays(self) -> dict[str, Array]:
        own = {f"mixture_{name}": getattr(self, name) for name in _PARAMETERS}
        return own | self.variables.arrays()

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array], covariance: str) -> Classes:
        own = (saved[f"mixture_{name}"] for name in _PARAMETERS)
        return cls(Variables.from_arrays(saved), covariance, *own)

    @cached_property
    def level_costs(self) -> Array:
        """(k, l) -log of each level's probability."""
        return -np.log(np.maximum(self.probabilities, MIN_PROBABILITY))

    @cached_property
    def number_costs(self) -> Array:
        """(p,) what each number that a row has adds to its score in every class."""
        return np.log(np.sqrt(2 * np.pi) * self.variables.unit[self.variables.numbers])

    @cached_property
    def share_costs(self) -> Array:
        return -np.log(np.maximum(self.shares, np.finfo(float).tiny))

    @cached_property
    def whiteners(self) -> Array:
        """(k or 1, p, p) lower triangles, each of which turns a gap into independent units."""
        return np.tril(np.linalg.inv(np.linalg.cholesky(self.spreads)))

    @cached_property
    def precisions(self) -> Array:
        return self.whiteners.transpose(0, 2, 1) @ self.whiteners

    @cached_property
    def log_deviations(self) -> Array:
        """(k or 1, p), which add up to half the log-determinant of the covariance."""
        if self.is_diagonal:
            return np.log(self.spreads) / 2
        return -np.log(self.whiteners.diagonal(axis1=1, axis2=2))

    def runs(self, block: Block) -> Iterator[tuple[Array, Rows]]:
        """With their places. Rows that lack a correlated number come apart, as they cost more."""
        groups = [np.arange(len(block))]
        if not (self.is_diagonal or block.complete):
            lacks = np.isnan(to_dense(block.values[:, self.variables.numbers])).any(axis=1)
            groups = [np.flatnonzero(~lacks), np.flatnonzero(lacks)]
        for places in groups:
            start = 0
            for run in self.variables.runs(block if len(groups) == 1 else block.take(places)):
                yield places[start : start + len(run.weights)], run
                start += len(run.weights)

    def score(self, rows: Rows) -> Scored:
        """A missing value is integrated out, exactly."""
        has, completion = rows.has_number, None
        if has is None:
            offsets = (self.log_deviations + self.number_costs).sum(axis=1, keepdims=True)
            squares = self._squares(rows)
        elif self.is_diagonal:
            offsets = (self.log_deviations + self.number_costs) @ has.T
            squares = self._squares(rows)
        else:
            completion = self.completed(rows)
            offsets = self.log_deviations.sum(axis=1, keepdims=True) - completion.log_volumes / 2
            offsets += has @ self.number_costs
            squares = _lengths(completion.gaps @ self.whiteners.transpose(0, 2, 1))
        offsets = offsets + self.share_costs[:, None]
        if count := len(self.variables.levels):
            levels, least = rows.others[:, :count].T, self._least_level_costs
            squares += 2 * (self.level_costs - least) @ levels
            offsets = offsets + least @ levels
        return Scored(squares, offsets, completion)

    def completed(self, rows: Rows) -> Completion:
        """Each row solves a system of the size of its holes, not of its values."""
        gaps = rows.gaps(self.means[:, None])
        pulls = gaps @ self.precisions
        log_volumes, covariances = np.zeros(gaps.shape[:2]), []
        for own, patterns, pattern_of in rows.holes:
            blocks = self.precisions[:, patterns[:, :, None], patterns[:, None, :]]
            covariances.append(np.linalg.inv(blocks))
            log_volumes[:, own] = -np.linalg.slogdet(blocks)[1][:, pattern_of]
            at = (slice(None), own[:, None], patterns[pattern_of])
            gaps[at] = -(covariances[-1][:, pattern_of] @ pulls[at][..., None])[..., 0]
        return Completion(self.means, gaps, log_volumes, covariances)

    @cached_property
    def _least_level_costs(self) -> Array:
        """(k, l) that of the likeliest level of the same category."""
        least = np.minimum.reduceat(self.level_costs, self.variables.starts, axis=1)
        return least[:, self.variables.category_of]

    def _squares(self, rows: Rows) -> Array:
        x, means = rows.numbers, self.means
        if self.is_diagonal:
            inverse, has = 1 / self.spreads, rows.has_number
            own = means**2 * inverse
            own = own.sum(axis=1, keepdims=True) if has is None else own @ has.T
            return np.maximum(inverse @ (x * x).T - 2 * (means * inverse) @ x.T + own, 0.0)
        if len(self.spreads) == 1:
            x, means = x @ self.whiteners[0].T, means @ self.whiteners[0].T
            return np.maximum(_lengths(x) - 2 * means @ x.T + _lengths(means)[:, None], 0.0)
        white = self.whiteners @ x.T
        white -= self.whiteners @ means[:, :, None]
        return np.einsum("kpn,kpn->kn", white, white)


def posteriors(scores: Array) -> tuple[Array, Array]:
    """From (k, n) scores, each class's probability, (k, n), and each row's log-likelihood, (n,)."""
    least = scores.min(axis=0)
    # Beyond this the odds are subnormal or zero, which is slow and changes no sum.
    odds = np.exp(np.maximum(least - scores, -200.0))
    total = odds.sum(axis=0)
    return odds / total, np.log(total) - least


def _lengths(vectors: Array) -> Array:
    """Squared, along the last axis."""
    return np.einsum("...p,...p->...", vectors, vectors)
