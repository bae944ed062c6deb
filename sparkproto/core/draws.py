"""Choosing rows in one pass. Each draw depends on the seed and the rows, not on their order.

Copies of a row within a block draw as one row with their joint weight. Copies in different blocks
draw the same random number, so they are taken together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.hashing import uniforms
from sparkproto.core.moments import Profile

_MIN_AFFORDED_ROWS = 200  # however wide they are; twenty then lie beyond a 90% quantile


@dataclass(frozen=True)
class Top:
    """The `count` distinct rows with the highest positive scores, best first."""

    rows: Block
    scores: Array
    count: int

    @classmethod
    def of(cls, block: Block, scores: Array, count: int) -> Top:
        chosen = np.flatnonzero(scores > 0)
        if len(chosen) > 8 * count:
            bar = np.partition(scores[chosen], -8 * count)[-8 * count]
            shortlist = chosen[scores[chosen] >= bar]
            if len(np.unique(block.keys[shortlist])) >= count:
                chosen = shortlist
        chosen = _best_distinct(block.keys, scores, chosen)[:count]
        return cls(block.take(chosen), scores[chosen], count)

    @classmethod
    def drawn(cls, block: Block, rates: Array, count: int, seed: int) -> Top:
        """A draw without replacement, in proportion to `rates`: the first of exponential clocks."""
        return cls.of(block, _joint(block, rates) / -np.log(uniforms(block.keys, seed)), count)

    def __add__(self, other: Top) -> Top:
        rows = Block.concat([self.rows, other.rows])
        return Top.of(rows, np.concatenate([self.scores, other.scores]), self.count)


@dataclass(frozen=True)
class Lottery:
    """Each row with probability `expected` · rate / (the sum of all rates), independently.

    The sum is not known until the pass ends, so a part keeps the rows that would win against its
    own sum, and each merge thins them.
    """

    rows: Block
    scores: Array
    total: float
    expected: float

    @classmethod
    def drawn(cls, block: Block, rates: Array, expected: float, seed: int) -> Lottery:
        scores = _joint(block, rates) / uniforms(block.keys, seed)
        return cls._thinned(block, scores, float(rates.sum()), expected)

    @classmethod
    def _thinned(cls, block: Block, scores: Array, total: float, expected: float) -> Lottery:
        winners = _best_distinct(block.keys, scores, np.flatnonzero(scores * expected > total))
        return cls(block.take(winners), scores[winners], total, expected)

    def __add__(self, other: Lottery) -> Lottery:
        rows = Block.concat([self.rows, other.rows])
        scores = np.concatenate([self.scores, other.scores])
        return self._thinned(rows, scores, self.total + other.total, self.expected)


@dataclass(frozen=True)
class DistinctRows:
    """The `size` distinct rows with the highest weight / u, where u is a row's uniform draw.

    This is priority sampling (Duffield, Lund and Thorup 2007).
    """

    rows: Block  #: in the order of their keys, each with the weight of its copies
    bar: float  #: the highest priority that was turned away, or 0 if every row is here
    size: int
    seed: int

    @classmethod
    def fold(cls, held: DistinctRows | None, block: Block, size: int, seed: int) -> DistinctRows:
        """The kernel of a `fold` that draws the sample."""
        block = replace(block, extras=block.entries)
        if block.has_repeats():
            block = block.merged()
        bar = held.bar if held else 0.0
        wanted = _priorities(block, seed) > bar
        if held and bar and held.rows.weights.max() > block.weights.min():
            wanted |= np.isin(block.keys, held.rows.keys)  # Light copies of a row that is held.
        drawn = cls(block.take(wanted), bar, size, seed)._thinned()
        return held + drawn if held else replace(drawn, rows=drawn.rows.merged())

    @property
    def is_whole(self) -> bool:
        return self.bar == 0

    def standing_for_all(self) -> Block:
        """The rows, weighted so that a sum over them estimates the sum over all."""
        return self.rows.reweighted(np.maximum(self.rows.weights, self.bar))

    def __add__(self, other: DistinctRows) -> DistinctRows:
        rows = Block.concat([self.rows, other.rows]).merged() if len(other.rows) else self.rows
        return replace(self, rows=rows, bar=max(self.bar, other.bar))._thinned()

    def _thinned(self) -> DistinctRows:
        if len(self.rows) <= self.size:
            return self
        priorities = _priorities(self.rows, self.seed)
        bar = float(np.partition(priorities, -self.size - 1)[-self.size - 1])
        return replace(self, rows=self.rows.take(priorities > bar), bar=max(bar, self.bar))


@dataclass(frozen=True)
class FewDistinct:
    """All of some distinct values in ascending order, or any `most` of them if they are more."""

    values: Array
    most: int

    @classmethod
    def of(cls, values: Array, most: int) -> FewDistinct:
        return cls(np.unique(values)[:most], most)

    def __add__(self, other: FewDistinct) -> FewDistinct:
        if len(self.values) == self.most:
            return self
        return FewDistinct(np.union1d(self.values, other.values)[: self.most], self.most)


def affordable_rows(profile: Profile, rows: int, values: int) -> int:
    """At most `rows` rows and about `values` values, unless that leaves too few rows."""
    return max(min(rows, values * profile.rows // profile.size), _MIN_AFFORDED_ROWS)


def _joint(block: Block, rates: Array) -> Array:
    """For each row, the sum of the rates of all its copies in the block."""
    if not block.has_repeats():
        return rates
    group = np.unique(block.keys, return_inverse=True)[1]
    return np.bincount(group, rates)[group]


def _best_distinct(keys: Array, scores: Array, among: Array) -> Array:
    ranked = among[np.lexsort((keys[among], -scores[among]))]
    return ranked[np.sort(np.unique(keys[ranked], return_index=True)[1])]


def _priorities(block: Block, seed: int) -> Array:
    return block.weights / uniforms(block.keys, seed)
