"""The hashes of dense rows."""

from __future__ import annotations

import numpy as np

from sparkproto.core.arrays import Array
from sparkproto.core.compiled.jit import Doubles, Keys, OutKeys, flat, loop


def weighted_bits(values: Array, factors: Array) -> Array:
    """For each row, the sum that `row_keys` scrambles."""
    keys = np.empty(len(values), dtype=np.uint64)
    _weighted_bits(flat(values), factors, keys)
    return keys


@loop
def _weighted_bits(values: Doubles, factors: Keys, keys: OutKeys) -> None:
    width = len(factors)
    for row in range(len(keys)):
        entries = values[row * width :]
        key = np.uint64(0)
        for j in range(width):
            bits = np.float64(entries[j] + 0.0 if entries[j] < np.inf else np.inf).view(np.uint64)
            key += (bits ^ (bits >> np.uint64(32))) * factors[j]
        keys[row] = key
