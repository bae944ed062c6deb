"""The command's flags. Each is stored under the name that the library has for it."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from sparkproto import __version__
from sparkproto.cli import values
from sparkproto.cli.console import show
from sparkproto.cli.flags import as_flag

# The library's choices, repeated so that --help need not import Spark. A test compares them.
METHODS = ("auto", "mixture", "kspatialmedians", "kmedians", "kmeans")
SCALINGS = ("auto", "minmax", "standard", "robust", "none")
INDICES = ("wg", "kce", "wb", "ch", "db", "pbm", "rt", "silhouette", "fine")
FORMATS = ("csv", "jsonl", "xlsx", "parquet", "orc", "delta", "table", "spss", "stata", "sas")
ROW_SCALINGS = ("none", "share", "center", "standard")
DIALECTS = ("spark", "duckdb", "postgresql")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}


def _adder(group: Any) -> Callable[..., None]:
    """Adds the flag for a parameter of the library."""
    return lambda name, **how: group.add_argument(as_flag(name), dest=name, **how)


class _Pairs(argparse.Action):
    """Gathers NAME=VALUE pairs in a dict."""

    def __call__(self, parser: Any, namespace: Any, pairs: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | dict(pairs))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")

    def print_help(self, file: Any = None) -> None:
        show(self.format_help(), file or sys.stdout)  # Python 3.10 fails on a closed pipe.


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="sparkproto",
        description="Cluster a table that has missing values, outliers and weights.",
    )
    top.add_argument("--version", action="version", version=f"sparkproto {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    judging = _add_model, _add_json
    editing = _add_model, _add_output, _add_names, _add_report
    layout = {
        "cluster": (
            "scale, choose k, cluster, rank the features and write a report",
            (_add_output, _add_clustering, _add_columns, _add_names, _add_report),
        ),
        "report": (
            "write the report on a table by a saved model, with its rules",
            (_add_model, _add_folder, _add_names, _add_report),
        ),
        "predict": (
            "give new rows their clusters by a saved model",
            (_add_model, _add_output, _add_names),
        ),
        "inspect": ("show how a table is read and which columns would be used", (_add_columns,)),
        "profile": ("show each cluster's share of the rows and totals", (*judging, _add_totals)),
        "rules": ("show a few conditions that pick out the clusters", (*judging, _add_rules)),
        "sql": ("print a saved model as one SQL expression", (_add_model, _add_names, _add_sql)),
        "drift": ("say whether new rows still look like those of the fit", judging),
        "merge": ("join some of a saved model's clusters", (*editing, _add_merging)),
        "split": ("divide one of a saved model's clusters", (*editing, _add_splitting)),
        "explain": ("say why each row is in its cluster", (_add_model, _add_output, _add_names)),
        "compare": ("show how two saved models divide the same rows", (*judging, _add_other)),
        "migration": ("show who moved between two scored tables", (_add_json, _add_migration)),
        "update": (
            "move a saved model's centers towards new rows",
            (_add_model, _add_output, _add_decay, _add_names),
        ),
    }
    for name, (purpose, groups) in layout.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        for add in groups:
            add(command)
        if name != "sql":
            _add_reading(command)
        _add_running(command)
    return top


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument("--model", required=True, metavar="DIR", help="a cluster run's output")


def _add_folder(command: argparse.ArgumentParser) -> Callable[..., Any]:
    add = command.add_argument_group("output").add_argument
    add("--output", required=True, metavar="DIR", help="the folder or URI for the results")
    add("--overwrite", action="store_true", help="replace earlier results, if this run succeeds")
    return add


def _add_output(command: argparse.ArgumentParser) -> None:
    add = _add_folder(command)
    add(
        "--output-format",
        choices=("csv", "parquet"),
        help="of the rows (default: csv for a small file that is not Parquet, else parquet)",
    )
    for name, what in (
        ("probabilityCol", "each cluster's probability"),
        ("coverageCol", "the share of the columns that it has"),
    ):
        add(as_flag(name), dest=name, action="store_true", help=f"give each row {what}")


def _add_clustering(command: argparse.ArgumentParser) -> None:
    add = _adder(command.add_argument_group("clustering"))
    add(
        "k",
        type=values.clusters_or_auto,
        metavar="N|auto",
        help="the number of clusters (default: auto)",
    )
    add("minK", type=values.at_least(2), metavar="N", help="the fewest to try (default: 2)")
    add(
        "maxK",
        type=values.at_least(2),
        metavar="N",
        help="the most to try (default: 25, or the square root of the rows if that is less)",
    )
    add("metricName", choices=INDICES, help="what chooses k (default: fine)")
    add(
        "method",
        type=values.method,
        choices=METHODS,
        help="(default: auto, which gives clusters shapes if those fit better)",
    )
    add("scaling", choices=SCALINGS, help="of each column (default: auto)")
    add("rowScaling", choices=ROW_SCALINGS, help="cluster the rows by their shape (default: none)")
    add(
        "relevance",
        choices=("auto", "equal"),
        help="auto gives little weight to the columns that cannot carry clusters (default)",
    )
    add(
        "outliers",
        type=values.outliers,
        metavar="auto|keep|SHARE",
        help="what moves no center: the strays, none, or the farthest share (default: auto)",
    )
    add(
        "missingCodes",
        choices=("auto", "none"),
        help="whether to find numbers such as -999 that mean missing (default: auto)",
    )
    add(
        "incompleteRows",
        choices=("shares", "nearest"),
        help="shares keeps them out of a small cluster whose telling column they lack (default)",
    )
    add("minSize", type=values.size, metavar="N", help="the least rows or weight in a cluster")
    add("maxSize", type=values.size, metavar="N", help="the most rows or weight in a cluster")
    add("groupCols", help="fit a model for each group of rows that share these columns", **_SEVERAL)
    add("previous", metavar="DIR", help="number the clusters like those of this earlier run")
    add("continueFrom", metavar="DIR", help="refit this earlier run, with its columns and names")
    add(
        "sampleSize",
        type=values.sample_size,
        metavar="N",
        help="about how many rows to learn from: a number, all or auto (default)",
    )
    add("seed", type=int, metavar="N", help="(default: 0)")


def _add_columns(command: argparse.ArgumentParser) -> None:
    add = _adder(command.add_argument_group("columns", "Names may be joined by commas."))
    add("featuresCols", help="cluster on these (default: all that are usable)", **_SEVERAL)
    add("excludeCols", help="do not cluster on these", **_SEVERAL)
    add("explainCols", help="rank and profile these, but do not cluster on them", **_SEVERAL)
    add("categoricalCols", help="numbers that are codes for categories", **_SEVERAL)
    add(
        "categories",
        choices=("cluster", "explain", "ignore"),
        help="what to do with columns of categories (default: cluster)",
    )
    add("weightCol", metavar="NAME", help="the column of row weights")
    pairs: dict[str, Any] = {"nargs": "+", "action": _Pairs}
    add(
        "columnWeights",
        type=values.column_weight,
        metavar="NAME=W",
        help="a column's weight; 1 is usual",
        **pairs,
    )
    add(
        "kinds",
        type=values.column_kind,
        metavar="NAME=KIND",
        help="what a column is, as date or cycle:24; an unknown kind gets the whole list",
        **pairs,
    )


def _add_names(command: argparse.ArgumentParser) -> None:
    _adder(command)(
        "names",
        nargs="*",
        action=_Pairs,
        type=values.cluster_name,
        metavar="N=TEXT",
        help="give each row its cluster's name too: these, or else the suggested ones",
    )


def _add_report(command: argparse.ArgumentParser) -> None:
    add = _adder(command.add_argument_group("report", "With --totals or --id, it has rules too."))
    add("totals", help="show each cluster's share of these amounts, such as revenue", **_SEVERAL)
    add("idCol", metavar="NAME", help="the column that identifies the example rows")
    pairs: dict[str, Any] = {"nargs": "+", "action": _Pairs, "metavar": "NAME=TEXT"}
    add("labels", type=values.column_label, help="what to call a column on the page", **pairs)


def _add_json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print the result as JSON")


def _add_totals(command: argparse.ArgumentParser) -> None:
    _adder(command)("totals", help="columns of amounts to add up, such as revenue", **_SEVERAL)
    _adder(command)("words", help="columns of free text to find telling words in", **_SEVERAL)


def _add_merging(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--clusters",
        required=True,
        nargs="+",
        type=values.number_or_name,
        metavar="N",
        help="numbers or names",
    )
    add("--into", metavar="TEXT", help="the name of the merged cluster")


def _add_splitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--cluster",
        required=True,
        type=values.number_or_name,
        metavar="N",
        help="its number or name",
    )
    add("--k", type=values.at_least(2), metavar="N", help="the number of pieces (default: 2)")


def _add_other(command: argparse.ArgumentParser) -> None:
    command.add_argument("--other", required=True, metavar="DIR", help="another run's output")
    _add_page(command)


def _add_migration(command: argparse.ArgumentParser) -> None:
    command.add_argument("before", metavar="BEFORE", help="the earlier rows; FILE has the later")
    add = _adder(command)
    add("keyCol", required=True, help="the columns that identify a row", **_SEVERAL)
    add("totals", help="columns of amounts to add up, such as revenue", **_SEVERAL)
    add("clusterCol", metavar="NAME", help="(default: cluster_name, or else cluster)")
    _add_page(command)


def _add_page(command: argparse.ArgumentParser) -> None:
    command.add_argument("--html", metavar="PATH", help="also write a page with a picture")
    command.add_argument("--overwrite", action="store_true", help="replace that file")


def _add_rules(command: argparse.ArgumentParser) -> None:
    _adder(command)("maxRules", type=values.at_least(1), metavar="N", help="(default: 10)")


def _add_sql(command: argparse.ArgumentParser) -> None:
    _adder(command)("dialect", type=str.lower, choices=DIALECTS, help="(default: spark)")


def _add_decay(command: argparse.ArgumentParser) -> None:
    _adder(command)(
        "decay", type=float, metavar="X", help="what earlier rows still count, 0 to 1 (default: 1)"
    )


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        help="a CSV, TSV, xlsx, JSON Lines, Parquet, SPSS, Stata or SAS file, a folder or URI, "
        "or a table's name",
    )
    group = command.add_argument_group("reading", "Each is detected unless it is given.")
    add, header = _adder(group), group.add_mutually_exclusive_group()
    add("format", choices=FORMATS, help="table takes FILE for the name of a catalog table")
    add("encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1252")
    add("delimiter", type=values.delimiter, metavar="CHAR", help="one character, or tab")
    add("decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    _adder(header)(
        "headerLine", type=values.at_least(1), metavar="N", help="the line of names, from 1"
    )
    header.add_argument(
        "--no-header", dest="headerLine", action="store_const", const=0, help="there is none"
    )
    add("sheet", metavar="NAME", help="of a workbook (default: the first with numbers)")
    add("rawCodes", action="store_true", help="read labelled codes, as in SPSS, as numbers")
    add("keepTotals", action="store_true", help="read rows of totals and averages as data")
    add(
        "missingValues",
        action="append",
        metavar="TEXT",
        help="one more spelling of a missing value, such as -999; may be repeated",
    )
    add(
        "missingSpellings",
        choices=("auto", "none"),
        help="whether N/A, ? and the like are missing in a column of text (default: auto)",
    )
    group.add_argument(
        "--skip-invalid",
        dest="handleInvalid",
        action="store_const",
        const="skip",
        help="leave out rows with an infinite value in a named column, or a bad weight",
    )


def _add_running(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("running").add_argument
    add("--master", metavar="URL", help="such as local[4], spark://HOST:7077 or sc://HOST")
    add(
        "--conf",
        action="append",
        type=values.spark_setting,
        default=[],
        metavar="KEY=VALUE",
        help="a Spark setting; may be repeated",
    )
    add("--quiet", action="store_true", help="show no progress")
    add("--verbose", action="store_true", help="show every step, Spark's log and tracebacks")
