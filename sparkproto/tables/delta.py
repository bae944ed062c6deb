"""Delta tables: through Spark where the session has Delta, or else by the package deltalake."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql.types import StructType

from sparkproto.engine.reading.expressions import column
from sparkproto.kernels.reading.names import is_uri, local_path
from sparkproto.tables.files import literal, spark_path
from sparkproto.tables.in_spark import TypedTable
from sparkproto.tables.on_driver import held_as_typed
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.table import GetSpark, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

#: Of files that Spark cannot read as they stand, the driver takes this many bytes.
MAX_HELD_BYTES = 256 << 20
#: With any other of the protocol's features, the live files alone are not the table.
_PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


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
    if snapshot.has_plain_files:
        return TypedTable(partial(snapshot.frame, spark), options)
    if snapshot.bytes > MAX_HELD_BYTES:
        raise ValueError(
            f"a Delta table of over {MAX_HELD_BYTES >> 20} MB with deletion vectors or mapped "
            "columns needs a Spark session that has Delta Lake"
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

        self._source = source.rstrip("/")
        with _explained():
            self._table = DeltaTable(local_path(source))
            files = pa.table(self._table.get_add_actions())
            self._schema = json.loads(self._table.schema().to_json())
        if not len(files):
            raise ValueError("the table has no rows")
        self._paths = [unquote(path) for path in files["path"].to_pylist()]
        self.bytes = sum(files["size_bytes"].to_pylist())
        rows = sum(count or 0 for count in files["num_records"].to_pylist())
        self.bytes_as_text = max(self.bytes, 4 * rows * len(self._schema["fields"]))

    @property
    def has_plain_files(self) -> bool:
        """The log holds the partitions' values. That folders are named by them is only a custom."""
        protocol, keys = self._table.protocol(), self._table.metadata().partition_columns
        return (
            protocol.min_reader_version != 2  # Version 2 is column mapping.
            and _PLAIN_FEATURES.issuperset(protocol.reader_features or ())
            and all([part.split("=")[0] for part in p.split("/")[:-1]] == keys for p in self._paths)
        )

    def held(self, options: ReadOptions, spark: GetSpark) -> Table:
        from deltalake import QueryBuilder

        with _explained():
            query = QueryBuilder().register("snapshot", self._table)
            # With more, the rows would come in another order each time.
            query.execute("SET datafusion.execution.target_partitions = 1").read_all()
            rows = pa.table(query.execute("SELECT * FROM snapshot").read_all())
        if not len(rows):
            raise ValueError("the table has no rows")
        return held_as_typed(rows, options, spark)

    def frame(self, spark: GetSpark) -> DataFrame:
        schema: Any = StructType.fromJson(self._schema)
        reader = spark().read.schema(schema).option("basePath", spark_path(self._source))
        files = reader.parquet(*(literal(f"{self._source}/{path}") for path in self._paths))
        return files.select(*map(column, schema.names))  # Spark puts the partitions' columns last.


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The package raises plain exceptions too.
        cause = str(error).strip().partition("\n")[0][:300]
        raise ValueError(f"deltalake cannot read this as a Delta table ({cause})") from None
