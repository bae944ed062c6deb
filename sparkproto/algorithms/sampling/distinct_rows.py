"""A bounded sample of distinct rows that keeps each row's own weight (priority sampling)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.hashing import uniforms
from sparkproto.kernels.statistics.moments import Profile


@dataclass(frozen=True)
class DistinctRows:
    """The `size` distinct rows with the highest weight / u, where u is a row's uniform draw."""

    rows: Block  #: in the order of their keys, each with the weight of its copies
    bar: float  #: the highest priority that was turned away, or 0 if every row is here
    size: int
    seed: int

    @classmethod
    def fold(cls, held: DistinctRows | None, block: Block, size: int, seed: int) -> DistinctRows:
        """The kernel of a `fold` that draws the sample."""
        block = replace(block, extras={})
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


def affordable_rows(profile: Profile, rows: int, values: int) -> int:
    """At most `rows` rows and about `values` values, but no fewer than 200 rows."""
    return max(min(rows, values * profile.rows // profile.size), 200)


def _priorities(block: Block, seed: int) -> Array:
    return block.weights / uniforms(block.keys, seed)
