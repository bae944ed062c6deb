"""The time of `explain` against `transform`, and the driver's memory in a large `migration`."""

from __future__ import annotations

import argparse
import os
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


def explaining(spark: SparkSession, rows: int, in_pandas: bool) -> None:
    frame = customers(spark, rows).cache()
    table: Any = (frame if in_pandas else frame.limit(5000)).toPandas()
    model = AutoClustering(k=5, method="kspatialmedians").fit(table[:5000])
    mixture = AutoClustering(k=5, method="mixture").fit(table[:5000])
    edited = model.split(table[:5000], 0).merge([1, 2])

    def run(step: Callable[[Any], Any]) -> None:
        if in_pandas:
            step(table)
        else:
            bare_scan(step(frame))

    lines = []
    for name, own in (("centers", model), ("split and merged", edited), ("a mixture", mixture)):
        run(own.explain)
        plain, explained = (timed(partial(run, step))[0] for step in (own.transform, own.explain))
        lines.append([name, f"{plain:.2f}", f"{explained:.2f}", f"{explained / plain:.1f}"])
    frame.unpersist()
    header = ["model", "transform, s", "explain, s", "ratio"]
    print_table(f"{rows:,} rows of 12 columns", header, lines)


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
    print_table(f"migration of {rows:,} rows a month", header, [figures])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["explain", "migration"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--pandas", action="store_true", help="explain a pandas frame")
    arguments = parser.parse_args()
    if arguments.what == "explain":
        explaining(start_spark("2g"), arguments.rows or 1_000_000, arguments.pandas)
    else:
        migrating(start_spark("512m"), arguments.rows or 10_000_000)


if __name__ == "__main__":
    main()
