"""Delta tables: through Spark where the session has Delta, or else by the package deltalake."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

import pyarrow as pa

from sparkproto.kernels.reading.names import is_uri, local_path
from sparkproto.tables.files import spark_path
from sparkproto.tables.in_spark import TypedTable
from sparkproto.tables.on_driver import held_as_typed
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.table import GetSpark, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

#: Where the session has no Delta Lake, the driver takes a table whose files have this many bytes.
MAX_HELD_BYTES = 256 << 20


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
            rows = pa.table(query.execute("SELECT * FROM snapshot").read_all())
        if not len(rows):
            raise ValueError("the table has no rows")
        # The query gives views and dictionaries, which much of Arrow does not take yet.
        return held_as_typed(rows.cast(self._schema), options, spark)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The package raises plain exceptions too.
        cause = str(error).strip().partition("\n")[0][:300]
        raise ValueError(f"deltalake cannot read this as a Delta table ({cause})") from None
