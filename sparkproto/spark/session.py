"""Using a session alike on classic Spark and Spark Connect: its limits, its cache and its jobs."""

from __future__ import annotations

import logging
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar, cast

import pyarrow as pa
import pyspark
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkproto.spark.internals import is_remote, plain_task_errors
from sparkproto.spark.passes.parcels import Parcel

T = TypeVar("T")

_logger = logging.getLogger(__name__)

# Spark 4's tasks look this up among their job's properties, where a session's setting replaces it.
_ARROW_BATCH_SETTING = "spark.sql.execution.arrow.maxBytesPerBatch"
# Past 32 MB, malloc maps fresh pages for every Arrow batch, which slows reading by a quarter.
_ARROW_BATCH_BYTES = 16 << 20
# Under any other limit, Spark adds up the size of a batch again after every row.
_UNLIMITED_BATCH_BYTES = 2**31 - 1

_LOCAL_BUDGET_MB = 64  # the default of `localBudgetMB`
_WORKER_CACHE_MB = 16_384  # the default of `workerCacheMB`
_CONNECT_MESSAGE_MB = 128  # Spark's default for the size of a gRPC message
_QUERY_BYTES = 1 << 20  # the room in a message that is left for the rest of a query

#: The names of Spark's levels, as the JVM and so MLlib reads them.
STORAGE_LEVELS = {
    f"{name}{form}{copies}": StorageLevel(disk, True, False, not form, 2 if copies else 1)
    for name, disk in (("MEMORY_ONLY", False), ("MEMORY_AND_DISK", True))
    for form in ("", "_SER")
    for copies in ("", "_2")
} | {
    name: getattr(StorageLevel, name)
    for name in ("DISK_ONLY", "DISK_ONLY_2", "DISK_ONLY_3", "OFF_HEAP")
}


def has_context(spark: SparkSession) -> bool:
    """Whether RDDs and broadcasts are available. Connect and shared clusters have neither."""
    try:
        return spark.sparkContext is not None
    except Exception:  # Each platform refuses with an exception of its own.
        return False


def _setting(spark: SparkSession, name: str) -> str | None:
    try:
        return spark.conf.get(name, None)
    except Exception:  # Serverless platforms refuse to read settings they do not know.
        return None


def megabytes(spark: SparkSession, key: str, default: int) -> int:
    """The setting `spark.sparkproto.<key>`, in bytes."""
    name = f"spark.sparkproto.{key}"
    text = _setting(spark, name)
    try:
        return int(float(default if text is None else text) * 2**20)
    except ValueError:
        raise ValueError(f"{name} must be a number of megabytes, but is {text!r}") from None


def local_budget(spark: SparkSession) -> int:
    """The bytes of rows that one process may hold."""
    return megabytes(spark, "localBudgetMB", _LOCAL_BUDGET_MB)


def sample_budget(spark: SparkSession) -> int:
    """The bytes of a sample on the driver. It gets more, since in Spark it needs a cache."""
    return 2 * local_budget(spark)


def cache_limit(spark: SparkSession) -> int:
    """The bytes of decoded rows that a fit may keep on each machine's disk.

    It is 0 under Spark's I/O encryption, since only Spark's own cache can encrypt them.
    """
    if (_setting(spark, "spark.io.encryption.enabled") or "").strip().lower() == "true":
        return 0
    return megabytes(spark, "workerCacheMB", _WORKER_CACHE_MB)


def fits_driver(spark: SparkSession, size: int) -> bool:
    return size <= local_budget(spark)


def task_slots(spark: SparkSession) -> int:
    """How many tasks can run at once; a generous guess where the session will not say."""
    return spark.sparkContext.defaultParallelism if has_context(spark) else 64


def result_budget(spark: SparkSession) -> int:
    """The bytes that one job may return: a share of Spark's limit, as the driver copies them."""
    text = _setting(spark, "spark.driver.maxResultSize") or ""
    found = re.fullmatch(r"(\d+)([kmgtp]?)b?", text.strip().lower())
    limit = int(found[1]) << 10 * " kmgtp".index(found[2] or " ") if found else 0
    return (limit or 1 << 30) // 4


def refuse_large_message(spark: SparkSession, size: int, what: str) -> None:
    """Over Connect, whatever the executors need travels inside the query, as one message."""
    if size < _QUERY_BYTES or not is_remote(spark):
        return
    limit = megabytes(spark, "connectMessageMB", _CONNECT_MESSAGE_MB)
    if size > limit - _QUERY_BYTES:
        raise ValueError(
            f"{what} take {size / 2**20:,.0f} MB, but a Spark Connect message holds "
            f"{limit / 2**20:,.0f} MB; use fewer prototypes, reduce the features with "
            "RandomProjection, or use a classic session. If the server's and the client's limits "
            "were raised, set spark.sparkproto.connectMessageMB to match"
        )


def sendable(spark: SparkSession, function: T) -> T:
    """What to put in a UDF's closure so that `function` arrives. Only executors can call it."""
    if not is_remote(spark):
        _use_own_python(spark)
        return function  # Classic Spark broadcasts a large closure itself.
    parcel = Parcel(cloudpickle.dumps(function))
    refuse_large_message(spark, len(parcel.packed), "the arrays to send to the executors")
    return cast(T, parcel)


def _use_own_python(spark: SparkSession) -> None:
    """In local mode, run the workers on this Python unless the user has named another.

    Spark would take the first `python3` on the PATH, which lacks our packages if this one's
    environment is not activated.
    """
    if has_context(spark) and "PYSPARK_PYTHON" not in os.environ:
        context = spark.sparkContext
        if str(context.master).partition("[")[0] == "local" and context.pythonExec == "python3":
            context.pythonExec = sys.executable


def is_cached(frame: DataFrame) -> bool:
    try:
        level = frame.storageLevel
    except Exception:  # Where caching is refused, so is asking about it.
        return False
    return level.useMemory or level.useDisk


def try_persist(frame: Any, cleanup: ExitStack, level: str = "MEMORY_AND_DISK") -> bool:
    """Cache a DataFrame or RDD until `cleanup` closes. False where the platform refuses."""
    try:
        frame.persist(STORAGE_LEVELS[level])
    except Exception as refusal:
        _logger.info("persist was refused, so each pass reads the input again: %s", refusal)
        return False
    cleanup.callback(quietly, frame.unpersist, blocking=True)
    return True


def keep(
    frame: DataFrame, cleanup: ExitStack, level: str = "MEMORY_AND_DISK"
) -> tuple[DataFrame, bool]:
    """A frame to use in place of `frame` until `cleanup` closes, and whether it is cached.

    A Connect server may analyse a plan anew for every request. `rand()` then gets another seed,
    so the rows change and the cache is missed. A temporary view holds on to one analysis.
    """
    if is_remote(frame):
        spark = frame.sparkSession
        name = f"sparkproto_{uuid.uuid4().hex}"
        try:
            frame.createTempView(name)
        except Exception as refusal:  # A fault in the plan itself shows again when it is read.
            _logger.info("a temporary view was refused: %s", refusal)
        else:
            cleanup.callback(quietly, spark.catalog.dropTempView, name)
            frame = spark.table(name)
    return frame, try_persist(frame, cleanup, level)


def keep_apart(frame: DataFrame, cleanup: ExitStack, level: str) -> tuple[DataFrame, bool]:
    """As `keep`, with one more column.

    Spark shares a cache between equal plans. A constant of its own keeps ours from being mistaken
    for, and released with, the user's or another fit's.
    """
    return keep(frame.withColumn("sparkproto owner", F.lit(uuid.uuid4().hex)), cleanup, level)


def quietly(release: Any, *args: Any, **kwargs: Any) -> None:
    """Run a clean-up step. If the session has died, the error that matters is the earlier one."""
    try:
        release(*args, **kwargs)
    except Exception as error:
        _logger.warning("clean-up failed: %s", str(error).partition("\n")[0])


def ml_functions(frame: DataFrame) -> ModuleType:
    """`pyspark.ml.functions`, which before Spark 4 has a separate form for Connect."""
    is_separate = is_remote(frame) and pyspark.__version__.startswith("3.")
    return import_module("pyspark.ml.connect.functions" if is_separate else "pyspark.ml.functions")


def collect_arrow(frame: DataFrame) -> list[pa.RecordBatch]:
    """The rows on the driver.

    Spark 3.5 has no public way to get them as Arrow, and `toArrow` ends in a cast that refuses some
    columns of Vectors.
    """
    inside: Any = frame
    is_public = hasattr(type(frame), "toArrow")  # On an instance, that would be taken for a column.
    if is_public and "vector" not in dict(frame.dtypes).values():
        return frame.toArrow().to_batches()
    if not is_remote(frame):
        return inside._collect_as_arrow()
    if is_public:
        return inside._to_table()[0].to_batches()
    client = inside.sparkSession.client
    return client.to_table(inside._plan.to_proto(client))[0].to_batches()


@contextmanager
def described(
    spark: SparkSession, text: str, leave_group: bool = False, row_bytes: int = 0
) -> Iterator[None]:
    """Name this thread's jobs in the Spark UI and keep their Arrow batches small, until leaving.

    With `leave_group`, the jobs also run outside the user's job group, which may be cancelled.
    `row_bytes` is about the size of a row, if none is many times larger. A task's error is raised
    as `plain_task_errors` gives it.
    """
    limit = _ARROW_BATCH_BYTES
    if row_bytes and has_context(spark):
        rows = int(_setting(spark, "spark.sql.execution.arrow.maxRecordsPerBatch") or 10_000)
        limit = _UNLIMITED_BATCH_BYTES if 0 < rows * row_bytes <= limit else limit
    properties: dict[str, Any] = {"spark.job.description": f"sparkproto: {text}"}
    properties[_ARROW_BATCH_SETTING] = str(limit)
    if leave_group:
        properties["spark.jobGroup.id"] = None
    with ExitStack() as restore:
        if has_context(spark):
            context = spark.sparkContext
            for key, value in properties.items():
                before: Any = context.getLocalProperty(key)
                restore.callback(quietly, context.setLocalProperty, key, before)
                context.setLocalProperty(key, value)
        _use_own_python(spark)
        with plain_task_errors():
            yield
