"""A whole fit: leave out the strays, search on a sample, and run EM on all the rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Means
from sparkproto.cluster.mixture.classes import COVARIANCES, Classes, posteriors
from sparkproto.cluster.mixture.em import Estimate, Family, iterate
from sparkproto.cluster.mixture.search import TRIAL, Search
from sparkproto.cluster.mixture.variables import Variables
from sparkproto.cluster.outliers.rule import OutlierRule, stretched
from sparkproto.cluster.outliers.strays import find_strays
from sparkproto.cluster.refine import StopRule
from sparkproto.cluster.seeding.swap_search import search_sample
from sparkproto.columns.missing_codes import Codes, far_values, profiled
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold, together, viewing
from sparkproto.core.disclosure import coarsened
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

#: Of the sample that the starts are tried on. They show a class of a hundredth of the rows.
_SEARCH_ROWS, _SEARCH_VALUES = 3000, 600_000
_SEARCHED_PER_CLASS = 100
_SPREAD_ROWS = 1000  #: are enough to tell the rough spread of each feature
#: "auto" tries no covariance matrix for more numbers, where a pass takes twenty times as long.
MAX_AUTO_NUMBERS = 100


def screened(
    profile: Profile, scales: Mapping[str, Any] | None, finds_strays: bool, finds_codes: bool
) -> Plan[OutlierRule]:
    """Strays are sought among the numbers alone, each in units of its own spread."""
    codes = (yield from far_values(profile)).codes if finds_codes else Codes()
    rule = OutlierRule(codes=codes)
    if not finds_strays:
        return rule
    size = affordable_rows(profile, _SPREAD_ROWS, _SEARCH_VALUES)
    drawn: DistinctRows = yield fold(DistinctRows.fold, size, derive_seed(0, "spreads"))
    rows = rule.without_codes(drawn.rows)
    numbers = Variables.of(rows, scales).numbers
    if not len(numbers):
        return rule
    factors = np.zeros(profile.width)
    factors[numbers] = [1 / _spread(column) for column in to_dense(rows.values).T[numbers]]
    strays = viewing(partial(stretched, factors), find_strays(profile, False, 0, False))
    region = (yield from viewing(rule.inliers, strays)).rule.region
    return replace(rule, region=region and region._replace(factors=factors))


def _spread(column: Array) -> float:
    """The range of most of the values, or of all if those are equal."""
    low, high = np.nanquantile(column, [0.05, 0.95])
    spread = float(high - low or np.nanmax(column) - np.nanmin(column))
    return coarsened(spread, spread)


@dataclass(frozen=True)
class MixtureRecipe:
    covariance: str  #: one of `COVARIANCES`, or "auto"
    stop: StopRule
    restarts: int
    seed: int
    scales: Mapping[str, Any] | None  #: see `Variables.of`

    def fit(self, k: int) -> Plan[Estimate]:
        """The largest class comes first."""
        profile = yield from profiled()
        size = max(affordable_rows(profile, _SEARCH_ROWS, _SEARCH_VALUES), _SEARCHED_PER_CLASS * k)
        sample = yield from search_sample(Means(), profile, k, self.seed, size)
        variables = Variables.of(sample, self.scales)
        search = Search.of(sample, variables, False, self.seed)
        covariances = self._covariances(len(variables.numbers))
        found = [search.best(k, own, self.restarts, self.stop) for own in covariances]
        found = [own for own in found if not search.is_degenerate(own)] or found
        observations = search.observations
        if len(found) > 1 and profile.rows > size:  # More rows bear out more parameters.
            trials = [iterate(search.family(o.classes.covariance), o.classes, TRIAL) for o in found]
            found = yield from together(trials)
            observations *= profile.rows / size
        start = min(found, key=lambda own: own.bic(observations)).classes
        start = start.only(np.argsort(-start.shares.round(9), kind="stable"))
        family = Family(variables, start.covariance)
        return (yield from iterate(family, start, self.stop, f"k={k}"))

    def _covariances(self, numbers: int) -> list[str]:
        if self.covariance == "auto":
            if numbers > MAX_AUTO_NUMBERS or not numbers:
                return ["diagonal"]
            return ["diagonal", "shared"] if numbers == 1 else list(COVARIANCES)
        return [self.covariance if numbers else "diagonal"]


class Figures(NamedTuple):
    """Sums over the rows that are not outliers."""

    log_likelihood: float
    doubt: float  #: the entropy of the rows' probabilities
    weight: float
    rows: int
    fractional: int  #: the rows whose weight is no whole number

    @classmethod
    def of(cls, block: Block, classes: Classes, rule: OutlierRule) -> Figures:
        rows = rule.inliers(block)
        log_likelihood = doubt = 0.0
        for _, run in classes.runs(rows):
            scores = classes.score(run).scores
            chances, logs = posteriors(scores)
            log_likelihood += float(logs @ run.weights)
            doubt += float(np.einsum("kn,kn->n", chances, scores + logs) @ run.weights)
        fractional = int(np.count_nonzero(rows.weights % 1))
        return cls(log_likelihood, doubt, float(rows.weights.sum()), len(rows), fractional)

    def criteria(self, classes: Classes, is_sample: bool = False) -> dict[str, float]:
        """Whole weights count rows. Others are a survey's or a sample's, and get a mean of 1."""
        observations = self.rows if self.fractional or is_sample else self.weight
        deviance = -2 * self.log_likelihood * observations / self.weight
        most = self.weight * np.log(len(classes))
        return {
            "logLikelihood": self.log_likelihood,
            "parameters": classes.parameters,
            "aic": deviance + 2 * classes.parameters,
            "bic": float(deviance + classes.parameters * np.log(observations)),
            "entropy": float(np.clip(1 - self.doubt / most, 0, 1)) if most else 1.0,
            "smallestShare": float(classes.shares.min()),
        }
