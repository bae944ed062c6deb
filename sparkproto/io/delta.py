"""Folders in which a log says which files count, Delta tables above all."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkproto.core.cells.names import is_uri, local_path
from sparkproto.core.messages import option
from sparkproto.io.files import Listing, format_of, literal, no_spark, spark_path
from sparkproto.io.in_spark import TypedTable
from sparkproto.io.on_driver import held_as_typed
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import GetSpark, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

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


#: Where the session has no Delta Lake, the driver takes a table whose files have this many bytes.
MAX_HELD_BYTES = 256 << 20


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


def open_delta(source: str, options: ReadOptions, spark: GetSpark, most_bytes: int | None) -> Table:
    """A local table of up to `most_bytes` is read on the driver. None says there is no Spark."""
    if most_bytes is None:
        return _Snapshot(source).held(options, spark)
    if not is_uri(source):
        with suppress(ValueError):  # Spark may read what the package cannot.
            if (snapshot := _Snapshot(source)).bytes_as_text <= most_bytes:
                return snapshot.held(options, spark)
    if (frame := _through_spark(source, spark)) is not None:
        return TypedTable(lambda: frame, options)
    snapshot = _Snapshot(source)
    if snapshot.bytes > MAX_HELD_BYTES:
        raise ValueError(
            f"a Delta table of over {MAX_HELD_BYTES >> 20} MB needs a Spark session that has Delta "
            "Lake; add its package delta-spark to the session, and set spark.sql.extensions and "
            "spark.sql.catalog.spark_catalog as it documents"
        )
    return snapshot.held(options, spark)


def _through_spark(source: str, spark: GetSpark) -> DataFrame | None:
    reader = spark().read.format("delta")
    try:
        frame = reader.load(spark_path(source))
        return frame if frame.columns else None  # Connect looks only when it is asked.
    except Exception as error:  # Its class differs between versions and kinds of session.
        if "DATA_SOURCE_NOT_FOUND" not in str(error):
            raise
        return None


class _Snapshot:
    """The latest version of a table, as deltalake reads its log."""

    def __init__(self, source: str) -> None:
        if find_spec("deltalake") is None:
            raise ValueError(
                "reading a Delta table needs the extra delta, or a Spark session that has Delta "
                "Lake; install sparkproto[delta]"
            )
        from deltalake import DeltaTable

        with _explained():
            self._table = DeltaTable(local_path(source))
            files = pa.table(self._table.get_add_actions())
            self._schema = pa.schema(self._table.schema().to_arrow())
        if not len(files):
            raise ValueError("the table has no rows")
        self.bytes = sum(files["size_bytes"].to_pylist())
        rows = sum(count or 0 for count in files["num_records"].to_pylist())
        self.bytes_as_text = max(self.bytes, 4 * rows * len(self._schema))

    def held(self, options: ReadOptions, spark: GetSpark) -> Table:
        from deltalake import QueryBuilder

        with _explained():
            query = QueryBuilder().register("snapshot", self._table)
            # With more, the rows would come in another order each time.
            query.execute("SET datafusion.execution.target_partitions = 1").read_all()
            # The query gives views and dictionaries, which much of Arrow does not take yet.
            rows = pa.table(query.execute("SELECT * FROM snapshot").read_all(), schema=self._schema)
        if not len(rows):
            raise ValueError("the table has no rows")
        return held_as_typed(rows, options, spark)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The package raises plain exceptions too.
        cause = str(error).strip().partition("\n")[0][:300]
        raise ValueError(f"deltalake cannot read this as a Delta table ({cause})") from None
