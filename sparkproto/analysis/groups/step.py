"""One row step for all the groups' models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from sparkproto.engine import session
from sparkproto.engine.groups.in_spark import count_keys, exact, portable
from sparkproto.engine.groups.routing import Router
from sparkproto.engine.reading.expressions import resolve, sort_in
from sparkproto.engine.reading.held import HeldRows
from sparkproto.engine.reading.spellings import Reader, has_zone, is_always_spelt, require_readable
from sparkproto.engine.rows.map_rows import over_batches
from sparkproto.kernels.arrays import Array
from sparkproto.ml.base.row_step import RowStep


@dataclass(frozen=True)
class GroupedStep(RowStep):
    """Its `columns` are the keys and then the inputs, and each output is one result as it is."""

    router: Router
    #: By input, a reader for each of the ways in which the groups take it.
    readers: Mapping[str, Sequence[Reader]]

    def _results(self, frame: DataFrame, kind: T.StructType) -> tuple[Column, bool]:
        router, in_arrow = self.router, to_arrow_type(kind)
        read = session.sendable(frame.sparkSession, router.in_batches)

        def sparkproto_transform(batches: Iterator[Any]) -> Iterator[pa.Array]:
            return read(batches, in_arrow)

        sent = {name: self._input(frame, name) for name in router.inputs} | self._keys(frame)
        columns = (sent[name] for name in self.columns.features)
        return over_batches(sparkproto_transform, kind)(*columns), True

    def _keys(self, frame: DataFrame) -> dict[str, Column]:
        types = dict(zip(self.router.keys, self.router.finder.types or (), strict=False))
        for name, fitted in types.items():
            given = resolve(frame, name, "groupCols")[1].dataType.simpleString()
            fitted.require_readable(name, sort_in(frame, name), given)
        zoned = {name for name, fitted in types.items() if fitted.zone}
        return {name: exact(frame, name, "groupCols", name in zoned) for name in self.router.keys}

    def _input(self, frame: DataFrame, name: str) -> Column:
        readers = self.readers.get(name, ())
        given = resolve(frame, name, "featuresCols")[1].dataType.simpleString()
        for reader in readers:
            require_readable(reader, name, sort_in(frame, name), given)
        if any(map(has_zone, readers)) or any(map(is_always_spelt, readers)):
            return exact(frame, name, "featuresCols", any(map(has_zone, readers)))
        return portable(frame, name, "featuresCols")

    def warn_of_unserved(self, frame: DataFrame) -> None:
        """Count the rows that have no model. What the executors warn of stays in their logs."""
        groups = count_keys(frame, list(self._keys(frame).values()))
        self.router.served([(group.values, group.rows) for group in groups])

    def on_held(self, rows: HeldRows) -> tuple[dict[str, Array], Array]:
        fields = self.router.in_arrow(rows, to_arrow_type(self.result_type)).flatten()
        found = (np.asarray(field.drop_null()) for field in fields)
        kept = np.asarray(fields[0].is_valid())
        return {output.name: own for output, own in zip(self.outputs, found, strict=True)}, kept
