"""A shuffle of packed pieces, by DataFrame operations alone. See `scatter_gather`."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.dataset import LocalDataset
from sparkproto.engine import session
from sparkproto.engine.passes.dataframe import FAN_IN
from sparkproto.engine.passes.tasks import PART
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import Layout, Tally, read_blocks
from sparkproto.engine.shuffle import scatter_gather

_TASK_VALUES = 1 << 22


@dataclass(frozen=True)
class Stream:
    """Rows that are decoded as they pass, and kept nowhere."""

    rows: DataFrame
    layout: Layout

    @classmethod
    def of(cls, frame: DataFrame, columns: Columns, width: int) -> Stream:
        selected, layout = columns.select(frame)
        named = [expression.alias(name) for name, expression in selected.items()]
        rows = frame.select(*named, F.spark_partition_id().alias(PART))
        return cls(rows, replace(layout, width=width))

    def sample(self, fraction: float, left_out: Tally) -> LocalDataset:
        batches = session.collect_arrow(self.rows.sample(fraction=fraction, seed=0))
        return LocalDataset(*read_blocks(batches, self.layout, left_out))

    def shuffle(
        self, size: int, scatter: scatter_gather.Scatter, gather: scatter_gather.Gather, keys: int
    ) -> tuple[Any, Tally]:
        """The joined results, and the rows that were left out. The rows hold about `size` values.

        The keys lie below `keys`. However many they are, at most `FAN_IN` results reach the driver.
        """
        spark = self.rows.sparkSession
        slots = session.task_slots(spark)
        tasks = max(slots, size // _TASK_VALUES)
        send = partial(scatter_gather.scatter_input, scatter, self.layout)
        pieces = _map(self.rows.coalesce(max(slots, tasks // 4)), send)
        pieces = pieces.repartition(min(tasks, keys), "key").sortWithinPartitions("key")
        results = _map(pieces, partial(scatter_gather.gather_sorted, gather))
        while keys >= FAN_IN:
            keys //= FAN_IN
            results = results.repartition(min(slots, keys + 1), F.expr(f"key div {FAN_IN}"))
            join = partial(scatter_gather.merge_neighbours, FAN_IN)
            results = _map(results.sortWithinPartitions("key"), join)
        with session.described(spark, "shuffle"):
            collected = sorted(results.collect(), key=itemgetter(0))
        merged = scatter_gather.merge_in_order([pickle.loads(row[1]) for row in collected])
        gathered = merged or scatter_gather.Gathered()
        return gathered.result, Tally(gathered.left_out)


def _map(
    frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
) -> DataFrame:
    def sparkproto_shuffle(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return function(batches)

    return frame.mapInArrow(sparkproto_shuffle, scatter_gather.SCHEMA)
