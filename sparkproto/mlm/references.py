"""Choosing the reference points of a minimal learning machine, on a sample held by the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sparkproto.cluster.geometry import Means, SpatialMedians
from sparkproto.cluster.refine import StopRule, refine
from sparkproto.cluster.seeding import spread_rows
from sparkproto.cluster.weighted_sample import covering_sample
from sparkproto.core.arrays import Array, fill_holes, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, Plan
from sparkproto.core.distance.metrics import EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, nearest_labels, pairwise, to_own_center
from sparkproto.core.draws import Top
from sparkproto.core.hashing import derive_seed, row_keys
from sparkproto.core.moments import Profile, available_sums

#: Each task sums two K × K matrices, which take 256 MB at this size.
MAX_REFERENCES = 4000

_CANDIDATE_ROWS = 20_000  # forty for each of the most references that the default takes
_CANDIDATE_VALUES = 8_000_000  # 64 MB, which bounds a sample of wide rows
_LINKAGE_ROWS = 3000  # Average linkage holds all their distances, which take 72 MB.
_EUCLIDEAN = SpatialMedians()


def reference_count(wanted: int | float | None, rows: int, is_complete: bool = True) -> int:
    """An int is a count and a float a share of `rows`. None is a tenth, between 20 and 500.

    A model that fits incomplete rows exactly is far off on new ones, so None takes at most half.
    """
    if wanted is None:
        return min(max(round(rows / 10), 20), 500, rows if is_complete else max(rows // 2, 1))
    count = wanted if isinstance(wanted, int) else max(round(wanted * rows), 1)
    if count > MAX_REFERENCES:
        raise ValueError(
            f"numReferences={wanted} asks for {count:,} references, past the limit of "
            f"{MAX_REFERENCES:,}; memory and time grow with their square, so ask for fewer"
        )
    return count


def draw_references(
    profile: Profile, wanted: int | float | None, mode: str, seed: int
) -> Plan[tuple[Block, Block]]:
    """The references and the sample that they came from, in two passes as a rule.

    A reference has the key of its row, and the feature's mean in each hole. There are fewer than
    `wanted` only if no other row is distinct from them.
    """
    count = reference_count(wanted, profile.rows, profile.complete)
    # A sample is sure to hold only a quarter of the rows that are asked for.
    size = max(4 * count, min(_CANDIDATE_ROWS, _CANDIDATE_VALUES * profile.rows // profile.size))
    rough = partial(_seeded, spread_rows.kmeans_plus_plus, k=min(count, 32), seed=seed)
    sample = yield from covering_sample(
        _EUCLIDEAN, profile, size, derive_seed(seed, "references"), rough
    )
    if profile.rows <= size:  # Copies of a row count once, as one row of their weight would.
        count = reference_count(wanted, len(sample), profile.complete)
    filled = fill_holes(sample.values, profile.mean)
    candidates = Block.of(filled, sample.weights, {"key": sample.keys}).merged()
    if count < len(candidates):
        candidates = candidates.take(MODES[mode](candidates, count, seed))
    return replace(candidates, keys=candidates.extras["key"], extras={}), sample


def _seeded(seeder: Callable[..., Plan[Array]], rows: Block, k: int, seed: int) -> Array:
    data = LocalDataset(rows)
    return data.run(seeder(_EUCLIDEAN, data.profile, k, seed))


def _seed_rows(seeder: Callable[..., Plan[Array]], rows: Block, k: int, seed: int) -> Array:
    """The places of the seeds among `rows`, which are complete and in the order of their keys."""
    return np.searchsorted(rows.keys, row_keys(_seeded(seeder, rows, k, seed)))


def _medoids(rows: Block, k: int, seed: int) -> Array:
    start = _seeded(spread_rows.kmeans_plus_plus, rows, k, seed)
    centers = LocalDataset(rows).run(refine(Means(), start, StopRule())).centers
    return _most_central(rows, nearest_labels(rows, centers, SQEUCLIDEAN))


def _upgma(rows: Block, k: int, seed: int) -> Array:
    places = np.arange(len(rows))
    size = max(_LINKAGE_ROWS, 3 * k // 2)
    if len(rows) > size:
        places = np.searchsorted(rows.keys, Top.drawn(rows, rows.weights, size, seed).rows.keys)
    leaves = rows.take(places)
    # Sparse leaves are made dense a few at a time.
    step = max(_CANDIDATE_VALUES // rows.width, 1)
    distances = np.empty((len(leaves), len(leaves)))
    owners = np.zeros(len(rows), dtype=int)
    least = np.full(len(rows), np.inf)
    for start in range(0, len(leaves), step):
        points = to_dense(leaves.values[start : start + step])
        distances[:, start : start + step] = pairwise(leaves, points, EUCLIDEAN)
        labels, gaps = nearest(rows, points, SQEUCLIDEAN)
        owners = np.where(gaps < least, start + labels, owners)
        least = np.minimum(gaps, least)
    owners[places] = np.arange(len(leaves))
    # A row that is no leaf lends its weight to the nearest leaf, and joins its cluster.
    clusters = average_linkage(distances, np.bincount(owners, rows.weights), k)
    return _most_central(rows, clusters[owners])


def average_linkage(distances: Array, weights: Array, k: int) -> Array:
    """Each point's cluster, from 0 to `k` - 1. Overwrites the (n, n) `distances`.

    Follows a chain of nearest neighbours until two are each other's, which takes O(n²) in all.
    """
    count = len(weights)
    weights = weights.astype(float)
    for row in range(count):  # Rounding must not make a cycle of nearest neighbours.
        distances[row, :row] = distances[:row, row]
    np.fill_diagonal(distances, np.inf)
    merges: list[tuple[float, int, int]] = []
    chain = [0]
    while len(merges) < count - 1:
        last = chain[-1]
        nearest = int(distances[last].argmin())
        if len(chain) == 1 or distances[last, nearest] < distances[last, chain[-2]]:
            chain.append(nearest)
            continue
        gone, kept = chain.pop(), chain.pop()
        merges.append((distances[gone, kept], gone, kept))
        pair = [gone, kept]
        mean = (weights[pair, None] * distances[pair]).sum(axis=0) / weights[pair].sum()
        distances[kept] = distances[:, kept] = mean
        distances[gone] = distances[:, gone] = np.inf
        weights[kept] += weights[gone]
        chain = chain or [kept]
    labels = np.arange(count)
    for _, gone, kept in sorted(merges)[: count - k]:
        labels[labels == labels[gone]] = labels[kept]
    return np.unique(labels, return_inverse=True)[1]


def _most_central(rows: Block, labels: Array) -> Array:
    """The place of the member of each cluster that is nearest its mean."""
    means = available_sums(rows, labels, rows.weights, labels.max() + 1).means(0.0)
    distances = to_own_center(rows, means, labels, SQEUCLIDEAN)
    least = np.full(len(means), np.inf)
    np.minimum.at(least, labels, distances)
    # Both members of a pair are equally near, and rounding should not decide between them.
    tied = np.flatnonzero(distances <= least[labels] * (1 + 1e-6))
    return tied[np.unique(labels[tied], return_index=True)[1]]


#: (distinct complete rows in the order of their keys, k, seed) -> the places of k of them
MODES: dict[str, Callable[[Block, int, int], Array]] = {
    "maximin": partial(_seed_rows, spread_rows.maximin),
    "random": partial(_seed_rows, spread_rows.random_rows),
    "k-means++": partial(_seed_rows, spread_rows.kmeans_plus_plus),
    "k-medoids++": _medoids,
    "upgma": _upgma,
}
