"""Thousands of clusters, beside FAISS and SuperKMeans. `--help` lists the cases.

Our fits include reading a cached column of float arrays, and the exact pass. The peers get the
same rows in memory, and their cost on all the rows is measured afterwards, outside their time.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

import sparkproto
from jobs.benchmarks import common
from jobs.benchmarks.bench_clustering import RESULTS, Case, Result, report
from sparkproto.cluster.assignment import Assignment, total_cost
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN

Trainer: TypeAlias = Callable[[Array], Array]

CORES = os.cpu_count() or 1
FLAT = "flat, 25 iterations"
SUPERKMEANS: dict[str, dict[str, Any]] = {
    "hierarchical": {"hierarchical": True},
    "hierarchical, 3 refinements": {"hierarchical": True, "iters_refinement": 3},
    FLAT: {"hierarchical": False, "iters": 25, "sampling_fraction": 1.0},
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


def float_frame(case: Case, chunks: Iterable[Array]) -> DataFrame:
    """A cached column `features` of float arrays, read from Parquet into a partition a core."""
    with tempfile.TemporaryDirectory() as folder:
        for number, x in enumerate(chunks):
            offsets = np.arange(len(x) + 1, dtype=np.int32) * x.shape[1]
            table = pa.table({"features": pa.ListArray.from_arrays(offsets, x.ravel())})
            pq.write_table(table, f"{folder}/{number}.parquet", use_dictionary=False)
        frame = case.spark.read.parquet(folder).repartition(CORES).cache()
        frame.count()
    return frame


def warm_up(frame: DataFrame) -> None:
    sparkproto.KMeans(k=1000, maxIter=1, engine="rdd").fit(frame.sample(0.1, 0))


def ours(case: Case, name: str, frame: DataFrame, repeats: int = 0, **params: Any) -> Result:
    timings = case.ours(name, sparkproto.KMeans(**params), frame, repeats).summary.timings
    if "exact pass" in timings:
        case.results[-1].note += f", exact pass {timings['exact pass']:.1f}"
        case.results[-1].note += f"; without that {timings['total'] - timings['exact pass']:.1f}"
    return case.results[-1]


def against_peers(case: Case, x: Array, k: int, options: argparse.Namespace) -> None:
    frame = float_frame(case, np.array_split(x, 40))
    peers = _peers(x, k, options) if case.peer_repeats else {}
    rival = peers.pop(f"SuperKMeans, {FLAT}", None)
    for _ in range(case.repeats):  # These two take turns, so that a slow spell falls on both.
        warm_up(frame)  # Spark ends the Python workers that idle for a minute.
        ours(case, "sparkproto", frame, repeats=1, k=k)
        if rival:
            _measure_peer(case, f"SuperKMeans, {FLAT}", rival, x, 1)
    case.keep_medians()
    warm_up(frame)
    ours(case, "sparkproto, maxIter=0", frame, repeats=1, k=k, maxIter=0)
    for name, train in peers.items():
        _measure_peer(case, name, train, x, case.peer_repeats)


def _peers(x: Array, k: int, options: argparse.Namespace) -> dict[str, Trainer]:
    """Each of them warmed up."""
    faiss, kernel = _faiss(options.faiss_as_shipped)
    from superkmeans import SuperKMeans

    def with_faiss(rows: Array, iterations: int = 25) -> Array:
        trainer = faiss.Kmeans(x.shape[1], k, niter=iterations, seed=0, min_points_per_centroid=1)
        trainer.train(rows)
        return trainer.centroids

    def with_superkmeans(settings: dict[str, Any], rows: Array) -> Array:
        return SuperKMeans(k, x.shape[1], n_threads=CORES, **settings).train(rows)

    print(f"FAISS has the {kernel} kernels of OpenBLAS.")
    with_faiss(x[: 2 * k], iterations=1)
    with_superkmeans({"hierarchical": False, "iters": 1, "sampling_fraction": 1.0}, x[: 2 * k])
    return {
        "FAISS, 3 iterations": partial(with_faiss, iterations=3),
        "FAISS, 25 iterations": with_faiss,
        **{f"SuperKMeans, {name}": partial(with_superkmeans, s) for name, s in SUPERKMEANS.items()},
    }


def _measure_peer(case: Case, name: str, train: Trainer, x: Array, repeats: int) -> None:
    result, centers = case.measure(name, partial(train, x), repeats)
    centers = np.array(centers, dtype=float)
    parts = map(Block.of, np.array_split(x, 40))
    result.cost = sum(total_cost(part, Assignment(centers, SQEUCLIDEAN)) for part in parts)
    result.note = f"cost {result.cost / (case.results[0].cost or np.nan) - 1:+.2%}"


def _faiss(as_shipped: bool) -> tuple[Any, str]:
    """FAISS on all cores, and the name of its OpenBLAS kernels.

    Its wheel has an old OpenBLAS, which takes a new processor for one without AVX and is then
    four times as slow. So it is told to use the kernels that NumPy's OpenBLAS chose.
    """
    from threadpoolctl import threadpool_info, threadpool_limits

    def kernel_of(package: str) -> str:
        found = (i.get("architecture") for i in threadpool_info() if package in i["filepath"])
        return next(filter(None, found), "")

    if not as_shipped and kernel_of("numpy"):
        os.environ["OPENBLAS_CORETYPE"] = kernel_of("numpy")
    import faiss

    if not as_shipped:
        os.environ.pop("OPENBLAS_CORETYPE", None)
    threadpool_limits(CORES)
    return faiss, kernel_of("faiss") or "its own"


def embeddings(case: Case, options: argparse.Namespace) -> None:
    """400,000 × 384 embedding-like floats, k = 4,096"""
    x = np.concatenate(list(embedding_like(400_000 // options.shrink, 384)))
    against_peers(case, x, max(4096 // options.shrink, 1000), options)


def patches(case: Case, options: argparse.Namespace) -> None:
    """265,860 × 192 patches of a photograph, k = 2,048"""
    from sklearn.datasets import load_sample_image

    windows = np.lib.stride_tricks.sliding_window_view(load_sample_image("flower.jpg"), (8, 8, 3))
    x = windows.reshape(-1, 192)[:: options.shrink].astype(np.float32)
    against_peers(case, x, max(2048 // options.shrink, 1000), options)


def huge_k(case: Case, options: argparse.Namespace) -> None:
    """1,000,000 × 128 embedding-like floats, k = 4,096 and 32,768"""
    frame = float_frame(case, embedding_like(1_000_000 // options.shrink, 128))
    warm_up(frame)
    for k in (4096, 32_768):
        ours(case, f"k = {k:,}", frame, repeats=1, k=max(k // options.shrink, 1000))


CASES = {case.__name__: case for case in (embeddings, patches, huge_k)}


def plot(path: Path) -> None:
    """The cost against the time, for each case with peers that has been run."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    names = [name for name in ("embeddings", "patches") if (RESULTS / f"{name}.json").exists()]
    if not names:
        return
    figure = Figure(figsize=(5.5 * len(names), 4), layout="constrained")
    colours = {"sparkproto": "#1f6fb2", "FAISS": "#6b7580", "SuperKMeans": "#d9822b"}
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        results = json.loads((RESULTS / f"{name}.json").read_text())
        for library, colour in colours.items():
            own = [result for result in results if result["name"].startswith(library)]
            points = sorted((r["seconds"], 100 * (r["cost"] / results[0]["cost"] - 1)) for r in own)
            if points:
                axes.plot(*zip(*points, strict=True), "o-", color=colour, label=library)
        axes.axhline(0, color="#c9ced4", linewidth=0.8, zorder=0)
        axes.set(xscale="log", xlabel="seconds", ylabel="cost above our default fit, %")
        ticks = [t for t in (1, 2, 5, 10, 20, 50, 100, 200, 500) if t <= axes.get_xlim()[1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(str(CASES[name].__doc__), loc="left", fontsize=10, fontweight="bold")
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    listing = "; ".join(f"{name}: {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=listing)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=1, help="0 leaves the peers out")
    parser.add_argument("--shrink", type=int, default=1, help="divides the rows and k, for a trial")
    parser.add_argument("--faiss-as-shipped", action="store_true", help="with its own kernels")
    options = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)
    if len(options.cases) > 1:
        flags = [argument for argument in sys.argv[1:] if argument not in CASES]
        for name in options.cases:
            subprocess.run([sys.executable, "-m", __spec__.name, name, *flags], check=True)
        return
    (name,) = options.cases
    case = Case(options.repeats, options.peer_repeats)
    CASES[name](case, options)
    (RESULTS / f"{name}.json").write_text(json.dumps([asdict(result) for result in case.results]))
    report(name, str(CASES[name].__doc__))
    plot(RESULTS / "large_k.png")


if __name__ == "__main__":
    main()
