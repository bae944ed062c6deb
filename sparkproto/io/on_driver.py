"""Tables that are small enough to hold on the driver, with no JVM."""

from __future__ import annotations

import datetime
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyspark

from sparkproto.core.cells.names import places_of
from sparkproto.core.cells.numbers import MARKS, is_text
from sparkproto.io import carried, cells, header_rows, text
from sparkproto.io.body_rows import body_of
from sparkproto.io.cells import survey_of
from sparkproto.io.formula_guard import unguarded_name
from sparkproto.io.options import ReadOptions
from sparkproto.io.record_batches import converted, nulled, tidied
from sparkproto.io.table import Column, Contents, GetSpark, Sample, Table, Wish, classify
from sparkproto.spark.reading.decode import is_number
from sparkproto.spark.reading.held import VECTOR, Rows, as_arrow
from sparkproto.spark.sample.odds import Odds
from sparkproto.spark.sample.of_table import HeldSampler

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

#: A wider table may be refused, so it gets a glance before a survey of milliseconds a column.
WIDE = 2000
#: Enough to tell numbers from words.
GLANCED_ROWS = 50


class HeldTable(Table):
    """Columns on the driver. It reads as Spark would read the same rows."""

    is_small = True

    def __init__(
        self,
        held: pa.Table,
        options: ReadOptions,
        spark: GetSpark | None = None,
        delimiter: str | None = None,
        is_typed: bool = False,
        given: pa.Table | None = None,
    ) -> None:
        """`given` has the same columns as they came, if `held` has changed any."""
        super().__init__(options)
        self.is_typed = is_typed
        self._held = held
        self._spark = spark
        self._delimiter = delimiter
        self._given = held if given is None else given

    def preview(self) -> list[Column] | None:
        return previewed(self._held, self.options) if self._held.num_columns > WIDE else None

    def _survey(self) -> Contents:
        surveys = [survey_of(values, self.options.missing) for values in self._held.columns]
        columns = _classified(self._held, surveys, self.options, self._delimiter)
        return Contents(self._held.num_rows, columns)

    def _sample(self, wish: Wish) -> Sample | None:
        """Only where types say what the columns hold. Text has to be surveyed cell by cell."""
        held, names = self._held, self._held.column_names
        size = wish.size_for(held.nbytes // max(8 * len(held), 1))
        weights = [names[at] for at in places_of(wish.weight, names)] if wish.weight else [None]
        if len(held) <= size.above or not (self.is_typed and wish.is_for_fit) or len(weights) != 1:
            return None
        if (weight := weights[0]) and not is_number(held[weight].type):
            return None
        used = [name for name in names if name != weight and not wish.is_unused(name)]
        sampler = HeldSampler(held, used, weight)
        if (census := sampler.census()).usable <= size.above:
            return None
        places, stands_for = sampler.sample(Odds.of(census, size.rows), wish.seed)
        drawn = HeldTable(held.take(places), self.options, is_typed=True)
        reals = [name for name in used if pa.types.is_floating(held[name].type)]
        infinite = [name for name in reals if pc.any(pc.is_inf(held[name])).as_py()]
        return Sample(drawn, len(held), stands_for, places + 1, infinite=infinite)

    def _rows(self, numeric: Collection[str]) -> pa.Table:
        arrays = converted(self._held.columns, self._conversions(numeric))
        return pa.table(arrays, self._held.column_names)

    @property
    def carried_types(self) -> Mapping[str, pa.DataType]:
        pairs = zip(self._held.schema, self._given.columns, strict=True)
        return {f.name: f.type for f, given in pairs if f.type == pa.float64() and is_text(given)}

    def extended(self, extend: Callable[[Table], Rows]) -> pa.Table:
        rows: pa.Table = extend(self)
        added = rows.columns[self._given.num_columns :]
        return pa.table([*self._given.columns, *added], rows.column_names)

    def frame(self, numeric: Collection[str]) -> DataFrame:
        from pyspark.sql.pandas.types import from_arrow_schema

        assert self._spark
        arrays = [
            values.cast(carried.with_leaves(values.type, carried.nearest_in_spark), safe=False)
            for values in self._rows(numeric).columns
        ]
        table = pa.table(arrays, [f"c{place}" for place in range(len(arrays))])
        rows: Any = table
        if pyspark.__version__.startswith("3."):  # It takes no Arrow table.
            rows = list(zip(*(column.to_pylist() for column in table.columns), strict=True))
        frame = self._spark().createDataFrame(rows, from_arrow_schema(table.schema, True))
        return frame.toDF(*self._held.column_names)


def previewed(first: pa.Table, options: ReadOptions, delimiter: str | None = None) -> list[Column]:
    """The columns as a table's first rows show them."""

    def survey(values: pa.Array) -> cells.Survey | None:
        if first.num_columns > WIDE and (is_text(values) or is_number(values.type)):
            return cells.glance(values[:GLANCED_ROWS].to_pylist(), options.missing)
        return survey_of(values, options.missing)

    return _classified(first, list(map(survey, first.columns)), options, delimiter)


def _classified(
    table: pa.Table, surveys: list[cells.Survey | None], options: ReadOptions, delimiter: str | None
) -> list[Column]:
    def with_type(column: Column, kind: pa.DataType) -> Column:
        if column.stores != "other":
            return column
        if _is_vector(kind):
            return replace(column, stores="vector")
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return replace(column, is_date=True)
        entry = getattr(kind, "value_type", pa.string())
        return (
            replace(column, stores="array") if is_number(entry) and entry != pa.null() else column
        )

    columns = classify(table.column_names, surveys, options, delimiter)
    return list(map(with_type, columns, table.schema.types))


def held_as_typed(table: pa.Table, options: ReadOptions, spark: GetSpark | None = None) -> Table:
    held = flat(table)
    given = pa.table([values for _, values in leaves(table)], held.column_names)
    return HeldTable(held, options, spark, is_typed=True, given=given)


def flat(table: pa.Table) -> pa.Table:
    """Its `leaves` in plain types, with names that Spark can tell apart."""
    columns = list(leaves(table))
    header_rows.refuse_width(len(columns))
    names = header_rows.distinct_names(name for name, _ in columns)
    return pa.table([_plain(values) for _, values in columns], names)


def leaves(table: pa.Table) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """Each column, with the fields of a struct named `outer.inner`."""
    for name, values in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_struct(values.type) and not _is_vector(values.type):
            yield from leaves(pa.table([values], [name]).flatten())
        else:
            yield name, values


def _plain(values: pa.ChunkedArray) -> pa.Array:
    if str(values.type) == "string_view" and pa.__version__.startswith(("16.", "17.")):
        return pa.array(values.to_pylist(), pa.string())  # These cannot cast a view.
    return as_arrow(values.cast(pa.float32()) if pa.types.is_float16(values.type) else values)


def _is_vector(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(kind) and {f.name for f in VECTOR} <= {f.name for f in kind})


def read_csv(data: bytes, options: ReadOptions, spark: GetSpark) -> HeldTable:
    lines, delimiter = text.split(text.decode(data, options)[0], options)
    heading = header_rows.find_heading(lines, options)
    names = list(map(unguarded_name, heading.names))
    columns = zip(*(line.given for line in body_of(lines, heading, options)), strict=True)
    given = [nulled(pa.array(column, pa.string())) for column in columns]
    arrays = list(map(tidied, given, map(options.keeps_guard, names)))
    return held_as_text(names, arrays, given, options, spark, delimiter)


def held_as_text(
    names: Sequence[str],
    arrays: Sequence[pa.Array],
    given: Sequence[pa.Array],
    options: ReadOptions,
    spark: GetSpark,
    delimiter: str | None = None,
) -> HeldTable:
    """Without the columns that have neither a name nor a value, which stray separators leave."""
    kept = [j for j, values in enumerate(arrays) if names[j] or values.null_count < len(values)]
    names = header_rows.distinct_names(names)
    held, as_given = (pa.table({names[j]: own[j] for j in kept}) for own in (arrays, given))
    return HeldTable(held, options, spark, delimiter, given=as_given)


class WrittenNumber(float):
    """A number that remembers its digits, of which a double may not hold all."""

    text: str

    def __new__(cls, text: str) -> WrittenNumber:
        number = super().__new__(cls, text)
        number.text = text
        return number


def as_given(values: Sequence[Any], column: pa.Array) -> pa.Array:
    """The `values` as they came, where their `as_column` has changed a spelling."""
    if not is_text(column) and WrittenNumber not in map(type, values):
        return column

    def spelt(value: Any) -> str | None:
        if isinstance(value, float):
            return getattr(value, "text", repr(value))
        if isinstance(value, str):
            return value if value.strip() or is_text(column) else None
        return as_text(value, ReadOptions()) or None

    return pa.array(map(spelt, values), pa.string())


def as_column(values: Sequence[Any], options: ReadOptions) -> pa.Array:
    """From cells that each have a type of their own, as in JSON and in workbooks.

    Numbers stay numbers, so no decimal mark is in doubt. A word among them makes text.
    """
    plain = [None if isinstance(v, str) and not v.strip() else v for v in values]
    are_lists = {type(value) for value in plain} - {type(None)} == {list}
    entries = [entry for value in plain for entry in value or ()] if are_lists else plain
    kinds = {float if isinstance(v, float) else type(v) for v in entries} - {type(None)}
    if kinds and kinds <= {int, float} and all(abs(v) < 2**53 for v in entries if type(v) is int):
        kind = pa.float64() if float in kinds else pa.int64()
        return pa.array(plain, pa.list_(kind) if are_lists else kind, from_pandas=True)
    return pa.array([as_text(value, options) or None for value in values], pa.string())


def as_text(value: Any, options: ReadOptions) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, float):
        # The exponent keeps 1.234 from being read as a thousand and more.
        digits = repr(value).replace(".", options.decimal or ".")
        return digits + "e0" if digits[-4:-3] in MARKS and "e" not in digits else digits
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | bool) else str(value)
