"""Folders in which a log says which files count. The others hold deleted or unfinished rows."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Iterator

from sparkproto.kernels.reading.names import is_uri
from sparkproto.messages import option
from sparkproto.tables.files import Listing, format_of, literal, no_spark
from sparkproto.tables.table import GetSpark

#: The files by which each log is known. A Delta table may keep the others' logs too, as views.
_LOGS = {
    "delta": "_delta_log/[0-9]*",
    "hudi": ".hoodie/hoodie.properties",
    "iceberg": "metadata/*.metadata.json*",
    "sink": "_spark_metadata",
}
#: Databricks leaves these beside the files of each write, and its Spark lists the files by them.
_MARKERS = ("_started_*", "_committed_*")
#: Behind a URI each folder costs a query. The outermost are asked.
_MOST_REMOTE_FOLDERS = 20


def log_in(folder: str, spark: GetSpark) -> str | None:
    """The kind of log that the folder itself holds."""
    if not is_uri(folder):
        found = (kind for kind, files in _LOGS.items() if glob.glob(files, root_dir=folder))
        return next(found, None)
    reader = spark().read.format("binaryFile")
    try:
        pattern = f"{literal(folder).rstrip('/')}/{{{','.join(_LOGS.values())}}}"
        paths = reader.load(pattern).select("path").collect()
    except Exception as error:  # Nothing matches, or the user may not look there.
        return "delta" if "DELTA_INVALID_FORMAT" in str(error) else None  # Databricks' own check.
    inner = {path.split("/")[-2] for (path,) in paths}
    # A sink's log matches the pattern, but Spark never lists what is in it.
    return next((kind for kind, files in _LOGS.items() if files.split("/")[0] in inner), "sink")


def refuse_governed(source: str, listed: Listing, spark: GetSpark | None) -> None:
    """Refuse the files unless whoever listed them has followed the log that they are under."""
    is_named = len(listed) == 1 and listed[0][0].endswith("/" + posixpath.basename(source))
    is_named = is_named if is_uri(source) else os.path.isfile(source)
    if is_named and format_of(source) not in ("parquet", "orc"):
        return  # A file that was only left in such a folder.
    parents = {_parent(_resolved(path)) for path, _ in listed}  # A link may lead into a table.
    folders = sorted({folder for inner in parents for folder in _outwards(inner)}, key=len)
    if is_uri(source):
        folders = [f for f in folders if "=" not in posixpath.basename(f)][:_MOST_REMOTE_FOLDERS]
    for folder in folders:
        kind = log_in(folder, spark or no_spark)
        if kind == "sink" and _path_of(folder) == _path_of(_resolved(source)):
            if not spark:
                raise _needs_session(folder, "a streaming query's output")
        elif kind:
            raise refusal(kind, folder)
    if not spark:
        marked = (f for f in sorted(parents) for name in _MARKERS if glob.glob(name, root_dir=f))
        if found := next(marked, None):
            raise _needs_session(found, "a folder that Databricks has committed to")


def _needs_session(folder: str, what: str) -> ValueError:
    return ValueError(
        f"{folder} is {what}, and only Spark can tell which of its files count; pass a session as "
        "spark"
    )


def refusal(kind: str, folder: str) -> ValueError:
    what = "a streaming query's output" if kind == "sink" else f"a table of {kind.title()}"
    way_out = (
        f"name {folder} itself"
        if kind in ("delta", "sink")
        else f"pass its name in the catalog with {option('format', 'table')}, or fit "
        f'AutoClustering to spark.read.format("{kind}").load(...)'
    )
    return ValueError(
        f"{folder} is {what}, whose files also hold rows that were deleted or never committed; "
        f"to read it through its log, {way_out}"
    )


def _resolved(path: str) -> str:
    return path if is_uri(path) else os.path.realpath(path)


def _parent(path: str) -> str:
    return posixpath.dirname(path) if is_uri(path) else os.path.dirname(path)


def _outwards(folder: str) -> Iterator[str]:
    while folder != _parent(folder) and not folder.endswith((":", ":/")):
        yield folder
        folder = _parent(folder)


def _path_of(uri: str) -> str:
    return re.sub("^[^/]*:(//[^/]*)?", "", uri).rstrip("/") if is_uri(uri) else uri
