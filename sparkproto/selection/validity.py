"""The internal validity indices compared by Hämäläinen, Jauhiainen and Kärkkäinen (2017)."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.geometry import Geometry, Grouping
from sparkproto.cluster.label_prototypes import Labelled, prototypes
from sparkproto.core.arrays import Array, refuse_overflow
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan, together
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import pairwise, pairwise_tiles
from sparkproto.core.moments import Profile, Sums, available_sums
from sparkproto.selection import silhouette

#: Here the blurred silhouette. Choosing k adds credits to it that compare the whole range.
FINE = "fine"
LARGER_IS_BETTER = {
    "wg": True,
    "kce": False,
    "wb": False,
    "ch": True,
    "db": False,
    "pbm": True,
    "rt": False,
    "silhouette": True,
    FINE: True,
}
INDICES = tuple(name for name in LARGER_IS_BETTER if name != FINE)
_NEED_OVERALL = {"wb", "ch", "pbm"}

#: The value of each index, by name.
Scores = dict[str, float]


class Spread(NamedTuple):
    """How tightly each cluster's rows lie around its prototype."""

    weights: Array  #: (k,) Σ w
    costs: Array  #: (k,) Σ w·d
    ratios: Array  #: (k,) Σ w·d / (the distance to the nearest other prototype)
    sums: Sums | None  #: only for an exact silhouette


def score(
    geometry: Geometry,
    profile: Profile,
    clusterings: Sequence[Grouping],
    wanted: Sequence[str] = INDICES,
    sample_size: int = silhouette.SAMPLE_SIZE,
    seed: int = 0,
) -> Plan[list[Scores]]:
    """The `wanted` indices of several clusterings of the same rows, in shared passes.

    Each has at least two clusters, none of them empty. `geometry` places the prototype of all the
    rows; the distance is the clusterings' own.
    """
    is_exact = "silhouette" in wanted and clusterings[0].metric.sums_squares and profile.complete
    plans = []
    metric = clusterings[0].metric
    if is_exact or set(wanted) - {"silhouette", FINE}:
        plans.append(_from_prototypes(geometry, profile, clusterings, wanted, is_exact))
    sampled: dict[Metric, list[str]] = {}
    if "silhouette" in wanted and not is_exact:
        sampled[metric] = ["silhouette"]
    if FINE in wanted:  # Its credits are shares of distances, not of their squares.
        sampled.setdefault(metric.unsquared, []).append(FINE)
    for measure, names in sampled.items():
        plan = silhouette.from_sample(profile, clusterings, measure, sample_size, seed)
        plans.append(_named(plan, names))
    parts = yield from together(plans)
    rows = [ChainMap(*row) for row in zip(*parts, strict=True)]
    return [{name: row[name] for name in wanted} for row in rows]


def ranked(scores: dict[int, Scores], index: str) -> list[int]:
    """The numbers of clusters from best to worst by `index`; of equals, the smallest first."""
    sign = -1 if LARGER_IS_BETTER[index] else 1
    return sorted(scores, key=lambda k: (sign * scores[k][index], k))


def _named(silhouettes: Plan[Array], names: Sequence[str]) -> Plan[list[Scores]]:
    pairs = yield from silhouettes
    return [
        {name: float(blurred if name == FINE else plain) for name in names}
        for plain, blurred in pairs
    ]


def _from_prototypes(
    geometry: Geometry,
    profile: Profile,
    clusterings: Sequence[Grouping],
    wanted: Sequence[str],
    with_silhouette: bool,
) -> Plan[list[Scores]]:
    metric = clusterings[0].metric
    # Most indices never look at the prototype of all the rows, which can take passes to find.
    overall = profile.mean[None]
    if _NEED_OVERALL.intersection(wanted):
        overall = (yield from prototypes(geometry, profile)).centers
    whole = Labelled(overall, metric, "")
    total, spreads = yield scan(_score_clusters, whole, tuple(clusterings), with_silhouette)
    refuse_overflow(total)
    rows = [
        _indices(clusters.centers, metric, spread, overall, total)
        for clusters, spread in zip(clusterings, spreads, strict=True)
    ]
    if with_silhouette:
        pairs = zip(clusterings, spreads, strict=True)
        plans = [silhouette.from_moments(clusters, s.sums, s.costs) for clusters, s in pairs]
        for row, value in zip(rows, (yield from together(plans)), strict=True):
            row["silhouette"] = value
    return rows


def _indices(
    centers: Array, metric: Metric, spread: Spread, overall: Array, total: float
) -> Scores:
    """`overall` (1, d) is the prototype of all the rows and `total` its cost.

    Nothing is NaN: an index whose separation is zero has its worst value, whatever the cost.
    """
    k = len(centers)
    weight = spread.weights.sum()
    cost = spread.costs.sum()
    points = Block.of(centers)
    between = spread.weights @ pairwise(points, overall, metric)[:, 0]
    radii = spread.costs / spread.weights
    closest = np.inf
    farthest = 0.0
    overlap = 0.0
    for tile, gaps in pairwise_tiles(points, centers, metric):
        farthest = max(farthest, gaps.max())
        gaps[np.arange(len(gaps)), np.arange(k)[tile]] = np.inf
        closest = min(closest, gaps.min())
        overlap += _quotient(radii[tile, None] + radii, gaps, np.inf).max(axis=1).sum()
    values = {
        "wg": np.maximum(spread.weights - spread.ratios, 0.0).sum() / weight,
        "kce": k * cost,
        "wb": _quotient(k * cost, between, np.inf),
        "ch": _quotient(max(weight - k, 0.0) * between, (k - 1) * cost, 0.0),
        "db": overlap / k,
        "pbm": _quotient(farthest * total, k * cost, 0.0) ** 2,
        "rt": _quotient(cost / weight, closest, np.inf),
    }
    return {name: float(value) for name, value in values.items()}


def _quotient(above: Array | float, below: Array | float, undecided: float) -> Array:
    """x / 0 is infinite, and 0 / 0 is `undecided`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        quotient = np.divide(above, below)
    return np.where(np.isnan(quotient), undecided, quotient)


def _score_clusters(
    block: Block, whole: Labelled, clusterings: tuple[Grouping, ...], with_sums: bool
) -> tuple[float, tuple[Spread, ...]]:
    total = float(block.weights @ whole.measure(block, remember=False)[1])
    return total, tuple(_spread(block, clusters, with_sums) for clusters in clusterings)


def _spread(block: Block, clusters: Grouping, with_sums: bool) -> Spread:
    labels, own, other = silhouette.own_and_other(block, clusters, remember=with_sums)
    k = len(clusters.centers)
    weights = block.weights
    return Spread(
        np.bincount(labels, weights, k),
        np.bincount(labels, weights * own, k),
        np.bincount(labels, weights * _quotient(own, other, 1.0), k),
        available_sums(block, labels, weights, k) if with_sums else None,
    )
