"""Opens a frame whose rows have a label of any plain type, or a numeric target."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.moments import LABEL, Groups
from sparkproto.spark import session
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.expressions import (
    column,
    entries_of,
    is_vector,
    number,
    require_batch,
    resolve,
)
from sparkproto.spark.reading.source import Source, open_source

MAX_GROUPS = 10_000


TargetKind: TypeAlias = Literal["number", "vector", "array"]


@dataclass(frozen=True)
class LabelledFrame:
    frame: DataFrame
    columns: Columns  #: with the label among the extras; a null or NaN leaves its row out
    labels: list[Any]  #: ascending
    groups: Groups  #: gives each row its index in `labels`
    rows: int  #: that have a label


@contextmanager
def labelled(frame: DataFrame, columns: Columns, label: str) -> Iterator[LabelledFrame]:
    """List the labels. The frame that comes back is cached, where that is allowed, until exit."""
    require_batch(frame)
    columns.select(frame)  # Refuses unsuitable columns before any job runs.
    value, described = resolve(frame, label, "labelCol")
    kind = described.dataType
    if not isinstance(kind, T.AtomicType) or isinstance(kind, T.BinaryType):
        raise ValueError(
            f"labelCol {label!r} must hold numbers or strings, but is {kind.simpleString()}; "
            "cast it first"
        )
    features = [columns.features] if isinstance(columns.features, str) else columns.features
    read = [*features, *([columns.weight] if columns.weight else [])]
    with ExitStack() as cleanup:
        with session.described(frame.sparkSession, "listing the labels"):
            codes = None
            if isinstance(kind, T.NumericType | T.BooleanType) and session.is_cached(frame):
                codes = _list_codes(frame, value, value.cast("double"), label)
            carrier = label
            if codes is None:
                is_read = label.lower() in (name.lower() for name in read)
                carrier = f"{label} (as the label)" if is_read else label
                frame, value = _coded_copy(frame, read, value, kind, carrier, cleanup)
                codes = _list_codes(frame, value, column(carrier), label)
            if codes is None:
                raise ValueError(f"two values of labelCol {label!r} share a hash; number them")
        columns, labels = replace(columns, extras={LABEL: carrier}), sorted(codes)
        groups = Groups(np.array([codes[found][0] for found in labels]))
        yield LabelledFrame(frame, columns, labels, groups, sum(rows for _, rows in codes.values()))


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
    if len(codes) > MAX_GROUPS:
        raise ValueError(
            f"labelCol {name!r} has more than {MAX_GROUPS:,} different values; it should name "
            "each row's group, so bin a continuous column first"
        )
    return codes if len({code for code, _ in codes.values()}) == len(codes) else None


def target_kind(frame: DataFrame, label: str) -> TargetKind:
    kind = resolve(frame, label, "labelCol")[1].dataType
    if is_vector(kind):
        return "vector"
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType):
        return "array"
    number(frame, label, "labelCol")
    return "number"


def open_targets(
    frame: DataFrame, columns: Columns, label: str, engine: str
) -> AbstractContextManager[Source]:
    """Like `open_source`, with the targets in `extras[LABEL]`.

    A row whose target has a null or NaN is left out, with a warning. An infinite target, or one of
    another length than most, is invalid.
    """
    require_batch(frame)
    columns.select(frame)  # Refuses unsuitable columns before any job runs.
    kind, found = target_kind(frame, label), resolve(frame, label, "labelCol")[0]
    values = F.array(found.cast("double")) if kind == "number" else entries_of(frame, label)
    counted = F.size(values) > 0
    if columns.weight is not None:
        counted &= ~number(frame, columns.weight, "weightCol").eqNullSafe(0.0)
    infinite = F.arrays_overlap(values, F.array(F.lit(float("inf")), F.lit(float("-inf"))))
    shapes = frame.where(counted).select(F.size(values).alias("size"), infinite.alias("infinite"))
    with session.described(frame.sparkSession, "checking the labels"):
        sizes = shapes.groupBy("size").agg(F.count("*"), F.count_if("infinite")).collect()
    if not columns.skip_invalid:
        advice = 'fix them or set handleInvalid="skip"'
        if count := sum(row[2] for row in sizes):
            rows = f"{count} row{'s' * (count != 1)}"
            raise ValueError(f"labelCol {label!r} has {rows} with an infinite value; {advice}")
        if len(sizes) > 1:
            raise ValueError(
                f"labelCol {label!r} holds vectors of unequal length, from {min(sizes)[0]} to "
                f"{max(sizes)[0]}; {advice} to keep the most common length"
            )
    if kind != "number":
        common = min(sizes, key=lambda row: (-row[1], row[0]), default=[0])[0]
        label = f"{label} (as an array)"
        frame = frame.withColumn(label, F.when(F.size(values) == common, values))
    return open_source(frame, replace(columns, extras={LABEL: label}), engine)
