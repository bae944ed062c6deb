"""Why a column that the user did not name is left out, judged by what its cells hold."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import pyarrow as pa

from sparkproto.auto.columns import cleaning
from sparkproto.auto.columns.cleaning import MOST_NUMBERS_AS_LEVELS
from sparkproto.auto.columns.identifiers import holds_dates, is_identifier
from sparkproto.core.messages import Reason, option
from sparkproto.io.cells import Survey
from sparkproto.io.table import PACKED, Column


def why_unfit(column: Column, rows: int) -> Reason | None:
    """Why a column is not clustered unless it is asked for."""
    survey, numbers = column.survey, column.numbers
    if column.stores == "text":
        count = max(survey.point.count, survey.comma.count)
        if count:
            return Reason("text_with_numbers", [count, survey.filled])
        example = survey.point.words[0]
        return (
            Reason("text_like_numbers", [example])
            if re.match("[-+<>]?[0-9]", example)
            else Reason("text")
        )
    if column.stores in PACKED:
        return Reason("packed", [option("featuresCols")])
    if column.is_date:
        return Reason("dates")
    if column.stores != "number":
        return Reason("empty" if column.stores == "empty" else "not_numeric")
    if is_identifier(column, rows):
        return Reason("identifier")
    # 0.3 and 0.1 + 0.2 differ in the last digit, which scaling would blow up to the whole range.
    is_constant = math.isclose(numbers.low, numbers.high, rel_tol=0 if numbers.whole else 1e-13)
    return Reason("constant") if is_constant and not column.problem else None


def may_be_ticks(column: Column, rows: int) -> bool:
    numbers = column.numbers
    return not column.problem and numbers.low == numbers.high == 1 and numbers.count < rows


def why_unfit_as_category(column: Column) -> Reason | None:
    if holds_dates(column):
        return Reason("dates")
    if _has_many_numbers(column.survey):
        return why_unfit(column, 0)
    measures = column.survey.measures
    # "1st" and "2nd", or "1 year" and "6 months", are levels. "39.1 mm" and "3.9 cm" are not.
    if measures and 2 * measures.filled >= column.survey.filled and _has_many_numbers(measures):
        return Reason("mixed_units")
    return None


def _has_many_numbers(survey: Survey) -> bool:
    numbers = max(survey.point, survey.comma, key=lambda reading: reading.count)
    has_few = numbers.whole and numbers.distinct.count <= MOST_NUMBERS_AS_LEVELS
    return not has_few and numbers.count > MOST_NUMBERS_AS_LEVELS


def holds_odd_cells(column: Column) -> bool:
    return column.is_settled and bool(column.problem or column.numbers.has_infinity)


def despite_odd_cells(
    column: Column, cells: pa.Array, takes_levels: bool
) -> tuple[Column, Reason | None]:
    """A column of numbers that also has words, infinity or several units, as it is to be read."""
    if not column.problem:
        cleaning.note_infinity(column)
        return column, None
    if not column.numbers.words:
        return column, Reason("mixed_units")
    if takes_levels and cleaning.are_bands(column, cells):
        return cleaning.as_text(column), None
    if cleaning.has_odd_cells(column):
        cleaning.note_odd_cells(column, as_levels=False)
        return replace(column, problem=None), None
    if takes_levels and cleaning.has_few_numbers(column):
        cleaning.note_odd_cells(column, as_levels=True)
        return cleaning.as_text(column), None
    return column, why_unfit(cleaning.as_text(column), 0)
