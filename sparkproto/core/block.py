"""The unit of work: a run of rows with their weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkproto.core.arrays import Array, Matrix, is_sparse, row_sums, split_holes, stack, stored
from sparkproto.core.hashing import row_keys

#: Starts the name in `Block.extras` of a column whose cell is many numbers. These belong to the
#: row, whose `values` have only a digest of them.
ENTRIES = "entries of "


class Memo:
    """What one pass leaves beside a block for the next.

    Only ever a cache: `get` may return None at any time, and the kernel then computes it again.
    """

    def __init__(self) -> None:
        self._slots: dict[str, Any] = {}

    def get(self, slot: str) -> Any:
        return self._slots.get(slot)

    def put(self, slot: str, value: Any) -> None:
        self._slots[slot] = value

    def child(self, name: str) -> Memo:
        """The memo of a block that is derived from this one."""
        return self._slots.setdefault(f"child-{name}", Memo())

    def __reduce__(self) -> tuple[type[Memo], tuple[()]]:
        return Memo, ()  # A block travels without its memo.


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that a kernel takes at once. Its arrays may be read-only."""

    values: Matrix  #: (n, d), dense or CSR; NaN where a value is missing
    weights: Array  #: (n,), positive
    keys: Array  #: (n,) uint64 hashes of the rows as they were read
    complete: bool  #: true only if there is no hole
    extras: Mapping[str, Array] = field(default_factory=dict)  #: labels or targets, (n, ...) each
    memo: Memo = field(default_factory=Memo, repr=False)

    @classmethod
    def of(
        cls,
        values: Matrix,
        weights: Array | None = None,
        extras: Mapping[str, Array] | None = None,
    ) -> Block:
        if not is_sparse(values):
            values = np.ascontiguousarray(values, dtype=np.float64)
        complete = not np.isnan(stored(values)).any()
        weights = np.ones(values.shape[0]) if weights is None else np.asarray(weights, np.float64)
        return cls(values, weights, row_keys(values, complete), complete, extras or {})

    @classmethod
    def concat(cls, blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        return cls(
            stack([block.values for block in blocks]),
            np.concatenate([block.weights for block in blocks]),
            np.concatenate([block.keys for block in blocks]),
            all(block.complete for block in blocks),
            {name: np.concatenate([b.extras[name] for b in blocks]) for name in blocks[0].extras},
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def size(self) -> int:
        """Values held in memory, counting one for each row."""
        return stored(self.values).size + len(self) + sum(own.size for own in self.entries.values())

    @property
    def entries(self) -> dict[str, Array]:
        return {name: own for name, own in self.extras.items() if name.startswith(ENTRIES)}

    def take(self, rows: Array | slice) -> Block:
        """The rows that a mask, an index array or a slice selects."""
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once for all the arrays.
        is_indexed = not isinstance(rows, slice) and not is_sparse(self.values)
        # On narrow rows `take` is several times as fast as indexing.
        values = self.values.take(rows, axis=0) if is_indexed else self.values[rows]
        extras = {name: column[rows] for name, column in self.extras.items()}
        return Block(values, self.weights[rows], self.keys[rows], self.complete, extras)

    def in_single(self) -> Block:
        """For dense rows that were read as floats: the same values in half the memory."""
        return replace(self, values=self.values.astype(np.float32))

    def in_double(self) -> Block:
        """The rows as kernels take them, with the same memo."""
        if self.values.dtype != np.float32:
            return self
        return replace(self, values=self.values.astype(np.float64))

    def reweighted(self, weights: Array) -> Block:
        return replace(self, weights=weights, memo=Memo())

    def complete_rows(self) -> Block:
        if self.complete:
            return self
        return replace(self.take(row_sums(split_holes(self.values)[1]) == 0), complete=True)

    def merged(self) -> Block:
        """Each distinct row once, with the weight of all its copies, in the order of the keys.

        Nothing done with the result can depend on row order, or tell a weight from repeats.
        """
        order = self.keys.argsort()
        keys = self.keys[order]
        starts = np.flatnonzero(np.concatenate([[len(keys) > 0], keys[1:] != keys[:-1]]))
        first = np.minimum.reduceat(order, starts)
        return self.take(first).reweighted(np.add.reduceat(self.weights[order], starts))

    def has_repeats(self) -> bool:
        ordered = np.sort(self.keys)
        return bool((ordered[1:] == ordered[:-1]).any())


def unkeyed(points: Array) -> Block:
    """Complete points as a block to measure from, without the cost of hashing them."""
    return Block(points, np.ones(len(points)), np.zeros(len(points), dtype=np.uint64), True)


def narrowed(features: Array, block: Block) -> Block:
    """The same dense rows and keys with only these features."""
    if len(features) == block.width:
        return block
    values = block.values.take(features, axis=1)
    complete = block.complete or not np.isnan(values).any()
    return replace(block, values=values, complete=complete, memo=Memo())


def rebatch(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Join and cut blocks so that each holds between half and twice `size` values, roughly."""
    waiting: list[Block] = []
    held = 0
    for block in blocks:
        pieces = max(1, block.size // size)
        step = max(1, -(-len(block) // pieces))
        for start in range(0, len(block), step):
            waiting.append(block if pieces == 1 else block.take(slice(start, start + step)))
            held += waiting[-1].size
            if 2 * held >= size:
                yield Block.concat(waiting)
                waiting, held = [], 0
    if waiting:
        yield Block.concat(waiting)
