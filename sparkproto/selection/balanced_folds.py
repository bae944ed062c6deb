"""Folds for cross-validation that each resemble the whole table.

Each class is hashed into shards that fit a task. Python sees only the distinct features of a shard
and returns their folds, which are joined back, so the other columns never leave the JVM.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import accumulate, chain
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Transformer
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.arrays import Array
from sparkproto.core.moments import Profile
from sparkproto.selection.shard_folds import DEALT, deal_shards
from sparkproto.spark import session
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import Layout, prefers_sparse
from sparkproto.spark.reading.expressions import column, refuse_existing, resolve
from sparkproto.spark.reading.frames import (
    adapt,
    extended,
    is_pandas,
    names_in,
    require_either_frame,
)
from sparkproto.spark.reading.held import HeldRows
from sparkproto.spark.reading.labels import label_places
from sparkproto.spark.settings import Setting, integer, setting, text
from sparkproto.spark.shared_params import HasSeed, ReadsRows

MAX_CLASSES = 10_000  #: more are a continuous target, or an identifier
_SHARD_ROWS = 1 << 16  #: that a task deals at once; neighbours are sought within a shard
_SHARD_VALUES = 1 << 22  # 32 MB


def with_folds(
    frame: DataFrame,
    name: str,
    columns: Columns,
    label: str | None,
    profile: Profile,
    folds: int,
    seed: int,
) -> DataFrame:
    """`frame`, whose rows have this `profile`, with an integer column `name` in [0, folds)."""
    selected, layout = columns.select(frame)
    is_sparse = prefers_sparse(profile.size - profile.rows, profile.rows, profile.width)
    layout = replace(layout, width=profile.width, sparse=is_sparse)
    classes = _class_of(frame, label)
    key = F.xxhash64(classes, *_without_nulls(selected, layout)).alias("key")
    named = [value.alias(part) for part, value in selected.items()]
    rows = frame.select(key, classes.alias("label"), *named)
    shard_rows = max(min(_SHARD_ROWS, _SHARD_VALUES * profile.rows // profile.size), 4 * folds)
    dealt = _dealt(rows, layout, _class_sizes(rows, label), shard_rows, folds, seed)

    # Positional names, since the frame's own may repeat, or clash with ours.
    own = [f"own{index}" for index in range(len(frame.columns))]
    keyed = frame.select("*", key).toDF(*own, "key")
    content = _content(keyed.schema.fields[:-1])
    copy = F.row_number().over(Window.partitionBy("key").orderBy(content))
    joined = keyed.join(dealt, "key", "left").withColumn("copy", copy)
    fold = F.when(F.col("copy") <= F.size("folds"), F.element_at("folds", F.col("copy"))).otherwise(
        (F.pmod("key", F.lit(folds)) + F.col("copy")) % folds
    )
    return joined.select(*own, fold.cast("int")).toDF(*frame.columns, name)


def held_folds(rows: pa.Table, layout: Layout, label: str | None, folds: int, seed: int) -> Array:
    """(n,) each row's fold. A class is one shard, and each row has a key of its own."""
    count = len(rows)
    places = label_places(rows, label, "labelCol")[1] if label else np.zeros(count)
    _, classes, sizes = np.unique(places, return_inverse=True, return_counts=True)
    _refuse_many(len(sizes), label)
    table = pa.Table.from_batches([HeldRows.of(rows).batch(layout)])
    own = {"label": classes, "shard": [0] * count, "key": range(count), "copies": [1] * count}
    for name, values in own.items():
        table = table.append_column(name, pa.array(values))
    firsts = dict(enumerate((np.cumsum(sizes) - sizes).tolist()))
    dealt = deal_shards(layout, folds, firsts, seed, table.sort_by("label").to_batches())
    return (
        pa.Table.from_batches(dealt).sort_by("key")["folds"].combine_chunks().flatten().to_numpy()
    )


def _dealt(
    rows: DataFrame, layout: Layout, sizes: dict[int, int], shard_rows: int, folds: int, seed: int
) -> DataFrame:
    shards = {label: -(-size // shard_rows) for label, size in sizes.items()}
    shard = F.lit(0).cast("long")
    if large := {label: count for label, count in shards.items() if count > 1}:
        counts = F.create_map(*(F.lit(n).cast("long") for n in chain(*large.items())))
        count = F.coalesce(F.try_element_at(counts, F.col("label")), F.lit(1))
        shard = F.pmod(F.xxhash64("key", F.lit(seed % 2**31)), count)
    parts = [F.first(part).alias(part) for part in rows.columns[1:]]
    distinct = rows.groupBy("key").agg(F.count(F.lit(1)).alias("copies"), *parts)
    total = sum(sizes.values())
    tasks = max(min(len(sizes), session.task_slots(rows.sparkSession)), -(-total // shard_rows))
    # Each class gives its odd rows to the folds after those that the class before it gave to.
    firsts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    return (
        distinct.withColumn("shard", shard)
        .repartition(tasks, "label", "shard")
        .sortWithinPartitions("label", "shard", "key")
        .mapInArrow(partial(deal_shards, layout, folds, firsts, seed), DEALT)
    )


def _class_of(frame: DataFrame, label: str | None) -> Column:
    if label is None:
        return F.lit(0).cast("long")
    found, described = resolve(frame, label, "labelCol")
    if not isinstance(described.dataType, T.AtomicType) or not _is_hashable(described):
        kind = described.dataType.simpleString()
        raise ValueError(f"labelCol {label!r} must hold classes, such as strings, but is {kind}")
    return F.xxhash64(found)


def _class_sizes(rows: DataFrame, label: str | None) -> dict[int, int]:
    with session.described(rows.sparkSession, "counting classes"):
        counted = rows.groupBy("label").count().head(MAX_CLASSES + 1)
    _refuse_many(len(counted), label)
    return dict(sorted((row["label"], row["count"]) for row in counted))


def _refuse_many(classes: int, label: str | None) -> None:
    if classes > MAX_CLASSES:
        raise ValueError(
            f"labelCol {label!r} has more than {MAX_CLASSES:,} classes; for a continuous target, "
            "bin it or leave labelCol unset"
        )


def _without_nulls(selected: dict[str, Column], layout: Layout) -> list[Column]:
    """Spark's hash skips a null, so it could not tell (1, null) from (null, 1)."""
    parts = dict(selected)
    if layout.kind == "array":
        parts["values"] = F.transform(parts["values"], lambda x: F.coalesce(x, F.lit(float("nan"))))
    return list(parts.values())


def _content(fields: list[T.StructField]) -> Column:
    """A hash of whole rows, which orders those with equal features the same way every time."""
    parts = []
    for described in fields:
        value = column(described.name)
        if not isinstance(described.dataType, T.AtomicType) or not _is_hashable(described):
            parts.append(F.to_json(F.struct(value)))  # It shows where the nested nulls are.
        if _is_hashable(described):
            parts += [value.isNull(), value]
    return F.xxhash64(*parts)


def _is_hashable(described: T.StructField) -> bool:
    kind = described.dataType.simpleString()
    return "map<" not in kind and "variant" not in kind


class BalancedFolds(ReadsRows, HasSeed, Saveable, Transformer):
    """Adds a column for `CrossValidator(foldCol=...)`, by DOB-SCV (Moreno-Torres et al., 2012).

    Within each class, every group of `numFolds` neighbouring rows gives one row to each fold. With
    `weightCol`, the folds' weights are evened out as well. Every row gets a fold, even one that is
    empty, weightless or skipped as invalid; a null label is a class of its own.

    `transform` reads the rows once to check and count them, so it takes no stream. Its result
    is shuffled, and gives a row the same fold each time it is evaluated. Cache it to do so once.

    >>> frame = spark.createDataFrame([(0.0,), (0.1,), (9.0,), (9.1,)], "x double")
    >>> folded = BalancedFolds(numFolds=2, featuresCols=["x"]).transform(frame)
    >>> sorted(row.fold for row in folded.where("x < 1").collect())
    [0, 1]
    """

    numFolds: Setting[int] = setting(
        "the number of folds; give CrossValidator the same", integer(2, 1000), default=3
    )
    labelCol: Setting[str | None] = setting(
        "a column of classes, each of which is spread evenly over the folds", text, default=None
    )
    foldCol: Setting[str] = setting(
        "the column of folds, from 0 to numFolds - 1", text, default="fold"
    )

    def _transform(self, dataset: Any) -> Any:
        name, label = self._value(self.foldCol), self._value(self.labelCol) or None
        require_either_frame(dataset)
        refuse_existing(names_in(dataset), name, "foldCol")
        if is_pandas(dataset):
            if not len(dataset):
                return extended(dataset, {name: np.empty(0, np.int32)})
        elif dataset.isStreaming:
            raise ValueError("BalancedFolds compares rows, so it needs a batch, not a stream")
        elif dataset.isEmpty():
            return dataset.select("*", F.lit(0).alias(name))
        rows, columns = adapt(dataset), self.input_columns()
        with self.open_rows(rows) as source:
            profile = source.data.profile
        folds, seed = self._value(self.numFolds), self._value(self.seed)
        if isinstance(rows, pa.Table):
            found = held_folds(rows, columns.layout(profile.width), label, folds, seed)
            return extended(dataset, {name: found.copy()})
        return with_folds(rows, name, columns, label, profile, folds, seed)
