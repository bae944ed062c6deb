"""The whole analysis of a large mixed table in Parquet, against MLlib's pipeline for one k."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import Pipeline, clustering, feature
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sparkproto as sp
from jobs.benchmarks.common import bare_scan, peak_megabytes, print_table, start_spark, timed

NUMBERS = [f"x{at}" for at in range(16)]
LEVELS = {f"c{at}": count for at, count in enumerate((2, 2, 3, 4, 5, 6, 8, 12))}
GROUPS, FILE_ROWS = 6, 500_000
TILT = 1.5  #: enough for the default to give the clusters shapes
SEEDS = 3  #: over which a cost is averaged

Line = list[str]


def write_table(folder: str, rows: int, tilt: float = 0.0) -> None:
    """Gaussians, amounts with a long tail, counts and categories, with 2% of the cells missing.

    `tilt` is the spread of a factor that all the numbers share.
    """
    fixed = np.random.default_rng(0)
    centers = 1.5 * fixed.normal(size=(GROUPS, len(NUMBERS)))
    usual = {name: fixed.integers(count, size=GROUPS) for name, count in LEVELS.items()}
    for file, start in enumerate(range(0, rows, FILE_ROWS)):
        random, size = np.random.default_rng([1, file]), min(FILE_ROWS, rows - start)
        groups = random.integers(GROUPS, size=size)
        x = (centers[groups] + random.normal(size=(size, len(NUMBERS)))).T
        if tilt:
            x += tilt * random.normal(size=size)
        values = [*x[:10], *(100 * np.exp(x[10:13] / 2)).round(2), *(40 + 5 * x[13:]).astype(int)]
        for name, count in LEVELS.items():
            others = random.integers(count, size=size)
            codes = np.where(random.random(size) < 0.6, usual[name][groups], others)
            values.append(np.array([f"level {n}" for n in range(count)], object)[codes])
        cells = [pa.array(column, mask=random.random(size) < 0.02) for column in values]
        table = pa.table([*cells, groups], [*NUMBERS, *LEVELS, "label"])
        pq.write_table(table, f"{folder}/{file:03}.parquet")


@contextmanager
def stored_table(rows: int, tilt: float = 0.0) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        write_table(folder, rows, tilt)
        yield folder


def mllib_pipeline(
    numbers: Iterable[str] = NUMBERS, levels: Iterable[str] = LEVELS, k: int = GROUPS
) -> Pipeline:
    filled = [f"{name}_filled" for name in numbers]
    indexed, hot = ([f"{name}_{stage}" for name in levels] for stage in ("index", "hot"))
    stages: list[Any] = [
        feature.Imputer(inputCols=list(numbers), outputCols=filled),
        feature.StringIndexer(inputCols=list(levels), outputCols=indexed, handleInvalid="keep"),
        feature.OneHotEncoder(inputCols=indexed, outputCols=hot),
        feature.VectorAssembler(inputCols=filled, outputCol="numbers"),
        feature.StandardScaler(inputCol="numbers", outputCol="scaled"),
        feature.VectorAssembler(inputCols=["scaled", *hot], outputCol="features"),
        clustering.KMeans(k=k, seed=0),
    ]
    return Pipeline(stages=stages)


def agreement(model: Any, frame: DataFrame) -> float:
    """The adjusted Rand index with the planted groups, on a twentieth of the rows."""
    scored = model.transform(frame.sample(fraction=0.05, seed=0))
    return sp.ExternalValidityEvaluator(metricName="ari").evaluate(scored)


def textbook_cost(
    model: Any,
    frame: DataFrame,
    numbers: Sequence[str] = tuple(NUMBERS),
    levels: Mapping[str, int] = LEVELS,
) -> float:
    """The sum of squares within a model's clusters, on all the rows. Only its labels count.

    The numbers are standardised and the categories one-hot, which is what MLlib's pipeline
    minimises and not what we do. A missing cell adds nothing.
    """
    sums = [f"count({name}) AS n_{name}" for name in (*numbers, *levels)]
    for name in numbers:
        sums += [f"sum({name}) AS sum_{name}", f"sum({name} * {name}) AS squares_{name}"]
    for name, count in levels.items():
        sums += [f"count_if({name} = 'level {at}') AS {name}_{at}" for at in range(count)]
    found = model.transform(frame).groupBy("prediction").agg(*map(F.expr, sums)).toPandas()
    cost = 0.0
    for name in numbers:
        rows, total, squares = (found[f"{part}_{name}"] * 1.0 for part in ("n", "sum", "squares"))
        variance = squares.sum() / rows.sum() - (total.sum() / rows.sum()) ** 2
        cost += (squares - total**2 / rows).sum() / variance
    for name, count in levels.items():
        rows, squares = found[f"n_{name}"], sum(found[f"{name}_{at}"] ** 2 for at in range(count))
        cost += (rows - squares / rows).sum()
    return float(cost)


def compared(work: str, seconds: float, peer: str, peer_seconds: float) -> Line:
    is_faster = peer_seconds > 1.5 * seconds
    ratio = f"{seconds / peer_seconds:.2f}× the time"
    ratio = f"{peer_seconds / seconds:.1f}× as fast" if is_faster else ratio
    return [work, f"{seconds:.1f}", peer, f"{peer_seconds:.1f}", ratio]


def agreements(models: Sequence[Any], labelled: DataFrame) -> str:
    return ", ".join(f"{agreement(model, labelled):.3f}" for model in models)


def warmed_up(frame: DataFrame, repeats: int) -> tuple[float, Any]:
    """It takes a whole fit, since the JVM compiles other code for a limited frame."""
    sp.AutoClustering().fit(frame)
    return timed(partial(sp.AutoClustering().fit, frame), repeats)


def over_connect(folder: str, repeats: int) -> float:
    """For a process of its own, since one process has one kind of session."""
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    frame = start_spark(connect=True).read.parquet(folder).drop("label")
    with mock.patch.object(type(frame), "persist", side_effect=RuntimeError):
        return warmed_up(frame, repeats)[0]


def against_prototypes(work: str, seconds: float, model: Any, labelled: DataFrame) -> Line:
    """`model` took so many `seconds` under the default method, which tries shapes."""
    estimator = sp.AutoClustering(method="kspatialmedians")
    plain_seconds, plain = timed(partial(estimator.fit, labelled.drop("label")), 1)
    outcome = "get shapes" if isinstance(model.stages[-1], sp.MixtureModel) else "keep prototypes"
    line = compared(f"{work}, which {outcome}", seconds, 'method="kspatialmedians"', plain_seconds)
    return [*line, "", agreements([model, plain], labelled)]


def on_round_groups(spark: SparkSession, options: argparse.Namespace) -> Iterator[Line]:
    with stored_table(options.rows) as folder:
        labelled = spark.read.parquet(folder)
        frame = labelled.drop("label")
        with peak_megabytes() as peak:
            seconds, model = warmed_up(frame, options.repeats)
        yield against_prototypes("round groups", seconds, model, labelled)
        memory = f"the same, with {peak['driver']} MB on the driver and {peak['worker']} MB a task"
        scan_seconds = timed(partial(bare_scan, frame), options.repeats)[0]
        yield [*compared(memory, seconds, "a bare scan", scan_seconds), "", ""]

        mllib_pipeline().fit(frame.limit(options.rows // 100))
        peer_seconds, peer = timed(partial(mllib_pipeline().fit, frame), 1)
        excess = textbook_cost(model, frame) / textbook_cost(peer, frame) - 1
        line = compared("the same", seconds, "MLlib's pipeline for one k", peer_seconds)
        yield [*line, f"{excess:+.2%}", agreements([model, peer], labelled)]

        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            remote = process.submit(over_connect, folder, min(options.repeats, 2)).result()
        work = "the same over Connect, with persist refused"
        yield [*compared(work, remote, "classic Spark", seconds), "", ""]


def on_tilted_groups(spark: SparkSession, rows: int) -> Line:
    with stored_table(rows, TILT) as folder:
        labelled = spark.read.parquet(folder)
        seconds, model = warmed_up(labelled.drop("label"), 1)
        return against_prototypes("tilted groups", seconds, model, labelled)


def against_all_rows(spark: SparkSession, rows: int, seeds: int) -> Line:
    seconds, costs, models = [], [], []
    with stored_table(rows) as folder:
        labelled = spark.read.parquet(folder)
        frame = labelled.drop("label")
        for size in ("auto", "all"):
            estimators = (sp.AutoClustering(sampleSize=size, seed=seed) for seed in range(seeds))
            runs = [timed(partial(estimator.fit, frame), 1) for estimator in estimators]
            seconds.append(statistics.median(took for took, _ in runs))
            costs.append(statistics.mean(textbook_cost(model, frame) for _, model in runs))
            models.append(runs[0][1])
        sampled = models[0].report().summary["sampledRows"] or rows
        work = f"{rows:,} rows, of which {sampled:,} are drawn; {seeds} seeds"
        line = compared(work, seconds[0], 'sampleSize="all"', seconds[1])
        return [*line, f"{costs[0] / costs[1] - 1:+.3%}", agreements(models, labelled)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--all-rows", type=int, default=500_000, help='for sampleSize="all"')
    parser.add_argument("--repeats", type=int, default=3, help="of the default fit")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    spark = start_spark()
    lines = [
        *on_round_groups(spark, options),
        on_tilted_groups(spark, options.rows),
        against_all_rows(spark, options.all_rows, options.seeds),
    ]
    header = ["Default fit", "Seconds", "Against", "Its seconds", "Ratio", "Our cost against its"]
    print_table(
        f"AutoClustering of {options.rows:,} × 24 mixed columns in Parquet",
        [*header, "Adjusted Rand index: ours, its"],
        lines,
    )


if __name__ == "__main__":
    main()
