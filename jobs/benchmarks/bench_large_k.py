"""Thousands of clusters, beside SuperKMeans and, on request, FAISS.

Our fits include reading a cached column of float arrays, and the exact pass that gives the summary.
The peers get the same rows in memory, and their cost is measured afterwards, outside their time.
"""

from __future__ import annotations

import argparse
import os
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

import sparkproto
from jobs.benchmarks import common
from sparkproto.cluster.assignment import Assignment, total_cost
from sparkproto.core import compiled
from sparkproto.core.arrays import Array
from sparkproto.core.block import unkeyed
from sparkproto.core.distance.metrics import SQEUCLIDEAN

Trainer: TypeAlias = Callable[[Array], Array]

CORES = os.cpu_count() or 1
OURS = "sparkproto"
FLAT = "SuperKMeans, flat, 25 iterations"
SUPERKMEANS: dict[str, dict[str, Any]] = {
    FLAT: {"hierarchical": False, "iters": 25, "sampling_fraction": 1.0},
    "SuperKMeans, hierarchical, 3 refinements": {"hierarchical": True, "iters_refinement": 3},
    "SuperKMeans, hierarchical": {"hierarchical": True},
}


def embedding_like(rows: int, width: int) -> Iterator[Array]:
    """Unit rows around 20,000 subtopics of unequal size in 200 topics, with a falling spectrum."""
    random = np.random.default_rng(0)
    topics = random.normal(size=(200, width))
    subtopics = 0.8 * topics[random.integers(200, size=20_000)]
    subtopics += 0.6 * random.normal(size=subtopics.shape)
    shares = 1 + random.pareto(1.5, 20_000)
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    mixing = rotation / np.sqrt(np.arange(1, width + 1))[:, None]
    for _ in range(rows // common.CHUNK_ROWS):
        x = subtopics[random.choice(20_000, common.CHUNK_ROWS, p=shares / shares.sum())]
        x = (x + 0.7 * random.normal(size=x.shape)) @ mixing
        yield (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


def photograph_patches() -> Array:
    """All the 8 × 8 colour patches of scikit-learn's flower."""
    from sklearn.datasets import load_sample_image

    windows = np.lib.stride_tricks.sliding_window_view(load_sample_image("flower.jpg"), (8, 8, 3))
    return windows.reshape(-1, 192).astype(np.float32)


def float_frame(spark: SparkSession, chunks: Iterable[Array]) -> DataFrame:
    """A cached column `features` of float arrays, read from Parquet into a partition a core."""
    with tempfile.TemporaryDirectory() as folder:
        for number, x in enumerate(chunks):
            offsets = np.arange(len(x) + 1, dtype=np.int32) * x.shape[1]
            table = pa.table({"features": pa.ListArray.from_arrays(offsets, x.ravel())})
            pq.write_table(table, f"{folder}/{number}.parquet", use_dictionary=False)
        frame = spark.read.parquet(folder).repartition(CORES).cache()
        frame.count()
    return frame


def timed_fit(frame: DataFrame, k: int) -> tuple[float, sparkproto.KMeansModel]:
    """After a small fit, since Spark ends the Python workers that idle for a minute."""
    sparkproto.KMeans(k=1000, maxIter=1, engine="rdd").fit(frame.sample(0.1, 0))
    return common.timed(partial(sparkproto.KMeans(k=k).fit, frame), 1)


def superkmeans_trainers(x: Array, k: int) -> dict[str, Trainer]:
    """Warmed up."""
    from superkmeans import SuperKMeans

    def train(settings: dict[str, Any], rows: Array) -> Array:
        return SuperKMeans(k, x.shape[1], n_threads=CORES, **settings).train(rows)

    train(SUPERKMEANS[FLAT] | {"iters": 1}, x[: 2 * k])
    return {name: partial(train, settings) for name, settings in SUPERKMEANS.items()}


def faiss_trainer(x: Array, k: int) -> Trainer:
    """On all cores, and warmed up.

    Its wheel has an old OpenBLAS, which takes a new processor for one without AVX and is then
    four times as slow. So it is told to use the kernels that NumPy's OpenBLAS chose.
    """
    from threadpoolctl import threadpool_info, threadpool_limits

    kernels = [own.get("architecture") for own in threadpool_info() if "numpy" in own["filepath"]]
    if kernels and kernels[0]:
        os.environ["OPENBLAS_CORETYPE"] = kernels[0]
    import faiss

    os.environ.pop("OPENBLAS_CORETYPE", None)
    threadpool_limits(CORES)

    def train(rows: Array, iterations: int = 25) -> Array:
        trainer = faiss.Kmeans(x.shape[1], k, niter=iterations, seed=0, min_points_per_centroid=1)
        trainer.train(rows)
        return np.asarray(trainer.centroids)

    train(x[: 2 * k], iterations=1)
    return train


def cost_of(centers: Array, x: Array) -> float:
    assignment = Assignment(np.array(centers, dtype=float), SQEUCLIDEAN)
    with compiled.switched(True):
        parts = (unkeyed(part.astype(float)) for part in np.array_split(x, 40))
        return sum(total_cost(part, assignment) for part in parts)


def against_peers(
    spark: SparkSession, x: Array, k: int, options: argparse.Namespace
) -> dict[str, str]:
    """For each library, its seconds, their ratio to ours, and its cost against ours."""
    frame = float_frame(spark, np.array_split(x, 40))
    peers = superkmeans_trainers(x, k)
    if options.faiss:
        peers["FAISS, 25 iterations"] = faiss_trainer(x, k)
    runs: dict[str, list[float]] = defaultdict(list)
    centers = {}
    for turn in range(options.repeats):  # They take turns, so that a slow spell falls on both.
        seconds, model = timed_fit(frame, k)
        runs[OURS].append(seconds)
        for name in [FLAT] if turn else peers:
            seconds, centers[name] = common.timed(partial(peers[name], x), 1)
            runs[name].append(seconds)
    frame.unpersist(blocking=True)
    ours = statistics.median(runs[OURS])
    cells = {OURS: f"{ours:.1f} s"}
    for name in peers:
        seconds = statistics.median(runs[name])
        excess = cost_of(centers[name], x) / model.summary.trainingCost - 1
        cells[name] = f"{seconds:.1f} s, {seconds / ours:.1f}×, cost {excess:+.1%}"
    return cells


def compare(spark: SparkSession, options: argparse.Namespace) -> None:
    shrink = options.shrink
    cases = {
        "embedding-like": (np.concatenate(list(embedding_like(400_000 // shrink, 384))), 4096),
        "patches": (photograph_patches()[::shrink].copy(), 2048),
    }
    columns = {}
    for name, (x, most) in cases.items():
        k = max(most // shrink, 1000)
        title = f"{len(x):,} × {x.shape[1]} {name}, k = {k:,}"
        columns[title] = against_peers(spark, x, k, options)
    libraries = next(iter(columns.values()))
    rows = [(name, *(cells[name] for cells in columns.values())) for name in libraries]
    common.print_table("Thousands of clusters", ("Time, and against ours", *columns), rows)


def growth(spark: SparkSession, shrink: int) -> None:
    count = 1_000_000 // shrink
    frame = float_frame(spark, embedding_like(count, 128))
    rows = []
    for most in (4096, 32_768):
        k = max(most // shrink, 1000)
        with common.peak_megabytes() as peak:
            seconds, model = timed_fit(frame, k)
        exact = model.summary.timings["exact pass"]
        rows.append((f"{k:,}", f"{seconds:.1f}", f"{exact:.1f}", peak["driver"]))
    header = ("k", "Seconds", "Of these, the exact pass", "The driver's Python, MB")
    common.print_table(f"{count:,} × 128 embedding-like rows", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of our fit and flat SuperKMeans")
    parser.add_argument("--faiss", action="store_true", help="add FAISS, which takes minutes")
    parser.add_argument("--growth", action="store_true", help="time only our fit, up to k = 32,768")
    parser.add_argument("--shrink", type=int, default=1, help="divides the rows and k, for a trial")
    options = parser.parse_args()
    spark = common.start_spark("12g")
    if options.growth:
        growth(spark, options.shrink)
    else:
        compare(spark, options)


if __name__ == "__main__":
    main()
