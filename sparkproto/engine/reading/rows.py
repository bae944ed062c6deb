"""The two forms that rows come in: held by this process, or in Spark."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame

Rows: TypeAlias = "pa.Table | DataFrame"
