"""The engine that needs nothing but DataFrames, and so runs over Spark Connect."""

from __future__ import annotations

import logging
import pickle
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkproto.dataset import Dataset, Scan, merge
from sparkproto.engine import session
from sparkproto.engine.passes import tasks
from sparkproto.engine.passes.worker_cache import WorkerCache
from sparkproto.engine.reading.decode import Layout, Tally
from sparkproto.kernels.statistics.moments import Profile

_logger = logging.getLogger(__name__)

#: The most partial results that meet in one task, or on the driver.
FAN_IN = 16
_WORKER_CACHE_MB = 16_384


class DataFrameDataset(Dataset):
    """Rows that Spark holds, and a decoded copy on the executors where there is room.

    `rows` has the columns of `layout` and the number of each row's partition. It is read in
    `partitions` tasks. Only if it is `stable` (cached) can single partitions be read again.
    """

    def __init__(
        self, rows: DataFrame, layout: Layout, partitions: int, stable: bool, cleanup: ExitStack
    ) -> None:
        self._rows, self._layout, self._partitions = rows, layout, partitions
        self._spark = rows.sparkSession
        self._cache = new_cache(self._spark)
        self._folders: set[str] = set()
        self._all_folders_known = True
        whole = rows.coalesce(partitions)
        self._tickets = None
        if stable and self._cache.limit > 0:
            tickets = _map(whole, partial(tasks.load, layout, self._cache))
            self._tickets = tickets if session.try_persist(tickets, cleanup) else None
        if self._tickets is None:
            loaded = self._reduce(whole, partial(tasks.summarise_input, layout))
        else:
            cleanup.callback(session.quietly, self._clear_workers)
            # Reading is a query on either engine: an RDD job would not get the smaller batches.
            loaded = self._run_on_files(self._query_tickets, tasks.summarise)
        self._profile: Profile = loaded.profile
        self.left_out: Tally = loaded.left_out

    @property
    def profile(self) -> Profile:
        return self._profile

    def _execute(self, task: Scan) -> Any:
        with session.described(self._spark, f"pass {self.passes}, {task.label}"):
            state, rows = None, self._rows
            if self._folders:
                scan_cached = partial(tasks.scan_cached, task, self._cache)
                state, missed, _ = self._run_on_files(self._over_tickets, scan_cached)
                if not missed:
                    return state
                _logger.debug("%d partitions are not in the worker cache", len(missed))
                rows = rows.where(F.col(tasks.PART).isin(missed))
            scan_input = partial(tasks.scan_input, task, self._layout)
            return merge(state, self._reduce(rows.coalesce(self._partitions), scan_input))

    def _over_tickets(self, task: tasks.TicketTask) -> Any:
        return self._query_tickets(task)

    def _query_tickets(self, task: tasks.TicketTask) -> Any:
        assert self._tickets is not None
        return self._reduce(self._tickets, partial(tasks.on_packed_tickets, task))

    def _reduce(self, frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Any]) -> Any:
        partials, count = _map(frame, function), self._partitions
        while count > FAN_IN:
            count = -(-count // FAN_IN)
            partials = _map(partials.repartition(count), tasks.merge_packed)
        return reduce(merge, (pickle.loads(row[0]) for row in partials.collect()), None)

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
            with session.described(self._spark, "clean-up", leave_group=True):
                left -= set(self._over_tickets(partial(tasks.clear, self._cache, sorted(left))))
        if left or not self._all_folders_known:
            # No task can be sent to a chosen executor, so send enough to reach them all.
            count = 4 * min(session.task_slots(self._spark), 4 * self._partitions)
            clear_executors(self._spark, self._cache, count, left)


def new_cache(spark: SparkSession) -> WorkerCache:
    limit = session.megabytes(spark, "workerCacheMB", _WORKER_CACHE_MB)
    return WorkerCache(uuid.uuid4().hex, limit)


def clear_executors(
    spark: SparkSession, cache: WorkerCache, count: int, folders: Iterable[str] = ()
) -> None:
    """Remove the cache's files wherever `count` tasks happen to run."""
    clear = partial(tasks.clear, cache, sorted(folders))
    with session.described(spark, "clean-up", leave_group=True):
        _map(spark.range(0, count, 1, count), clear).collect()


def _map(frame: DataFrame, function: Callable[[Iterable[pa.RecordBatch]], Any]) -> DataFrame:
    return frame.mapInArrow(tasks.packing(function), "packed binary")
