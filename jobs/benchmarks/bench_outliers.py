"""What outliers="auto" adds to a default fit, on the rows of `bench_clustering`.

The two settings take turns on one cached frame, after a warm-up. With strays they do different
work, so "auto" on the contaminated rows is set against "keep" on the clean ones.
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from jobs.benchmarks import common
from sparkproto import KMedians, KSpatialMedians
from sparkproto.core.arrays import Array


def spoiled(missing: float, strays: int) -> Callable[[int], Array]:
    """Chunks of 64 features with a share of holes, and some rows of each moved far away."""

    def chunk(index: int) -> Array:
        x = common.gaussians(64)(index)
        random = np.random.default_rng([2, index])
        x[:strays] = random.uniform(-100, 100, (strays, 64))
        return np.where(random.random(x.shape) < missing, np.nan, x)

    return chunk


def compare(kind: Any, k: int, clean: DataFrame, dirty: DataFrame, repeats: int) -> list[list[Any]]:
    runs = {
        "keep, clean": partial(kind(k=k, outliers="keep").fit, clean),
        "auto, clean": partial(kind(k=k).fit, clean),
        "auto, 0.1% strays": partial(kind(k=k).fit, dirty),
    }
    kind(k=k, maxIter=1).fit(dirty)
    turns = [{name: common.timed(run, 1) for name, run in runs.items()} for _ in range(repeats)]
    seconds = {name: statistics.median(turn[name][0] for turn in turns) for name in runs}
    rows = []
    for name, (_, model) in turns[-1].items():
        summary = model.summary
        ratio = round(seconds[name] / seconds["keep, clean"], 2)
        facts = summary.numPasses, summary.numOutliers, summary.inlierCost
        rows.append([kind.__name__, name, round(seconds[name], 2), ratio, *facts])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--k", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    spark = common.start_spark()
    table = []
    for kind, missing in ((KSpatialMedians, 0.1), (KMedians, 0.0)):
        clean, dirty = (
            common.vector_frame(spark, options.rows, spoiled(missing, strays)) for strays in (0, 10)
        )
        table += compare(kind, options.k, clean, dirty, options.repeats)
        spark.catalog.clearCache()
    header = "estimator", "outliers, rows", "seconds", "ratio", "passes", "flagged", "inlier cost"
    common.print_table(f"{options.rows:,} × 64, k = {options.k}", header, table)


if __name__ == "__main__":
    main()
