"""The command from cold on wide tables: its memory with many levels, and how soon it refuses."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jobs.benchmarks.common import ROOT, print_table

#: The command, and then its peak in kB. Linux's `ru_maxrss` would count the parent's memory too.
_MEASURED = """
import re, sys
from sparkproto.cli.main import main

status = main()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def many_levels(rows: int, holes: float = 0.0) -> pd.DataFrame:
    """40 columns of 100 levels. Each of four groups favours 25 of them."""
    random = np.random.default_rng(0)
    favoured = 25 * random.integers(4, size=(rows, 1)) + random.integers(25, size=(rows, 40))
    codes = np.where(
        random.random((rows, 40)) < 0.8, favoured, random.integers(100, size=(rows, 40))
    )
    return pd.DataFrame(np.char.add("v", codes.astype(str))).mask(random.random((rows, 40)) < holes)


def measured(table: Path) -> tuple[float, float, str]:
    """The seconds, the peak of resident memory in MB, and the outcome."""
    command = [sys.executable, "-c", _MEASURED, "cluster", str(table), "--overwrite", "--quiet"]
    command += ["--output", str(table.with_name("output"))]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1"}
    started = time.perf_counter()
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    *said, peak = done.stdout.splitlines()
    outcome = done.stderr.splitlines()[-1] if done.returncode else said[0]
    return round(seconds, 1), round(int(peak) / 1024), outcome.removeprefix("sparkproto: ")[:45]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["levels", "refusals"])
    parser.add_argument("--rows", type=int, default=50_000)
    given = parser.parse_args()
    random = np.random.default_rng(0)
    tables = {}
    if "levels" in given.cases:
        tables[f"{given.rows:,} × 40 of 100 levels.csv"] = many_levels(given.rows)
        tables["the same, 5% missing.csv"] = many_levels(given.rows, 0.05)
    if "refusals" in given.cases:
        numbers = pd.DataFrame(random.normal(size=(30, 6000)).round(3))
        tables["30 × 6,000 numbers.csv"] = tables["30 × 6,000 numbers.parquet"] = numbers
        tables["30 × 6,000 words.csv"] = pd.DataFrame(np.where(numbers > 0, "yes", "no"))
        tables["20 × 9,000 whole numbers.csv"] = pd.DataFrame(random.integers(9, size=(20, 9000)))
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            path = Path(folder, name)
            named = table.add_prefix("x")
            (named.to_csv if path.suffix == ".csv" else named.to_parquet)(path, index=False)
            lines.append([name, round(path.stat().st_size / 1e6, 1), *measured(path)])
    print_table("Wide tables", ["table", "file, MB", "s", "peak, MB", "outcome"], lines)


if __name__ == "__main__":
    main()
