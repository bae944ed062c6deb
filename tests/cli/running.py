"""Running the command in this process, and reading what it wrote."""

import json

import pandas as pd
import pytest

from sparkproto.cli.main import main

#: Numbers only, on [-1, 1], with every row counted and k chosen by one index.
PLAIN = ["--categories", "ignore", "--scale", "minmax", "--outliers", "keep", "--index", "wg"]


def run(*words):
    assert main([*map(str, words)]) == 0


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def rows_of(folder):
    if (folder / "rows.csv").is_file():
        return pd.read_csv(folder / "rows.csv")
    return pd.read_parquet(folder / "rows.parquet")


def clustered(folder, table, *flags):
    """The summary and the rows of a run on `table`, saved as CSV."""
    folder.mkdir(exist_ok=True)
    pd.DataFrame(table).to_csv(folder / "table.csv", index=False)
    run("cluster", folder / "table.csv", *flags, "--quiet", "--output", folder / "out")
    return summary_of(folder / "out"), rows_of(folder / "out")
