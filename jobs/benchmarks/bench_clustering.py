"""KMeans beside MLlib, scikit-learn and FAISS. `--help` lists the cases.

Every case runs in a process of its own, and every library is warmed up first. The Spark
fits include reading their rows; scikit-learn and FAISS get the same rows in memory.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import clustering as mllib
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame, SparkSession

import sparkproto
from jobs.benchmarks import common
from sparkproto.cluster.assignment import Assignment, total_cost
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN

HEADER = (
    "Rows × features, k",
    "Seconds",
    "With its summary",
    "Bare scans",
    "Driver, MB",
    'Cost against "all"',
    "MLlib",
    "scikit-learn",
    "FAISS",
)
SEEDS = 3  #: over which a cost is averaged
WARM_UP_ROWS = 20_000  #: for a peer

Line = list[str]


class Measured(NamedTuple):
    seconds: float
    with_summary: float
    cost: float  #: on all the rows
    cells: Line  #: from "Seconds" to "Driver, MB"

    def beside(self, seconds: float, cost: float) -> str:
        """A peer's time, that time over ours, and its cost against ours."""
        ratio = f"{seconds / self.seconds:.3g}×"
        if self.with_summary > 1.01 * self.seconds and seconds > self.with_summary:
            ratio += f" ({seconds / self.with_summary:.3g}×)"
        return f"{seconds:.3g} s, {ratio}, cost {cost / self.cost - 1:+.2%}"


@dataclass
class Case:
    spark: SparkSession
    repeats: int
    scale: float  #: of the numbers of rows
    solver: str | None  #: of MLlib, if the user has named one

    def rows(self, usual: int) -> int:
        return max(round(self.scale * usual / common.CHUNK_ROWS), 1) * common.CHUNK_ROWS

    def ours(self, estimator: Any, frame: DataFrame, warm_ups: int = 3) -> Measured:
        """The JVM goes on compiling through the first few fits, if they are short."""
        for _ in range(warm_ups):
            cost = estimator.fit(frame).summary.trainingCost
        seconds, later = [], []
        with common.peak_megabytes() as peak:
            for _ in range(self.repeats):
                took, model = common.timed(partial(estimator.fit, frame), 1)
                waited, cost = common.timed(partial(getattr, model.summary, "trainingCost"), 1)
                seconds.append(took)
                later.append(took + waited)
        common.bare_scan(frame)
        scan = common.timed(partial(common.bare_scan, frame), self.repeats)[0]
        fit, with_summary = statistics.median(seconds), statistics.median(later)
        cells = [f"{fit:.2f}", f"{with_summary:.2f}", f"{fit / scan:.1f}", str(peak["driver"])]
        return Measured(fit, with_summary, cost, cells)

    def against_mllib(self, k: int, frame: DataFrame, solver: str) -> tuple[Measured, Line]:
        estimator = sparkproto.KMeans(k=k)
        ours, excess = self.ours(estimator, frame), against_all_rows(estimator, frame)
        peer = mllib.KMeans(k=k, solver=self.solver or solver, seed=0)
        peer.fit(frame.limit(WARM_UP_ROWS).repartition(2).cache())
        seconds, model = common.timed(partial(peer.fit, frame), 1)
        return ours, [*ours.cells, excess, ours.beside(seconds, model.summary.trainingCost)]

    def dense(self, rows: int, chunk: Callable[[int], Array], k: int, name: str = "") -> Line:
        frame = common.vector_frame(self.spark, rows, chunk)
        ours, cells = self.against_mllib(k, frame, "block")
        x = np.concatenate([chunk(index) for index in range(rows // common.CHUNK_ROWS)])
        for train in (with_scikit_learn, with_faiss):
            train(x[:WARM_UP_ROWS], k)
            seconds, centers = common.timed(partial(train, x, k), 1)
            cost = total_cost(Block.of(x), Assignment(centers, SQEUCLIDEAN))
            cells.append(ours.beside(seconds, cost))
        return [f"{name}{rows:,} × {x.shape[1]}, {k}", *cells]


def against_all_rows(estimator: Any, frame: DataFrame) -> str:
    """The mean cost of the default fits, over that of fits to all the rows."""
    costs = {"auto": 0.0, "all": 0.0}
    for size in costs:
        for seed in range(SEEDS):
            summary = estimator.copy().setParams(seed=seed, sampleSize=size).fit(frame).summary
            if size == "auto" and not summary.numSampledRows:
                return "not sampled"
            costs[size] += summary.trainingCost
    return f"{costs['auto'] / costs['all'] - 1:+.2%}"


def with_scikit_learn(x: Array, k: int) -> Array:
    from sklearn.cluster import KMeans

    return np.asarray(KMeans(k, random_state=0).fit(x).cluster_centers_)


def with_faiss(x: Array, k: int) -> Array:
    import faiss

    trainer = faiss.Kmeans(x.shape[1], k, seed=0)
    trainer.train(x.astype(np.float32))
    return np.array(trainer.centroids, dtype=float)


def core(case: Case) -> Line:
    """1,000,000 × 64, k = 100"""
    return case.dense(case.rows(1_000_000), common.gaussians(64), 100)


def tall(case: Case) -> Line:
    """10,000,000 × 8, k = 20"""
    return case.dense(case.rows(10_000_000), common.gaussians(8), 20)


def wide(case: Case) -> Line:
    """200,000 × 784, k = 100, only if it is named"""
    return case.dense(case.rows(200_000), common.gaussians(784), 100)


def birch2(case: Case) -> Line:
    """100,000 × 2, k = 100"""
    x = common.public_table("birch2").drop(columns="label").to_numpy(float)
    chunks = np.split(x, len(x) // common.CHUNK_ROWS)
    return case.dense(len(x), chunks.__getitem__, 100, "birch2: ")


def sparse(case: Case) -> Line:
    """200,000 × 50,000 with 50 non-zeros a row, k = 50"""

    def document(number: int) -> tuple[Any]:
        # One of 100 topics gives 30 of its 300 terms; the other 20 are any terms.
        random = np.random.default_rng([3, number])
        topical = 500 * random.integers(100) + random.choice(300, 30, replace=False)
        others = np.setdiff1d(random.choice(50_000, 50, replace=False), topical, assume_unique=True)
        terms = np.sort(np.concatenate([topical, others[:20]]))
        return (Vectors.sparse(50_000, terms, random.uniform(0.5, 1.5, 50)),)

    rows = case.rows(200_000)
    frame = case.spark.sparkContext.range(rows).map(document).toDF(["features"]).cache()
    frame.count()
    return [f"sparse: {rows:,} × 50,000, 50", *case.against_mllib(50, frame, "row")[1], "", ""]


def huge(case: Case) -> Line:
    """100,000,000 × 10 in Parquet, k = 20"""
    chunk = common.gaussians(10, count=20, spread=2.0)
    names = [f"x{at}" for at in range(10)]
    estimator = sparkproto.KMeans(k=20, featuresCols=names)
    file_rows = case.rows(1_000_000)
    chunks = file_rows // common.CHUNK_ROWS
    with tempfile.TemporaryDirectory() as folder:
        for file in range(100):
            x = np.concatenate([chunk(chunks * file + index) for index in range(chunks)])
            pq.write_table(
                pa.table(list(x.T), names), f"{folder}/{file:02}.parquet", use_dictionary=False
            )
        tenth, whole = (case.spark.read.parquet(f"{folder}/{p}.parquet") for p in ("0?", "??"))
        excess = against_all_rows(estimator, tenth)  # It is the warm-up too.
        cells = case.ours(estimator, whole, warm_ups=0).cells
    return [f"Parquet: {100 * file_rows:,} × 10, 20", *cells, f"{excess} on a tenth", "", "", ""]


CASES = {case.__name__: case for case in (core, tall, wide, sparse, birch2, huge)}


def measure(name: str, options: argparse.Namespace) -> Line:
    spark = common.start_spark("12g")
    return CASES[name](Case(spark, options.repeats, options.scale, options.solver))


def main() -> None:
    listing = "; ".join(f"{name}: {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in CASES if name != "wide"]
    parser.add_argument("cases", nargs="*", default=usual, help=listing)
    parser.add_argument("--repeats", type=int, default=3, help="of our fit")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor for the rows")
    parser.add_argument("--solver", help="of MLlib: block for dense rows, and row for sparse ones")
    options = parser.parse_args()
    lines = []
    for name in options.cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            lines.append(process.submit(measure, name, options).result())
    title = "KMeans: a peer's time, that over ours (with our summary), and its cost against ours"
    common.print_table(title, HEADER, lines)


if __name__ == "__main__":
    main()
