"""Tables that Spark reads. Only a sample of their rows comes to the driver, to be judged."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.cluster.lloyd import rows_needed
from sparkproto.columns.encoder import zone_of
from sparkproto.core.cells import numbers
from sparkproto.core.cells.names import places_of
from sparkproto.core.messages import announce, option
from sparkproto.io import carried, header_rows
from sparkproto.io.on_driver import GLANCED_ROWS, WIDE, HeldTable, previewed
from sparkproto.io.options import ReadOptions
from sparkproto.io.record_batches import Conversion
from sparkproto.io.table import Column, Contents, Sample, Table, Wish, about
from sparkproto.spark import session
from sparkproto.spark.reading.expressions import column, is_packed, is_vector, sort_in, whole_cells
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.row_step import row_based, vectorised
from sparkproto.spark.sample.odds import STANDS_FOR, Odds
from sparkproto.spark.sample.of_frame import FrameSampler

_PLAIN = ("null", "boolean", "number", "text", "date", "instant", "timestamp")
#: The columns are judged on so many bytes even under a lower budget, which so changes no guess.
_LEAST_SAMPLE_BYTES = 128 << 20
#: What the columns are judged on where no fit has asked for a sample: the least that one would.
_ANY_SAMPLE = Wish(lambda width: rows_needed(1, width), 0, None, lambda _: False, is_for_fit=False)
_WEIGHT = "sparkproto weight"


class SparkTable(Table):
    #: While it is set, the rows end with a copy of each column as it came, under its `given_name`.
    _with_given = False

    def _survey(self) -> Contents:
        self.sample = self._sample(_ANY_SAMPLE)
        return self.sample.contents()

    @abstractmethod
    def _sample(self, wish: Wish) -> Sample: ...

    def _draw(
        self,
        rows: DataFrame,
        wish: Wish,
        hold: Callable[[pa.Table], Table],
        names: Mapping[str, str],
        hints: Mapping[str, Expression],
    ) -> Sample:
        """A sample of `rows`, or all of them if they are few, in two reads.

        The `hints` are further columns of numbers, which only bear on the draw. For each of the
        table's own columns, `names` has the one that speaks for it there. `hold` makes a table of
        the drawn rows.
        """
        announce(f"Reading {self.source or 'the rows'}")
        spark, own = rows.sparkSession, list(names)
        hinted = rows.withColumns(dict(hints)) if hints else rows
        places = places_of(wish.weight, own) if wish.weight else []
        weight = names[own[places[0]]] if len(places) == 1 else None
        used = [names[name] for name in own if names[name] != weight and not wish.is_unused(name)]
        used += [name for name in hints if name not in names.values()]
        if weight and sort_in(hinted, weight) != "number":
            hinted, weight = hinted.withColumn(_WEIGHT, _rough_weights(weight)), _WEIGHT
        sampler = FrameSampler(hinted, used, weight, carried=rows.columns)
        census = sampler.census()
        row_bytes = census.row_bytes - 8 * len(hints.keys() & used)
        size = wish.size_for(int(row_bytes) // 8)
        wanted = census.rows if census.usable <= size.above else size.rows
        budget = session.sample_budget(spark)
        count = min(wanted, int(max(budget, _LEAST_SAMPLE_BYTES) / row_bytes))
        is_whole = count == census.rows
        if not (is_whole or census.usable):
            raise ValueError(f"{option('weightCol')} {wish.weight!r} is positive in no row")
        drawn = rows if is_whole else sampler.sample(Odds.of(census, count), wish.seed)
        with session.described(spark, "reading" if is_whole else "drawing the sample"):
            held = _collected(drawn.drop(*hints, _WEIGHT))
        return Sample(
            hold(held.select(rows.columns)),
            len(held) if is_whole else census.rows,
            None if is_whole else held[STANDS_FOR].to_numpy(),
            np.zeros(len(held)),
            wish.is_for_fit and wanted * row_bytes <= budget,
            infinite=_infinite(rows, used) if census.suspects and not is_whole else (),
        )

    def rows(self, numeric: set[str]) -> Rows:
        return self._rows(numeric)  # A plan is not worth keeping.

    def extended(self, extend: Callable[[Table], Rows]) -> DataFrame:
        # Spark cannot join the new columns to the old by their order, so they travel together.
        self._with_given = True
        try:
            rows: DataFrame = extend(self)
        finally:
            self._with_given = False
        names = [found.name for found in self.contents().columns]
        given = (column(given_name(place)).alias(name) for place, name in enumerate(names))
        return rows.select(*given, *map(column, rows.columns[2 * len(names) :]))


def given_name(place: int) -> str:
    return f"sparkproto given {place}"


class Loaded(NamedTuple):
    frame: DataFrame
    #: The true types of the columns that are `carried` in another. A field is `outer.inner`.
    types: Mapping[str, pa.DataType] = {}


class TypedTable(SparkTable):
    """Parquet, JSON, a catalog table: any frame whose columns have types already."""

    is_typed = True

    def __init__(
        self,
        load: Callable[[], DataFrame | Loaded],
        options: ReadOptions,
        first: list[Column] | None = None,
        keeps_names: bool = False,
        order: Sequence[str] = (),
    ) -> None:
        """The columns that `order` names come first."""
        super().__init__(options)
        self._load = load
        self._first = first
        self._keeps_names = keeps_names
        self._places = {name: place for place, name in enumerate(order)}

    def preview(self) -> list[Column] | None:
        if self._first is not None:
            return self._first
        with self.noting(), about(self.source):
            width = len(self._loaded.columns)
        if width <= WIDE:
            return None
        first = _collected(_readable(self._loaded, _ANY_SAMPLE).limit(GLANCED_ROWS))
        return previewed(first, self.options) if len(first) else None

    @cached_property
    def _given(self) -> Loaded:
        """Flat, and with the names that the columns go by."""
        loaded = self._load()
        frame, types = loaded if isinstance(loaded, Loaded) else Loaded(loaded)
        flat = list(_flattened(frame.schema))
        flat.sort(key=lambda pair: self._places.get(pair[0], len(self._places)))
        header_rows.refuse_width(len(flat))
        stored = [name for name, _ in flat]
        names = stored if self._keeps_names else header_rows.distinct_names(stored)
        if names != frame.columns:
            frame = frame.select(
                *(found.alias(n) for n, (_, found) in zip(names, flat, strict=True))
            )
        return Loaded(
            frame, {n: types[s] for n, s in zip(names, stored, strict=True) if s in types}
        )

    @property
    def labels(self) -> Mapping[str, str]:
        comments = {f.name: f.metadata.get("comment") for f in self._given.frame.schema.fields}
        return {**{name: text for name, text in comments.items() if text}, **self.options.labels}

    @property
    def carried_types(self) -> Mapping[str, pa.DataType]:
        return self._given.types

    @property
    def _loaded(self) -> DataFrame:
        """The rows in the types that they are analysed in."""
        return self._changed({})

    def _changed(self, changed: Mapping[str, Expression], *more: Expression) -> DataFrame:
        frame, types = self._given
        if not (changed or types or more):
            return frame
        own = (changed.get(n, self._analysed(n)).alias(n) for n in frame.columns)
        return row_based(frame).select(*own, *more)

    def _analysed(self, name: str) -> Expression:
        kind = self._given.types.get(name)
        return column(name) if kind is None else carried.analysed(column(name), kind)

    def _sample(self, wish: Wish) -> Sample:
        frame = self._loaded

        def hold(drawn: pa.Table) -> Table:
            arrays = [_in_zone(drawn[name], frame, name) for name in frame.columns]
            return HeldTable(pa.table(arrays, frame.columns), self.options, is_typed=True)

        names = {name: name for name in frame.columns}
        return replace(self._draw(_readable(frame, wish), wish, hold, names, {}), frame=frame)

    def _rows(self, numeric: Collection[str]) -> DataFrame:
        return self.frame(numeric)

    def frame(self, numeric: Collection[str]) -> DataFrame:
        """Without `numeric` columns, these are the raw rows, and nothing is surveyed."""
        fields, changed = self._loaded.schema.fields, {}
        for place, conversion in (self._conversions(numeric) if numeric else {}).items():
            name = fields[place].name
            if isinstance(fields[place].dataType, T.StringType):
                changed[name] = vectorised(_function(conversion), T.DoubleType())(column(name))
            elif codes := numbers.sentinels(conversion.missing):
                changed[name] = F.when(~self._analysed(name).isin(codes), self._analysed(name))
        if not self._with_given:
            return self._changed(changed)
        given = (column(field.name).alias(given_name(j)) for j, field in enumerate(fields))
        return self._changed(changed, *given)


def _readable(frame: DataFrame, wish: Wish) -> DataFrame:
    """A column that may be large and that the fit cannot read comes without its values."""

    def needed(name: str, kind: T.DataType) -> Expression:
        if is_vector(kind) or (sort := sort_in(frame, name)) in ("numbers", "texts", "map"):
            return F.when(F.lit(not wish.is_unused(name)), column(name))
        if sort in ("duration", "months"):
            return whole_cells(frame, name)
        return column(name) if sort in _PLAIN else F.lit(None).cast("binary")

    return frame.select(*(needed(f.name, f.dataType).alias(f.name) for f in frame.schema))


def _infinite(rows: DataFrame, names: Collection[str]) -> list[str]:
    """Those of the columns that have an infinite cell."""
    types = T.FloatType | T.DoubleType
    reals = [f.name for f in rows.schema if f.name in names and isinstance(f.dataType, types)]
    if not reals:
        return []
    with session.described(rows.sparkSession, "looking for infinite values"):
        (found,) = rows.select(*(F.max(F.abs(column(n)) == np.inf) for n in reals)).collect()
    return [name for name, has_one in zip(reals, found, strict=True) if has_one]


def _rough_weights(name: str) -> Expression:
    """They only set a row's chance, so 1 will do where the cell is no plain number."""
    plain = F.regexp_extract(column(name).cast("string"), "^ *([0-9]+(?:[.,][0-9]+)?) *$", 1)
    return F.when(plain != "", F.translate(plain, ",", ".").cast("double")).otherwise(1.0)


def _collected(rows: DataFrame) -> pa.Table:
    batches = session.collect_arrow(rows)
    return pa.Table.from_batches(batches).combine_chunks() if batches else pa.table({})


def _in_zone(cells: pa.ChunkedArray, frame: DataFrame, name: str) -> pa.ChunkedArray:
    """Spark may send its instants as UTC, but shows them in the session's zone."""
    if sort_in(frame, name) != "instant":
        return cells
    return cells.cast(pa.timestamp(cells.type.unit, zone_of(frame, name)))


def _function(conversion: Conversion) -> Callable[[pa.Array], pa.Array]:
    return lambda texts: conversion(texts)  # Spark wants a true function.


def _flattened(schema: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Expression]]:
    """Each column, with the fields of a struct named `outer.inner`."""
    for field in schema.fields:
        here = (*path, field.name)
        if isinstance(field.dataType, T.StructType) and not is_packed(field.dataType):
            yield from _flattened(field.dataType, here)
            continue
        found = column(here[0])
        for name in here[1:]:
            found = found.getField(name)
        yield ".".join(here), found
