"""The one adapter for a user's frame: pandas becomes an Arrow table, and results become pandas.

A Vector column is a column of arrays in pandas. What Spark keeps in such a column's metadata, the
features' names and scales, travels in the frame's `attrs`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from sparkproto.core.arrays import Array
from sparkproto.spark.reading.expressions import require_batch, require_frame, resolve
from sparkproto.spark.reading.held import Rows, as_arrow

Frame: TypeAlias = "DataFrame | pd.DataFrame"
_VECTORS = "sparkproto.vectors"  #: the key in `attrs`, and in an Arrow table's metadata


def is_pandas(data: Any) -> bool:
    return isinstance(data, pd.DataFrame)


def require_either_frame(data: Any) -> None:
    """Refuse all but pandas and Spark frames, with a way out that needs no Spark."""
    if isinstance(data, np.ndarray | pd.Series | dict | list | str | PathLike):
        kind = "NumPy array" if isinstance(data, np.ndarray) else type(data).__name__
        how = "read_table(path)" if isinstance(data, str | PathLike) else "pandas.DataFrame(data)"
        raise TypeError(
            f"expected a pandas or Spark DataFrame, but got a {kind}; convert it with {how}"
        )
    if not is_pandas(data):
        require_frame(data)


def adapt(data: Any, purpose: Literal["fitted", "evaluated"] = "fitted", mark: str = ".") -> Rows:
    """A batch in Spark or an Arrow table as it is, and a pandas frame as an Arrow table."""
    if isinstance(data, pa.Table):
        return data
    require_either_frame(data)
    if not is_pandas(data):
        require_batch(data, purpose)
        return data
    cells = [as_arrow(values, mark) for _, values in data.items()]
    return pa.table(cells, names_in(data), metadata={_VECTORS: json.dumps(_vectors(data))})


def names_in(rows: Any) -> list[str]:
    return rows.column_names if isinstance(rows, pa.Table) else [*map(str, rows.columns)]


def metadata_of(rows: Any, name: str) -> Mapping[str, Any]:
    """That of a Vector column, as Spark has it."""
    if isinstance(rows, pa.Table):
        return json.loads((rows.schema.metadata or {}).get(_VECTORS.encode(), "{}")).get(name, {})
    if is_pandas(rows):
        return _vectors(rows).get(name, {})
    return resolve(rows, name, "featuresCol")[1].metadata


def _vectors(frame: pd.DataFrame) -> dict[str, Any]:
    """`attrs` outlives a column that is dropped or replaced, so the width must still agree."""
    noted = json.loads(frame.attrs.get(_VECTORS, "{}"))
    return {
        name: noted[name]
        for name, cells in frame.items()
        if name in noted
        and np.size(next((c for c in cells if c is not None), ()))
        == noted[name]["ml_attr"]["num_attrs"]
    }


def with_column(rows: pa.Table, name: str, values: Any) -> pa.Table:
    """As Spark's `withColumn`, it replaces a column of that name."""
    others = [at for at, own in enumerate(rows.column_names) if own != name]
    return rows.select(others).append_column(name, pa.array(values))


def extended(
    frame: pd.DataFrame, columns: Mapping[str, Any], vectors: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """A new frame that also has the `columns`. `vectors` has the metadata of those that are."""
    result = frame.copy(deep=False)
    for name, values in columns.items():
        result[name] = values
    if vectors:
        result.attrs = {**frame.attrs, _VECTORS: json.dumps({**_vectors(frame), **vectors})}
    return result


def as_column(found: Array, kept: Array) -> Any:
    """A kernel's results as a column of pandas, which is missing in the rows not `kept`."""
    if found.ndim == 2:
        found = np.fromiter(found, object, len(found))
    if found.dtype.kind in "OU":
        return spread(found.astype(object), kept, None, object)
    if found.dtype.kind == "f":
        return spread(found, kept, np.nan, found.dtype)
    nullable = pd.arrays.BooleanArray if found.dtype.kind == "b" else pd.arrays.IntegerArray
    return nullable(spread(found, kept, 0, found.dtype), ~kept)


def spread(found: Array, kept: Array, fill: Any, kind: Any) -> Array:
    if len(found) == len(kept):
        return found
    whole = np.full((len(kept), *found.shape[1:]), fill, dtype=kind)
    whole[kept] = found
    return whole
