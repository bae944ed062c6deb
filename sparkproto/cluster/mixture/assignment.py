"""How a mixture scores a row, in NumPy and in the arithmetic of SQL and PMML."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.assignment import Assignment, least_columns
from sparkproto.cluster.mixture.classes import Classes, Scored, posteriors
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.writer import NEGLIGIBLE, Term, Writer

#: Scores within this share of the least are equal. SQL rounds them otherwise than NumPy does.
_TIE = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class ByLikelihood(Assignment):
    """A row goes to its likeliest class. Its distance is the squared one of Mahalanobis.

    A category adds to that twice the log odds of the class's likeliest level against the row's.
    """

    classes: Classes

    @classmethod
    def of(cls, classes: Classes, plain: Assignment | None = None) -> ByLikelihood:
        """With the outlier rule, the numbers and the columns of `plain`."""
        plain = plain or Assignment(classes.centers, SQEUCLIDEAN)
        plain = replace(plain, centers=classes.centers, metric=SQEUCLIDEAN, temperature=None)
        return cls.upon(plain, classes=classes)

    def _scored(self, rows: Block) -> Iterator[tuple[Array, Scored]]:
        return ((at, self.classes.score(run)) for at, run in self.classes.runs(rows))

    def places(self, rows: Block) -> Array:
        return self.measure(rows)[0]

    def measure(self, rows: Block) -> tuple[Array, Array]:
        places, distances = np.empty(len(rows), np.int32), np.empty(len(rows))
        for run, scored in self._scored(rows):
            places[run] = best = _first_least(scored.scores)
            distances[run] = scored.squares[best, np.arange(len(best))]
        return places, distances

    def ranked(self, rows: Block, count: int) -> tuple[Array, Array]:
        places, distances = np.empty((len(rows), count), np.int32), np.empty((len(rows), count))
        for run, scored in self._scored(rows):
            scores = scored.scores
            scores[_first_least(scores), np.arange(scores.shape[1])] = -np.inf
            places[run] = least_columns(scores.T.copy(), count)
            distances[run] = np.take_along_axis(scored.squares.T, places[run], axis=1)
        return places, distances

    def probabilities(self, rows: Block, places: Array) -> Array:
        found = np.empty((len(rows), len(self.classes)))
        for run, scored in self._scored(rows):
            found[run] = posteriors(scored.scores)[0].T
        return found

    def parts(self, rows: Block, places: Array) -> tuple[Array, Array]:
        """Of -log(share × density). Correlated numbers share their part by their own gaps.

        The rest is the class's share, and the volume of a covariance that is not diagonal.
        """
        classes, variables = self.classes, self.classes.variables
        parts, rest = np.zeros((len(rows), rows.width)), np.empty(len(rows))
        for at, run in classes.runs(rows):
            each, own = np.arange(len(at)), places[at]
            scored = classes.score(run)
            if classes.is_diagonal:
                numbers = run.gaps(classes.means[own]) ** 2 / classes.spreads[own] / 2
                costs = classes.log_deviations[own] + classes.number_costs
                numbers += costs if run.has_number is None else costs * run.has_number
            else:
                gaps = (scored.completion or classes.completed(run)).gaps
                numbers = run.gaps(classes.means[own]) * (gaps @ classes.precisions)[own, each] / 2
            levels = run.others[:, : len(variables.levels)] * classes.level_costs[own]
            parts[at[:, None], variables.numbers] = numbers
            parts[at[:, None], variables.levels] = levels
            rest[at] = scored.scores[own, each] - parts[at].sum(axis=1)
        return parts, rest

    def written(self, writer: Writer) -> Term:
        classes, variables = self.classes, self.classes.variables
        numbers = [writer.features[at] for at in variables.numbers]
        written = _diagonal_terms if classes.is_diagonal else _correlated_terms
        scores = {}
        for place, terms in enumerate(written(writer, classes, numbers)):
            costs = classes.level_costs[place] / variables.unit[variables.levels]
            for at, cost in zip(variables.levels.tolist(), costs.tolist(), strict=True):
                level = writer.features[at]
                terms.append(writer.zero_if_missing(level, writer.call("*", level, cost)))
            share_cost = float(classes.share_costs[place])
            scores[place] = writer.let(writer.call("+", share_cost, *terms))
        return writer.let(writer.first_least(scores, _TIE))

    def arrays(self) -> Mapping[str, Array]:
        return self.classes.arrays()


def _first_least(scores: Array) -> Array:
    least = scores.min(axis=0)
    return (scores <= least + _TIE * np.abs(least)).argmax(axis=0)


def _constant(value: float) -> float:
    return float(value) if abs(value) > NEGLIGIBLE else 0.0


def _gaps(writer: Writer, classes: Classes, place: int, numbers: list[Term]) -> list[Term]:
    """From the row's numbers to the class's means, in the units of the features."""
    means = classes.centers[place, classes.variables.numbers]
    pairs = zip(numbers, means, strict=True)
    return [writer.call("-", number, _constant(mean)) for number, mean in pairs]


def _diagonal_terms(writer: Writer, classes: Classes, numbers: list[Term]) -> Iterator[list[Term]]:
    """For each class, the terms that the numbers add to its score."""
    call, units = writer.call, classes.variables.unit[classes.variables.numbers]
    for place in range(len(classes)):
        factors = 1 / (units * np.sqrt(2 * classes.spreads[place]))
        costs = classes.log_deviations[place] + classes.number_costs
        gaps = _gaps(writer, classes, place, numbers)
        yield [
            writer.zero_if_missing(number, call("+", call("square", call("*", gap, factor)), cost))
            for number, gap, factor, cost in zip(
                numbers, gaps, factors.tolist(), costs.tolist(), strict=True
            )
        ]


class _Factor(NamedTuple):
    """Cholesky's factor of the covariance of the numbers that a row has, with zeros elsewhere."""

    inverses: list[Term]  #: of its diagonal
    below: list[list[Term]]  #: for each number, its entries for the earlier ones
    cost: Term  #: what its determinant adds to the score


def _correlated_terms(
    writer: Writer, classes: Classes, numbers: list[Term]
) -> Iterator[list[Term]]:
    """Each number is predicted from the earlier ones that the row has, and pays for its error."""
    call, units = writer.call, classes.variables.unit[classes.variables.numbers].tolist()
    lacks = [writer.let(writer.choose([(call("missing", own), 1)], 0)) for own in numbers]
    holes = writer.let(call("+", *lacks))
    factors = [_factor(writer, own, classes.number_costs, lacks, holes) for own in classes.spreads]
    for place in range(len(classes)):
        inverses, below, cost = factors[place % len(factors)]
        errors: list[Term] = []
        for at, gap in enumerate(_gaps(writer, classes, place, numbers)):
            known = writer.zero_if_missing(numbers[at], call("/", gap, units[at]))
            error = _less_products(writer, known, below[at], errors)
            errors.append(writer.let(call("*", error, inverses[at])))
        yield [cost, call("*", 0.5, call("+", *(call("square", error) for error in errors)))]


def _factor(
    writer: Writer, covariance: Array, costs: Array, lacks: list[Term], holes: Term
) -> _Factor:
    """A complete row skips the work, since its factor is known."""
    call, usual = writer.call, np.linalg.cholesky(covariance)

    def unless_complete(value: float, term: Term) -> Term:
        return writer.let(writer.choose([(call("=", holes, 0), _constant(value))], term))

    def unless_lacking(at: int, term: Term) -> Term:
        return writer.choose([(call("=", lacks[at], 0), term)], 0.0)

    inverses: list[Term] = []
    below: list[list[Term]] = []
    for at in range(len(covariance)):
        own: list[Term] = []
        for earlier in range(at):
            rest = _less_products(writer, _constant(covariance[at, earlier]), own, below[earlier])
            own.append(unless_complete(usual[at, earlier], call("*", rest, inverses[earlier])))
        variance = _less_products(writer, float(covariance[at, at]), own, own)
        inverse = unless_lacking(at, call("/", 1.0, call("sqrt", variance)))
        inverses.append(unless_complete(1 / usual[at, at], inverse))
        below.append(own)
    logs = [
        unless_lacking(at, call("-", float(costs[at]), call("ln", inverse)))
        for at, inverse in enumerate(inverses)
    ]
    return _Factor(inverses, below, writer.let(call("+", *logs)))


def _less_products(writer: Writer, first: Term, left: list[Term], right: list[Term]) -> Term:
    products = [writer.call("*", a, b) for a, b in zip(left, right, strict=True)]
    return writer.call("-", first, writer.call("+", *products)) if products else first
