"""Whether each cluster comes back when the rows are resampled and clustered again (Hennig 2007).

A cluster's stability is the mean, over the refits, of its Jaccard similarity to the refit's cluster
that is most like it. Everything here runs on a sample in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from sparkproto.algorithms.clustering.geometry import Geometry
from sparkproto.algorithms.clustering.stopping import (
    GLANCE,
    POLISH,
    StopRule,
)
from sparkproto.algorithms.seeding.swap_search import SwapSearch, weighted_by_coverage
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import nearest_labels
from sparkproto.kernels.hashing import derive_seed

REFITS = 20
_ROUND_CENTERS = 1000  # that one round of refits may place, so that many clusters get fewer refits
_FEWEST_REFITS = 5
_MOST_ROUNDS = 5  # which leave a standard error of 0.015 where the refits swing between two layouts


def resampled_matches(
    geometry: Geometry, rows: Block, labels: Array, k: int, seed: int
) -> Iterator[Array]:
    """For one resample after another, each cluster's similarity to its best match, (k,).

    Each row is one observation. A refit starts afresh, since one that began at the fitted centers
    would mostly stay there.
    """
    for refit in count():
        own_seed = derive_seed(seed, "refit", refit)
        drawn = _resampled(rows, np.random.default_rng(own_seed))
        search = SwapSearch(geometry, weighted_by_coverage(drawn), own_seed)
        # The few swaps that a refit can afford may miss a small far cluster. Greedy seeds don't.
        start = search.better([search.start(k), search.greedy(k)], k, GLANCE)
        centers = search.improve(start, effort=0).centers
        centers = (
            SwapSearch(geometry, drawn, own_seed)
            .refined(centers, StopRule(POLISH.max_iter))
            .centers
        )
        yield best_matches(labels, nearest_labels(rows, centers, geometry.metric), rows.weights, k)


def settled_stability(matches: Iterator[Array], weights: Array, bar: float) -> Array:
    """Each cluster's stability, (k,), from as many `matches` as it takes to compare with `bar`.

    Rounds of refits go on while the mean by `weights` is within two standard errors of the bar.
    """
    size = min(max(_ROUND_CENTERS // len(weights), _FEWEST_REFITS), REFITS)
    found: list[Array] = []
    for _ in range(_MOST_ROUNDS):
        found += islice(matches, size)
        means = np.average(found, axis=1, weights=weights)
        if abs(means.mean() - bar) > 2 * means.std(ddof=1) / np.sqrt(len(means)):
            break
    return np.mean(found, axis=0)


def best_matches(labels: Array, others: Array, weights: Array, k: int) -> Array:
    """The Jaccard similarity of each cluster to its best match among `others`, (k,).

    It is 0 for a cluster without rows.
    """
    cells, cell_of_row = np.unique(others.astype(np.int64) * k + labels, return_inverse=True)
    other, own = np.divmod(cells, k)
    shared = np.bincount(cell_of_row, weights)
    joint = np.bincount(labels, weights)[own] + np.bincount(others, weights)[other] - shared
    best = np.zeros(k)
    np.maximum.at(best, own, np.minimum(shared / joint, 1.0))
    return best


def _resampled(rows: Block, random: np.random.Generator) -> Block:
    """A bootstrap sample: a row that is drawn twice has twice its weight."""
    draws = np.bincount(random.integers(len(rows), size=len(rows)), minlength=len(rows))
    return rows.reweighted(rows.weights * draws).take(draws > 0).merged()
