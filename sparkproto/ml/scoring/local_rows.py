"""One way to read the columns of a pandas frame, an Arrow table or a NumPy array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from sparkproto.engine.reading.decode import Layout, read_features
from sparkproto.kernels.arrays import Array, Matrix
from sparkproto.kernels.features.levels import Levels

_FEW_ROWS = 16  # are coded faster one by one than through Arrow


class LocalRows:
    """The user's table, and the columns that the stages have added to it."""

    def __init__(self, table: Any, inputs: Sequence[str], is_packed: bool) -> None:
        """A table without names holds the `inputs` in order, or is the one input if `is_packed`."""
        self.added: dict[str, Array] = {}
        self.index: pd.Index | None = None
        self._matrix: Matrix | None = None  #: a table without names
        self._inputs = list(inputs)
        if isinstance(table, Mapping | pd.Series):
            table = _from_mapping(table)
        if isinstance(table, list) and table and isinstance(table[0], Mapping):
            table = pd.DataFrame(table)
        if isinstance(table, pd.DataFrame):
            self._names, self.count, self.index = list(table.columns), len(table), table.index
            self._column = lambda at: table.iloc[:, at]
        elif isinstance(table, pa.Table | pa.RecordBatch):
            self._names, self.count, self._column = table.schema.names, len(table), table.column
        else:
            matrix = _as_matrix(table)
            if not is_packed and matrix.shape[1] != len(inputs):
                raise ValueError(
                    f"the model reads {len(inputs)} columns ({', '.join(inputs[:20])}), but the "
                    f"rows have {matrix.shape[1]}"
                )
            if is_packed:
                self.added[inputs[0]] = _as_doubles(matrix, f"featuresCol {inputs[0]!r}")
            elif sparse.issparse(matrix):
                matrix = matrix.toarray()
            self._names, self.count = [] if is_packed else self._inputs, matrix.shape[0]
            self._column = lambda at: matrix[:, at]
            self._matrix = None if is_packed else matrix

    def has(self, name: str) -> bool:
        return name in self.added or bool(self._places(name))

    def listed(self, names: Sequence[str], levels: Mapping[str, Levels]) -> Array:
        """(n, len(names)) numbers, and for the columns that have `levels`, their codes."""
        numeric = [at for at, name in enumerate(names) if name not in levels]
        values = np.full((self.count, len(names)), np.nan)
        if self._matrix is not None and list(names) == self._inputs:
            with suppress(ValueError):  # One by one, the error names its column.
                values[:, numeric], numeric = _as_doubles(self._matrix[:, numeric], ""), []
        for at in numeric:
            values[:, at] = _numbers(self._find(names[at], "featuresCols"), names[at])
        for at, name in enumerate(names):
            if name in levels and not levels[name].unfit:
                values[:, at] = _codes(self._find(name, "featuresCols"), levels[name])
        return values

    def packed(self, layout: Layout) -> tuple[Matrix, Array]:
        """The rows of a column of vectors or arrays, and the length of each."""
        (name,) = layout.names
        column = self._find(name, "featuresCol")
        if getattr(column, "ndim", 1) == 2:
            if column.shape[1] != layout.width:
                raise ValueError(
                    f"the model has {layout.width} features, but the rows have {column.shape[1]}"
                )
            return column, np.full(self.count, layout.width)
        return read_features(_vector_batch(column, name), layout)

    def _places(self, name: str) -> list[int]:
        """By the exact name or, as in Spark, in any case."""
        return [at for at, own in enumerate(self._names) if own == name] or [
            at for at, own in enumerate(self._names) if str(own).lower() == name.lower()
        ]

    def _find(self, name: str, role: str) -> Any:
        if name in self.added:
            return self.added[name]
        places = self._places(name)
        if len(places) > 1:
            raise ValueError(f"{role} {name!r} is ambiguous: {len(places)} columns have that name")
        if not places:
            listed = ", ".join(map(str, self._names[:20])) + ", ..." * (len(self._names) > 20)
            raise ValueError(f"{role} {name!r} does not exist (the columns are {listed})")
        return self._column(places[0])


def _from_mapping(table: Any) -> pd.DataFrame:
    """Columns by name, or the values of one row."""
    is_row = isinstance(table, pd.Series) or all(np.ndim(v) == 0 for v in table.values())
    return pd.DataFrame([dict(table)] if is_row else dict(table))


def _as_matrix(table: Any) -> Matrix:
    if sparse.issparse(table):
        return sparse.csr_array(table)
    if hasattr(table, "toArray"):
        table = table.toArray()
    if isinstance(table, np.ma.MaskedArray):
        table = np.where(np.ma.getmaskarray(table), np.array(None), table.data)
    if isinstance(table, list | tuple):
        # As objects, since NumPy would turn the numbers beside a category into text.
        table = np.array([_unpacked(row) for row in table], dtype=object)
        if table.ndim == 1 and any(isinstance(row, list | tuple | np.ndarray) for row in table):
            raise ValueError("the rows are of unequal length")
    if not isinstance(table, np.ndarray):
        advice = "; use the model's transform" if hasattr(type(table), "isStreaming") else ""
        raise TypeError(
            "expected a pandas DataFrame, an Arrow table or a NumPy array, but got a "
            f"{type(table).__name__}{advice}"
        )
    if table.ndim not in (1, 2):
        raise ValueError(f"expected one row or a table, but the array has shape {table.shape}")
    return np.atleast_2d(np.asarray(table))


def _unpacked(row: Any) -> Any:
    return row.toArray() if hasattr(row, "toArray") else row


def _as_doubles(values: Matrix, what: str) -> Matrix:
    if values.dtype.kind == "O" and not any(isinstance(v, str | bytes) for v in values.flat):
        try:
            return np.where(pd.isna(values), np.nan, values).astype(np.float64)
        except (TypeError, ValueError):
            pass
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be numeric, but is {values.dtype}; cast or encode it first")
    return (
        values.astype(np.float64)
        if sparse.issparse(values)
        else np.ascontiguousarray(values, float)
    )


def _numbers(column: Any, name: str) -> Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        column = column.to_pandas()
    return _as_doubles(np.asarray(column), f"featuresCols {name!r}")


def _codes(column: Any, levels: Levels) -> Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return levels.codes(column)
    if len(column) > _FEW_ROWS:
        try:
            return levels.codes(pa.array(column, from_pandas=True))
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            pass  # Numbers and text in one column.
    return np.array([levels.code(None if pd.isna(value) else value) for value in column.tolist()])


def _vector_batch(column: Any, name: str) -> pa.RecordBatch:
    """A column of lists, arrays or Spark's Vectors, in the form in which Spark would send it."""
    try:
        if not isinstance(column, pa.Array | pa.ChunkedArray):
            column = pa.array([_vector_parts(row) for row in column], _VECTOR, from_pandas=True)
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        if pa.types.is_struct(column.type):  # Also how Parquet holds a Vector.
            parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
        else:
            parts = {"values": column, "size": pa.nulls(len(column), pa.int32())}
        parts["values"] = parts["values"].cast(pa.list_(pa.float64()))
    except (pa.ArrowException, KeyError, TypeError):
        raise ValueError(f"featuresCol {name!r} must hold Vectors or numeric arrays") from None
    return pa.RecordBatch.from_pydict(parts)


_VECTOR = pa.struct(
    {"size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def _vector_parts(row: Any) -> dict[str, Any] | None:
    if row is None or isinstance(row, dict):
        return row
    if hasattr(row, "indices"):
        return {"size": row.size, "indices": row.indices, "values": row.values}
    return None if np.ndim(row) == 0 and pd.isna(row) else {"values": list(_unpacked(row))}
