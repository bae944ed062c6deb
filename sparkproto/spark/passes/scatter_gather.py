"""The two sides of a shuffle, in one process or as Spark tasks. This runs on the executors.

`scatter(block, place)` yields pairs of an integer key and a piece. `place + i` is a number that no
other row shares with the block's row i. `gather(key, pieces)` turns all the pieces of a key into a
result, and the results are joined by `merge` in the order of their keys.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from sparkproto.core.block import Block
from sparkproto.core.dataset import merge
from sparkproto.spark.passes.tasks import PART, spare_the_collector
from sparkproto.spark.reading.decode import Layout, Tally, read_blocks

Scatter: TypeAlias = Callable[[Block, int], Iterable[tuple[int, Any]]]
Gather: TypeAlias = Callable[[int, Sequence[Any]], Any]

#: The rows that Spark moves. A whole piece is one row.
SCHEMA = "key long, packed binary"
# Each block sends a piece to most keys, so larger blocks make fewer and larger pieces.
_SCATTERED_BLOCK_VALUES = 1 << 22
_OUTPUT_BATCH_BYTES = 1 << 20  # so that a task holds few pieces before it hands them to Spark
_PLACE_BITS = 40  # of a row's place count the rows of its partition, and the others the partitions


class Gathered(NamedTuple):
    result: Any = None
    left_out: Tally | None = None


def in_memory(blocks: Iterable[Block], scatter: Scatter, gather: Gather, keys: int) -> Any:
    pieces: list[list[Any]] = [[] for _ in range(keys)]
    for key, piece in _scattered(scatter, blocks, 0):
        pieces[key].append(piece)
    return merge_in_order([gather(key, found) for key, found in enumerate(pieces) if found])


def scatter_input(
    scatter: Scatter, layout: Layout, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Key 0 carries the count of the rows left out, and the other keys move up by one."""
    spare_the_collector()
    batches = (batch for batch in batches if batch.num_rows)
    left_out = Tally()
    if (first := next(batches, None)) is not None:
        blocks = read_blocks(chain([first], batches), layout, left_out, _SCATTERED_BLOCK_VALUES)
        pieces = _scattered(scatter, blocks, first.column(PART)[0].as_py())
        yield from _packed((key + 1, piece) for key, piece in pieces)
    yield from _packed([(0, left_out)])


def gather_sorted(gather: Gather, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Takes rows in order of key, and so holds the pieces of one key at a time."""

    def gathered(key: int, pieces: Iterable[Any]) -> Gathered:
        found = list(pieces)
        return Gathered(gather(key - 1, found)) if key else Gathered(None, merge_in_order(found))

    spare_the_collector()
    return _packed((key, gathered(key, pieces)) for key, pieces in _grouped(batches, 1))


def merge_neighbours(fan_in: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Takes results in order of key, and joins those with the same `key // fan_in`."""
    return _packed((key, merge_in_order(list(parts))) for key, parts in _grouped(batches, fan_in))


def merge_in_order(results: Sequence[Any]) -> Any:
    """By halves, since joining dicts one after another would take quadratic time."""
    if len(results) < 2:
        return results[0] if results else None
    half = len(results) // 2
    return merge(merge_in_order(results[:half]), merge_in_order(results[half:]))


def _grouped(batches: Iterable[pa.RecordBatch], span: int) -> Iterator[tuple[int, Iterator[Any]]]:
    """Each value of `key // span`, and its items, which are unpacked as they are taken."""
    rows = chain.from_iterable(
        zip(batch.column(0).to_pylist(), batch.column(1), strict=True) for batch in batches
    )
    for key, group in groupby(rows, lambda row: row[0] // span):
        yield key, (pickle.loads(packed.as_buffer()) for _, packed in group)


def _scattered(scatter: Scatter, blocks: Iterable[Block], part: int) -> Iterator[tuple[int, Any]]:
    """The keys and pieces of the blocks of one part of the input."""
    place = part << _PLACE_BITS
    for block in blocks:
        yield from scatter(block, place)
        place += len(block)


def _packed(pairs: Iterable[tuple[int, Any]]) -> Iterator[pa.RecordBatch]:
    keys, items, size = [], [], 0
    for key, item in pairs:
        keys.append(key)
        items.append(pickle.dumps(item, protocol=5))
        size += len(items[-1])
        if size >= _OUTPUT_BATCH_BYTES:
            yield _batch(keys, items)
            keys, items, size = [], [], 0
    if keys:
        yield _batch(keys, items)


def _batch(keys: list[int], items: list[bytes]) -> pa.RecordBatch:
    arrays = [pa.array(keys, pa.int64()), pa.array(items, pa.binary())]
    return pa.RecordBatch.from_arrays(arrays, ["key", "packed"])
