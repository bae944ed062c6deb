"""Tables that Spark reads. Their rows never pass through the driver."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkproto.tables.files import Files
from sparkproto.tables.on_driver import Cells
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.record_batches import Findings, Tidier, convert_batches, survey_batches
from sparkproto.tables.table import Column, Contents, GetSpark, Table, classify, conversions
from sparkproto.tables.text import cells, delimited, header_rows
from sparkproto.tables.text.encoding import decode

if TYPE_CHECKING:
    from pyspark.sql import Column as Expression
    from pyspark.sql import DataFrame

_UNICODE = {"utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"}
#: Each task sends the driver a survey of every column.
_MOST_SURVEY_TASKS = 512
#: The files of a folder whose headers are compared, where they can be opened without Spark.
_MOST_HEADERS = 200


class LargeText(Table):
    """Delimited files. The first lines of the first file tell how to read them all."""

    def __init__(self, files: Files, options: ReadOptions, spark: GetSpark) -> None:
        self._files, self._options, self._spark = files, options, spark
        lines, self._delimiter, self._encoding = _first_lines(files, 0, options)
        if self._delimiter == " ":
            raise ValueError("a large file cannot be split at spaces; save it with commas or tabs")
        self._heading = header_rows.find_heading(lines, options)
        self._names = header_rows.distinct_names(self._heading.names, options)
        self._first_rows = lines[len(self._heading.lines) :][:200]
        # Spark can split a file between tasks only if every line break ends a row.
        self._multiline = self._encoding.startswith(("utf-16", "utf-32")) or any(
            "\n" in cell for line in lines for cell in line.cells
        )
        self._headings = [line.cells for line in self._heading.lines]
        if files.is_local and any(self._heading.names):
            self._compare_headers()

    def preview(self) -> list[Column]:
        rows = [[*line.cells, *[""] * len(self._names)] for line in self._first_rows]
        arrays = [pa.array([row[j] for row in rows], pa.string()) for j in range(len(self._names))]
        return Cells(self._names, arrays, self._delimiter).classified(self._options)

    def contents(self) -> Contents:
        found = _survey(self._records(), self._tidier(), self._options)
        if (found.short or found.long) and not self._multiline:
            self._multiline = True  # Perhaps a quoted cell further down holds a line break.
            again = _survey(self._records(), self._tidier(), self._options)
            self._multiline = again.rows != found.rows and not again.long and not again.short
            found = again if self._multiline else found
        width = len(self._names)
        if found.long:
            raise ValueError(
                f"the row {found.long[:60]!r} has more than {width} fields; quote values that "
                "hold the separator, or pass --delimiter or --header-line"
            )
        if found.short:
            self._options.note(header_rows.describe_short(found.short, width))
        if found.garbled:
            self._options.note(f"some text is not valid {self._encoding}; pass --encoding")
        from_folders = self._records().columns[width + 1 :]
        names = header_rows.distinct_names([*self._names, *from_folders], self._options)
        return Contents(found.rows, classify(names, found.surveys, self._options, self._delimiter))

    def frame(self, columns: Sequence[Column], numeric: Collection[str]) -> DataFrame:
        wanted = conversions(columns, numeric)
        kinds = {place: "long" if whole else "double" for place, (_, whole) in wanted.items()}
        schema = ", ".join(f"c{j} {kinds.get(j, 'string')}" for j in range(len(columns)))
        convert = partial(convert_batches, self._tidier(), wanted, self._options.missing)
        rows = self._records().mapInArrow(convert, schema)
        return rows.toDF(*(column.name for column in columns))

    def _compare_headers(self) -> None:
        """Spark would match the columns of the files by their places, whatever their names."""
        quiet = self._options.quiet()
        for place in range(1, min(len(self._files.paths), _MOST_HEADERS)):
            lines = _first_lines(self._files, place, quiet)[0]
            above = [list(line.cells) for line in lines[: len(self._headings) + 20]]
            if self._heading.row in above:
                titles = above[: above.index(self._heading.row)]
                self._headings += [title for title in titles if title not in self._headings]
            elif lines:
                raise ValueError(
                    f"{self._files.paths[place]} does not have the header of "
                    f"{self._files.paths[0]}; give all the files the same columns in the same order"
                )

    def _tidier(self) -> Tidier:
        code_page = None if self._encoding in _UNICODE else self._encoding
        return Tidier(len(self._names), self._delimiter, self._headings, code_page)

    def _records(self) -> DataFrame:
        from sparkproto.engine.reading.columns import column

        fields = [*(f"_field{place}" for place in range(len(self._names))), "_ragged"]
        reader = self._spark().read.schema(", ".join(f"{name} string" for name in fields))
        records = self._files.load(
            reader.format("csv"),
            sep=self._delimiter,
            escape='"',
            encoding=_java_name(self._encoding),
            multiLine=self._multiline,
            ignoreLeadingWhiteSpace=self._encoding in _UNICODE and self._delimiter != "\t",
            columnNameOfCorruptRecord="_ragged",
        )
        return records.select(
            *(column(name).cast("string").alias(name) for name in records.columns)
        )


class TypedTable(Table):
    """Parquet, JSON, a catalog table: any frame whose columns have types already."""

    is_typed = True

    def __init__(
        self, load: Callable[[], DataFrame], options: ReadOptions, first: list[Column] | None = None
    ) -> None:
        self._load, self._options, self._first = load, options, first

    def preview(self) -> list[Column] | None:
        return self._first

    @cached_property
    def _rows(self) -> DataFrame:
        loaded = self._load()
        flat = list(_flattened(loaded.schema))
        header_rows.refuse_width(len(flat))
        names = header_rows.distinct_names((name for name, _ in flat), self._options)
        return loaded.select(*(found.alias(n) for n, (_, found) in zip(names, flat, strict=True)))

    def cache(self, cleanup: ExitStack) -> None:
        from sparkproto.engine import session

        if not session.is_cached(self._rows):  # Releasing it would take the user's cache away.
            self._rows = session.keep(self._rows, cleanup)[0]

    def contents(self) -> Contents:
        from pyspark.sql import types as T

        from sparkproto.engine.reading.columns import column

        fields = self._rows.schema.fields
        readable = {
            field.name: _survey_type(field.dataType)
            for field in fields
            if isinstance(field.dataType, T.NumericType | T.StringType | T.BooleanType | T.NullType)
        }
        selected = [
            column(n).cast(kind).alias(f"c{j}") for j, (n, kind) in enumerate(readable.items())
        ]
        if selected:
            found = _survey(self._rows.select(*selected), None, self._options)
        elif not (found := Findings(self._rows.count())).rows:
            raise ValueError("the table has no rows")
        surveys = dict(zip(readable, found.surveys, strict=True))
        names = self._rows.columns
        columns = classify(names, list(map(surveys.get, names)), self._options)
        return Contents(found.rows, list(map(_with_packed_kind, columns, fields)))

    def frame(self, columns: Sequence[Column], numeric: Collection[str]) -> DataFrame:
        from pyspark.sql import functions as F
        from pyspark.sql import types as T

        from sparkproto.engine.reading.columns import column
        from sparkproto.engine.rows.map_rows import _vectorised, row_based

        missing, changed = self._options.missing, {}
        for described, field in zip(columns, self._rows.schema.fields, strict=True):
            values = column(field.name)
            if field.name in numeric and isinstance(field.dataType, T.StringType):
                parse = _parser(described.mark, missing)
                changed[field.name] = _vectorised(parse, T.DoubleType())(values)
            elif field.name in numeric and cells.sentinels(missing):
                changed[field.name] = F.when(~values.isin(cells.sentinels(missing)), values)
        if not changed:
            return self._rows
        return row_based(self._rows).select(
            *(changed.get(name, column(name)).alias(name) for name in self._rows.columns)
        )


def json_options(head: bytes, options: ReadOptions) -> dict[str, Any]:
    """For Spark's reader, which would otherwise make a row of nulls of a damaged line."""
    encoding = decode(head, options.quiet(), is_whole=False)[1]
    if encoding != "utf-8":
        raise ValueError(f"a large JSON Lines file must be UTF-8, but this one is {encoding}")
    return {"mode": "FAILFAST"}


def _survey_type(kind: Any) -> str:
    from pyspark.sql import types as T

    if isinstance(kind, T.LongType):  # As a double it could lose digits.
        return "long"
    return "double" if isinstance(kind, T.NumericType) else "string"


def _with_packed_kind(described: Column, field: Any) -> Column:
    from pyspark.sql import types as T

    from sparkproto.engine.reading.columns import is_vector

    kind = field.dataType
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType):
        return replace(described, kind="array")
    return replace(described, kind="vector") if is_vector(kind) else described


def _parser(mark: str, missing: Sequence[str]) -> Callable[[pa.Array], pa.Array]:
    to_numbers = partial(cells.to_numbers, mark=mark, missing=missing)
    return lambda texts: to_numbers(texts)  # Spark wants a true function.


def _flattened(schema: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Expression]]:
    """Each column, with the fields of a struct named `outer.inner`."""
    from pyspark.sql import types as T

    from sparkproto.engine.reading.columns import column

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
) -> tuple[list[header_rows.Line], str, str]:
    head, is_whole = files.head(place, 1 << 20 if place == 0 else 1 << 18)
    text, encoding = decode(head, options, is_whole)
    return *delimited.split(text, options, is_whole), encoding


def _java_name(encoding: str) -> str:
    if encoding not in _UNICODE:
        return "ISO-8859-1"
    return encoding.upper().replace("-LE", "LE").replace("-BE", "BE")


def _survey(frame: DataFrame, tidy: Tidier | None, options: ReadOptions) -> Findings:
    survey = partial(survey_batches, tidy, options.missing)
    parts = frame.coalesce(_MOST_SURVEY_TASKS).mapInArrow(survey, "findings binary").collect()
    found = sum((pickle.loads(part[0]) for part in parts), Findings())
    if not found.rows:
        raise ValueError("the table has no rows")
    return found
