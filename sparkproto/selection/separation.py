"""Which clusters have a gap between them, and which are pieces of one cloud.

Every cluster starts as a group. Neighbouring groups are joined, closest first, unless the density
of their rows has a deep valley between them. One cloud thus ends as one group however it was cut:
it stays in pieces only if every test across some border errs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.cluster.geometry import Geometry
from sparkproto.columns.smoothing import LOW_FLOOR, ColumnKinds, normal_scores, smoothed, unrounded
from sparkproto.core.arrays import (
    Array,
    Matrix,
    is_sparse,
    row_sums,
    smallest,
    split_holes,
    tiles,
    to_dense,
)
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, nearest_labels, pairwise_tiles
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import available_sums
from sparkproto.selection.density_valley import (
    SIGNIFICANT,
    Count,
    as_points,
    cross_checked,
    likeliest_valley,
)

_NEIGHBOURS = 4  # that each group is tested against; further ones are met as the groups grow
_SIDE_ROWS = 1000  # of each side of a test, which show any valley that is deep enough to count
_DEPTH_MARGIN, _FLOOR_MARGIN = 0.5, 0.1  # about the noise of one test
_REPEATS = 4  # of a test that comes within two margins of the bar; they halve its noise
# Of sparse rows, the commonest features are looked at. A category of many levels is one column
# among them, and a test holds each column densely.
_SPARSE_FEATURES, _SPARSE_COLUMNS = 10_000, 500


class Gaps(NamedTuple):
    """Each cluster's group, (k,) from 0. Clusters that overlap share one."""

    group: Array
    rival: Array  #: the groups with the bar moved a little, the way that could change the answer

    @property
    def is_close(self) -> bool:
        """Whether a slightly higher or lower bar would decide if there is any gap."""
        return bool(self.group.any() != self.rival.any())


def find_gaps(geometry: Geometry, rows: Block, labels: Array, centers: Array, seed: int) -> Gaps:
    """Each row is one observation, and there are at least two `centers`.

    The clusters are taken in the order of their first rows, so their numbers do not matter.
    """
    first = np.full(len(centers), len(rows))
    np.minimum.at(first, labels, np.arange(len(rows)))
    order = first.argsort(kind="stable")
    labels, centers = order.argsort()[labels], centers[order]
    tests = _Tests(geometry, rows, labels, seed)
    groups = _joined(geometry, rows, labels, centers, partial(tests.parts, 0))
    strictness = 1 if np.ptp(groups) else -1
    rival = _joined(geometry, rows, labels, centers, partial(tests.parts, strictness))
    return Gaps(_from_zero(groups[order.argsort()]), _from_zero(rival[order.argsort()]))


def _from_zero(groups: Array) -> Array:
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups))}
    return np.array([numbers[group] for group in groups])


def _joined(
    geometry: Geometry, rows: Block, labels: Array, centers: Array, parts: Callable[..., bool]
) -> Array:
    groups = np.arange(len(centers))
    # Nothing shows that a cluster without rows stands apart.
    is_seen = np.isin(groups, labels)
    if not is_seen.all():
        closest = nearest_labels(Block.of(centers[~is_seen]), centers[is_seen], geometry.metric)
        groups[~is_seen] = groups[is_seen][closest]
    while groups.min() < groups.max():
        before = groups.copy()
        for a, b in _closest(_borders(geometry, rows, centers, labels, groups), groups):
            first, second = (tuple(np.flatnonzero(groups == groups[c]).tolist()) for c in (a, b))
            # Two large groups may curl around each other, and still have a gap where they are
            # closest. A gap may also show only with the rows that lie behind the two clusters.
            if first != second and not (parts((a,), (b,)) or parts(first, second)):
                groups[[*first, *second]] = groups[a]
        if (groups == before).all():
            break
    return groups


def _borders(
    geometry: Geometry, rows: Block, centers: Array, labels: Array, groups: Array
) -> list[list[int]]:
    """The pairs of clusters that face each other across groups, from the most crowded border."""
    k = len(centers)
    other, nearness = np.empty(len(rows), np.intp), np.empty(len(rows))
    for tile, distances in pairwise_tiles(rows, centers, geometry.metric):
        near = distances.min(axis=1)
        distances[groups[labels[tile], None] == groups] = np.inf
        other[tile], far = smallest(distances)
        nearness[tile] = near / np.maximum(far, 1e-300)
    codes = np.minimum(labels, other) * k + np.maximum(labels, other)
    codes, border = np.unique(codes, return_inverse=True)
    # The power leaves only the rows that are close to a border to count.
    order = np.argsort(-np.bincount(border, rows.weights * nearness**4), kind="stable")
    return np.column_stack(np.divmod(codes[order], k)).tolist()


def _closest(borders: list[list[int]], groups: Array) -> list[list[int]]:
    """The most crowded border between each group and each of its closest neighbours."""
    chosen: dict[frozenset[int], list[int]] = {}
    met: Counter[int] = Counter()
    for border in borders:
        pair = frozenset(groups[border].tolist())
        if pair not in chosen and min(met[group] for group in pair) < _NEIGHBOURS:
            chosen[pair] = border
            met.update(pair)
    return list(chosen.values())


class _Tests:
    """Tests for a gap between two sets of clusters, each made once."""

    def __init__(self, geometry: Geometry, rows: Block, labels: Array, seed: int) -> None:
        self._random = np.random.default_rng(derive_seed(seed, "gaps"))
        values = as_points(geometry, rows).values
        if is_sparse(values):
            values, self._kinds = _commonest_columns(values, rows.weights)
        else:
            self._kinds = ColumnKinds.of(values.T, rows.weights)
        values = _with_unrounded(values, self._kinds.fine, self._random)
        self._rows = replace(rows, values=values).reweighted(rows.weights / rows.weights.max())
        holes = row_sums(split_holes(values)[1])
        self._labels = labels
        self._available = np.maximum(values.shape[1] - holes, 1)
        self._known: dict[frozenset[tuple[int, ...]], tuple[float, float]] = {}

    def parts(self, strictness: int, first: tuple[int, ...], second: tuple[int, ...]) -> bool:
        """A `strictness` of 1 or -1 moves the bar by the margin of a close call."""
        pair = frozenset([first, second])
        if pair not in self._known:
            members = [np.isin(self._labels, clusters) for clusters in (first, second)]
            found = [self._test(*members) if min(side.sum() for side in members) > 1 else (0, 1)]
            if _is_gap(found[0], -2) and not _is_gap(found[0], 2):
                found += [self._test(*members) for _ in range(_REPEATS - 1)]
            self._known[pair] = tuple(np.mean(found, axis=0))
        return _is_gap(self._known[pair], strictness)

    def _between(self, first: Array, second: Array) -> Array:
        """The other rows that lie as near the middle of the two sides as the sides' own do.

        Without them, a third cluster that is wedged between the two would look like a gap.
        """
        rows, inside = self._rows, first | second
        ends = _means(rows.take(inside), second[inside].astype(np.intp))
        middle = ends.mean(axis=0, keepdims=True)
        distances = nearest(rows, middle, SQEUCLIDEAN)[1] / self._available
        return ~inside & (distances < min(np.median(distances[side]) for side in (first, second)))

    def _thinned(self, members: Array) -> Block:
        rows = self._rows.take(self._random.permutation(np.flatnonzero(members))[:_SIDE_ROWS])
        return rows.reweighted(rows.weights * max(members.sum() / _SIDE_ROWS, 1))

    def _test(self, first: Array, second: Array) -> tuple[float, float]:
        parts = [self._thinned(side) for side in (first, second, self._between(first, second))]
        rows = Block.concat(parts)
        kinds, random = self._kinds, self._random
        sides = np.repeat([0, 1, 2], [len(part) for part in parts])
        numbers = [to_dense(rows.values[:, kinds.fine])]
        coarse = to_dense(rows.values[:, kinds.coarse])
        numbers += [smoothed(column, rows.weights, random) for column in coarse.T]

        def measure(choosing: Array, counting: Array) -> Count:
            ends = _means(rows.take(choosing), sides[choosing])
            columns = np.column_stack([*numbers, *self._category_scores(rows, ends[1] - ends[0])])
            smooth = replace(rows, values=columns)
            half = smooth.take(choosing)
            ends = _means(half, sides[choosing])
            if (ends[0] == ends[1]).all():
                return Count()
            valley = likeliest_valley(half, [ends], parting=True)
            return valley.count(smooth.take(counting)) if valley else Count()

        return cross_checked(measure, len(rows), random)

    def _category_scores(self, rows: Block, line: Array) -> list[Array]:
        """Each category as one Gaussian column, its values in the order in which `line` meets them.

        The one that differs most is left out if there are numbers, since it may only be a banding
        of one of them.
        """
        lengths = [(np.linalg.norm(line[own]), own) for own in self._kinds.categories]
        lengths.sort(key=lambda entry: -entry[0])
        values = rows.values.tocsc() if is_sparse(rows.values) else rows.values
        return [
            normal_scores(values[:, own] @ line[own] / length, rows.weights, self._random)
            for length, own in lengths[1 if self._kinds.fine else 0 :]
            if length > 0
        ]


def _commonest_columns(values: Matrix, weights: Array) -> tuple[Matrix, ColumnKinds]:
    """Sparse rows cut down to their commonest columns, and the kinds of what is left."""
    values = sparse.csc_array(values)
    counts = (abs(values) > 0).sum(axis=0)
    features = np.sort(np.argsort(-counts, kind="stable")[:_SPARSE_FEATURES])
    runs = (to_dense(values[:, features[tile]]).T for tile in tiles(len(features), len(weights)))
    kinds = ColumnKinds.of(chain.from_iterable(runs), weights)
    columns = [[at] for at in (*kinds.fine, *kinds.coarse)] + kinds.categories
    columns.sort(key=lambda own: -counts[features[own]].sum())
    kept = sorted(chain.from_iterable(columns[:_SPARSE_COLUMNS]))
    return sparse.csr_array(values[:, features[kept]]), kinds.among(kept)


def _with_unrounded(values: Matrix, features: list[int], random: np.random.Generator) -> Matrix:
    spread = unrounded(to_dense(values[:, features]), random)
    if not is_sparse(values):
        values = np.array(values)
        values[:, features] = spread
        return values
    others = np.setdiff1d(np.arange(values.shape[1]), features)
    both = sparse.csr_array(sparse.hstack([values[:, others], sparse.csr_array(spread)]))
    return both[:, np.argsort([*others, *features])]


def _is_gap(valley: tuple[float, float], strictness: int) -> bool:
    depth, floor = valley
    is_deep = depth >= SIGNIFICANT + strictness * _DEPTH_MARGIN
    return is_deep and floor <= LOW_FLOOR - strictness * _FLOOR_MARGIN


def _means(rows: Block, sides: Array) -> Array:
    """The means of sides 0 and 1, (2, d). The two agree in a feature that either side lacks."""
    means = available_sums(rows, sides, rows.weights, 3).means(np.nan)[:2]
    return np.nan_to_num(np.where(np.isnan(means), means[::-1], means))
