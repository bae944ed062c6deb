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

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from sparkproto.algorithms.clustering.geometry import Geometry, Means
from sparkproto.algorithms.clustering.refine import StopRule
from sparkproto.algorithms.seeding.swap_search import SwapSearch
from sparkproto.kernels.arrays import Array, is_sparse, row_squares, split_holes
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.formulas import inverse_root
from sparkproto.kernels.distance.to_centers import pairwise
from sparkproto.kernels.hashing import derive_seed

#: Standard errors by which a valley must fall short.
SIGNIFICANT = 3.0
_HALVINGS = 3
_STEPS = 12  # bins between two prototypes; half as many again lie beyond each
_WIDTHS = (2, 3, 4, 6)  # of the windows, in bins
# An outer window with less than this share of the fullest may be mere background, which is flat.
# The middle one then has to fall short of that window itself.
_BACKGROUND = 0.05
_FIRST_KS = (2, 3, 4, 6, 9)
_SETTLE = StopRule(max_iter=10, tol=1e-3)


def valley_depth(geometry: Geometry, rows: Block, most: int, seed: int) -> float:
    """In standard errors, the valley between two of up to `most` prototypes.

    `rows` are distinct. Each is one observation, so scaling the weights changes nothing.
    """
    if len(rows) < 2:
        return 0.0
    random = np.random.default_rng(derive_seed(seed, "halves"))
    rows = _unrounded(rows.reweighted(rows.weights / rows.weights.max()), random)
    if geometry.metric == "cosine":
        scales = inverse_root(row_squares(split_holes(rows.values)[0]))
        rows = replace(rows, values=sparse.dia_array((scales, 0), (len(rows),) * 2) @ rows.values)
    depths = [_cross_checked(rows, most, random)]
    if 0 < depths[0] < 2 * SIGNIFICANT:
        # A close case should not hang on how the rows happened to be halved.
        depths += [_cross_checked(rows, most, random) for _ in range(_HALVINGS - 1)]
    return float(np.mean(depths))


def _unrounded(rows: Block, random: np.random.Generator) -> Block:
    """Spread each value over its feature's step, or the gaps in a rating scale would be valleys.

    A feature with just two values has no step: that gap is real.
    """
    if is_sparse(rows.values):
        return rows
    gaps = np.diff(np.sort(rows.values, axis=0), axis=0)
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    steps[(gaps > 0).sum(axis=0) < 2] = 0.0
    return replace(rows, values=rows.values + steps * (random.random(rows.values.shape) - 0.5))


def _cross_checked(rows: Block, most: int, random: np.random.Generator) -> float:
    order = random.permutation(len(rows))
    halves = rows.take(order[::2]), rows.take(order[1::2])
    shortfall = variance = 0.0
    for choosing, counting in (halves, halves[::-1]):
        if valley := _likeliest_valley(choosing, most, int(random.integers(1 << 62))):
            windows = _windows(counting, *_project(counting, valley.ends), valley.radius)
            found = _shortfalls(windows[valley.width], valley.starts)
            shortfall, variance = shortfall + found[0].item(), variance + found[1].item()
    return shortfall / np.sqrt(variance) if variance else 0.0


@dataclass(frozen=True)
class _Valley:
    ends: Array  #: (2, d) the prototypes that the line runs through
    radius: float  #: squared, of the tube around the line
    width: int
    starts: Array  #: (3, 1) the first bins of the left, middle and right windows


def _likeliest_valley(rows: Block, most: int, seed: int) -> _Valley | None:
    best, found = 0.0, None
    for ends in _neighbours(rows, most, seed):
        places, offsets = _project(rows, ends)
        # A tube keeps out other clusters, which would fill the valley when seen from the side.
        beside = offsets[np.abs(places - 0.5) < 1]
        for radius in (np.inf, *(np.quantile(beside, [0.5, 0.2]) if len(beside) else ())):
            for width, windows in _windows(rows, places, offsets, radius).items():
                shortfalls, variances = _shortfalls(windows, _placings(width))
                depths = np.round(shortfalls * inverse_root(variances), 9)
                if depths.max() > best:
                    starts = _placings(width)[:, [depths.argmax()]]
                    best, found = depths.max(), _Valley(ends, radius, width, starts)
    return found


def _neighbours(rows: Block, most: int, seed: int) -> Iterator[Array]:
    """Each prototype with its nearest, from quick clusterings of growing k."""
    searcher = SwapSearch(Means(), rows, seed)
    centers = searcher.greedy(1)
    for k in sorted({min(k, most) for k in (*_FIRST_KS, most)}):
        centers = searcher.refined(searcher.grow(centers, k - len(centers)), _SETTLE).centers
        gaps = pairwise(Block.of(centers), centers, "sqeuclidean")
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
    first, second = pairwise(rows, ends, "sqeuclidean").T
    places = 0.5 + (first - second) / (2 * length)
    # Rounding must not decide which of the rows that lie on the line are in a tube.
    return places, np.maximum(first - places**2 * length, 1e-9 * squares.sum())


def _windows(rows: Block, places: Array, offsets: Array, radius: float) -> dict[int, Array]:
    """For each width, Σ w and its variance Σ w² in every run of that many bins, (2, runs)."""
    bins = np.floor((places + 0.5) * _STEPS + 1e-6)
    inside = (offsets <= radius) & (bins >= 0) & (bins < 2 * _STEPS)
    bins, weights = bins[inside].astype(np.intp), rows.weights[inside]
    binned = [np.bincount(bins, weights**power, 2 * _STEPS) for power in (1, 2)]
    return {
        width: np.array([np.convolve(sums, np.ones(width), "valid") for sums in binned])
        for width in _WIDTHS
    }


@cache
def _placings(width: int) -> Array:
    """The first bins of every three windows in a row that do not overlap, (3, m)."""
    starts = np.indices((2 * _STEPS - width + 1,) * 3).reshape(3, -1)
    return starts[:, (np.diff(starts, axis=0) >= width).all(axis=0)]


def _shortfalls(windows: Array, starts: Array) -> tuple[Array, Array]:
    """By how much each middle window holds less than one cluster would, and the variance of it."""
    outer = np.maximum(windows[0, starts[::2]], 1e-100)
    shares = np.diff(starts, axis=0)[::-1] / (starts[2] - starts[0])
    lesser = np.arange(2)[:, None] == outer.argmin(axis=0)
    shares = np.where(outer.min(axis=0) < _BACKGROUND * windows[0].max(), lesser, shares)
    least = 1 / (shares / outer).sum(axis=0)
    slopes = shares * (least / outer) ** 2
    variances = (slopes**2 * windows[1, starts[::2]]).sum(axis=0) + windows[1, starts[1]]
    return least - windows[0, starts[1]], variances
