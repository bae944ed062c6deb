"""KruskalWallisRanker against ranking each feature with a Spark SQL window."""

from __future__ import annotations

import argparse
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from jobs.benchmarks.common import print_table, start_spark, timed
from sparkproto import KruskalWallisRanker, cluster_profile
from sparkproto.core.arrays import Array

CLUSTERS = 10


def survey(spark: SparkSession, rows: int, names: list[str]) -> DataFrame:
    """Cached columns with 10% holes and real weights. Every fourth has heavy ties."""
    cluster = (F.rand(0) * CLUSTERS).cast("int").alias("prediction")
    frame = spark.range(rows).select(cluster, (5 + 20 * F.rand(1)).alias("w"))
    features = []
    for j, name in enumerate(names):
        value = F.randn(1000 * (2 * j + 1)) + F.col("prediction") * (j + 1) / (5 * len(names))
        value = F.round(value) if j % 4 == 3 else value
        features.append(F.when(F.rand(1000 * (2 * j + 2)) > 0.1, value).alias(name))
    frame = frame.select("*", *features).cache()
    frame.count()
    return frame


def by_ranker(frame: DataFrame, names: list[str], method: str = "population") -> Array:
    ranker = KruskalWallisRanker(featuresCols=names, weightCol="w", method=method, numReplicates=10)
    return ranker.fit(frame).ranking.set_index("feature").loc[names, "statistic"].to_numpy()


def by_windows(frame: DataFrame, names: list[str]) -> Array:
    """A window over all rows runs in one task, so each core is given a feature of its own."""
    with ThreadPoolExecutor(frame.sparkSession.sparkContext.defaultParallelism) as pool:
        return np.array(list(pool.map(partial(_by_window, frame), names)))


def _by_window(frame: DataFrame, name: str) -> float:
    rows = frame.select(F.col(name).alias("x"), "prediction", "w").where("x IS NOT NULL")
    ordered = Window.orderBy("x")
    w = F.col("w")
    through = F.sum(w).over(ordered.rangeBetween(Window.unboundedPreceding, Window.currentRow))
    tied = F.sum(w).over(ordered.rangeBetween(Window.currentRow, Window.currentRow))
    ranked = rows.withColumn("r", through - tied / 2)
    r = F.col("r")
    sums = ranked.groupBy("prediction").agg(F.sum(w), F.sum(w * r), F.sum(w * r * r)).collect()
    _, weight, total, squares = np.array(sums).T
    mean = total.sum() / weight.sum()
    between = weight @ (total / weight - mean) ** 2
    return (weight.sum() - 1) * between / (squares.sum() - weight.sum() * mean**2)


def peak_megabytes() -> int:
    """The most memory that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--features", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=3)
    parser.add_argument("--extras", action="store_true", help="time the bootstrap and the profile")
    options = parser.parse_args()
    spark = start_spark()
    names = [f"x{j}" for j in range(options.features)]
    table: list[list[object]] = []
    others = []
    for rows in (options.rows // 10, options.rows):
        frame = survey(spark, rows, names)
        if not table:
            by_ranker(frame, names)
            by_windows(frame, names[:4])
        seconds, ours = timed(partial(by_ranker, frame, names), options.repeats)
        peak = peak_megabytes()
        print(f"{rows:,} rows: the ranker took {seconds:.1f} s; now the windows", flush=True)
        peer, theirs = timed(partial(by_windows, frame, names), options.peer_repeats)
        gap = f"{np.abs(ours / theirs - 1).max():.0e}"
        figures = (peer, seconds, peer / seconds)
        table.append([f"{rows:,}", *(f"{figure:.1f}" for figure in figures), gap, peak])
        if options.extras and rows == options.rows:
            for name, work in {
                "bootstrap, 10 replicates": partial(by_ranker, frame, names, "bootstrap"),
                "cluster_profile": partial(
                    cluster_profile, frame, featuresCols=names, weightCol="w"
                ),
            }.items():
                others.append([name, f"{timed(work, 1)[0]:.1f}"])
        frame.unpersist(blocking=True)
    times = ["windows, s", "ranker, s", "ratio"]
    header = ["rows", *times, "largest gap in H", "driver's peak, MB"]
    print_table(f"{options.features} features, {CLUSTERS} clusters", header, table)
    if others:
        print_table(f"{options.rows:,} rows, one run", ["", "seconds"], others)


if __name__ == "__main__":
    main()
