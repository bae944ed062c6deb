"""Apply a kernel to every row of a frame: lazy, without a shuffle, and valid on streams."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine import session
from sparkproto.engine.reading.columns import SCALES, Columns
from sparkproto.engine.reading.expressions import require_frame
from sparkproto.engine.rows.arrow_results import RowKernel, run_kernel, to_arrow

HAS_ARROW_UDF = hasattr(F, "arrow_udf")  # since Spark 4.1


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

    Add the column to a frame that came from `row_based`, as a model's `transform` does.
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
    require_frame(frame)
    return frame.where("elt(1, 'rows') = 'rows'")


def nominal(values: Column, name: str, count: int) -> Column:
    """`values` under this name, marked for MLlib's stages as categories from 0 to `count - 1`."""
    attribute = {"type": "nominal", "num_vals": count}
    return values.alias(name, metadata={"ml_attr": attribute})


def as_vectors(
    frame: DataFrame, name: str, arrays: Column, features: Sequence[str], scales: Any = None
) -> Column:
    """`arrays` as dense Vectors with the features' names and any `scales`. Null stays null."""
    attributes = [{"idx": index, "name": feature} for index, feature in enumerate(features)]
    metadata: dict[str, Any] = {SCALES: json.dumps(scales)} if scales else {}
    metadata["ml_attr"] = {"attrs": {"numeric": attributes}, "num_attrs": len(attributes)}
    filled = arrays
    if not HAS_ARROW_UDF:  # On its way through pandas, NaN became null.
        filled = F.transform(arrays, lambda entry: F.coalesce(entry, F.lit(float("nan"))))
    vectors = F.when(arrays.isNotNull(), session.ml_functions(frame).array_to_vector(filled))
    return vectors.alias(name, metadata=metadata)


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
