"""Finds the table in a grid of cells: its header, and the titles and units around that."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import NamedTuple

from sparkproto.core.cells.names import unused_name
from sparkproto.core.cells.numbers import MISSING, is_number
from sparkproto.core.messages import counted, option
from sparkproto.io.options import ReadOptions, note

#: The lines of titles that may stand above a header.
MOST_TITLE_LINES = 20
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_YEAR = re.compile("(19|20)[0-9]{2}")
#: What SurveyMonkey writes under a question that has no parts.
_PLACEHOLDERS = {"", "response", "open-ended response"}


#: Spark plans a query in time that grows with every column, whether it is clustered or not.
MAX_TABLE_COLUMNS = 10_000
#: The corner of the table that shows its layout. More would only slow the guess.
_LAYOUT_ROWS = 200
#: Likewise across.
_LAYOUT_COLUMNS = 200
#: A column whose values come so many times each, on average, has few others to come.
_LEAST_REPEATS = 3
#: A scale from 0 to 10 has so many answers. A column with more holds measurements.
_MOST_ANSWERS = 11


class SurveyHeader(NamedTuple):
    names: list[str]
    first: int  #: the place of its first row
    end: int  #: the place of the first row of data
    note: str


def survey_header(rows: Sequence[Sequence[str]]) -> SurveyHeader | None:
    """The header at the top of `rows`, or under their titles, if it is a survey tool's."""
    for place, row in enumerate(rows[1:MOST_TITLE_LINES], 1):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > len(row):
            note = "skipped the question texts and import ids under the names of a Qualtrics export"
            first = max(place - 2, 0)
            return SurveyHeader(list(rows[first]), first, place + 1, note)
    for first, row in enumerate(rows[: min(MOST_TITLE_LINES, len(rows) - 2)]):
        if names := _questions_and_parts(row, rows[first + 1], rows[first + 2 :]):
            note = "took the names from two rows: questions, and their parts"
            return SurveyHeader(names, first, first + 2, note)
        if 2 * sum(map(bool, row)) > len(rows[-1]):  # Too full for a title.
            break
    return None


def _questions_and_parts(
    upper: Sequence[str], lower: Sequence[str], below: Sequence[Sequence[str]]
) -> list[str] | None:
    """A question stands above its first part, and the respondent's id has nothing under it."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    has_id = (
        bool(upper[0]) and not lower[0] and sum(bool(row[0]) for row in below) > 0.8 * len(below)
    )
    has_parts = any(part and not question for question, part in pairs)
    has_placeholder = any(part and part.lower() in _PLACEHOLDERS for part in lower)
    # A year may name a group or a part, unless the column holds years.
    has_values = any(
        is_number(cell) and (not _YEAR.fullmatch(cell) or _YEAR.fullmatch(under))
        for row in (upper, lower)
        for cell, under in zip_longest(row, below[0], fillvalue="")
    )
    if not has_id or not (has_parts or has_placeholder) or has_values:
        return None
    names, group = [], ""
    for question, part in pairs:
        if question:
            group = question if part else ""
        elif part and not group:
            return None  # A title above a header whose first column has no name.
        is_plain = part.lower() in _PLACEHOLDERS
        names.append(question if is_plain else f"{group}: {part}")
    return names


class Line(NamedTuple):
    number: int  #: in the file or sheet, from 1; negative if it is counted from the end
    cells: Sequence[str]  #: trimmed
    given: Sequence[str] = ()  #: the same with their spaces, in a file of text


@dataclass(frozen=True)
class Heading:
    names: list[str]  #: with "" for a column that has none
    row: list[str]  #: the line of names as it is written, by which a repeat of it is known
    lines: list[Line]  #: all that stands above the data


def refuse_width(width: int) -> None:
    if width > MAX_TABLE_COLUMNS:
        raise ValueError(
            f"the table has {width:,} columns, past the limit of {MAX_TABLE_COLUMNS:,}; "
            "save the ones you need in a narrower file"
        )


def find_heading(lines: Sequence[Line], options: ReadOptions) -> Heading:
    """`lines` are the first of the file, without the blank ones."""
    if not lines:
        raise ValueError("the file is empty")
    place = _given_place(lines, options.header_line) if options.header_line else 0
    first_rows = [line.cells for line in lines[place : place + _LAYOUT_ROWS]]
    if options.header_line != 0 and (survey := survey_header(first_rows)):
        note(survey.note)
        return _heading(lines, survey.names, lines[place + survey.first], place + survey.end)
    top = _with_corner(lines[: place + _LAYOUT_ROWS], place)
    header, start = (top[place], place + 1) if options.header_line else (None, 0)
    if options.header_line is None:
        header, start = _guess(top, options)
    written = lines[top.index(header)] if header else None
    if header is not written:
        note(
            "the header has one name too few, so the first column was taken for the names of the "
            "rows, as R writes them; if it is not, give it a name"
        )
    heading = _heading(lines, header.cells if header else None, written, start)
    skipped = [line for line in lines[:start] if line is not written]
    if skipped and options.header_line is None:
        note(f"skipped {listed(skipped)}, above the data; {option('headerLine')} sets the header")
    if header is None and options.header_line is None:
        note("found no header, so the columns are named column1, column2, ...")
    return heading


def _with_corner(lines: Sequence[Line], start: int) -> list[Line]:
    """R writes no name above the names of the rows, which all differ. This adds an empty one."""
    width = _usual_width(lines[start:])
    first = next((i for i in range(start, len(lines)) if len(lines[i].cells) == width), start)
    rows = [line.cells for line in lines[first:] if len(line.cells) == width]
    # Above two columns, one name may be a title, or stand above numbers with a decimal comma.
    if first == start or width < 3:
        return list(lines)
    above = lines[first - 1]
    lacks_one = len(above.cells) == width - 1 and all(above.cells)
    are_names = len({row[0] for row in rows} - {""}) == len(rows) > 1
    is_next = lines[first].number == above.number + 1
    if not (lacks_one and is_next and are_names and any(row[-1] for row in rows)):
        return list(lines)
    return [*lines[: first - 1], above._replace(cells=["", *above.cells]), *lines[first:]]


def _given_place(lines: Sequence[Line], number: int) -> int:
    for place, line in enumerate(lines):
        if line.number == number:
            return place
    raise ValueError(f"{option('headerLine')} is {number}, but that line is empty")


def _heading(
    lines: Sequence[Line], names: Sequence[str] | None, header: Line | None, start: int
) -> Heading:
    if start == len(lines):
        raise ValueError("the file has a header but no rows")
    names = names or [""] * _usual_width(lines[start : start + _LAYOUT_ROWS])
    refuse_width(len(names))
    return Heading(list(names), list(header.cells if header else names), list(lines[:start]))


def distinct_names(names: Iterable[str]) -> list[str]:
    """Names that Spark, which ignores case, can tell apart."""
    written = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    reserved, seen, result = {name.lower() for name in written}, set[str](), []
    for place, name in enumerate(written, 1):
        if not name or name.lower() in seen:
            repeated, name = name, name or f"column{place}"
            name = unused_name(name, reserved) if name.lower() in reserved else name
            if repeated:
                note(f"two columns are named {repeated!r}; the later one is now {name!r}")
        reserved.add(name.lower())
        seen.add(name.lower())
        result.append(name)
    return result


def _guess(lines: Sequence[Line], options: ReadOptions) -> tuple[Line | None, int]:
    """The header and the place of the first row. A header has words where rows have numbers."""
    blanks = {*MISSING, *options.missing}
    rows = [
        [_kind(cell, blanks) for cell in line.cells[:_LAYOUT_COLUMNS]] for line in lines
    ]  # "n" for a number, "w" for a word, "" for a missing value
    width = min(_usual_width(lines), _LAYOUT_COLUMNS)
    later = [row for row in rows[len(rows) // 2 :] if len(row) >= width] or rows[-1:]
    counts = [Counter(row[j] for row in later if j < len(row)) for j in range(width)]
    numeric = [j for j, count in enumerate(counts) if count["n"] and count["n"] >= count["w"]]
    used = [j for j, count in enumerate(counts) if count["n"] or count["w"]]
    if not numeric:
        # The corner above the rows' own names is often empty.
        corners = [len(line.cells) > 2 and not line.cells[0] for line in lines[:MOST_TITLE_LINES]]
        start = max(range(len(corners)), key=lambda i: _variety(lines[i]) + corners[i])
        return lines[start], start + 1

    def among_numeric(i: int, kind: str) -> int:
        return sum(rows[i][j] == kind for j in numeric if j < len(rows[i]))

    def is_full(i: int) -> bool:
        return 2 * sum(map(bool, lines[i].cells)) > len(used)

    def is_data(i: int) -> bool:
        return is_full(i) and among_numeric(i, "n") > among_numeric(i, "w")

    def holds_units(i: int) -> bool:
        """Words above numbers, and no number but a scale such as 1000. Or else only dashes."""
        cells, words = lines[i].cells, among_numeric(i, "w")
        if not words:
            has_blank = not all(cells[j] for j in used if j < len(cells))
            return has_blank and not "".join(cells).strip("-–—")
        if any(is_number(cell) and not re.fullmatch("10*", cell) for cell in cells):
            return False
        # One word may be a bad cell in a row of data. That row would have a known level or a name.
        texts = [j for j, kind in enumerate(rows[i]) if kind == "w" and j not in numeric]
        is_alone = "n" not in rows[i] and all(
            _is_foreign(cells[j], lines[first:], j) for j in texts
        )
        return words > 1 or is_alone

    first = next(filter(is_data, range(len(lines))), len(lines))
    labels = [i for i in range(first) if among_numeric(i, "w") >= max(among_numeric(i, "n"), 1)]
    labels = [i for i in labels if is_full(i) or (i == first - 1 and _variety(lines[i]) > 1)]
    if labels:
        # Of names, group names above them and units below them, the names differ the most.
        chosen = labels[0]
        for i in labels[1:]:
            is_apart = lines[i].number - lines[chosen].number > i - chosen
            if _variety(lines[i]) + is_apart > _variety(lines[chosen]):
                chosen = i
        start = chosen + 1
        while start < first < len(lines) and holds_units(start):
            start += 1
        return lines[chosen], start
    # No row of words: the names are numbers, or there are none.
    wide = [i for i in range(first) if len(rows[i]) >= width]
    start = next((i for i in wide if is_full(i) or among_numeric(i, "n")), first)
    start = min(start, len(lines) - 1)
    if start and len(lines[start - 1].cells) == 1 and width == 2:
        raise ValueError(
            f"line {lines[start - 1].number} may be a title above two columns, or the header of "
            f"one with decimal commas; for one column pass {option('delimiter', ';')}, or else "
            "delete the line"
        )
    top, below = lines[start].cells, lines[start + 1 :]
    if _is_above_decimals(top, below, blanks) or _is_above_answers(top, below):
        note(
            f"line {lines[start].number} was taken for the header, though it holds numbers; "
            f"{option('headerLine', 0)} reads it as data"
        )
        return lines[start], start + 1
    pair = [
        [line.cells[j] for j in numeric if j < len(line.cells)] for line in lines[start : start + 2]
    ]
    if _numbers_are_names(pair[0], pair[-1], blanks, lines[start].number):
        return lines[start], start + 1
    return None, start


def _is_above_decimals(first: Sequence[str], below: Sequence[Line], blanks: set[str]) -> bool:
    """As in `time,40,50`: a word above digits, and whole numbers only above fractions."""

    def is_mostly(pattern: str, place: int) -> bool:
        cells = [c for line in below for c in line.cells[place : place + 1] if c not in blanks]
        return 2 * sum(bool(re.match(pattern, cell)) for cell in cells) > len(cells)

    kinds = [_kind(cell, blanks) for cell in first[:_LAYOUT_COLUMNS]]
    words = [j for j, kind in enumerate(kinds) if kind == "w" and first[j][0].isalpha()]
    numbers = [j for j, kind in enumerate(kinds) if kind == "n"]
    return (
        bool(numbers)
        and any(is_mostly("[-+]?[0-9]", j) for j in words)
        and all(first[j].isdigit() and is_mostly("[-+]?[0-9]*[.,][0-9]", j) for j in numbers)
    )


def _is_above_answers(first: Sequence[str], below: Sequence[Line]) -> bool:
    """As in `name,party,1,4,5,9` above votes: different whole numbers that their columns lack."""
    first = first[:_LAYOUT_COLUMNS]
    numbers = [j for j, cell in enumerate(first) if is_number(cell)]
    if len(set(first)) < len(first) or not all(first[j].isdigit() for j in numbers):
        return False
    words = [j for j, cell in enumerate(first) if cell and j not in numbers]
    if any(first[j] in _column(below, j) for j in words):
        return False
    scales = [j for j in numbers if len(set(_column(below, j))) <= _MOST_ANSWERS]
    foreign = sum(_is_foreign(first[j], below, j) for j in scales)
    return foreign > 1 and 2 * foreign >= len(numbers)


def _is_foreign(cell: str, rows: Sequence[Line], place: int) -> bool:
    """Whether a column keeps to a few values, of which the `cell` is none."""
    cells = _column(rows, place)
    return cell not in cells and 0 < _LEAST_REPEATS * len(set(cells)) <= len(cells)


def _column(rows: Sequence[Line], place: int) -> list[str]:
    return [line.cells[place] for line in rows if place < len(line.cells) and line.cells[place]]


def _numbers_are_names(
    first: Sequence[str], second: Sequence[str], blanks: set[str], line: int
) -> bool:
    """Years, or the 0, 1, 2 that pandas writes, make a header. A mere hint of one is an error."""

    def series(cells: Sequence[str]) -> list[int]:
        numbers = [cell for cell in cells if is_number(cell)]
        is_plain = all(re.fullmatch("[0-9]{1,9}", cell) for cell in numbers)
        values = [int(cell) for cell in numbers] if is_plain else []
        return values if len(values) > 1 and all(a < b for a, b in pairwise(values)) else []

    values, has_word = series(first), any(_kind(cell, blanks) == "w" for cell in first)
    steps = {b - a for a, b in pairwise(values)}
    are_years = [bool(v) and v[0] >= 1800 and v[-1] <= 2100 for v in (values, series(second))]
    if are_years == [True, False] or (has_word and len(steps) == 1 and len(values) > 2):
        return True
    is_counting = steps == {1} and values[0] == 0
    if is_counting and any(re.search("[.,]", cell) for cell in second):
        return True
    if has_word or (len(steps) == 1 and (len(values) > 2 or is_counting) and not series(second)):
        raise ValueError(
            f"line {line} may be the header or a row of data; pass {option('headerLine', line)} "
            f"or {option('headerLine', 0)}"
        )
    return False


def _kind(cell: str, blanks: set[str]) -> str:
    return "" if cell in blanks else "n" if is_number(cell) else "w"


def _usual_width(lines: Sequence[Line]) -> int:
    counts = Counter(len(line.cells) for line in lines)
    return max(counts, key=lambda width: (counts[width], width))


def _variety(line: Line) -> int:
    return len(set(line.cells) - {""})


def listed(lines: Sequence[Line]) -> str:
    first = " ".join(cell for cell in lines[0].cells if cell)[:40]
    if lines[0].number < 0:
        return f"{counted(len(lines), 'line')} at the end ({first!r})"
    if len(lines) == 1:
        return f"line {lines[0].number} ({first!r})"
    return f"{len(lines)} lines from line {lines[0].number} ({first!r})"
