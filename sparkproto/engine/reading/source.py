"""Opens a DataFrame as a Dataset, on the engine that suits its size and session."""

from __future__ import annotations

import logging
import time
import uuid
import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkproto.dataset import Dataset, LocalDataset
from sparkproto.engine import session
from sparkproto.engine.passes.dataframe import DataFrameDataset
from sparkproto.engine.passes.rdd import RddDataset
from sparkproto.engine.passes.tasks import PART
from sparkproto.engine.reading.columns import Columns, require_batch
from sparkproto.engine.reading.decode import WEIGHTLESS, Layout, Tally, prefers_sparse, read_blocks
from sparkproto.engine.reading.input_shape import survey_batches, survey_cache, survey_frame
from sparkproto.engine.reading.shortcut import select_features

_logger = logging.getLogger(__name__)

ENGINES = ("auto", "local", "rdd", "dataframe")
_LOCAL_BUDGET_MB = 64
_PARTITION_BYTES = 512 << 20


@dataclass(frozen=True)
class Source:
    """A frame's rows, open for passes."""

    data: Dataset
    engine: str
    feature_names: list[str]
    left_out: int  #: rows that were empty, or invalid and skipped
    seconds: float  #: the time that reading took

    def refuse_absent_features(self, ignored: Container[str] = ()) -> None:
        names = [self.feature_names[index] for index in self.data.profile.absent_features]
        absent = [repr(name) for name in names if name not in ignored]
        if absent:
            raise ValueError(
                f"no row has a value for the feature {', '.join(absent[:10])}; leave it out"
            )

    def refuse_unsendable(self, count: int) -> None:
        """Refuse a fit at once if its passes could not carry `count` prototypes."""
        if isinstance(self.data, DataFrameDataset):
            profile = self.data.profile
            # The prototypes of sparse rows are mostly zeros, which take no room on the way.
            size = 8 * min(count * profile.width, profile.size)
            what = f"{count:,} prototypes of {profile.width:,} features"
            session.refuse_large_message(self.data.spark, size, what)


@contextmanager
def open_source(
    frame: DataFrame,
    columns: Columns,
    engine: str = "auto",
    check_width: Callable[[int], None] | None = None,
    storage: str = "MEMORY_AND_DISK",
) -> Iterator[Source]:
    """Read `frame` once. Whatever is cached is released on leaving, after a failure too.

    Invalid rows raise a ValueError, and so does a frame with no usable row. `check_width` is told
    the number of features before any row is decoded, and may raise. `storage` is the level at
    which a frame that is not cached yet is kept, one of `session.STORAGE_LEVELS`.
    """
    require_batch(frame)
    started, spark = time.perf_counter(), frame.sparkSession
    if engine == "rdd" and not session.has_context(spark):
        raise ValueError('engine="rdd" needs a SparkContext, which this session lacks; use "auto"')
    base, selected, layout = select_features(frame, columns)
    if layout.width and check_width:
        check_width(layout.width)
    with ExitStack() as cleanup:
        with session.described(spark, "reading"):
            rows, stable = _steady_rows(base, selected, cleanup, storage)
            is_small = engine in ("auto", "local") and _is_surely_small(base, layout)
            batches = session.collect_arrow(rows) if is_small else []
            survey = survey_batches(batches, layout) or survey_cache(base, layout)
            survey = survey or survey_frame(rows, layout, columns.skip_invalid)
            if layout.expansion:
                survey = survey._replace(width=layout.width)
            if check_width:
                check_width(survey.width)
            if layout.kind == "vector" and not survey.sparse_rows:
                rows, layout = rows.drop("indices", "size"), replace(layout, kind="array")
            is_sparse = layout.kind == "vector" and prefers_sparse(*survey[:3])
            layout = replace(layout, width=survey.width, sparse=is_sparse)
            size = 12 * survey.entries if is_sparse else 8 * survey.rows * survey.width
            size += 8 * survey.rows * (2 + len(layout.extras))
            if engine == "auto":
                engine = _choose_engine(frame, size)
            data: Dataset
            if engine == "local":
                batches, left_out = batches or session.collect_arrow(rows.drop(PART)), Tally()
                data = LocalDataset(*read_blocks(batches, layout, left_out, size=1 << 22))
            else:
                # A task costs tens of milliseconds, so small partitions are read several at once.
                wanted = max(session.task_slots(spark), size // _PARTITION_BYTES)
                kind = RddDataset if engine == "rdd" else DataFrameDataset
                with session.described(spark, "reading", row_bytes=_row_bytes(layout)):
                    data = kind(rows, layout, min(survey.partitions, wanted), stable, cleanup)
                left_out = data.left_out
            del batches
        skipped = report_left_out(data, layout, left_out, columns.skip_invalid)
        seconds = time.perf_counter() - started
        _logger.info(
            "read %d rows of %d features in %.1f s (%s engine)",
            *(data.profile.rows, survey.width, seconds, engine),
        )
        yield Source(data, engine, columns.feature_names(frame, survey.width), skipped, seconds)


def _steady_rows(
    frame: DataFrame, selected: dict[str, Column], cleanup: ExitStack, storage: str
) -> tuple[DataFrame, bool]:
    """The columns to read, cached if possible so that every look at them finds the same rows."""
    named = [expression.alias(name) for name, expression in selected.items()]
    rows = frame.select(*named, F.spark_partition_id().alias(PART))
    if session.is_cached(frame):
        return rows, True
    # Spark shares a cache between equal plans. A constant of its own keeps ours from being
    # mistaken for, and released with, the user's or another fit's.
    marked = rows.withColumn("owner", F.lit(uuid.uuid4().hex))
    marked, is_kept = session.keep(marked, cleanup, storage)
    return marked.drop("owner"), is_kept


def _row_bytes(layout: Layout) -> int:
    """About the size of a row on its way to Python, or 0 where rows may differ widely."""
    is_even = layout.kind != "vector" and not layout.extras
    return 8 * (layout.width + 2) * is_even


def _is_surely_small(frame: DataFrame, layout: Layout) -> bool:
    """Whether the rows can be fetched unmeasured, which saves a Spark job."""
    rows, size = session.cached_size(frame) or (0, 0)
    # The margin is for narrow types, which grow on their way to doubles.
    return rows > 0 and fits_driver(frame, 4 * max(size, 8 * rows * layout.width))


def fits_driver(frame: DataFrame, size: int) -> bool:
    return size <= session.megabytes(frame.sparkSession, "localBudgetMB", _LOCAL_BUDGET_MB)


def _choose_engine(frame: DataFrame, size: int) -> str:
    if fits_driver(frame, size):
        return "local"
    return "rdd" if session.has_context(frame.sparkSession) else "dataframe"


def report_left_out(data: Dataset, layout: Layout, left_out: Tally, skip_invalid: bool) -> int:
    """Raise or warn for the rows that were left out, and count them."""
    if not skip_invalid:
        layout.refuse_invalid(left_out)
    causes = {key: layout.describe(key[0], count, key[1]) for key, count in left_out.items()}
    if not data.profile:
        raise ValueError(f"no usable rows: {'; '.join(sorted(causes.values()))}")
    causes.pop((WEIGHTLESS, None), None)
    if causes:
        warnings.warn(f"rows left out: {'; '.join(sorted(causes.values()))}", stacklevel=2)
    return sum(left_out[key] for key in causes)
