"""Parting held rows by their keys. Runs on the executors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.features.levels import SPACES, spelled
from sparkproto.kernels.reading.cell_types import sort_of

#: The spelling of each key column's value, so that 1, 1.0 and "1" agree. Null and NaN are empty.
Key: TypeAlias = tuple[str, ...]


class Group(NamedTuple):
    values: tuple[Any, ...]  #: of the key columns
    rows: Array  #: their places, ascending

    @property
    def key(self) -> Key:
        return key_of(self.values)


def spelled_key(value: Any) -> str:
    """A time is read by the wall clock, as Spark gives it a zone that pandas does not."""
    if isinstance(value, np.datetime64) and value.dtype != "M8[D]":
        value = value.astype("M8[us]")  # Finer ones would become integers.
    if isinstance(value, Decimal) and value.is_finite() and Decimal(spelled(value)) != value:
        return f"{value:f}".rstrip("0")  # A fraction with more digits than a double has.
    value = value.item() if isinstance(value, np.generic) else value
    return spelled(value.replace(tzinfo=None) if isinstance(value, datetime) else value)


def key_of(values: Iterable[Any]) -> Key:
    return tuple(map(spelled_key, values))


def key_cells(cells: pa.Array, name: str) -> pa.Array:
    """A key column as a fit parts it. Space around a text makes no group, as a file loses it."""
    if (sort := sort_of(cells.type)) == "other" and not _is_plain(cells.type):
        raise ValueError(f"groupCols {name!r} must hold plain values, but is {cells.type}")
    return pc.utf8_trim(cells, SPACES) if sort == "text" else cells


def _is_plain(kind: pa.DataType) -> bool:
    return not pa.types.is_nested(kind) and not isinstance(kind, pa.BaseExtensionType)


def groups_in(columns: Sequence[pa.Array]) -> list[Group]:
    codes, known = np.zeros(len(columns[0]), np.int64), list[tuple[list[Any], Array]]()
    for column in columns:
        column = column.cast(pa.string()) if pa.types.is_null(column.type) else column
        distinct = pc.unique(column)
        values = [value if spelled(value) else None for value in distinct.to_pylist()]
        first: dict[str, int] = {}
        same = np.array(
            [first.setdefault(key, at) for at, key in enumerate(key_of(values))], np.int64
        )
        places = same[np.asarray(pc.index_in(column, value_set=distinct), np.intp)]
        codes = np.unique(codes * len(values) + places, return_inverse=True)[1] if known else places
        known.append((values, places))
    order = codes.argsort(kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
    return [
        Group(tuple(values[places[rows[0]]] for values, places in known), rows) for rows in runs
    ]


def runs_of(
    batches: Iterable[pa.RecordBatch], keys: int, shown: Mapping[Key, tuple[Any, ...]]
) -> Iterator[tuple[tuple[Any, ...], pa.Table]]:
    """Each group's key and rows, from batches that are sorted by their last `keys` columns.

    Under a collation a group has several spellings, which lie mixed. Each is `shown` as one.
    """
    held: list[pa.RecordBatch] = []
    last = Group((), np.empty(0))
    for batch in batches:
        rest = batch.select(range(batch.num_columns - keys))
        for group in sorted(groups_in(batch.columns[-keys:]), key=lambda group: group.rows[0]):
            group = group._replace(values=shown.get(group.key, group.values))
            if held and group.key != last.key:
                yield last.values, pa.Table.from_batches(held)
                held = []
            start, count = group.rows[0], len(group.rows)
            is_run = group.rows[-1] == start + count - 1
            held.append(rest.slice(start, count) if is_run else rest.take(group.rows))
            last = group
    if held:
        yield last.values, pa.Table.from_batches(held)
