"""What the commands know about a table, whoever reads it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

from sparkproto.tables.options import ReadOptions
from sparkproto.tables.record_batches import Conversions
from sparkproto.tables.text.cells import MARKS, Reading, Survey

if TYPE_CHECKING:
    import pyarrow as pa
    from pyspark.sql import DataFrame, SparkSession

    from sparkproto.tables.row_groups import RowGroups

#: Starts Spark when it is first called.
GetSpark: TypeAlias = "Callable[[], SparkSession]"


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["number", "empty", "text", "vector", "array", "other"]
    survey: Survey = Survey()  # noqa: RUF009
    mark: str = "."
    #: Why a column of numbers cannot be read as it stands, with the way out.
    problem: str | None = None
    unit: str | None = None  #: the word that every number was typed with, such as "mm"

    @property
    def numbers(self) -> Reading:
        return self.survey.under(self.mark)


@dataclass(frozen=True)
class Contents:
    rows: int
    columns: list[Column]


class Table(ABC):
    """A file, folder or catalog table."""

    is_small = False  #: whether it was read on the driver
    is_typed = False  #: whether its columns came with types, as in Parquet

    def preview(self) -> list[Column] | None:
        """The columns as the first rows show them, where that takes no Spark."""
        return None

    @abstractmethod
    def contents(self) -> Contents:
        """What all the rows hold."""

    def row_groups(self) -> RowGroups | None:
        """Where the rows lie, if Spark's tasks can read them there with Arrow."""
        return None

    def cache(self, cleanup: ExitStack) -> None:  # noqa: B027 (most tables have nothing to do)
        """Keep what `contents` reads for `frame`, until `cleanup` closes."""

    def arrow(self, columns: Sequence[Column], numeric: Collection[str]) -> pa.Table:
        """The rows of `frame`, without Spark."""
        raise TypeError("only a small table is held on the driver")

    @abstractmethod
    def frame(self, columns: Sequence[Column], numeric: Collection[str]) -> DataFrame:
        """Every row. Of the `columns` that `contents` gave, those named become numbers."""


def decimal_marks(columns: Sequence[Column], numeric: Collection[str]) -> dict[str, str]:
    return {column.name: column.mark for column in columns if column.name in numeric}


def conversions(columns: Sequence[Column], numeric: Collection[str]) -> Conversions:
    return {
        place: (column.mark, column.numbers.whole and column.kind == "number")
        for place, column in enumerate(columns)
        if column.name in numeric
    }


def classify(
    names: Sequence[str],
    surveys: Sequence[Survey | None],
    options: ReadOptions,
    delimiter: str | None = None,
) -> list[Column]:
    """Tell numbers from text, and settle each column's decimal mark. None is neither."""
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
        if survey is None or not survey.filled:
            column = Column(name, "other" if survey is None else "empty")
        elif not _is_numeric(survey):
            column = Column(name, "text", survey)
        else:
            mark = options.decimal or own or _assumed_mark(survey, evidence, delimiter)
            column = Column(name, "number", survey, mark or ".", unit=unit)
            column = replace(column, problem=_problem(column, is_settled=mark is not None))
        columns.append(column)
    return columns


def note_conventions(columns: Sequence[Column], options: ReadOptions) -> None:
    """Say how the numbers in use were read, where another reading was possible."""
    if any(column.mark == "," for column in columns) and not options.decimal:
        options.note("numbers were read with a decimal comma")
    guessed = [c for c in columns if c.survey.unsure and not _shown_mark(c.survey)]
    for column in [] if options.decimal else guessed:
        example = column.survey.unsure[0]
        if column.mark not in example:
            options.note(
                f"in {column.name!r}, {example!r} was read with a thousands separator; "
                "--decimal changes that"
            )
    if measured := [f"{column.name} ({column.unit})" for column in columns if column.unit]:
        options.note(f"read as numbers with a unit: {', '.join(measured)}")
    blanks = sorted({blank for column in columns for blank in column.survey.blanks})
    if blanks:
        options.note(f"read as missing: {', '.join(map(repr, blanks))}")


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


def _assumed_mark(survey: Survey, evidence: set[str | None], delimiter: str | None) -> str | None:
    """For a column whose cells all read either way, such as 3,750. None if nothing settles it."""
    if not survey.unsure:
        return "."
    if len(evidence) == 1:
        return next(iter(evidence))
    has_comma = any("," in example for example in survey.unsure)
    return None if has_comma or delimiter == ";" else "."


def _problem(column: Column, is_settled: bool) -> str | None:
    name, survey, numbers = column.name, column.survey, column.numbers
    if not is_settled:
        return (
            f"in column {name!r}, {survey.unsure[0]!r} may have a decimal mark or a thousands "
            "separator; pass --decimal . or --decimal ,"
        )
    if numbers.words:
        others = survey.filled - numbers.count
        count = "1 cell that is not a number" if others == 1 else f"{others:,} cells that are not"
        return (
            f"column {name!r} has {numbers.count:,} numbers and {count} "
            f"({', '.join(map(repr, numbers.words))}); mend the file, read such a cell as missing "
            f"with --na {numbers.words[0]!r}, take the values as categories with --categorical, "
            "or leave the column out with --exclude"
        )
    if len(survey.units) > 1:
        units = " and ".join(unit or "no unit" for unit in sorted(survey.units))
        return f"column {name!r} mixes numbers with {units}; mend the file or leave the column out"
    return None
