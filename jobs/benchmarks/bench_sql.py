"""The time of a model's SQL in Spark against that of its `transform`, on a mixed table."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

import sparkproto as sp
from jobs.benchmarks.bench_analysis import GROUPS, write_table
from jobs.benchmarks.common import bare_scan, print_table, start_spark, timed

FITTED_ROWS = 5000


def models(rows: pd.DataFrame, wants_all: bool) -> dict[str, Any]:
    found = {"the default": sp.AutoClustering().fit(rows)}
    if wants_all:
        found["more centers"] = sp.AutoClustering(k=20, method="kspatialmedians").fit(rows)
        found["a diagonal mixture"] = sp.AutoClustering(k=GROUPS, method="mixture").fit(rows)
    factor = 3 * np.random.default_rng(0).normal(size=len(rows))  # The Gaussian columns share it.
    tilted = rows.assign(**{name: rows[name] + factor for name in rows.columns[:10]})
    found["a correlated mixture"] = sp.AutoClustering(k=GROUPS, method="mixture").fit(tilted)
    return found


def measure(model: Any, frame: DataFrame, repeats: int) -> list[Any]:
    """Each run parses and plans its query anew."""
    expression = model.toSql("spark")

    def by_transform() -> None:
        bare_scan(model.transform(frame).select("prediction"))

    def by_sql() -> None:
        bare_scan(frame.selectExpr(expression))

    first = timed(by_sql, 1)[0]
    plain, sql = timed(by_transform, repeats)[0], timed(by_sql, repeats)[0]
    some = model.transform(frame.limit(20_000))
    differing = some.where(f"NOT (prediction <=> {expression})").count()
    times = (f"{seconds:.1f}" for seconds in (plain, sql, sql / plain, first))
    return [len(model.names), *times, differing]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--all", action="store_true", help="also k = 20, and a diagonal mixture")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    spark = start_spark()
    with tempfile.TemporaryDirectory() as folder:
        write_table(folder, options.rows)
        frame = spark.read.parquet(folder).drop("label")
        fitted = models(frame.limit(FITTED_ROWS).toPandas(), options.all)
        bare_scan(fitted["the default"].transform(frame).select("prediction"))
        lines = [[name, *measure(model, frame, options.repeats)] for name, model in fitted.items()]
    header = ["model", "k", "transform, s", "SQL, s", "ratio", "SQL's first run, s"]
    title = f"A model's SQL in Spark, on {options.rows:,} × 24 mixed columns in Parquet"
    print_table(title, [*header, "rows of 20,000 that differ"], lines)


if __name__ == "__main__":
    main()
