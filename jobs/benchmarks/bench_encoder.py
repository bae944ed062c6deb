"""Encoding numbers and categories and fitting KMeans, against MLlib in the same session."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Pipeline, PipelineModel, clustering, feature
from pyspark.sql import DataFrame, SparkSession

import sparkproto as sp
from jobs.benchmarks.common import CHUNK_ROWS, print_table, start_spark, timed

NUMBERS = [f"x{j}" for j in range(10)]
LEVELS = {f"c{j}": count for j, count in enumerate((2, 2, 3, 4, 5, 6, 8, 10, 15, 25))}
GROUPS = 10


def _generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Overlapping Gaussians. In each category, half of a group's rows share one level."""
    fixed = np.random.default_rng(0)
    centers = fixed.normal(size=(GROUPS, len(NUMBERS)))
    usual = {name: fixed.integers(count, size=GROUPS) for name, count in LEVELS.items()}
    for index in (index for batch in batches for index in batch.column(0).to_pylist()):
        random = np.random.default_rng([1, index])
        groups = random.integers(GROUPS, size=CHUNK_ROWS)
        x = centers[groups] + random.normal(size=(CHUNK_ROWS, len(NUMBERS)))
        columns = dict(zip(NUMBERS, x.T, strict=True))
        for name, count in LEVELS.items():
            others = random.integers(count, size=CHUNK_ROWS)
            codes = np.where(random.random(CHUNK_ROWS) < 0.5, usual[name][groups], others)
            columns[name] = pa.array([f"level {n}" for n in range(count)]).take(codes)
        yield pa.RecordBatch.from_pydict({**columns, "label": groups})


def mixed_frame(spark: SparkSession, rows: int) -> DataFrame:
    schema = [*(f"{x} double" for x in NUMBERS), *(f"{c} string" for c in LEVELS), "label long"]
    chunks = spark.range(0, rows // CHUNK_ROWS, 1, spark.sparkContext.defaultParallelism)
    frame = chunks.mapInArrow(_generate, ", ".join(schema)).cache()
    frame.count()
    return frame


def pipelines() -> dict[str, Pipeline]:
    indexed, hot = ([f"{name}_{stage}" for name in LEVELS] for stage in ("index", "hot"))
    stages: list[Any] = [
        feature.StringIndexer(inputCols=list(LEVELS), outputCols=indexed),
        feature.OneHotEncoder(inputCols=indexed, outputCols=hot, dropLast=False),
        feature.VectorAssembler(inputCols=NUMBERS, outputCol="numbers"),
        feature.StandardScaler(inputCol="numbers", outputCol="scaled"),
        feature.VectorAssembler(inputCols=["scaled", *hot], outputCol="features"),
    ]
    ours: list[Any] = [sp.TableEncoder(featuresCols=[*NUMBERS, *LEVELS]), sp.KMeans(k=GROUPS)]
    return {"sparkproto": Pipeline(stages=ours)} | {
        f"MLlib, {solver} solver": Pipeline(
            stages=[*stages, clustering.KMeans(k=GROUPS, seed=0, solver=solver)]
        )
        for solver in ("row", "block")
    }


def agreement(model: PipelineModel, frame: DataFrame) -> float:
    return sp.ExternalValidityEvaluator(metricName="ari").evaluate(model.transform(frame))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    frame = mixed_frame(start_spark(), options.rows)
    contenders = pipelines()
    scores = {name: agreement(each.fit(frame), frame) for name, each in contenders.items()}
    turns = []  # The fits above were the warm-up.
    for _ in range(options.repeats):
        contenders["sparkproto"].fit(frame)  # Spark ends the Python workers that idle for a minute.
        turns.append({n: timed(partial(each.fit, frame), 1)[0] for n, each in contenders.items()})
    seconds = {name: statistics.median(turn[name] for turn in turns) for name in contenders}
    print_table(
        f"{options.rows:,} rows, {len(NUMBERS)} numbers, {len(LEVELS)} categories, k = {GROUPS}",
        ["pipeline", "fit, s", "against sparkproto", "adjusted Rand index"],
        [
            [name, f"{took:.1f}", f"{took / seconds['sparkproto']:.1f}", f"{scores[name]:.3f}"]
            for name, took in seconds.items()
        ],
    )


if __name__ == "__main__":
    main()
