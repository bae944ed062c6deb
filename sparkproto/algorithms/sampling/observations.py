"""A sample in which each row is one observation, for tests and resampling that count rows.

Elsewhere copies of a row are merged into one weight. Here it matters whether a weight stands for
one row or for many: fifty people who gave the same answers are more evidence than one who counts
for fifty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from sparkproto.algorithms.sampling.weighted_sample import draw_sample
from sparkproto.dataset import Plan, scan, viewing
from sparkproto.kernels.arrays import Array, stored
from sparkproto.kernels.block import Block
from sparkproto.kernels.statistics.moments import Profile

#: The cluster of each row of a block, (n,). It is sent to the executors.
Labeller: TypeAlias = Callable[[Block], Array]

# Rows of measurements do not coincide by chance, so a few copies of one are a single observation.
_DUPLICATES = 10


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
        copies = copies // _DUPLICATES
    copies = np.maximum(copies, 1).astype(np.intp)
    shared = rows.reweighted(rows.weights / boost / copies)
    return shared.take(np.repeat(np.arange(len(rows)), copies))


def _boosted(cluster_of: Labeller, boosts: Array, block: Block) -> Block:
    return replace(block, weights=block.weights * boosts[cluster_of(block)])


def _count_copies(block: Block, keys: Array) -> tuple[Array, Array]:
    """The rows and the weight with each of the sorted `keys`."""
    places = np.minimum(keys.searchsorted(block.keys), len(keys) - 1)
    found = keys[places] == block.keys
    count = partial(np.bincount, places[found], minlength=len(keys))
    return count(), count(block.weights[found])
