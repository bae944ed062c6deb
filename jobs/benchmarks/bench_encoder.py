"""Encoding numbers and categories and fitting KMeans, against MLlib in the same session."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Pipeline, clustering, feature
from pyspark.sql import DataFrame, SparkSession

import sparkproto as sp
from jobs.benchmarks.bench_analysis import agreement, textbook_cost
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
    return {"TableEncoder and KMeans": Pipeline(stages=ours)} | {
        f"MLlib, {solver} solver": Pipeline(
            stages=[*stages, clustering.KMeans(k=GROUPS, seed=0, solver=solver)]
        )
        for solver in ("row", "block")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="of our fit")
    options = parser.parse_args()
    frame = mixed_frame(start_spark(), options.rows)
    runs: dict[str, tuple[float, Any]] = {}
    for name, pipeline in pipelines().items():
        is_ours = not runs
        for _ in range(3 if is_ours else 1):  # The JVM compiles through the first short fits.
            pipeline.fit(frame if is_ours else frame.limit(options.rows // 20))
        runs[name] = timed(partial(pipeline.fit, frame), options.repeats if is_ours else 1)
    lines, costs = [], [textbook_cost(model, frame, NUMBERS, LEVELS) for _, model in runs.values()]
    ours = next(iter(runs.values()))[0]
    for (name, (seconds, model)), cost in zip(runs.items(), costs, strict=True):
        against = f"{seconds / ours:.1f}×", f"{cost / costs[0] - 1:+.2%}"
        lines.append([name, f"{seconds:.1f}", *against, f"{agreement(model, frame):.3f}"])
    print_table(
        f"A pipeline on {options.rows:,} cached rows of {len(NUMBERS)} numbers and "
        f"{len(LEVELS)} categories, k = {GROUPS}",
        ["Pipeline", "Seconds", "Over ours", "Cost against ours", "Adjusted Rand index"],
        lines,
    )


if __name__ == "__main__":
    main()
