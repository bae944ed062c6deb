"""How a mixture scores a row, in NumPy and in the arithmetic of SQL and PMML."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.assignment import Assignment, Contest, least_columns
from sparkproto.cluster.mixture.classes import Classes, Scored, posteriors
from sparkproto.cluster.mixture.variables import Rows
from sparkproto.core.arrays import Array, row_sums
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
            places[run] = _best(scored.scores, count)
            distances[run] = np.take_along_axis(scored.squares.T, places[run], axis=1)
        return places, distances

    def probabilities(self, rows: Block, places: Array) -> Array:
        found = np.empty((len(rows), len(self.classes)))
        for run, scored in self._scored(rows):
            found[run] = posteriors(scored.scores)[0].T
        return found

    def contest(self, rows: Block) -> Contest:
        return self._between(rows, lambda at, scores: _best(scores, 2).T)

    def lead(self, rows: Block, places: Array, rivals: Array) -> Contest:
        return self._between(rows, lambda at, scores: np.stack([places[at], rivals[at]]))

    def _between(self, rows: Block, pair_of: Callable[[Array, Array], Array]) -> Contest:
        """`pair_of` gives (2, n) classes for the places of some rows and their (k, n) scores.

        The lead is in log odds. Correlated numbers share their part by their own gaps. The rest
        comes from the classes' shares, and the volumes of covariances that are not diagonal.
        """
        classes, variables = self.classes, self.classes.variables
        parts, leads = np.zeros((len(rows), rows.width)), np.empty(len(rows))
        pairs = np.empty((2, len(rows)), np.int32)
        order = np.concatenate([variables.numbers, variables.levels])
        for at, run in classes.runs(rows):
            scored, each = classes.score(run), np.arange(len(at))
            scores = scored.scores
            pairs[:, at] = pair = pair_of(at, scores)
            own, other = self._number_parts(run, scored, pair)
            costs = classes.level_costs.take(pair, axis=0)
            levels = run.others[:, : len(variables.levels)] * (costs[1] - costs[0])
            parts[at[:, None], order] = np.hstack([other - own, levels])
            leads[at] = scores[pair[1], each] - scores[pair[0], each]
        return Contest(pairs[0], pairs[1], parts, leads - row_sums(parts))

    def _number_parts(self, run: Rows, scored: Scored, pair: Array) -> Array:
        """(2, n, p) what each number adds to the scores of the (2, n) classes."""
        classes = self.classes
        gaps = run.gaps(classes.means.take(pair, axis=0))
        if not classes.is_diagonal:
            pulls = (scored.completion or classes.completed(run)).gaps @ classes.precisions
            return gaps * pulls[pair, np.arange(pair.shape[1])] / 2
        costs = classes.log_deviations.take(pair, axis=0)
        costs = costs if run.has_number is None else costs * run.has_number
        return gaps**2 / (2 * classes.spreads).take(pair, axis=0) + costs

    @property
    def has_rest(self) -> bool:
        return True

    def lead_unit(self, pieces: Assignment) -> float:
        """At their temperature, the leads of the pieces are log odds too."""
        return pieces.temperature or 1.0

    def written(self, writer: Writer) -> Term:
        classes, variables = self.classes, self.classes.variables
        numbers = [writer.features[at] for at in variables.numbers]
        if classes.is_diagonal:
            written = _diagonal_terms(writer, classes, numbers)
        elif solver := writer.hole_solver(numbers, classes.precisions):
            written = _whitened_terms(writer, classes, numbers, solver)
        else:
            written = _correlated_terms(writer, classes, numbers)
        scores = {}
        for place, terms in enumerate(written):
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


def _best(scores: Array, count: int) -> Array:
    """(n, count) each row's likeliest classes, in order, from its (k, n) scores."""
    by_row = scores.T.copy()
    by_row[np.arange(len(by_row)), _first_least(scores)] = -np.inf
    return least_columns(by_row, count)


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


def _whitened_terms(
    writer: Writer, classes: Classes, numbers: list[Term], solver: Callable[[int, list[Term]], Term]
) -> Iterator[list[Term]]:
    """The score of a row with the class's means in its holes, and what the `solver` takes back."""
    call, units = writer.call, classes.variables.unit[classes.variables.numbers].tolist()
    costs = zip(numbers, classes.number_costs.tolist(), strict=True)
    cost = writer.let(call("+", *(writer.choose([(call("missing", x), 0)], c) for x, c in costs)))
    for place in range(len(classes)):
        own = place % len(classes.spreads)
        gaps = [
            writer.let(writer.zero_if_missing(numbers[at], call("/", gap, units[at])))
            for at, gap in enumerate(_gaps(writer, classes, place, numbers))
        ]
        whitened = [
            call("+", *(call("*", gaps[at], factors[at]) for at in range(last + 1)))
            for last, factors in enumerate(classes.whiteners[own].tolist())
        ]
        squares = call("+", *(call("square", gap) for gap in whitened), solver(place, gaps))
        yield [cost, float(classes.log_deviations[own].sum()), call("*", 0.5, squares)]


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
