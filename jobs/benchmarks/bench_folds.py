"""BalancedFolds against random folds: how even they are, and how the time grows with the rows."""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np
from pyspark.ml.stat import Summarizer
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from jobs.benchmarks.common import gaussians, print_table, start_spark, timed, vector_frame
from sparkproto import BalancedFolds

FOLDS = 5


def evenness(folded: DataFrame) -> tuple[int, float]:
    """The largest fold's size less the smallest's, and a fold mean's distance from the whole's."""
    rows = folded.groupBy("fold").agg(F.count("*"), Summarizer.mean(F.col("features"))).collect()
    sizes, means = np.array([row[1] for row in rows]), np.array([row[2].toArray() for row in rows])
    gaps = means - np.average(means, axis=0, weights=sizes)
    return int(np.ptp(sizes)), float(np.linalg.norm(gaps, axis=1).mean())


def balanced(frame: DataFrame) -> tuple[int, float]:
    return evenness(BalancedFolds(numFolds=FOLDS).transform(frame))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--width", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    spark = start_spark()
    table = []
    chunk = gaussians(given.width, 20, 3.0)
    balanced(vector_frame(spark, 20_000, chunk))
    for rows in given.rows:
        frame = vector_frame(spark, rows, chunk)
        seconds, ours = timed(partial(balanced, frame), given.repeats)
        chance = evenness(frame.withColumn("fold", F.floor(F.rand(0) * FOLDS)))
        table.append([f"{rows:,}", seconds, ours[0], chance[0], ours[1], chance[1]])
        frame.unpersist()
    header = ["rows", "seconds", "range of sizes", "random", "distance of the means", "random"]
    print_table(f"{FOLDS} folds, {given.width} features", header, table)
    spark.stop()


if __name__ == "__main__":
    main()
