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
from sparkproto.columns.smoothing import LOW_FLOOR, ColumnKinds, smoothed, unrounded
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
from sparkproto.selection.category_scores import Categories
from sparkproto.selection.contact import crowd_at_contact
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
# A test within two margins of the bar is made again. If the two disagree, so many halve the noise.
_REPEATS = 4
# Of sparse rows, the commonest features are looked at. A category of many levels is one column
# among them, and a test holds each column densely.
_SPARSE_FEATURES, _SPARSE_COLUMNS = 10_000, 500
_NO_VALLEY = (0.0, 1.0)  #: its depth and its floor


class Gaps(NamedTuple):
    """Each cluster's group, (k,) from 0. Clusters that overlap share one."""

    group: Array
    rival: Array  #: the groups with the bar moved a little, the way that could change the answer

    @property
    def is_close(self) -> bool:
        """Whether a slightly higher or lower bar would decide if there is any gap."""
        return bool(self.group.any() != self.rival.any())


def find_gaps(
    geometry: Geometry,
    rows: Block,
    labels: Array,
    centers: Array,
    seed: int,
    original: Block | None = None,
) -> Gaps:
    """Each row is one observation, and there are at least two `centers`.

    The clusters are taken in the order of their first rows, so their numbers do not matter.
    If the `rows` were stretched, clusters that touch among the `original` ones overlap too.
    """
    first = np.full(len(centers), len(rows))
    np.minimum.at(first, labels, np.arange(len(rows)))
    order = first.argsort(kind="stable")
    labels, centers = order.argsort()[labels], centers[order]
    tests = _Tests(geometry, rows, labels, seed, original)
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

    def __init__(
        self, geometry: Geometry, rows: Block, labels: Array, seed: int, original: Block | None
    ) -> None:
        self._random = np.random.default_rng(derive_seed(seed, "gaps"))
        values = as_points(geometry, rows).values
        if is_sparse(values):
            values, self._kinds = _commonest_columns(values, rows.weights)
        else:
            self._kinds = ColumnKinds.of(values.T, rows.weights)
        values = _with_unrounded(values, self._kinds.fine, self._random)
        self._rows = replace(rows, values=values).reweighted(rows.weights / rows.weights.max())
        self._views = [self._rows] if original is None else [self._rows, original]
        self._categories = Categories.of(self._rows, self._kinds.categories)
        holes = row_sums(split_holes(values)[1])
        self._labels = labels
        self._available = np.maximum(values.shape[1] - holes, 1)
        self._known: dict[frozenset[tuple[int, ...]], tuple[float, float]] = {}

    def parts(self, strictness: int, first: tuple[int, ...], second: tuple[int, ...]) -> bool:
        """A `strictness` of 1 or -1 moves the bar by the margin of a close call."""
        pair = frozenset([first, second])
        if pair not in self._known:
            sides = [np.isin(self._labels, own) for own in (first, second)]
            valley = self._valley(*sides)
            is_bend = _is_gap(valley, -1) and any(
                crowd_at_contact(view, *sides) >= valley[1] + LOW_FLOOR for view in self._views
            )
            self._known[pair] = _NO_VALLEY if is_bend else valley
        return _is_gap(self._known[pair], strictness)

    def _valley(self, first: Array, second: Array) -> tuple[float, float]:
        """The depth and the floor of the valley between the rows of two masks."""
        if min(first.sum(), second.sum()) < 2:
            return _NO_VALLEY
        sides = [np.flatnonzero(own) for own in (first, second, self._between(first, second))]
        found = [self._test(sides)]
        if _is_gap(found[0], -2) and not _is_gap(found[0], 2):
            found.append(self._test(sides))
            if any(_is_gap(found[0], bar) != _is_gap(found[1], bar) for bar in (-1, 0, 1)):
                found += [self._test(sides) for _ in range(_REPEATS - 2)]
        return tuple(np.mean(found, axis=0))

    def _between(self, first: Array, second: Array) -> Array:
        """The other rows that lie as near the middle of the two sides as the sides' own do.

        Without them, a third cluster that is wedged between the two would look like a gap.
        """
        rows, inside = self._rows, first | second
        ends = _means(rows, np.select([first, second], [0, 1], 2))
        middle = ends.mean(axis=0, keepdims=True)
        distances = nearest(rows, middle, SQEUCLIDEAN)[1] / self._available
        return ~inside & (distances < min(np.median(distances[side]) for side in (first, second)))

    def _test(self, members: list[Array]) -> tuple[float, float]:
        """`members` are the places of the rows of the two sides, and of those between them."""
        kinds, random = self._kinds, self._random
        drawn = [random.permutation(own)[:_SIDE_ROWS] for own in members]
        places = np.concatenate(drawn)
        sides = np.repeat([0, 1, 2], [len(own) for own in drawn])
        stands_for = np.array([max(len(own) / _SIDE_ROWS, 1) for own in members])
        rows = self._rows.take(places)
        rows = rows.reweighted(rows.weights * stands_for[sides])
        coarse = to_dense(rows.values[:, kinds.coarse]).T
        smooth = [smoothed(column, rows.weights, random) for column in coarse]
        numbers = np.column_stack([to_dense(rows.values[:, kinds.fine]), *smooth])
        categories = self._categories.among(places, rows.weights)

        def measure(choosing: Array, counting: Array) -> Count:
            columns = numbers
            if kinds.categories:
                chosen_sides = sides.copy()
                chosen_sides[counting] = 2
                ends = _means(rows, chosen_sides)
                scores, gaps = categories.along(ends[1] - ends[0], random)
                is_kept = gaps > 0
                if kinds.fine:  # The one that differs most may only be a banding of a number.
                    is_kept[gaps.argmax()] = False
                columns = np.hstack([numbers, scores[is_kept].T])
            points = replace(rows, values=columns)
            half = points.take(choosing)
            ends = _means(half, sides[choosing])
            if (ends[0] == ends[1]).all():
                return Count()
            valley = likeliest_valley(half, [ends], parting=True)
            return valley.count(points.take(counting)) if valley else Count()

        return cross_checked(measure, len(rows), random)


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
