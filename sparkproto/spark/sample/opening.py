"""Opens a sample in place of a large frame. The invalid rows are still sought in all of it."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkproto.core.dataset import scan
from sparkproto.core.messages import LeftOutWarning, muted
from sparkproto.core.moments import Profile
from sparkproto.spark import internals, session
from sparkproto.spark.passes.engines import StreamedDataset
from sparkproto.spark.reading.columns import Columns, behind
from sparkproto.spark.reading.expressions import column, require_batch, resolve
from sparkproto.spark.reading.frames import adapt
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import (
    ROW,
    InputShape,
    Source,
    open_arrow,
    open_frame,
    selected_rows,
    survey_cache,
    survey_first_row,
    survey_frame,
)
from sparkproto.spark.sample.odds import STANDS_FOR, Census, Odds, SampleSize
from sparkproto.spark.sample.of_frame import FrameSampler
from sparkproto.spark.sample.of_table import HeldSampler, with_weights

_logger = logging.getLogger(__name__)
_Opener: TypeAlias = Callable[[DataFrame, Columns, InputShape], Source]


@contextmanager
def open_sample(
    frame: DataFrame,
    columns: Columns,
    size_for: Callable[[int], SampleSize],
    seed: int,
    engine: str,
    check_width: Callable[[int], None],
    storage: str,
) -> Iterator[Source]:
    """As `open_source`. `size_for` is given the number of features."""
    started, frame = time.perf_counter(), adapt(frame)
    if isinstance(frame, pa.Table):
        held = open_arrow(frame, columns, check_width)
        size = size_for(held.data.profile.width)
        if held.data.profile.rows > size.above:
            sample = _held_sample(frame, columns, size, seed, check_width)
            if not len(sample.data.profile.absent_features):
                held = replace(sample, left_out=held.left_out)
        yield held.named(frame, columns, time.perf_counter() - started)
        return
    base, read, width = behind(frame, columns)
    rows, layout = selected_rows(base, read, width)
    if layout.width:
        check_width(layout.width)
    with ExitStack() as cleanup:
        steady = base
        if not session.is_cached(base) and internals.is_costly(base):
            needed = dict.fromkeys([*read.inputs, *filter(None, [read.weight])])
            steady = base.select(*(resolve(base, name, "column")[0].alias(name) for name in needed))
            steady = session.keep_apart(steady, cleanup, storage)[0]
            rows = selected_rows(steady, read, width)[0]

        @cache
        def sampler_for(width: int) -> FrameSampler:
            entries = read.made_by.width if read.made_by else width
            return FrameSampler(steady, read.inputs, read.weight, entries, read.nonzero)

        with session.described(frame.sparkSession, "counting the rows"):
            shape = survey_cache(steady, layout)
            shape = shape or survey_first_row(steady, rows, layout, size_for(1).above)
            if not (shape and _is_borne_out(shape, size_for(shape.width), sampler_for)):
                shape = survey_frame(rows, layout, read.skip_invalid)
        check_width(shape.width)

        def opened(rows: DataFrame, columns: Columns, shape: InputShape) -> Source:
            return open_frame(rows, columns, width, engine, check_width, storage, cleanup, shape)

        source, size = None, size_for(shape.width)
        if shape.rows > size.above:
            source = _checked_sample(sampler_for(shape.width), read, shape, size, seed, opened)
        if source is None:
            source = opened(steady, read, shape)
        else:  # What is computed later must not depend on a cache of ours.
            source = replace(source, whole=StreamedDataset(base, read, shape.width))
        yield source.named(frame, columns, time.perf_counter() - started)


@contextmanager
def open_streamed_sample(
    rows: Rows,
    columns: Columns,
    width: int,
    size: SampleSize,
    seed: int,
    check_width: Callable[[int], None],
) -> Iterator[Source]:
    """For a caller that goes on to stream all the rows, and so finds the invalid ones itself.

    It reads a frame twice, and caches it only if the driver has no room. `width` is the number of
    features, or 0 if the rows have to show it.
    """
    started, frame = time.perf_counter(), None if isinstance(rows, pa.Table) else rows
    with ExitStack() as cleanup:

        def opened(rows: DataFrame, read: Columns, shape: InputShape) -> Source:
            return open_frame(rows, read, 0, "auto", check_width, "MEMORY_AND_DISK", cleanup, shape)

        if frame is None:
            source = _held_sample(rows, columns, size, seed, check_width)
        else:
            require_batch(frame)
            selected_rows(frame, columns, 0)  # It names a column that is absent or of a wrong type.
            sampler = FrameSampler(frame, columns.inputs, columns.weight)
            census = sampler.census()
            width = width or int(census.row_bytes) // 8
            shape = InputShape(census.rows * width, census.rows, width, 0, 0, is_exact=False)
            if census.usable <= size.above:
                source = opened(frame, columns, shape)
            else:
                source = _drawn(sampler, census, columns, shape, size, seed, opened)
                source = standing_for(source, frame, columns)
        yield source.named(frame, columns, time.perf_counter() - started)


def standing_for(sample: Source, rows: Rows, columns: Columns) -> Source:
    whole = StreamedDataset(rows, columns, sample.data.profile.width)
    return replace(sample, whole=whole, left_out=0)


def for_sample(columns: Columns) -> Columns:
    """A sample's invalid rows are skipped, since only the whole table can count them."""
    return replace(columns, weight=STANDS_FOR, skip_invalid=True)


def _is_borne_out(
    shape: InputShape, size: SampleSize, sampler_for: Callable[[int], FrameSampler]
) -> bool:
    """A table that is to be sampled needs a census anyway, which finds rows of another length."""
    if shape.is_exact:
        return True
    return shape.rows > size.above and not sampler_for(shape.width).census().suspects


def _checked_sample(
    sampler: FrameSampler,
    columns: Columns,
    shape: InputShape,
    size: SampleSize,
    seed: int,
    opened: _Opener,
) -> Source | None:
    """None if the rows that count are few, or if only they can show that a feature has no value."""
    census, left_out = sampler.census(), 0
    if census.usable - census.suspects <= size.above:
        return None
    if census.suspects:
        suspects = StreamedDataset(sampler.suspects(), columns, shape.width)
        suspects.execute(scan(Profile.of))
        left_out = suspects.report()
    source = _drawn(sampler, census, columns, shape, size, seed, opened)
    return None if len(source.data.profile.absent_features) else replace(source, left_out=left_out)


def _drawn(
    sampler: FrameSampler,
    census: Census,
    columns: Columns,
    shape: InputShape,
    size: SampleSize,
    seed: int,
    opened: _Opener,
) -> Source:
    _logger.info("drawing about %d of %d rows", size.rows, census.rows)
    sample = sampler.sample(Odds.of(census, size.rows), seed)
    if columns.weight:
        sample = sample.withColumn(
            STANDS_FOR, column(columns.weight).cast("double") * column(STANDS_FOR)
        )
    with muted(LeftOutWarning):
        return opened(sample, for_sample(columns), shape.scaled(size.rows / census.rows))


def _held_sample(
    rows: pa.Table,
    columns: Columns,
    size: SampleSize,
    seed: int,
    check_width: Callable[[int], None],
) -> Source:
    sampler = HeldSampler(rows, columns.inputs, columns.weight) if len(rows) > size.above else None
    if sampler is None or (census := sampler.census()).usable <= size.above:
        return open_arrow(rows, columns, check_width)
    places, stands_for = sampler.sample(Odds.of(census, size.rows), seed)
    sample = rows.take(places).append_column(ROW, pa.array(places + 1))
    with muted(LeftOutWarning):
        source = open_arrow(
            with_weights(sample, columns.weight, stands_for), for_sample(columns), check_width
        )
    return standing_for(source, rows, columns)
