"""From the figures that a report shows to its verdict. Nothing else has a part in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sparkproto.kernels.arrays import Array

Verdict: TypeAlias = Literal["groups", "segments", "unstable", "few rows", "one cluster"]

#: Hennig (2007) calls a cluster stable from 0.75 and highly stable from 0.85. Slices of a round
#: cloud often reach the first, so the bar lies between the two.
STABLE = 0.8
#: A stability that is this near the bar is a close call: a few other rows can move it as far.
CLOSE = 0.05
#: Rows a cluster, on average, below which no gap could be told from chance.
_FEWEST_ROWS = 10


def as_shown(stability: float) -> float:
    """To the two decimals that a reader sees, which are the ones that are held against a bar."""
    return round(float(stability), 2)


def bar_after(earlier: str | None) -> float:
    """The stability that clusters need, given the verdict on much the same clusters before."""
    if earlier in ("groups", "segments"):
        return as_shown(STABLE - CLOSE)
    return as_shown(STABLE + CLOSE) if earlier == "unstable" else STABLE


@dataclass(frozen=True)
class Trust:
    """What resampling and the search for gaps found. The arrays have an entry for each cluster."""

    sizes: Array  #: rows
    weights: Array
    stability: Array  #: the mean Jaccard similarity to the best match in a resample
    group: Array  #: a number from 0, which clusters that run into each other share
    is_gap_close: bool = False  #: see `Gaps`
    earlier: str | None = None  #: the verdict on much the same clusters, which a close call keeps

    @property
    def mean_stability(self) -> float:
        return as_shown(np.average(self.stability, weights=self.weights))

    @property
    def bar(self) -> float:
        """The stability that is needed. It is the usual one unless that would flip the verdict."""
        moved = bar_after(self.earlier)
        return STABLE if self._verdict(moved) == self._verdict(STABLE) else moved

    @property
    def stable(self) -> Array:
        return np.array([as_shown(own) for own in self.stability]) >= self.bar

    @property
    def groups(self) -> list[list[int]]:
        """The clusters that run into each other. Gaps lie between these lists."""
        return [np.flatnonzero(self.group == own).tolist() for own in np.unique(self.group)]

    @property
    def separated(self) -> bool:
        """Whether there is any gap between clusters."""
        return len(self.groups) > 1

    @property
    def apart(self) -> Array:
        """Whether a cluster has a gap to every other."""
        return self.separated & (np.bincount(self.group)[self.group] == 1)

    @property
    def verdict(self) -> Verdict:
        """Distinct "groups", "segments" of a continuum, or why there is nothing to rely on."""
        return self._verdict(self.bar)

    @property
    def is_close_call(self) -> bool:
        """Whether slightly higher or lower bars would give another verdict."""
        lenient, strict = (self._verdict(as_shown(STABLE + step)) for step in (-CLOSE, CLOSE))
        return lenient != strict or (self.is_gap_close and self.verdict != "unstable")

    @property
    def is_held(self) -> bool:
        """Whether this is a close call that goes the way of the earlier verdict."""
        return self.is_close_call and self.verdict == self.earlier

    def _verdict(self, bar: float) -> Verdict:
        if len(self.sizes) == 1:
            return "one cluster"
        if not self.separated and self.sizes.sum() < _FEWEST_ROWS * len(self.sizes):
            return "few rows"
        if self.mean_stability < bar:
            return "unstable"
        return "groups" if self.separated else "segments"
