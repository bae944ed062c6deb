"""Opens a frame whose rows have a label of any plain type, or a numeric target."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.messages import counted
from sparkproto.core.moments import LABEL, Groups
from sparkproto.spark import session
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import read_features
from sparkproto.spark.reading.expressions import (
    column,
    entries_of,
    is_vector,
    number,
    resolve,
)
from sparkproto.spark.reading.frames import Frame, adapt, with_column
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.source import Source, open_source

MAX_GROUPS = 10_000  #: more labels are a continuous column, or an identifier


TargetKind: TypeAlias = Literal["number", "vector", "array"]


@dataclass(frozen=True)
class LabelledFrame:
    frame: Rows
    columns: Columns  #: with the label among the extras; a null or NaN leaves its row out
    labels: list[Any]  #: ascending
    groups: Groups  #: gives each row its index in `labels`
    rows: int  #: that have a label


@contextmanager
def labelled(data: Frame, columns: Columns, label: str) -> Iterator[LabelledFrame]:
    """List the labels. The frame that comes back is cached, where that is allowed, until exit."""
    frame = adapt(data)
    features = [columns.features] if isinstance(columns.features, str) else columns.features
    read = [*features, *([columns.weight] if columns.weight else [])]
    spare = f"{label} (as the label)" if label.lower() in map(str.lower, read) else label
    if isinstance(frame, pa.Table):
        labels, places = label_places(frame, label, "labelCol")
        _refuse_many(len(labels), label)
        frame, columns = with_column(frame, spare, places), replace(columns, extras={LABEL: spare})
        groups = Groups(np.arange(len(labels), dtype=float))
        yield LabelledFrame(frame, columns, labels, groups, int(np.isfinite(places).sum()))
        return
    columns.select(frame)  # Refuses unsuitable columns before any job runs.
    value, described = resolve(frame, label, "labelCol")
    kind = described.dataType
    if not isinstance(kind, T.AtomicType) or isinstance(kind, T.BinaryType):
        raise _no_label("labelCol", label, kind.simpleString())
    with ExitStack() as cleanup:
        with session.described(frame.sparkSession, "listing the labels"):
            codes = None
            if isinstance(kind, T.NumericType | T.BooleanType) and session.is_cached(frame):
                codes = _list_codes(frame, value, value.cast("double"), label)
            carrier = label
            if codes is None:
                carrier = spare
                frame, value = _coded_copy(frame, read, value, kind, carrier, cleanup)
                codes = _list_codes(frame, value, column(carrier), label)
            if codes is None:
                raise ValueError(f"two values of labelCol {label!r} share a hash; number them")
        columns, labels = replace(columns, extras={LABEL: carrier}), sorted(codes)
        groups = Groups(np.array([codes[found][0] for found in labels]))
        yield LabelledFrame(frame, columns, labels, groups, sum(rows for _, rows in codes.values()))


def label_places(rows: pa.Table, name: str, role: str) -> tuple[list[Any], Array]:
    """A column's values, ascending, and each row's place among them: NaN for a missing one."""
    cells = as_arrow(HeldRows.of(rows).find(name, role))
    if pa.types.is_nested(cells.type) or pa.types.is_binary(cells.type):
        raise _no_label(role, name, str(cells.type))
    values = cells.to_pandas(integer_object_nulls=True)
    places, labels = pd.factorize(values.mask(values.isin([np.inf, -np.inf])), sort=True)
    return labels.tolist(), np.where(places < 0, np.nan, places)


def _no_label(role: str, name: str, kind: str) -> ValueError:
    return ValueError(f"{role} {name!r} must hold numbers or strings, but is {kind}; cast it first")


def _refuse_many(labels: int, name: str) -> None:
    if labels > MAX_GROUPS:
        raise ValueError(
            f"labelCol {name!r} has more than {MAX_GROUPS:,} different values; it should name "
            "each row's group, so bin a continuous column first"
        )


def _coded_copy(
    frame: DataFrame,
    read: list[str],
    label: Column,
    kind: T.DataType,
    carrier: str,
    cleanup: ExitStack,
) -> tuple[DataFrame, Column]:
    """The columns to read and a number for each label, cached; and the label in that copy.

    The number is a hash, which needs no list of the labels, so the input is computed only once.
    """
    if isinstance(kind, T.FloatType | T.DoubleType):
        code = label
    else:
        code = F.when(label.isNotNull(), F.shiftright(F.xxhash64(label), 11))
    kept = []
    for name in dict.fromkeys(read):
        found, described = resolve(frame, name, "column")
        kept.append(found.alias(name, metadata=described.metadata))
    # The constant keeps this cache from being shared with, and released with, an equal plan's.
    token = uuid.uuid4().hex
    own = [code.cast("double").alias(carrier), label.alias(token), F.lit(token).alias(f"{token}_")]
    return session.keep(frame.select(*kept, *own), cleanup)[0], column(token)


def _list_codes(
    frame: DataFrame, label: Column, code: Column, name: str
) -> dict[Any, tuple[float, int]] | None:
    """The code and the row count of each label, or None if two labels have the same code."""
    pairs = frame.select(label.alias("label"), code.alias("code"))
    pairs = pairs.where(F.abs("code") < float("inf"))  # Spark sorts NaN above infinity.
    counts = pairs.groupBy("label", "code").count().limit(MAX_GROUPS + 1)
    codes = {row[0]: (row[1], row[2]) for row in counts.collect()}
    _refuse_many(len(codes), name)
    return codes if len({code for code, _ in codes.values()}) == len(codes) else None


def target_kind(frame: Rows, label: str) -> TargetKind:
    if isinstance(frame, pa.Table):
        held = as_arrow(HeldRows.of(frame).find(label, "labelCol")).type
        if pa.types.is_struct(held):
            return "vector"
        return "array" if pa.types.is_nested(held) else "number"
    kind = resolve(frame, label, "labelCol")[1].dataType
    if is_vector(kind):
        return "vector"
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType):
        return "array"
    number(frame, label, "labelCol")
    return "number"


def open_targets(
    frame: Rows, columns: Columns, label: str, engine: str
) -> AbstractContextManager[Source]:
    """Like `open_source`, with the targets in `extras[LABEL]`.

    A row whose target has a null or NaN is left out, with a warning. An infinite target, or one of
    another length than most, is invalid.
    """
    carrier = label if target_kind(frame, label) == "number" else f"{label} (as an array)"
    read = _held_targets if isinstance(frame, pa.Table) else _spark_targets
    frame, lengths, infinite = read(frame, columns, label, carrier)
    advice = 'fix them or set handleInvalid="skip"'
    if infinite and not columns.skip_invalid:
        rows = counted(infinite, "row")
        raise ValueError(f"labelCol {label!r} has {rows} with an infinite value; {advice}")
    if len(lengths) > 1 and not columns.skip_invalid:
        raise ValueError(
            f"labelCol {label!r} holds vectors of unequal length, from {min(lengths)} to "
            f"{max(lengths)}; {advice} to keep the most common length"
        )
    return open_source(frame, replace(columns, extras={LABEL: carrier}), engine)


def _spark_targets(
    frame: DataFrame, columns: Columns, label: str, carrier: str
) -> tuple[Rows, set[int], int]:
    """With any `carrier` of the targets of the usual length; the lengths; the infinite targets."""
    columns.select(frame)  # Refuses unsuitable columns before any job runs.
    is_number = carrier == label
    values = F.array(number(frame, label, "labelCol")) if is_number else entries_of(frame, label)
    counts = F.size(values) > 0
    if columns.weight is not None:
        counts &= ~number(frame, columns.weight, "weightCol").eqNullSafe(0.0)
    infinite = F.arrays_overlap(values, F.array(F.lit(float("inf")), F.lit(float("-inf"))))
    shapes = frame.where(counts).select(F.size(values).alias("size"), infinite.alias("infinite"))
    with session.described(frame.sparkSession, "checking the labels"):
        sizes = shapes.groupBy("size").agg(F.count("*"), F.count_if("infinite")).collect()
    if not is_number:
        common = min(sizes, key=lambda row: (-row[1], row[0]), default=[0])[0]
        frame = frame.withColumn(carrier, F.when(F.size(values) == common, values))
    return frame, {row[0] for row in sizes}, sum(row[2] for row in sizes)


def _held_targets(
    rows: pa.Table, columns: Columns, label: str, carrier: str
) -> tuple[Rows, set[int], int]:
    held = HeldRows.of(rows)
    if carrier == label:
        values, lengths = held.numbers(label, "labelCol")[:, None], np.ones(len(rows), int)
    else:
        layout = replace(Columns(label).layout(held.usual_length(label)), sparse=False)
        found, lengths = read_features(held.batch(layout), layout)
        values = to_dense(found)
        rows = with_column(rows, carrier, list(values))
    counts = lengths > 0
    if columns.weight is not None:
        counts &= held.numbers(columns.weight, "weightCol") != 0
    return rows, set(map(int, lengths[counts])), int(np.isinf(values[counts]).any(axis=1).sum())
