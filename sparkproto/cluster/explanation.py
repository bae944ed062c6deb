"""Why a row is in its cluster and not in the next best, column by column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.edits import Edited
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.core.arrays import Array, to_dense, zero_holes
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest_labels


class Contest(NamedTuple):
    rivals: Array  #: (n,) the place of each row's runner-up
    parts: Array  #: (n, d) each feature's part of the lead over it
    rest: Array  #: (n,) the part that belongs to no feature

    @property
    def leads(self) -> Array:
        return self.parts.sum(axis=1) + self.rest


def contest(assignment: Assignment, rows: Block) -> Contest:
    """After edits, the runner-up comes from the closest of the choices that placed the row."""
    if not isinstance(assignment, Edited):
        best = assignment.ranked(rows, 2)[0]
        places = _chosen(assignment, rows, best)
        rivals = np.where(best[:, 0] == places, best[:, 1], best[:, 0])
        return _lead(assignment, rows, places, rivals)
    places = assignment.places(rows)
    closest = Contest(places.copy(), np.zeros((len(rows), rows.width)), np.full(len(rows), np.inf))
    for chooser, inside, outcomes in assignment.choices(rows):
        own, each = rows.take(inside), np.arange(len(inside))
        order = chooser.ranked(own, outcomes.shape[1])[0]
        is_other = np.take_along_axis(outcomes, order, axis=1) != places[inside, None]
        rivals = order[each, is_other.argmax(axis=1)]
        found = _lead(chooser, own, _chosen(chooser, own, order), rivals)
        if isinstance(assignment.base, ByLikelihood) and chooser is not assignment.base:
            # A mixture's leads are log odds, as those of the pieces are at their temperature.
            found = found._replace(parts=found.parts / (chooser.temperature or 1.0))
        found = found._replace(rivals=outcomes[each, found.rivals])
        is_closer = is_other.any(axis=1) & (found.leads < closest.leads[inside])
        for whole, part in zip(closest, found, strict=True):
            whole[inside[is_closer]] = part[is_closer]
    return closest


def _chosen(assignment: Assignment, rows: Block, ranked: Array) -> Array:
    return ranked[:, 0] if assignment.takes_first_ranked else assignment.places(rows)


def _lead(assignment: Assignment, rows: Block, places: Array, rivals: Array) -> Contest:
    own, own_rest = assignment.parts(rows, places)
    other, other_rest = assignment.parts(rows, rivals)
    if not assignment.metric.takes_root:
        return Contest(rivals, other - own, other_rest - own_rest)
    # b - a = (b² - a²) / (b + a). A feature in which both centers agree then has no part.
    near, far = own.sum(axis=1, keepdims=True), other.sum(axis=1, keepdims=True)
    parts = (other * far - own * near) / np.where(near + far > 0, near + far, 1.0)
    return Contest(rivals, parts, other_rest - own_rest)


def outlier_parts(assignment: Assignment, rows: Block) -> Array:
    """(n, d) each feature's share of the squared way from the nearest region of ordinary rows."""
    region = assignment.rule.region
    centers = region.centers if region else assignment.centers
    gaps = zero_holes(to_dense(rows.values) - centers[nearest_labels(rows, centers, SQEUCLIDEAN)])
    squares = (gaps / np.abs(gaps).max(axis=1, keepdims=True, initial=1e-300)) ** 2
    return squares / np.maximum(squares.sum(axis=1, keepdims=True), 1.0)


def has_rest(assignment: Assignment) -> bool:
    """Whether anything but a row's features counts, as a price or a class's share does."""
    base = assignment.base if isinstance(assignment, Edited) else assignment
    return bool(base.parts(Block.of(base.centers), np.arange(len(base.centers)))[1].any())


@dataclass(frozen=True)
class Explainer:
    """A row kernel, which adds to the results of `scoring`.

    "reasons" is (n, columns), and with `lists_rest` has one more entry. "outlierReasons" has a list
    for each row, which is empty unless it is an outlier.
    """

    assignment: Assignment
    scoring: Callable[[Block], dict[str, Any]]
    starts: Array  #: each column's first feature
    lists_rest: bool

    def __call__(self, block: Block) -> dict[str, Any]:
        rows, is_outlier = self.assignment.rule.judge(block)
        found = contest(self.assignment, rows)
        reasons = self._by_column(found.parts)
        causes = np.empty(0)
        if is_outlier.any():
            causes = self._by_column(outlier_parts(self.assignment, rows.take(is_outlier)))
        offsets = np.r_[0, is_outlier.cumsum() * len(self.starts)].astype(np.int32)
        return self.scoring(block) | {
            "runnerUp": self.assignment.numbered(found.rivals).astype(np.int32),
            "lead": found.leads,
            "reasons": np.c_[reasons, found.rest] if self.lists_rest else reasons,
            "outlierReasons": pa.ListArray.from_arrays(offsets, causes.ravel()),
        }

    def _by_column(self, parts: Array) -> Array:
        is_same = len(self.starts) == parts.shape[1]
        return parts if is_same else np.add.reduceat(parts, self.starts, axis=1)
