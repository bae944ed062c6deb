"""Rows that Arrow has read, as the batches that Spark would send. Runs on executors too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.engine.reading.decode import Layout
from sparkproto.engine.rows.arrow_results import RowKernel, apply_to_batch
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.features.levels import Levels
from sparkproto.tables.row_groups import RowGroups, parts_in

_WRITTEN_BYTES = 64 << 20  #: in a row group of the results


class Wanted(NamedTuple):
    """What to read."""

    names: Sequence[str]  #: plain columns
    levels: Mapping[str, Levels]  #: of those that hold categories
    packed: str | None = None  #: a Vector or array column, whose entries come before `names`
    weight: str | None = None
    skip_invalid: bool = False
    bounded: bool = False  #: whether values too large for distances are invalid


def layout_of(wanted: Wanted) -> Layout:
    names, weight = tuple(wanted.names), wanted.weight
    return Layout(
        "columns", names, len(names), weight=weight, keep_empty=True, bounded=wanted.bounded
    )


def batch_of(table: pa.Table, wanted: Wanted, **more: Array) -> pa.RecordBatch:
    """The plain columns that are `wanted`, for `layout_of` to read."""
    values = np.empty((len(table), len(wanted.names)))
    for place, name in enumerate(wanted.names):
        levels = wanted.levels.get(name)
        values[:, place] = numbers(table, name) if levels is None else levels.codes(table[name])
    offsets = np.arange(len(values) + 1, dtype=np.int64) * values.shape[1]
    arrays = {"values": pa.LargeListArray.from_arrays(offsets, values.ravel()), **more}
    if wanted.weight is not None:
        arrays["weight"] = numbers(table, wanted.weight)
    return pa.RecordBatch.from_pydict(arrays)


def numbers(table: pa.Table, name: str) -> Array:
    return np.asarray(table[name].cast(pa.float64(), safe=False))


def fetch(groups: RowGroups, wanted: Wanted, parts: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """See `Layout.fetch`."""
    for part in parts_in([parts]):
        yield from (batch_of(table, wanted) for table in groups.tables(part))


@dataclass(frozen=True)
class PartWriter:
    """Writes each row group with a kernel's results to a file of its own in `folder`."""

    groups: RowGroups
    wanted: Wanted
    kernel: RowKernel
    added: Mapping[str, str]  #: the column for each of the kernel's results
    folder: str

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> None:
        import pyarrow.parquet as pq

        for part in parts_in(batches):
            runs = _joined(map(self._labelled, self.groups.tables(part)))
            first = next(runs)
            # Real numbers seldom repeat, and trying a dictionary on them doubles the time.
            repeating = [f.name for f in first.schema if not pa.types.is_floating(f.type)]
            path = f"{self.folder}/part-{part:05}.parquet"
            with pq.ParquetWriter(path, first.schema, use_dictionary=repeating) as writer:
                for run in chain([first], runs):
                    writer.write_table(run)

    def _labelled(self, table: pa.Table) -> pa.Table:
        batch, layout = batch_of(table, self.wanted), layout_of(self.wanted)
        found = apply_to_batch(batch, layout, self.wanted.skip_invalid, False, self.kernel)
        for result, name in self.added.items():
            table = table.append_column(name, found.field(result))
        return table


def _joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if sum(each.nbytes for each in held) >= _WRITTEN_BYTES:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)
