"""The minimal learning machine (de Souza Júnior et al., 2015).

A linear map B takes a row's distances to K reference rows to its target's distances to their
targets. A prediction is the point that fits those distances best.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparkproto.algorithms.learning.distance_regression import OVERFLOW, distance_runs, regress
from sparkproto.algorithms.learning.references import draw_references
from sparkproto.algorithms.sampling.draws import Top
from sparkproto.dataset import Plan, scan
from sparkproto.kernels.arrays import Array, Matrix, fill_holes, to_dense
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import pairwise
from sparkproto.kernels.learning.multilateration import ReferenceTargets
from sparkproto.kernels.statistics.groups import LABEL, Groups
from sparkproto.kernels.statistics.moments import Bounds, Profile, Sums, available_sums

_logger = logging.getLogger(__name__)


class Training(NamedTuple):
    references: int | float | None = None  #: a count, a share of the rows, or None for the default
    mode: str = "maximin"
    ridge: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Regression:
    references: Array  #: (k, d)
    coefficients: Array  #: (k, k)
    targets: Array  #: (k, m)

    @cached_property
    def _anchors(self) -> ReferenceTargets:
        return ReferenceTargets.of(self.targets)

    def predict(self, block: Block) -> Array:
        """(n, m)"""
        found = np.empty((len(block), self.targets.shape[1]))
        for run, distances in distance_runs(block, self.references):
            found[run] = self._anchors.locate(distances @ self.coefficients)
        return found

    def predict_number(self, block: Block) -> Array:
        return self.predict(block)[:, 0]


@dataclass(frozen=True)
class Classification:
    """With one-hot targets, all references of a class have the same column of B. One is kept."""

    references: Array  #: (k, d)
    coefficients: Array  #: (k, c) to the distance from each class, in units of that between two
    weights: Array  #: (c,) of the classes in training

    def predict(self, block: Block) -> dict[str, Array]:
        """The `index` (n,) of the nearest class, and `scores` (n, c): 1 less each distance."""
        scores = np.empty((len(block), len(self.weights)))
        for run, distances in distance_runs(block, self.references):
            scores[run] = 1.0 - distances @ self.coefficients
        heaviest = np.argsort(-self.weights, kind="stable").astype(np.int32)  # It wins a tie.
        return {"index": heaviest[scores[:, heaviest].argmax(axis=1)], "scores": scores}


def fit_regression(profile: Profile, training: Training) -> Plan[Regression]:
    """The machine for the targets in `extras[LABEL]`, (n,) or (n, m)."""
    references, sample = yield from _references(profile, training)
    targets, bounds = yield from _targets_at(references)
    # An output that is the same at every reference could only be predicted as that constant.
    for output in np.flatnonzero((np.ptp(targets, axis=0) == 0) & (bounds.low < bounds.high)):
        other = (yield scan(_most_different, output, targets[0, output])).rows
        if other.keys[0] not in references.keys:
            filled = replace(other, values=fill_holes(other.values, profile.mean), complete=True)
            references = Block.concat([references, filled])
    if len(references) > len(targets):
        targets, bounds = yield from _targets_at(references)
    solve = partial(regress, references, sample, weight=profile.weight, ridge=training.ridge)
    knots = np.unique([*bounds.low, *targets[:, 0], *bounds.high])
    if targets.shape[1] == 1 and len(knots) > 1:
        # |y - t| is linear between the knots, so a row's K distances are a blend of two knots'.
        coefficients = (yield from solve(partial(_blends, knots))) @ np.abs(knots - targets).T
    else:
        coefficients = yield from solve(partial(_target_distances, targets))
    return Regression(to_dense(references.values), coefficients, targets)


def fit_classification(
    profile: Profile, groups: Groups, training: Training
) -> Plan[tuple[Classification, Array]]:
    """The machine, and the groups that are its classes: those that have a row."""
    references, sample = yield from _references(profile, training)
    weights = yield scan(_weigh_classes, groups)
    members = partial(_memberships, groups)
    shares = yield from regress(references, sample, members, profile.weight, training.ridge)
    present = np.flatnonzero(weights)
    # A row is at distance 1 from every class but its own.
    coefficients = shares.sum(axis=1, keepdims=True) - shares[:, present]
    return Classification(to_dense(references.values), coefficients, weights[present]), present


def _references(profile: Profile, training: Training) -> Plan[tuple[Block, Block]]:
    wanted, mode, _, seed = training
    references, sample = yield from draw_references(profile, wanted, mode, seed)
    _logger.info("chose %d references by %s from %d rows", len(references), mode, len(sample))
    return references, sample


def _targets_at(references: Block) -> Plan[tuple[Array, Bounds]]:
    """(k, m) the references' targets, and the range of all the targets."""
    order = np.argsort(references.keys)
    sums, bounds = yield scan(_find_targets, references.keys[order])
    if max(-bounds.low.min(), bounds.high.max()) > 1e150:
        raise ValueError(OVERFLOW)
    if not sums.mass.all():
        raise ValueError("the rows changed between two reads; save the DataFrame first")
    # The copies of an input may disagree, and then their mean is the reference's target.
    return np.clip(sums.means(0.0), bounds.low, bounds.high)[np.argsort(order)], bounds


def _most_different(block: Block, output: int, usual: float) -> Top:
    return Top.of(block, np.abs(_targets(block).values[:, output] - usual), 1)


def _targets(block: Block) -> Block:
    values = block.extras[LABEL].reshape(len(block), -1)
    return Block(values, block.weights, block.keys, complete=True)


def _find_targets(block: Block, keys: Array) -> tuple[Sums, Bounds]:
    """The targets of the rows with each of the ascending `keys`, and the range of all targets."""
    targets = _targets(block)
    places = np.minimum(np.searchsorted(keys, block.keys), len(keys) - 1)
    weights = block.weights * (keys[places] == block.keys)
    return available_sums(targets, places, weights, len(keys)), Bounds.of(targets)


def _target_distances(targets: Array, block: Block) -> Array:
    return pairwise(_targets(block), targets, "euclidean")


def _blends(knots: Array, block: Block) -> Matrix:
    """Each target as a weighted mean of the knots on either side of it."""
    y = block.extras[LABEL].ravel()
    left = np.clip(np.searchsorted(knots, y) - 1, 0, len(knots) - 2)
    shares = np.c_[knots[left + 1] - y, y - knots[left]] / np.diff(knots)[left, None]
    entries = shares.ravel(), np.c_[left, left + 1].ravel(), 2 * np.arange(len(y) + 1)
    return sparse.csr_array(entries, shape=(len(y), len(knots)))


def _weigh_classes(block: Block, groups: Groups) -> Array:
    return np.bincount(groups(block), block.weights, len(groups))


def _memberships(groups: Groups, block: Block) -> Matrix:
    entries = np.ones(len(block)), groups(block), np.arange(len(block) + 1)
    return sparse.csr_array(entries, shape=(len(block), len(groups)))
