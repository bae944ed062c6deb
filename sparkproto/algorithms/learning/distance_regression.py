"""Least squares on the distances from each row to K references, in one pass and O(K²) memory.

The distance matrix D is ill-conditioned, and the normal equations would square its condition
number. So a QR factorisation of a few rows first gives a triangular P that makes the columns of
D·P nearly orthonormal, and the pass sums the normal equations of D·P. That is as accurate as a QR
of all the rows, for the price of two triangular products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from sparkproto.algorithms.sampling.weighted_sample import subsample
from sparkproto.dataset import Plan, fold
from sparkproto.kernels.arrays import Array, Matrix, to_dense
from sparkproto.kernels.block import Block
from sparkproto.kernels.distance.to_centers import pairwise_tiles

#: What each row of a block should map to: (n, l), dense or sparse.
Responses: TypeAlias = Callable[[Block], Matrix]

_RUN_ROWS = 2048
# A ridge of this share of each column's length settles what rounding leaves undetermined.
_FLOOR = 1e-12
OVERFLOW = "the distances overflow; scale the features and the label down first"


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
        raise ValueError(OVERFLOW)
    gram += linalg.blas.dsyrk(1.0, damping[:, None] * whitener, trans=1)
    solution = linalg.cho_solve(linalg.cho_factor(gram, overwrite_a=True), cross.T)
    return np.ascontiguousarray(linalg.blas.dtrmm(1.0, whitener, solution, overwrite_b=True))


def distance_runs(block: Block, points: Array) -> Iterator[tuple[slice, Array]]:
    """Runs of rows and their distances to `points`, long enough for a K × K product to pay."""
    start, held = 0, []
    for tile, distances in pairwise_tiles(block, points, "euclidean"):
        held.append(distances)
        if tile.stop - start >= _RUN_ROWS or tile.stop == len(block):
            yield slice(start, tile.stop), np.concatenate(held)
            start, held = tile.stop, []


def _whitener(pilot: Block, points: Array, weight: float, ridge: float) -> tuple[Array, Array]:
    """P, and the root of the ridge on each coefficient."""
    count = len(points)
    design = np.zeros((len(pilot) + count, count), order="F")
    for run, distances in distance_runs(pilot, points):
        design[run] = distances * np.sqrt(pilot.weights[run, None] / weight)
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    if not np.isfinite(lengths).all():
        raise ValueError(OVERFLOW)
    damping = np.hypot(_FLOOR * np.where(lengths > 0, lengths, 1.0), np.sqrt(ridge))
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
