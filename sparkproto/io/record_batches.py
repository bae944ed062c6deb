"""Batches of a table's records, tidied and converted. Runs on executors too."""

from __future__ import annotations

import csv
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.cells import numbers
from sparkproto.io.formula_guard import unguarded

#: Enough of a file's end for its footnotes and some rows above them.
_TAIL_LINES = 200


class BrokenRecord(ValueError):
    """Spark has cut a record at a line break inside its quotes."""


@dataclass(frozen=True)
class Tidier:
    """Makes rows of Spark's CSV records, and refuses those that were misread.

    The records have `width` fields, then their text if they had another number of fields, then any
    columns that come from the names of folders.
    """

    width: int
    delimiter: str
    is_multiline: bool  #: whether Spark lets a cell hold line breaks
    #: The true code page, when Spark has read the bytes as Latin-1 since it knows few others.
    code_page: str | None
    keeping_guards: Collection[int]  #: see `ReadOptions.keeps_guard`
    #: The ways out, in the words of the driver's user. The second is None if it has been taken.
    layout_advice: str
    encoding_advice: str | None

    def given(self, records: Sequence[pa.Array]) -> list[pa.Array]:
        """The columns, with their cells as they came."""
        for text in records[self.width].drop_null().to_pylist():
            self._check_ragged(text)
        fields = [self._decoded(column) for column in records[: self.width]]
        fields[0] = pc.utf8_ltrim(fields[0], "\ufeff")
        return [*fields, *records[self.width + 1 :]]

    def tidied(self, given: Sequence[pa.Array]) -> list[pa.Array]:
        return [tidied(cells, place in self.keeping_guards) for place, cells in enumerate(given)]

    def fields_of(self, text: str) -> list[str]:
        return next(csv.reader([text], delimiter=self.delimiter), [])

    def _check_ragged(self, text: str) -> None:
        if text.count('"') % 2:
            if not self.is_multiline:
                raise BrokenRecord(
                    f"a quote in the row {text[:60]!r} is not closed on its line; take the line "
                    "breaks out of the cells, or save the table as Parquet"
                )
            if "\n" in text.strip():
                raise ValueError(
                    f"a quote in the row {text[:60]!r} is not closed; mend or remove it"
                )
        if "".join(self.fields_of(text)[self.width :]).strip():
            raise ValueError(
                f"the row {text[:60]!r} has more than {self.width} fields; {self.layout_advice}"
            )

    def _decoded(self, column: pa.Array) -> pa.Array:
        column = column.fill_null("")
        if self.code_page and pc.all(pc.string_is_ascii(column)).as_py() is False:
            raw = (cell.encode("latin-1", "replace") for cell in column.to_pylist())
            column = pa.array([cell.decode(self.code_page, "replace") for cell in raw], column.type)
        garbled = column.filter(pc.match_substring(column, "\ufffd"))
        if self.encoding_advice and len(garbled):
            raise ValueError(
                f"the cell {garbled[0].as_py()[:40]!r} is not in the encoding of the file's first "
                f"lines; {self.encoding_advice}"
            )
        return column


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


def numbers_among(cells: pa.Array, mark: str) -> pa.Array:
    """Doubles, with null for every cell that is no number."""
    bare = numbers.tidied(numbers.without_units(pc.utf8_trim_whitespace(cells)))
    is_number = pc.match_substring_regex(bare, numbers.GRAMMAR[mark])
    return numbers.parsed(pc.if_else(is_number, bare, pa.scalar(None, bare.type)), mark, ())


def nulled(texts: pa.Array) -> pa.Array:
    """With null for each empty cell."""
    return pc.if_else(pc.equal(texts, ""), pa.scalar(None, texts.type), texts)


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
            read = written.read_cells(name, values)
            if self.to_integers and (read % 1 > 0).any():
                raise ValueError(
                    f"column {name!r} holds {read[read % 1 > 0][0]}, though a sample of its rows "
                    "had only whole numbers; read it with Spark's own reader, or with open_table"
                )
            values = pa.array(read, from_pandas=True)
        elif numbers.is_text(values) or numbers.sentinels(self.missing):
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
        given = tidy.given(batch.columns)
        columns = converted(tidy.tidied(given), conversions)
        if with_given:
            columns += map(nulled, given)
        yield pa.RecordBatch.from_arrays(columns, [f"c{place}" for place in range(len(columns))])
