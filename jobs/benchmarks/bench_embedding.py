"""The whole analysis of a table in Parquet with an embedding and ten other columns."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparkproto as sp
from jobs.benchmarks.bench_analysis import agreement
from jobs.benchmarks.common import bare_scan, peak_megabytes, print_table, start_spark, timed

TOPICS, ENTRIES, FILE_ROWS = 8, 384, 25_000
NUMBERS, CATEGORIES, LEVELS = 7, 3, 4


def write_table(folder: str, rows: int) -> None:
    """Unit vectors with a fifth of their variance between topics, and ten related columns."""
    fixed = np.random.default_rng(0)
    topics = fixed.normal(0, 0.5, (TOPICS, ENTRIES)).astype(np.float32)
    centers, usual = (
        fixed.normal(size=(NUMBERS, TOPICS)),
        fixed.integers(LEVELS, size=(CATEGORIES, TOPICS)),
    )
    names = np.array([f"level {n}" for n in range(LEVELS)], object)
    for file in range(rows // FILE_ROWS):
        random = np.random.default_rng([1, file])
        topic = random.integers(TOPICS, size=FILE_ROWS)
        x = topics[topic] + random.standard_normal((FILE_ROWS, ENTRIES), np.float32)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        offsets = np.arange(0, x.size + 1, ENTRIES, dtype=np.int32)
        columns = {"embedding": pa.ListArray.from_arrays(offsets, x.ravel()), "label": topic}
        columns |= {f"x{at}": random.normal(own[topic]) for at, own in enumerate(centers)}
        for at, own in enumerate(usual):
            others = random.integers(LEVELS, size=FILE_ROWS)
            columns[f"c{at}"] = names[np.where(random.random(FILE_ROWS) < 0.6, own[topic], others)]
        path = f"{folder}/{file:03}.parquet"
        pq.write_table(pa.table(columns), path, use_dictionary=False, compression="none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="a multiple of 250,000")
    most = parser.parse_args().rows
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    spark = start_spark("3g")
    times: list[float] = []
    lines = []
    for rows in (most // 10, most):
        with tempfile.TemporaryDirectory() as folder:
            write_table(folder, rows)
            labelled = spark.read.parquet(folder)
            frame = labelled.drop("label")
            if not times:
                bare_scan(frame)
                sp.AutoClustering().fit(frame)
            scan = timed(partial(bare_scan, frame), 1)[0]
            with peak_megabytes() as peak:
                seconds, model = timed(partial(sp.AutoClustering().fit, frame), 1)
            times.append(seconds)
            speed = [f"{figure:.1f}" for figure in (seconds, seconds / times[0], scan)]
            found = [model.k, f"{agreement(model, labelled):.4f}", peak["driver"], peak["worker"]]
            lines.append([f"{rows:,}", *speed, *found])
    header = ["rows", "s", "over the first", "a bare scan, s", "k", "adjusted Rand index"]
    title = f"`AutoClustering` on a {ENTRIES}-entry embedding and ten columns, with {TOPICS} topics"
    print_table(title, [*header, "driver, MB", "task, MB"], lines)


if __name__ == "__main__":
    main()
