"""Deals the distinct rows of each shard to folds. This runs on the executors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa

from sparkproto.core.block import Block
from sparkproto.core.dob_scv import deal, neighbour_order
from sparkproto.spark.reading.decode import Layout, decode

#: What `deal_shards` returns: for each key, the folds of its first `copies % folds` copies.
DEALT = "key long, folds array<int>"


def deal_shards(
    layout: Layout,
    folds: int,
    firsts: Mapping[int, int],
    seed: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """The batches hold the columns of `layout` and `label`, `shard`, `key` and `copies`.

    They are sorted by label, shard and key. `firsts` has, for each label, the first of the folds
    that get one row more than the others.
    """
    for (label, shard), pieces in groupby(_pieces(batches), key=lambda piece: piece[0]):
        table = pa.Table.from_batches([batch for _, batch in pieces]).combine_chunks()
        yield _deal_shard(table.to_batches()[0], layout, folds, firsts.get(label, 0) + shard, seed)


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[tuple[int, int], pa.RecordBatch]]:
    """Cut the batches wherever the label or the shard changes."""
    for batch in filter(len, batches):
        labels, shards = batch.column("label").to_numpy(), batch.column("shard").to_numpy()
        cuts = np.flatnonzero((labels[1:] != labels[:-1]) | (shards[1:] != shards[:-1])) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(batch)]):
            yield (int(labels[start]), int(shards[start])), batch.slice(start, stop - start)


def _deal_shard(
    batch: pa.RecordBatch, layout: Layout, folds: int, first: int, seed: int
) -> pa.RecordBatch:
    # Copies are each other's nearest neighbours, so every `folds` of them form a group as they are.
    spare = batch.column("copies").to_numpy() % folds
    distinct, kept, _ = decode(batch, layout)
    rows: Block = distinct.take(np.repeat(np.arange(len(distinct)), spare[kept]))
    has_place = np.repeat(kept, spare)
    order = neighbour_order(rows, folds, seed)
    # A row that has no position still needs a fold. Those come last, so sizes stay even.
    sequence = np.concatenate([np.flatnonzero(has_place)[order], np.flatnonzero(~has_place)])
    weights = np.zeros(len(sequence))
    weights[: len(rows)] = rows.weights[order]
    dealt = np.empty(len(sequence), dtype=np.int32)
    dealt[sequence] = deal(weights if layout.weight else np.ones(len(weights)), folds, first)
    offsets = np.concatenate([[0], np.cumsum(spare)]).astype(np.int32)
    listed = pa.ListArray.from_arrays(offsets, dealt)
    return pa.RecordBatch.from_arrays([batch.column("key"), listed], ["key", "folds"])
