"""The engine that needs nothing but DataFrames, and so runs over Spark Connect."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkproto.dataset import Dataset, Scan, merge
from sparkproto.engine import session
from sparkproto.engine.passes import parcels, tasks
from sparkproto.engine.passes.worker_cache import WorkerCache
from sparkproto.engine.reading.decode import Layout, Tally
from sparkproto.kernels.compiled import is_large
from sparkproto.kernels.statistics.moments import Profile

_logger = logging.getLogger(__name__)

#: The most partial results that meet in one task, or on the driver. Fewer do if they are large.
FAN_IN = 16


class Reducer:
    """Runs a function on each of a frame's `partitions`, and merges the results."""

    def __init__(self, spark: SparkSession, partitions: int) -> None:
        self._spark, self._partitions = spark, partitions
        self._fan_in, self._budget = FAN_IN, session.result_budget(spark)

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
            levels, count = [], self._partitions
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
        self._profile: Profile = loaded.profile
        self.left_out: Tally = loaded.left_out
        self.is_large = bool(self._profile) and is_large(self._profile.rows, self._profile.size)

    @property
    def profile(self) -> Profile:
        return self._profile

    def _execute(self, task: Scan) -> Any:
        task = replace(task, is_large=self.is_large)
        with session.described(self.spark, f"pass {self.passes}, {task.label}"):
            state, rows = None, self._rows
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


def _map(
    frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Any], limit: int | None = None
) -> DataFrame:
    return frame.mapInArrow(tasks.packing(function, limit), parcels.SCHEMA)
