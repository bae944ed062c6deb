"""Regrouping the rows of several blocks, so that a kernel meets many alike at once.

A kernel prepares its centers anew for every block. An eighth of a block of wide rows is some forty
rows, and preparing hundreds of centers for those takes far longer than measuring them. `batched`
joins such small blocks, and `by_cell` sorts the rows of many blocks by their coarse cell.

A row's *place* is its number among the rows of all the blocks.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sparkproto.core import compiled
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, Scan, merge, rewriting

T = TypeVar("T")

_JOINED_ROWS = 2048  # On this many, preparing the centers is a small part of the work.
_JOINED_VALUES = 1 << 21  # 16 MB, which bounds a joined block of wide rows
_GROUP_VALUES = 1 << 17  # 1 MB of one cell's rows, which stay in the processor's cache


def batched(plan: Plan[T]) -> Plan[T]:
    """Run `plan` on small blocks joined into larger ones."""
    return rewriting(plan, _add_small_block, lambda batch: batch.settled() if batch else None)


@dataclass
class Batch:
    """The state of a scan that takes several blocks at once, and the blocks that it has yet to see.

    `step(state, blocks)` folds them in. The result of the scan is `settled()`.
    """

    step: Callable[[Any, list[Block]], Any] | None
    state: Any = None
    waiting: list[Block] = field(default_factory=list)
    rows: int = 0
    size: int = 0
    #: The last blocks are settled after their scan has ended, and with it its choice of loops.
    is_compiled: bool = field(default_factory=compiled.is_on)

    def add(self, block: Block, enough_values: int, enough_rows: float = math.inf) -> Batch:
        self.waiting.append(block)
        self.rows = self.rows + len(block)
        self.size = self.size + block.size
        if self.rows >= enough_rows or self.size >= enough_values:
            self.settled()
        return self

    def settled(self) -> Any:
        if self.step and self.waiting:
            with compiled.switched(self.is_compiled):
                self.state = self.step(self.state, self.waiting)
            self.waiting, self.rows, self.size = [], 0, 0
        return self.state

    def __add__(self, other: Batch) -> Batch:
        return Batch(None, merge(self.settled(), other.settled()))

    def __reduce__(self) -> tuple[Any, ...]:
        # A scan is not told which block is its last. Its result leaving the task is the only sign.
        return Batch, (None, self.settled())


def _add_small_block(task: Scan, batch: Batch | None, block: Block) -> Batch:
    return (batch or Batch(partial(_step_joined, task))).add(block, _JOINED_VALUES, _JOINED_ROWS)


def _step_joined(task: Scan, state: Any, blocks: list[Block]) -> Any:
    joined = Block.concat(blocks)
    # Another pass may join other blocks, so the memo is named after these very rows.
    name = hashlib.blake2b(joined.keys.tobytes(), digest_size=16).hexdigest()
    return task.step(state, replace(joined, memo=blocks[0].memo.child(name)))


def by_cell(
    blocks: Sequence[Block], cells: Sequence[Array]
) -> Iterator[tuple[int, Iterator[tuple[Block, Array]]]]:
    """Yield each cell that has rows, and those in small groups with their places.

    `cells` has the cell of each row, block by block.
    """
    weights = np.concatenate([block.weights for block in blocks])
    keys = np.concatenate([block.keys for block in blocks])
    joined = np.concatenate(cells)
    offsets = _offsets(blocks)
    order = np.argsort(joined, kind="stable")
    ends = np.cumsum(np.bincount(joined))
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
