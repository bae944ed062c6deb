"""Chooses how to read whatever the user named."""

from __future__ import annotations

import re

from sparkproto.core.messages import collected
from sparkproto.io import delta
from sparkproto.io.delta import open_delta
from sparkproto.io.files import Files, data_files, format_of, list_files, no_spark
from sparkproto.io.in_spark import TypedTable
from sparkproto.io.json_lines import open_large_jsonl, read_jsonl
from sparkproto.io.labelled import read_labelled
from sparkproto.io.labelled_parser import PROGRAMS, labelled_format
from sparkproto.io.large_text import LargeText
from sparkproto.io.on_driver import read_csv
from sparkproto.io.options import ReadOptions
from sparkproto.io.parquet import open_parquet, whole_parquet
from sparkproto.io.table import GetSpark, Table, about
from sparkproto.io.workbook import read_xlsx

#: A single file of at most this many bytes, decompressed, is read on the driver.
DRIVER_BYTES = 16 << 20
#: Where Spark would only be started on this machine, that alone takes as long as the whole analysis
#: of a Parquet file so many times as large. Its rows then take a third of the driver's gigabyte.
_TIMES_WITHOUT_CLUSTER = 20
#: Spark has no reader for workbooks, so they are always read on the driver.
MAX_WORKBOOK_BYTES = 64 << 20


def open_file(source: str, options: ReadOptions, spark: GetSpark | None) -> Table:
    """One small local file starts no Spark. Without `spark`, the driver reads one of any size."""
    with collected(notes := list[str]()), about(source):
        table = _table(source, options, spark or no_spark, may_spread=spark is not None)
    table.source, table.notes = source, notes
    return table


def _table(source: str, options: ReadOptions, spark: GetSpark, may_spread: bool) -> Table:
    if options.format == "table":
        return TypedTable(lambda: spark().table(source), options)
    log = "delta" if options.format == "delta" else delta.log_in(source, spark)
    if log == "delta":
        return open_delta(source, options, spark, DRIVER_BYTES if may_spread else None)
    if log and log != "sink":
        raise delta.refusal(log, source)
    listed = list_files(source, spark if may_spread else None)
    delta.refuse_governed(source, listed, spark if may_spread else None)
    files = data_files(source, listed, options, spark)
    kind = options.format or _detected_format(files)
    if kind == "parquet":
        if may_spread:
            times = _TIMES_WITHOUT_CLUSTER * getattr(spark, "driver_share", 0)
            return open_parquet(files, options, DRIVER_BYTES, int(times * DRIVER_BYTES))
        return whole_parquet(files, options)
    if kind == "orc":
        return TypedTable(lambda: files.load(spark().read.format(kind), mergeSchema=True), options)
    if kind in PROGRAMS:
        return read_labelled(files, kind, options)
    if kind == "xlsx":
        if not files.is_single or files.sizes[0] > MAX_WORKBOOK_BYTES:
            raise ValueError(
                f"only one workbook of up to {MAX_WORKBOOK_BYTES >> 20} MB can be read; save as CSV"
            )
        return read_xlsx(files.head(0, MAX_WORKBOOK_BYTES)[0], options, spark)
    if files.is_single and (files.sizes[0] <= DRIVER_BYTES or not may_spread):
        data, is_whole = files.head(0, DRIVER_BYTES if may_spread else None)
        if is_whole:
            return (read_csv if kind == "csv" else read_jsonl)(data, options, spark)
    return LargeText(files, options, spark) if kind == "csv" else open_large_jsonl(files, options)


def _detected_format(files: Files) -> str:
    """By the first bytes, as exports are often misnamed; a URI's suffix is trusted."""
    named = format_of(files.paths[0])
    if named and not files.is_local:
        return named
    start = files.head(0, 4096)[0]
    if kind := labelled_format(files.paths[0], start):
        return kind
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as xlsx or CSV")
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b", start):
        raise ValueError("it is HTML or XML; open it in a spreadsheet, and save it as xlsx or CSV")
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    if re.match(rb"PAR1[\x15\x19]", start):
        return "parquet"
    return named or ("jsonl" if re.match(rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"', start) else "csv")
