"""Clustering beside MLlib, scikit-learn and FAISS. `--help` lists the cases.

Every case runs in a process of its own, and every library is warmed up first. The Spark
fits include reading a cached Vector column; scikit-learn and FAISS get the same rows in memory.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml import clustering as mllib
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame

import sparkproto
from jobs.benchmarks import common
from sparkproto.cluster.assignment import Assignment, total_cost
from sparkproto.cluster.geometry import Means
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import open_source

RESULTS = common.ROOT / "build" / "bench"


@dataclass
class Result:
    name: str
    seconds: float
    cost: float | None = None
    passes: int | None = None
    peak_mb: int = 0
    note: str = ""
    summary_seconds: float = 0.0  #: for the exact figures of a fit on a sample


class Case:
    """One data set in one session, and what was measured on it."""

    def __init__(self, repeats: int, peer_repeats: int) -> None:
        self.spark = common.start_spark("12g")
        self.repeats, self.peer_repeats = repeats, peer_repeats
        self.results: list[Result] = []

    def measure(self, name: str, work: Callable[[], Any], repeats: int) -> tuple[Result, Any]:
        """The median time, and the peak resident memory of this (the driver's) Python process."""
        with common.peak_megabytes() as peak:
            seconds, value = common.timed(work, repeats)
        self.results.append(Result(name, seconds, peak_mb=peak["driver"]))
        print(f"  {name}: {seconds:.2f} s", file=sys.stderr, flush=True)
        return self.results[-1], value

    def ours(self, name: str, estimator: Any, frame: DataFrame, repeats: int = 0) -> Any:
        result, model = self.measure(name, lambda: estimator.fit(frame), repeats or self.repeats)
        summary = model.summary
        result.summary_seconds, result.cost = common.timed(lambda: summary.trainingCost, 1)
        result.passes = summary.numPasses
        stages = ("reading", "seeding", "refinement")
        result.note = ", ".join(f"{stage} {summary.timings[stage]:.1f}" for stage in stages)
        return model

    def against_all_rows(self, estimator: Any, frame: DataFrame, seeds: int) -> None:
        """The exact cost, averaged over seeds, of fits on a sample and on all the rows."""
        for size in ("auto", "all"):
            fits = (estimator.copy().setParams(seed=n, sampleSize=size) for n in range(seeds))
            runs = [common.timed(partial(fit.fit, frame), 1) for fit in fits]
            seconds = float(np.median([took for took, _ in runs]))
            cost = float(np.mean([model.summary.trainingCost for _, model in runs]))
            self.results.append(Result(f"sampleSize={size}, {seeds} seeds", seconds, cost))

    def against_mllib(self, k: int, frame: DataFrame) -> dict[str, Any]:
        """Each library's model. They take turns, so that a slow spell falls on both."""
        estimator = sparkproto.KMeans(k=k)
        models = {}
        for turn in range(max(self.repeats, self.peer_repeats)):
            if turn <= self.peer_repeats:
                estimator.fit(frame)  # Spark ends the Python workers that idle for a minute.
            models["sparkproto"] = self.ours("sparkproto", estimator, frame, repeats=1)
            if turn < self.peer_repeats:
                models["MLlib"] = self._mllib(k, frame)
        self.keep_medians()
        if models["sparkproto"].summary.numSampledRows:
            self.against_all_rows(estimator, frame, self.repeats)
        return models

    def keep_medians(self) -> None:
        """Of the results that share a name, only that with the median time."""
        runs: dict[str, list[Result]] = {result.name: [] for result in self.results}
        for result in sorted(self.results, key=lambda result: result.seconds):
            runs[result.name].append(result)
        self.results = [ordered[len(ordered) // 2] for ordered in runs.values()]

    def _mllib(self, k: int, frame: DataFrame) -> Any:
        """Both solvers. The second is stopped once it is clearly the slower."""
        small = frame.sample(fraction=0.02, seed=0).cache()
        model = None
        blas = self.spark._jvm.dev.ludovic.netlib.blas.BLAS.getInstance()  # type: ignore[union-attr]
        limit = 86_400.0
        for solver in ("block", "row"):
            name = f"MLlib, {solver}"
            estimator = mllib.KMeans(k=k, solver=solver, seed=0)
            estimator.fit(small)
            try:
                fit = partial(self._within, limit, partial(estimator.fit, frame))
                result, model = self.measure(name, fit, 1)
            except TimeoutError:
                self.results.append(Result(name, limit, note="stopped unfinished"))
                continue
            result.cost, result.passes = model.summary.trainingCost, model.summary.numIter
            result.note = blas.getClass().getSimpleName()
            limit = max(1.1 * result.seconds, 30.0)
        small.unpersist()
        return model

    def _within(self, seconds: float, work: Callable[[], Any]) -> Any:
        done, late = threading.Event(), threading.Event()

        def cancel_when_late() -> None:
            while not done.wait(0.2 if late.is_set() else seconds):
                late.set()
                self.spark.sparkContext.cancelAllJobs()

        threading.Thread(target=cancel_when_late, daemon=True).start()
        try:
            return work()
        except Exception as error:
            if late.is_set():
                raise TimeoutError from error
            raise
        finally:
            done.set()

    def in_memory(self, k: int, x: Array) -> Any:
        import faiss
        from sklearn.cluster import KMeans

        def with_faiss(rows: Array) -> Array:
            trainer = faiss.Kmeans(x.shape[1], k, seed=0)
            trainer.train(rows.astype(np.float32))
            return np.array(trainer.centroids, dtype=float)

        with_faiss(x[:20_000])
        result, centers = self.measure("FAISS", lambda: with_faiss(x), self.peer_repeats)
        result.cost = total_cost(Block.of(x), Assignment(centers, SQEUCLIDEAN))
        result.note = "trains on 256 rows a cluster"
        KMeans(k, random_state=0).fit(x[:20_000])
        fit = partial(KMeans(k, random_state=0).fit, x)
        result, model = self.measure("scikit-learn", fit, self.peer_repeats)
        result.cost = float(model.inertia_)
        result.passes = int(model.n_iter_)
        return model


def all_rows(rows: int, chunk: Callable[[int], Array]) -> Array:
    return np.concatenate([chunk(index) for index in range(rows // common.CHUNK_ROWS)])


def against_peers(case: Case, rows: int, width: int, k: int) -> None:
    frame = common.vector_frame(case.spark, rows, common.gaussians(width))
    case.against_mllib(k, frame)
    if case.peer_repeats:
        case.in_memory(k, all_rows(rows, common.gaussians(width)))


def core(case: Case) -> None:
    """1,000,000 × 64, k = 100"""
    frame = common.vector_frame(case.spark, 1_000_000, common.gaussians(64))
    models = case.against_mllib(100, frame)
    sparkproto.KMeans(k=100, maxIter=0).fit(frame)  # Warms up again.
    case.ours("sparkproto, tol=1e-3", sparkproto.KMeans(k=100, tol=1e-3), frame)
    case.ours("sparkproto, dataframe engine", sparkproto.KMeans(k=100, engine="dataframe"), frame)
    centers = np.array(models["sparkproto"].clusterCenters())
    with open_source(frame, Columns("features"), "rdd") as source:
        one_pass = partial(source.data.aggregate, Means().accumulate, Means().assign(centers))
        case.measure("one pass, sparkproto", one_pass, 9)
    for name, model in models.items():
        sink = model.transform(frame).write.format("noop").mode("overwrite")
        sink.save()
        case.measure(f"transform, {name}", sink.save, case.repeats)
    if case.peer_repeats:
        x = all_rows(1_000_000, common.gaussians(64))
        case.in_memory(100, x)
        _time_sklearn_iteration(case, x)


def _time_sklearn_iteration(case: Case, x: Array) -> None:
    """From the difference between a long and a short run, which leaves out the set-up."""
    from sklearn.cluster import KMeans

    def seconds(iterations: int) -> float:
        estimator = KMeans(100, init=x[:100], n_init=1, max_iter=iterations, tol=0)
        return common.timed(lambda: estimator.fit(x))[0]

    case.results.append(Result("one pass, scikit-learn", (seconds(11) - seconds(1)) / 10))


def huge(case: Case) -> None:
    """10,000,000 and 100,000,000 × 10 from Parquet, k = 20"""
    chunk = common.gaussians(10, count=20, spread=2.0)
    names = [f"x{at}" for at in range(10)]
    estimator = sparkproto.KMeans(k=20, featuresCols=names)
    with tempfile.TemporaryDirectory() as folder:
        for file in range(100):
            x = np.concatenate([chunk(100 * file + index) for index in range(100)])
            pq.write_table(
                pa.table(list(x.T), names), f"{folder}/{file:02}.parquet", use_dictionary=False
            )
        tenth, whole = (case.spark.read.parquet(f"{folder}/{p}.parquet") for p in ("0?", "??"))
        estimator.fit(tenth)
        for name, frame in {"10,000,000 rows": tenth, "100,000,000 rows": whole}.items():
            common.bare_scan(frame)
            case.ours(name, estimator, frame)
            case.measure(f"{name}, a bare scan", partial(common.bare_scan, frame), case.repeats)
        case.against_all_rows(estimator, tenth, case.repeats)


def growth(case: Case) -> None:
    """400,000 to 4,000,000 × 64, k = 100"""
    for rows in (400_000, 1_000_000, 4_000_000):
        frame = common.vector_frame(case.spark, rows, common.gaussians(64))
        if not case.results:
            sparkproto.KMeans(k=100).fit(frame)
        case.ours(f"{rows:,} rows", sparkproto.KMeans(k=100), frame)
        frame.unpersist(blocking=True)


def wide(case: Case) -> None:
    """200,000 × 784, k = 100"""
    against_peers(case, 200_000, 784, 100)


def tall(case: Case) -> None:
    """10,000,000 × 8, k = 20"""
    against_peers(case, 10_000_000, 8, 20)


def sparse(case: Case) -> None:
    """sparse 200,000 × 50,000, 50 non-zeros a row, k = 50"""

    def document(number: int) -> tuple[Any]:
        # One of 100 topics gives 30 of its 300 terms; the other 20 are any terms.
        random = np.random.default_rng([3, number])
        topical = 500 * random.integers(100) + random.choice(300, 30, replace=False)
        others = np.setdiff1d(random.choice(50_000, 50, replace=False), topical, assume_unique=True)
        terms = np.sort(np.concatenate([topical, others[:20]]))
        return (Vectors.sparse(50_000, terms, random.uniform(0.5, 1.5, 50)),)

    frame = case.spark.sparkContext.range(200_000).map(document).toDF(["features"]).cache()
    frame.count()
    case.against_mllib(50, frame)


def birch2(case: Case) -> None:
    """birch2 (100,000 × 2), k = 100"""
    table = common.public_table("birch2")
    true = table.groupby("label").mean()
    x = table.drop(columns="label").to_numpy(float)
    chunks = np.split(x, len(x) // common.CHUNK_ROWS)
    frame = common.vector_frame(case.spark, len(x), chunks.__getitem__)
    # Fits this short are noisy, and the JVM is still compiling during the first few.
    case.repeats *= 3
    case.peer_repeats = case.peer_repeats and case.repeats
    models = case.against_mllib(100, frame)
    for result, name in ((case.results[0], "sparkproto"), (case.results[-1], "MLlib")):
        if name in models:
            misplaced = sparkproto.centroid_index(models[name].clusterCenters(), true)
            result.note += f"; centroid index {misplaced}"
    if case.peer_repeats:
        case.in_memory(100, x)


CASES = {case.__name__: case for case in (core, wide, tall, sparse, birch2, growth, huge)}


def report(name: str, title: str) -> None:
    results = [Result(**fields) for fields in json.loads((RESULTS / f"{name}.json").read_text())]
    first = results[0]
    rows = [
        (
            result.name,
            f"{result.seconds:.2f}",
            f"{result.summary_seconds:.2f}" if result.summary_seconds else "",
            f"{result.seconds / first.seconds:.2f}" if result.cost or result.note else "",
            f"{result.cost:.7g}" if result.cost else "",
            result.passes or "",
            result.peak_mb or "",
            result.note,
        )
        for result in results
    ]
    header = ("", "seconds", "summary, s", "ratio", "cost", "passes", "driver MB", "notes")
    common.print_table(title, header, rows)


def plot(path: Path) -> None:
    """The time of each library on each case that has been run."""
    from matplotlib.figure import Figure

    runs = {name: RESULTS / f"{name}.json" for name in ("core", "wide", "tall", "sparse", "birch2")}
    runs = {name: file for name, file in runs.items() if file.exists()}
    if not runs:
        return
    figure = Figure(figsize=(8, 0.3 + 1.5 * len(runs)), layout="constrained")
    for place, (name, file) in enumerate(runs.items(), start=1):
        results = json.loads(file.read_text())
        peers = ("MLlib", "scikit-learn", "FAISS")
        shown = [results[0], *(result for result in results if result["name"].startswith(peers))]
        axes = figure.add_subplot(len(runs), 1, place)
        colours = ["#1f6fb2"] + ["#a9b0b8"] * (len(shown) - 1)
        bars = axes.barh([r["name"] for r in shown], [r["seconds"] for r in shown], color=colours)
        gaps = [
            f", cost {r['cost'] / shown[0]['cost'] - 1:+.2%}" if r["cost"] else ", stopped"
            for r in shown[1:]
        ]
        labels = [f"{r['seconds']:.1f} s{gap}" for r, gap in zip(shown, ["", *gaps], strict=True)]
        axes.bar_label(bars, labels, padding=4, fontsize=9)
        axes.set_title(str(CASES[name].__doc__), loc="left", fontsize=10, fontweight="bold")
        axes.set(xticks=[], xlim=(0, 1.4 * max(r["seconds"] for r in shown)), frame_on=False)
        axes.tick_params(length=0)
        axes.invert_yaxis()
    figure.savefig(path, dpi=100)


def main() -> None:
    listing = "; ".join(
        f"{name}: {case.__doc__}".replace("%", "%%") for name, case in CASES.items()
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=listing)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=3, help="0 leaves the peers out")
    options = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)
    if len(options.cases) > 1:
        counts = [f"--repeats={options.repeats}", f"--peer-repeats={options.peer_repeats}"]
        for name in options.cases:
            subprocess.run([sys.executable, "-m", __spec__.name, name, *counts], check=True)
        return
    (name,) = options.cases
    case = Case(options.repeats, options.peer_repeats)
    CASES[name](case)
    (RESULTS / f"{name}.json").write_text(json.dumps([asdict(result) for result in case.results]))
    report(name, str(CASES[name].__doc__))
    plot(RESULTS / "performance.png")


if __name__ == "__main__":
    main()
