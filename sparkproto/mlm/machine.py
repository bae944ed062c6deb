"""The minimal learning machine (de Souza Júnior et al., 2015).

A linear map B takes a row's distances to K reference rows to its target's distances to their
targets. A prediction is the point that fits those distances best.

The distance matrix D is ill-conditioned, and the normal equations would square its condition
number. So a QR factorisation of a few rows first gives a triangular P that makes the columns of
D·P nearly orthonormal, and the pass sums the normal equations of D·P. That is as accurate as a QR
of all the rows, for the price of two triangular products.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

from sparkproto.cluster.weighted_sample import subsample
from sparkproto.core.arrays import Array, Matrix, fill_holes, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold, scan
from sparkproto.core.distance.metrics import EUCLIDEAN
from sparkproto.core.distance.to_centers import pairwise, pairwise_tiles
from sparkproto.core.draws import Top
from sparkproto.core.moments import LABEL, Bounds, Groups, Profile, Sums, available_sums
from sparkproto.mlm.multilateration import ReferenceTargets
from sparkproto.mlm.references import draw_references

#: What each row of a block should map to: (n, l), dense or sparse.
Responses: TypeAlias = Callable[[Block], Matrix]

_PRODUCT_ROWS = 2048  # that are multiplied at once, enough for a K × K product to pay
# A ridge of this share of each column's length settles what rounding leaves undetermined.
_MIN_RIDGE_SHARE = 1e-12
_OVERFLOW = "the distances overflow; scale the features and the label down first"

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


class _Sums(NamedTuple):
    gram: Array  #: (k, k), in the upper triangle
    cross: Array  #: (l, k)


def regress(
    references: Block, sample: Block, responses: Responses, weight: float, ridge: float
) -> Plan[Array]:
    """The B (k, l) that minimises the weighted mean of ‖d·B - response‖², plus `ridge`·‖B‖².

    `weight` is that of all the rows, for which `sample` stands in.
    """
    points = to_dense(references.values)
    pilot = Block.concat([references, subsample(sample, len(points), seed=0)])
    whitener, damping = _whitener(pilot, points, weight, ridge)
    gram, cross = yield fold(_sum_normal_equations, points, whitener, responses, weight)
    if not (np.isfinite(gram).all() and np.isfinite(cross).all()):
        raise ValueError(_OVERFLOW)
    gram += linalg.blas.dsyrk(1.0, damping[:, None] * whitener, trans=1)
    solution = linalg.cho_solve(linalg.cho_factor(gram, overwrite_a=True), cross.T)
    return np.ascontiguousarray(linalg.blas.dtrmm(1.0, whitener, solution, overwrite_b=True))


def distance_runs(block: Block, points: Array) -> Iterator[tuple[slice, Array]]:
    """Long runs of rows, and their distances to `points`."""
    start = 0
    held = []
    for tile, distances in pairwise_tiles(block, points, EUCLIDEAN):
        held.append(distances)
        if tile.stop - start >= _PRODUCT_ROWS or tile.stop == len(block):
            yield slice(start, tile.stop), np.concatenate(held)
            start = tile.stop
            held = []


def _whitener(pilot: Block, points: Array, weight: float, ridge: float) -> tuple[Array, Array]:
    """P, and the root of the ridge on each coefficient."""
    count = len(points)
    design = np.zeros((len(pilot) + count, count), order="F")
    for run, distances in distance_runs(pilot, points):
        design[run] = distances * np.sqrt(pilot.weights[run, None] / weight)
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    if not np.isfinite(lengths).all():
        raise ValueError(_OVERFLOW)
    damping = np.hypot(_MIN_RIDGE_SHARE * np.where(lengths > 0, lengths, 1.0), np.sqrt(ridge))
    np.fill_diagonal(design[len(pilot) :], damping)
    triangle = linalg.qr(design, mode="raw", overwrite_a=True)[1]
    return linalg.lapack.dtrtri(triangle)[0], damping


def _sum_normal_equations(
    sums: _Sums | None,
    block: Block,
    points: Array,
    whitener: Array,
    responses: Responses,
    weight: float,
) -> _Sums:
    if sums is None:
        outputs = responses(block.take(slice(1))).shape[1]
        sums = _Sums(np.zeros(whitener.shape, order="F"), np.zeros((outputs, len(points))))
    gram, cross = sums
    for run, distances in distance_runs(block, points):
        roots = np.sqrt(block.weights[run, None] / weight)
        distances *= roots
        # BLAS works in place on the transposes, which are in its own order.
        white = linalg.blas.dtrmm(1.0, whitener, distances.T, trans_a=True, overwrite_b=True)
        gram = linalg.blas.dsyrk(1.0, white, beta=1.0, c=gram, overwrite_c=True)
        cross += (responses(block.take(run)) * roots).T @ white.T
    return _Sums(gram, cross)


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
        raise ValueError(_OVERFLOW)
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
    weights = np.where(keys[places] == block.keys, block.weights, 0.0)
    return available_sums(targets, places, weights, len(keys)), Bounds.of(targets)


def _target_distances(targets: Array, block: Block) -> Array:
    return pairwise(_targets(block), targets, EUCLIDEAN)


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
