"""The levels of a frame's categorical columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.core.cells.levels import (
    MOST_CHARACTERS,
    MOST_SPELLINGS,
    SPACES,
    LevelCount,
    Levels,
)
from sparkproto.spark import session
from sparkproto.spark.passes.engines import Reducer
from sparkproto.spark.reading.expressions import (
    as_text,
    is_real,
    joined_spellings,
    number,
    whole_cells,
)
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.spellings import Entry, spelling_of, tally

_USUAL_BYTES = 64  # in a cell


def count_levels(
    rows: Rows, names: Sequence[str], weight: str | None = None, missing: Sequence[str] = ()
) -> dict[str, Levels]:
    """The levels of each named column, in which the spellings `missing` stand for none."""
    counts = count_spellings(rows, names, weight)
    return {name: counted.without(missing).levels() for name, counted in counts.items()}


def count_spellings(
    rows: Rows, names: Sequence[str], weight: str | None = None
) -> dict[str, LevelCount]:
    """In Spark this takes one pass, and a shuffle for the columns with very many spellings.

    The counts are exact, and only each column's heaviest spellings reach the driver.
    """
    if not names:
        return {}
    if isinstance(rows, pa.Table):
        held = HeldRows.of(rows)
        weights = None if weight is None else held.numbers(weight, "weightCol")
        return {name: LevelCount.of(as_arrow(held.find(name, "column")), weights) for name in names}
    frame = _weighing(rows, weight)
    selected = [joined_spellings(frame, names).alias("spellings")]
    if weight is not None:
        selected.append(number(frame, weight, "weightCol").alias("weight"))
    spark, count = frame.sparkSession, partial(tally, [is_real(frame, name) for name in names])
    with session.described(spark, "counting the levels", row_bytes=_USUAL_BYTES * len(names)):
        tasks = session.task_slots(spark)
        tallies = Reducer(spark, tasks).reduce(frame.select(*selected).coalesce(tasks), count)
        found = dict(zip(names, tallies or count(()), strict=True))
        counts = {name: LevelCount.of_entries(tallied.entries) for name, tallied in found.items()}
        if crowded := [name for name in names if found[name].overflowed]:
            counts.update(zip(crowded, _count_by_shuffle(frame, crowded, weight), strict=True))
    return counts


def some_rows(rows: Rows, names: Sequence[str], most: int) -> pa.Table:
    """Up to `most` rows on the driver, with at least these columns, from all over the table."""
    if isinstance(rows, pa.Table):
        places = np.random.default_rng(0).permutation(len(rows))[:most]
        return rows if len(rows) <= most else rows.take(np.sort(places))
    own = [f"c{at}" for at in range(len(names))]
    selected = rows.select(*(whole_cells(rows, name) for name in names)).toDF(*own)
    first = selected.orderBy(F.xxhash64(*(F.col(name).cast("string") for name in own))).limit(most)
    with session.described(rows.sparkSession, "drawing some rows"):
        if not (batches := session.collect_arrow(first)):
            raise ValueError("the DataFrame has no rows")
    return pa.Table.from_batches(batches).rename_columns(names)


def _weighing(frame: DataFrame, weight: str | None) -> DataFrame:
    """The rows that have a positive, finite weight."""
    if weight is None:
        return frame
    mass = number(frame, weight, "weightCol")
    return frame.where((mass > 0) & (mass < float("inf")))  # NaN sorts above infinity.


def _count_by_shuffle(
    frame: DataFrame, names: Sequence[str], weight: str | None
) -> list[LevelCount]:
    texts = (f"substring({as_text(frame, name)}, 1, {MOST_CHARACTERS})" for name in names)
    weights = F.lit(1.0) if weight is None else number(frame, weight, "weightCol")
    rows = frame.select(F.expr(f"array({', '.join(texts)}) AS spellings"), weights.alias("weight"))
    cells = rows.selectExpr("posexplode(spellings) AS (place, spelling)", "weight")
    counts = cells.groupBy("place", "spelling").agg(
        F.expr("sum(weight) AS weight"), F.expr("count(1) AS seen")
    )
    rank = "row_number() OVER (PARTITION BY place ORDER BY weight DESC, spelling)"
    heaviest = (
        counts.where(f"btrim(spelling, string(X'{SPACES.encode().hex()}')) != ''")
        .selectExpr(
            "place", f"if({rank} <= {MOST_SPELLINGS}, spelling, null) AS spelling", "weight", "seen"
        )
        .groupBy("place", "spelling")
        .agg(F.expr("sum(weight)"), F.expr("sum(seen)"), F.expr("count(1)"))
    )
    entries: list[list[Entry]] = [[] for _ in names]
    unlisted = [(0.0, 0, 0)] * len(names)
    are_real = [is_real(frame, name) for name in names]
    for place, spelling, mass, seen, distinct in _records(session.collect_arrow(heaviest)):
        if spelling is None:
            unlisted[place] = (mass, seen, distinct)
        else:
            entries[place].append((spelling_of(spelling, are_real[place]), mass, seen))
    return list(map(LevelCount.of_entries, entries, unlisted))


def _records(batches: list[pa.RecordBatch]) -> Iterable[tuple[int, str | None, float, int, int]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
