"""A shuffle of packed pieces by DataFrame operations alone, and the sample that plans it.

`scatter_gather` has the two sides that run in the tasks.
"""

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

from sparkproto.core.dataset import Dataset, LocalDataset, Shuffle
from sparkproto.spark import session
from sparkproto.spark.passes import scatter_gather
from sparkproto.spark.passes.engines import FAN_IN
from sparkproto.spark.passes.tasks import PART
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import (
    EMPTY,
    UNLABELLED,
    WEIGHTLESS,
    Layout,
    Tally,
    read_blocks,
)

_VALUES_PER_TASK = 1 << 22  # 32 MB of doubles to gather
# The sample decides only how the work is cut up, so its size changes no result.
_PLANNING_ROWS = 1 << 14
_PLANNING_VALUES = 1 << 21  # 16 MB, which bounds a sample of wide rows
_MIN_PLANNING_ROWS = 64  # With fewer, the caller opens all the rows instead.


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
        tasks = max(slots, size // _VALUES_PER_TASK)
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


def sampled(frame: DataFrame, columns: Columns, rows: int) -> tuple[Dataset, Shuffle, float] | None:
    """A uniform sample of about `rows` rows, the shuffle of them all, and the sample's share.

    Moving the rows to Python costs as much as shuffling them. This way they make that trip only
    once, and are checked on the way into the shuffle. None if no sample can stand for the frame.
    """
    if rows < 4 * _PLANNING_ROWS:
        return None
    width = _width(frame, columns)
    if session.fits_driver(frame.sparkSession, 8 * rows * width):
        return None
    share = max(4 * _MIN_PLANNING_ROWS, min(_PLANNING_ROWS, _PLANNING_VALUES // width)) / rows
    stream = Stream.of(frame, columns, width)
    left_out = Tally()
    sample = stream.sample(share, left_out)
    if _is_refused(left_out, columns) or sum(map(len, sample.blocks)) < _MIN_PLANNING_ROWS:
        return None
    shuffle = partial(stream.shuffle, int(sample.profile.size / share))

    def checking(scatter: scatter_gather.Scatter, gather: scatter_gather.Gather, keys: int) -> Any:
        result, left_out = shuffle(scatter, gather, keys)
        stream.layout.report(left_out, True, columns.skip_invalid)
        return result

    return sample, checking, share


def _map(
    frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
) -> DataFrame:
    def sparkproto_shuffle(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return function(batches)

    return frame.mapInArrow(sparkproto_shuffle, scatter_gather.SCHEMA)


def _width(frame: DataFrame, columns: Columns) -> int:
    """The number of features, or 0 if only a look at every row can tell."""
    selected, layout = columns.select(frame)
    if layout.width or columns.skip_invalid:
        return layout.width
    length = F.coalesce(selected.get("size", F.lit(None)), F.size(selected["values"]))
    usable = frame.where((length > 0) & (selected.get("weight", F.lit(1)) > 0))
    return next((row[0] for row in usable.select(length).head(1)), 0)


def _is_refused(left_out: Tally, columns: Columns) -> bool:
    causes = {cause for cause, _ in left_out}
    return not columns.skip_invalid and not causes <= {EMPTY, UNLABELLED, WEIGHTLESS}
