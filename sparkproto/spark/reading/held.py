"""Rows that this process holds, as the batch that Spark would send. Runs on executors too."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from sparkproto.core.arrays import Array, Matrix, to_dense
from sparkproto.core.cells.levels import MOST_CHARACTERS, period_start, spelled
from sparkproto.core.cells.names import places_of
from sparkproto.core.cells.numbers import NumberFormat, as_doubles
from sparkproto.core.cells.types import sort_of
from sparkproto.core.messages import listing, option
from sparkproto.spark.reading.decode import LENGTH, Layout, is_number, read_features
from sparkproto.spark.reading.spellings import Coded

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Rows: TypeAlias = "pa.Table | DataFrame"


_FEW_ROWS = 16  # for which the way through Arrow would take most of the time
_WITHOUT_ARROW = (pd.IntervalDtype, pd.PeriodDtype)
_PLAIN = NumberFormat()
#: A Vector as Arrow holds it. A dense one has no size and no indices.
VECTOR = pa.struct(
    {"size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


class HeldRows:
    """Columns by name. Each is an Arrow array, a pandas Series, or a NumPy or SciPy array."""

    def __init__(self, names: Sequence[Any], column: Callable[[int], Any], count: int) -> None:
        self.names, self._column, self.count = list(map(str, names)), column, count
        self.added: dict[str, Any] = {}  #: these come before the others

    @classmethod
    def of(cls, table: pa.Table | pa.RecordBatch) -> HeldRows:
        return cls(table.schema.names, table.column, len(table))

    def has(self, name: str) -> bool:
        return name in self.added or bool(places_of(name, self.names))

    def batch(self, layout: Layout) -> pa.RecordBatch:
        """What `decode` reads with this layout."""
        read = layout.expansion.layout if layout.expansion else layout
        parts = {} if read.kind == "columns" else self._packed(read.names[0], read.width)
        if plain := read.names[bool(parts) :]:
            values = self._plain(plain, read)
            if parts:
                packed = replace(read, width=read.width - len(plain), sparse=False)
                entries, lengths = read_features(pa.RecordBatch.from_pydict(parts), packed)
                if wrong := np.count_nonzero(lengths[lengths != packed.width]):
                    raise ValueError(packed.describe(LENGTH, int(wrong)))
                values = np.hstack([entries, values])
            parts = {"values": _lists(values), "size": pa.nulls(self.count, pa.int32())}
        for index, column in enumerate(read.whole):
            cells = as_arrow(self.find(column.name, "featuresCols"))
            parts[f"cells{index}"] = _readable(cells, column)
        if layout.weight is not None:
            parts["weight"] = self.numbers(layout.weight, "weightCol")
        for index, name in enumerate(layout.extras.values()):
            cells = as_arrow(self.find(name, "column"))
            is_array = pa.types.is_list(cells.type)
            parts[f"extra{index}"] = cells if is_array else self.numbers(name, "column")
        return pa.RecordBatch.from_pydict(parts)

    def lightest_batch(self, layout: Layout) -> pa.RecordBatch | Array:
        """As `batch`, but the matrix alone where `decode` reads nothing else."""
        read = layout.expansion.layout if layout.expansion else layout
        if read.kind != "columns" or read.whole or layout.weight is not None or layout.extras:
            return self.batch(layout)
        return self._plain(read.names, read)

    def _plain(self, names: Sequence[str], read: Layout) -> Array:
        """(n, names). The places of wide cells are left for `decode` to fill."""
        coded, wide = {c.name: c for c in read.coded}, {c.name for c in read.whole}
        values = np.empty((self.count, len(names)))
        for place, name in enumerate(names):
            if name not in wide:
                values[:, place] = self.numbers(name, "featuresCols", coded.get(name))
        return values

    def usual_length(self, name: str) -> int:
        """The commonest length in a column of Vectors or arrays."""
        parts = self._packed(name)
        counts = parts["values"].value_lengths().fill_null(0)
        lengths = np.asarray(pc.coalesce(parts["size"].cast(pa.int64()), counts))
        return int(np.bincount(lengths[lengths > 0], minlength=1).argmax())

    def find(self, name: str, role: str) -> Any:
        if name in self.added:
            return self.added[name]
        if self.names.count(name) == 1:
            return self._column(self.names.index(name))
        places, role = places_of(name, self.names), option(role)
        if len(places) > 1:
            raise ValueError(f"{role} {name!r} is ambiguous: {len(places)} columns have that name")
        if not places and (field := self._field(name)) is not None:
            return field
        if not places:
            listed = listing(self.names, 20)
            raise ValueError(f"{role} {name!r} does not exist (the columns are {listed})")
        return self._column(places[0])

    def _field(self, name: str) -> pa.Array | None:
        """The field of a struct that `outer.inner` names, as in Spark."""
        for at, outer in enumerate(self.names):
            if name.lower().startswith(f"{outer.lower()}."):
                cells = as_arrow(self._column(at))
                if pa.types.is_map(cells.type) and cells.type.key_type == pa.string():
                    return pc.map_lookup(cells, name[len(outer) + 1 :], "first")
                if pa.types.is_struct(cells.type):
                    inner = HeldRows.of(pa.table([cells], [outer]).flatten())
                    places = places_of(name, inner.names)
                    return as_arrow(inner._column(places[0])) if places else inner._field(name)
        return None

    def numbers(self, name: str, role: str, coded: Coded | None = None) -> Array:
        reader, skips = (coded.reader, coded.skip_invalid) if coded else (_PLAIN, False)
        if reader.is_left_out:
            return np.full(self.count, np.nan)
        column = self.find(name, role)
        if self.count <= _FEW_ROWS and isinstance(column, np.ndarray) and column.ndim == 1:
            types = {*map(type, few := column.tolist())}
            spelt = {str, int, float} if "number" in reader.sorts else {str}
            if reader.levels and types <= spelt:
                spellings = [spelled(cell)[:MOST_CHARACTERS] for cell in few]
                return reader.read_spelt(name, spellings, np.arange(self.count), skips)
            if types <= {int, float, np.int64, np.float64} and not reader.is_always_spelt:
                column = np.array(few, np.float64)
                if not reader.missing:
                    return column
        is_plain = getattr(column, "dtype", None) in (np.float64, np.int64) and column.ndim == 1
        if is_plain and not (reader.missing or reader.is_always_spelt):
            return np.asarray(column, np.float64)
        cells = as_arrow(column, reader.mark)
        if coded:
            return reader.read_cells(name, _readable(cells, coded), skips)
        if not is_number(cells.type):
            raise ValueError(
                f"{role} {name!r} must be numeric, but is {cells.type}; cast or encode it first"
            )
        return np.asarray(as_doubles(cells))

    def _packed(self, name: str, width: int = 0) -> dict[str, Any]:
        """A column of lists, arrays or Vectors, or a matrix, as the fields of `VECTOR`."""
        column, parts = self.find(name, "featuresCol"), {"size": pa.nulls(self.count, pa.int32())}
        if len(getattr(column, "shape", ())) == 2 and column.shape[1] != width > 0:
            raise ValueError(f"the model has {width} features, but the rows have {column.shape[1]}")
        if sparse.issparse(column):
            sizes = np.full(self.count, column.shape[1])
            fields = {"values": column.data.astype(np.float64), "indices": column.indices}
            lists = {n: pa.LargeListArray.from_arrays(column.indptr, v) for n, v in fields.items()}
            return lists | {"size": sizes}
        if getattr(column, "ndim", 1) == 2 and column.dtype.kind in "biuf":
            return parts | {"values": _lists(column.astype(np.float64, copy=False))}
        try:
            cells = as_arrow(column)
            if pa.types.is_struct(cells.type):  # Also how Parquet holds a Vector.
                parts = dict(zip((f.name for f in cells.type), cells.flatten(), strict=True))
                cells = parts["values"]
            if not is_number(cells.type.value_type):  # Arrow would parse text.
                raise TypeError
            return parts | {"values": cells.cast(pa.large_list(pa.float64()))}
        except (pa.ArrowException, AttributeError, KeyError, TypeError):
            raise ValueError(f"featuresCol {name!r} must hold Vectors or numeric arrays") from None


def _readable(cells: pa.Array, column: Coded) -> pa.Array:
    """A column without any value has whatever type pandas or a file's reader gave it."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells))
    column.reader.require_readable(column.name, sort_of(cells.type), cells.type)
    return cells


def as_arrow(column: Any, mark: str = ".") -> pa.Array:
    """One plain array. Numbers among text become text, with this decimal mark."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not isinstance(column, pa.Array):
        column = _converted(column.sparse.to_dense() if hasattr(column, "sparse") else column, mark)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "extension_name", "") in ("pandas.interval", "pandas.period"):
        return _by_distinct(column.to_pandas())
    is_text = str(column.type) in ("large_string", "string_view")
    return column.cast(pa.string()) if is_text else column


def _converted(column: Any, mark: str) -> pa.Array:
    kind = getattr(column, "dtype", None)
    if isinstance(getattr(getattr(kind, "categories", None), "dtype", kind), _WITHOUT_ARROW):
        return _by_distinct(column)
    try:
        if getattr(kind, "kind", "") == "O" and (maps := _as_maps(column)) is not None:
            return maps
        values = column.tolist() if getattr(column, "ndim", 1) == 2 else column
        return as_arrow(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        from pandas import isna

    cells = [cell.item() if isinstance(cell, np.generic) else cell for cell in column]
    cells = [None if isna(cell) is True else cell for cell in cells]
    if any(hasattr(cell, "toArray") for cell in cells):
        return pa.array(map(_vector_fields, cells), VECTOR, from_pandas=True)
    if all(cell is None or isinstance(cell, Number) for cell in cells):
        return pa.array(np.array(cells, np.float64))
    texts = (cell if isinstance(cell, str) else spelled(cell).replace(".", mark) for cell in cells)
    return pa.array(texts, pa.string())


def _by_distinct(column: pd.Series) -> pa.Array:
    """Intervals, such as `pandas.cut` makes, as text, and periods as their starts."""
    codes, distinct = pd.factorize(column)
    values = [str(v) if isinstance(v, pd.Interval) else period_start(v) for v in distinct]
    if len({*map(type, values)}) > 1:
        values = [pd.Timestamp(value).to_pydatetime() for value in values]
    return pa.array(values).take(pa.array(codes, mask=codes < 0))


def _as_maps(column: Any) -> pa.Array | None:
    """Lists of pairs, or dicts of numbers whose keys differ. Other dicts make a struct."""
    first = next((cell for cell in column if hasattr(cell, "__len__") and len(cell)), None)
    is_pairs = isinstance(first, list) and isinstance(first[0], tuple) and len(first[0]) == 2
    if not is_pairs and not isinstance(first, dict):
        return None
    maps = [dict(cell) if isinstance(cell, dict | list) else None for cell in column]
    filled = [own for own in maps if own is not None]
    values = [value for own in filled for value in own.values()]
    if not all(value is None or isinstance(value, Number) for value in values):
        return None
    keys = pa.array([key for own in filled for key in own])
    if (
        not is_pairs
        and keys.type == pa.string()
        and all(m.keys() == filled[0].keys() for m in filled)
    ):
        return None
    ends = np.cumsum([0, *(len(own or ()) for own in maps)])
    offsets = pa.array(ends, pa.int32(), mask=np.array([*(own is None for own in maps), False]))
    return pa.MapArray.from_arrays(offsets, keys, pa.array(values, pa.float64()))


def _vector_fields(row: Any) -> dict[str, Any] | None:
    if hasattr(row, "indices"):
        return {"size": row.size, "indices": row.indices, "values": row.values}
    return None if row is None else {"values": list(row)}


def _lists(matrix: Array) -> pa.Array:
    offsets = np.arange(len(matrix) + 1, dtype=np.int64) * matrix.shape[1]
    return pa.LargeListArray.from_arrays(offsets, matrix.ravel())


def held_rows(table: Any, inputs: Sequence[str], is_packed: bool) -> tuple[HeldRows, pd.Index]:
    """The columns, and an index for the results.

    A table without names holds the `inputs` in order, or is the one input if `is_packed`.
    """
    if isinstance(table, Mapping | pd.Series):
        if isinstance(table, pd.Series) or all(map(_is_scalar, table.values())):
            row = dict(table)
            cells = np.fromiter(row.values(), object, len(row))[:, None]
            return HeldRows(list(row), cells.__getitem__, 1), pd.RangeIndex(1)
        table = pd.DataFrame(dict(table))
    if isinstance(table, list) and table and isinstance(table[0], Mapping):
        table = pd.DataFrame(table)
    if isinstance(table, pd.DataFrame):
        return HeldRows(table.columns, lambda at: table.iloc[:, at], len(table)), table.index
    if isinstance(table, pa.Table | pa.RecordBatch):
        return HeldRows.of(table), pd.RangeIndex(len(table))
    matrix = _as_matrix(table)
    count, width = matrix.shape
    if is_packed:
        return HeldRows(inputs, lambda _: matrix, count), pd.RangeIndex(count)
    if width != len(inputs):
        raise ValueError(
            f"the model reads {len(inputs)} columns ({', '.join(inputs[:20])}), but the rows have "
            f"{width}"
        )
    return HeldRows(inputs, to_dense(matrix).T.__getitem__, count), pd.RangeIndex(count)


def _is_scalar(cell: Any) -> bool:
    return np.isscalar(cell) or np.ndim(cell) == 0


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
