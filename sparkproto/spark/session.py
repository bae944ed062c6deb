"""What differs between classic Spark, Spark Connect and their versions."""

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

from sparkproto.spark.passes.parcels import Parcel

T = TypeVar("T")

_logger = logging.getLogger(__name__)

# Past 32 MB, malloc maps fresh pages for every Arrow batch, which slows reading by a quarter.
# Spark 4's tasks look this up among their job's properties, where a session's setting replaces it.
_BATCH_SETTING, _BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch", 16 << 20
# Under any other limit, Spark adds up the size of a batch again after every row.
_UNLIMITED = 2**31 - 1

_REFUSAL = re.compile(r'(?m)^  File "[^"]*sparkproto[^"]*", .*\n(?: {4}.*\n)*ValueError: (.*)')
_COSTLY_STEP = re.compile(r"(?m)^[ :+*()\d-]*(Exchange|\w*(Python|InArrow|InPandas)\w*) ")

_LOCAL_BUDGET_MB = 64
_WORKER_CACHE_MB = 16_384
_CONNECT_MESSAGE_MB = 128
_SMALL_MESSAGE = 1 << 20  #: the room that is left for the rest of a query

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

    None under Spark's I/O encryption, since only Spark's own cache can encrypt them.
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
    if size < _SMALL_MESSAGE or not _is_remote(spark):
        return
    limit = megabytes(spark, "connectMessageMB", _CONNECT_MESSAGE_MB)
    if size > limit - _SMALL_MESSAGE:
        raise ValueError(
            f"{what} take {size / 2**20:,.0f} MB, but a Spark Connect message holds "
            f"{limit / 2**20:,.0f} MB; use fewer prototypes, reduce the features with "
            "RandomProjection, or use a classic session. If the server's and the client's limits "
            "were raised, set spark.sparkproto.connectMessageMB to match"
        )


def sendable(spark: SparkSession, function: T) -> T:
    """What to put in a UDF's closure so that `function` arrives. Only executors can call it."""
    if not _is_remote(spark):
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


def _is_remote(value: SparkSession | DataFrame) -> bool:
    return type(value).__module__.startswith("pyspark.sql.connect")


def is_cached(frame: DataFrame) -> bool:
    try:
        level = frame.storageLevel
    except Exception:  # Where caching is refused, so is asking about it.
        return False
    return level.useMemory or level.useDisk


def cached_size(frame: DataFrame) -> tuple[int, int] | None:
    """The rows and bytes of a frame that is cached in full, where Spark's internals will tell."""
    inside: Any = frame
    if not has_context(frame.sparkSession):
        return None
    try:
        caches = inside.sparkSession._jsparkSession.sharedState().cacheManager()
        if (found := caches.lookupCachedData(inside._jdf)).isEmpty():
            return None
        relation = found.get().cachedRepresentation()
        if not relation.cacheBuilder().isCachedColumnBuffersLoaded():
            return None
        statistics = relation.computeStats()
        return int(statistics.rowCount().get()), int(statistics.sizeInBytes())
    except Exception:  # None of this is public, and a platform may hide or change it.
        return None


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
    if _is_remote(frame):
        spark, name = frame.sparkSession, f"sparkproto_{uuid.uuid4().hex}"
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


def is_costly(frame: DataFrame) -> bool:
    """Whether computing the rows takes far longer than a scan: by a shuffle, or through Python."""
    plan = _explained(frame, "simple")
    return plan is None or bool(_COSTLY_STEP.search(plan))


def longest_method(frame: DataFrame) -> int | None:
    """The most bytes in a method that Spark generates for a query, where it will tell."""
    sizes = re.findall(r"maxMethodCodeSize:(\d+)", _explained(frame, "codegen") or "")
    return max(map(int, sizes), default=None)


def _explained(frame: DataFrame, mode: str) -> str | None:
    """What `explain` would print."""
    inside: Any = frame
    try:
        if _is_remote(frame):
            return str(inside._explain_string(mode=mode))
        utilities = inside.sparkSession._jvm.PythonSQLUtils
        return str(utilities.explainString(inside._jdf.queryExecution(), mode))
    except Exception:  # Neither is public, and a platform may hide them.
        return None


def quietly(release: Any, *args: Any, **kwargs: Any) -> None:
    """Run a clean-up step. If the session has died, the error that matters is the earlier one."""
    try:
        release(*args, **kwargs)
    except Exception as error:
        _logger.warning("clean-up failed: %s", str(error).partition("\n")[0])


def ml_functions(frame: DataFrame) -> ModuleType:
    """`pyspark.ml.functions`, which before Spark 4 has a separate form for Connect."""
    is_separate = _is_remote(frame) and pyspark.__version__.startswith("3.")
    return import_module("pyspark.ml.connect.functions" if is_separate else "pyspark.ml.functions")


def collect_arrow(frame: DataFrame) -> list[pa.RecordBatch]:
    # Looked up on the class: a DataFrame takes any unknown attribute for a column name.
    if hasattr(type(frame), "_to_table") and "vector" in dict(frame.dtypes).values():
        over_connect: Any = frame  # Its `toArrow` ends in a cast that refuses a null Vector.
        return over_connect._to_table()[0].to_batches()
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow().to_batches()
    before_spark_4: Any = frame
    if hasattr(type(frame), "_collect_as_arrow"):
        return before_spark_4._collect_as_arrow()
    client = before_spark_4.sparkSession.client  # of Spark Connect
    return client.to_table(before_spark_4._plan.to_proto(client))[0].to_batches()


@contextmanager
def described(
    spark: SparkSession, text: str, leave_group: bool = False, row_bytes: int = 0
) -> Iterator[None]:
    """Name this thread's jobs in the Spark UI and keep their Arrow batches small, until leaving.

    With `leave_group`, the jobs also run outside the user's job group, which may be cancelled.
    `row_bytes` is about the size of a row, if none is many times larger.
    """
    limit = _BATCH_BYTES
    if row_bytes and has_context(spark):
        rows = int(_setting(spark, "spark.sql.execution.arrow.maxRecordsPerBatch") or 10_000)
        limit = _UNLIMITED if 0 < rows * row_bytes <= limit else limit
    properties: dict[str, Any] = {"spark.job.description": f"sparkproto: {text}"}
    properties[_BATCH_SETTING] = str(limit)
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
        try:
            yield
        except Exception as error:  # Its type depends on the kind of session.
            if found := re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", str(error)):
                raise ModuleNotFoundError(
                    f"the executors' Python cannot import {found[1]}; install it there, or set "
                    "PYSPARK_PYTHON to a Python that has it before Spark starts"
                ) from error
            # Our tasks refuse a bad cell so, and Spark wraps that in a page of its own.
            if refusal := _REFUSAL.search(str(error)):
                raise ValueError(refusal[1]) from error
            raise
