"""Samples that stand in for all the rows: weighted for a fit, or as observations for a test.

A sample for a fit merges the copies of a row into one weight. `draw_observations` keeps them apart:
fifty people who gave the same answers are more evidence than one who counts for fifty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from sparkproto.cluster.geometry import Geometry
from sparkproto.core.arrays import Array, stored
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan, scan, viewing
from sparkproto.core.distance.to_centers import nearest
from sparkproto.core.hashing import derive_seed, uniforms
from sparkproto.core.moments import Profile

#: The cluster of each row of a block, (n,). It is sent to the executors.
Labeller: TypeAlias = Callable[[Block], Array]

# Rows of measurements do not coincide by chance, so a few copies of one are a single observation.
_COPIES_PER_OBSERVATION = 10


@dataclass(frozen=True)
class Guide:
    """Rough centers and their cost on all the rows. Rows far from them are drawn more often."""

    geometry: Geometry
    centers: Array
    cost: float

    @classmethod
    def measured(cls, geometry: Geometry, centers: Array, sample: Block) -> Guide:
        distances = nearest(sample, centers, geometry.metric)[1]
        return cls(geometry, centers, float(sample.weights @ distances))


def draw_sample(profile: Profile, size: int, seed: int, guide: Guide | None = None) -> Plan[Block]:
    """About `size` distinct rows, weighted so that any cost on them estimates the cost on all.

    With no more than `size` rows, the sample is all of them. The order is that of the rows' keys.
    """
    rate = np.inf if profile.rows <= size else float(size)
    while True:
        odds = _Odds(rate, profile.weight, seed, guide, 2 * size)
        drawn: _Drawn = yield replace(scan(_draw_sample, odds), takes_single=guide is None)
        rows, is_whole = drawn.result()
        if is_whole or len(rows) >= max(size // 4, 1):
            return rows
        rate *= size / max(len(rows), 1)  # Repeats, or a few heavy rows, took most of the draws.


def subsample(sample: Block, size: int, seed: int, guide: Guide | None = None) -> Block:
    data = LocalDataset(sample)
    return sample if len(sample) <= size else data.run(draw_sample(data.profile, size, seed, guide))


def covering_sample(
    geometry: Geometry, profile: Profile, size: int, seed: int, rough: Callable[[Block], Array]
) -> Plan[Block]:
    """A sample in two passes: `rough` centers from a plain pilot sample guide the real draw.

    A plain sample would miss 40 rows in a million, however far away they lie.
    """
    if profile.rows <= size:
        return (yield from draw_sample(profile, size, seed))
    pilot = yield from draw_sample(profile, max(size // 8, 1), derive_seed(seed, "pilot"))
    guide = Guide.measured(geometry, rough(pilot), pilot)
    return (yield from draw_sample(profile, size, seed, guide))


def draw_observations(
    profile: Profile, cluster_of: Labeller, weights: Array, size: int, seed: int
) -> Plan[Block]:
    """About `size` weighted rows, or all. Half of the draws are shared equally by the clusters.

    `weights` are those of the clusters, (k,).
    """
    occupied = weights > 0
    boosts = (1 + profile.weight / occupied.sum() / np.where(occupied, weights, np.inf)) / 2
    boosted = partial(_boosted, cluster_of, boosts)
    rows = yield from viewing(boosted, draw_sample(profile, size, seed))
    copies, exact = yield scan(_count_copies, rows.keys)
    boost = boosts[cluster_of(rows)]
    # A row that was drawn by luck also stands for rows that were not, and is seen only once.
    copies = np.where(np.isclose(rows.weights, exact * boost, rtol=1e-6, atol=0), copies, 1)
    if profile.rows > size:
        copies = np.minimum(copies, np.rint(size * rows.weights / profile.weight))
    if copies.max() > 1 and len(np.unique(stored(rows.values))) > max(len(rows), 100) + 1:
        copies = copies // _COPIES_PER_OBSERVATION
    copies = np.maximum(copies, 1).astype(np.intp)
    shared = rows.reweighted(rows.weights / boost / copies)
    return shared.take(np.repeat(np.arange(len(rows)), copies))


@dataclass(frozen=True)
class _Odds:
    rate: float
    weight: float
    seed: int
    guide: Guide | None
    most_held: int

    def chances(self, rows: Block, cost: float) -> Array:
        """Half of the draws go by weight and half by cost, of which `cost` is the sum so far."""
        shares = rows.extras["weight"] / self.weight
        if self.guide:
            shares = (shares + rows.extras["cost"] / max(self.guide.cost, cost, 1e-300)) / 2
        return np.minimum(self.rate * shares, 1.0)

    def winners(self, rows: Block, cost: float) -> Block:
        return rows.take(uniforms(rows.keys, self.seed) < self.chances(rows, cost))


@dataclass(frozen=True)
class _Drawn:
    """Rows that win against the cost seen so far. A higher cost can only take some away."""

    odds: _Odds
    parts: list[Block]
    cost: float
    left_out: int

    def result(self) -> tuple[Block, bool]:
        """The sample, and whether every row is in it."""
        held = Block.concat(self.parts)
        rows = self.odds.winners(held, self.cost)
        weights = rows.weights / self.odds.chances(rows, self.cost)
        sample = replace(rows, weights=weights, extras={}).merged()
        return sample, not self.left_out and len(rows) == len(held)

    def __add__(self, other: _Drawn) -> _Drawn:
        parts, cost = self.parts + other.parts, self.cost + other.cost
        left_out = self.left_out + other.left_out
        held = sum(map(len, parts))
        if held > self.odds.most_held or len(parts) > 1024:
            rows = self.odds.winners(Block.concat(parts), cost)
            parts = [rows.merged()]
            left_out = left_out + held - len(rows)
        return _Drawn(self.odds, parts, cost, left_out)


def _draw_sample(block: Block, odds: _Odds) -> _Drawn:
    if block.has_repeats():
        block = block.merged()
    costs = np.zeros(len(block))
    if odds.guide:
        costs = block.weights * nearest(block, odds.guide.centers, odds.guide.geometry.metric)[1]
    cost = float(costs.sum())
    rows = odds.winners(replace(block, extras={"weight": block.weights, "cost": costs}), cost)
    return _Drawn(odds, [rows.in_double()], cost, len(block) - len(rows))


def _boosted(cluster_of: Labeller, boosts: Array, block: Block) -> Block:
    return replace(block, weights=block.weights * boosts[cluster_of(block)])


def _count_copies(block: Block, keys: Array) -> tuple[Array, Array]:
    """The rows and the weight with each of the sorted `keys`."""
    places = np.minimum(keys.searchsorted(block.keys), len(keys) - 1)
    found = keys[places] == block.keys
    count = partial(np.bincount, places[found], minlength=len(keys))
    return count(), count(block.weights[found])
