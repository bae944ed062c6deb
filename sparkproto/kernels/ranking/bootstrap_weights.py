"""The weights of the rows in each bootstrap replicate, at two bits a row and replicate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.hashing import derive_seed, uniforms

_PER_BYTE = 4


class Weights(NamedTuple):
    """One weight for each row and replicate."""

    base: Array  #: (n,) in the narrowest type that holds them exactly
    #: (bytes, n) uint8. For each replicate, one bit adds 1 to `base` and the next keeps the row.
    #: With no bytes there is one replicate, which is `base`.
    bits: Array

    @classmethod
    def fixed(cls, weights: Array) -> Weights:
        return cls(_narrowed(weights), np.empty((0, len(weights)), dtype=np.uint8))

    @classmethod
    def resampled(
        cls, weights: Array, keys: Array, replicates: int, rows: int, seed: int
    ) -> Weights:
        """Whole weights that average to `weights`, on the distinct rows of resamples of `rows`."""
        chance = -np.expm1(rows * np.log1p(-1 / rows)) if rows > 1 else 1.0
        floor = np.floor(weights)
        raised = np.rint(replicates * (weights - floor))
        start = (uniforms(keys, derive_seed(seed, "rounding")) * replicates).astype(np.int32)
        bits = np.zeros((-(-replicates // _PER_BYTE), len(weights)), dtype=np.uint8)
        for replicate in range(replicates):
            is_raised = (start + replicate) % replicates < raised
            is_kept = uniforms(keys, derive_seed(seed, "resample", replicate)) < chance
            byte, pair = divmod(replicate, _PER_BYTE)
            bits[byte] |= (is_raised.view(np.uint8) | is_kept.view(np.uint8) << 1) << 2 * pair
        return cls(_narrowed(floor), bits)

    @classmethod
    def concat(cls, parts: Sequence[Weights]) -> Weights:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    def take(self, rows: Array) -> Weights:
        return Weights(self.base.take(rows), self.bits.take(rows, axis=1))

    def of(self, replicate: int) -> Array:
        """(n,) float64, in a new array."""
        weights = self.base.astype(np.float64)
        if len(self.bits):
            byte, pair = divmod(replicate, _PER_BYTE)
            state = self.bits[byte] >> 2 * pair
            weights += state & 1
            weights *= state >> 1 & 1
        return weights


def _narrowed(weights: Array) -> Array:
    """A weight travels with every value of its row, so its bytes count."""
    for kind in (np.uint8, np.float32):
        with np.errstate(invalid="ignore", over="ignore"):
            narrow = weights.astype(kind)
        if (narrow == weights).all():
            return narrow
    return weights
