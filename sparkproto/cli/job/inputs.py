"""The table's rows as numbers, whether the driver or Spark holds them.

A block has a value for each clustered column and then for each explained one, with categories as
the codes of their levels. Every later step shares this one reading.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from sparkproto.cli.job.arrow_rows import Wanted, batch_of, fetch, layout_of, numbers
from sparkproto.dataset import LocalDataset
from sparkproto.engine import session
from sparkproto.engine.features.categories import count_levels
from sparkproto.engine.passes.dataframe import numbered_parts
from sparkproto.engine.passes.rdd import RddDataset
from sparkproto.engine.reading.columns import Columns, column, is_vector
from sparkproto.engine.reading.decode import Tally, read_blocks
from sparkproto.engine.reading.source import Source, open_source, report_left_out
from sparkproto.engine.shuffle.scatter_gather import in_memory
from sparkproto.engine.shuffle.spark_jobs import Stream
from sparkproto.kernels.features.levels import LevelCount, Levels
from sparkproto.tables.row_groups import RowGroups
from sparkproto.tables.text.cells import is_text, missing_levels
from sparkproto.tables.text.header_rows import unused_name

#: The name in `Block.extras` of a row's number in the table, from 1, where that is known.
ROW = "row"


@dataclass(frozen=True)
class Inputs:
    source: Source
    levels: Mapping[str, Levels]
    shuffle: Callable[[Any, Any, int], Any]  #: see `engine.shuffle.scatter_gather`

    @property
    def names(self) -> list[str]:
        return self.source.feature_names


class Rows(ABC):
    """Every row and column of the table."""

    names: list[str]

    @abstractmethod
    def levels(
        self, names: Sequence[str], weight: str | None, missing: Sequence[str]
    ) -> dict[str, Levels]:
        """The levels of these columns. `missing` adds to the spellings of a missing value."""

    @abstractmethod
    def open(self, wanted: Wanted, cleanup: ExitStack) -> Inputs:
        """Rows with no value stay in."""


class HeldRows(Rows):
    """A table on the driver. Nothing here starts a JVM."""

    def __init__(self, table: pa.Table, is_text_file: bool) -> None:
        self.table, self.is_text_file = table, is_text_file
        self.names = table.column_names

    def levels(
        self, names: Sequence[str], weight: str | None, missing: Sequence[str]
    ) -> dict[str, Levels]:
        weights, found = None if weight is None else numbers(self.table, weight), {}
        for name in names:
            values = self.table[name]
            if is_text(values):
                blanks = pa.array(missing_levels(missing), values.type)
                is_blank = pc.is_in(pc.utf8_trim_whitespace(values), value_set=blanks)
                values = pc.if_else(is_blank, pa.scalar(None, values.type), values)
            found[name] = LevelCount.of(values, weights).levels()
        return found

    def open(self, wanted: Wanted, cleanup: ExitStack) -> Inputs:
        batch = batch_of(self.table, wanted, extra0=np.arange(1.0, len(self.table) + 1))
        layout, left_out = replace(layout_of(wanted), extras={ROW: ROW}), Tally()
        data = LocalDataset(*read_blocks([batch], layout, left_out))
        skipped = report_left_out(data, layout, left_out, wanted.skip_invalid)
        source = Source(data, "local", list(wanted.names), skipped, 0.0)
        return Inputs(source, wanted.levels, partial(in_memory, data.blocks))


class SparkRows(Rows):
    """A frame of `count` rows."""

    def __init__(self, frame: DataFrame, count: int) -> None:
        self._frame, self.count = frame, count
        self.names = frame.columns

    def levels(
        self, names: Sequence[str], weight: str | None, missing: Sequence[str]
    ) -> dict[str, Levels]:
        kinds, selected = dict(self._frame.dtypes), []
        for name in [*names, *([] if weight is None else [weight])]:
            values = column(name)
            if kinds[name] == "string":
                values = F.when(~F.trim(values).isin(missing_levels(missing)), values)
            selected.append(values.alias(name))
        return count_levels(self._frame.select(*selected), names, weight) if names else {}

    def open(self, wanted: Wanted, cleanup: ExitStack) -> Inputs:
        frame, columns = self.readable(wanted)
        source = cleanup.enter_context(open_source(frame, columns))
        data = source.data
        if wanted.packed:
            length = data.profile.width - len(wanted.names)
            entries = Columns(wanted.packed).feature_names(self._frame, length)
            names = [unused_name(name, wanted.names) for name in entries]
            source = replace(source, feature_names=[*names, *wanted.names])
        if isinstance(data, LocalDataset):
            return Inputs(source, wanted.levels, partial(in_memory, data.blocks))
        shuffle = partial(Stream.of(frame, columns, data.profile.width).shuffle, data.profile.size)
        return Inputs(source, wanted.levels, lambda *job: shuffle(*job)[0])

    def readable(self, wanted: Wanted) -> tuple[DataFrame, Columns]:
        """The frame, or for a Vector with other columns a copy that joins them in one array."""
        frame = self._frame
        columns = Columns(wanted.names, wanted.weight, skip_invalid=wanted.skip_invalid)
        columns = replace(columns, keep_empty=True, bounded=wanted.bounded)
        if not wanted.packed:
            return frame, replace(columns, coded=wanted.levels)
        if not wanted.names:
            return frame, replace(columns, features=wanted.packed)
        entries = column(wanted.packed)
        if is_vector(frame.schema[wanted.packed].dataType):
            entries = F.when(
                entries.isNotNull(), session.ml_functions(frame).vector_to_array(entries)
            )
        others = F.array(
            *(
                (F.lit(None) if n in wanted.levels else column(n)).cast("double")
                for n in wanted.names
            )
        )
        joined = F.concat(entries.cast("array<double>"), others)
        # The numbers among them have no levels, so they keep their values.
        coded = {name: wanted.levels.get(name, Levels()) for name in wanted.names}
        kept = [column(name) for name in frame.columns if name != wanted.packed]
        joined_frame = frame.select(joined.alias(wanted.packed), *kept)
        return joined_frame, replace(columns, features=wanted.packed, coded=coded)


class FetchedRows(Rows):
    """Parquet files that Spark's tasks read with Arrow. `in_spark` gives the same as a frame."""

    def __init__(
        self, spark: SparkSession, groups: RowGroups, count: int, frame: Callable[[], DataFrame]
    ) -> None:
        self.spark, self.groups, self.count, self._frame = spark, groups, count, frame
        self.names = list(groups.names)

    def in_spark(self) -> SparkRows:
        return SparkRows(self._frame(), self.count)

    def levels(
        self, names: Sequence[str], weight: str | None, missing: Sequence[str]
    ) -> dict[str, Levels]:
        return self.in_spark().levels(names, weight, missing) if names else {}

    def open(self, wanted: Wanted, cleanup: ExitStack) -> Inputs:
        layout = replace(layout_of(wanted), fetch=partial(fetch, self.groups, wanted))
        parts = numbered_parts(self.spark, len(self.groups.places))
        with session.described(self.spark, "reading"):
            data = RddDataset(parts, layout, session.task_slots(self.spark), True, cleanup)
        skipped = report_left_out(data, layout, data.left_out, wanted.skip_invalid)
        source = Source(data, "rdd", list(wanted.names), skipped, 0.0)
        shuffle = partial(Stream(parts, layout).shuffle, data.profile.size)
        return Inputs(source, wanted.levels, lambda *job: shuffle(*job)[0])
