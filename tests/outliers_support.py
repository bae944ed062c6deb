"""Contaminated tables, and measures of what a fit made of them."""

import numpy as np

from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from tests.support import naive_distances

CONTAMINATIONS = ("one far row", "five scattered rows", "1% Cauchy", "5% uniform")


def contaminated(x, kind, seed=0):
    """Rows on [-1, 1], followed by far rows of this kind."""
    random, (rows, width) = np.random.default_rng(seed), x.shape
    directions = random.normal(size=(5, width))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    far = {
        "one far row": 999 * np.eye(1, width),
        "five scattered rows": directions * 10 ** random.uniform(2, 4, (5, 1)),
        "1% Cauchy": 10 * random.standard_cauchy((rows // 100, width)),
        "2% uniform": random.uniform(-20, 20, (rows // 50, width)),
        "5% uniform": random.uniform(-20, 20, (rows // 20, width)),
    }
    return np.vstack([x, far[kind]])


def lost_clusters(centers, truth):
    """The true centers that are nearest to none of `centers`."""
    return len(truth) - len(set(naive_distances(centers, truth, SQEUCLIDEAN).argmin(axis=1)))


def results_of(model, x):
    """What `transform` would add, without Spark."""
    return model.assignment.by_place.kernel()(Block.of(x))
