"""A frame's categorical columns: their levels, and their values as codes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine import session
from sparkproto.engine.reading.columns import number, resolve
from sparkproto.kernels.features.levels import (
    MOST_CHARACTERS,
    MOST_SPELLINGS,
    SPACES,
    LevelCount,
    Levels,
    as_number,
    folded,
    spelled,
)

_TEXT = (T.StringType, T.CharType, T.VarcharType)
_NO_NUMBER = "double(null)"


def is_text(frame: DataFrame, name: str) -> bool:
    """Whether the column holds text. One that holds no text, numbers or booleans is refused."""
    kind = resolve(frame, name, "column")[1].dataType
    if not isinstance(kind, (*_TEXT, T.NumericType, T.BooleanType, T.NullType)):
        raise ValueError(
            f"column {name!r} must hold numbers, booleans or text, but is {kind.simpleString()}; "
            "derive such a column from it, or leave it out"
        )
    return isinstance(kind, _TEXT)


def count_levels(
    frame: DataFrame, names: Sequence[str], weight: str | None = None
) -> dict[str, Levels]:
    """The levels of each named column, in one pass.

    The counts are exact, and only each column's heaviest spellings reach the driver.
    """
    if not names:
        return {}
    spellings = F.expr(f"array({', '.join(_spelling(frame, name) for name in names)})")
    weights = F.lit(1.0) if weight is None else number(frame, weight, "weightCol")
    rows = frame.select(spellings.alias("spellings"), weights.alias("weight"))
    rows = rows.where("weight > 0 AND weight < double('inf')")  # NaN sorts above infinity.
    cells = rows.selectExpr("posexplode(spellings) AS (place, spelling)", "weight")
    counts = cells.groupBy("place", "spelling").agg(
        F.expr("sum(weight) AS weight"), F.expr("count(1) AS seen")
    )
    rank = "row_number() OVER (PARTITION BY place ORDER BY weight DESC, spelling)"
    heaviest = (
        counts.where(f"btrim(spelling, {_literal(SPACES)}) != ''")
        .selectExpr(
            "place", f"if({rank} <= {MOST_SPELLINGS}, spelling, null) AS spelling", "weight", "seen"
        )
        .groupBy("place", "spelling")
        .agg(F.expr("sum(weight)"), F.expr("sum(seen)"), F.expr("count(1)"))
    )
    with session.described(frame.sparkSession, "counting the levels"):
        batches = session.collect_arrow(heaviest)
    entries: list[list[tuple[str, float, int]]] = [[] for _ in names]
    unlisted = [(0.0, 0, 0)] * len(names)
    is_real = [_is_real(frame, name) for name in names]
    for place, spelling, mass, seen, distinct in _records(batches):
        if spelling is None:
            unlisted[place] = (mass, seen, distinct)
        else:
            entries[place].append(
                (spelled(float(spelling)) if is_real[place] else spelling, mass, seen)
            )
    parts = zip(names, entries, unlisted, strict=True)
    return {name: LevelCount.of_entries(listed, rest).levels() for name, listed, rest in parts}


def level_codes(frame: DataFrame, name: str, levels: Levels) -> Column:
    """`levels.codes` of the column, as an expression: a double, null if missing or unseen."""
    if not levels.names:
        return F.lit(None).cast("double")
    own, pooled = [folded(level) for level in levels.own_names], levels.pooled
    if _is_real(frame, name):
        key = f"double({_reference(frame, name)})"
        place, present = _place(key, map(_real, own)), f"abs({key}) < double('inf')"
        rare = [_real(level) for level in pooled or ()]
    else:
        text = _spelling(frame, name)
        key = f"lower(btrim({text}, {_literal(SPACES)}))"
        # Folding costs more than all the rest, and most values are spelt as their level is.
        usual = _place(text, map(_literal, levels.own_names))
        place, present = f"coalesce({usual}, {_place(key, map(_literal, own))})", f"{key} != ''"
        rare = [_literal(level) for level in pooled or ()]
    if levels.has_pool:
        is_rare = present if pooled is None else f"{key} IN ({', '.join(rare)})"
        place = f"coalesce({place}, if({is_rare}, {len(own)}, null))"
    return F.expr(f"double({place})")


def _place(value: str, listed: Iterable[str]) -> str:
    # A map takes a sixth of the time of `nullif(array_position(...), 0)`. Its keys must differ.
    places = {key: place for place, key in enumerate(listed) if key != _NO_NUMBER}
    entries = ", ".join(f"{key}, {place}" for key, place in places.items())
    return f"try_element_at(map({entries}), {value})" if entries else "int(null)"


def _spelling(frame: DataFrame, name: str) -> str:
    value = _reference(frame, name)
    if is_text(frame, name):
        return f"substring({value}, 1, {MOST_CHARACTERS})"
    return f"string(double({value}))" if _is_real(frame, name) else f"string({value})"


def _is_real(frame: DataFrame, name: str) -> bool:
    return isinstance(resolve(frame, name, "column")[1].dataType, T.FractionalType)


def _reference(frame: DataFrame, name: str) -> str:
    """The column in SQL text, which takes far fewer calls to the JVM than Column operations."""
    parts = [name] if name in frame.columns else [part.strip("`") for part in name.split(".")]
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def _literal(text: str) -> str:
    """In hexadecimal, so that no quote, backslash or `${variable}` in the data means anything."""
    return f"string(X'{text.encode().hex()}')"


def _real(level: str) -> str:
    value = as_number(level)
    return _NO_NUMBER if value is None else f"double('{value + 0.0!r}')"


def _records(batches: list[pa.RecordBatch]) -> Iterable[tuple[int, str | None, float, int, int]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
