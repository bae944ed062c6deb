"""Reading a file as the command does."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from sparkproto.auto.options import spellings
from sparkproto.auto.stages import Stages
from sparkproto.core.cells.names import folded_name
from sparkproto.export.scorer import flattened
from sparkproto.io.frames import to_frame
from sparkproto.io.opening import open_file
from sparkproto.io.options import FORMATS, ReadOptions
from sparkproto.io.table import Table
from sparkproto.spark.settings import any_names, integer, one_of


def read_table(path: str | os.PathLike[str], spark: Any = None, **options: Any) -> Any:
    """A file as the command reads it: a pandas frame, or a DataFrame if `spark` is given.

    The header, encoding, delimiter and decimal mark are detected, and each guess is a
    `ReadingWarning`. Columns of numbers become numbers, and missing values become null. The frame
    carries how it was read, so a model that is fitted to it reads raw rows in the same way. The
    `options` are those of `open_table`. Without `spark`, one file or local Parquet files are read
    whole on this machine.
    """
    return to_frame(open_table(path, spark, **options), in_spark=spark is not None)


def open_table(
    path: str | os.PathLike[str],
    spark: Any = None,
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    headerLine: int | None = None,
    sheet: str | None = None,
    missingValues: Sequence[Any] = (),
    missingSpellings: str = "auto",
    rawCodes: bool = False,
    keepTotals: bool = False,
    categoricalCols: Sequence[str] = (),
    like: Any = None,
) -> Table:
    """A file for `AutoClustering` and its model, which read it in the way that suits its size.

    `spark` is a session, or a function that returns one and is called only if the driver cannot
    read the file. A function with an attribute `driver_share` stands for a session in local mode,
    and is not called for one Parquet file of up to that share of 320 MB in memory. In a `with`
    block, what a fit has learnt of the file is kept for `transform`.

    The options override what is detected, as the command's flags do. `format="table"` takes `path`
    for the name of a catalog table. `headerLine` counts from 1, and is 0 if there is no header.
    `missingValues` and `missingSpellings` are as in `AutoClustering`.
    `keepTotals` reads rows of totals, subtotals and averages as data.
    `rawCodes` reads the codes of an SPSS, Stata or SAS file as numbers, but for the
    `categoricalCols`, which also keep a spelling such as "1.10". `like` is a fitted model, whose
    spellings, decimal marks and kinds of column settle what the file leaves open.
    """
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character that can part fields, not {delimiter!r}")
    missing = spellings("missingValues", missingValues)
    known: dict[str, Any] = {"categorical": any_names("categoricalCols", categoricalCols)}
    if like is not None:
        like = getattr(like, "_example", like)
        learnt = Stages.ending(flattened(like))[1].encoding
        missing += [
            text for text in getattr(like, "getMissingValues", list)() or () if text not in missing
        ]
        known = {
            "categorical": learnt.categorical,
            "numeric": learnt.numeric,
            "levels": {folded_name(name): found.code_of for name, found in learnt.levels.items()},
            "marks": {folded_name(name): found.mark for name, found in learnt.formats.items()},
            "are_marks_given": bool(getattr(like, "getDecimal", str)()),
        }
    options = ReadOptions(
        format and one_of(*FORMATS)("format", format),
        encoding,
        delimiter,
        decimal and one_of(".", ",")("decimal", decimal),
        headerLine and integer(0)("headerLine", headerLine),
        sheet,
        missing,
        one_of("auto", "none")("missingSpellings", missingSpellings) == "auto",
        rawCodes,
        keepTotals,
        **known,
    )
    return open_file(
        os.fspath(path), options, spark if spark is None or callable(spark) else lambda: spark
    )
