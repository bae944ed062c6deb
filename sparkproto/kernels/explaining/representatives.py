"""Which rows may represent their cluster, and in what order."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sparkproto.kernels.arrays import Array, row_sums, split_holes
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import Metric, nearest_labels, to_own_center
from sparkproto.kernels.outliers.rule import OutlierRule
from sparkproto.kernels.sizes.prices import Prices, cheapest_labels

_BITS = 30  # of a distance that count; the rest depend on the rows that share its block


@dataclass(frozen=True)
class Candidates:
    """A row kernel. Rows rank by `remoteness`, then by `key`; an infinite one does not qualify.

    A row with holes lies near every center, so each hole is charged its share of the cluster's
    usual distance, and a row must have more than half of the features. No outlier qualifies.
    """

    centers: Array
    metric: Metric
    usual: Array | None = None  #: (k,) without it, a hole costs what the row's own values do
    rule: OutlierRule = field(default_factory=OutlierRule)
    prices: Prices | None = None  #: of a model with size limits

    def __call__(self, block: Block) -> dict[str, Array]:
        block, is_outlier = self.rule.judge(block)
        if self.prices is None:
            labels = nearest_labels(block, self.centers, self.metric)
        else:
            labels = cheapest_labels(self.centers, self.metric, self.prices, block)
        remoteness = to_own_center(block, self.centers, labels, self.metric)
        if not block.complete:
            missing = row_sums(split_holes(block.values)[1]) / block.width
            power = 2 if self.metric == "euclidean" else 1  # so that the features add up
            own = remoteness**power
            whole = own / np.maximum(1 - missing, 0.5)
            charged = own + missing * (whole if self.usual is None else self.usual[labels] ** power)
            remoteness = np.where(missing < 0.5, charged ** (1 / power), np.inf)
        fractions, exponents = np.frexp(np.where(is_outlier, np.inf, remoteness))
        rounded = np.ldexp(np.rint(fractions * 2.0**_BITS), exponents - _BITS)
        return {"cluster": labels, "remoteness": rounded, "key": block.keys.view(np.int64)}


def best_rows(found: dict[str, Array], count: int) -> Array:
    """The indices of each cluster's `count` best among `Candidates`' results, in order."""
    order = np.lexsort((found["key"], found["remoteness"], found["cluster"]))
    clusters = found["cluster"][order]
    places = np.arange(len(order)) - clusters.searchsorted(clusters)
    return order[(places < count) & np.isfinite(found["remoteness"][order])]
