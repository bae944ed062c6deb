"""A table and what its columns hold, whoever reads it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import pyarrow as pa

from sparkproto.core.cells.names import folded_name, unused_name
from sparkproto.core.cells.numbers import MARKS, NumberFormat, missing_levels
from sparkproto.core.messages import collected, option
from sparkproto.io.cells import NumberTally, Survey
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import Conversion
from sparkproto.io.sample import Sample, Wish
from sparkproto.spark import session
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import ROW
from sparkproto.spark.sample.odds import STANDS_FOR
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
    kind: Literal["number", "empty", "text", "vector", "array", "other"]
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

    def as_numbers(self, used: Sequence[Column]) -> set[str]:
        """The plain columns that are `used` so, and the others that lose nothing as numbers."""
        return {column.name for column in used if column.kind not in PACKED} | {
            column.name
            for column in self.columns
            if self.is_exact
            and column.kind == "number"
            and not (column.problem or column.survey.coded or column.survey.units - {""})
        }


class Table(ABC):
    """A file, folder or catalog table. What a `with` block caches of it is released at the end."""

    is_small = False  #: whether it was read on the driver
    is_typed = False  #: whether its columns came with types, as in Parquet

    def __init__(self, options: ReadOptions) -> None:
        self.options, self.source = options, ""
        self.notes: list[str] = []  #: on how it was read
        self._contents: Contents | None = None
        self._blocks: list[ExitStack] = []
        self._kept: tuple[set[str], Rows] | None = None
        self.sample: Sample | None = None  #: see `prepare`

    def __enter__(self) -> Self:
        self._blocks.append(ExitStack())
        return self

    def __exit__(self, *_: object) -> None:
        self._blocks.pop().close()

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
        numbers = (column for column in self.contents().columns if column.kind == "number")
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
        """What all the rows hold."""
        if self._contents is None:
            with self.noting(), about(self.source):
                self._contents = self._survey()
        return self._contents

    def prepare(self, wish: Wish | None) -> None:
        """Get ready for a fit, until the outermost `with` block ends.

        If the driver can hold the `sample` that is wished for, `contents` comes from it. Otherwise
        all the rows are surveyed, and what is read of them is kept for `rows`.
        """
        self._forget_sample()
        with self.noting(), about(self.source):
            self.sample = wish and self._sample(wish)
            if self.sample:
                self._contents = self.sample.contents()
                self._blocks[0].callback(self._forget_sample)
            else:
                self._cache()

    def _sample(self, wish: Wish) -> Sample | None:
        return None

    def _forget_sample(self) -> None:
        if self._contents and not self._contents.is_exact:
            self._contents = None
        self.sample = None

    def _cache(self) -> None:  # noqa: B027 (most tables have nothing to do)
        pass

    def looked_at(self, numeric: set[str], weight: str | None) -> tuple[Rows, str | None]:
        """What a prepared fit looks at, as `rows` has it, and its column of weights."""
        if not self.sample:
            return self.rows(numeric, keep=True), weight
        rows: pa.Table = self.sample.held.rows(numeric)
        rows = rows.append_column(ROW, pa.array(self.sample.numbers))
        if self.sample.stands_for is None:
            return rows, weight
        return with_weights(rows, weight, self.sample.stands_for), STANDS_FOR

    def rows(self, numeric: set[str], keep: bool = False) -> Rows:
        """Every row, with at least the columns named as numbers. With `keep`, see `prepare`."""
        if self._kept and numeric <= self._kept[0]:
            return self._kept[1]
        rows = self._rows(numeric)
        if keep:
            if not isinstance(rows, pa.Table) and not session.is_cached(rows):
                rows = session.keep(rows, self._blocks[0])[0]
            self._kept = numeric, rows
            self._blocks[0].callback(setattr, self, "_kept", None)
        return rows

    @property
    def is_kept(self) -> bool:
        return self._kept is not None or self.sample is not None

    def _rows(self, numeric: Collection[str]) -> Rows:
        return self.frame(numeric)

    def _conversions(self, numeric: Collection[str]) -> dict[int, Conversion]:
        """By the column's place. Where the file has no types, whole numbers become integers."""
        return {
            place: Conversion(
                column.mark,
                self.options.missing,
                not self.is_typed and column.kind == "number" and column.numbers.whole,
                None if self.contents().is_exact else (column.name, column.format().unit),
            )
            for place, column in enumerate(self.contents().columns)
            if column.name in numeric
        }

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
    for column in [] if options.decimal else guessed:
        example = column.survey.unsure[0]
        if column.mark not in example:
            note(
                f"in {column.name!r}, {example!r} was read with a thousands separator; "
                f"{option('decimal')} changes that"
            )
    if measured := [f"{column.name} ({column.unit})" for column in columns if column.unit]:
        note(f"read as numbers with a unit: {', '.join(measured)}")
    in_text = missing_levels(options.missing)
    blanks = {b for c in columns for b in c.survey.blanks if c.kind != "text" or b in in_text}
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
