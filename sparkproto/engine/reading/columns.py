"""One adapter for features given as a Vector column, an array column or a list of columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine.reading.decode import Layout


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

    def select(self, frame: DataFrame) -> tuple[dict[str, Column], Layout]:
        """The expressions to send to Python, by name, and how to read them there."""
        kind: Literal["columns", "array", "vector"]
        if isinstance(self.features, str):
            names: tuple[str, ...] = (self.features,)
            kind, selected = _packed_features(frame, self.features)
        else:
            kind, names = "columns", tuple(self.features)
            # Spark writes one array without nulls to Arrow in 60% of the time of as many columns.
            hole = F.lit(float("nan"))
            filled = [F.coalesce(number(frame, name, "featuresCols"), hole) for name in names]
            selected = {"values": F.array(*filled)}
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
        )
        return selected, layout

    def feature_names(self, frame: DataFrame, width: int) -> list[str]:
        """From the columns or a Vector's metadata, otherwise `features[0]`, `features[1]`, ..."""
        if not isinstance(self.features, str):
            return list(self.features)
        metadata = resolve(frame, self.features, "featuresCol")[1].metadata
        groups = metadata.get("ml_attr", {}).get("attrs", {}).values()
        known = {attr["idx"]: attr.get("name") for group in groups for attr in group}
        return [known.get(index) or f"{self.features}[{index}]" for index in range(width)]


def column(name: str) -> Column:
    """The column with exactly this name, whatever dots or backticks it holds."""
    return F.col("`" + name.replace("`", "``") + "`")


def resolve(frame: DataFrame, name: str, role: str) -> tuple[Column, T.StructField]:
    """A column by its exact name, or failing that as Spark reads the name (`struct.field`)."""
    exact = [described for described in frame.schema.fields if described.name == name]
    if len(exact) > 1:
        raise ValueError(f"{role} {name!r} is ambiguous: {len(exact)} columns have that name")
    if exact:
        return column(name), exact[0]
    try:
        return F.col(name), frame.select(F.col(name)).schema.fields[0]
    except AnalysisException:
        known = ", ".join(frame.columns[:20]) + (", ..." if len(frame.columns) > 20 else "")
        hint = "; for plain numeric columns set featuresCols" if role == "featuresCol" else ""
        raise ValueError(
            f"{role} {name!r} does not exist (the columns are {known}){hint}"
        ) from None


def number(frame: DataFrame, name: str, role: str) -> Column:
    found, described = resolve(frame, name, role)
    if not _is_number(described.dataType):
        kind = described.dataType.simpleString()
        raise ValueError(f"{role} {name!r} must be numeric, but is {kind}; cast or encode it first")
    return found.cast("double")


def is_vector(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.UserDefinedType) and type(data_type).__name__ == "VectorUDT"


def refuse_existing(frame: DataFrame, name: str, role: str) -> None:
    """Spark would replace a column of the same name, in any case, without a word."""
    if name.lower() in (existing.lower() for existing in frame.columns):
        raise ValueError(f"{role} {name!r} already exists; drop that column or choose another name")


def _packed_features(
    frame: DataFrame, name: str
) -> tuple[Literal["array", "vector"], dict[str, Column]]:
    found, described = resolve(frame, name, "featuresCol")
    if is_vector(described.dataType):
        parts = F.unwrap_udt(found)
        # Spark's Arrow writer takes quadratic time over a run of null lists, such as the indices
        # of dense vectors: 14 s against 2 s for a million rows. Empty lists cost nothing.
        return "vector", {
            "values": _or_empty(parts["values"], "double"),
            "indices": _or_empty(parts["indices"], "int"),
            "size": parts["size"],
        }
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


def _is_numeric_array(data_type: T.DataType) -> bool:
    return isinstance(data_type, T.ArrayType) and _is_number(data_type.elementType)
