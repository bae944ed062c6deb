"""Tells the rows of data from the totals, averages and footnotes among and below them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.core.cells.numbers import MARKS, is_number
from sparkproto.core.messages import option
from sparkproto.io.header_rows import Heading, Line, listed
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.record_batches import numbers_among

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_AVERAGE = re.compile(r"(average|avg\.?|mean|mittelwert|durchschnitt):?", re.IGNORECASE)
#: Such as "Subtotal: North", or "North Total" as Excel has it. Java reads it as Python does.
SUBTOTAL = r"(?i)^\s*(?:(?:.* )?(?:sub[- ]?total|zwischensumme)\b.*|(?:.* )?total:?)\s*$"
#: The last rows, which show what a row of data looks like. A large file's end has as many.
_NEARBY_ROWS = 150
#: Among fewer rows, one may be the others' mean or sum by chance.
_FEWEST_ROWS = 5
#: A blank sets a row apart in a column that is filled in this share of the rows.
_USUALLY_FILLED = 0.9
#: A whole number is taken for a rounded mean only so near it. A rating of 3 is not the mean 3.2.
_WHOLE_TOLERANCE = 0.005


class Tally(NamedTuple):
    """The numbers in a column."""

    total: float
    filled: int
    low: float
    high: float


class Subtotals(NamedTuple):
    """What a table's rows of subtotals look like."""

    label: int  #: the place of the cell that matches `SUBTOTAL`
    blanks: list[int]  #: the places that are empty in all of them

    def has(self, line: Line) -> bool:
        is_labelled = re.match(SUBTOTAL, line.cells[self.label])
        return bool(is_labelled) and not any(line.cells[place] for place in self.blanks)


def body_of(lines: Sequence[Line], heading: Heading, options: ReadOptions) -> list[Line]:
    """The rows of data, all as wide as the header."""
    width = len(heading.names)
    body = [line for line in lines[len(heading.lines) :] if list(line.cells) != heading.row]
    body = body[: len(body) - len(footer_of(body, width, options))]
    if not body:
        raise ValueError("the file has a header but no rows")
    for line in body:
        if any(line.cells[width:]):
            raise ValueError(
                f"line {line.number} has {len(line.cells)} fields where {width} are expected; "
                f"{layout_advice()}"
            )
    short = {line.number for line in body if len(line.cells) < width}
    body = [padded(line, width) for line in body]
    if not options.keeps_totals:
        body = _without_totals(body)
    if short := short.intersection(line.number for line in body):
        note(f"{describe_short(len(short), width)} (first on line {min(short)})")
    return body


def _without_totals(body: list[Line]) -> list[Line]:
    if subtotals := subtotals_in(body):
        body = [line for line in body if not subtotals.has(line)]
    if marks := may_sum_up(body):
        columns = {place: _numbers(body, place, mark) for place, mark in marks.items()}
        known = {place: values[~np.isnan(values)] for place, values in columns.items()}
        tallies = {j: Tally(v.sum(), len(v), v.min(), v.max()) for j, v in known.items()}
        if sums_up(body[-1], marks, tallies):
            return body[:-1]
    return body


def padded(line: Line, width: int) -> Line:
    if len(line.cells) == width:
        return line
    cells, given = ([*own, *[""] * width][:width] for own in (line.cells, line.given))
    return Line(line.number, cells, given)


def layout_advice() -> str:
    """For a row with too many fields."""
    return (
        f"quote values that hold the separator, or pass {option('delimiter')} or "
        f"{option('headerLine')}"
    )


def describe_short(count: int, width: int) -> str:
    rows = "1 row has" if count == 1 else f"{count:,} rows have"
    return f"{rows} fewer than {width} fields; the last ones were read as missing"


def footer_of(last: Sequence[Line], width: int, options: ReadOptions) -> Sequence[Line]:
    """The footnotes among the `last` lines of a table, and a row labelled as the total."""
    end = len(last)
    while end > 1 and width > 1 and _is_remark(last[end - 1]):
        end -= 1
    # A row with only its first cell filled is data, unless it is set apart from the table.
    while end < len(last) and len(last[end].cells) > 1 and not _follows_gap(last, end):
        end += 1
    advice = ""
    if end > 2 and not options.keeps_totals:
        labels = [next(filter(None, line.cells)) for line in last[:end][-_NEARBY_ROWS:]]
        if _TOTAL.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1:
            end -= 1
            advice = f"; {option('keepTotals')} reads a total as data"
    if footer := last[end:]:
        note(f"skipped {listed(footer)}, below the data{advice}")
    return footer


def subtotals_in(rows: Sequence[Line], is_cut: bool = False) -> Subtotals | None:
    """A label is not enough: most such rows must add up, or lack what the other rows have.

    If the rows are `is_cut` from a larger table, the first subtotal may have more rows above it.
    """
    found = [
        (at, place)
        for at, line in enumerate(rows)
        if re.search("total|zwischensumme", "".join(line.cells).lower())
        for place, cell in enumerate(line.cells)
        if re.match(SUBTOTAL, cell)
    ]
    if not found:
        return None
    label = Counter(place for _, place in found).most_common(1)[0][0]
    ends = [at for at, place in found if place == label]
    others = [line for line in rows if not re.match(SUBTOTAL, line.cells[label])]
    usual = _usually_filled(others[-_NEARBY_ROWS:])
    # The first ones are enough to judge by.
    judged = list(zip([-1, *ends], ends[:_NEARBY_ROWS], strict=False))
    proven = [
        rows[end]
        for above, end in judged
        if _is_bare_subtotal(rows[end], label, usual)
        or _adds_up(rows[above + 1 : end + 1], is_cut and above < 0)
    ]
    if 2 * len(proven) < len(judged):
        return None
    note(
        f"skipped the rows of subtotals, such as {proven[0].cells[label][:40]!r}; "
        f"{option('keepTotals')} reads them as data"
    )
    return Subtotals(label, [j for j in usual if not any(line.cells[j] for line in proven)])


def may_sum_up(rows: Sequence[Line]) -> dict[int, str]:
    """If the last row looks like averages or totals, the decimal mark of each of its numbers."""
    if len(rows) <= _FEWEST_ROWS:
        return {}
    nearby, last = rows[-_NEARBY_ROWS:], rows[-1].cells
    words = [cell for cell in last if cell and not is_number(cell)]
    if words:
        is_apart = len(words) == 1 and bool(_AVERAGE.fullmatch(words[0]))
    else:
        is_apart = not all(last[place] for place in _usually_filled(nearby[:-1]))
    places = [j for j, cell in enumerate(last) if is_apart and is_number(cell)]
    marks = {place: _mark(nearby, place) for place in places}
    is_read = all(np.isfinite(_numbers(rows[-1:], j, mark)[0]) for j, mark in marks.items())
    return marks if is_read else {}


def sums_up(line: Line, marks: Mapping[int, str], tallies: Mapping[int, Tally]) -> bool:
    """Whether each of its numbers is its column's mean or sum. The `tallies` count the line too."""
    for place, mark in marks.items():
        value, tally = _numbers([line], place, mark)[0], tallies[place]
        if tally.filled <= _FEWEST_ROWS:
            return False
        total = tally.total - value
        figures = total, total / (tally.filled - 1)
        if not any(_is_rounded(line.cells[place], mark, value, exact) for exact in figures):
            return False
    if all(tallies[place].low == tallies[place].high for place in marks):
        return False
    note(
        f"skipped {listed([line])}, which holds the averages or totals of the rows above; "
        f"{option('keepTotals')} reads it as data"
    )
    return True


def _is_bare_subtotal(line: Line, label: int, usual: Sequence[int]) -> bool:
    """A firm may be called "Total", so that word counts only where the numbers add up."""
    is_plain = re.search(r"(?i)sub[- ]?total|zwischensumme", line.cells[label])
    return bool(is_plain) and not all(line.cells[place] for place in usual)


def _adds_up(run: Sequence[Line], is_cut: bool) -> bool:
    """Whether at least half of the last row's numbers are the sums of the rows above it."""
    agree = []
    for place, cell in enumerate(run[-1].cells):
        if len(run) > 2 and is_number(cell):
            mark = _mark(run, place)
            *above, value = _numbers(run, place, mark)
            total = float(np.nansum(above))
            is_more = is_cut and value > np.nansum(np.abs(above)) > 0
            agree.append(is_more or (total != 0 and _is_rounded(cell, mark, value, total)))
    return 2 * sum(agree) >= len(agree) > 0


def _is_rounded(cell: str, mark: str, value: float, exact: float) -> bool:
    """Whether the `cell`, which reads as `value`, is the `exact` figure to its own digits."""
    decimals = re.search(f"[{mark}]([0-9]+)", cell)
    slack = 0.5 * 10.0 ** -len(decimals[1]) if decimals else min(0.5, _WHOLE_TOLERANCE * abs(exact))
    return bool(np.isclose(value, exact, rtol=1e-9, atol=slack))


def _usually_filled(rows: Sequence[Line]) -> list[int]:
    columns = enumerate(zip(*(line.cells for line in rows), strict=True))
    return [j for j, cells in columns if sum(map(bool, cells)) >= _USUALLY_FILLED * len(rows)]


def _mark(rows: Sequence[Line], place: int) -> str:
    """The decimal mark under which more of a column's cells are numbers."""
    return min(MARKS, key=lambda mark: np.isnan(_numbers(rows, place, mark)).sum())


def _numbers(rows: Sequence[Line], place: int, mark: str) -> Array:
    cells = pa.array([line.cells[place] for line in rows], pa.string())
    return np.asarray(numbers_among(cells, mark))


def _is_remark(line: Line) -> bool:
    return not any(line.cells[1:]) and not is_number(line.cells[0])


def _follows_gap(body: Sequence[Line], place: int) -> bool:
    return body[place].number > body[place - 1].number + 1
