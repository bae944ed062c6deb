"""Whether prototypes should be given shapes, and whether the shapes show another k.

Real groups are never quite Gaussian, so BIC alone adds classes for tails and heaps. The prototypes'
clusters therefore stand, reshaped, unless a rival mixture shows that they are wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.mixture.classes import COVARIANCES, Classes, posteriors
from sparkproto.cluster.mixture.em import Estimate
from sparkproto.cluster.mixture.search import Search
from sparkproto.core.arrays import Array


@dataclass(frozen=True)
class _Rule:
    #: A class overlaps others if its rows have more entropy, as Gaussians 3 deviations apart do.
    overlap: float = 0.15
    #: Above this entropy of all the rows, one in eight belongs to another class than its likeliest.
    #: Such classes trace the skew of one cloud, and differ more between samples than prototypes do.
    continuum: float = 0.3
    #: A rival that gains so many times as much over one class has found what the prototypes missed.
    #: Fitting the same groups better seldom gains as much.
    gain_ratio: float = 1.5
    #: Shapes that move a smaller share of the rows are not worth the more complex model.
    moved: float = 0.01
    #: Products in the SQL that scores a row with missing numbers, which databases plan in seconds.
    sql_terms: int = 4000


_RULE = _Rule()
#: A difference in BIC that is very strong evidence, by the usual scale for Bayes factors.
STRONG_EVIDENCE = 10.0
#: Fresh starts are made for up to so many classes, since their time grows with the square of that.
FRESH_CLASSES = 6


class Choice(NamedTuple):
    """`why` is "round", "one cloud", "continuum" or "same rows" for the prototypes.

    For a mixture it is "asked", "shapes", "overlap" or "missed".
    """

    estimate: Estimate | None  #: None if the prototypes stay
    why: str
    gain: float = 0.0  #: in BIC, over round clusters
    moved: float = 0.0  #: the share of the weight that has another cluster, if k is the same


def affordable(numbers: int, k: int) -> list[str]:
    """The covariances that can be written in SQL."""
    factoring, solving = numbers**3 / 6, k * numbers**2 / 2
    terms = {"diagonal": 0, "shared": factoring + solving, "full": k * factoring + solving}
    offered = COVARIANCES if numbers > 1 else ["diagonal"]
    return [covariance for covariance in offered if terms[covariance] <= _RULE.sql_terms]


def choose(search: Search, labels: Array, ks: range, min_rows: int, insists: bool) -> Choice:
    """`labels` are the prototypes' clusters of the search's rows. A rival has one of the `ks`.

    No class may have fewer than `min_rows`. If the caller `insists`, there is a mixture anyway.
    """
    k = int(labels.max()) + 1
    rows = search.observations
    one = min(map(search.one_class, _offered(search, 1)), key=lambda own: own.bic(rows))
    reshaped = _reshaped(search, labels)
    round_bic = _round_bic(search, labels)
    rivals = [
        rival
        for rival in _rivals(search, reshaped, ks, min_rows)
        if _overrules(rival, reshaped, one, rows) and search.smallest(rival[0]) >= min_rows
    ]
    if rivals:
        best, why = min(rivals, key=lambda rival: _icl(rival[0], rows))
        again = _reshaped(search, search.labels(best.classes))
        if again.bic(rows) < best.bic(rows) and search.smallest(again) >= min_rows:
            best = again
        return Choice(best, why, round_bic - best.bic(rows))
    if insists:
        return Choice(reshaped, "asked", round_bic - reshaped.bic(rows))
    # Akaike's criterion estimates the likelihood of held-out rows.
    extra = reshaped.classes.parameters - one.classes.parameters
    if reshaped.log_likelihood - one.log_likelihood <= extra:
        return Choice(None, "one cloud")
    if reshaped.moments.entropy > _RULE.continuum * rows:
        return Choice(None, "continuum")
    gain = round_bic - reshaped.bic(rows)
    if gain <= STRONG_EVIDENCE or len(reshaped.classes) < k or search.smallest(reshaped) < min_rows:
        return Choice(None, "round")
    moved = float(np.average(search.labels(reshaped.classes) != labels, weights=search.weights))
    if moved < _RULE.moved:
        return Choice(None, "same rows")
    return Choice(reshaped, "shapes", gain, moved)


def _offered(search: Search, k: int) -> list[str]:
    return affordable(len(search.variables.numbers), k)


def _reshaped(search: Search, labels: Array) -> Estimate:
    starts = (search.start(labels, own) for own in _offered(search, labels.max() + 1))
    return min(map(search.fit, starts), key=lambda own: own.bic(search.observations))


def _round_bic(search: Search, labels: Array) -> float:
    """Of the mixture that prototypes stand for: equal shares, and one variance in all features."""
    classes = search.start(labels, "diagonal")
    k, p = classes.means.shape
    squares = search.variables.unit[search.variables.numbers] ** 2
    variance = classes.shares @ classes.spreads @ squares / max(p, 1)
    spreads = np.maximum(np.full((k, p), variance) / squares, 1.0)
    plain: Classes = replace(classes, shares=np.full(k, 1 / k), spreads=spreads)
    parameters = classes.parameters - k * p - (k - 1) + 1
    return parameters * np.log(search.observations) - 2 * search.log_likelihood(plain)


def _rivals(
    search: Search, reshaped: Estimate, ks: range, min_rows: int
) -> Iterator[tuple[Estimate, str]]:
    """Fewer classes that no longer overlap, and fresh starts of up to one class more."""
    k = len(reshaped.classes)
    if _overlaps(search, reshaped) or search.smallest(reshaped) < min_rows:
        for fewer in search.thinned(reshaped, ks[0]):
            if not _overlaps(search, fewer):
                yield fewer, "overlap"
    # One covariance for all leaves only the places of the classes to gain by, and not their tails.
    covariance = "shared" if "shared" in _offered(search, 1) else "diagonal"
    for count in range(ks[0], min(k + 1, ks[-1], FRESH_CLASSES) + 1):
        for points in search.untilted if covariance == "shared" else [search.standardised]:
            found = search.fit(search.start(search.cut(points, count), covariance))
            if len(found.classes) == count:
                yield found, "missed"


def _overlaps(search: Search, estimate: Estimate) -> bool:
    """Whether the rows of some class are in doubt."""
    chances = posteriors(search.scores(estimate.classes))[0]
    doubt, pulls = -(chances * np.log(chances)).sum(axis=0), chances * search.weights
    return bool((pulls @ doubt > _RULE.overlap * pulls.sum(axis=1)).any())


def _overrules(rival: tuple[Estimate, str], reshaped: Estimate, one: Estimate, rows: float) -> bool:
    own, usual = (_icl(one, rows) - _icl(found, rows) for found in (rival[0], reshaped))
    if own < max(usual, 0) + STRONG_EVIDENCE:
        return False
    return rival[1] == "overlap" or own > _RULE.gain_ratio * usual


def _icl(estimate: Estimate, rows: float) -> float:
    """The integrated completed likelihood: BIC, with a charge for the doubt about each row."""
    return estimate.bic(rows) + 2 * estimate.moments.entropy
