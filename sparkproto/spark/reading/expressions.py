"""Finding a frame's columns, checking their types, and the expressions that read them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Literal

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.cells.levels import MOST_CHARACTERS
from sparkproto.core.cells.names import places_of
from sparkproto.core.cells.numbers import sentinels
from sparkproto.core.cells.types import Reader, Sort, sort_of
from sparkproto.spark import session
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.spellings import END

_VECTOR_FIELDS = "struct<type:tinyint,size:int,indices:array<int>,values:array<double>>"
_NAME_PART = re.compile(r"(?:`[^`]*`)+|[^.]+")
_HOLE = "double('NaN')"
_TEXT = (T.StringType, T.CharType, T.VarcharType)
_NUMERIC = ("number", "boolean", "null")
_SORTS_BY_CLASS: dict[type, Sort] = {
    T.MapType: "map",
    T.StructType: "struct",
    T.DayTimeIntervalType: "duration",
    T.YearMonthIntervalType: "months",
}
_SECONDS_A_MONTH = 2_629_746  # on average
_SORTS: dict[str, Sort] = {
    "void": "null",
    "boolean": "boolean",
    "date": "date",
    "timestamp": "instant",
    "timestamp_ltz": "instant",
    "timestamp_ntz": "timestamp",
    "time": "clock",
}


def require_frame(frame: object) -> None:
    """Refuse anything but a Spark DataFrame, and say how to make one of it."""
    kind = type(frame)
    if hasattr(kind, "isStreaming"):  # Classic and Connect frames share no base before Spark 4.
        return
    name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}".removeprefix("builtins.")
    as_table = ".to_frame()" if kind.__name__ == "Series" else ""
    if kind.__module__.startswith("pyspark.pandas"):
        name, how = f"pandas-on-Spark {kind.__name__}", f"data{as_table}.to_spark()"
    else:
        how = "spark.createDataFrame(...)"
    raise TypeError(f"expected a Spark DataFrame, but got a {name}; convert it with {how}")


def require_batch(frame: DataFrame, purpose: Literal["fitted", "evaluated"] = "fitted") -> None:
    require_frame(frame)
    if frame.isStreaming:
        advice = "fit on a batch, then transform" if purpose == "fitted" else "evaluate a batch"
        raise ValueError(f"a streaming DataFrame cannot be {purpose}; {advice}")


def column(name: str) -> Column:
    """The column with exactly this name, whatever dots or backticks it holds."""
    return F.col(_quoted(name))


def resolve(frame: DataFrame, name: str, role: str) -> tuple[Column, T.StructField]:
    """A column by its exact name, as Spark reads the name (`struct.field`), or as it is typed."""
    require_frame(frame)
    exact = [described for described in frame.schema.fields if described.name == name]
    if len(exact) > 1:
        raise ValueError(f"{role} {name!r} is ambiguous: {len(exact)} columns have that name")
    if exact:
        return column(name), exact[0]
    try:
        return F.col(name), frame.select(F.col(name)).schema.fields[0]
    except AnalysisException:
        if len(places := places_of(name, frame.columns)) == 1:
            return column(frame.columns[places[0]]), frame.schema.fields[places[0]]
        hint = "; for plain numeric columns set featuresCols" if role == "featuresCol" else ""
        raise ValueError(
            f"{role} {name!r} does not exist (the columns are {excerpt(frame.columns)}){hint}"
        ) from None


def number(frame: DataFrame, name: str, role: str) -> Column:
    _require_number(frame, name, role)
    return resolve(frame, name, role)[0].cast("double")


def _require_number(frame: DataFrame, name: str, role: str) -> None:
    if not _is_number(found := _type_of(frame, name, role)):
        kind = found.simpleString()
        raise ValueError(f"{role} {name!r} must be numeric, but is {kind}; cast or encode it first")


def _type_of(frame: DataFrame, name: str, role: str) -> T.DataType:
    """As `resolve` has it, but mostly without a call to the JVM."""
    require_frame(frame)
    exact = [described for described in frame.schema.fields if described.name == name]
    return (exact[0] if len(exact) == 1 else resolve(frame, name, role)[1]).dataType


def typed(rows: Rows, name: str, role: str = "column") -> tuple[Sort, str]:
    """The column's sort, and its type as its holder names it."""
    if isinstance(rows, pa.Table):
        held = as_arrow(HeldRows.of(rows).find(name, role)).type
        return sort_of(held), str(held)
    kind = _type_of(rows, name, role)
    return _sort_of(kind), kind.simpleString()


def is_text(frame: Rows, name: str) -> bool:
    """Whether the column holds text. One that holds no text, numbers or booleans is refused."""
    sort, kind = typed(frame, name)
    if sort not in ("text", *_NUMERIC):
        raise ValueError(
            f"column {name!r} must hold numbers, booleans or text, but is {kind}; "
            "derive such a column from it, or leave it out"
        )
    return sort == "text"


def is_spelt(frame: Rows, name: str, reader: Reader | None) -> bool:
    """Whether the column has to travel to Python as text, or in its own type."""
    if reader is None:
        return False
    if reader.is_left_out:
        return True
    sort, kind = typed(frame, name)
    reader.require_readable(name, sort, kind)
    return reader.is_always_spelt or reader.is_wide or sort not in _NUMERIC


def sort_in(frame: Rows, name: str, role: str = "column") -> Sort:
    return typed(frame, name, role)[0]


def _sort_of(kind: T.DataType) -> Sort:
    if isinstance(kind, _TEXT):
        return "text"
    if isinstance(kind, T.NumericType):
        return "number"
    if is_packed(kind):
        return "numbers"
    if isinstance(kind, T.ArrayType):
        is_map = getattr(kind.elementType, "names", None) == ["key", "value"]
        return "texts" if isinstance(kind.elementType, _TEXT) else "map" if is_map else "other"
    if sort := _SORTS_BY_CLASS.get(type(kind)):
        return sort
    return _SORTS.get(kind.simpleString().partition("(")[0], "other")


def is_real(frame: DataFrame, name: str) -> bool:
    return isinstance(_type_of(frame, name, "column"), T.FractionalType)


def _in_sql(frame: DataFrame, name: str) -> str:
    """The column in SQL text, which takes far fewer calls to the JVM than a Column does."""
    own = places_of(name, columns := frame.columns)
    parts = [_quoted(columns[own[0]])] if own else _NAME_PART.findall(name)
    text = ".".join(part if part.startswith("`") else _quoted(part) for part in parts)
    # Spark would replace `${...}` by a variable's value, even between backticks.
    return f"IDENTIFIER(string(X'{text.encode().hex()}'))" if "${" in text else text


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def filled_sql(frame: DataFrame, name: str, reader: Reader | None) -> str:
    """SQL for the column's numbers. What is read from its spellings is filled in later."""
    if is_spelt(frame, name, reader):
        return _HOLE
    _require_number(frame, name, "featuresCols")
    value = f"double({_in_sql(frame, name)})"
    if codes := sentinels(reader.missing if reader else ()):
        listed = ", ".join(f"double('{code}')" for code in codes)
        value = f"if({value} IN ({listed}), null, {value})"
    return f"coalesce({value}, {_HOLE})"


def entries_of(frame: DataFrame, name: str) -> Column:
    """A Vector or array column as an array of doubles. Null stays null."""
    found, described = resolve(frame, name, "featuresCol")
    if is_vector(described.dataType):
        return F.when(found.isNotNull(), session.ml_functions(frame).vector_to_array(found))
    return found.cast("array<double>")


def whole_cells(frame: DataFrame, name: str) -> Column:
    """The column in a type that Arrow has. A Vector is a plain struct."""
    found, described = resolve(frame, name, "column")
    sort = _sort_of(described.dataType)
    if sort == "months":
        seconds = found.cast("interval month").cast("long") * _SECONDS_A_MONTH
        return F.expr("INTERVAL '1' SECOND") * seconds
    if sort != "numbers" or isinstance(described.dataType, T.ArrayType):
        return found
    parts = packed_features(frame, name, floats=False)[1]
    return F.struct(*(parts[field].alias(field) for field in ("size", "indices", "values")))


def as_text(frame: DataFrame, name: str, as_instants: bool = False) -> str:
    """SQL for the column's spellings. See `distinct_spellings` for `as_instants`."""
    value, kind = _in_sql(frame, name), _type_of(frame, name, "column")
    if as_instants and _sort_of(kind) == "instant":
        # Spark's own conversions pass through the session's clock, which repeats an hour each year.
        since = f"INTERVAL '0.000001' SECOND * unix_micros(timestamp({value}))"
        return f"concat(string(TIMESTAMP_NTZ '1970-01-01 00:00:00' + {since}), 'Z')"
    return f"string(double({value}))" if isinstance(kind, T.FloatType) else f"string({value})"


def joined_spellings(frame: DataFrame, names: Sequence[str], zoned: Collection[str] = ()) -> Column:
    """The columns as one, for `spellings` to read. Null is spelt as empty text.

    Those that are `zoned` are spelt as instants.
    """
    # Cutting a text takes as long as sending it, so only the long ones are cut.
    texts = (
        f"if(octet_length({text}) > {4 * MOST_CHARACTERS}, left({text}, {MOST_CHARACTERS}), {text})"
        for text in (as_text(frame, name, name in zoned) for name in names)
    )
    cells = ", ".join(f"coalesce({text}, '')" for text in texts)
    return F.expr(f"binary(concat_ws(string(X'{END.hex()}'), {cells}, ''))")


def is_vector(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.UserDefinedType) and type(data_type).__name__ == "VectorUDT"


def refuse_existing(taken: Sequence[str], name: str, role: str) -> None:
    """Spark would replace a column of the same name, in any case, without a word."""
    if name.lower() in map(str.lower, taken):
        raise ValueError(f"{role} {name!r} already exists; drop that column or choose another name")


def excerpt(names: Sequence[str], start: int = 0, count: int = 20) -> str:
    start = start if len(names) > count else 0
    shown = ", ".join(names[start : start + count])
    return ("..., " if start else "") + shown + (", ..." if len(names) > start + count else "")


def packed_features(
    frame: DataFrame, name: str, floats: bool
) -> tuple[Literal["array", "vector"], dict[str, Column]]:
    found, described = resolve(frame, name, "featuresCol")
    if is_vector(described.dataType) or _is_bare_vector(described.dataType):
        parts = F.unwrap_udt(found) if is_vector(described.dataType) else found
        # Spark's Arrow writer takes quadratic time over a run of null lists, such as the indices
        # of dense vectors: 14 s against 2 s for a million rows. Empty lists cost nothing.
        return "vector", {
            "values": _or_empty(parts["values"], "double"),
            "indices": _or_empty(parts["indices"], "int"),
            "size": parts["size"],
        }
    if floats and getattr(described.dataType, "elementType", None) == T.FloatType():
        return "array", {"values": _or_empty(found, "float")}
    if is_numeric_array(described.dataType):
        return "array", {"values": as_doubles(found)}
    raise ValueError(
        f"featuresCol {name!r} must be a Vector or a numeric array, but is "
        f"{described.dataType.simpleString()}; for plain numeric columns set featuresCols"
    )


def as_doubles(array: Column) -> Column:
    return _or_empty(array.cast("array<double>"), "double")


def _or_empty(array: Column, element: str) -> Column:
    # As SQL text, since each Column operation takes several calls to the JVM.
    return F.coalesce(array, F.expr(f"cast(array() AS array<{element}>)"))


def _is_number(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.NumericType | T.BooleanType | T.NullType)


def is_packed(data_type: T.DataType) -> bool:
    """Whether `packed_features` reads it."""
    return is_vector(data_type) or _is_bare_vector(data_type) or is_numeric_array(data_type)


def _is_bare_vector(data_type: T.DataType) -> bool:
    """A Vector that lost its type in storage, as it does in ORC files."""
    return data_type.simpleString() == _VECTOR_FIELDS


def is_numeric_array(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.ArrayType) and _is_number(data_type.elementType)
