"""Delimited files that Spark reads. The first lines of the first file tell how to read them all."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.messages import ReadingWarning, muted, option
from sparkproto.io import body_rows, header_rows, text
from sparkproto.io.files import Files
from sparkproto.io.formula_guard import unguarded_name
from sparkproto.io.header_rows import Line
from sparkproto.io.in_spark import SparkTable, given_name
from sparkproto.io.on_driver import HeldTable, previewed
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import (
    BrokenRecord,
    Conversion,
    Tidier,
    convert_batches,
    numbers_among,
)
from sparkproto.io.table import Column, GetSpark, Sample, Table, Wish
from sparkproto.spark import session
from sparkproto.spark.reading.expressions import column
from sparkproto.spark.row_step import vectorised

#: The files of a folder whose headers are compared, where they can be opened without Spark.
_MOST_HEADERS = 200
#: Enough for the titles, the header and the first rows, even of a very wide table.
_HEAD_BYTES = 1 << 20
#: The rows that show which columns hold numbers, and how those are usually written.
_PREVIEW_ROWS = 200
#: The text of a record that has another number of fields than the header.
_RAGGED = "_ragged"
#: A cell without these is its shape: "-1.5" and "-20.25" have one, and "n/a" another.
_DIGITS = "[0-9 ]"


class LargeText(SparkTable):
    def __init__(self, files: Files, options: ReadOptions, spark: GetSpark) -> None:
        super().__init__(options)
        self._files = files
        self._spark = spark
        lines, self._delimiter, self._encoding, head = _first_lines(files, 0, options)
        self._code_page = None if self._encoding in text.UNICODE else self._encoding
        if self._delimiter == " ":
            raise ValueError("a large file cannot be split at spaces; save it with commas or tabs")
        self._heading = header_rows.find_heading(lines, options)
        self._names = header_rows.distinct_names(map(unguarded_name, self._heading.names))
        self._fields = [f"_field{place}" for place in range(len(self._names))]
        self._is_wide = self._encoding.startswith(("utf-16", "utf-32"))
        # Spark can split a file between tasks only if every line break ends a row.
        self._multiline = self._is_wide or any("\n" in cell for n in lines for cell in n.cells)
        # Spaces after the delimiter belong to the cell, unless they are the style of the file.
        self._is_spaced = self._delimiter != "\t" and text.is_spaced(head, self._delimiter)
        #: Blank lines, the header and the lines around the data, which Spark cannot skip.
        self._skipped: list[Sequence[str]] = [[], *(line.cells for line in self._heading.lines)]
        if files.is_local and any(self._heading.names):
            self._compare_headers()
        self._subtotals: body_rows.Subtotals | None = None
        first = self._data_among(lines, may_be_cut=False)
        self._first_rows = [line.cells for line in first[:_PREVIEW_ROWS]]
        # If so many files of one export have no totals, nor have the others.
        if self._find_footers(files.paths[:_MOST_HEADERS]):
            self._find_footers(files.paths[_MOST_HEADERS:])

    def preview(self) -> list[Column]:
        arrays = [pa.array(cells, pa.string()) for cells in zip(*self._first_rows, strict=True)]
        return previewed(pa.table(arrays, self._names), self.options, self._delimiter)

    def frame(self, numeric: Collection[str]) -> DataFrame:
        return self._converted(self._conversions(numeric))

    def _rows(self, numeric: Collection[str]) -> DataFrame:
        """With doubles for integers, so that a fraction that the sample lacks stops no fit."""
        wanted = self._conversions(numeric)
        if not self.contents().is_exact:
            wanted = {place: replace(to, to_integers=False) for place, to in wanted.items()}
        return self._converted(wanted)

    def _converted(self, wanted: Mapping[int, Conversion]) -> DataFrame:
        names = [found.name for found in self.contents().columns]
        if self._with_given:
            names += map(given_name, range(len(names)))
        kinds = {place: "long" if to.to_integers else "double" for place, to in wanted.items()}
        schema = ", ".join(f"c{j} {kinds.get(j, 'string')}" for j in range(len(names)))
        convert = partial(convert_batches, self._tidier(), wanted, self._with_given)
        return self._records().mapInArrow(convert, schema).toDF(*names)

    def _sample(self, wish: Wish) -> Sample:
        try:
            return self._sample_records(wish)
        except BrokenRecord:
            self._multiline = True
            return self._sample_records(wish)

    def _sample_records(self, wish: Wish) -> Sample:
        """The records are drawn in the JVM, and only the drawn ones are tidied."""
        records, tidy, width = self._records(), self._tidier(), len(self._names)
        fields = [name for name in records.columns if name != _RAGGED]
        names = header_rows.distinct_names([*self._names, *fields[width:]])
        is_short: list[bool] = []

        def hold(drawn: pa.Table) -> Table:
            arrays = tidy.tidied(tidy.given([cells.combine_chunks() for cells in drawn.columns]))
            ragged = drawn[_RAGGED].to_pylist()
            is_short.extend(own is not None and len(tidy.fields_of(own)) < width for own in ragged)
            return HeldTable(pa.table(arrays, names), self.options, delimiter=self._delimiter)

        hints, named = self._hints(), dict(zip(names, fields, strict=True))
        named |= {name: f"{own}_number" for name, own in named.items() if f"{own}_number" in hints}
        sample = self._draw(records, wish, hold, named, hints)
        if any(is_short):
            count = np.dot(is_short, is_short if sample.stands_for is None else sample.stands_for)
            note(body_rows.describe_short(round(float(count)), width))
        return sample

    def _hints(self) -> dict[str, Expression]:
        """Marks for a ragged record and for a number of a new shape, and the plain numbers.

        A sample takes every row that has a value in a column that is nearly always empty. By the
        marks it so sees a lone word, fraction or unit among millions of numbers. A plain number is
        cast, which takes a fraction of the time that the sampler would spend on its text.
        """
        hints = {"_is_ragged": F.when(column(_RAGGED).isNotNull(), 1.0)}
        for place, first in enumerate(self.preview()):
            if first.stores != "number":
                continue
            field, cells = self._fields[place], {row[place] for row in self._first_rows}
            shapes = {re.sub(_DIGITS, "", self._as_read(cell)) for cell in cells}
            known = (f"{_DIGITS}*".join(["", *map(re.escape, shape), ""]) for shape in shapes)
            is_known = column(field).rlike(f"^(?:{'|'.join(sorted(known))})$")
            hints[f"{field}_is_odd"] = F.when(~is_known, 1.0)
            plain = re.compile(f"[-+]?[0-9]*[{first.mark}]?[0-9]*([eE][-+]?[0-9]+)?")
            if all(map(plain.fullmatch, cells - first.survey.blanks)):
                number = f"try_cast(replace({field}, ',', '.') AS double)"
                hints[f"{field}_number"] = F.expr(number)
        return hints

    def _compare_headers(self) -> None:
        """Spark would match the columns of the files by their places, whatever their names."""
        for place in range(1, min(len(self._files.paths), _MOST_HEADERS)):
            with muted(ReadingWarning):
                lines = _first_lines(self._files, place, self._as_detected())[0]
            top = lines[: len(self._heading.lines) + header_rows.MOST_TITLE_LINES]
            above = [list(line.cells) for line in top]
            if self._heading.row in above:
                self._skipped += above[: above.index(self._heading.row)]
            elif lines:
                raise ValueError(
                    f"{self._files.paths[place]} does not have the header of "
                    f"{self._files.paths[0]}; give all the files the same columns in the same order"
                )

    def _find_footers(self, paths: Sequence[str]) -> bool:
        """Skip the totals and footnotes of these files too. False if they have none."""
        known, candidates = len(self._skipped), []
        for tail in self._files.tails(paths, self._is_wide):
            end = tail.decode(self._encoding, "replace")
            end = text.from_a_row(end) if self._multiline else end
            lines = text.split(end + "\n.", self._as_detected(), is_whole=False)[0][1:]
            last = [line._replace(number=line.number - lines[-1].number - 1) for line in lines]
            footer = body_rows.footer_of(last, len(self._names), self.options)
            rows = self._data_among(last[: len(last) - len(footer)], may_be_cut=True)
            self._skipped += [line.cells for line in footer]
            if not self.options.keeps_totals and (marks := body_rows.may_sum_up(rows)):
                candidates.append((rows[-1], marks))
        if candidates:
            by_file = self._tallies({j: mark for _, own in candidates for j, mark in own.items()})
            self._skipped += [
                line.cells
                for line, marks in candidates
                if any(body_rows.sums_up(line, marks, tallies) for tallies in by_file)
            ]
        return len(self._skipped) > known

    def _data_among(self, lines: Sequence[Line], may_be_cut: bool) -> list[Line]:
        """Without the headings and any subtotals, which are skipped everywhere from now on."""
        headings = [line.cells for line in self._heading.lines]
        width = len(self._names)
        rows = [body_rows.padded(line, width) for line in lines if line.cells not in headings]
        if not (self.options.keeps_totals or self._subtotals):
            self._subtotals = body_rows.subtotals_in(rows, may_be_cut)
        return [line for line in rows if not (self._subtotals and self._subtotals.has(line))]

    def _tallies(self, marks: Mapping[int, str]) -> list[dict[int, body_rows.Tally]]:
        """Of these columns in each file. It costs a read, which only a likely last row brings."""

        def numbers(place: int) -> Expression:
            mark = marks[place]
            read = vectorised(lambda cells: numbers_among(cells, mark), T.DoubleType())
            return read(column(self._fields[place])).alias(f"n{place}")

        named = self._records().withColumn("_file", F.input_file_name())
        figures = (F.expr(f"struct(sum(n{j}), count(n{j}), min(n{j}), max(n{j}))") for j in marks)
        with session.described(self._spark(), "checking the last row"):
            found = named.select("_file", *map(numbers, marks)).groupBy("_file").agg(*figures)
            rows = [zip(marks, row[1:], strict=True) for row in found.collect()]
        return [{place: body_rows.Tally(*own) for place, own in row} for row in rows]

    def _as_detected(self) -> ReadOptions:
        return replace(self.options, delimiter=self._delimiter, encoding=self._encoding)

    def _tidier(self) -> Tidier:
        return Tidier(
            len(self._names),
            self._delimiter,
            self._multiline,
            self._code_page,
            {place for place, name in enumerate(self._names) if self.options.keeps_guard(name)},
            body_rows.layout_advice(),
            None if self.options.encoding else f"name its encoding with {option('encoding')}",
        )

    def _records(self) -> DataFrame:
        """Those that hold data, as a `Tidier` takes them."""
        schema = ", ".join(f"{name} string" for name in [*self._fields, _RAGGED])
        java_name = self._encoding.upper().replace("-LE", "LE").replace("-BE", "BE")
        records = self._files.load(
            self._spark().read.schema(schema).format("csv"),
            sep=self._delimiter,
            escape='"',
            encoding="ISO-8859-1" if self._code_page else java_name,
            multiLine=self._multiline,
            ignoreLeadingWhiteSpace=self._is_spaced and not self._code_page,
            columnNameOfCorruptRecord=_RAGGED,
        )
        # The first field alone rules out nearly every row, in far less time.
        is_skipped = self._starts_as_skipped(1) & self._starts_as_skipped(len(self._fields))
        if self._subtotals:
            label, blanks = self._subtotals
            is_subtotal = F.coalesce(self._fields[label], F.lit("")).rlike(body_rows.SUBTOTAL)
            for place in blanks:
                is_subtotal &= F.expr(f"coalesce(trim({self._fields[place]}), '') = ''")
            is_skipped |= is_subtotal
        texts = (column(name).cast("string").alias(name) for name in records.columns)
        return records.where(~is_skipped).select(*texts)

    def _starts_as_skipped(self, count: int) -> Expression:
        """Whether so many fields of a record are those of a skipped line, but for their spaces."""
        spaces = "[\\s\ufeff]"
        lines = {self._as_read("|".join(self._padded(line)[:count])) for line in self._skipped}
        fields = ", ".join(f"coalesce({name}, '')" for name in self._fields[:count])
        joined = F.regexp_replace(F.expr(f"concat_ws('|', {fields})"), f"(?U){spaces}", "")
        return joined.isin(sorted(re.sub(spaces, "", line) for line in lines))

    def _padded(self, cells: Sequence[str]) -> list[str]:
        return [*cells, *[""] * len(self._names)][: len(self._names)]

    def _as_read(self, cell: str) -> str:
        """As Spark sees it. See `Tidier.code_page`."""
        return (
            cell.encode(self._code_page, "replace").decode("latin-1") if self._code_page else cell
        )


def _first_lines(
    files: Files, place: int, options: ReadOptions
) -> tuple[list[Line], str, str, str]:
    """The lines, their delimiter, their encoding and their text."""
    data, is_whole = files.head(place, _HEAD_BYTES if place == 0 else _HEAD_BYTES // 4)
    head, encoding = text.decode(data, options, is_whole)
    return *text.split(head, options, is_whole), encoding, head
