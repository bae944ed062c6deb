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


@dataclass(frozen=True)
class Valley:
    ends: Array  #: (2, d) the prototypes that the line runs through
    radius: float  #: squared, of the tube around the line
    width: int
    starts: Array  #: (3, 1) the first bins of the left, middle and right windows

    def count(self, rows: Block) -> Count:
        windows = _windows(rows, *_project(rows, self.ends), self.radius)[self.width]
        shortfall, variance = _shortfalls(windows, self.starts)
        left, middle, right = windows[0, self.starts[:, 0]]
        return Count(shortfall.item(), variance.item(), middle, min(left, right))


def likeliest_valley(rows: Block, lines: Iterable[Array], parting: bool = False) -> Valley | None:
    """The windows that look most like a valley, on any of the `lines` through two prototypes.

    A `parting` valley lies well between the two, and its floor is far below both rims.
    """
    best = 0.0
    found = None
    for ends in lines:
        places, offsets = _project(rows, ends)
        # A tube keeps out other clusters, which would fill the valley when seen from the side.
        beside = offsets[np.abs(places - 0.5) < 1]
        for radius in (np.inf, *(np.quantile(beside, [0.5, 0.2]) if len(beside) else ())):
            for width, windows in _windows(rows, places, offsets, radius).items():
                starts = _placings(width, parting)
                if parting:
                    left, middle, right = windows[0].take(starts)
                    starts = starts[:, middle <= LOW_FLOOR * np.minimum(left, right)]
                    if not starts.size:
                        continue
                shortfalls, variances = _shortfalls(windows, starts)
                depths = np.round(shortfalls * inverse_root(variances), 9)
                if depths.max() > best:
                    best = depths.max()
                    found = Valley(ends, radius, width, starts[:, [depths.argmax()]])
    return found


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


def _windows(rows: Block, places: Array, offsets: Array, radius: float) -> dict[int, Array]:
    """For each width, Σ w and its variance Σ w² in every run of that many bins, (2, runs)."""
    bins = np.floor((places + 0.5) * _SEARCH.bins + 1e-6)
    inside = (offsets <= radius) & (bins >= 0) & (bins < 2 * _SEARCH.bins)
    bins = bins[inside].astype(np.intp)
    weights = rows.weights[inside]
    binned = [np.bincount(bins, weights**power, 2 * _SEARCH.bins) for power in (1, 2)]
    return {
        width: np.array([np.convolve(sums, np.ones(width), "valid") for sums in binned])
        for width in _SEARCH.window_bins
    }


@cache
def _placings(width: int, parting: bool) -> Array:
    """The first bins of every three windows in a row that do not overlap, (3, m)."""
    starts = np.indices((2 * _SEARCH.bins - width + 1,) * 3).reshape(3, -1)
    if parting:
        starts = starts[:, np.abs(starts[1] + width / 2 - _SEARCH.bins) <= _SEARCH.bins / 3]
    return starts[:, (np.diff(starts, axis=0) >= width).all(axis=0)]


def _shortfalls(windows: Array, starts: Array) -> tuple[Array, Array]:
    """By how much each middle window holds less than one cluster would, and the variance of it."""
    outer = np.maximum(windows[0, starts[::2]], 1e-100)
    shares = np.diff(starts, axis=0)[::-1] / (starts[2] - starts[0])
    lesser = np.arange(2)[:, None] == outer.argmin(axis=0)
    shares = np.where(
        outer.min(axis=0) < _SEARCH.background_share * windows[0].max(), lesser, shares
    )
    least = 1 / (shares / outer).sum(axis=0)
    slopes = shares * (least / outer) ** 2
    variances = (slopes**2 * windows[1, starts[::2]]).sum(axis=0) + windows[1, starts[1]]
    return least - windows[0, starts[1]], variances
