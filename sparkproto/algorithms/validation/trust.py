"""Whether to believe a clustering: its stability and its separation, from one sample."""

from __future__ import annotations

from itertools import islice

import numpy as np

from sparkproto.algorithms.clustering.geometry import Geometry
from sparkproto.algorithms.sampling.observations import Labeller, draw_observations
from sparkproto.algorithms.seeding.swap_search import sample_size
from sparkproto.algorithms.validation.separation import find_gaps
from sparkproto.algorithms.validation.stability import resampled_matches, settled_stability
from sparkproto.algorithms.validation.verdict import Trust, bar_after
from sparkproto.dataset import Plan, scan
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.hashing import derive_seed
from sparkproto.kernels.statistics.moments import Profile

_SAMPLE_VALUES = 250_000
_SAMPLE_ROWS = (2000, 5000)  # the fewest and the most
_ROWS_A_CLUSTER = 150


def assess(
    geometry: Geometry,
    centers: Array,
    cluster_of: Labeller,
    seed: int,
    refits: int | None = None,
    earlier: str | None = None,
) -> Plan[Trust]:
    """Judge the clusters around `centers`, in three passes unless most rows are repeats.

    Without a number of `refits`, there are as many as the verdict needs. `earlier` is the verdict
    on much the same clusters, which a close call keeps.
    """
    k = len(centers)
    counted = yield scan(_count_clusters, cluster_of, k)
    if counted is None:
        raise ValueError("every row is an outlier to this model, so there is no cluster to judge")
    profile, sizes, weights = counted
    if k == 1:
        return Trust(sizes, weights, np.ones(1), np.zeros(1, dtype=np.intp))
    size = int(np.clip(_SAMPLE_VALUES * profile.rows / profile.size, *_SAMPLE_ROWS))
    size = min(max(size, _ROWS_A_CLUSTER * k), sample_size(profile, k))
    seed = derive_seed(seed, "trust")
    rows = yield from draw_observations(profile, cluster_of, weights, size, seed)
    labels = cluster_of(rows)
    matches = resampled_matches(geometry, rows, labels, k, seed)
    if refits:
        stability = np.mean(list(islice(matches, refits)), axis=0)
    else:
        stability = settled_stability(matches, weights, bar_after(earlier))
    gaps = find_gaps(geometry, rows, labels, centers, seed)
    was_separated = {"groups": True, "segments": False, "few rows": False}.get(earlier or "")
    is_overturned = was_separated is not None and was_separated != gaps.group.any()
    group = gaps.rival if gaps.is_close and is_overturned else gaps.group
    return Trust(sizes, weights, stability, group, gaps.is_close, earlier)


def _count_clusters(block: Block, cluster_of: Labeller, k: int) -> tuple[Profile, Array, Array]:
    labels = cluster_of(block)
    return (
        Profile.of(block),
        np.bincount(labels, minlength=k),
        np.bincount(labels, block.weights, k),
    )
