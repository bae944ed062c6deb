"""The command from cold: a small file against an empty Spark job, a large one against a release."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jobs.benchmarks.common import CHUNK_ROWS, ROOT, gaussians, print_table, timed

_EMPTY_JOB = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[*]").config("spark.ui.enabled", "false").getOrCreate()
spark.range(1).count()
spark.stop()
"""


def python(*words: object, package: Path = ROOT) -> None:
    """A new process that imports sparkproto from the folder `package`."""
    environment = {**os.environ, "PYTHONPATH": str(package), "SPARK_LOCAL_IP": "127.0.0.1"}
    command = [sys.executable, *map(str, words)]
    subprocess.run(command, cwd=package, env=environment, check=True, capture_output=True)


def cluster(table: Path, package: Path = ROOT) -> int:
    """Runs the command with its defaults, and returns the k that it chose."""
    output = table.with_name("output")
    python("-m", "sparkproto", "cluster", table, "--output", output, "--overwrite", package=package)
    return int(json.loads((output / "summary.json").read_text())["k"])


def small(folder: Path, repeats: int) -> None:
    table = pd.read_csv(ROOT / "examples" / "penguins.csv")
    table.sample(500, replace=True, random_state=0).to_csv(folder / "small.csv", index=False)
    empty_job, command = partial(python, "-c", _EMPTY_JOB), partial(cluster, folder / "small.csv")
    empty_job()  # These fill the disk's cache.
    command()
    theirs, ours = timed(empty_job, repeats)[0], timed(command, repeats)[0]
    header = ["the command, s", "an empty Spark job, s", "ratio"]
    print_table("500 rows of CSV", header, [[ours, theirs, ours / theirs]])


def large(folder: Path, rows: int, release: str, repeats: int) -> None:
    chunk = gaussians(20, count=8, spread=2.0)
    values = np.concatenate([chunk(index) for index in range(rows // CHUNK_ROWS)])
    table, old = folder / "large.parquet", folder / "release"
    pd.DataFrame(values).add_prefix("x").to_parquet(table, row_group_size=100_000)
    del values
    old.mkdir()
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
    before, now = (timed(partial(cluster, table, package), repeats) for package in (old, ROOT))
    lines = [[release, *before, 1.0], ["now", *now, now[0] / before[0]]]
    print_table(f"{rows:,} × 20 in Parquet, 8 clusters", ["version", "s", "k", "ratio"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["small", "large"])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--release", default="dae4379")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if "small" in given.cases:
            small(Path(folder), given.repeats)
        if "large" in given.cases:
            large(Path(folder), given.rows, given.release, given.repeats)


if __name__ == "__main__":
    main()
