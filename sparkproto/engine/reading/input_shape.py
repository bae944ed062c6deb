"""The size and shape of the input, which decide how it is read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.engine import session
from sparkproto.engine.passes.tasks import PART
from sparkproto.engine.reading.decode import Layout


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
    rows = (session.cached_size(frame) or (0, 0))[0] if layout.width else 0
    # No partition is read without a row, so the rows bound the number of tasks too.
    return InputShape(rows * layout.width, rows, layout.width, rows, 0) if rows else None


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
