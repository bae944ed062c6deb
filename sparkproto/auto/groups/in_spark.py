"""Measuring a frame's groups, and running a function on each inside Spark's tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.auto.groups.routing import key_of, runs_of
from sparkproto.core import compiled
from sparkproto.core.cells.levels import SPACES
from sparkproto.spark import row_step, session
from sparkproto.spark.reading.expressions import (
    as_text,
    is_real,
    is_vector,
    resolve,
    whole_cells,
)

_PARTITION_BYTES = 128 << 20  #: of rows for a task, as Spark's own default for files
_BY_BYTES = "UTF8_BINARY"


class Measured(NamedTuple):
    values: tuple[Any, ...]  #: of the key columns
    rows: int
    size: int  #: about the bytes that its rows take in Python
    others: Sequence[tuple[Any, ...]] = ()  #: the values that a collation takes for the same


def portable(frame: DataFrame, name: str, role: str) -> Column:
    """The column in a form that `HeldRows` reads, in which a Vector is a plain struct."""
    resolve(frame, name, role)
    return whole_cells(frame, name)


def exact(frame: DataFrame, name: str, role: str, as_instants: bool) -> Column:
    """The same for a UDF, with every digit of a number and, if asked for, the instant of a time."""
    found, described = resolve(frame, name, role)
    if as_instants and isinstance(described.dataType, T.TimestampType):
        return F.expr(as_text(frame, name, as_instants=True))
    if isinstance(described.dataType, T.LongType) and not row_step.HAS_ARROW_UDF:
        return found.cast("decimal(19, 0)")  # Beside a null, pandas would make doubles of them.
    return portable(frame, name, role)


def collation_of(frame: DataFrame, name: str) -> str | None:
    """That of a text column which is not compared by its bytes."""
    found = getattr(resolve(frame, name, "groupCols")[1].dataType, "collation", _BY_BYTES)
    return None if found == _BY_BYTES else str(found)


def key_columns(frame: DataFrame, names: Sequence[str]) -> list[Column]:
    """As `key_cells`, with one way to write a missing key, and a time as `spelled_key` has it."""
    keys = []
    for name in names:
        found, described = resolve(frame, name, "groupCols")
        if not isinstance(kind := described.dataType, T.AtomicType):
            raise ValueError(
                f"groupCols {name!r} must hold plain values, but is {kind.simpleString()}"
            )
        if isinstance(kind, T.StringType):
            collation = collation_of(frame, name)
            found = F.btrim(F.collate(found, _BY_BYTES) if collation else found, F.lit(SPACES))
            found = F.when(found != "", found)
            found = F.collate(found, collation) if collation else found
        elif isinstance(kind, T.FloatType | T.DoubleType):
            found = F.when(F.abs(found) < float("inf"), found)  # NaN sorts above infinity.
        elif isinstance(kind, T.TimestampType | T.TimestampNTZType):
            written = F.date_format(found.cast("timestamp_ntz"), "yyyy-MM-dd HH:mm:ss.SSSSSS")
            found = F.regexp_replace(written, "[.]0{6}$", "")
        keys.append(found)
    return keys


def has_values(frame: DataFrame, name: str) -> bool:
    found = resolve(frame, name, "column")[0]
    filled = frame.where(found.isNotNull())
    return bool((filled.where(~F.isnan(found)) if is_real(frame, name) else filled).head(1))


def measure(
    frame: DataFrame, keys: Sequence[str], names: Sequence[str], most: int
) -> list[Measured]:
    """Up to `most` of the groups, by the columns `names`. One job."""
    size = F.lit(8 * (len(names) + 2))
    for name in names:
        found, described = resolve(frame, name, "column")
        if isinstance(described.dataType, T.StringType | T.BinaryType):
            size += F.coalesce(F.octet_length(found), F.lit(0))
        elif is_vector(described.dataType):
            size += 12 * F.greatest(F.size(F.unwrap_udt(found)["values"]), F.lit(0))
        elif isinstance(described.dataType, T.ArrayType | T.MapType):
            size += 8 * F.greatest(F.size(found), F.lit(0))
    named = [key.alias(f"key{at}") for at, key in enumerate(key_columns(frame, keys))]
    totals = [F.count(F.lit(1)), F.sum(size)]
    collated = [collation_of(frame, name) is not None for name in keys]
    if any(collated):
        pairs = enumerate(zip(key_columns(frame, keys), collated, strict=True))
        spelt = (
            (F.collate(key, _BY_BYTES) if own else key).alias(f"key{at}")
            for at, (key, own) in pairs
        )
        totals.append(F.sort_array(F.collect_set(F.struct(*spelt))))
    rows = _collected(frame.groupBy(*named).agg(*totals).limit(most))
    if not any(collated):
        return [Measured(row[:-2], *row[-2:]) for row in rows]
    # Spark shows any one of a group's spellings, so we take the first in order.
    groups = []
    for *_, count, total, spellings in rows:
        first, *others = (tuple(key.values()) for key in spellings)
        groups.append(Measured(first, count, total, others))
    return groups


def count_keys(frame: DataFrame, keys: Sequence[Column]) -> list[Measured]:
    """The rows of each distinct value of these columns. Their size is not measured."""
    named = [key.alias(f"key{at}") for at, key in enumerate(keys)]
    return [Measured(row[:-1], row[-1], 0) for row in _collected(frame.groupBy(*named).count())]


def _collected(totals: DataFrame) -> Iterator[tuple[Any, ...]]:
    with session.described(totals.sparkSession, "counting the groups"):
        batches = session.collect_arrow(totals)
    return (row for b in batches for row in zip(*(c.to_pylist() for c in b.columns), strict=True))


def has_key(frame: DataFrame, keys: Sequence[str], *groups: Measured) -> Column:
    """Whether a row is in one of the groups."""
    columns = key_columns(frame, keys)
    each = (
        reduce(and_, (c.eqNullSafe(v) for c, v in zip(columns, g.values, strict=True)))
        for g in groups
    )
    # Hundreds of nested ORs would overflow the stack. A single test can be pushed down to a file.
    return next(each) if len(groups) == 1 else F.array_contains(F.array(F.lit(False), *each), True)


def map_groups(
    frame: DataFrame,
    keys: Sequence[str],
    names: Sequence[str],
    groups: Sequence[Measured],
    function: Callable[[tuple[Any, ...], pa.Table], bytes],
) -> Iterator[bytes]:
    """`function(key, rows)` for each of the frame's `groups`. A task holds one group at a time."""
    spark, count = frame.sparkSession, len(keys)
    size = sum(group.size for group in groups)
    is_large = compiled.is_large(sum(group.rows for group in groups), size // 8)
    shown = {key_of(other): group.values for group in groups for other in group.others}

    def fit_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with compiled.switched(is_large):
            results = [
                function(key, rows.rename_columns(names))
                for key, rows in runs_of(batches, count, shown)
            ]
        for start in range(0, len(results), 100):
            yield pa.record_batch([pa.array(results[start : start + 100], pa.binary())], ["result"])

    columns = [*(portable(frame, name, "column") for name in names), *key_columns(frame, keys)]
    rows = frame.select(*(found.alias(f"c{at}") for at, found in enumerate(columns)))
    by = rows.columns[-count:]
    tasks = min(max(2 * session.task_slots(spark), size // _PARTITION_BYTES), len(groups))
    parted = rows.repartition(tasks, *by).sortWithinPartitions(*by)
    with session.described(spark, "fitting the groups"):
        found = session.collect_arrow(parted.mapInArrow(fit_groups, "result binary"))
    while found:
        yield from found.pop().column(0).to_pylist()
