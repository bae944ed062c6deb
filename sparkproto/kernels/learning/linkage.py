"""Average linkage (UPGMA) of weighted points. SciPy's takes no weights."""

from __future__ import annotations

import numpy as np

from sparkproto.kernels.arrays import Array


def average_linkage(distances: Array, weights: Array, k: int) -> Array:
    """Each point's cluster, from 0 to `k` - 1. Overwrites the (n, n) `distances`.

    Follows a chain of nearest neighbours until two are each other's, which takes O(n²) in all.
    """
    count, weights = len(weights), weights.astype(float)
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
