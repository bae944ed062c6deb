"""How far one set of prototypes is from another."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import nearest, pairwise


def centroid_index(found: ArrayLike, true: ArrayLike) -> int:
    """The number of misplaced prototypes: 0 if each true prototype has exactly one found one.

    Each prototype of one set is mapped to its nearest in the other, and those that nothing maps to
    are counted. The larger count of the two directions is returned. Both sets are (k, d).
    """
    sets = _comparable(found, true)
    return max(
        len(target) - len(np.unique(nearest(Block.of(source), target, "sqeuclidean")[0]))
        for source, target in (sets, sets[::-1])
    )


def matched_prototype_distance(found: ArrayLike, true: ArrayLike) -> float:
    """The least sum of Euclidean distances with which two sets can be paired one to one.

    Both sets are (k, d). They must be equally large, or leaving a prototype out would look like a
    gain; `centroid_index` compares sets of different sizes.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    ours, theirs = _comparable(found, true)
    if len(ours) != len(theirs):
        raise ValueError(
            f"{len(ours)} prototypes cannot be paired with {len(theirs)}; "
            "centroid_index compares sets of different sizes"
        )
    distances = pairwise(Block.of(ours), theirs, "euclidean")
    return float(distances[linear_sum_assignment(distances)].sum())


def _comparable(found: ArrayLike, true: ArrayLike) -> tuple[Array, Array]:
    ours, theirs = np.asarray(found, dtype=float), np.asarray(true, dtype=float)
    for name, points in (("found", ours), ("true", theirs)):
        if points.ndim != 2 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"{name} must be a non-empty list of rows of finite numbers")
    if ours.shape[1] != theirs.shape[1]:
        raise ValueError(f"found has {ours.shape[1]} features, but true has {theirs.shape[1]}")
    return ours, theirs
