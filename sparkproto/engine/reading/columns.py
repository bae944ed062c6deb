"""One adapter for features given as a Vector column, an array column or a list of columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Literal

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.decode import Layout
from sparkproto.engine.reading.spellings import END, Coded
from sparkproto.kernels.features.levels import MOST_CHARACTERS, Levels

_VECTOR_FIELDS = "struct<type:tinyint,size:int,indices:array<int>,values:array<double>>"
_NAME_PART = re.compile(r"(?:`[^`]*`)+|[^.]+")
_HOLE = "double('NaN')"


@dataclass(frozen=True)
class Columns:
    """Which of a frame's columns to read."""

    features: str | Sequence[str]  #: one Vector or array column, or a list of numeric columns
    weight: str | None = None
    #: Name in `Block.extras` -> a numeric or numeric array column. Rows with a null are left out.
    extras: Mapping[str, str] = field(default_factory=dict)
    skip_invalid: bool = False
    nonzero: bool = False  #: see `Layout`
    keep_empty: bool = False  #: see `Layout`
    bounded: bool = False  #: see `Layout`
    fitted: Sequence[str] = ()  #: the names of the features that a model was fitted on
    #: The columns that are read as the codes of these levels. They are in the list `features`, or
    #: else they take the places of the last entries of an array.
    coded: Mapping[str, Levels] = field(default_factory=dict)

    def select(self, frame: DataFrame, floats: bool = False) -> tuple[dict[str, Column], Layout]:
        """The expressions to send to Python, by name, and how to read them there.

        All numbers are cast to doubles, except that with `floats` an array of floats stays one.
        """
        kind: Literal["columns", "array", "vector"]
        if isinstance(self.features, str):
            names: tuple[str, ...] = (self.features,)
            kind, selected = _packed_features(frame, self.features, floats)
        else:
            kind, names = "columns", tuple(self.features)
            # Spark writes one array without nulls to Arrow in 60% of the time of as many columns.
            filled = (_HOLE if name in self.coded else _filled(frame, name) for name in names)
            selected = {"values": F.expr(f"array({', '.join(filled)})")}
        coded = self._coded(frame)
        if coded:
            selected["spellings"] = joined_spellings(frame, list(coded))
        if self.fitted:
            self._refuse_another_order(frame)
        if self.weight is not None:
            selected["weight"] = number(frame, self.weight, "weightCol")
        for index, name in enumerate(self.extras.values()):
            found, described = resolve(frame, name, "column")
            is_array = _is_numeric_array(described.dataType)
            selected[f"extra{index}"] = (
                _doubles(found) if is_array else number(frame, name, "column")
            )
        layout = Layout(
            kind,
            names,
            width=len(names) if kind == "columns" else 0,
            weight=self.weight,
            extras=dict(self.extras),
            nonzero=self.nonzero,
            keep_empty=self.keep_empty,
            bounded=self.bounded,
            coded=tuple(coded.values()),
        )
        return selected, layout

    def _coded(self, frame: DataFrame) -> dict[str, Coded]:
        """A column without levels is not read as codes."""
        is_packed = isinstance(self.features, str)
        order = list(self.coded if is_packed else self.features)
        return {
            name: Coded(order.index(name) - is_packed * len(order), levels, is_real(frame, name))
            for name, levels in self.coded.items()
            if levels.names
        }

    def feature_names(self, frame: DataFrame, width: int) -> list[str]:
        """From the columns or a Vector's metadata, otherwise `features[0]`, `features[1]`, ..."""
        if not isinstance(self.features, str):
            return list(self.features)
        known = self._known_names(frame)
        return [known.get(index) or f"{self.features}[{index}]" for index in range(width)]

    def _known_names(self, frame: DataFrame) -> dict[int, str]:
        if not isinstance(self.features, str):
            return dict(enumerate(self.features))
        metadata = resolve(frame, self.features, "featuresCol")[1].metadata
        groups = metadata.get("ml_attr", {}).get("attrs", {}).values()
        return {attr["idx"]: attr["name"] for group in groups for attr in group if attr.get("name")}

    def _refuse_another_order(self, frame: DataFrame) -> None:
        """Features may be renamed, but those that keep their names must keep their order."""
        given = [name for _, name in sorted(self._known_names(frame).items())]
        shared = set(given).intersection(self.fitted)
        before, now = (
            [name for name in dict.fromkeys(listed) if name in shared]
            for listed in (self.fitted, given)
        )
        if before == now:
            return
        moved = next(old for old, new in zip(before, now, strict=True) if old != new)
        start = max(self.fitted.index(moved) - 4, 0)
        role = f"featuresCol {self.features!r}" if isinstance(self.features, str) else None
        raise ValueError(
            f"the model was fitted on the features ({_excerpt(self.fitted, start)}), but "
            f"{role or 'featuresCols'} has them in the order ({_excerpt(given, start)}); "
            f"{'assemble' if role else 'list'} them in the model's order, which is its featureNames"
        )


def require_frame(frame: object) -> None:
    """Refuse anything but a Spark DataFrame, and say how to make one of it."""
    kind = type(frame)
    if hasattr(kind, "isStreaming"):  # Classic and Connect frames share no base before Spark 4.
        return
    packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
    name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}".removeprefix("builtins.")
    as_table = ".to_frame()" if kind.__name__ == "Series" else ""
    if kind.__module__.startswith("pyspark.pandas"):
        name, how = f"pandas-on-Spark {kind.__name__}", f"data{as_table}.to_spark()"
    elif "pandas" in packages or "numpy" in packages:
        how = f"spark.createDataFrame(data{as_table})"
    elif issubclass(kind, str | PathLike):
        how = "spark.read.load(path) or spark.table(name)"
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
    """A column by its exact name, or failing that as Spark reads the name (`struct.field`)."""
    require_frame(frame)
    exact = [described for described in frame.schema.fields if described.name == name]
    if len(exact) > 1:
        raise ValueError(f"{role} {name!r} is ambiguous: {len(exact)} columns have that name")
    if exact:
        return column(name), exact[0]
    try:
        return F.col(name), frame.select(F.col(name)).schema.fields[0]
    except AnalysisException:
        hint = "; for plain numeric columns set featuresCols" if role == "featuresCol" else ""
        raise ValueError(
            f"{role} {name!r} does not exist (the columns are {_excerpt(frame.columns)}){hint}"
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


def is_real(frame: DataFrame, name: str) -> bool:
    return isinstance(_type_of(frame, name, "column"), T.FractionalType)


def _in_sql(frame: DataFrame, name: str) -> str:
    """The column in SQL text, which takes far fewer calls to the JVM than a Column does."""
    parts = [_quoted(name)] if name in frame.columns else _NAME_PART.findall(name)
    text = ".".join(part if part.startswith("`") else _quoted(part) for part in parts)
    # Spark would replace `${...}` by a variable's value, even between backticks.
    return f"IDENTIFIER(string(X'{text.encode().hex()}'))" if "${" in text else text


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _filled(frame: DataFrame, name: str) -> str:
    _require_number(frame, name, "featuresCols")
    return f"coalesce(double({_in_sql(frame, name)}), {_HOLE})"


def as_text(frame: DataFrame, name: str) -> str:
    """SQL for the column's spellings."""
    value = _in_sql(frame, name)
    return f"string(double({value}))" if is_real(frame, name) else f"string({value})"


def joined_spellings(frame: DataFrame, names: Sequence[str]) -> Column:
    """The columns as one, for `spellings` to read. Null is spelt as empty text."""
    # Cutting a text takes as long as sending it, so only the long ones are cut.
    texts = (
        f"if(octet_length({text}) > {4 * MOST_CHARACTERS}, left({text}, {MOST_CHARACTERS}), {text})"
        for text in (as_text(frame, name) for name in names)
    )
    cells = ", ".join(f"coalesce({text}, '')" for text in texts)
    return F.expr(f"binary(concat_ws(string(X'{END.hex()}'), {cells}, ''))")


def is_vector(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.UserDefinedType) and type(data_type).__name__ == "VectorUDT"


def refuse_existing(frame: DataFrame, name: str, role: str) -> None:
    """Spark would replace a column of the same name, in any case, without a word."""
    require_frame(frame)
    if name.lower() in (existing.lower() for existing in frame.columns):
        raise ValueError(f"{role} {name!r} already exists; drop that column or choose another name")


def _excerpt(names: Sequence[str], start: int = 0, count: int = 20) -> str:
    start = start if len(names) > count else 0
    more = len(names) > start + count
    return ", ".join(["..."] * (start > 0) + [*names[start : start + count]] + ["..."] * more)


def _packed_features(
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
    if _is_numeric_array(described.dataType):
        return "array", {"values": _doubles(found)}
    raise ValueError(
        f"featuresCol {name!r} must be a Vector or a numeric array, but is "
        f"{described.dataType.simpleString()}; for plain numeric columns set featuresCols"
    )


def _doubles(array: Column) -> Column:
    return _or_empty(array.cast("array<double>"), "double")


def _or_empty(array: Column, element: str) -> Column:
    # As SQL text, since each Column operation takes several calls to the JVM.
    return F.coalesce(array, F.expr(f"cast(array() AS array<{element}>)"))


def _is_number(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.NumericType | T.BooleanType | T.NullType)


def _is_bare_vector(data_type: T.DataType) -> bool:
    """A Vector that lost its type in storage, as it does in ORC files."""
    return data_type.simpleString() == _VECTOR_FIELDS


def _is_numeric_array(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.ArrayType) and _is_number(data_type.elementType)
