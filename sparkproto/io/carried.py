"""Values that Spark has no exact type for. It carries them in another, so that they lose nothing.

| A file's type | Is carried as | And is analysed as |
|---|---|---|
| a Parquet timestamp in nanoseconds, or time of day | its ticks | a timestamp in microseconds |
| a Parquet duration | its ticks | an interval |
| a Parquet float16 | its two bytes | a float |
| a JSON number that is not whole | its text | a double |
"""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.spark.row_step import vectorised

#: A number with more digits than are ever printed for a double, or whose whole part may not fit.
TOO_PRECISE = r"[1-9](?:\.?[0-9]){16}[.0-9]*[1-9]|^-?[0-9]{16}"
_MICROSECONDS = {"s": 1_000_000, "ms": 1000, "us": 1}


def with_leaves(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type with each plain type in it changed, and with every sort of list as a plain one."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(with_leaves(field.type, change)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(with_leaves(kind.key_type, change), with_leaves(kind.item_type, change))
    if pa.types.is_dictionary(kind):
        return with_leaves(kind.value_type, change)
    if hasattr(kind, "value_field"):
        return pa.list_(with_leaves(kind.value_type, change))
    return change(kind)


def _carrier(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_float16(kind):
        return pa.binary(2)
    if pa.types.is_time32(kind):
        return pa.int32()
    is_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
    has_ticks = is_nanoseconds or pa.types.is_time64(kind) or pa.types.is_duration(kind)
    return pa.int64() if has_ticks else kind


def is_carried(kind: pa.DataType) -> bool:
    """Whether a Parquet column is of such a type, or holds one."""
    return bool(with_leaves(kind, _carrier) != with_leaves(kind, lambda leaf: leaf))


def carrier(kind: pa.DataType) -> pa.DataType:
    """The type in which Spark reads a Parquet column."""
    return with_leaves(kind, lambda leaf: nearest_in_spark(_carrier(leaf)))


def nearest_in_spark(kind: pa.DataType) -> pa.DataType:
    """For a plain type, one that Spark takes from Arrow."""
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_null(kind):
        return pa.int32()  # As Parquet stores a column that has no value.
    if "binary" in str(kind):
        return pa.binary()
    return pa.string() if pa.types.is_time(kind) or "string" in str(kind) else kind


def restored(carried: pa.Array, kind: pa.DataType) -> pa.Array:
    """The values in their own Parquet type again."""
    plain = with_leaves(kind, lambda leaf: leaf)
    return carried.cast(with_leaves(kind, _carrier)).view(plain)


def analysed(carried: Column, kind: pa.DataType) -> Column:
    """The values in the nearest type that Spark has. Those inside a list stay as they are."""
    if pa.types.is_nested(kind):
        return carried
    if pa.types.is_float64(kind):
        return F.when(carried != "", carried.cast("double"))
    if pa.types.is_float16(kind):
        return vectorised(lambda halves: restored(halves, kind).cast(pa.float32()), T.FloatType())(
            carried
        )
    if kind.unit == "ns":
        micros = F.call_function("div", carried - F.pmod(carried, F.lit(1000)), F.lit(1000))
    else:
        micros = carried.cast("long") * _MICROSECONDS[kind.unit]
    if getattr(kind, "tz", None):
        return F.timestamp_micros(micros)
    length = F.expr("INTERVAL '0 00:00:00.000001' DAY TO SECOND") * micros
    return length if pa.types.is_duration(kind) else F.expr("TIMESTAMP_NTZ '1970-01-01'") + length


def is_rounded(carried: Column, kind: pa.DataType) -> Column:
    """Whether `analysed` gives another value."""
    if pa.types.is_float64(kind):
        return carried.rlike(TOO_PRECISE)
    if getattr(kind, "unit", None) == "ns" and not pa.types.is_time(kind):
        return carried % 1000 != 0
    return F.lit(pa.types.is_time(kind))  # A time of day would gain a date.
