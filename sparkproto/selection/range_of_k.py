"""Fits for a whole range of k, from one sample."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sparkproto.cluster.fit import Recipe
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.refine import CONVERGED, POLISH, ROUGH, Fit, cheaper, refine
from sparkproto.cluster.seeding.seeder import topped_up
from sparkproto.cluster.seeding.swap_search import (
    SwapSearch,
    sample_size,
    search_sample,
    weighted_by_coverage,
)
from sparkproto.cluster.weighted_sample import Guide, subsample
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, together
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import nearest_two
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile
from sparkproto.core.progress import tracked

_logger = logging.getLogger(__name__)

#: These bound the time of the searches, of which there is one for each k.
_SEARCH_ROWS, _SEARCH_VALUES = 5000, 100_000
_ROWS_PER_CLUSTER = 40  #: at least, so that a cluster of a tenth of the usual size is still seen
_EFFORT = 25_000_000  #: for each k, in the search's units of work; its neighbours help it too
_FULL_EFFORT_K = 5  #: Past it the effort falls as 1 / k, like what one swap can gain.
#: A k is out of the running under this share of an earlier k's silhouette. Past `_FULL_EFFORT_K`,
#: the credit of the fine silhouette makes up for no more.
_MIN_SILHOUETTE_SHARE = 0.75
MAIN_SHARE = 0.75  #: of the weight: a cluster with so much decides the mean silhouette


@dataclass(frozen=True)
class Drafts:
    """A fit for each k. Those in `unfinished` were fitted to `sample` alone."""

    fits: dict[int, Fit]
    #: For such a k, the plan that refines its fit on all the rows.
    unfinished: dict[int, Callable[[], Plan[Fit]]] = field(default_factory=dict)
    sample: Block | None = None


def sweep(recipe: Recipe, profile: Profile, ks: Sequence[int], skims: bool = False) -> Plan[Drafts]:
    """Fit each of the ascending `ks`, with the default seeding in place of the recipe's.

    See `ladder` for `skims`.
    """
    seed = derive_seed(recipe.seed, "sweep")
    sample = yield from search_sample(recipe.geometry, profile, ks[-1], seed)
    is_whole = profile.rows <= sample_size(profile, ks[-1])
    ladders = [
        ladder(recipe.geometry, sample, ks, derive_seed(seed, restart), is_whole, skims)
        for restart in range(recipe.restarts)
    ]
    fits = {k: min((rungs[k] for rungs in ladders), key=lambda fit: fit.cost) for k in ks}
    unfinished: dict[int, Callable[[], Plan[Fit]]] = {
        k: partial(_best_refined, recipe, k, [rungs[k].centers for rungs in ladders]) for k in ks
    }
    # Passes over a small table are cheap, and a cluster that the sample left empty needs them.
    at_once = [k for k in ks if (is_whole and fits[k].converged) or not is_filled(fits[k], k)]
    finished = yield from together([unfinished.pop(k)() for k in at_once])
    return Drafts(fits | dict(zip(at_once, finished, strict=True)), unfinished, sample)


def is_filled(fit: Fit, k: int) -> bool:
    return np.count_nonzero(fit.sizes) == k


def ladder(
    geometry: Geometry,
    sample: Block,
    ks: Sequence[int],
    seed: int,
    is_whole: bool = False,
    skims: bool = False,
) -> dict[int, Fit]:
    """A fit to `sample` at each of the ascending `ks`, with fewer centers if they match every row.

    On the way up each search starts from the one before. On the way down each result is compared
    with the next, less its most useless center, so that one lucky search helps its neighbours.
    If it `skims`, a k that no silhouette would choose gets no swaps, and is not `converged`.
    """
    rows = _search_rows(geometry, sample, ks[-1], seed)
    searcher = SwapSearch(geometry, weighted_by_coverage(rows), seed)
    fits: dict[int, Fit] = {}
    centers = searcher.greedy(ks[0])
    silhouettes, skimmed = [0.0], list[int]()
    for k in tracked(ks, "values of k"):
        grown = searcher.grow(centers, k - len(centers))
        if k > _FULL_EFFORT_K and silhouettes[-1] < _MIN_SILHOUETTE_SHARE * max(silhouettes):
            fits[k] = searcher.contender(grown, ROUGH)
            skimmed.append(k)
        else:
            fits[k] = searcher.improve(grown, _EFFORT * min(_FULL_EFFORT_K / k, 1))
        if skims and fits[k].weights.max() < MAIN_SHARE * fits[k].weights.sum():
            silhouettes.append(rough_silhouette(rows, fits[k].centers, geometry.metric))
        centers = fits[k].centers
        _logger.info("k=%d: cost %.8g on the sample", k, fits[k].cost)
    if fits[ks[-1]].sizes.min() == 1:
        # Among very many features, a new center may stay on the one row that it was put on. The
        # cells of a fresh start do part the groups, and the way down hands that to every k.
        fits[ks[-1]] = cheaper(fits[ks[-1]], searcher.contender(searcher.start(ks[-1]), ROUGH))
    if searcher.is_stuck:
        fits = {k: cheaper(fits[k], searcher.contender(searcher.start(k), ROUGH)) for k in ks}
    for k, above in zip(ks[-2::-1], ks[:0:-1], strict=True):
        pruned = searcher.contender(searcher.prune(fits[above].centers, k), ROUGH)
        fits[k] = cheaper(fits[k], pruned)
    polisher = SwapSearch(geometry, sample, derive_seed(seed, "polish"))
    stop = CONVERGED if is_whole and rows is sample else POLISH
    searched = [k for k in ks if k not in skimmed]
    for own, rule in ((searched, stop), (skimmed, ROUGH)):
        starts = [polisher.grow(fits[k].centers, k - len(fits[k].centers)) for k in own]
        fits.update(zip(own, polisher.all_refined(starts, rule), strict=True))
    return fits | {k: replace(fits[k], converged=False) for k in skimmed}


def rough_silhouette(rows: Block, centers: Array, metric: Metric) -> float:
    """In one pass, with the root mean square of a row's distances to a cluster for their mean."""
    own, near, other, far = nearest_two(rows, centers, metric)
    near, far = metric.squares(near), metric.squares(far)
    sizes = np.bincount(own, minlength=len(centers))[own]
    weights = np.bincount(own, rows.weights, len(centers))
    variances = np.bincount(own, rows.weights * near, len(centers)) / np.where(weights, weights, 1)
    inside = (near + variances[own]) * sizes / np.maximum(sizes - 1, 1)
    outside = far + variances[other]
    ratios = np.divide(
        inside, outside, out=np.ones(len(rows)), where=(sizes > 1) & (outside > inside)
    )
    return 1 - float(np.average(np.sqrt(ratios), weights=rows.weights))


def _search_rows(geometry: Geometry, sample: Block, k: int, seed: int) -> Block:
    """Fewer rows than a single search takes, as there is a search for every k."""
    affordable = int(_SEARCH_VALUES * len(sample) / sample.size)
    size = max(min(_SEARCH_ROWS, affordable), _ROWS_PER_CLUSTER * k)
    if len(sample) <= 1.5 * size:  # Drawing fewer would cost about what it saves.
        return sample
    rough = SwapSearch(geometry, sample, derive_seed(seed, "rough")).greedy(k)
    guide = Guide.measured(geometry, rough, sample)
    return subsample(sample, size, derive_seed(seed, "rows"), guide)


def _best_refined(recipe: Recipe, k: int, starts: Sequence[Array]) -> Plan[Fit]:
    def refined(centers: Array) -> Plan[Fit]:
        centers = yield from topped_up(recipe.geometry, centers, k)
        return (yield from refine(recipe.geometry, centers, recipe.stop, f"k={k}"))

    fits = yield from together([refined(centers) for centers in starts])
    return min(fits, key=lambda fit: fit.cost)
