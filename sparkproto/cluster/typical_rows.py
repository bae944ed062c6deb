"""Which rows may represent their cluster, and in what order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkproto.cluster.assignment import Assignment
from sparkproto.core.arrays import Array, rounded_to_bits, row_sums, split_holes
from sparkproto.core.block import Block
from sparkproto.core.distance.to_centers import to_own_center

_DISTANCE_BITS = 30  # that count; the later ones depend on the rows that share a block


@dataclass(frozen=True)
class Candidates:
    """A row kernel. Rows rank by `remoteness`, then by `key`; an infinite one does not qualify.

    A row with holes lies near every center, so each hole is charged its share of the cluster's
    usual distance, and a row must have more than half of the features. No outlier qualifies.
    """

    assignment: Assignment  #: without usual distances, a hole costs what a value does

    def __call__(self, block: Block) -> dict[str, Array]:
        model = self.assignment
        block, is_outlier = model.rule.judge(block)
        labels = model.places(block)
        remoteness = to_own_center(block, model.centers, labels, model.metric)
        if not block.complete:
            missing = row_sums(split_holes(block.values)[1]) / block.width
            power = 2 if model.metric.takes_root else 1  # so that the features add up
            own = remoteness**power
            whole = own / np.maximum(1 - missing, 0.5)
            charged = own + missing * (
                whole if model.usual is None else model.usual[labels] ** power
            )
            remoteness = np.where(missing < 0.5, charged ** (1 / power), np.inf)
        rounded = rounded_to_bits(np.where(is_outlier, np.inf, remoteness), _DISTANCE_BITS)
        keys = block.keys.view(np.int64)
        return {"cluster": model.numbered(labels), "remoteness": rounded, "key": keys}
