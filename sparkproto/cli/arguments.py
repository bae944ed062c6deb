"""The command's flags. Each is stored under the name of a field of an options record."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from sparkproto import __version__
from sparkproto.cli.recipe import CATEGORY_USES, INDICES, MAX_K, METHODS, SCALES, Recipe
from sparkproto.tables.options import FORMATS

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="sparkproto", description="Cluster a table that has holes, outliers and weights."
    )
    top.add_argument("--version", action="version", version=f"sparkproto {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    layout = {
        "cluster": (
            "scale, choose k, cluster, rank the features and write a report",
            (_add_output, _add_clustering, _add_columns),
        ),
        "predict": ("give new rows their clusters by a saved model", (_add_model, _add_output)),
        "inspect": ("show how a table is read and which columns would be used", (_add_columns,)),
    }
    for name, (purpose, groups) in layout.items():
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        command.add_argument(
            "file",
            metavar="FILE",
            help="a CSV, TSV, xlsx, JSON Lines, Parquet, SPSS, Stata or SAS file, a folder or URI, "
            "or a table's name",
        )
        for add in (*groups, _add_reading, _add_running):
            add(command)
    return top


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument("--model", required=True, metavar="DIR", help="a cluster run's output")


def _add_output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--output", required=True, metavar="DIR", help="the folder or URI for the results")
    add("--overwrite", action="store_true", help="replace earlier results, if this run succeeds")
    add(
        "--output-format",
        choices=("csv", "parquet"),
        help="of the rows (default: csv for a small file that is not Parquet, else parquet)",
    )


def _add_clustering(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("clustering").add_argument
    default = "(default: %(default)s)"
    add("--k", type=_k, metavar="N|auto", help="the number of clusters (default: auto)")
    add("--min-k", type=_at_least(2), default=2, metavar="N", help=f"the fewest to try {default}")
    add(
        "--max-k",
        type=_at_least(2),
        default=0,
        metavar="N",
        help=f"the most to try (default: {MAX_K}, or the square root of the rows if that is less)",
    )
    add("--index", choices=INDICES, default=Recipe.index, help=f"what chooses k {default}")
    add("--method", type=_method, choices=list(METHODS), default=Recipe.method, help=default)
    add("--scale", choices=SCALES, default=Recipe.scale, help=f"of each column {default}")
    add(
        "--outliers",
        type=_outliers,
        default=Recipe.outliers,
        metavar="auto|keep|SHARE",
        help=f"which rows have no say: the strays, none, or the farthest share {default}",
    )
    add("--min-size", type=_size, metavar="N", help="the least rows or weight in a cluster")
    add("--max-size", type=_size, metavar="N", help="the most rows or weight in a cluster")
    add("--align-to", metavar="DIR", help="number the clusters like those of this earlier run")
    add("--seed", type=int, default=Recipe.seed, metavar="N", help=default)


def _add_columns(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("columns", "Names may be joined by commas.").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    add(
        "--columns", help="cluster on these (default: all but identifiers and free text)", **several
    )
    add("--exclude", help="do not cluster on these", **several)
    add("--explain", help="rank and profile these, but do not cluster on them", **several)
    add("--categorical", help="numbers that are codes for categories", **several)
    add(
        "--categories",
        choices=CATEGORY_USES,
        default="cluster",
        help="what to do with columns of categories (default: %(default)s)",
    )
    add("--weight", metavar="NAME", help="the column of row weights")


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading", "Each is detected unless it is given.")
    add = group.add_argument
    add("--format", choices=FORMATS, help="table takes FILE for the name of a catalog table")
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16 or cp1252")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, or tab")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    header = group.add_mutually_exclusive_group().add_argument
    header("--header-line", type=_at_least(1), metavar="N", help="the line of names, from 1")
    header("--no-header", dest="header_line", action="store_const", const=0, help="there is none")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with numbers)")
    add("--raw-codes", action="store_true", help="read labelled codes, as in SPSS, as numbers")
    add(
        "--na",
        dest="missing",
        action="append",
        type=str.strip,
        default=[],
        metavar="TEXT",
        help="one more spelling of a missing value, such as -999; may be repeated",
    )
    add(
        "--skip-invalid",
        action="store_true",
        help="leave out rows with an infinite value, or a negative or missing weight",
    )


def _add_running(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("running").add_argument
    add("--master", metavar="URL", help="such as local[4], spark://HOST:7077 or sc://HOST")
    add(
        "--conf",
        action="append",
        type=_setting,
        default=[],
        metavar="KEY=VALUE",
        help="a Spark setting; may be repeated",
    )
    add("--quiet", action="store_true", help="show no progress")
    add("--verbose", action="store_true", help="show every step, Spark's log and tracebacks")


def _at_least(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", text) or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def _k(text: str) -> int | None:
    return None if text.lower() == "auto" else _at_least(1)(text)


def _size(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def _outliers(text: str) -> str | float:
    if text.lower() in ("auto", "keep"):
        return text.lower()
    with suppress(ValueError):
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= share < 0.5:
            return share
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, keep or a share in [0, 0.5)")


def _method(text: str) -> str:
    """So that KMeans, k-means and spatial-medians are understood."""
    return "k" + re.sub("[-_ ]", "", text.lower()).removeprefix("k")


def _delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text.lower(), text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character that can part fields")
    return character


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form KEY=VALUE")
    return key, value
