"""Keeping some of the features."""

from __future__ import annotations

from sparkproto.kernels.arrays import Array, to_dense
from sparkproto.kernels.block import Block


def keep_features(features: Array, block: Block) -> Array:
    """(n, len(features)), dense. Sparse rows are cut down first."""
    return to_dense(block.values[:, features])
