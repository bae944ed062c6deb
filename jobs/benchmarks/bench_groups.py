"""A model for each group: against a loop of MLlib fits and applyInPandas, and at the limits."""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml.clustering import KMeans as MLlibKMeans
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from jobs.benchmarks.common import peak_megabytes, print_table, start_spark, timed
from sparkproto import AutoClustering, GroupedClustering, GroupedClusteringModel, KMeans

K = 5
NAMES = [f"x{at}" for at in range(10)]
_SPREADS = {"overlapping": 1.0, "apart": 3.0}  # of the centers, beside a noise of 1
_LOOPED = 20  # groups, which stand for all in the loop of MLlib fits


def rows_of(spark: SparkSession, count: int, group: str, spread: float) -> DataFrame:
    """Each group has K clusters of its own, whose centers have this standard deviation."""
    rows = spark.range(count).selectExpr(f"int({group}) AS g", f"pmod(hash(id, 1), {K}) AS own")
    centers = (f"{spread * 12**0.5} * hash(g, own, {at}) / pow(2, 32)" for at in range(len(NAMES)))
    columns = (f"{center} + randn({at}) AS x{at}" for at, center in enumerate(centers))
    return rows.selectExpr("g", *columns)


def ours(frame: DataFrame) -> GroupedClusteringModel:
    return GroupedClustering(KMeans(k=K, featuresCols=NAMES), ["g"]).fit(frame)


def in_pandas(frame: DataFrame, starts: int) -> float:
    """It returns the centers too, as a model would hold them."""

    def fit(rows: pd.DataFrame) -> pd.DataFrame:
        from sklearn.cluster import KMeans as Peer

        found = Peer(K, n_init=starts, random_state=0).fit(rows[NAMES].to_numpy())
        return pd.DataFrame({"cost": [found.inertia_], "centers": [found.cluster_centers_.ravel()]})

    fits = frame.groupBy("g").applyInPandas(fit, "cost double, centers array<double>")
    return float(sum(row["cost"] for row in fits.collect()))


def looped(frame: DataFrame, groups: int) -> float:
    """On a cached frame of only the sampled groups, which spares each fit the other rows."""
    rows = VectorAssembler(inputCols=NAMES, outputCol="features").transform(frame)
    fits = (MLlibKMeans(k=K, seed=0).fit(rows.where(F.col("g") == g)) for g in range(groups))
    return sum(fit.summary.trainingCost for fit in fits)


def cost_of(model: GroupedClusteringModel, frame: DataFrame) -> float:
    return float(model.copy().setDistanceCol("d").transform(frame).agg(F.sum("d")).head()[0])


def against_peers(spark: SparkSession, groups: int, spread: float, repeats: int) -> list[list[str]]:
    frame = rows_of(spark, 500 * groups, f"id % {groups}", spread).cache()
    few = frame.where(f"g < {_LOOPED}").coalesce(1).cache()
    frame.count()
    few.count()
    for warm_up in (ours, partial(in_pandas, starts=1), partial(looped, groups=3)):
        warm_up(few)
    fits: list[Callable[[], Any]] = [
        partial(ours, frame),
        *(partial(in_pandas, frame, n) for n in (1, 10)),
    ]
    turns = [[timed(fit, 1) for fit in fits] for _ in range(repeats)]
    seconds = np.median([[took for took, _ in turn] for turn in turns], axis=0)
    model, *costs = (result for _, result in turns[-1])
    loop, loop_cost = timed(partial(looped, few, _LOOPED), 1)
    own = cost_of(model, frame)
    figures = {
        "GroupedClustering": (seconds[0], 1.0),
        "applyInPandas, one start": (seconds[1], costs[0] / own),
        "applyInPandas, ten starts": (seconds[2], costs[1] / own),
        f"a loop of MLlib fits, from {_LOOPED} groups": (
            loop * groups / _LOOPED,
            loop_cost / cost_of(model, few),
        ),
    }
    frame.unpersist()
    few.unpersist()
    return [
        [name, f"{took:.1f}", f"{took / seconds[0]:.1f}×", f"{cost:.4f}"]
        for name, (took, cost) in figures.items()
    ]


def at_the_limit(frame: DataFrame, title: str) -> None:
    lines: list[list[object]] = []

    def step(name: str, work: Callable[[], Any]) -> Any:
        started = time.perf_counter()
        result = work()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        lines.append([name, f"{time.perf_counter() - started:.1f}", peak])
        return result

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "model"))
        model = step("fit", partial(ours, frame))
        step("save", partial(model.save, path))
        del model  # So that the peak is not that of two models.
        loaded = step("load", partial(GroupedClusteringModel.load, path))
        step("transform", partial(cost_of, loaded, frame))
    print_table(title, ["step", "s", "the Python driver's peak, MB"], lines)


def with_many_levels(spark: SparkSession) -> None:
    """Rows that are small until they are encoded. The first group is just too small to sample."""
    level = "concat('l', if(rand({0}) < 0.5, id % 4 * 7 + {0}, floor(30 * rand(10 + {0}))))"
    columns = [f"{level.format(at)} AS c{at}" for at in range(8)]
    lines = []
    estimator = GroupedClustering(estimator=AutoClustering(), groupCols=["g"])
    for rows in (199_000, 300_000):
        frame = spark.range(rows).selectExpr("0 AS g", *columns)
        with peak_megabytes() as peak:
            seconds, model = timed(partial(estimator.fit, frame), 1)
        lines.append([f"{rows:,}", f"{seconds:.0f}", model.modelFor(0).k, f"{peak['worker']:,}"])
    title = "One group with 4 clusters in 8 categories of 30 levels"
    print_table(title, ["rows", "s", "k", "the task's peak, MB"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["levels", "peers"], help="also: many, skewed")
    parser.add_argument("--groups", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    spark = start_spark()
    if "many" in given.cases:
        at_the_limit(rows_of(spark, 2_000_000, "id % 20000", 3), "20,000 groups of 100 × 10")
    if "skewed" in given.cases:
        frame = rows_of(spark, 5_000_000, "if(id % 10 > 0, 0, 1 + id div 10 % 1000)", 3)
        at_the_limit(frame, "5,000,000 × 10, with 90% in one of 1,001 groups")
    if "levels" in given.cases:
        with_many_levels(spark)
    if "peers" in given.cases:
        lines = [
            [name, *line]
            for name, spread in _SPREADS.items()
            for line in against_peers(spark, given.groups, spread, given.repeats)
        ]
        title = f"KMeans for each of {given.groups:,} groups of 500 × 10, k = {K}"
        print_table(title, ["clusters", "fit", "s", "time / ours", "cost / ours"], lines)


if __name__ == "__main__":
    main()
