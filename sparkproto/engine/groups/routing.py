"""Sending each row to its own group's kernel. Runs on the executors."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparkproto.engine.groups.finding import GroupFinder
from sparkproto.engine.groups.keys import Key, groups_in, key_cells, key_of
from sparkproto.engine.reading.held import HeldRows, as_arrow
from sparkproto.engine.rows.arrow_results import run_kernel
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.reading.cell_types import sort_of
from sparkproto.messages import LeftOutWarning, UnseenLevelWarning, collected, counted, muted, warn

_BUFFER_BYTES = 64 << 20


@dataclass(frozen=True)
class Router:
    keys: Sequence[str]
    inputs: Sequence[str]  #: the columns that any group reads
    #: Each group's layout, whether it skips invalid rows, and its kernel, pickled by this process's
    #: driver. A task opens only those whose rows it meets.
    steps: Mapping[Key, bytes]
    finder: GroupFinder
    warns: bool = True  #: of the rows that have no model
    _opened: dict[Key, Any] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> Any:
        return Router, (self.keys, self.inputs, self.steps, self.finder, self.warns)

    def each(self, rows: HeldRows) -> Iterator[tuple[dict[str, Array], Array]]:
        """For each group that has a model: its kernel's results, and the places of their rows."""
        groups = groups_in([self._key_cells(rows, at) for at in range(len(self.keys))])
        keys = self.served([(group.values, len(group.rows)) for group in groups])
        columns = [_indexable(rows.find(name, "featuresCols")) for name in self.inputs]
        notes: list[str] = []
        for group, key in zip(groups, keys, strict=True):
            if key is None:
                continue
            if key not in self._opened:
                self._opened[key] = pickle.loads(self.steps[key])
            layout, skip_invalid, kernel = self._opened[key]
            own = [
                c.take(group.rows) if isinstance(c, pa.Array) else c[group.rows] for c in columns
            ]
            # One warning of unseen levels stands for those of all the groups.
            with collected(notes), muted(*[UnseenLevelWarning] * bool(notes)):
                batch = HeldRows(self.inputs, own.__getitem__, len(group.rows)).batch(layout)
            found, kept = run_kernel(batch, layout, skip_invalid, False, kernel)
            yield found, group.rows[kept]

    def served(self, counts: Sequence[tuple[Sequence[Any], int]]) -> list[Key | None]:
        """For each key with its number of rows, the group whose model it takes, if any."""
        found = self.finder.find([values for values, _ in counts])
        found = [key if key in self.steps else None for key in found]
        lacking = [own for own, key in zip(counts, found, strict=True) if key is None]
        if lacking and self.warns:
            commonest = key_of(max(lacking, key=lambda own: own[1])[0])
            shown = ", ".join(map("{} = {!r}".format, self.keys, commonest))
            warn(
                LeftOutWarning,
                f"{sum(rows for _, rows in lacking):,} of "
                f"{counted(sum(rows for _, rows in counts), 'row')} got no cluster, for want of a "
                f"model for the key; the commonest such key is {shown}",
            )
        return found

    def _key_cells(self, rows: HeldRows, at: int) -> pa.Array:
        name, cells = self.keys[at], as_arrow(rows.find(self.keys[at], "groupCols"))
        if self.finder.types is None or cells.null_count == len(cells):
            return cells
        fitted, sort = self.finder.types[at], sort_of(cells.type)
        fitted.require_readable(name, sort, cells.type)
        if sort == "instant" and fitted.zone:  # Another zone's clocks may show two of them alike.
            return cells.cast(pa.timestamp(cells.type.unit, "UTC"))
        return key_cells(cells, name)

    def in_arrow(self, rows: HeldRows, kind: pa.DataType) -> pa.Array:
        """A struct of the results, with null fields for a row that has none."""
        parts, places = list(self.each(rows)), np.full(rows.count, -1)
        served = np.concatenate([np.empty(0, np.intp), *(own for _, own in parts)])
        places[served] = np.arange(len(served))
        fields = []
        for wanted in kind:
            values = [found[wanted.name] for found, _ in parts]
            flat = pa.array(np.concatenate([own.ravel() for own in values]) if values else [])
            if pa.types.is_list(wanted.type):
                lengths = np.array([own.shape[1] for own in values for _ in own], np.int32)
                flat = pa.ListArray.from_arrays(np.r_[0, lengths.cumsum()].astype(np.int32), flat)
            fields.append(flat.cast(wanted.type).take(pa.array(places, mask=places < 0)))
        return pa.StructArray.from_arrays(fields, fields=list(kind))

    def in_batches(
        self, batches: Iterable[Sequence[pa.Array]], kind: pa.DataType
    ) -> Iterator[pa.Array]:
        """Batches of the keys and inputs are joined, so that a group is met with more rows."""
        names, held, size = list(dict.fromkeys([*self.keys, *self.inputs])), list[pa.Array](), 0
        for arrays in batches:
            held.append(pa.record_batch(list(arrays), names))
            size += held[-1].nbytes
            # Through pandas, a column's type may differ from batch to batch.
            if size > _BUFFER_BYTES or held[-1].schema != held[0].schema:
                yield from self._joined(held[:-1], kind)
                held, size = held[-1:], held[-1].nbytes
        yield from self._joined(held, kind)

    def _joined(self, batches: list[pa.RecordBatch], kind: pa.DataType) -> Iterator[pa.Array]:
        if batches:
            results, start = self.in_arrow(HeldRows.of(pa.Table.from_batches(batches)), kind), 0
            for batch in batches:
                yield results.slice(start, len(batch))
                start += len(batch)


def _indexable(column: Any) -> Any:
    """Plain numbers become a NumPy array, which is the quickest to take a few rows from."""
    if sparse.issparse(column) or getattr(column, "ndim", 1) == 2:
        return column
    column = as_arrow(column)
    return np.asarray(column) if column.type == pa.float64() else column
