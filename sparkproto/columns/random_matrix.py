"""Random projection (Achlioptas, 2003), which roughly keeps Euclidean distances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkproto.core.arrays import (
    Array,
    Matrix,
    fill_holes,
    is_sparse,
    tiles,
    zero_holes,
)
from sparkproto.core.block import Block
from sparkproto.core.hashing import mix, uniforms

_MOST_HELD = 1 << 22  # entries of the matrix: 32 MB


@dataclass(frozen=True, eq=False)
class Projection:
    """x ↦ (x - mean) · R, where a hole counts as the mean.

    An entry of R is ±1 / √(density · dim) with probability `density`, and otherwise zero. It is a
    hash of the seed and its place, so R is never sent or saved, and a large one is never whole.
    """

    mean: Array  #: (d,)
    dim: int
    density: float
    seed: int
    centred: bool = True  #: without it the origin stays, as angles need

    def apply(self, block: Block) -> Array:
        """The projected rows, (n, dim)."""
        values = block.values
        if self.centred and not is_sparse(values):
            values = values - self.mean
            return self._times_matrix(values if block.complete else zero_holes(values))
        product = self._times_matrix(values if block.complete else fill_holes(values, self.mean))
        return product - self._projected_mean if self.centred else product

    def view(self, block: Block) -> Block:
        return Block(self.apply(block), block.weights, block.keys, complete=True)

    def _times_matrix(self, values: Matrix) -> Array:
        if len(self.mean) * self.dim <= _MOST_HELD:
            return values @ self._matrix
        if is_sparse(values):
            used, values = np.unique(values.indices), values.tocsc()
        else:
            used = np.flatnonzero(values.any(axis=0))
        product = np.zeros((values.shape[0], self.dim))
        for tile in tiles(len(used), self.dim, least=_MOST_HELD // (4 * self.dim)):
            product += values[:, used[tile]] @ self._rows(used[tile])
        return product

    def _rows(self, features: Array) -> Array:
        places = mix(features.astype(np.uint64))[:, None] + np.arange(self.dim, dtype=np.uint64)
        draws = uniforms(places, self.seed)
        signs = np.where(draws < self.density / 2, 1.0, -1.0) * (draws < self.density)
        return signs / np.sqrt(self.density * self.dim)

    @cached_property
    def _matrix(self) -> Array:
        return self._rows(np.arange(len(self.mean)))

    @cached_property
    def _projected_mean(self) -> Array:
        return self._times_matrix(self.mean[None])

    def __reduce__(self) -> tuple[Any, ...]:
        return Projection, (self.mean, self.dim, self.density, self.seed, self.centred)
