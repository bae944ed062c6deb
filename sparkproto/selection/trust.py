"""Whether to believe a clustering: its stability and separation, and the verdict that follows.

A cluster's stability is the mean, over the refits, of its Jaccard similarity to the refit's cluster
that is most like it. Everything here runs on a sample in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import Literal, TypeAlias

import numpy as np

from sparkproto.cluster.geometry import Geometry, Means
from sparkproto.cluster.mixture.classes import Classes
from sparkproto.cluster.mixture.search import Search
from sparkproto.cluster.mixture.shaping import FRESH_CLASSES
from sparkproto.cluster.seeding.swap_search import refits_at_once, refitted, sample_size
from sparkproto.cluster.weighted_sample import Labeller, draw_observations
from sparkproto.columns.smoothing import ColumnKinds, unrounded
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile, available_sums
from sparkproto.selection.separation import Gaps, find_gaps

REFITS = 20  #: in a round; they leave a standard error of 0.035 at worst
_ROUND_CENTERS = 1000  #: that one round may place, which bounds the time for many clusters
_MIN_REFITS = 5  #: in a round, so that their spread can be judged
_MAX_ROUNDS = 5  #: which leave a standard error of 0.015 where the refits swing between two layouts

Verdict: TypeAlias = Literal["groups", "segments", "unstable", "few rows", "one cluster"]

#: Hennig (2007) calls a cluster stable from 0.75 and highly stable from 0.85. Slices of a round
#: cloud often reach the first, so the bar lies between the two.
STABLE = 0.8
#: A stability that is this near the bar is a close call: a few other rows can move it as far.
CLOSE = 0.05
#: A cluster with so similar a match has come back, and only its border has moved.
_SAME_CLUSTER = 0.9
#: Rows a cluster, on average, below which no gap could be told from chance.
_MIN_ROWS_PER_CLUSTER = 10
#: The sample is clustered again for each refit, so wide rows get fewer, within these bounds.
_REFIT_VALUES, _REFIT_ROWS = 250_000, (2000, 5000)
#: With so many rows for each number, chance stretches no direction by more than a quarter.
_ROWS_PER_DIRECTION = 20
_SAMPLED_PER_CLUSTER = 150  #: at least; with fewer, a shallow gap is not significant


def resampled_matches(
    geometry: Geometry,
    rows: Block,
    labels: Array,
    k: int,
    seed: int,
    shapes: Classes | None = None,
) -> Iterator[Array]:
    """For one resample after another, each cluster's similarity to its best match, (k,).

    Each row is one observation. A refit starts afresh, since one that began at the fitted centers
    would mostly stay there. Clusters that have `shapes` are refitted as such a mixture.
    """
    at_once = refits_at_once(rows, k, REFITS)
    for first in count(step=at_once):
        seeds = [derive_seed(seed, "refit", first + refit) for refit in range(at_once)]
        samples = [_resampled(rows, np.random.default_rng(own_seed)) for own_seed in seeds]
        fits = refitted(geometry, samples, k, seeds[0])
        for drawn, centers, own_seed in zip(samples, fits, seeds, strict=True):
            if shapes is None:
                others = nearest_labels(rows, centers, geometry.metric)
                yield best_matches(labels, others, rows.weights, k)
            else:
                cut = nearest_labels(drawn, centers, geometry.metric)
                yield _mixture_matches(shapes, rows, labels, drawn, cut, own_seed)


def _mixture_matches(
    shapes: Classes, rows: Block, labels: Array, drawn: Block, cut: Array, seed: int
) -> Array:
    """EM on the `drawn` rows starts from their `cut` by prototypes, as an analysis does.

    The mixture may have come from another start, so those are tried until one leads back to it.
    """
    k, covariance = len(shapes), shapes.covariance
    search, judge = (Search.of(own, shapes.variables, True, seed) for own in (drawn, rows))
    others = search.starts(k, covariance, 0) if k <= FRESH_CLASSES else ()
    best = np.zeros(k)
    for start in chain([search.start(cut, covariance)], others):
        found = best_matches(labels, judge.labels(search.fit(start).classes), rows.weights, k)
        best = max(best, found, key=np.mean)
        if best.min() >= STABLE + CLOSE:
            break
    return best


def _untilted(shapes: Classes, rows: Block) -> Block | None:
    """The rows, with the continuous numbers made round within the classes. Holes are left out.

    None if the rows are too few: a covariance that fits their noise would make gaps of it.
    """
    values, numbers = to_dense(rows.values).copy(), shapes.variables.numbers
    fine = np.array(ColumnKinds.of(values.T[numbers], rows.weights).fine, dtype=np.intp)
    is_whole = ~np.isnan(values[:, numbers[fine]]).any(axis=1)
    if len(fine) < 2 or is_whole.sum() < _ROWS_PER_DIRECTION * len(fine):
        return None
    within = np.average(shapes.matrices, axis=0, weights=shapes.shares)[np.ix_(fine, fine)]
    lengths, axes = np.linalg.eigh(within)
    own = unrounded(values[:, numbers[fine]], np.random.default_rng(0))
    white = own / shapes.variables.unit[numbers[fine]] @ (axes / np.sqrt(lengths)) @ axes.T
    return Block.of(white[is_whole], rows.weights[is_whole], {"place": np.flatnonzero(is_whole)})


def _gaps_between_shapes(shapes: Classes, rows: Block, labels: Array, seed: int) -> Gaps | None:
    """Tilted groups may overlap along every line between their means, and still have a gap."""
    if shapes.is_diagonal or (white := _untilted(shapes, rows)) is None:
        return None
    places = white.extras["place"]
    labels = labels[places]
    centers = available_sums(white, labels, white.weights, len(shapes)).means(0.0)
    return find_gaps(Means(), white, labels, centers, seed, rows.take(places))


def settled_stability(matches: Iterator[Array], weights: Array, bar: float) -> Array:
    """Each cluster's stability, (k,), from as many `matches` as it takes to compare with `bar`.

    Rounds of refits go on while the mean by `weights` is within two standard errors of the bar.
    Half a round is enough if every cluster comes back in all of it.
    """
    size = min(max(_ROUND_CENTERS // len(weights), _MIN_REFITS), REFITS)
    found = list(islice(matches, max(size // 2, _MIN_REFITS)))
    if np.min(found) >= _SAME_CLUSTER:
        return np.mean(found, axis=0)
    for rounds in range(1, _MAX_ROUNDS + 1):
        found += islice(matches, rounds * size - len(found))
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


def as_shown(stability: float) -> float:
    """To the two decimals that a reader sees, which are the ones that are held against a bar."""
    return round(float(stability), 2)


def bar_after(earlier: str | None) -> float:
    """The stability that clusters need, given the verdict on much the same clusters before."""
    if earlier in ("groups", "segments"):
        return as_shown(STABLE - CLOSE)
    return as_shown(STABLE + CLOSE) if earlier == "unstable" else STABLE


@dataclass(frozen=True)
class Trust:
    """What resampling and the search for gaps found. The arrays have an entry for each cluster."""

    sizes: Array  #: rows
    weights: Array
    stability: Array  #: the mean Jaccard similarity to the best match in a resample
    group: Array  #: a number from 0, which clusters that overlap share
    is_gap_close: bool = False  #: see `Gaps`
    earlier: str | None = None  #: the verdict on much the same clusters, which a close call keeps

    @property
    def mean_stability(self) -> float:
        return as_shown(np.average(self.stability, weights=self.weights))

    @property
    def bar(self) -> float:
        """The stability that is needed. It is the usual one unless that would flip the verdict."""
        moved = bar_after(self.earlier)
        return STABLE if self._verdict(moved) == self._verdict(STABLE) else moved

    @property
    def stable(self) -> Array:
        return np.array([as_shown(own) for own in self.stability]) >= self.bar

    @property
    def groups(self) -> list[list[int]]:
        """The clusters that overlap. Gaps lie between these lists."""
        return [np.flatnonzero(self.group == own).tolist() for own in np.unique(self.group)]

    @property
    def separated(self) -> bool:
        """Whether there is any gap between clusters."""
        return len(self.groups) > 1

    @property
    def apart(self) -> Array:
        """Whether a cluster has a gap to every other."""
        return self.separated & (np.bincount(self.group)[self.group] == 1)

    @property
    def verdict(self) -> Verdict:
        """Distinct "groups", "segments" of a continuum, or why there is nothing to rely on."""
        return self._verdict(self.bar)

    @property
    def is_close_call(self) -> bool:
        """Whether slightly higher or lower bars would give another verdict."""
        lenient, strict = (self._verdict(as_shown(STABLE + step)) for step in (-CLOSE, CLOSE))
        return lenient != strict or (self.is_gap_close and self.verdict != "unstable")

    @property
    def is_held(self) -> bool:
        """Whether this is a close call that goes the way of the earlier verdict."""
        return self.is_close_call and self.verdict == self.earlier

    def _verdict(self, bar: float) -> Verdict:
        if len(self.sizes) == 1:
            return "one cluster"
        if not self.separated and self.sizes.sum() < _MIN_ROWS_PER_CLUSTER * len(self.sizes):
            return "few rows"
        if self.mean_stability < bar:
            return "unstable"
        return "groups" if self.separated else "segments"


def assess(
    geometry: Geometry,
    centers: Array,
    cluster_of: Labeller,
    seed: int,
    refits: int | None = None,
    earlier: str | None = None,
    shapes: Classes | None = None,
) -> Plan[Trust]:
    """Judge the clusters around `centers`, in three passes unless most rows are repeats.

    Without a number of `refits`, there are as many as the verdict needs. `earlier` is the verdict
    on much the same clusters, which a close call keeps. `shapes` are the classes of a mixture.
    """
    k = len(centers)
    counted = yield scan(_count_clusters, cluster_of, k)
    if counted is None:
        raise ValueError("every row is an outlier to this model, so there is no cluster to judge")
    profile, sizes, weights = counted
    if k == 1:
        return Trust(sizes, weights, np.ones(1), np.zeros(1, dtype=np.intp))
    size = int(np.clip(_REFIT_VALUES * profile.rows / profile.size, *_REFIT_ROWS))
    size = min(max(size, _SAMPLED_PER_CLUSTER * k), sample_size(profile, k))
    seed = derive_seed(seed, "trust")
    rows = yield from draw_observations(profile, cluster_of, weights, size, seed)
    labels = cluster_of(rows)
    matches = resampled_matches(geometry, rows, labels, k, seed, shapes)
    if refits:
        stability = np.mean(list(islice(matches, refits)), axis=0)
    else:
        stability = settled_stability(matches, weights, bar_after(earlier))
    gaps = find_gaps(geometry, rows, labels, centers, seed)
    if shapes is not None and gaps.group.max() < k - 1:
        other = _gaps_between_shapes(shapes, rows, labels, seed)
        gaps = other if other and other.group.max() > gaps.group.max() else gaps
    was_separated = {"groups": True, "segments": False, "few rows": False}.get(earlier or "")
    is_overturned = was_separated is not None and was_separated != gaps.group.any()
    group = gaps.rival if gaps.is_close and is_overturned else gaps.group
    return Trust(sizes, weights, stability, group, gaps.is_close, earlier)


def _count_clusters(block: Block, cluster_of: Labeller, k: int) -> tuple[Profile, Array, Array]:
    labels = cluster_of(block)
    sizes, weights = np.bincount(labels, minlength=k), np.bincount(labels, block.weights, k)
    return Profile.of(block), sizes, weights
