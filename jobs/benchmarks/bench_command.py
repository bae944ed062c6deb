"""The command from cold: on a small and a large file, beside an empty Spark job."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from jobs.benchmarks.common import CHUNK_ROWS, ROOT, gaussians, print_table, timed

_EMPTY_JOB = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[*]").config("spark.ui.enabled", "false").getOrCreate()
spark.range(1).count()
spark.stop()
"""


def python(*words: object) -> None:
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1"}
    command = [sys.executable, *map(str, words)]
    subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)


def cluster(table: Path) -> int:
    """Runs the command with its defaults, and returns the k that it chose."""
    output = table.with_name("output")
    python("-m", "sparkproto", "cluster", table, "--output", output, "--overwrite")
    return int(json.loads((output / "summary.json").read_text())["k"])


def first_ever(table: Path) -> int:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        return cluster(table)


def small_file(folder: Path) -> Path:
    table = pd.read_csv(ROOT / "examples" / "penguins.csv")
    table.sample(500, replace=True, random_state=0).to_csv(folder / "small.csv", index=False)
    return folder / "small.csv"


def large_file(folder: Path, rows: int) -> Path:
    chunk = gaussians(20, count=8, spread=2.0)
    values = np.concatenate([chunk(index) for index in range(rows // CHUNK_ROWS)])
    path = folder / "large.parquet"
    pd.DataFrame(values).add_prefix("x").to_parquet(path, row_group_size=100_000)
    return path


def measured(name: str, work: Callable[[], int | None], repeats: int) -> list[object]:
    work()  # Fills the disk's cache.
    seconds, k = timed(work, repeats)
    return [name, round(seconds, 1), k or ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["small", "large"])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    lines = [measured("an empty Spark job", partial(python, "-c", _EMPTY_JOB), given.repeats)]
    with tempfile.TemporaryDirectory() as folder:
        tables = {}
        if "small" in given.cases:
            tables["500 rows of CSV"] = small_file(Path(folder))
        if "large" in given.cases:
            tables[f"{given.rows:,} × 20 in Parquet"] = large_file(Path(folder), given.rows)
        for name, table in tables.items():
            lines.append(measured(name, partial(cluster, table), given.repeats))
            uncached = partial(first_ever, table)
            lines.append(measured("the same, with no compiled code", uncached, given.repeats))
    print_table("The command from cold", ["run", "s", "k"], lines)


if __name__ == "__main__":
    main()
