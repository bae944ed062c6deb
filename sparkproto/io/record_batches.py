"""Batches of a table's records: tidied, surveyed and converted. Runs on executors too."""

from __future__ import annotations

import csv
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array
from sparkproto.core.cells import numbers
from sparkproto.core.dataset import merge
from sparkproto.io import cells
from sparkproto.io.cells import Survey
from sparkproto.io.encoding import decode_cell
from sparkproto.io.formula_guard import unguarded
from sparkproto.spark.reading.decode import is_number

_TAIL_LINES = 200


@dataclass(frozen=True)
class TableSurvey:
    """What a table holds. The surveys of its parts add up to those of the whole."""

    rows: int = 0
    surveys: tuple[Survey | None, ...] | None = None
    short: int = 0  #: records with fewer fields than the header
    long: str | None = None  #: a record with more
    garbled: bool = False  #: whether some bytes were not in the encoding

    def __add__(self, other: TableSurvey) -> TableSurvey:
        return TableSurvey(
            self.rows + other.rows,
            merge(self.surveys, other.surveys),
            self.short + other.short,
            self.long or other.long,
            self.garbled or other.garbled,
        )


@dataclass(frozen=True)
class Tidier:
    """Makes rows of Spark's CSV records.

    A batch has `width` fields, then the record's text if it had another number of fields, then any
    columns that come from the names of folders.
    """

    width: int
    delimiter: str
    #: The header and the lines around it, which Spark cannot skip and every file repeats.
    headings: Sequence[Sequence[str]] = field(default_factory=list)
    #: The true code page, when Spark has read the bytes as Latin-1 since it knows few others.
    code_page: str | None = None
    keeping_guards: Collection[int] = ()  #: see `ReadOptions.keeps_guard`

    def __call__(self, batch: pa.RecordBatch) -> tuple[list[pa.Array], TableSurvey]:
        given, found = self.given(batch)
        return self.tidied(given), found

    def given(self, batch: pa.RecordBatch) -> tuple[list[pa.Array], TableSurvey]:
        """The rows of data, with their cells as they came."""
        fields = [self._decoded(column) for column in batch.columns[: self.width]]
        fields[0] = pc.utf8_ltrim(fields[0], "\ufeff")
        kept = pa.array(~_is_among(fields, [[], *self.headings]))
        ragged = batch.column(self.width).filter(kept).drop_null().to_pylist()
        parsed = [next(csv.reader([text], delimiter=self.delimiter), []) for text in ragged]
        long = (t for t, row in zip(ragged, parsed, strict=True) if "".join(row[self.width :]))
        columns = [c.filter(kept) for c in (*fields, *batch.columns[self.width + 1 :])]
        short = sum(len(row) < self.width for row in parsed)
        return columns, TableSurvey(len(columns[0]), None, short, next(long, None))

    def tidied(self, given: Sequence[pa.Array]) -> list[pa.Array]:
        return [tidied(cells, place in self.keeping_guards) for place, cells in enumerate(given)]

    def _decoded(self, column: pa.Array) -> pa.Array:
        column = column.fill_null("")
        if self.code_page and pc.all(pc.string_is_ascii(column)).as_py() is False:
            raw = (cell.encode("latin-1", "replace") for cell in column.to_pylist())
            column = pa.array([decode_cell(cell, self.code_page) for cell in raw], column.type)
        return column


def _is_among(fields: Sequence[pa.Array], lines: Sequence[Sequence[str]]) -> Array:
    """(n,) whether each row, trimmed, is one of these lines."""
    wanted = {(*line, *[""] * len(fields))[: len(fields)] for line in lines}
    found, places = np.zeros(len(fields[0]), bool), np.arange(len(fields[0]))
    for column, texts in zip(fields, zip(*wanted, strict=True), strict=True):
        trimmed = pc.utf8_trim_whitespace(column.take(places))
        places = places[np.asarray(pc.is_in(trimmed, value_set=pa.array(texts, column.type)))]
        if not len(places):
            return found
    rows = (pc.utf8_trim_whitespace(column.take(places)).to_pylist() for column in fields)
    found[places] = [row in wanted for row in zip(*rows, strict=True)]
    return found


def last_lines(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """From rows of a file, the start of a split in it, and a line, to the end of each split."""
    ends: dict[tuple[int, int], deque[bytes]] = defaultdict(lambda: deque(maxlen=_TAIL_LINES))
    for batch in filter(len, batches):
        files, starts = np.asarray(batch.column(0)), np.asarray(batch.column(1))
        changes = np.flatnonzero((np.diff(files) != 0) | (np.diff(starts) != 0)) + 1
        for first, end in pairwise([0, *changes.tolist(), len(batch)]):
            lines = batch.column(2)[max(first, end - _TAIL_LINES) : end].to_pylist()
            ends[int(files[first]), int(starts[first])].extend(lines)
    for (file, start), end_lines in ends.items():
        yield pa.record_batch([[file], [start], [b"\n".join(end_lines)]], ["file", "at", "text"])


def tidied(given: pa.Array, keeps_guard: bool) -> pa.Array:
    """Cells of a delimited file as they are analysed."""
    trimmed = pc.utf8_trim_whitespace(given)
    return nulled(trimmed if keeps_guard else unguarded(trimmed))


def nulled(texts: pa.Array) -> pa.Array:
    """With null for each empty cell."""
    return pc.if_else(pc.equal(texts, ""), pa.scalar(None, texts.type), texts)


def survey_of(values: pa.Array, missing: Sequence[str]) -> Survey | None:
    """None for a column that holds neither numbers nor text."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_boolean(values.type):
        values = values.cast(pa.string())
    is_readable = numbers.is_text(values) or is_number(values.type)
    return cells.survey(values, missing) if is_readable else None


def survey_batches(
    tidy: Tidier | None, missing: Sequence[str], batches: Iterable[pa.RecordBatch]
) -> TableSurvey:
    total = TableSurvey()
    for batch in batches:
        columns, found = tidy(batch) if tidy else (batch.columns, TableSurvey(batch.num_rows))
        garbled = tidy is not None and any(
            pc.any(pc.match_substring(column, "\ufffd")).as_py() for column in columns
        )
        surveys = tuple(survey_of(column, missing) for column in columns)
        total += found + TableSurvey(surveys=surveys, garbled=garbled)
    return total


@dataclass(frozen=True)
class Conversion:
    """Makes numbers of a column, with null for what is missing."""

    mark: str
    missing: Sequence[str]
    to_integers: bool
    #: The column's name and unit, if not all its cells were surveyed and so have to be checked.
    unchecked: tuple[str, str | None] | None = None

    def __call__(self, values: pa.Array) -> pa.Array:
        if self.unchecked and numbers.is_text(values):
            name, unit = self.unchecked
            written = numbers.NumberFormat(self.mark, unit or "bare numbers", self.missing)
            return pa.array(written.read_cells(name, values), from_pandas=True)
        if numbers.is_text(values) or numbers.sentinels(self.missing):
            values = numbers.to_numbers(values, self.mark, self.missing)
        return values.cast(pa.int64()) if self.to_integers else values


def converted(columns: Sequence[pa.Array], conversions: Mapping[int, Conversion]) -> list[pa.Array]:
    return [conversions[j](c) if j in conversions else c for j, c in enumerate(columns)]


def convert_batches(
    tidy: Tidier,
    conversions: Mapping[int, Conversion],
    with_given: bool,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """`with_given`, the columns are followed by the same as they came."""
    for batch in batches:
        given = tidy.given(batch)[0]
        columns = converted(tidy.tidied(given), conversions)
        if with_given:
            columns += map(nulled, given)
        yield pa.RecordBatch.from_arrays(columns, [f"c{place}" for place in range(len(columns))])
