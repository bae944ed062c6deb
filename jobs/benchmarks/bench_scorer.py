"""The time that a loaded scorer takes for one NumPy row, and for a large frame."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial

import pandas as pd

from jobs.benchmarks.common import ROOT, print_table, timed
from sparkproto.cli.main import main as command
from sparkproto.export.scorer import load_scorer

PENGUINS = ROOT / "examples" / "penguins.csv"


def measure(categories: str, repeats: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--k", "3", "--categories", categories, "--quiet", "--output", f"{folder}/run"]
        command(["cluster", str(PENGUINS), *flags])
        scorer = load_scorer(f"{folder}/run")
    table = pd.read_csv(PENGUINS)[scorer.inputCols]
    one = timed(partial(scorer.predict, table.to_numpy()[0]), repeats)[0]
    many = pd.concat([table] * 300, ignore_index=True)
    seconds = timed(partial(scorer.predict, many))[0]
    return [categories, table.shape[1], f"{1000 * one:.2f}", f"{len(many) / seconds:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2000)
    repeats = parser.parse_args().repeats
    print_table(
        "The command's model of the penguins, with distances and outlier flags",
        ["--categories", "columns", "one row, ms", "rows a second, from pandas"],
        [measure(categories, repeats) for categories in ("ignore", "cluster")],
    )


if __name__ == "__main__":
    main()
