"""Opens rows as a Dataset, on the engine that suits their size and whoever holds them."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.core.compiled import is_large
from sparkproto.core.dataset import Dataset, LocalDataset, Shuffle
from sparkproto.spark import internals, session
from sparkproto.spark.passes.engines import DataFrameDataset, RddDataset, StreamedDataset, row_bytes
from sparkproto.spark.passes.scatter_gather import in_memory
from sparkproto.spark.passes.shuffle import Stream, sampled
from sparkproto.spark.passes.tasks import PART
from sparkproto.spark.reading.columns import Columns, behind
from sparkproto.spark.reading.decode import (
    Layout,
    Tally,
    prefers_sparse,
    read_blocks,
)
from sparkproto.spark.reading.frames import Frame, adapt
from sparkproto.spark.reading.held import HeldRows, Rows
from sparkproto.spark.sample.odds import STANDS_FOR

_logger = logging.getLogger(__name__)

ENGINES = ("auto", "local", "rdd", "dataframe")
#: The name in `Block.extras` of a row's number, from 1, in an Arrow table. A table may
#: bring these as a column, with 0 for rows that have no order.
ROW = "sparkproto row"
_PARTITION_BYTES = 512 << 20  #: of decoded rows for one task, where cores are few


class InputShape(NamedTuple):
    entries: int
    rows: int
    width: int
    partitions: int
    sparse_rows: int
    is_exact: bool = True

    def scaled(self, share: float) -> InputShape:
        """The expected shape of a sample."""
        rows, entries = round(share * self.rows), round(share * self.entries)
        return self._replace(rows=rows, entries=entries, is_exact=False)


def survey_frame(rows: DataFrame, layout: Layout, skip_invalid: bool) -> InputShape:
    """Measure the input inside the JVM."""
    # As SQL text, since each Column operation takes several calls to the JVM.
    entries = str(layout.width) if layout.width else "size(`values`)"
    length = f"coalesce(`size`, {entries})" if layout.kind == "vector" else entries
    is_present = f"{length} > 0" + (" AND NOT weight <=> 0" if layout.weight is not None else "")
    length = f"if({is_present}, {length}, null)"
    listed = "count(`size`)" if layout.kind == "vector" else "0"
    total, count, least, most, last, sparse_rows = rows.selectExpr(
        f"sum({entries})", "count(1)", f"min({length})", f"max({length})", f"max({PART})", listed
    ).collect()[0]
    if not count:
        raise ValueError("the DataFrame has no rows")
    if most is None:
        raise ValueError("no usable rows: all have null features or a weight of zero")
    if least != most:
        if not skip_invalid:
            raise ValueError(
                f"featuresCol {layout.names[0]!r} holds vectors of unequal length, from {least} to "
                f'{most}; fix them or set handleInvalid="skip" to keep the most common length'
            )
        counts = rows.where(is_present).groupBy(F.expr(length).alias("length")).count()
        most = counts.orderBy(F.desc("count"), "length").head(1)[0]["length"]
    return InputShape(total, count, most, last + 1, sparse_rows)


def survey_cache(frame: DataFrame, layout: Layout) -> InputShape | None:
    """Without a job, where the width is known and Spark's cache has counted the rows."""
    rows = (internals.cached_size(frame) or (0, 0))[0] if layout.width else 0
    # No partition is read without a row, so the rows bound the number of tasks too.
    return InputShape(rows * layout.width, rows, layout.width, rows, 0) if rows else None


def survey_first_row(
    frame: DataFrame, rows: DataFrame, layout: Layout, least: int
) -> InputShape | None:
    """A guess for a cached `frame` of over `least` rows: that all are dense and like the first."""
    count = (internals.cached_size(frame) or (0, 0))[0]
    if count <= least:
        return None
    is_dense = "`size` IS NULL" if layout.kind == "vector" else "true"
    ((width,),) = rows.selectExpr(f"if({is_dense}, size(`values`), 0)").head(1)
    return InputShape(count * width, count, width, count, 0, is_exact=False) if width else None


def survey_batches(batches: list[pa.RecordBatch], layout: Layout) -> InputShape | None:
    """Measure rows that are on the driver. None unless the usable ones have one length."""
    if not any(batch.num_rows for batch in batches):
        return None

    def numbers(name: str) -> np.ndarray:
        return pa.chunked_array([batch.column(name) for batch in batches]).to_numpy()

    counts = np.concatenate([batch.column("values").value_lengths() for batch in batches])
    counts = np.full(len(counts), layout.width) if layout.width else counts
    sizes = numbers("size") if layout.kind == "vector" else np.full(len(counts), np.nan)
    is_listed = ~np.isnan(sizes)
    lengths = np.where(is_listed, sizes, counts)
    lengths = lengths[(lengths > 0) & (layout.weight is None or numbers("weight") != 0)]
    if not len(lengths) or lengths.min() != lengths.max():
        return None
    figures = counts.sum(), len(counts), lengths[0], numbers(PART).max() + 1, is_listed.sum()
    return InputShape._make([*map(int, figures), True])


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
    #: If `data` is a weighted sample, the rows that it stands for.
    whole: StreamedDataset | None = None

    def named(self, frame: Rows | None, columns: Columns, seconds: float) -> Source:
        """With what the user's `frame` says of the features."""
        profile = self.data.profile
        told = "read %d rows of %d features in %.1f s (%s engine)"
        _logger.info(told, profile.rows, profile.width, seconds, self.engine)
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
    frame: Frame | Rows,
    columns: Columns,
    engine: str = "auto",
    check_width: Callable[[int], None] = lambda _: None,
    storage: str = "MEMORY_AND_DISK",
    sample_from: int = 0,
) -> Iterator[Source]:
    """Read `frame` once. Whatever is cached is released on leaving, after a failure too.

    Invalid rows raise a ValueError, and so does a table with no usable row. `check_width` is told
    the number of features before any row is decoded, and may raise. The other arguments are for
    Spark. `storage` is the level at which it is kept if it is not cached yet, one of
    `session.STORAGE_LEVELS`. Given its number of rows as `sample_from`, a large one is `sampled`.
    """
    started, rows = time.perf_counter(), adapt(frame)
    with ExitStack() as cleanup:
        if isinstance(rows, pa.Table):
            source = open_arrow(rows, columns, check_width)
        else:
            source = _ranked_sample(rows, columns, engine, sample_from) or open_frame(
                *behind(rows, columns), engine, check_width, storage, cleanup
            )
        yield source.named(rows, columns, time.perf_counter() - started)


def _ranked_sample(frame: DataFrame, columns: Columns, engine: str, rows: int) -> Source | None:
    with session.described(frame.sparkSession, "reading"):
        found = None if engine == "local" else sampled(frame, columns, rows)
    return found and Source(found[0], engine, [], 0, 0.0, *found[1:])


def open_arrow(rows: pa.Table, columns: Columns, check_width: Callable[[int], None]) -> Source:
    if not len(rows):
        raise ValueError("the table has no rows")
    columns.refuse_another_order(rows)
    held, width = HeldRows.of(rows), 0
    if ROW not in rows.column_names:
        held.added[ROW] = np.arange(1.0, len(rows) + 1)
    if isinstance(columns.features, str):
        width = held.usual_length(columns.features) + len(columns.appended)
    layout = replace(columns, extras={**columns.extras, ROW: ROW}).layout(width)
    check_width(layout.width)
    return _local([held.batch(layout)], layout, columns)


def _local(batches: list[pa.RecordBatch], layout: Layout, columns: Columns) -> Source:
    left_out = Tally()
    data = LocalDataset(*read_blocks(batches, layout, left_out, size=1 << 22))
    named = replace(layout, extras=columns.extras)  # `ROW` is none of the user's columns.
    skipped = named.report(left_out, bool(data.profile), columns.skip_invalid)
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
    return size + 8 * shape.rows * (2 + len(layout.extras) + layout.entries)


def _is_surely_small(frame: DataFrame, layout: Layout) -> bool:
    """Whether the rows can be fetched unmeasured, which saves a Spark job."""
    rows, size = internals.cached_size(frame) or (0, 0)
    # The margin is for narrow types, which grow on their way to doubles.
    return rows > 0 and session.fits_driver(
        frame.sparkSession, 4 * max(size, 8 * rows * layout.width)
    )
