"""Choosing k rows that spread over the data, one by one or by k-means||, in any geometry.

Draws are in proportion to weight × distance to the nearest seed so far. Every method returns
complete centers: fewer than `k` only if those already match every row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.core.arrays import Array, fill_holes, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan, new_slot, scan
from sparkproto.core.distance.to_centers import nearest, pairwise
from sparkproto.core.draws import Lottery, Top
from sparkproto.core.hashing import derive_seed, uniforms
from sparkproto.core.moments import Profile


@dataclass(frozen=True)
class Seeds:
    """Rows chosen so far, in batches. A block remembers its distances to the earlier batches."""

    geometry: Geometry
    fill: Array  #: (d,) what goes into the holes of a chosen row
    slot: str
    batches: tuple[Block, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def plus(self, rows: Block) -> Seeds:
        if not len(rows):
            return self
        filled = Block(fill_holes(rows.values, self.fill), rows.weights, rows.keys, complete=True)
        return replace(self, batches=(*self.batches, filled))

    def centers(self) -> Array:
        return self._as_centers(Block.concat(self.batches))

    def nearest(self, block: Block) -> tuple[Array, Array]:
        """Each row's nearest seed and the distance to it."""
        start = (0, 0, np.zeros(len(block), dtype=np.int32), np.full(len(block), np.inf))
        done, offset, labels, distances = block.memo.get(self.slot) or start
        if done > len(self.batches):
            done, offset, labels, distances = start
        for batch in self.batches[done:]:
            new_labels, new = nearest(block, self._as_centers(batch), self.geometry.metric)
            labels = np.where(new < distances * (1 - 1e-9), offset + new_labels, labels)
            distances = np.minimum(new, distances)
            offset = offset + len(batch)
        block.memo.put(self.slot, (len(self.batches), offset, labels, distances))
        return labels, distances

    def _as_centers(self, rows: Block) -> Array:
        return self.geometry.as_centers(to_dense(rows.values))


def random_rows(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """`k` distinct rows, drawn in proportion to their weights."""
    seeds = yield from _first_seeds(geometry, profile, k, seed)
    centers = seeds.centers()
    # Different rows can be equal once their holes are filled, or their lengths are normalised.
    return centers[np.sort(np.unique(centers, axis=0, return_index=True)[1])]


def kmeans_plus_plus(
    geometry: Geometry, profile: Profile, k: int, seed: int, lookahead: int = 256
) -> Plan[Array]:
    """k-means++, exactly. A pass fetches up to `lookahead` rows and yields one seed or more."""
    seeds = yield from _first_seeds(geometry, profile, 1, seed)
    while (wanted := k - len(seeds)) > 0:
        count = min(3 * wanted - 2, lookahead)
        draw = derive_seed(seed, len(seeds))
        drawn: Top = yield scan(_draw_next_seeds, seeds, count, draw)
        if not len(drawn.rows):
            break
        seeds = seeds.plus(drawn.rows.take(_race(drawn, seeds, wanted, draw)))
    return seeds.centers()


def maximin(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """The row nearest the mean, then always the row farthest from the seeds. One seed a pass.

    Nothing is drawn, so `seed` has no effect, and weights count only in the mean.
    """
    seeds = Seeds(geometry, profile.mean, new_slot())
    seeds = seeds.plus((yield scan(_find_central_row, geometry, profile.mean)).rows)
    while len(seeds) < k:
        farthest: Top = yield scan(_find_farthest_row, seeds)
        if not len(farthest.rows):
            break
        seeds = seeds.plus(farthest.rows)
    return seeds.centers()


def kmeans_parallel(
    geometry: Geometry,
    profile: Profile,
    k: int,
    seed: int,
    rounds: int = 5,
    oversampling: float = 2.0,
) -> Plan[Array]:
    """k-means||: about `oversampling` · k candidates a round, weighed and clustered into `k`."""
    seeds = yield from _first_seeds(geometry, profile, 1, seed)
    for step in range(rounds):
        drawn: Lottery = yield scan(
            _draw_candidates, seeds, oversampling * k, derive_seed(seed, step)
        )
        if drawn.total == 0:
            break
        seeds = seeds.plus(drawn.rows)
    weights = yield scan(_weigh_candidates, seeds)
    candidates = LocalDataset(Block.concat(seeds.batches).reweighted(weights).take(weights > 0))
    start = candidates.run(
        kmeans_plus_plus(geometry, candidates.profile, k, derive_seed(seed, "k"))
    )
    return candidates.run(refine(geometry, start, StopRule())).centers


def _first_seeds(geometry: Geometry, profile: Profile, count: int, seed: int) -> Plan[Seeds]:
    """`count` rows, drawn in proportion to their weights."""
    drawn: Top = yield scan(_draw_rows, count, derive_seed(seed, "first"))
    return Seeds(geometry, profile.mean, new_slot()).plus(drawn.rows)


def _draw_rows(block: Block, count: int, seed: int) -> Top:
    return Top.drawn(block, block.weights, count, seed)


def _draw_next_seeds(block: Block, seeds: Seeds, count: int, seed: int) -> Top:
    return Top.drawn(block, block.weights * seeds.nearest(block)[1], count, seed)


def _race(drawn: Top, seeds: Seeds, most: int, seed: int) -> Array:
    """Which of the rows drawn with `seed` k-means++ takes next, in order.

    Each row has a clock that rings at random at the rate weight × distance, and the first to ring
    is the next seed. `drawn` holds the earliest rings at the old rates. New seeds only lower rates,
    so such a ring counts with the odds new rate / old rate, and a row whose ring did not count
    waits for another. No row outside `drawn` rings before the last one inside.
    """
    rows = drawn.rows
    chosen = [0]
    if len(rows) == 1:
        return np.array(chosen)
    random = np.random.default_rng(derive_seed(seed, "race"))
    rings = drawn.scores[0] / drawn.scores
    old = -np.log(uniforms(rows.keys, seed)) / rings
    between = pairwise(rows, replace(seeds, batches=()).plus(rows).centers(), seeds.geometry.metric)
    capped = (old / np.maximum(seeds.nearest(rows)[1], 1e-300))[:, None] * between
    np.fill_diagonal(capped, 0.0)  # Column j has the highest rates that seed j leaves.
    rates = np.minimum(old, capped[:, 0])
    now = rings[0]
    heard = 1
    while heard < len(rows) and len(chosen) < most:
        waiting = np.cumsum(rates[:heard])
        pause = random.exponential()
        draw = random.random()
        if pause < (rings[heard] - now) * waiting[-1]:
            now += pause / waiting[-1]
            row = int(np.searchsorted(waiting, draw * waiting[-1], "right"))
        else:
            now = rings[heard]
            row = heard
            heard = heard + 1
            if draw * old[row] >= rates[row]:
                continue
        chosen.append(row)
        rates = np.minimum(rates, capped[:, row])
    return np.array(chosen)


def _find_central_row(block: Block, geometry: Geometry, mean: Array) -> Top:
    distances = nearest(block, mean[None], geometry.metric)[1]
    return Top.of(block, 1 / np.clip(np.nan_to_num(distances, nan=np.inf), 1e-300, 1e300), 1)


def _find_farthest_row(block: Block, seeds: Seeds) -> Top:
    return Top.of(block, seeds.nearest(block)[1], 1)


def _draw_candidates(block: Block, seeds: Seeds, expected: float, seed: int) -> Lottery:
    return Lottery.drawn(block, block.weights * seeds.nearest(block)[1], expected, seed)


def _weigh_candidates(block: Block, seeds: Seeds) -> Array:
    return np.bincount(seeds.nearest(block)[0], block.weights, len(seeds))
