"""A table and what its columns hold, whoever reads it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.core.cells.names import folded_name, unused_name
from sparkproto.core.cells.numbers import MARKS, NumberFormat, missing_levels
from sparkproto.core.messages import collected, option
from sparkproto.io.cells import NumberTally, Survey
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import Conversion
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import ROW
from sparkproto.spark.sample.odds import STANDS_FOR, SampleSize
from sparkproto.spark.sample.of_table import with_weights

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from typing_extensions import Self

#: Starts Spark when it is first called.
GetSpark: TypeAlias = "Callable[[], SparkSession]"
PACKED = ("vector", "array")


@dataclass(frozen=True)
class Column:
    name: str
    #: What its cells are in the table. Which `Kind` of column they make is decided from that.
    stores: Literal["number", "empty", "text", "vector", "array", "other"]
    survey: Survey = Survey()  # noqa: RUF009
    mark: str = "."
    #: Why a column of numbers cannot be read as it stands, with the way out.
    problem: str | None = None
    unit: str | None = None  #: the word that every number was typed with, such as "mm"
    #: By the file's own type. The cells are dates, times or ISO text.
    is_date: bool = False
    is_settled: bool = True  #: false if its numbers could be read with either decimal mark

    @property
    def numbers(self) -> NumberTally:
        return self.survey.under(self.mark)

    def format(self, missing: Sequence[str] = ()) -> NumberFormat:
        """A currency sign on every number is a unit too."""
        sign = min(self.survey.units) if len(self.survey.units) == 1 else None
        return NumberFormat(self.mark, self.unit or sign or None, tuple(missing))


@dataclass(frozen=True)
class Contents:
    rows: int
    columns: list[Column]
    is_exact: bool = True  #: false if the columns were judged on a sample

    def as_numbers(self, used: Sequence[Column], labels: Collection[str] = ()) -> set[str]:
        """The plain columns that are `used` so, and the others that surely lose nothing."""
        others = self.plain_numbers(labels) if self.is_exact else set()
        return others | {column.name for column in used if column.stores not in PACKED}

    def plain_numbers(self, labels: Collection[str] = ()) -> set[str]:
        """The columns that lose nothing as numbers.

        Those that are `labels`, as categories and group keys are, must not lose a spelling either.
        A sample cannot show that none would.
        """
        doubtful = {c.name for c in self.columns if c.survey.spelling_matters or not self.is_exact}
        spelt = doubtful.intersection(labels)
        return {
            column.name
            for column in self.columns
            if column.stores == "number"
            and not (column.problem or column.survey.coded or column.survey.units - {""})
            and column.name not in spelt
        }


class Wish(NamedTuple):
    """What sample a fit wants."""

    size_for: Callable[[int], SampleSize]  #: given about how many numbers a row holds
    seed: int
    weight: str | None
    is_unused: Callable[[str], bool]  #: whether the fit will not read a column of this name
    is_for_fit: bool  #: false if the fit takes all the rows, and only the columns are judged on it


@dataclass(frozen=True)
class Sample:
    """Rows that stand in for a table on the driver. They may be all of a small one."""

    held: Table
    rows: int  #: in the whole table
    stands_for: Array | None  #: None if these are all the rows
    numbers: Array  #: each row's number in the table, from 1, or 0 if the table has no order
    is_for_fit: bool = True  #: false if the fit wants more rows than these
    frame: Any = None  #: in Spark, the table, whose metadata names the entries of a Vector
    infinite: Collection[str] = ()  #: the columns with an infinite cell, which need not be drawn

    def contents(self) -> Contents:
        """What the whole table holds. Counts, totals and distinct values are estimates."""
        found = self.held.contents()
        if self.stands_for is None:
            return found
        readable = {c.name for c in found.columns if c.stores == "number" and not c.problem}
        numbers = self.held.rows(readable)
        columns = [
            self._scaled(c, numbers[c.name] if c.name in readable else None) for c in found.columns
        ]
        return Contents(self.rows, columns, is_exact=False)

    def _scaled(self, column: Column, cells: pa.ChunkedArray | None) -> Column:
        assert self.stands_for is not None
        if column.problem:
            sample = f"a sample of {len(self.stands_for):,} of the {self.rows:,} rows"
            return replace(column, problem=f"in {sample}, {column.problem}")
        if cells is None:
            return column
        values = cells.cast(pa.float64(), safe=False).to_numpy()
        is_known = np.isfinite(values)
        shares = self.stands_for / self.stands_for.sum()
        count = round(self.rows * (1 - shares[~is_known].sum()))
        count = count if is_known.all() else min(count, self.rows - 1)
        with np.errstate(all="ignore"):
            total = float(count * np.average(values[is_known], weights=shares[is_known]))
        tally = replace(column.numbers, count=count, total=total)
        if column.name in self.infinite:
            tally = replace(tally, whole=False, has_infinity=True)
        if tally.whole:
            tally = replace(tally, distinct=tally.distinct.among(values[is_known], count))
        survey = replace(column.survey, filled=count, point=tally, comma=tally, both=count)
        return replace(column, survey=survey)


class Table(ABC):
    """A file, folder or catalog table. A `with` block releases its sample at the end."""

    is_small = False  #: whether it was read on the driver
    is_typed = False  #: whether its columns came with types, as in Parquet

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.source = ""
        self.notes: list[str] = []  #: on how it was read
        self.sample: Sample | None = None  #: what `contents` comes from, if not from all the rows
        self.is_kept = False  #: whether a fit has read it within the open `with` block
        self._contents: Contents | None = None
        self._open_blocks = 0
        self._last_rows: tuple[set[str], Rows] | None = None

    def __enter__(self) -> Self:
        self._open_blocks += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._open_blocks -= 1
        if not self._open_blocks:
            self.sample = self._last_rows = None
            self.is_kept = False

    def read_with(self, options: ReadOptions) -> Table:
        if options == self.options:
            return self
        table = copy(self)
        Table.__init__(table, options)
        table.source, table.notes = self.source, list(self.notes)
        return table

    def noting(self) -> AbstractContextManager[None]:
        return collected(self.notes)

    def blanks(self) -> set[str]:
        """The spellings of "missing" that the table has among its numbers."""
        numbers = (column for column in self.contents().columns if column.stores == "number")
        return {*self.options.blanks, *(text for c in numbers for text in c.survey.blanks)}

    def missing_in(self, spellings: Iterable[str]) -> list[str]:
        """What means "missing" in a text column of this table that has these `spellings`."""
        usual = missing_levels(spellings, self.blanks()) if self.options.guesses_missing else []
        return [*usual, *self.options.missing]

    def unused_name(self, wanted: str) -> str:
        """The name for a new column: `wanted`, with a number if a column has that name."""
        return unused_name(wanted, [column.name for column in self.contents().columns])

    def preview(self) -> list[Column] | None:
        """The columns as the first rows show them, where that is much quicker than `contents`."""
        return None

    def contents(self) -> Contents:
        """What the rows hold."""
        if self._contents is None:
            with self.noting(), about(self.source):
                self._contents = self._survey()
        return self._contents

    def prepare(self, wish: Wish) -> None:
        """Get ready for a fit. If the table is large, `contents` then comes from its `sample`."""
        if self._contents and not self._contents.is_exact:
            self._contents = None
        self._last_rows = None
        self.is_kept = True
        with self.noting(), about(self.source):
            self.sample = self._sample(wish)
            if self.sample:
                self._contents = self.sample.contents()

    def looked_at(self, numeric: set[str], weight: str | None) -> tuple[pa.Table, str | None]:
        """The rows that `contents` comes from, as `rows` has them, and their column of weights."""
        if not self.sample:
            return self.rows(numeric), weight
        rows: pa.Table = self.sample.held.rows(numeric)
        rows = rows.append_column(ROW, pa.array(self.sample.numbers))
        if self.sample.stands_for is None:
            return rows, weight
        return with_weights(rows, weight, self.sample.stands_for), STANDS_FOR

    def rows(self, numeric: set[str]) -> Rows:
        """Every row, with the named columns as numbers."""
        if self._last_rows is None or self._last_rows[0] != numeric:
            self._last_rows = numeric, self._rows(numeric)
        return self._last_rows[1]

    def _conversions(self, numeric: Collection[str]) -> dict[int, Conversion]:
        """By the column's place. Where the file has no types, whole numbers become integers."""
        return {
            place: Conversion(
                column.mark,
                self.options.missing,
                not self.is_typed and column.stores == "number" and column.numbers.whole,
                None if self.contents().is_exact else (column.name, column.format().unit),
            )
            for place, column in enumerate(self.contents().columns)
            if column.name in numeric
        }

    @property
    def labels(self) -> Mapping[str, str]:
        """By column, a variable label or a comment in Spark's schema."""
        return self.options.labels

    @property
    def carried_types(self) -> Mapping[str, pa.DataType]:
        """The true types of the columns that `extended` gives in another. See `carried`."""
        return {}

    @abstractmethod
    def extended(self, extend: Callable[[Table], Rows]) -> Rows:
        """The table's own columns as they came, and the new ones that `extend` adds to `rows`."""

    @abstractmethod
    def _survey(self) -> Contents: ...

    @abstractmethod
    def _sample(self, wish: Wish) -> Sample | None: ...

    @abstractmethod
    def _rows(self, numeric: Collection[str]) -> Rows: ...

    @abstractmethod
    def frame(self, numeric: Collection[str]) -> DataFrame:
        """The same rows in Spark."""


@contextmanager
def about(source: str) -> Iterator[None]:
    """Name the file in a refusal."""
    try:
        yield
    except ValueError as error:
        if not source:
            raise
        raise ValueError(f"{source}: {error}") from error


def classify(
    names: Sequence[str],
    surveys: Sequence[Survey | None],
    options: ReadOptions,
    delimiter: str | None = None,
) -> list[Column]:
    """Tell numbers from text, and settle each column's decimal mark. None is neither."""
    surveys = list(map(_as_declared, surveys, map(options.declared.get, names)))
    units = [_only_unit(survey) if survey else None for survey in surveys]
    surveys = [
        replace(survey.measures, blanks=survey.blanks)
        if unit and survey and survey.measures
        else survey
        for survey, unit in zip(surveys, units, strict=True)
    ]
    shown = [_shown_mark(survey) if survey and _is_numeric(survey) else None for survey in surveys]
    evidence = set(shown) - {None}
    columns = []
    for name, survey, own, unit in zip(names, surveys, shown, units, strict=True):
        is_date = options.declared.get(name) == "date"
        if survey is None or not survey.filled:
            column = Column(name, "empty") if survey else Column(name, "other", is_date=is_date)
        elif not _is_numeric(survey):
            column = Column(name, "text", survey, is_date=is_date)
        else:
            known = options.marks.get(folded_name(name))
            others = set() if known and options.are_marks_given else evidence
            mark = options.decimal or own or _assumed_mark(survey, others, known, delimiter)
            unit = unit or options.units.get(name)
            column = Column(name, "number", survey, mark or ".", unit=unit, is_settled=bool(mark))
            column = replace(column, problem=_problem(column))
        columns.append(column)
    return columns


def note_conventions(columns: Sequence[Column], options: ReadOptions) -> None:
    """Say how the numbers in use were read, where another reading was possible."""
    has_commas = any(c.mark == "," and (c.survey.unsure or _shown_mark(c.survey)) for c in columns)
    if has_commas and not options.decimal:
        note("numbers were read with a decimal comma")
    guessed = [c for c in columns if c.survey.unsure and not _shown_mark(c.survey)]
    for column in guessed:
        example = column.survey.unsure[0]
        if column.mark not in example and not options.decimal:
            note(
                f"in {column.name!r}, {example!r} was read with a thousands separator; "
                f"{option('decimal')} changes that"
            )
    if measured := [f"{column.name} ({column.unit})" for column in columns if column.unit]:
        note(f"read as numbers with a unit: {', '.join(measured)}")
    in_text = missing_levels(options.missing)
    blanks = {b for c in columns for b in c.survey.blanks if c.stores != "text" or b in in_text}
    if blanks:
        note(f"read as missing: {', '.join(map(repr, sorted(blanks)))}")


def _as_declared(survey: Survey | None, declared: str | None) -> Survey | None:
    if survey is None or declared != "category":
        return survey
    words = NumberTally(words=survey.point.words or (f"{survey.point.low:.15g}",))
    return Survey(survey.filled, words, words, blanks=survey.blanks)


def _only_unit(survey: Survey) -> str | None:
    """The unit, if every cell is a number with the same one."""
    found = survey.measures
    if not found or len(found.units) != 1 or found.coded:
        return None
    is_throughout = max(found.point.count, found.comma.count) == survey.filled
    return next(iter(found.units)) if is_throughout else None


def _is_numeric(survey: Survey) -> bool:
    numbers = survey.point.count + survey.comma.count - survey.both
    return 2 * numbers >= survey.filled > 0


def _shown_mark(survey: Survey) -> str | None:
    """The mark that more of the cells need."""
    if survey.point.count == survey.comma.count == survey.both:
        return None
    return max(MARKS, key=lambda mark: survey.under(mark).count)


def _assumed_mark(
    survey: Survey, evidence: set[str | None], known: str | None, delimiter: str | None
) -> str | None:
    """For a column whose cells all read either way, such as 3,750. None if nothing settles it."""
    if len(evidence) == 1:
        return next(iter(evidence))
    if known or not survey.unsure:
        return known or "."
    if known == "":
        return None
    written = [mark for mark in MARKS if any(mark in example for example in survey.unsure)]
    if written == ["."] and delimiter != ";":
        return "."
    # 1,700 among 200 and 800: the mark sets in just where the numbers pass a thousand.
    if len(written) == 1 and 100 <= survey.largest_unmarked < 1000:
        return "." if written == [","] else ","
    return None


def _problem(column: Column) -> str | None:
    name, survey, numbers = column.name, column.survey, column.numbers
    if not column.is_settled:
        return (
            f"in column {name!r}, {survey.unsure[0]!r} may have a decimal mark or a thousands "
            f"separator; pass {option('decimal', '.')} or {option('decimal', ',')}"
        )
    if numbers.words:
        others = survey.filled - numbers.count
        count = "1 cell that is not a number" if others == 1 else f"{others:,} cells that are not"
        return (
            f"column {name!r} has {numbers.count:,} numbers and {count} "
            f"({', '.join(map(repr, numbers.words))}); correct the data, read such a cell as "
            f"missing with {option('missingValues', [numbers.words[0]])}, take the values as "
            f"categories with {option('categoricalCols')}, or leave the column out with "
            f"{option('excludeCols')}"
        )
    if len(survey.units) > 1:
        units = " and ".join(unit or "no unit" for unit in sorted(survey.units))
        return (
            f"column {name!r} mixes numbers with {units}; correct the data or leave the column out"
        )
    return None
