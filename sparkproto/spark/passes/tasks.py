"""What a Spark task does with its partition. Both Spark engines send these same functions."""

from __future__ import annotations

import gc
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache as once
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sparkproto.core import compiled
from sparkproto.core.block import Block
from sparkproto.core.dataset import Scan, merge
from sparkproto.core.moments import Profile
from sparkproto.spark.passes.parcels import Piece, from_pieces, to_pieces
from sparkproto.spark.passes.worker_cache import CacheFile, WorkerCache
from sparkproto.spark.reading.decode import Layout, Tally, read_blocks

#: The column that holds the number of a row's partition in the input.
PART = "part"


class Ticket(NamedTuple):
    """Stands for a loaded partition. Spark caches it, so later tasks go to where the file is."""

    file: CacheFile | None
    parts: list[int]
    profile: Profile | None
    left_out: Tally

    @property
    def folders(self) -> dict[str, int]:
        return {os.path.dirname(self.file.path): 1} if self.file else {}


class Loaded(NamedTuple):
    profile: Profile | None
    left_out: Tally
    folders: dict[str, int]  #: the cache folders in use, and the files in each


class Outcome(NamedTuple):
    state: Any
    missed: list[int]  #: input partitions whose file was not found
    folders: dict[str, int]  #: as in `Loaded`; a replaced executor has a new one


#: Turns the tickets of one partition into a partial result.
TicketTask: TypeAlias = Callable[[list[Ticket]], Any]


def load(layout: Layout, cache: WorkerCache | None, batches: Iterable[pa.RecordBatch]) -> Ticket:
    """Decode a partition, one block at a time, into the worker's cache. Floats stay floats."""
    spare_the_collector()
    parts = set[int]()
    left_out = Tally()
    profile = None
    is_single = False

    def noted() -> Iterator[pa.RecordBatch]:
        nonlocal is_single
        for batch in batches:
            parts.update(np.unique(batch.column(PART).to_numpy()).tolist())
            is_single = pa.types.is_float32(batch.column("values").type.value_type)
            yield batch

    def profiled() -> Iterator[Block]:
        nonlocal profile
        for block in read_blocks(noted(), layout, left_out):
            profile = merge(profile, Profile.of(block))
            yield block.in_single() if is_single else block

    blocks = profiled()
    with compiled.switched(layout.is_large):
        file = cache.write(blocks) if cache else None
        deque(blocks, maxlen=0)  # The rest, if the cache took only part.
    return Ticket(file, sorted(parts), profile, left_out)


def summarise(tickets: list[Ticket]) -> Loaded:
    loaded = Loaded(None, Tally(), {})
    for ticket in tickets:
        loaded = merge(loaded, Loaded(ticket.profile, ticket.left_out, ticket.folders))
    return loaded


def summarise_input(layout: Layout, batches: Iterable[pa.RecordBatch]) -> Loaded:
    return summarise([load(layout, None, batches)])


def scan_cached(task: Scan, cache: WorkerCache, tickets: list[Ticket]) -> Outcome:
    spare_the_collector()
    outcome = Outcome(None, [], {})
    for ticket in tickets:
        blocks = cache.read(ticket.file) if ticket.file else None
        state, missed = (None, ticket.parts) if blocks is None else (task.over(blocks), [])
        outcome = merge(outcome, Outcome(state, missed, ticket.folders))
    return outcome


def spare_the_collector() -> None:
    """Spark runs a full garbage collection after each task, and the next task waits for it.

    Nearly all of that time goes on imported modules, which this sets aside: 0.1 s a pass. It
    does so again after further imports, since Numba comes late and is the largest.
    """
    _freeze(len(sys.modules))


@once
def _freeze(modules: int) -> None:
    gc.collect()
    gc.freeze()


def scan_input(task: Scan, layout: Layout, batches: Iterable[pa.RecordBatch]) -> Any:
    return task.over(read_blocks(batches, layout, Tally()))


def scan_stream(task: Scan, layout: Layout, batches: Iterable[pa.RecordBatch]) -> tuple[Any, Tally]:
    """The result for rows that are read only once, and the rows that were left out."""
    left_out = Tally()
    return task.over(read_blocks(batches, layout, left_out, keyed=False)), left_out


def clear(cache: WorkerCache, folders: list[str], _: object) -> list[str]:
    return sorted(cache.remove(folders))


def packing(
    function: Callable[[Iterable[pa.RecordBatch]], Any], limit: int | None = None
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    """Wrap `function` for `mapInArrow`: its result for a partition becomes rows of pieces."""

    def sparkproto_pass(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        pieces = to_pieces(function(batches), limit)
        deque(batches, maxlen=0)  # Spark does not reuse a worker that left input unread.
        for number, piece in pieces:
            columns = [pa.array([number], pa.int32()), pa.array([piece], pa.binary())]
            yield pa.RecordBatch.from_arrays(columns, ["piece", "packed"])

    return sparkproto_pass


def merge_pieces(pieces: Iterable[Piece]) -> Any:
    return reduce(merge, from_pieces(pieces), None)


def merge_packed(batches: Iterable[pa.RecordBatch]) -> Any:
    return merge_pieces(_pieces(batches))


def on_packed_tickets(task: TicketTask, batches: Iterable[pa.RecordBatch]) -> Any:
    return task(list(from_pieces(_pieces(batches))))


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[Piece]:
    for batch in batches:
        for number, piece in zip(batch.column("piece"), batch.column("packed"), strict=True):
            yield number.as_py(), piece.as_py()
