"""The minimal learning machine: `speed` against bare BLAS, and `accuracy` against a forest."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import Estimator
from pyspark.ml.classification import RandomForestClassifier
from pyspark.ml.evaluation import MulticlassClassificationEvaluator, RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from scipy import linalg

from jobs.benchmarks.common import (
    gaussians,
    print_table,
    public_table,
    start_spark,
    timed,
    vector_frame,
)
from sparkproto import MLMClassifier, MLMRegressor

WIDTH = 16
REFERENCES = 500
RUN_ROWS = 10_000


def bare_blas(rows: int) -> None:
    """The products of the cheapest textbook fit, the normal equations, on all cores.

    No roots, no distances between targets, no reading: every run of rows reuses the same arrays.
    """
    random = np.random.default_rng(0)
    x, points = random.normal(size=(RUN_ROWS, WIDTH)), random.normal(size=(WIDTH, REFERENCES))
    dx, dy = np.ones((2, RUN_ROWS, REFERENCES))
    gram = np.eye(REFERENCES)
    cross = np.zeros((REFERENCES, REFERENCES))
    for _ in range(rows // RUN_ROWS):
        np.matmul(x, points, out=dx)
        gram += dx.T @ dx
        cross += dx.T @ dy
    linalg.solve(gram, cross, assume_a="pos")


def regression_frame(spark: SparkSession, rows: int) -> DataFrame:
    """Cached `features`, with one smooth function of them as `label` and three as `labels`."""
    vectors = vector_frame(spark, rows, gaussians(WIDTH))
    x = vector_to_array(vectors["features"])
    outputs = [F.sin(x[j] / 2) + x[j + 1] * x[j + 2] / 10 for j in (0, 3, 6)]
    frame = vectors.withColumns({"label": outputs[0], "labels": F.array(*outputs)}).cache()
    frame.count()
    vectors.unpersist()
    return frame


def speed(spark: SparkSession, rows: int, repeats: int) -> None:
    regressor = MLMRegressor(numReferences=REFERENCES, engine="rdd")
    table: list[list[Any]] = []
    bare_blas(RUN_ROWS)
    for size in (rows // 4, rows // 2, rows):
        frame = regression_frame(spark, size)
        for label in ("label", "labels") if size == rows else ("label",):
            fit = partial(regressor.setLabelCol(label).fit, frame)
            if not table:
                fit()
            seconds, model = timed(fit, repeats)
            if label == "label":
                bare, _ = timed(partial(bare_blas, size), repeats)
            predicted = model.transform(frame)
            if label == "labels":
                predicted = predicted.withColumn("prediction", predicted["prediction"][0])
            scoring, error = timed(partial(RegressionEvaluator().evaluate, predicted), 1)
            figures = [f"{value:.1f}" for value in (seconds, bare, seconds / bare, scoring)]
            table.append([f"{size:,}", 1 if label == "label" else 3, *figures, f"{error:.3f}"])
            print(*table[-1], file=sys.stderr)
        frame.unpersist()
    header = ["rows", "outputs", "fit, s", "bare BLAS, s", "ratio", "scoring, s", "RMSE"]
    print_table(f"{WIDTH} features, {REFERENCES} references", header, table)


def accuracy(spark: SparkSession) -> None:
    table = public_table("letter")
    table["label"] = table["label"].factorize(sort=True)[0]
    assembler = VectorAssembler(inputCols=list(table.columns[:-1]), outputCol="features")
    train, test = (
        assembler.transform(spark.createDataFrame(part)).select("features", "label").cache()
        for part in (table[:16_000], table[16_000:])
    )
    forest = partial(RandomForestClassifier, seed=0, maxMemoryInMB=1024)
    estimators: dict[str, Estimator[Any]] = {
        "MLMClassifier, defaults (500 references)": MLMClassifier(),
        "MLMClassifier, 2,000 references": MLMClassifier(numReferences=2000),
        "MLMClassifier, 4,000 references": MLMClassifier(numReferences=4000),
        "random forest, defaults (20 trees of depth 5)": forest(),
        "random forest, 50 trees of depth 20": forest(numTrees=50, maxDepth=20),
    }
    evaluator = MulticlassClassificationEvaluator(metricName="accuracy")
    rows = []
    for name, estimator in estimators.items():
        rows.append([name, f"{evaluator.evaluate(estimator.fit(train).transform(test)):.1%}"])
        print(*rows[-1], file=sys.stderr)
    print_table("Letter: 16,000 rows train, 4,000 test", ["model", "accuracy"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "accuracy"], help="default: both")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    spark = start_spark()
    if arguments.part != "accuracy":
        speed(spark, arguments.rows, arguments.repeats)
    if arguments.part != "speed":
        accuracy(spark)


if __name__ == "__main__":
    main()
