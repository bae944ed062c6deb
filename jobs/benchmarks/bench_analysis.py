"""The whole analysis of a large mixed table in Parquet, against MLlib's pipeline for one k."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import Pipeline, clustering, feature
from pyspark.sql import DataFrame, SparkSession

import sparkproto as sp
from jobs.benchmarks.common import bare_scan, peak_megabytes, print_table, start_spark, timed

NUMBERS = [f"x{at}" for at in range(16)]
LEVELS = {f"c{at}": count for at, count in enumerate((2, 2, 3, 4, 5, 6, 8, 12))}
GROUPS, FILE_ROWS = 6, 500_000


def write_table(folder: str, rows: int, tilt: float = 0.0) -> None:
    """Gaussians, amounts with a long tail, counts and categories, with 2% of the cells missing.

    `tilt` is the spread of a factor that all the numbers share.
    """
    fixed = np.random.default_rng(0)
    centers = 1.5 * fixed.normal(size=(GROUPS, len(NUMBERS)))
    usual = {name: fixed.integers(count, size=GROUPS) for name, count in LEVELS.items()}
    for file in range(rows // FILE_ROWS):
        random = np.random.default_rng([1, file])
        groups = random.integers(GROUPS, size=FILE_ROWS)
        x = (centers[groups] + random.normal(size=(FILE_ROWS, len(NUMBERS)))).T
        if tilt:
            x += tilt * random.normal(size=FILE_ROWS)
        values = [*x[:10], *(100 * np.exp(x[10:13] / 2)).round(2), *(40 + 5 * x[13:]).astype(int)]
        for name, count in LEVELS.items():
            others = random.integers(count, size=FILE_ROWS)
            codes = np.where(random.random(FILE_ROWS) < 0.6, usual[name][groups], others)
            values.append(np.array([f"level {n}" for n in range(count)], object)[codes])
        cells = [pa.array(column, mask=random.random(FILE_ROWS) < 0.02) for column in values]
        table = pa.table([*cells, groups], [*NUMBERS, *LEVELS, "label"])
        pq.write_table(table, f"{folder}/{file:03}.parquet")


def mllib_pipeline() -> Pipeline:
    filled = [f"{name}_filled" for name in NUMBERS]
    indexed, hot = ([f"{name}_{stage}" for name in LEVELS] for stage in ("index", "hot"))
    stages: list[Any] = [
        feature.Imputer(inputCols=NUMBERS, outputCols=filled),
        feature.StringIndexer(inputCols=list(LEVELS), outputCols=indexed, handleInvalid="keep"),
        feature.OneHotEncoder(inputCols=indexed, outputCols=hot),
        feature.VectorAssembler(inputCols=filled, outputCol="numbers"),
        feature.StandardScaler(inputCol="numbers", outputCol="scaled"),
        feature.VectorAssembler(inputCols=["scaled", *hot], outputCol="features"),
        clustering.KMeans(k=GROUPS, seed=0),
    ]
    return Pipeline(stages=stages)


def agreement(model: Any, frame: DataFrame) -> float:
    """The adjusted Rand index with the planted groups, on a twentieth of the rows."""
    scored = model.transform(frame.sample(fraction=0.05, seed=0))
    return sp.ExternalValidityEvaluator(metricName="ari").evaluate(scored)


def measure(spark: SparkSession, folder: str, options: argparse.Namespace) -> list[list[Any]]:
    labelled = spark.read.parquet(folder)
    frame, lines = labelled.drop("label"), []
    contenders: dict[str, Any] = {"AutoClustering": sp.AutoClustering()}
    if not options.connect:
        contenders |= {"MLlib's pipeline, one k": mllib_pipeline()} if options.peer else {}
        contenders |= (
            {'sampleSize="all"': sp.AutoClustering(sampleSize="all")} if options.all else {}
        )
    bare_scan(frame)
    scan = timed(partial(bare_scan, frame), options.repeats)[0]
    for place, (name, estimator) in enumerate(contenders.items()):
        estimator.fit(frame.limit(FILE_ROWS) if place else frame)
        with peak_megabytes() as peak:
            runs = [
                timed(partial(estimator.fit, frame), 1)
                for _ in range(1 if place else options.repeats)
            ]
        seconds, model = statistics.median(took for took, _ in runs), runs[0][1]
        summary = model.report().summary if hasattr(model, "report") else {"k": GROUPS, "cost": ""}
        found = summary["k"], summary["cost"], f"{agreement(model, labelled):.4f}"
        lines.append([name, seconds, seconds / scan, *found, peak["driver"], peak["worker"]])
    return [["a bare scan", scan, 1.0, *[""] * 5], *lines]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-peer", dest="peer", action="store_false")
    parser.add_argument("--all", action="store_true", help="also fit on all the rows")
    parser.add_argument("--connect", action="store_true", help="over Connect, without persist")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    spark = start_spark(connect=options.connect)
    with tempfile.TemporaryDirectory() as folder:
        write_table(folder, options.rows)
        kind = type(spark.range(1))
        refusal = {"side_effect": RuntimeError} if options.connect else {"new": kind.persist}
        with mock.patch.object(kind, "persist", **refusal):
            lines = measure(spark, folder, options)
    header = ["", "s", "scans", "k", "cost", "adjusted Rand index", "driver MB", "worker MB"]
    print_table(f"{options.rows:,} × 24 mixed columns in Parquet", header, lines)


if __name__ == "__main__":
    main()
