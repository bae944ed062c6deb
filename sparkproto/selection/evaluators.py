"""Evaluators: how good a clustering is in itself, and how far it agrees with known labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.ml.evaluation import Evaluator
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.geometry import GEOMETRIES, Means
from sparkproto.cluster.label_prototypes import LABEL, distinct_labels, prototypes
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import Plan
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN, Metric
from sparkproto.core.messages import FitWarning, LeftOutWarning, counted, warn
from sparkproto.core.moments import Profile
from sparkproto.selection import silhouette, validity
from sparkproto.selection.validity import INDICES, Scores
from sparkproto.spark import session
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import NEGATIVE, UNLABELLED, UNWEIGHED, Layout, Tally
from sparkproto.spark.reading.expressions import number, resolve, typed
from sparkproto.spark.reading.frames import Frame, adapt, with_column
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.labels import label_places
from sparkproto.spark.settings import Component, Setting, integer, one_of, setting, text
from sparkproto.spark.shared_params import MAX_PROTOTYPE_VALUES, HasPrediction, HasSeed, ReadsRows

LARGER_IS_BETTER = {"ari": True, "nmi": True, "vanDongen": False}


_METRICS: dict[str, Metric] = {
    "squaredEuclidean": SQEUCLIDEAN,
    "euclidean": EUCLIDEAN,
    "cityblock": CITYBLOCK,
}
# Every row is compared with every prototype, and so is every prototype.
_MAX_CLUSTERS = 20_000


class Side(NamedTuple):
    """Sums over the groups of one labeling. A cell is what a group shares with one of the other."""

    groups: int
    cells: int
    weight: float  #: Σ n, where n is a group's weight
    largest: float  #: max n
    matched: float  #: Σ the weight of the group's largest cell
    pairs: float  #: Σ the weight of the pairs of rows within the group
    cell_pairs: float  #: the same within each cell
    all_pairs: float  #: the same among all the rows
    logs: float  #: Σ n·ln n
    cell_logs: float  #: the same over the cells


def agreement(first: Side, second: Side) -> dict[str, float]:
    """The adjusted Rand index, normalised mutual information and normalised Van Dongen distance."""
    if first.groups == second.groups == first.cells:  # The same groups; the formulas may give 0/0.
        return {"ari": 1.0, "nmi": 1.0, "vanDongen": 0.0}
    if min(first.groups, second.groups) == 1:
        return {"ari": 0.0, "nmi": 0.0, "vanDongen": 1.0}
    weight = first.weight
    expected = first.pairs * (second.pairs / first.all_pairs)
    ari = (first.cell_pairs - expected) / ((first.pairs + second.pairs) / 2 - expected)
    entropies = 2 * math.log(weight) - (first.logs + second.logs) / weight
    joint_entropy = math.log(weight) - first.cell_logs / weight
    unmatched = 2 * weight - first.matched - second.matched
    return {
        "ari": ari,
        "nmi": max(2 * (entropies - joint_entropy) / entropies, 0.0),
        "vanDongen": unmatched / (2 * weight - first.largest - second.largest),
    }


def contingency_sums(
    frame: Frame, label: str, prediction: str, weight: str | None, skip_invalid: bool
) -> list[Side]:
    """Sums over the labels and over the predictions, from one reading of `frame`."""
    rows = adapt(frame, "evaluated")
    summed = _held_sums if isinstance(rows, pa.Table) else _spark_sums
    sides, left_out = summed(rows, label, prediction, weight)
    layout = Layout("columns", (), weight=weight)
    invalid = Tally({(fault, None): n for fault, n in left_out.items() if fault != UNLABELLED})
    if not skip_invalid:
        layout.refuse_invalid(invalid)
    causes = [layout.describe(fault, count) for (fault, _), count in invalid.items()]
    if count := left_out.get(UNLABELLED):
        causes.append(f"{label!r} or {prediction!r} is null in {counted(count, 'row')}")
    if not sides:
        raise ValueError(f"no usable rows: {'; '.join(causes) or 'none has a positive weight'}")
    if causes:
        warn(LeftOutWarning, f"rows left out: {'; '.join(sorted(causes))}")
    return sides


def _held_sums(
    rows: pa.Table, label: str, prediction: str, weight: str | None
) -> tuple[list[Side], dict[str, int]]:
    """The two sides, if any row is usable, and the rows that were left out, by fault."""
    w = HeldRows.of(rows).numbers(weight, "weightCol") if weight else np.ones(len(rows))
    both = _places(rows, label, "labelCol"), _places(rows, prediction, "predictionCol")
    faults = [~np.isfinite(w), w < 0, np.isnan(both[0] + both[1])]
    table = pd.DataFrame({"n": w, "own": w * np.minimum(w, 1.0), 0: both[0], 1: both[1]})
    table = table.assign(fault=np.select(faults, [UNWEIGHED, NEGATIVE, UNLABELLED], ""))[w != 0]
    left_out = table["fault"].value_counts().drop("", errors="ignore").to_dict()
    cells = table[table["fault"] == ""].groupby([0, 1])[["n", "own"]].sum()

    def pairs(sums: Any) -> float:
        return float(np.sum(sums["n"] ** 2 - sums["own"]) / 2)

    def logs(sums: Any) -> float:
        return float(sums["n"] @ np.log(sums["n"]))

    def side(by: Any) -> Side:
        groups = by.sum()
        weights = map(float, (cells["n"].sum(), groups["n"].max(), by["n"].max().sum()))
        paired = pairs(groups), pairs(cells), pairs(cells.sum())
        return Side._make([len(groups), len(cells), *weights, *paired, logs(groups), logs(cells)])

    return [side(cells.groupby(level=at)) for at in (0, 1)] if len(cells) else [], left_out


def _places(rows: pa.Table, name: str, role: str) -> Array:
    cells = as_arrow(HeldRows.of(rows).find(name, role))
    if pa.types.is_list(cells.type):  # such as the paths of a hierarchy
        rows = pa.table({name: pc.binary_join(cells.cast(pa.list_(pa.string())), "\0")})
    return label_places(rows, name, role)[1]


def _spark_sums(
    frame: DataFrame, label: str, prediction: str, weight: str | None
) -> tuple[list[Side], dict[str, int]]:
    rows = frame.select(
        _category(frame, label, "labelCol").alias("label"),
        _category(frame, prediction, "predictionCol").alias("prediction"),
        (number(frame, weight, "weightCol") if weight else F.lit(1.0)).alias("w"),
    )
    with session.described(frame.sparkSession, "contingency table"):
        found = sorted(_sum_sides(_cells(rows)).collect(), key=lambda row: row["side"])
    sides = [Side._make(row[name] for name in Side._fields) for row in found if not row["fault"]]
    return sides, {row["fault"]: row["rows"] for row in found if row["fault"]}


def _category(frame: DataFrame, name: str, role: str) -> Column:
    """The column, with null for NaN."""
    found, described = resolve(frame, name, role)
    if not isinstance(described.dataType, T.AtomicType | T.ArrayType | T.NullType):
        kind = described.dataType.simpleString()
        raise ValueError(f"{role} {name!r} must hold numbers or strings, but is {kind}")
    is_float = isinstance(described.dataType, T.FloatType | T.DoubleType)
    return F.when(~F.isnan(found), found) if is_float else found


def _cells(rows: DataFrame) -> DataFrame:
    """The occupied cells. Rows that cannot be used have cells of their own, under their `fault`."""
    w = F.col("w")
    fault = (
        F.when(w.isNull() | F.isnan(w) | (F.abs(w) == float("inf")), UNWEIGHED)
        .when(w < 0, NEGATIVE)
        .when(F.col("label").isNull() | F.col("prediction").isNull(), UNLABELLED)
    )
    # A row is no pair with itself, but one of weight 3 holds the pairs among three copies.
    return (
        rows.where(~w.eqNullSafe(0.0))
        .groupBy(fault.alias("fault"), "label", "prediction")
        .agg(
            F.count(F.lit(1)).alias("rows"),
            F.sum(w).alias("n"),
            F.sum(w * F.least(w, F.lit(1.0))).alias("own"),
        )
    )


def _sum_sides(cells: DataFrame) -> DataFrame:
    n, side = F.col("n"), F.col("side")
    pairs, logs = (n * n - F.col("own")) / 2, n * F.log(n)
    groups = (
        cells.withColumn("side", F.explode(F.array(F.lit(0), F.lit(1))))
        .withColumn("label", F.when(side == 0, F.col("label")))
        .withColumn("prediction", F.when(side == 1, F.col("prediction")))
        .groupBy("fault", "side", "label", "prediction")
        .agg(
            *(F.sum(name).alias(name) for name in ("rows", "n", "own")),
            F.count(F.lit(1)).alias("cells"),
            F.max(n).alias("matched"),
            F.sum(pairs).alias("cell_pairs"),
            F.sum(logs).alias("cell_logs"),
        )
    )
    summed = ("rows", "cells", "matched", "cell_pairs", "cell_logs")
    return groups.groupBy("fault", "side").agg(
        *(F.sum(name).alias(name) for name in summed),
        F.count(F.lit(1)).alias("groups"),
        F.sum(n).alias("weight"),
        F.max(n).alias("largest"),
        F.sum(pairs).alias("pairs"),
        ((F.sum(n) * F.sum(n) - F.sum("own")) / 2).alias("all_pairs"),
        F.sum(logs).alias("logs"),
    )


class HasSampleSize(Component):
    sampleSize: Setting[int] = setting(
        "the rows that the silhouette is estimated from, in time that grows with their square; "
        "it is exact on any number of complete rows under squared Euclidean distance",
        integer(100),
        default=silhouette.SAMPLE_SIZE,
    )


class ClusterValidityEvaluator(
    ReadsRows, HasPrediction, HasSampleSize, HasSeed, Saveable, Evaluator
):
    """Scores the clusters in `predictionCol` by how compact and how far apart they are.

    Any clustering will do: the prototypes are computed from the rows with each prediction. Rows
    with a null prediction are left out, with a warning.

    >>> rows = [(0.0, 0), (2.0, 0), (10.0, 1), (12.0, 1)]
    >>> frame = spark.createDataFrame(rows, "x double, prediction int")
    >>> ClusterValidityEvaluator(featuresCols=["x"], metricName="ch").evaluate(frame)
    50.0
    """

    metricName: Setting[str] = setting(
        f"the index: {', '.join(INDICES)}", one_of(*INDICES), default="wg"
    )
    distanceMeasure: Setting[str] = setting(
        '"squaredEuclidean" (as KMeans), "cityblock" (KMedians) or "euclidean" (KSpatialMedians)',
        one_of(*_METRICS),
        default="squaredEuclidean",
    )
    prototype: Setting[str] = setting(
        '"auto" for the prototype that minimises the distance, or "mean" under any distance',
        one_of("auto", "mean"),
        default="auto",
    )

    def isLargerBetter(self) -> bool:
        return validity.LARGER_IS_BETTER[self._value(self.metricName)]

    def evaluateAll(self, dataset: Frame) -> dict[str, float]:
        """Every index by name, from one reading of the rows and in shared passes."""
        return self._scores(dataset, INDICES)

    def _evaluate(self, dataset: Frame) -> float:
        index = self._value(self.metricName)
        return self._scores(dataset, [index])[index]

    def input_columns(self) -> Columns:
        return replace(super().input_columns(), extras={LABEL: self._value(self.predictionCol)})

    def _scores(self, dataset: Frame, wanted: Sequence[str]) -> Scores:
        rows = _numbered(adapt(dataset, "evaluated"), self._value(self.predictionCol))
        with self.open_rows(rows) as source:
            source.refuse_absent_features()
            return source.data.run(self._plan(source.data.profile, wanted))

    def _plan(self, profile: Profile, wanted: Sequence[str]) -> Plan[Scores]:
        column = f"predictionCol {self._value(self.predictionCol)!r}"
        most = min(_MAX_CLUSTERS, MAX_PROTOTYPE_VALUES // profile.width)
        names = yield from distinct_labels(most)
        if len(names) == 1:
            raise ValueError(f"{column} holds only one cluster; an index compares two or more")
        if len(names) > most:
            raise ValueError(f"{column} holds over {most:,} clusters; is it the right column?")
        if "ch" in wanted:
            check_ch_weight(profile, len(names), is_decisive=len(wanted) == 1)
        metric = _METRICS[self._value(self.distanceMeasure)]
        uses_means = self._value(self.prototype) == "mean" or list(wanted) == ["silhouette"]
        geometry = Means() if uses_means else GEOMETRIES[metric]
        clusters = replace((yield from prototypes(geometry, profile, names)), metric=metric)
        sampling = self._value(self.sampleSize), self._value(self.seed)
        (scores,) = yield from validity.score(geometry, profile, [clusters], wanted, *sampling)
        return scores


class ExternalValidityEvaluator(HasPrediction, Saveable, Evaluator):
    """Scores how far the clusters in `predictionCol` agree with the classes in `labelCol`.

    Both may hold numbers or strings. Rows with a null in either are left out, with a warning.

    >>> rows = [("a", 1), ("a", 1), ("b", 0), ("b", 0)]
    >>> frame = spark.createDataFrame(rows, "label string, prediction int")
    >>> ExternalValidityEvaluator().evaluate(frame)
    1.0
    """

    metricName: Setting[str] = setting(
        '"ari" (adjusted Rand index), "nmi" (normalised mutual information) or "vanDongen" '
        "(normalised Van Dongen distance, where 0 is best)",
        one_of(*LARGER_IS_BETTER),
        default="ari",
    )
    labelCol: Setting[str] = setting("the column of true classes", text, default="label")
    weightCol: Setting[str | None] = setting(ReadsRows.weightCol.doc, text, default=None)
    handleInvalid: Setting[str] = setting(
        '"error" or "skip" for rows with a negative or missing weight',
        one_of("error", "skip"),
        default="error",
    )

    def isLargerBetter(self) -> bool:
        return LARGER_IS_BETTER[self._value(self.metricName)]

    def evaluateAll(self, dataset: Frame) -> dict[str, float]:
        """Every measure by name, from one contingency table."""
        columns = self._value(self.labelCol), self._value(self.predictionCol)
        skip = self._value(self.handleInvalid) == "skip"
        sides = contingency_sums(dataset, *columns, self._value(self.weightCol) or None, skip)
        return agreement(*sides)

    def _evaluate(self, dataset: Frame) -> float:
        return self.evaluateAll(dataset)[self._value(self.metricName)]


def check_ch_weight(profile: Profile, k: int, is_decisive: bool) -> None:
    """The factor N - K of `ch` reads weights as counts, which weights that sum to 1 are not."""
    if profile.weight > k or profile.weight >= profile.rows:
        return
    problem = (
        f"ch counts rows by weight, but the weights sum to {profile.weight:.4g}, no more than the "
        f"{k} clusters"
    )
    if is_decisive:
        raise ValueError(f"{problem}; scale the weights up or use another index")
    warn(FitWarning, f"{problem}, so it is 0 there; scale the weights up to use it")


def _numbered(rows: Rows, name: str) -> Rows:
    """`rows`, with a number for each string of a column. A double holds such a hash exactly."""
    sort, kind = typed(rows, name, "predictionCol")
    if sort in ("number", "boolean", "null"):
        return rows
    if sort != "text":
        raise ValueError(
            f"predictionCol {name!r} must be numeric, but is {kind}; cast or encode it first"
        )
    if isinstance(rows, pa.Table):
        return with_column(rows, name, label_places(rows, name, "predictionCol")[1])
    found = resolve(rows, name, "predictionCol")[0]
    return rows.withColumn(name, F.when(found.isNotNull(), F.shiftright(F.xxhash64(found), 11)))
