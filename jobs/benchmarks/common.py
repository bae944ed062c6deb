"""The session, data and clock that the benchmarks and reproductions share."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession

from sparkproto.core.arrays import Array

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[2]
CHUNK_ROWS = 10_000


def start_spark(memory: str = "8g", connect: bool = False) -> SparkSession:
    """A quiet local session on all cores, listening on loopback."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    settings: dict[str, Any] = {
        "spark.driver.memory": memory,
        "spark.driver.maxResultSize": "0",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.executorEnv.PYTHONPATH": str(ROOT),
        "spark.connect.grpc.binding.address": "127.0.0.1",
    }
    builder = SparkSession.builder.config(map=settings)
    return (builder.remote if connect else builder.master)("local[*]").getOrCreate()


def python(*words: object, checkout: Path = ROOT) -> None:
    """Run Python in a new process, in a checkout. Its output is shown only if it fails."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "SPARK_LOCAL_IP": "127.0.0.1"}
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")


def bare_scan(frame: DataFrame) -> None:
    """Read every cell in the JVM, and do nothing with it."""
    frame.write.format("noop").mode("overwrite").save()


@contextmanager
def peak_megabytes() -> Iterator[dict[str, int]]:
    """The most resident memory of this process, the "driver", and of any Python "worker"."""
    import psutil

    driver = psutil.Process()
    done = threading.Event()
    peak = {"driver": 0, "worker": 0}

    def watch() -> None:
        while not done.wait(0.1):
            with suppress(psutil.Error):
                workers = [p for p in driver.children(recursive=True) if "python" in p.name()]
                for role, process in [("driver", driver), *(("worker", p) for p in workers)]:
                    peak[role] = max(peak[role], process.memory_info().rss >> 20)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        done.set()


def public_table(name: str) -> pd.DataFrame:
    """`<name>.csv.gz` from the folder that SPARKPROTO_DATA names."""
    folder = Path(os.environ.get("SPARKPROTO_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / f"{name}.csv.gz").exists():
        raise SystemExit(f"{name}.csv.gz is not in {folder}; set SPARKPROTO_DATA to its folder")
    return pd.read_csv(folder / f"{name}.csv.gz")


def to_unit_range(x: Array) -> Array:
    """Each feature onto [-1, 1], as the papers have it."""
    low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
    return 2 * (x - low) / (high - low) - 1


def gaussians(width: int, count: int = 300, spread: float = 0.7) -> Callable[[int], Array]:
    """Makes chunk `i` of a mixture with centres `spread` · N(0, I) and unit noise."""

    def chunk(index: int) -> Array:
        centers = spread * np.random.default_rng(0).normal(size=(count, width))
        random = np.random.default_rng([1, index])
        noise = random.normal(size=(CHUNK_ROWS, width))
        return centers[random.integers(count, size=CHUNK_ROWS)] + noise

    return chunk


def vector_frame(spark: SparkSession, rows: int, chunk: Callable[[int], Array]) -> DataFrame:
    """A cached Vector column `features`, made on the executors from chunks 0, 1, ..."""

    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for index in batch.column(0).to_pylist():
                x = chunk(index)
                offsets = np.arange(len(x) + 1, dtype=np.int32) * x.shape[1]
                yield pa.RecordBatch.from_arrays(
                    [pa.ListArray.from_arrays(offsets, x.ravel())], ["x"]
                )

    chunks = spark.range(0, rows // CHUNK_ROWS, 1, spark.sparkContext.defaultParallelism)
    arrays = chunks.mapInArrow(generate, "x array<double>")
    frame = arrays.select(array_to_vector(arrays["x"]).alias("features")).cache()
    frame.count()
    return frame


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The median seconds of `repeats` runs, and the last result. Warm up before calling."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, ready for the docs."""
    cells = [[f"{v:.5g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    print(f"\n### {title}\n")
    for line in (header, ["-" * width for width in widths], *cells):
        padded = (cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        print("| " + " | ".join(padded) + " |", flush=True)
