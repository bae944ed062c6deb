"""Opens a frame for a method that takes one look at the rows and then shuffles them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.dataset import Dataset, LocalDataset
from sparkproto.engine import session
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import EMPTY, UNLABELLED, WEIGHTLESS, Tally
from sparkproto.engine.reading.source import fits_driver, open_source, report_left_out
from sparkproto.engine.shuffle import scatter_gather
from sparkproto.engine.shuffle.spark_jobs import Stream

_SAMPLE_ROWS = 1 << 14
_SAMPLE_VALUES = 1 << 21
_FEWEST_SAMPLED = 64


@dataclass(frozen=True)
class Shuffled:
    data: Dataset  #: all the rows, or a uniform sample of them
    share: float  #: of the rows that `data` holds
    feature_names: list[str]
    shuffle: Callable[
        [scatter_gather.Scatter, scatter_gather.Gather, int], Any
    ]  #: always of all the rows


@contextmanager
def open_shuffled(
    frame: DataFrame, columns: Columns, engine: str, rows: int, may_sample: bool
) -> Iterator[Shuffled]:
    """Like `open_source`, for a frame of about `rows` rows that is cached if it can be.

    Moving the rows to Python costs as much as shuffling them. With `may_sample` a large frame makes
    that trip only once, and its rows are checked on the way into the shuffle.
    """
    is_possible = engine != "rdd" or session.has_context(frame.sparkSession)
    if may_sample and engine != "local" and is_possible:
        with session.described(frame.sparkSession, "sampling"):
            sampled = _sampled(frame, columns, rows)
        if sampled:
            yield sampled
            return
    with open_source(frame, columns, engine) as source:
        data = source.data

        def shuffle(
            scatter: scatter_gather.Scatter, gather: scatter_gather.Gather, keys: int
        ) -> Any:
            if isinstance(data, LocalDataset):
                return scatter_gather.in_memory(data.blocks, scatter, gather, keys)
            stream = Stream.of(frame, columns, data.profile.width)
            return stream.shuffle(data.profile.size, scatter, gather, keys)[0]

        yield Shuffled(data, 1.0, source.feature_names, shuffle)


def _sampled(frame: DataFrame, columns: Columns, rows: int) -> Shuffled | None:
    """None if the frame is small, or if a sample cannot stand for it."""
    if rows < 4 * _SAMPLE_ROWS:
        return None
    width = _width(frame, columns)
    if fits_driver(frame, 8 * rows * width):
        return None
    share = max(4 * _FEWEST_SAMPLED, min(_SAMPLE_ROWS, _SAMPLE_VALUES // width)) / rows
    stream, left_out = Stream.of(frame, columns, width), Tally()
    sample = stream.sample(share, left_out)
    if _is_refused(left_out, columns) or sum(map(len, sample.blocks)) < _FEWEST_SAMPLED:
        return None
    shuffle = partial(stream.shuffle, int(sample.profile.size / share))

    def checking(scatter: scatter_gather.Scatter, gather: scatter_gather.Gather, keys: int) -> Any:
        result, left_out = shuffle(scatter, gather, keys)
        report_left_out(sample, stream.layout, left_out, columns.skip_invalid)
        return result

    return Shuffled(sample, share, columns.feature_names(frame, width), checking)


def _width(frame: DataFrame, columns: Columns) -> int:
    """The number of features, or 0 if only a look at every row can tell."""
    selected, layout = columns.select(frame)
    if layout.width or columns.skip_invalid:
        return layout.width
    length = F.coalesce(selected.get("size", F.lit(None)), F.size(selected["values"]))
    usable = frame.where((length > 0) & (selected.get("weight", F.lit(1)) > 0))
    return next((row[0] for row in usable.select(length).head(1)), 0)


def _is_refused(left_out: Tally, columns: Columns) -> bool:
    causes = {cause for cause, _ in left_out}
    return not columns.skip_invalid and not causes <= {EMPTY, UNLABELLED, WEIGHTLESS}
