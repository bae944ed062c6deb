"""How a fitted clustering scores an encoded row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.sizes.prices import Prices, cheapest
from sparkproto.core.arrays import Array, split_holes
from sparkproto.core.block import Block
from sparkproto.core.distance.to_centers import (
    TIE,
    Metric,
    nearest,
    nearest_labels,
    pairwise,
    to_own_center,
)
from sparkproto.core.moments import ClusterTotals

RESULTS = ("cluster", "distance", "outlier", "score")


def excesses(block: Block, centers: Array, metric: Metric) -> Array:
    """(n, k) by how much each squared distance exceeds the row's least."""
    squares = pairwise(block, centers, metric) ** power_to_square(metric)
    return squares - squares.min(axis=1, keepdims=True)


def power_to_square(metric: Metric) -> int:
    return 1 if metric in ("sqeuclidean", "cosine") else 2


def softened(excess: Array, temperature: float) -> Array:
    """(n, k) probabilities. At twice their variance, they are those of equal, round Gaussians."""
    with np.errstate(over="ignore"):
        odds = np.exp(-excess / max(temperature, 1e-300))
    return odds / odds.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class RowResults:
    """A row kernel: from a block to an array for each of the `wanted` results.

    Those in `RESULTS` are (n,). "nearest" brings "nearest_distances", and both are (n, count).
    "probability" is (n, issued), and "coverage" (n,).
    """

    centers: Array
    metric: Metric
    rule: OutlierRule
    usual: Array | None  #: (k,) from `usual_distances`; without it every score is NaN
    wanted: Sequence[str] = RESULTS
    labels_of: Callable[[Block], Array] | None = None  #: if not the nearest center
    prices: Prices | None = None  #: of a model with size limits
    numbers: Array | None = None  #: (k,) what to call the clusters, if not by their places
    count: int = 1  #: of the nearest
    temperature: float = 0.0  #: of the probabilities
    issued: int = 0  #: every cluster's number is below this
    column_of: Array | None = None  #: (d,) the column that each feature comes from, if not its own
    tie: float = TIE  #: see `first_least`

    def __call__(self, block: Block) -> dict[str, Array]:
        results: dict[str, Array] = {}
        if "outlier" in self.wanted:
            rows, results["outlier"] = self.rule.judge(block)
        else:
            rows = self.rule.without_codes(block)
        if "nearest" in self.wanted:
            few, distances = cheapest(
                rows, self.centers, self.metric, self.prices, self.count, self.tie
            )
            results |= {"nearest": self.numbered(few), "nearest_distances": distances}
        if "nearest" in self.wanted and self.labels_of is None:
            labels, results["distance"] = few[:, 0], distances[:, 0]
        elif {"distance", "score"}.isdisjoint(self.wanted):
            labels = self.labels(rows)
        else:
            labels, results["distance"] = self.measure(rows)
        if "score" in self.wanted:
            results["score"] = self._scores(labels, results["distance"])
        if "probability" in self.wanted:
            results["probability"] = self._probabilities(rows, labels)
        if "coverage" in self.wanted:
            results["coverage"] = self._coverage(rows)
        results["cluster"] = self.numbered(labels)
        extra = ["nearest_distances"] * ("nearest" in self.wanted)
        return {name: results[name] for name in (*self.wanted, *extra)}

    def clusters(self, block: Block) -> Array:
        return self.numbered(self.labels(self.rule.without_codes(block)))

    def measure(self, rows: Block) -> tuple[Array, Array]:
        """The place of each row's center, and its distance. The codes are holes already."""
        if self.prices is not None:
            labels, distances = cheapest(rows, self.centers, self.metric, self.prices, tie=self.tie)
            return labels[:, 0], distances[:, 0]
        if self.labels_of is None:
            return nearest(rows, self.centers, self.metric, self.tie)
        labels = self.labels_of(rows)
        return labels, to_own_center(rows, self.centers, labels, self.metric)

    def numbered(self, labels: Array) -> Array:
        return labels if self.numbers is None else self.numbers.astype(np.int32)[labels]

    def labels(self, rows: Block) -> Array:
        if self.prices is not None:
            return self.measure(rows)[0]
        if self.labels_of is None:
            return nearest_labels(rows, self.centers, self.metric, self.tie)
        return self.labels_of(rows)

    def _probabilities(self, rows: Block, labels: Array) -> Array:
        """A row that was kept from its nearest center is as unlikely there as it was nearer."""
        excess = excesses(rows, self.centers, self.metric)
        excess = np.abs(excess - np.take_along_axis(excess, labels[:, None], axis=1))
        found = np.zeros((len(rows), self.issued))
        found[:, self.numbered(np.arange(len(self.centers)))] = softened(excess, self.temperature)
        return found

    def _coverage(self, rows: Block) -> Array:
        if rows.complete:
            return np.ones(len(rows))
        columns = np.arange(rows.width) if self.column_of is None else self.column_of
        is_first = np.diff(columns, prepend=-1) > 0
        return 1 - split_holes(rows.values)[1] @ is_first.astype(float) / is_first.sum()

    def _scores(self, labels: Array, distances: Array) -> Array:
        if self.usual is None:
            return np.full(len(labels), np.nan)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = np.where(distances > 0, distances / self.usual[labels], 0.0)
        return np.sqrt(ratios) if self.metric in ("sqeuclidean", "cosine") else ratios


def usual_distances(costs: Array, weights: Array) -> Array:
    """Each cluster's mean distance. One without any spread gets the mean over all clusters."""
    overall = costs.sum() / weights.sum()
    means = costs / np.where(weights > 0, weights, 1.0)
    return np.where(means > 1e-12 * overall, means, overall)


def cluster_costs(block: Block, results: RowResults) -> tuple[Array, Array]:
    """The cost and the weight of each cluster's rows that are not outliers."""
    rows, k = results.rule.inliers(block), len(results.centers)
    labels, distances = results.measure(rows)
    return np.bincount(labels, rows.weights * distances, k), np.bincount(labels, rows.weights, k)


def cluster_totals(block: Block, results: RowResults) -> ClusterTotals:
    found = replace(results, wanted=("cluster", "distance", "outlier"), numbers=None)(block)
    k = len(results.centers)
    return ClusterTotals.of(block, found["cluster"], found["distance"], found["outlier"], k)


def total_cost(block: Block, centers: Array, metric: Metric) -> float:
    return float(block.weights @ nearest(block, centers, metric)[1])


def model_cost(block: Block, results: RowResults) -> float:
    return float(block.weights @ results.measure(results.rule.without_codes(block))[1])
