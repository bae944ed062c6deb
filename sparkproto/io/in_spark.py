"""Tables that Spark reads. Their rows never pass through the driver."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.cells import numbers
from sparkproto.core.messages import ReadingWarning, announce, muted, option
from sparkproto.io import carried, cells, delimited, header_rows
from sparkproto.io.encoding import decode, decode_cell
from sparkproto.io.files import HEAD_LINES, Files
from sparkproto.io.formula_guard import unguarded_name
from sparkproto.io.on_driver import GLANCED_ROWS, WIDE, previewed
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import (
    Conversion,
    TableSurvey,
    Tidier,
    convert_batches,
    survey_batches,
)
from sparkproto.io.sample import Sample, Wish
from sparkproto.io.spark_sample import sample_in_spark
from sparkproto.io.table import Column, Contents, GetSpark, Table, about, classify
from sparkproto.spark import session
from sparkproto.spark.passes.engines import Reducer
from sparkproto.spark.reading.expressions import column, is_vector
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.row_step import row_based, vectorised

_UNICODE = {"utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"}
#: The files of a folder whose headers are compared, where they can be opened without Spark.
_MOST_HEADERS = 200
_HEAD_BYTES = 1 << 20
_READABLE = (T.NumericType, T.StringType, T.BooleanType, T.NullType)


class _InSpark(Table):
    #: While it is set, `frame` ends with a copy of each column as it came, under `_given_name`.
    _with_given = False

    def rows(self, numeric: set[str], keep: bool = False) -> Rows:
        return self.frame(numeric) if self._with_given else super().rows(numeric, keep)

    def extended(self, extend: Callable[[Table], Rows]) -> DataFrame:
        # Spark cannot join the new columns to the old by their order, so they travel together.
        self._with_given = True
        try:
            rows: DataFrame = extend(self)
        finally:
            self._with_given = False
        names = [found.name for found in self.contents().columns]
        given = (column(_given_name(place)).alias(name) for place, name in enumerate(names))
        return rows.select(*given, *map(column, rows.columns[2 * len(names) :]))


def _given_name(place: int) -> str:
    return f"sparkproto given {place}"


class LargeText(_InSpark):
    """Delimited files. The first lines of the first file tell how to read them all."""

    def __init__(self, files: Files, options: ReadOptions, spark: GetSpark) -> None:
        super().__init__(options)
        self._files, self._spark = files, spark
        lines, self._delimiter, self._encoding, text = _first_lines(files, 0, options)
        self._code_page = None if self._encoding in _UNICODE else self._encoding
        if self._delimiter == " ":
            raise ValueError("a large file cannot be split at spaces; save it with commas or tabs")
        self._heading = header_rows.find_heading(lines, options)
        self._names = header_rows.distinct_names(map(unguarded_name, self._heading.names))
        self._first_rows = lines[len(self._heading.lines) :][:200]
        # Spark can split a file between tasks only if every line break ends a row.
        self._multiline = self._encoding.startswith(("utf-16", "utf-32")) or any(
            "\n" in cell for line in lines for cell in line.cells
        )
        # Spaces after the delimiter belong to the cell, unless they are the style of the file.
        self._is_spaced = self._delimiter != "\t" and delimited.is_spaced(text, self._delimiter)
        self._headings = [line.cells for line in self._heading.lines]
        if files.is_local and any(self._heading.names):
            self._compare_headers()
        # If so many files of one export have no totals, nor have the others.
        if self._find_footers(files.paths[:_MOST_HEADERS]):
            self._find_footers(files.paths[_MOST_HEADERS:])

    def preview(self) -> list[Column]:
        rows = [[*line.cells, *[""] * len(self._names)] for line in self._first_rows]
        arrays = [pa.array([row[j] for row in rows], pa.string()) for j in range(len(self._names))]
        return previewed(pa.table(arrays, self._names), self.options, self._delimiter)

    def _survey(self) -> Contents:
        self._spark()
        announce(f"Reading {self.source}")
        found = _survey_rows(self._records(), self._tidier(), self.options)
        if found.garbled and self._encoding == "utf-8" and not self.options.encoding:
            self._code_page = self._later_encoding()
            found = _survey_rows(self._records(), self._tidier(), self.options)
        if (found.short or found.long) and not self._multiline:
            self._multiline = True  # Perhaps a quoted cell further down holds a line break.
            again = _survey_rows(self._records(), self._tidier(), self.options)
            self._multiline = again.rows != found.rows and not again.long and not again.short
            found = again if self._multiline else found
        width = len(self._names)
        if found.long:
            raise ValueError(
                f"the row {found.long[:60]!r} has more than {width} fields; quote values that "
                f"hold the separator, or pass {option('delimiter')} or {option('headerLine')}"
            )
        if found.short:
            note(header_rows.describe_short(found.short, width))
        if found.garbled:
            note(f"some text is not valid {self._encoding}; pass {option('encoding')}")
        from_folders = self._records().columns[width + 1 :]
        names = header_rows.distinct_names([*self._names, *from_folders])
        columns = classify(names, found.surveys or (), self.options, self._delimiter)
        return Contents(found.rows, columns)

    def frame(self, numeric: Collection[str]) -> DataFrame:
        names, wanted = [c.name for c in self.contents().columns], self._conversions(numeric)
        if self._with_given:
            names += map(_given_name, range(len(names)))
        kinds = {place: "long" if to.to_integers else "double" for place, to in wanted.items()}
        schema = ", ".join(f"c{j} {kinds.get(j, 'string')}" for j in range(len(names)))
        convert = partial(convert_batches, self._tidier(), wanted, self._with_given)
        return self._records().mapInArrow(convert, schema).toDF(*names)

    def _compare_headers(self) -> None:
        """Spark would match the columns of the files by their places, whatever their names."""
        for place in range(1, min(len(self._files.paths), _MOST_HEADERS)):
            with muted(ReadingWarning):
                lines = _first_lines(self._files, place, self.options)[0]
            above = [list(line.cells) for line in lines[: len(self._headings) + 20]]
            if self._heading.row in above:
                titles = above[: above.index(self._heading.row)]
                self._headings += [title for title in titles if title not in self._headings]
            elif lines:
                raise ValueError(
                    f"{self._files.paths[place]} does not have the header of "
                    f"{self._files.paths[0]}; give all the files the same columns in the same order"
                )

    def _find_footers(self, paths: Sequence[str]) -> bool:
        """Add the totals and footnotes of these files to the headings. False if they have none."""
        options, footers = replace(self.options, delimiter=self._delimiter), []
        for tail in self._files.tails(paths, self._encoding.startswith(("utf-16", "utf-32"))):
            text = decode_cell(tail, self._encoding)
            text = delimited.from_a_row(text) if self._multiline else text
            lines = delimited.split(text + "\n.", options, is_whole=False)[0][1:]
            last = [line._replace(number=line.number - lines[-1].number - 1) for line in lines]
            footers += [line.cells for line in header_rows.footer_of(last, len(self._names))]
        self._headings += footers
        return bool(footers)

    def _later_encoding(self) -> str:
        """That of the first lines with other bytes than ASCII, wherever in the files they are."""
        lines = self._files.load(self._spark().read.format("text"))
        accented = lines.where(F.col("value").rlike(r"[^\x00-\x7f]"))
        first = accented.selectExpr("cast(value AS binary)").head(HEAD_LINES)
        encoding = decode(b"\n".join(line[0] for line in first), self.options)[1]
        return encoding if "".join(self._heading.row).isascii() else "utf-8"

    def _tidier(self) -> Tidier:
        kept = {j for j, name in enumerate(self._names) if self.options.keeps_guard(name)}
        return Tidier(len(self._names), self._delimiter, self._headings, self._code_page, kept)

    def _records(self) -> DataFrame:
        fields = [*(f"_field{place}" for place in range(len(self._names))), "_ragged"]
        reader = self._spark().read.schema(", ".join(f"{name} string" for name in fields))
        records = self._files.load(
            reader.format("csv"),
            sep=self._delimiter,
            escape='"',
            encoding="ISO-8859-1" if self._code_page else _java_name(self._encoding),
            multiLine=self._multiline,
            ignoreLeadingWhiteSpace=self._is_spaced and not self._code_page,
            columnNameOfCorruptRecord="_ragged",
        )
        return records.select(
            *(column(name).cast("string").alias(name) for name in records.columns)
        )


class Loaded(NamedTuple):
    frame: DataFrame
    #: The true types of the columns that are `carried` in another. A field is `outer.inner`.
    types: Mapping[str, pa.DataType] = {}


class TypedTable(_InSpark):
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
        self._load, self._first, self._keeps_names = load, first, keeps_names
        self._places = {name: place for place, name in enumerate(order)}

    def preview(self) -> list[Column] | None:
        if self._first is not None:
            return self._first
        with self.noting(), about(self.source):
            fields = self._loaded.schema.fields
        if len(fields) <= WIDE or not (rows := self._loaded.head(GLANCED_ROWS)):
            return None
        return self._classified(
            {
                field.name: cells.glance(values, self.options.missing)
                for field, values in zip(fields, zip(*rows, strict=True), strict=True)
                if isinstance(field.dataType, _READABLE)
            }
        )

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

    def _sample(self, wish: Wish) -> Sample | None:
        announce(f"Reading {self.source or 'the rows'}")
        return sample_in_spark(self._loaded, self.options, wish)

    def _cache(self) -> None:
        given = self._given
        if not session.is_cached(given.frame):  # Releasing the user's own cache would take it away.
            self._blocks[0].callback(setattr, self, "_given", given)
            self._given = given._replace(frame=session.keep(given.frame, self._blocks[0])[0])

    def _survey(self) -> Contents:
        fields = self._loaded.schema.fields
        announce(f"Reading {self.source or 'the rows'}")
        readable = {
            field.name: _survey_type(field.dataType)
            for field in fields
            if isinstance(field.dataType, _READABLE)
        }
        selected = [
            column(n).cast(kind).alias(f"c{j}") for j, (n, kind) in enumerate(readable.items())
        ]
        if selected:
            found = _survey_rows(self._loaded.select(*selected), None, self.options)
        elif not (found := TableSurvey(self._loaded.count())).rows:
            raise ValueError("the table has no rows")
        surveys = dict(zip(readable, found.surveys or (), strict=True))
        return Contents(found.rows, self._classified(surveys))

    def _classified(self, surveys: Mapping[str, cells.Survey | None]) -> list[Column]:
        names = self._loaded.columns
        columns = classify(names, list(map(surveys.get, names)), self.options)
        return list(map(_with_type, columns, self._loaded.schema.fields))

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
        given = (column(field.name).alias(_given_name(j)) for j, field in enumerate(fields))
        return self._changed(changed, *given)


def _survey_type(kind: Any) -> str:
    if isinstance(kind, T.LongType):  # As a double it could lose digits.
        return "long"
    return "double" if isinstance(kind, T.NumericType) else "string"


def _with_type(described: Column, field: Any) -> Column:
    kind = field.dataType
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType):
        return replace(described, kind="array")
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        return replace(described, is_date=True)
    return replace(described, kind="vector") if is_vector(kind) else described


def _function(conversion: Conversion) -> Callable[[pa.Array], pa.Array]:
    return lambda texts: conversion(texts)  # Spark wants a true function.


def _flattened(schema: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Expression]]:
    """Each column, with the fields of a struct named `outer.inner`."""
    for field in schema.fields:
        here = (*path, field.name)
        if isinstance(field.dataType, T.StructType):
            yield from _flattened(field.dataType, here)
            continue
        found = column(here[0])
        for name in here[1:]:
            found = found.getField(name)
        yield ".".join(here), found


def _first_lines(
    files: Files, place: int, options: ReadOptions
) -> tuple[list[header_rows.Line], str, str, str]:
    """The lines, their delimiter, their encoding and their text."""
    head, is_whole = files.head(place, _HEAD_BYTES if place == 0 else _HEAD_BYTES // 4)
    text, encoding = decode(head, options, is_whole)
    return *delimited.split(text, options, is_whole), encoding, text


def _java_name(encoding: str) -> str:
    return encoding.upper().replace("-LE", "LE").replace("-BE", "BE")


def _survey_rows(frame: DataFrame, tidy: Tidier | None, options: ReadOptions) -> TableSurvey:
    spark, survey = frame.sparkSession, partial(survey_batches, tidy, options.missing)
    tasks = session.task_slots(spark)
    found: TableSurvey = (
        Reducer(spark, tasks).reduce(frame.coalesce(tasks), survey) or TableSurvey()
    )
    if not found.rows:
        raise ValueError("the table has no rows")
    return found
