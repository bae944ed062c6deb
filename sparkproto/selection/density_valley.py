"""Whether rows hold more than one cluster: is there a valley in their density?

Validity indices never suggest one cluster, so a hierarchy needs this to know where to stop.

Take three equally wide windows on a line. If the rows come from one Gaussian, uniform, exponential
or Student distribution, however it is stretched, the middle window holds at least the harmonic mean
of the outer two, weighted by their nearness. (Such measures are (-1)-concave.) The same is true of
any convex part of them, such as a prototype's cell or a tube around the line, so earlier splits do
not spoil the test. A valley is a middle window that holds less.

Half of the rows choose the line and the windows that look most like a valley, and the other half
count them, so that the search cannot pass off noise as a finding. Then the halves change places.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Geometry, Means
from sparkproto.cluster.refine import ROUGH
from sparkproto.cluster.seeding.swap_search import SwapSearch
from sparkproto.columns.smoothing import LOW_FLOOR, unrounded
from sparkproto.core.arrays import Array, is_sparse, split_holes
from sparkproto.core.block import Block
from sparkproto.core.dataset import merge
from sparkproto.core.distance.formulas import inverse_root, unit_rows
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import pairwise
from sparkproto.core.hashing import derive_seed

#: Standard errors by which a valley must fall short. A normal error passes that once in 740 times.
SIGNIFICANT = 3.0


@dataclass(frozen=True)
class _Search:
    """Where valleys are looked for. Other rows test the choice, so it does not bias the test."""

    trial_ks: tuple[int, ...] = (2, 3, 4, 6, 9)  #: give the lines; each is about 1.5 times the last
    bins: int = 12  #: between two prototypes; half as many again lie beyond each
    window_bins: tuple[int, ...] = (2, 3, 4, 6)  #: from a sixth of the way between them to a half
    tube_shares: tuple[float, ...] = (0.5, 0.2)  #: of the rows: the nearer half, and the core
    #: An outer window with less than this share of the fullest may be mere background, which is
    #: flat. The middle one then has to fall short of that window itself.
    background_share: float = 0.05
    halvings: int = 3  #: of the rows, which are averaged in a close case


_SEARCH = _Search()


def valley_depth(geometry: Geometry, rows: Block, most: int, seed: int) -> float:
    """In standard errors, the valley between two of up to `most` prototypes.

    `rows` are distinct. Each is one observation, so scaling the weights changes nothing.
    """
    if len(rows) < 2:
        return 0.0
    random = np.random.default_rng(derive_seed(seed, "halves"))
    rows = rows.reweighted(rows.weights / rows.weights.max())
    if not is_sparse(rows.values):
        rows = replace(rows, values=unrounded(rows.values, random))
    rows = as_points(geometry, rows)

    def measure(choosing: Array, counting: Array) -> Count:
        half = rows.take(choosing)
        valley = likeliest_valley(half, _neighbours(half, most, int(random.integers(1 << 62))))
        return valley.count(rows.take(counting)) if valley else Count()

    return cross_checked(measure, len(rows), random)[0]


def as_points(geometry: Geometry, rows: Block) -> Block:
    """`rows` placed so that straight lines suit the geometry: at length 1 under cosine distance."""
    return unit_rows(rows) if geometry.metric.is_directional else rows


class Count(NamedTuple):
    """What some rows say of a valley that other rows chose."""

    shortfall: float = 0.0
    variance: float = 0.0  #: of the shortfall
    floor: float = 0.0  #: the weight in the middle window
    rim: float = 0.0  #: the weight in the emptier outer window

    @property
    def depth(self) -> float:
        return self.shortfall / np.sqrt(self.variance) if self.variance else 0.0


def cross_checked(
    measure: Callable[[Array, Array], Count], rows: int, random: np.random.Generator
) -> tuple[float, float]:
    """A valley's depth in standard errors, and the density of its floor against its lower rim.

    `measure` gets the indices of the rows that choose, and of those that count.
    """

    def halved() -> Count:
        order = random.permutation(rows)
        return merge(measure(order[::2], order[1::2]), measure(order[1::2], order[::2]))

    counts = [halved()]
    if 0 < counts[0].depth < 2 * SIGNIFICANT:
        # A close case should not hang on how the rows happened to be halved.
        counts += [halved() for _ in range(_SEARCH.halvings - 1)]
    total = reduce(merge, counts)
    depth = float(np.mean([count.depth for count in counts]))
    return depth, total.floor / total.rim if total.rim else 1.0


class _Placings(NamedTuple):
    """Ways to place three equally wide windows in a row, so that they do not overlap."""

    windows: Array  #: (3, m) the left, middle and right one, as columns of `_window_bins`
    shares: Array  #: (2, m) of the outer windows, by their nearness to the middle one

    def take(self, places: Array) -> _Placings:
        return _Placings(self.windows[:, places], self.shares[:, places])


@dataclass(frozen=True)
class Valley:
    ends: Array  #: (2, d) the prototypes that the line runs through
    radius: float  #: squared, of the tube around the line
    placing: _Placings  #: a single one

    def count(self, rows: Block) -> Count:
        sums = _window_sums(rows, *_project(rows, self.ends), np.array([self.radius]))
        shortfall, variance = _shortfalls(sums, np.zeros(1, dtype=np.intp), self.placing)
        left, middle, right = sums[0, 0, self.placing.windows[:, 0]]
        return Count(shortfall.item(), variance.item(), middle, min(left, right))


def likeliest_valley(rows: Block, lines: Iterable[Array], parting: bool = False) -> Valley | None:
    """The windows that look most like a valley, on any of the `lines` through two prototypes.

    A `parting` valley lies well between the two, and its floor is far below both rims.
    """
    placings = _placings(parting)
    best = 0.0
    found = None
    for ends in lines:
        places, offsets = _project(rows, ends)
        radii = _tube_radii(offsets[np.abs(places - 0.5) < 1])
        sums = _window_sums(rows, places, offsets, radii)
        left, middle, right = sums[0].take(placings.windows, axis=1).swapaxes(0, 1)
        if parting:
            is_low = middle <= LOW_FLOOR * np.minimum(left, right)
        else:
            is_low = middle < np.maximum(left, right)
        tubes, low = np.divmod(np.flatnonzero(is_low), is_low.shape[1])
        shortfalls, variances = _shortfalls(sums, tubes, placings.take(low))
        depths = np.round(shortfalls * inverse_root(variances), 9)
        if depths.max(initial=0.0) > best:
            deepest = depths.argmax()
            best = depths[deepest]
            found = Valley(ends, radii[tubes[deepest]], placings.take(low[[deepest]]))
    return found


def _tube_radii(offsets: Array) -> Array:
    """A tube keeps out other clusters, which would fill the valley when seen from the side."""
    if not len(offsets):
        return np.array([np.inf])
    ranks = np.arange(len(offsets))
    quantiles = np.interp(np.multiply(_SEARCH.tube_shares, ranks[-1]), ranks, np.sort(offsets))
    return np.array([np.inf, *quantiles])


def _neighbours(rows: Block, most: int, seed: int) -> Iterator[Array]:
    """Each prototype with its nearest, from quick clusterings of growing k."""
    searcher = SwapSearch(Means(), rows, seed)
    centers = searcher.greedy(1)
    for k in sorted({min(k, most) for k in (*_SEARCH.trial_ks, most)}):
        centers = searcher.refined(searcher.grow(centers, k - len(centers)), ROUGH).centers
        gaps = pairwise(Block.of(centers), centers, SQEUCLIDEAN)
        gaps[gaps == 0] = np.inf
        pairs = {(min(a, b), max(a, b)) for a, b in enumerate(gaps.argmin(axis=1))}
        yield from (centers[[a, b]] for a, b in sorted(pairs) if np.isfinite(gaps[a, b]))


def _project(rows: Block, ends: Array) -> tuple[Array, Array]:
    """Each row's place on the line, where the ends are 0 and 1, and its squared distance from it.

    A row whose holes hide most of the line's direction has no place (NaN).
    """
    squares = (ends[1] - ends[0]) ** 2
    length = np.full(len(rows), squares.sum())
    if not rows.complete:
        length -= split_holes(rows.values)[1] @ squares
        length[length < 0.499 * squares.sum()] = np.nan
    first, second = pairwise(rows, ends, SQEUCLIDEAN).T
    places = 0.5 + (first - second) / (2 * length)
    # Rounding must not decide which of the rows that lie on the line are in a tube.
    return places, np.maximum(first - places**2 * length, 1e-9 * squares.sum())


@cache
def _window_bins() -> Array:
    """(bins, widths × bins) ones for the bins of each window, by its width and its first bin."""
    count = 2 * _SEARCH.bins
    own, width, first = np.ix_(range(count), _SEARCH.window_bins, range(count))
    is_inside = (first <= own) & (own < first + width) & (first + width <= count)
    return is_inside.reshape(count, -1).astype(np.float64)


def _window_sums(rows: Block, places: Array, offsets: Array, radii: Array) -> Array:
    """Σ w and its variance Σ w² in every window of the tube of each radius, (2, tubes, windows)."""
    bins = np.floor((places + 0.5) * _SEARCH.bins + 1e-6)
    count = 2 * _SEARCH.bins
    binned = np.empty((2, len(radii), count))
    is_on_line = (bins >= 0) & (bins < count)
    for tube, radius in enumerate(radii):
        inside = np.flatnonzero(is_on_line & (offsets <= radius))
        own, weights = bins[inside].astype(np.intp), rows.weights[inside]
        binned[0, tube] = np.bincount(own, weights, count)
        binned[1, tube] = np.bincount(own, weights**2, count)
    return binned @ _window_bins()


@cache
def _placings(parting: bool) -> _Placings:
    count, parts = 2 * _SEARCH.bins, []
    for place, width in enumerate(_SEARCH.window_bins):
        starts = np.indices((count - width + 1,) * 3).reshape(3, -1)
        if parting:
            starts = starts[:, np.abs(starts[1] + width / 2 - _SEARCH.bins) <= _SEARCH.bins / 3]
        parts.append(place * count + starts[:, (np.diff(starts, axis=0) >= width).all(axis=0)])
    windows = np.hstack(parts)
    return _Placings(windows, np.diff(windows, axis=0)[::-1] / (windows[2] - windows[0]))


def _shortfalls(sums: Array, tubes: Array, placings: _Placings) -> tuple[Array, Array]:
    """By how much each middle window holds less than one cluster would, and the variance of it.

    Each of the m `placings` is in one of the m `tubes`.
    """
    count = 2 * _SEARCH.bins
    windows = tubes * sums.shape[2] + placings.windows
    weights, variances = sums.reshape(2, -1).take(windows, axis=1)
    fullest = sums[0].reshape(-1, count).max(axis=1)[windows[1] // count]
    outer = np.maximum(weights[::2], 1e-100)
    is_background = np.minimum(*outer) < _SEARCH.background_share * fullest
    shares = np.where(is_background, [outer[0] <= outer[1], outer[0] > outer[1]], placings.shares)
    least = 1 / (shares / outer).sum(axis=0)
    slopes = shares * (least / outer) ** 2
    return least - weights[1], (slopes**2 * variances[::2]).sum(axis=0) + variances[1]
