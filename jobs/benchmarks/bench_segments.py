"""The time of `explain` against `transform`, and the driver's memory in a large `migration`."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import psutil
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from jobs.benchmarks.common import bare_scan, print_table, start_spark, timed
from sparkproto import AutoClustering, migration


def customers(spark: SparkSession, rows: int) -> DataFrame:
    """Five groups in ten numbers and two categories, with 5% of the values missing."""
    group, columns = F.col("id") % 5, {}
    for at in range(10):
        columns[f"x{at}"] = (group * (at + 2)) % 5 + F.randn(at)
    for at in range(10, 12):
        level = F.when(F.rand(at) < 0.7, group).otherwise(F.floor(6 * F.rand(at + 20)))
        columns[f"c{at}"] = F.concat(F.lit("level "), level.cast("string"))
    masked = (
        F.when(F.rand(40 + at) > 0.05, value).alias(name)
        for at, (name, value) in enumerate(columns.items())
    )
    return spark.range(rows).select(*masked)


def explaining(spark: SparkSession, rows: int) -> None:
    frame = customers(spark, rows).cache()
    table: Any = frame.toPandas()
    fitted = table[:5000]
    centers = AutoClustering(k=5, method="kspatialmedians").fit(fitted)
    models = {
        "centers": centers,
        "split and merged": centers.split(fitted, 0).merge([1, 2]),
        "a mixture": AutoClustering(k=5, method="mixture").fit(fitted),
    }

    def in_spark(step: Callable[[Any], Any]) -> None:
        bare_scan(step(frame))

    def in_pandas(step: Callable[[Any], Any]) -> None:
        step(table)

    lines = []
    for name, model in models.items():
        figures = []
        for run in (in_spark, in_pandas):
            run(model.explain)
            plain, explained = (timed(partial(run, s))[0] for s in (model.transform, model.explain))
            figures += [f"{plain:.2f}", f"{explained:.2f}", f"{explained / plain:.1f}"]
        lines.append([name, *figures])
    frame.unpersist()
    header = ["model", "Spark: transform, s", "explain, s", "ratio"]
    header += ["pandas: transform, s", "explain, s", "ratio"]
    print_table(f"`explain` on {rows:,} rows of ten numbers and two categories", header, lines)


def migrating(spark: SparkSession, rows: int) -> None:
    """In local mode the driver's JVM is also the executor, so its figure is an upper bound."""
    python = psutil.Process()
    jvm = next(child for child in python.children(recursive=True) if child.name() == "java")
    peak, done = {python: 0, jvm: 0}, threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            for process, most in peak.items():
                peak[process] = max(most, process.memory_info().rss >> 20)

    with tempfile.TemporaryDirectory() as folder:
        months = []
        for month in range(2):
            cluster = (F.col("id") + (F.rand(month) < 0.1).cast("int")) % 8
            keys = spark.range(month * rows // 20, month * rows // 20 + rows)
            scored = keys.select("id", cluster.alias("prediction"), F.rand(5).alias("spend"))
            scored.write.parquet(path := os.path.join(folder, str(month)))
            months.append(spark.read.parquet(path))
        threading.Thread(target=watch, daemon=True).start()
        seconds, found = timed(partial(migration, months[0], months[1], "id", ["spend"]), 1)
        done.set()
    figures = [f"{seconds:.1f}", *peak.values(), f"{found.moved:.3f}", found.new]
    header = ["s", "Python, MB", "JVM with the executor, MB", "moved", "new"]
    print_table(
        f"`migration` of {rows:,} rows a month, and the driver's peak memory", header, [figures]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["explain", "migration"], nargs="?")
    parser.add_argument("--rows", type=int)
    arguments = parser.parse_args()
    if arguments.what is None:  # Each needs a JVM of its own size.
        for what in ("explain", "migration"):
            subprocess.run([sys.executable, "-m", __spec__.name, what, *sys.argv[1:]], check=True)
    elif arguments.what == "explain":
        spark = start_spark("2g")
        spark.conf.set("spark.sql.execution.arrow.pyspark.enabled", "true")
        explaining(spark, arguments.rows or 1_000_000)
    else:
        migrating(start_spark("512m"), arguments.rows or 10_000_000)


if __name__ == "__main__":
    main()
