"""Regroups the dense, complete rows of several blocks by cell, which needs no shuffle.

A row's *place* is its number among the rows of all the blocks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block

_GROUP_VALUES = 1 << 17  # 1 MB


def by_cell(
    blocks: Sequence[Block], cells: Sequence[Array]
) -> Iterator[tuple[int, Iterator[tuple[Block, Array]]]]:
    """Yield each cell that has rows, and those in small groups with their places.

    `cells` has the cell of each row, block by block.
    """
    weights = np.concatenate([block.weights for block in blocks])
    keys = np.concatenate([block.keys for block in blocks])
    joined, offsets = np.concatenate(cells), _offsets(blocks)
    order, ends = np.argsort(joined, kind="stable"), np.cumsum(np.bincount(joined))
    most = max(_GROUP_VALUES // blocks[0].width, 1024)

    def groups(members: Array) -> Iterator[tuple[Block, Array]]:
        for places in np.array_split(members, -(-len(members) // most)):
            values = _gathered(blocks, offsets, places)
            yield Block(values, weights[places], keys[places], complete=True), places

    for cell, members in enumerate(np.split(order, ends[:-1])):
        if len(members):
            yield cell, groups(members)


def rows_at(blocks: Sequence[Block], places: Array) -> Array:
    """The values of the rows at `places`."""
    order = places.argsort()
    return _gathered(blocks, _offsets(blocks), places[order])[order.argsort()]


def _offsets(blocks: Sequence[Block]) -> Array:
    return np.cumsum([0, *map(len, blocks)])


def _gathered(blocks: Sequence[Block], offsets: Array, ascending: Array) -> Array:
    values = np.empty((len(ascending), blocks[0].width), dtype=blocks[0].values.dtype)
    cuts = np.searchsorted(ascending, offsets).tolist()
    within = ascending - np.repeat(offsets[:-1], np.diff(cuts))
    for block, start, stop in zip(blocks, cuts, cuts[1:], strict=False):
        if start < stop:
            # Any other mode fills a buffer first.
            block.values.take(within[start:stop], axis=0, out=values[start:stop], mode="clip")
    return values
