"""What the search for the relevant columns adds to an analysis, on a tall and on a wide table."""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from jobs.benchmarks.common import print_table, timed
from sparkproto import AutoClustering, SparkprotoWarning


def table_of(rows: int, width: int) -> pd.DataFrame:
    """Eight clusters in half of the columns, and noise in the others."""
    random = np.random.default_rng(0)
    centers = 2 * random.normal(size=(8, width)) * (np.arange(width) % 2)
    values = random.normal(size=(rows, width))
    values += centers[np.arange(rows) % 8]
    return pd.DataFrame(values).add_prefix("x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    lines = []
    warnings.simplefilter("ignore", SparkprotoWarning)
    AutoClustering().fit(table_of(500, 4))
    for rows, width in ((2_000_000, 20), (5000, 1000)):
        table = table_of(rows, width)

        def chosen_k(relevance: str, table: pd.DataFrame = table) -> int:
            return AutoClustering(relevance=relevance).fit(table).k

        turns = [
            [timed(partial(chosen_k, how), 1) for how in ("equal", "auto")] for _ in range(repeats)
        ]
        equal, auto = np.median(turns, axis=0)
        lines.append([f"{rows:,} × {width:,}", *equal, *auto, auto[0] / equal[0]])
    print_table(
        "AutoClustering on a pandas frame",
        ["table", "equal, s", "k", "auto, s", "k", "ratio"],
        lines,
    )


if __name__ == "__main__":
    main()
