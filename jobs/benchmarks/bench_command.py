"""The command from cold, on a small and a large file, beside a process that only copies the file.

The driver holds both files, so no JVM starts. `--checkout` times another version in the same run.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from jobs.benchmarks.common import CHUNK_ROWS, ROOT, gaussians, print_table, python, timed


def copy(table: Path) -> None:
    kind, target = table.suffix[1:], table.with_stem("copy")
    python("-c", f"import pandas; pandas.read_{kind}({str(table)!r}).to_{kind}({str(target)!r})")


def cluster(table: Path, checkout: Path = ROOT) -> int:
    """Runs the command with its defaults, and returns the k that it chose."""
    output = table.with_name("output")
    python(
        "-m", "sparkproto", "cluster", table, "--output", output, "--overwrite", checkout=checkout
    )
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


def measured(table: Path, repeats: int, checkout: Path | None) -> list[object]:
    runs: list[Callable[[Path], object]] = [cluster, copy]
    if checkout:
        runs.append(partial(cluster, checkout=checkout.resolve()))
    k, *_ = [run(table) for run in runs]  # This fills the caches of the disk and of Numba.
    turns = [[timed(partial(run, table), 1)[0] for run in runs] for _ in range(repeats)]
    seconds = [timed(partial(first_ever, table), 1)[0]]
    seconds += map(statistics.median, zip(*turns, strict=True))
    return [k, *(f"{own:.1f}" for own in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--checkout", type=Path, help="the folder of another version")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tables = {
            "500 penguins in CSV": small_file(Path(folder)),
            f"{given.rows:,} × 20 in Parquet, 8 Gaussians": large_file(Path(folder), given.rows),
        }
        lines = [
            [name, *measured(table, given.repeats, given.checkout)]
            for name, table in tables.items()
        ]
    header = ["file", "k", "first run ever, s", "later runs, s", "a copy by pandas, s"]
    if given.checkout:
        header.append("the other version, s")
    print_table("`sparkproto cluster` with its defaults", header, lines)


if __name__ == "__main__":
    main()
