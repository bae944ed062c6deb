"""What Spark tells only through private interfaces or as text: plans, caches and tasks' errors.

A platform may hide or change any of it, so every answer has a value for "unknown".
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession

_MISSING_MODULE = re.compile(r"ModuleNotFoundError: No module named '([\w.]+)'")
_REFUSAL = re.compile(r'(?m)^  File "[^"]*sparkproto[^"]*", .*\n(?: {4}.*\n)*ValueError: (.*)')
_COSTLY_STEP = re.compile(r"(?m)^[ :+*()\d-]*(Exchange|\w*(Python|InArrow|InPandas)\w*) ")


def is_remote(value: SparkSession | DataFrame) -> bool:
    """Whether it belongs to Spark Connect."""
    return type(value).__module__.startswith("pyspark.sql.connect")


def cached_size(frame: DataFrame) -> tuple[int, int] | None:
    """The rows and bytes of a frame that is cached in full, where Spark's internals will tell."""
    inside: Any = frame
    if is_remote(frame):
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
        if is_remote(frame):
            return str(inside._explain_string(mode=mode))
        utilities = inside.sparkSession._jvm.PythonSQLUtils
        return str(utilities.explainString(inside._jdf.queryExecution(), mode))
    except Exception:  # Neither is public, and a platform may hide them.
        return None


@contextmanager
def plain_task_errors() -> Iterator[None]:
    """Raise a missing module, or our own `ValueError` in a task, without Spark's long trace."""
    try:
        yield
    except Exception as error:  # Its type depends on the kind of session.
        if missing := _MISSING_MODULE.search(str(error)):
            raise ModuleNotFoundError(
                f"the executors' Python cannot import {missing[1]}; install it there, or set "
                "PYSPARK_PYTHON to a Python that has it before Spark starts"
            ) from error
        if refusal := _REFUSAL.search(str(error)):
            raise ValueError(refusal[1]) from error
        raise
