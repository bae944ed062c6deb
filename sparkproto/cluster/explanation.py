"""Why a row is in its cluster and not in the next best, column by column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkproto.cluster.assignment import Assignment
from sparkproto.core.arrays import Array, tiles, to_dense, zero_holes
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.spark.row_results import to_arrow

#: Rows are explained in runs that stay in the processor's cache, but of at least this many.
_LEAST_RUN_ROWS = 8192


def outlier_parts(assignment: Assignment, rows: Block) -> Array:
    """(n, d) each feature's share of the squared way from the nearest region of ordinary rows."""
    region = assignment.rule.region
    centers = region.centers if region else assignment.centers
    gaps = zero_holes(to_dense(rows.values) - centers[nearest_labels(rows, centers, SQEUCLIDEAN)])
    squares = (gaps / np.abs(gaps).max(axis=1, keepdims=True, initial=1e-300)) ** 2
    return squares / np.maximum(squares.sum(axis=1, keepdims=True), 1.0)


@dataclass(frozen=True)
class Explainer:
    """A row kernel, which adds to the results of `scoring`.

    "reasons" is (n, columns), and with `lists_rest` has one more entry. "outlierReasons" has a list
    for each outlier, and is null for the other rows.
    """

    assignment: Assignment
    scoring: Callable[..., dict[str, Any]]  #: the assignment's `RowResults`
    starts: Array  #: each column's first feature
    lists_rest: bool

    def __call__(self, block: Block) -> dict[str, Any]:
        rows, is_outlier = self.assignment.rule.judge(block)
        places, rivals = np.empty((2, len(rows)), np.int32)
        leads = np.empty(len(rows))
        reasons = np.empty((len(rows), len(self.starts) + self.lists_rest))
        for run in tiles(len(rows), rows.width, least=_LEAST_RUN_ROWS):
            found = self.assignment.contest(rows.take(run))
            places[run], rivals[run], leads[run] = found.places, found.rivals, found.leads
            reasons[run, : len(self.starts)] = self._by_column(found.parts)
            if self.lists_rest:
                reasons[run, -1] = found.rest
        causes = np.empty((0, len(self.starts)))
        if is_outlier.any():
            causes = self._by_column(outlier_parts(self.assignment, rows.take(is_outlier)))
        return self.scoring(block, places) | {
            "runnerUp": self.assignment.numbered(rivals),
            "lead": leads,
            "reasons": reasons,
            "outlierReasons": to_arrow(causes, is_outlier),
        }

    def _by_column(self, parts: Array) -> Array:
        is_same = len(self.starts) == parts.shape[1]
        return parts if is_same else np.add.reduceat(parts, self.starts, axis=1)
