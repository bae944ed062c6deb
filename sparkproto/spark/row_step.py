"""What a model does to each row, said once, with one runner for Spark and one for held rows."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.arrays import Array
from sparkproto.spark import session
from sparkproto.spark.map_columns import as_dicts, as_maps
from sparkproto.spark.reading.columns import SCALES, Columns, Maker
from sparkproto.spark.reading.decode import Layout
from sparkproto.spark.reading.expressions import column, refuse_existing
from sparkproto.spark.reading.frames import (
    as_column,
    extended,
    is_pandas,
    names_in,
    require_either_frame,
)
from sparkproto.spark.reading.held import HeldRows, held_rows
from sparkproto.spark.row_results import RowKernel, picked, run_kernel, to_arrow

HAS_ARROW_UDF = hasattr(F, "arrow_udf")  # since Spark 4.1


DOUBLES = T.ArrayType(T.DoubleType())
_RESULT = "sparkproto result"
_MOST_HELD_VALUES = 1 << 22  #: that are decoded at once, so that a table is not held twice


def map_rows(
    frame: DataFrame,
    columns: Columns,
    width: int,
    kernel: RowKernel,
    result_type: T.DataType,
    keyed: bool = False,
) -> Column:
    """A column of `kernel(block)`, which is null for the rows that a fit would leave out.

    The kernel returns an (n,) array for a scalar `result_type`, an (n, m) array or an Arrow array
    for an array type, and a dict of these for a struct. It is sent to the executors, so it should
    be a function of the core with plain arguments. `keyed` gives the block its row keys.

    Add the column to a frame that came from `row_based`.
    """
    selected, layout = replace(columns, weight=None).select(frame, width=width)
    names, skip = list(selected), columns.skip_invalid
    kernel = session.sendable(frame.sparkSession, kernel)

    def sparkproto_transform(*arrays: pa.Array) -> pa.Array:
        batch = pa.RecordBatch.from_arrays(list(arrays), names)
        return to_arrow(*run_kernel(batch, layout, skip, keyed, kernel))

    return vectorised(sparkproto_transform, result_type)(*selected.values())


def row_based(frame: DataFrame) -> DataFrame:
    """The same rows, in a plan that is safe under a vectorised UDF such as `map_rows`'s.

    Since Spark 4.2, such a UDF right above a columnar scan converts its output rows back to
    columns, which fails for a Vector, even one that is only carried along. A filter between the
    two prevents that. This one keeps every row and names no column, so pruning and push-down go on
    as before, and it is of a kind that the optimiser does not fold away.
    """
    return frame.where("elt(1, 'rows') = 'rows'")


def vectorised(function: Callable[..., pa.Array], result_type: T.DataType) -> Callable[..., Column]:
    function.__annotations__ = {}  # Spark would read the kind of UDF from them.
    if HAS_ARROW_UDF:
        return F.arrow_udf(function, result_type)  # type: ignore[call-overload]

    def through_pandas(*series: Any) -> Any:
        return _in_pandas(function(*map(pa.array, series)))

    through_pandas.__annotations__, through_pandas.__name__ = {}, function.__name__
    return F.pandas_udf(through_pandas, result_type)  # type: ignore[call-overload]


def over_batches(
    function: Callable[[Iterator[Any]], Iterator[pa.Array]], result_type: T.DataType
) -> Callable[..., Column]:
    """As `vectorised`, for a function from all of a task's batches to their results.

    Each batch is a tuple of two arrays or more.
    """
    if HAS_ARROW_UDF:
        kind: Any = pa.Array
        function.__annotations__ = {"batches": Iterator[tuple[kind, ...]], "return": Iterator[kind]}
        return F.arrow_udf(function, result_type)  # type: ignore[call-overload]

    def as_array(part: Any) -> pa.Array:
        if part.ndim == 1:
            return pa.array(part)
        return pa.StructArray.from_arrays([pa.array(part[name]) for name in part], list(part))

    def through_pandas(batches: Iterator[Any]) -> Iterator[Any]:
        return map(_in_pandas, function([*map(as_array, batch)] for batch in batches))

    through_pandas.__annotations__, through_pandas.__name__ = {}, function.__name__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that type hints are preferred
        return F.pandas_udf(through_pandas, result_type, F.PandasUDFType.SCALAR_ITER)  # type: ignore[call-overload]


def _in_pandas(result: pa.Array) -> Any:
    is_struct = pa.types.is_struct(result.type)
    return (pa.RecordBatch.from_struct_array(result) if is_struct else result).to_pandas()


def _constant(values: list[Any], kind: T.DataType) -> Column:
    """As text, the list takes one call to the JVM however long it is."""
    return F.from_json(F.lit(json.dumps(values)), T.ArrayType(kind))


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
    keys: Sequence[str] | None = None  #: if it is a map, the key of each value in its result

    @classmethod
    def vectors(cls, name: str, features: Sequence[str], scales: Any = None) -> Output:
        return cls("outputCol", name, {"": DOUBLES}, features=features, scales=scales)

    @classmethod
    def maps(cls, name: str, keys: Sequence[str]) -> Output:
        """For a result of the same name, which has a value for each key or is null."""

        def in_spark(values: Column) -> Column:
            return F.map_from_arrays(_constant(list(keys), T.StringType()), values)

        return cls("", name, {name: DOUBLES}, in_spark, keys=keys)

    def listed(self, values: list[Any], kind: T.DataType) -> Output:
        """For a result that is a place among `values`."""
        table = np.fromiter(values, float if kind == T.DoubleType() else object)

        def in_spark(place: Column) -> Column:
            return F.get(_constant(values, kind), place)

        return replace(self, in_spark=in_spark, in_memory=table.take)

    @property
    def metadata(self) -> dict[str, Any]:
        """What tells later stages, MLlib's too, of the features or the categories."""
        if self.features is None:
            nominal = {"type": "nominal", "num_vals": self.categories}
            return {"ml_attr": nominal} if self.categories else {}
        named = [{"idx": index, "name": feature} for index, feature in enumerate(self.features)]
        scales = {SCALES: json.dumps(self.scales)} if self.scales else {}
        return {**scales, "ml_attr": {"attrs": {"numeric": named}, "num_attrs": len(named)}}

    def expression(self, frame: DataFrame, *results: Column) -> Column:
        found = self.in_spark(*results)
        if self.features is not None:
            filled = found
            if not HAS_ARROW_UDF:  # On its way through pandas, NaN became null.
                filled = F.transform(found, lambda entry: F.coalesce(entry, F.lit(float("nan"))))
            found = F.when(found.isNotNull(), session.ml_functions(frame).array_to_vector(filled))
        return found.alias(self.name, metadata=self.metadata)

    def for_pandas(self, found: Array, kept: Array) -> Any:
        """A column from what `in_memory` gave for the `kept` rows."""
        return as_dicts(self.keys, found, kept) if self.keys else as_column(found, kept)

    def for_arrow(self, found: Array, kept: Array) -> pa.Array:
        return as_maps(self.keys, found, kept) if self.keys else to_arrow(found, kept)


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

    def on(self, data: Any) -> Any:
        """A Spark frame or stream, a pandas frame or an Arrow table, with the outputs added."""
        if not isinstance(data, pa.Table):
            require_either_frame(data)
        taken = names_in(data)
        for output in self.outputs:
            refuse_existing(taken, output.name, output.param)
            taken.append(output.name)
        if isinstance(data, pa.Table):
            return self._on_table(data)
        return self._on_pandas(data) if is_pandas(data) else self._on_frame(row_based(data))

    def _on_pandas(self, frame: Any) -> Any:
        if not self.columns.made_by:
            self.columns.refuse_another_order(frame)
        found, kept = self.on_held(held_rows(frame, (), is_packed=False)[0])
        vectors = {out.name: out.metadata for out in self.outputs if out.features is not None}
        added = {out.name: out.for_pandas(found[out.name], kept) for out in self.outputs}
        return extended(frame, added, vectors)

    def _on_frame(self, frame: DataFrame) -> DataFrame:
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
        batch, skip = rows.lightest_batch(self.layout), self.columns.skip_invalid
        found, kept = run_kernel(batch, self.layout, skip, False, self.kernel)
        found = found if isinstance(found, dict) else {"": found}
        return {o.name: o.in_memory(*(found[key] for key in o.results)) for o in self.outputs}, kept

    def _on_table(self, table: pa.Table) -> pa.Table:
        step = max(_MOST_HELD_VALUES // max(self.layout.width, 1), 1 << 16)
        runs = (table.slice(start, step) for start in range(0, max(len(table), 1), step))
        results = [self.on_held(HeldRows.of(run)) for run in runs]
        for output in self.outputs:
            parts = [output.for_arrow(found[output.name], kept) for found, kept in results]
            table = table.append_column(output.name, pa.chunked_array(parts))
        return table

    @cached_property
    def layout(self) -> Layout:
        return replace(self.columns, weight=None).layout(self.width)
