"""The time that a loaded scorer takes for one row, and for a large frame."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial

import pandas as pd

from jobs.benchmarks.common import ROOT, print_table, timed
from sparkproto.cli.main import main as command
from sparkproto.export.scorer import load_scorer

PENGUINS = ROOT / "examples" / "penguins.csv"
#: By the command's `--categories`.
COLUMNS = {"ignore": "five numbers", "cluster": "five numbers and three categories"}


def measure(categories: str, repeats: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--k", "3", "--categories", categories, "--quiet", "--output", f"{folder}/run"]
        command(["cluster", str(PENGUINS), *flags])
        scorer = load_scorer(f"{folder}/run")
    table = pd.read_csv(PENGUINS)[scorer.inputCols]
    row, many = table.to_numpy()[0], pd.concat([table] * 300, ignore_index=True)
    forms = row, dict(zip(scorer.inputCols, row.tolist(), strict=True))
    times = [f"{1000 * timed(partial(scorer.predict, form), repeats)[0]:.2f}" for form in forms]
    seconds = timed(partial(scorer.predict, many))[0]
    return [COLUMNS[categories], *times, f"{len(many) / seconds / 1e6:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2000)
    repeats = parser.parse_args().repeats
    print_table(
        "The scorer on the penguins, with distances and outlier flags",
        ["columns", "one NumPy row, ms", "one dict, ms", "a pandas frame, million rows a second"],
        [measure(categories, repeats) for categories in COLUMNS],
    )


if __name__ == "__main__":
    main()
