"""What a model does to each row, said once, with one runner for Spark and one for held rows."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import Columns, Maker
from sparkproto.engine.reading.decode import Layout
from sparkproto.engine.reading.expressions import column, refuse_existing
from sparkproto.engine.reading.held import HeldRows
from sparkproto.engine.rows.arrow_results import RowKernel, picked, run_kernel, to_arrow
from sparkproto.engine.rows.map_rows import as_vectors, map_rows, nominal
from sparkproto.kernels.arrays import Array

DOUBLES = T.ArrayType(T.DoubleType())
_RESULT = "sparkproto result"
_MOST_HELD_VALUES = 1 << 22  #: that are decoded at once, so that a table is not held twice


@dataclass(frozen=True)
class Output:
    """A column that a model adds."""

    param: str  #: the parameter that names it
    name: str
    #: The kernel's results that it is made of, with their types. A lone result has the key "".
    results: Mapping[str, T.DataType]
    in_spark: Callable[..., Column] = lambda found: found
    in_memory: Callable[..., Array] = lambda found: found
    categories: int = 0  #: if it holds the numbers of categories, they are below this
    features: Sequence[str] | None = None  #: if it is a Vector, the names of its entries
    scales: Mapping[str, Any] | None = None  #: see `TableEncoding.scales`

    @classmethod
    def vectors(cls, name: str, features: Sequence[str], scales: Any = None) -> Output:
        return cls("outputCol", name, {"": DOUBLES}, features=features, scales=scales)

    def listed(self, values: list[Any], kind: T.DataType) -> Output:
        """For a result that is a place among `values`."""
        table = np.fromiter(values, float if kind == T.DoubleType() else object)

        def in_spark(place: Column) -> Column:
            # As text, the list takes one call to the JVM however long it is.
            return F.get(F.from_json(F.lit(json.dumps(values)), T.ArrayType(kind)), place)

        return replace(self, in_spark=in_spark, in_memory=table.take)

    def expression(self, frame: DataFrame, *results: Column) -> Column:
        found = self.in_spark(*results)
        if self.features is not None:
            return as_vectors(frame, self.name, found, self.features, self.scales)
        return (
            nominal(found, self.name, self.categories)
            if self.categories
            else found.alias(self.name)
        )


@dataclass(frozen=True)
class RowStep:
    columns: Columns
    width: int
    kernel: RowKernel
    outputs: Sequence[Output]

    @property
    def maker(self) -> Maker:
        return Maker(self.columns, self.width, self.kernel)

    def after(self, first: RowStep) -> RowStep:
        """This step on the Vector that `first` makes, which then never leaves the process."""
        return replace(self, columns=replace(self.columns, made_by=first.maker))

    def on_frame(self, frame: DataFrame) -> DataFrame:
        """Add the outputs to a frame that came from `row_based`."""
        for place, output in enumerate(self.outputs):
            earlier = [other.name for other in self.outputs[:place]]
            refuse_existing([*frame.columns, *earlier], output.name, output.param)
        # Over Connect, each direct mention of a UDF would send its model once more.
        found, is_struct = self._results(frame, self.result_type)
        whole = column(_RESULT)
        results = {key: whole[key] if is_struct else whole for key in self.result_type.names}
        added = (
            out.expression(frame, *(results[key] for key in out.results)) for out in self.outputs
        )
        return frame.select("*", found.alias(_RESULT)).select("*", *added).drop(_RESULT)

    @property
    def result_type(self) -> T.StructType:
        types = {key: kind for output in self.outputs for key, kind in output.results.items()}
        return T.StructType([T.StructField(*field) for field in types.items()])

    def _results(self, frame: DataFrame, kind: T.StructType) -> tuple[Column, bool]:
        """A column of the kernel's results, and whether it is a struct or the only one of them."""
        kernel, is_struct = partial(picked, self.kernel, kind.names), len(kind) > 1
        own = kind if is_struct else kind[0].dataType
        return map_rows(frame, self.columns, self.width, kernel, own), is_struct

    def on_held(self, rows: HeldRows) -> tuple[dict[str, Array], Array]:
        """Each output for the rows that are not null in it, and a mask of those rows."""
        batch, skip = rows.batch(self.layout), self.columns.skip_invalid
        found, kept = run_kernel(batch, self.layout, skip, False, self.kernel)
        found = found if isinstance(found, dict) else {"": found}
        return {o.name: o.in_memory(*(found[key] for key in o.results)) for o in self.outputs}, kept

    def on_table(self, table: pa.Table) -> pa.Table:
        """Add the outputs to an Arrow table."""
        step = max(_MOST_HELD_VALUES // max(self.layout.width, 1), 1 << 16)
        runs = (table.slice(start, step) for start in range(0, max(len(table), 1), step))
        results = [self.on_held(HeldRows.of(run)) for run in runs]
        for output in self.outputs:
            refuse_existing(table.column_names, output.name, output.param)
            parts = [to_arrow(found[output.name], kept) for found, kept in results]
            table = table.append_column(output.name, pa.chunked_array(parts))
        return table

    @cached_property
    def layout(self) -> Layout:
        return replace(self.columns, weight=None).layout(self.width)
