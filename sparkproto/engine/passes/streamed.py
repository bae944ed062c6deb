"""Rows that are decoded as they pass, and kept nowhere: for work that takes a single pass."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from sparkproto.dataset import Dataset, Scan, scan
from sparkproto.engine import session
from sparkproto.engine.passes import tasks
from sparkproto.engine.passes.dataframe import Reducer
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import Layout, Tally
from sparkproto.engine.reading.held import HeldRows
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.statistics.moments import Profile

_HELD_ROWS = 1 << 16  #: of an Arrow table, that are decoded at once


class StreamedDataset(Dataset):
    """Each pass reads the `rows` again. Its blocks have no keys, so nothing can be drawn from them.

    `width` is that of the features. It is meant for large tables, and takes the compiled loops.
    """

    is_large = True

    def __init__(self, rows: Rows, columns: Columns, width: int) -> None:
        self._rows, self._columns, self._width = rows, columns, width
        self._layout, self._left_out = columns.layout(width), Tally()

    def report(self) -> int:
        """Raise or warn for the rows that the last pass left out, and count them."""
        return self._layout.report(self._left_out, True, self._columns.skip_invalid)

    @cached_property
    def profile(self) -> Profile:
        return self._execute(scan(Profile.of))

    def _execute(self, task: Scan) -> Any:
        task = replace(task, is_large=self.is_large)
        over = self._over_table if isinstance(self._rows, pa.Table) else self._over_frame
        state, self._left_out = over(self._rows, partial(tasks.scan_stream, task), task.label)
        return state

    def _over_table(self, table: pa.Table, work: Callable[..., Any], label: str) -> Any:
        def batches() -> Iterable[pa.RecordBatch]:
            for start in range(0, len(table), _HELD_ROWS):
                yield HeldRows.of(table.slice(start, _HELD_ROWS)).batch(self._layout)

        return work(self._layout, batches())

    def _over_frame(self, frame: DataFrame, work: Callable[..., Any], label: str) -> Any:
        spark, (selected, layout) = (
            frame.sparkSession,
            self._columns.select(frame, True, self._width),
        )
        rows = frame.select(*(found.alias(name) for name, found in selected.items()))
        count = session.task_slots(spark)
        with session.described(spark, f"streaming pass, {label}", row_bytes=row_bytes(layout)):
            return Reducer(spark, count).reduce(rows.coalesce(count), partial(work, layout))


def row_bytes(layout: Layout) -> int:
    """About the size of a row on its way to Python, or 0 where rows may differ widely."""
    is_even = layout.kind != "vector" and not layout.extras
    return 8 * (layout.width + 2) * is_even
