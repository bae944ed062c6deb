"""The datasets whose passes run on Spark's executors.

`DataFrameDataset` caches decoded rows on the executors, and runs each pass as a query. `RddDataset`
runs its passes as RDD jobs, where the session has them. `StreamedDataset` caches nothing.
"""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkproto.core.compiled import is_large
from sparkproto.core.dataset import Dataset, Scan, merge
from sparkproto.spark import session
from sparkproto.spark.passes import parcels, tasks
from sparkproto.spark.passes.parcels import Parcel, Piece, from_pieces, to_pieces, unpack
from sparkproto.spark.passes.worker_cache import WorkerCache
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import Layout, Tally
from sparkproto.spark.reading.held import HeldRows, Rows

_logger = logging.getLogger(__name__)

#: The most partial results that meet in one task, or on the driver. Fewer do if they are large.
FAN_IN = 16
# Anything smaller rides in the job's closure, which Spark broadcasts at no further cost.
_BROADCAST_BYTES = 1 << 19
# Over TCP, the JVM sends a task's input only once the worker has acknowledged its closure. Linux
# does so at once for a long message, and after 40 ms for a short one: half of a small pass.
_PADDING_BYTES = 1 << 17
_DECODED_ROWS = 1 << 16  # of an Arrow table at once, which bounds the memory


class Reducer:
    """Runs a function on each of a frame's `partitions`, and merges the results."""

    def __init__(self, spark: SparkSession, partitions: int) -> None:
        self._spark, self._partitions = spark, partitions
        self._fan_in = FAN_IN
        self._budget = session.result_budget(spark)

    def reduce(self, frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Any]) -> Any:
        function = session.sendable(self._spark, function)

        def collect(levels: list[int], limit: int | None) -> list[Any]:
            rows, step = frame, function
            for count in levels:
                pieces = _map(rows, step).withColumn("origin", F.spark_partition_id())
                rows = pieces.repartition(count, "origin").sortWithinPartitions("origin", "piece")
                step = tasks.merge_packed
            return _map(rows, step, limit).collect()

        return self.joined(collect)

    def joined(self, collect: Callable[[list[int], int | None], list[Any]]) -> Any:
        """Join the tasks' results in a tree that keeps the driver within its budget of bytes.

        `collect` is given the number of tasks at each level after the first, and the most bytes
        that a task of the last level may return. The size of a result is not known until it is
        computed, so a job whose results are too large runs again, and later jobs start from there.
        """
        while True:
            levels = []
            count = self._partitions
            while count > self._fan_in:
                count = -(-count // max(self._fan_in, 2))
                levels.append(count)
            try:
                limit = self._budget // count if count > 1 else None
                return tasks.merge_pieces(collect(levels, limit))
            except parcels.Oversized as result:
                self._fan_in = max(self._budget // result.size, 1)
                _logger.info("a partial result has %d bytes, so fewer now meet", result.size)


class DataFrameDataset(Dataset):
    """Rows that Spark holds, and a decoded copy on the executors where there is room.

    `rows` has the columns of `layout` and the number of each row's partition. It is read in
    `partitions` tasks. Only if it is `stable` (cached) can single partitions be read again.
    """

    def __init__(
        self, rows: DataFrame, layout: Layout, partitions: int, stable: bool, cleanup: ExitStack
    ) -> None:
        self._rows, self._layout, self._partitions = rows, layout, partitions
        self.spark = rows.sparkSession
        self._cache = WorkerCache(uuid.uuid4().hex, session.cache_limit(self.spark))
        self._reducer = Reducer(self.spark, partitions)
        self._folders: set[str] = set()
        self._all_folders_known = True
        whole = rows.coalesce(partitions)
        self._tickets = None
        if stable and self._cache.limit > 0:
            tickets = _map(whole, partial(tasks.load, layout, self._cache))
            tickets, is_kept = session.keep(tickets, cleanup)
            self._tickets = tickets if is_kept else None
        if self._tickets is None:
            loaded = self._reducer.reduce(whole, partial(tasks.summarise_input, layout))
        else:
            cleanup.callback(session.quietly, self._clear_workers)
            # Reading is a query on either engine: an RDD job would not get the smaller batches.
            loaded = self._run_on_files(self._query_tickets, tasks.summarise)
        self.profile = loaded.profile
        self.left_out: Tally = loaded.left_out
        self.is_large = bool(self.profile) and is_large(self.profile.rows, self.profile.size)

    def _execute(self, task: Scan) -> Any:
        task = replace(task, is_large=self.is_large)
        with session.described(self.spark, f"pass {self.passes}, {task.label}"):
            state = None
            rows = self._rows
            if self._folders:
                scan_cached = partial(tasks.scan_cached, task, self._cache)
                state, missed, _ = self._run_on_files(self._over_tickets, scan_cached)
                if not missed:
                    return state
                _logger.debug("%d partitions are not in the worker cache", len(missed))
                rows = rows.where(F.col(tasks.PART).isin(missed))
            scan_input = partial(tasks.scan_input, task, self._layout)
            return merge(state, self._reducer.reduce(rows.coalesce(self._partitions), scan_input))

    def _over_tickets(self, task: tasks.TicketTask) -> Any:
        return self._query_tickets(task)

    def _query_tickets(self, task: tasks.TicketTask) -> Any:
        assert self._tickets is not None
        return self._reducer.reduce(self._tickets, partial(tasks.on_packed_tickets, task))

    def _run_on_files(self, job: Callable[[tasks.TicketTask], Any], task: tasks.TicketTask) -> Any:
        """Any job over the tickets may write files, since Spark recomputes the lost ones."""
        self._all_folders_known = False
        result = job(task)
        self._folders.update(result.folders)
        self._all_folders_known = True
        return result

    def _clear_workers(self) -> None:
        # In local mode the driver can reach every folder itself.
        left = self._folders - self._cache.remove(self._folders)
        if left and self._all_folders_known:
            with session.described(self.spark, "clean-up", leave_group=True):
                left -= set(self._over_tickets(partial(tasks.clear, self._cache, sorted(left))))
        if left or not self._all_folders_known:
            # No task can be sent to a chosen executor, so send enough to reach them all.
            count = 4 * min(session.task_slots(self.spark), 4 * self._partitions)
            clear = partial(tasks.clear, self._cache, sorted(left))
            with session.described(self.spark, "clean-up", leave_group=True):
                _map(self.spark.range(0, count, 1, count), clear).collect()


class RddDataset(DataFrameDataset):
    """Reads as its parent does, but a pass over the cached rows is an RDD job."""

    def _over_tickets(self, task: tasks.TicketTask) -> Any:
        assert self._tickets is not None
        tickets = self._tickets.rdd
        with ExitStack() as cleanup:
            sent: Any = Parcel(cloudpickle.dumps(task)).packed
            if len(sent) > _BROADCAST_BYTES:
                sent = self.spark.sparkContext.broadcast(sent)
                cleanup.callback(session.quietly, sent.destroy)

            def sparkproto_pass(pieces: Iterable[Piece], _: bytes = bytes(_PADDING_BYTES)) -> Any:
                received = unpack(sent if isinstance(sent, bytes) else sent.value)
                return received(list(from_pieces(pieces)))

            return self._reducer.joined(partial(_collect, tickets, sparkproto_pass))


class StreamedDataset(Dataset):
    """Each pass reads the `rows` again. Its blocks have no keys, so nothing can be drawn from them.

    `width` is that of the features. It is meant for large tables, and takes the compiled loops.
    """

    is_large = True

    def __init__(self, rows: Rows, columns: Columns, width: int) -> None:
        self._rows, self._columns, self._width = rows, columns, width
        self._layout = columns.layout(width)
        self._left_out = Tally()

    def report(self) -> int:
        """Raise or warn for the rows that the last pass left out, and count them."""
        return self._layout.report(self._left_out, True, self._columns.skip_invalid)

    def _execute(self, task: Scan) -> Any:
        task = replace(task, is_large=self.is_large)
        over = self._over_table if isinstance(self._rows, pa.Table) else self._over_frame
        state, self._left_out = over(self._rows, partial(tasks.scan_stream, task), task.label)
        return state

    def _over_table(self, table: pa.Table, work: Callable[..., Any], label: str) -> Any:
        def batches() -> Iterable[pa.RecordBatch]:
            for start in range(0, len(table), _DECODED_ROWS):
                yield HeldRows.of(table.slice(start, _DECODED_ROWS)).batch(self._layout)

        return work(self._layout, batches())

    def _over_frame(self, frame: DataFrame, work: Callable[..., Any], label: str) -> Any:
        spark = frame.sparkSession
        selected, layout = self._columns.select(frame, True, self._width)
        rows = frame.select(*(found.alias(name) for name, found in selected.items()))
        count = session.task_slots(spark)
        with session.described(spark, f"streaming pass, {label}", row_bytes=row_bytes(layout)):
            return Reducer(spark, count).reduce(rows.coalesce(count), partial(work, layout))


def row_bytes(layout: Layout) -> int:
    """About the most bytes of a row on its way to Python, or 0 where that is not known."""
    entry = 12 if layout.kind == "vector" else 8  # A sparse Vector has an index for each.
    return 0 if layout.extras else entry * (layout.width + layout.entries + 2)


def _map(
    frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Any], limit: int | None = None
) -> DataFrame:
    return frame.mapInArrow(tasks.packing(function, limit), parcels.SCHEMA)


def _collect(rows: Any, function: Any, levels: list[int], limit: int | None) -> list[Piece]:
    # These are nested so that they are sent by value: an executor need not import this module.
    def labelled(step: Any, origin: int, pieces: Iterable[Piece]) -> Iterator[Any]:
        return (((origin, number), piece) for number, piece in to_pieces(step(pieces)))

    for count in levels:
        keyed = rows.mapPartitionsWithIndex(partial(labelled, function))
        ordered = keyed.repartitionAndSortWithinPartitions(count, lambda key: key[0])
        rows = ordered.map(lambda item: (item[0][1], item[1]))
        function = tasks.merge_pieces
    return rows.mapPartitions(lambda pieces: to_pieces(function(pieces), limit)).collect()
