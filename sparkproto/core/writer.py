"""The arithmetic in which a metric and an assignment say what they compute, for SQL and PMML."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from sparkproto.core.arrays import Array

#: A piece of the writer's language, or a Python number.
Term: TypeAlias = Any

#: A smaller number counts as zero, since PostgreSQL raises an error where a square underflows.
NEGLIGIBLE = 1e-150
#: Stands for an infinite score, which not every language can write.
FAR = 1e300


class Writer(ABC):
    """Builds the terms of one language. No term but a feature may be missing."""

    #: The encoded row. A feature may be missing, but not all of them.
    features: Sequence[Term]

    @abstractmethod
    def let(self, term: Term) -> Term:
        """A name for the term, so that it is computed once."""

    @abstractmethod
    def call(self, function: str, *arguments: Term) -> Term:
        """One of `+ - * / = < <= > and abs square sqrt ln least missing`.

        `+`, `and` and `least` take any number of arguments.
        """

    @abstractmethod
    def choose(self, branches: Sequence[tuple[Term, Term]], otherwise: Term) -> Term:
        """The value of the first (test, value) whose test holds."""

    @abstractmethod
    def zero_if_missing(self, feature: Term, term: Term) -> Term:
        """A `term` that is computed from one feature, or 0 if the row lacks that."""

    @abstractmethod
    def refusing(self, test: Term, why: str, term: Term) -> Term:
        """The `term`, but an error for a row that meets the test."""

    @abstractmethod
    def distances(self) -> list[Term]:
        """Names for the row's distance to each of the model's centers."""

    def hole_solver(
        self, numbers: Sequence[Term], precisions: Array
    ) -> Callable[[int, Sequence[Term]], Term] | None:
        """In a language with loops, what the missing `numbers` change in twice a Gaussian's score.

        The function takes the place of a precision matrix P, and names for the gaps g, which are 0
        in the holes h. It gives ln det P[h, h] - b' inv(P[h, h]) b, where b = P[h] g.
        """
        return None

    def first_least(self, scores: Mapping[int, Term], tie: float) -> Term:
        """The key of the first of the named scores that is within the share `tie` of the least."""
        least = self.let(self.call("least", *scores.values()))
        bound = self.call("+", least, self.call("*", tie, self.call("abs", least)))
        *earlier, last = scores
        tests = [(self.call("<=", scores[key], bound if tie else least), key) for key in earlier]
        return self.choose(tests, last)
