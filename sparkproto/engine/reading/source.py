"""Opens rows as a Dataset, on the engine that suits their size and whoever holds them."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.dataset import Dataset, LocalDataset, Shuffle
from sparkproto.engine import session
from sparkproto.engine.passes.dataframe import DataFrameDataset
from sparkproto.engine.passes.rdd import RddDataset
from sparkproto.engine.passes.streamed import StreamedDataset, row_bytes
from sparkproto.engine.passes.tasks import PART
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import (
    Layout,
    Tally,
    prefers_sparse,
    read_blocks,
)
from sparkproto.engine.reading.expressions import require_batch
from sparkproto.engine.reading.held import HeldRows
from sparkproto.engine.reading.input_shape import (
    InputShape,
    survey_batches,
    survey_cache,
    survey_frame,
)
from sparkproto.engine.reading.rows import Rows
from sparkproto.engine.reading.sampled import sampled
from sparkproto.engine.reading.shortcut import behind
from sparkproto.engine.sampling.odds import STANDS_FOR
from sparkproto.engine.shuffle.scatter_gather import in_memory
from sparkproto.engine.shuffle.spark_jobs import Stream
from sparkproto.kernels.compiled import is_large

_logger = logging.getLogger(__name__)

ENGINES = ("auto", "local", "rdd", "dataframe")
#: The name in `Block.extras` of a row's number, from 1, in an Arrow table. A table may
#: bring these as a column, with 0 for rows that have no order.
ROW = "sparkproto row"
_PARTITION_BYTES = 512 << 20


@dataclass(frozen=True)
class Source:
    """Rows that are open for passes."""

    data: Dataset
    engine: str
    feature_names: list[str]
    left_out: int  #: rows that were empty, or invalid and skipped
    seconds: float  #: the time that reading took
    shuffle: Shuffle = partial(in_memory, ())  #: always of all the rows  # noqa: RUF009
    share: float = 1.0  #: of the rows that `data` holds, if it is a sample
    scales: Mapping[str, Any] | None = None  #: see `TableEncoding.scales`
    whole: StreamedDataset | None = (
        None  #: if `data` is a weighted sample, the rows that it stands for
    )

    def named(self, frame: DataFrame | None, columns: Columns, seconds: float) -> Source:
        """With what the user's `frame` says of the features."""
        profile = self.data.profile
        _logger.info(
            "read %d rows of %d features in %.1f s (%s engine)",
            *(profile.rows, profile.width, seconds, self.engine),
        )
        names = columns.feature_names(frame, profile.width)
        scales = None if frame is None else columns.scales(frame)
        return replace(self, feature_names=names, seconds=seconds, scales=scales)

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
    rows: Rows,
    columns: Columns,
    engine: str = "auto",
    check_width: Callable[[int], None] = lambda _: None,
    storage: str = "MEMORY_AND_DISK",
    sample_from: int = 0,
) -> Iterator[Source]:
    """Read `rows` once. Whatever is cached is released on leaving, after a failure too.

    Invalid rows raise a ValueError, and so does a table with no usable row. `check_width` is told
    the number of features before any row is decoded, and may raise. The other arguments are for a
    DataFrame. `storage` is the level at which it is kept if it is not cached yet, one of
    `session.STORAGE_LEVELS`. Given its number of rows as `sample_from`, a large one is `sampled`.
    """
    started, frame = time.perf_counter(), None if isinstance(rows, pa.Table) else rows
    with ExitStack() as cleanup:
        if frame is None:
            source = open_arrow(rows, columns, check_width)
        else:
            require_batch(frame)
            source = _ranked_sample(frame, columns, engine, sample_from) or open_frame(
                *behind(frame, columns), engine, check_width, storage, cleanup
            )
        yield source.named(frame, columns, time.perf_counter() - started)


def _ranked_sample(frame: DataFrame, columns: Columns, engine: str, rows: int) -> Source | None:
    with session.described(frame.sparkSession, "reading"):
        found = None if engine == "local" else sampled(frame, columns, rows)
    return found and Source(found[0], engine, [], 0, 0.0, *found[1:])


def open_arrow(rows: pa.Table, columns: Columns, check_width: Callable[[int], None]) -> Source:
    held, width = HeldRows.of(rows), 0
    if ROW not in rows.column_names:
        held.added[ROW] = np.arange(1.0, len(rows) + 1)
    if isinstance(columns.features, str):
        width = held.usual_length(columns.features) + len(columns.appended)
    layout = replace(columns, extras={ROW: ROW}).layout(width)
    check_width(layout.width)
    return _local([held.batch(layout)], layout, columns)


def _local(batches: list[pa.RecordBatch], layout: Layout, columns: Columns) -> Source:
    left_out = Tally()
    data = LocalDataset(*read_blocks(batches, layout, left_out, size=1 << 22))
    skipped = layout.report(left_out, bool(data.profile), columns.skip_invalid)
    return Source(data, "local", [], skipped, 0.0, partial(in_memory, data.blocks))


def open_frame(
    frame: DataFrame,
    columns: Columns,
    width: int,
    engine: str,
    check_width: Callable[[int], None],
    storage: str,
    cleanup: ExitStack,
    shape: InputShape | None = None,
) -> Source:
    """The first three are as `behind` gives them. With a `shape`, few rows need no cache."""
    spark = frame.sparkSession
    if engine == "rdd" and not session.has_context(spark):
        raise ValueError('engine="rdd" needs a SparkContext, which this session lacks; use "auto"')
    rows, layout = selected_rows(frame, columns, width)
    if layout.width:
        check_width(layout.width)

    is_sample = columns.weight == STANDS_FOR
    budget = session.sample_budget(spark) if is_sample else session.local_budget(spark)

    def is_local(size: int) -> bool:
        return engine == "local" or (engine == "auto" and size <= budget)

    with session.described(spark, "reading"):
        stable = session.is_cached(frame)
        if shape:
            is_small = is_local(_bytes_of(shape, layout))
        else:
            is_small = engine in ("auto", "local") and _is_surely_small(frame, layout)
        if not (is_small or stable):  # Every look at them must find the same rows.
            rows, stable = session.keep_apart(rows, cleanup, storage)
            rows = rows.drop(rows.columns[-1])
        batches = session.collect_arrow(rows) if is_small else []
        known = shape if shape and shape.is_exact else survey_cache(frame, layout)
        survey = survey_batches(batches, layout) or known
        survey = survey or survey_frame(rows, layout, columns.skip_invalid)
        if layout.expansion:
            survey = survey._replace(width=layout.width)
        check_width(survey.width)
        size, is_sparse = _bytes_of(survey, layout), _is_sparse(survey, layout)
        if layout.kind == "vector" and not survey.sparse_rows:
            rows, layout = rows.drop("indices", "size"), replace(layout, kind="array")
        layout = replace(layout, width=survey.width, sparse=is_sparse)
        layout = replace(layout, is_large=is_large(survey.rows, survey.entries))
        if is_small or is_local(size):
            return _local(batches or session.collect_arrow(rows.drop(PART)), layout, columns)
        if engine == "auto":
            engine = "rdd" if session.has_context(spark) else "dataframe"
        # A task costs tens of milliseconds, so small partitions are read several at once.
        wanted = max(session.task_slots(spark), size // _PARTITION_BYTES)
        kind = RddDataset if engine == "rdd" else DataFrameDataset
        with session.described(spark, "reading", row_bytes=row_bytes(layout)):
            data = kind(rows, layout, min(survey.partitions, wanted), stable, cleanup)
    skipped = layout.report(data.left_out, bool(data.profile), columns.skip_invalid)

    def shuffle(*job: Any) -> Any:
        return Stream.of(frame, columns, layout.width).shuffle(data.profile.size, *job)[0]

    return Source(data, engine, [], skipped, 0.0, shuffle)


def selected_rows(frame: DataFrame, columns: Columns, width: int) -> tuple[DataFrame, Layout]:
    """What to send to Python, with each row's partition, and how to read it there."""
    selected, layout = columns.select(frame, floats=True, width=width)
    named = [expression.alias(name) for name, expression in selected.items()]
    return frame.select(*named, F.spark_partition_id().alias(PART)), layout


def _is_sparse(shape: InputShape, layout: Layout) -> bool:
    return layout.kind == "vector" and bool(shape.sparse_rows) and prefers_sparse(*shape[:3])


def _bytes_of(shape: InputShape, layout: Layout) -> int:
    size = 12 * shape.entries if _is_sparse(shape, layout) else 8 * shape.rows * shape.width
    return size + 8 * shape.rows * (2 + len(layout.extras))


def _is_surely_small(frame: DataFrame, layout: Layout) -> bool:
    """Whether the rows can be fetched unmeasured, which saves a Spark job."""
    rows, size = session.cached_size(frame) or (0, 0)
    # The margin is for narrow types, which grow on their way to doubles.
    return rows > 0 and session.fits_driver(
        frame.sparkSession, 4 * max(size, 8 * rows * layout.width)
    )
