"""Joins the small blocks that a view of a subset leaves.

A kernel prepares its centers anew for every block. An eighth of a block of wide rows is some forty
rows, and preparing hundreds of centers for those takes far longer than measuring them.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from sparkproto.dataset import Plan, Scan, merge, rewriting
from sparkproto.kernels.block import Block

T = TypeVar("T")

_ENOUGH_ROWS = 2048
_ENOUGH_VALUES = 1 << 21  # 16 MB


def batched(plan: Plan[T]) -> Plan[T]:
    """Run `plan` on small blocks joined into larger ones."""
    return rewriting(plan, _add_block, lambda batch: batch.settled() if batch else None)


@dataclass
class _Batch:
    """The state of a scan, and the blocks that it has yet to see."""

    task: Scan | None
    state: Any = None
    waiting: list[Block] = field(default_factory=list)
    rows: int = 0
    size: int = 0

    def add(self, block: Block) -> None:
        self.waiting.append(block)
        self.rows, self.size = self.rows + len(block), self.size + block.size
        if self.rows >= _ENOUGH_ROWS or self.size >= _ENOUGH_VALUES:
            self.settled()

    def settled(self) -> Any:
        if self.task and self.waiting:
            joined = Block.concat(self.waiting)
            # Another pass may join other blocks, so the memo is named after these very rows.
            name = hashlib.blake2b(joined.keys.tobytes(), digest_size=16).hexdigest()
            joined = replace(joined, memo=self.waiting[0].memo.child(name))
            self.state = self.task.step(self.state, joined)
            self.waiting, self.rows, self.size = [], 0, 0
        return self.state

    def __add__(self, other: _Batch) -> _Batch:
        return _Batch(None, merge(self.settled(), other.settled()))

    def __reduce__(self) -> tuple[Any, ...]:
        # A scan is not told which block is its last. Its result leaving the task is the only sign.
        return _Batch, (None, self.settled())


def _add_block(task: Scan, batch: _Batch | None, block: Block) -> _Batch:
    batch = batch or _Batch(task)
    batch.add(block)
    return batch
