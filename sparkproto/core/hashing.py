"""Random numbers that depend on a seed and a row's content, never on the row's position."""

from __future__ import annotations

import hashlib

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array, Matrix, is_sparse, stored, tiles


def mix(keys: Array) -> Array:
    """Scramble uint64 values one to one (the SplitMix64 finaliser)."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def row_keys(values: Matrix, complete: bool = False) -> Array:
    """A uint64 hash of each row, equal for its dense and sparse forms."""
    rows, width = values.shape
    factors = mix(np.arange(width, dtype=np.uint64)) | np.uint64(1)
    if is_sparse(values):
        running = np.zeros(values.nnz + 1, dtype=np.uint64)
        np.cumsum(_bits(stored(values), complete) * factors[values.indices], out=running[1:])
        return mix(np.diff(running[values.indptr]))
    if compiled.takes(values):
        return mix(compiled.keys.weighted_bits(values, factors))
    keys = np.empty(rows, dtype=np.uint64)
    for tile in tiles(rows, 4 * width, least=1):
        keys[tile] = np.einsum("ij,j->i", _bits(values[tile], complete), factors)
    return mix(keys)


def _bits(entries: Array, complete: bool) -> Array:
    # Equal values need equal bits: adding zero turns -0.0 into 0.0, and NaN has many forms.
    bits = (entries + 0.0 if complete else np.fmin(entries + 0.0, np.inf)).view(np.uint64)
    # Round numbers end in zero bits, which a product would keep.
    bits ^= bits >> np.uint64(32)
    return bits


def derive_seed(seed: int, *purpose: int | str) -> int:
    """An independent 64-bit seed for each purpose, the same in every process."""
    text = "/".join(str(part) for part in (seed, *purpose))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def uniforms(keys: Array, seed: int) -> Array:
    """One number in (0, 1) for each key."""
    bits = mix(keys ^ np.uint64(derive_seed(seed))) >> np.uint64(12)
    return (bits.astype(np.float64) + 0.5) * 2.0**-52
