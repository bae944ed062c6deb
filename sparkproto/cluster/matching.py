"""Comparing two sets of prototypes, and numbering one like the other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import EUCLIDEAN, SQEUCLIDEAN, Metric
from sparkproto.core.distance.to_centers import nearest, pairwise

#: A cluster that split in two has both halves about equally near, and so has one that merged, or
#: that lies across an earlier border. Twice as near is a third of the way to the rival at most.
MIN_RIVAL_RATIO = 2.0


def centroid_index(found: ArrayLike, true: ArrayLike) -> int:
    """The number of misplaced prototypes: 0 if each true prototype has exactly one found one.

    Each prototype of one set is mapped to its nearest in the other, and those that nothing maps to
    are counted. The larger count of the two directions is returned. Both sets are (k, d).
    """
    sets = _comparable(found, true)
    return max(
        len(target) - len(np.unique(nearest(Block.of(source), target, SQEUCLIDEAN)[0]))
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
    distances = pairwise(Block.of(ours), theirs, EUCLIDEAN)
    return float(distances[linear_sum_assignment(distances)].sum())


def _comparable(found: ArrayLike, true: ArrayLike) -> tuple[Array, Array]:
    ours, theirs = np.asarray(found, dtype=float), np.asarray(true, dtype=float)
    for name, points in (("found", ours), ("true", theirs)):
        if points.ndim != 2 or not points.size or not np.isfinite(points).all():
            raise ValueError(f"{name} must be a non-empty list of rows of finite numbers")
    if ours.shape[1] != theirs.shape[1]:
        raise ValueError(f"found has {ours.shape[1]} features, but true has {theirs.shape[1]}")
    return ours, theirs


class Numbering(NamedTuple):
    numbers: Array  #: (k,) of the centers
    moved: Array  #: (k,) each center's distance from the earlier one of its number; NaN if new
    gone: Array  #: the earlier numbers that no center has
    issued: Array  #: a scalar: all numbers below it are in use, or once were


class Partners(NamedTuple):
    """For each center, the earlier one that is the same cluster."""

    places: Array  #: (k,) among the earlier centers; -1 if it has none
    distances: Array  #: (k,) not squared

    def only(self, kept: Array) -> Partners:
        return Partners(np.where(kept, self.places, -1), self.distances)


def partners(
    centers: Array, earlier: Array, metric: Metric, margin: float = MIN_RIVAL_RATIO
) -> Partners:
    """Two centers are partners if each is `margin` times as near to the other as to any rival.

    The rivals of a center are the other centers of its own model. `earlier` may have holes.
    """
    distances = pairwise(Block.of(earlier), centers, metric.unsquared)
    lengths = metric.unsquared.lengths(np.maximum(distances, 0.0))
    own = np.arange(len(centers))
    places = lengths.argmin(axis=0)
    is_mutual = lengths.argmin(axis=1)[places] == own
    rivals = np.minimum(_second_least(lengths.T), _second_least(lengths)[places])
    is_clear = margin * lengths[places, own] <= rivals
    return Partners(places, distances[places, own]).only(is_mutual & is_clear)


def numbered_like(found: Partners, numbers: Array, issued: int) -> Numbering:
    """Each center takes its partner's number among the earlier `numbers`.

    One without a partner takes a number from `issued` up, so that no number means two clusters.
    """
    is_new = found.places < 0
    given = np.where(is_new, issued + is_new.cumsum() - 1, numbers[found.places])
    moved = np.where(is_new, np.nan, found.distances)
    return Numbering(given, moved, np.setdiff1d(numbers, given), np.array(issued + is_new.sum()))


def _second_least(rows: Array) -> Array:
    if rows.shape[1] < 2:
        return np.full(len(rows), np.inf)
    return np.partition(rows, 1, axis=1)[:, 1]
