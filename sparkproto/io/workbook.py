"""Excel workbooks, which Spark has no reader for."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from sparkproto.core.cells import numbers
from sparkproto.core.messages import ReadingWarning, counted, muted, option
from sparkproto.io import header_rows
from sparkproto.io.body_rows import body_of
from sparkproto.io.header_rows import Line
from sparkproto.io.on_driver import HeldTable, as_column, as_given, as_text, held_as_text
from sparkproto.io.options import ReadOptions, note
from sparkproto.io.table import GetSpark

_STRICT = b"purl.oclc.org/ooxml/spreadsheetml/main"
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")
#: The first column, the first row, the last column and the last row, each counted from 1.
Region = tuple[int, int, int, int]


def read_xlsx(data: bytes, options: ReadOptions, spark: GetSpark) -> HeldTable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        book = _opened(data)
    sheet, values = _chosen_sheet(book, options)
    width = max(map(len, values), default=0)
    grid = [[*row, *[None] * (width - len(row))] for row in values]
    texts = ([as_text(value, options) for value in row] for row in grid)
    # Titles, group names and footnotes are told by their empty cells, so they are found first.
    lines = [Line(number, row) for number, row in enumerate(texts, 1) if any(row)]
    heading = header_rows.find_heading(lines, options)
    body = [line.number for line in body_of(lines, heading, options)]
    above = heading.lines[-1].number if heading.lines else 0
    names, filled = list(heading.names), 0
    for left, top, right, bottom in _merged_regions(sheet):
        value = grid[top - 1][left - 1] if top <= len(grid) and left <= width else None
        places = range(left - 1, min(right, width))
        is_banner = top == bottom and len(places) == width and isinstance(value, str)
        if value is None or is_banner:
            continue
        if top > above:
            filled += top <= body[-1]
            for row in grid[top - 1 : bottom]:
                row[places.start : places.stop] = [value] * len(places)
        elif bottom >= above:
            for place in places:
                names[place] = names[place] or as_text(value, options)
    if filled:
        note(f"each cell of {counted(filled, 'merged region')} was given the region's value")
    columns = list(zip(*(grid[number - 1] for number in body), strict=True))
    arrays = [as_column(column, options) for column in columns]
    with muted(ReadingWarning):
        kinds = zip(header_rows.distinct_names(names), columns, strict=True)
    dated = [n for n, cells in kinds if set(map(type, cells)) - {type(None)} == {datetime}]
    options = replace(options, declared=dict.fromkeys(dated, "date"))
    return held_as_text(names, arrays, list(map(as_given, columns, arrays)), options, spark)


def _opened(data: bytes) -> Any:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [name for name in archive.namelist() if name.endswith("/workbook.xml")]
            if not any(_STRICT in archive.read(name) for name in parts):
                return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # A damaged workbook fails in many ways.
        raise ValueError(
            f"the file is not a readable xlsx workbook ({error}); unpack it or save it as CSV"
        ) from None
    raise ValueError(
        'the workbook is in Strict Open XML; save it as a plain "Excel Workbook" or as CSV'
    )


def _chosen_sheet(book: Any, options: ReadOptions) -> tuple[Any, list[Sequence[Any]]]:
    """The first sheet that has rows of numbers, which a cover sheet has not, and its rows."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if options.sheet is not None:
        sheets = [sheet for sheet in book.worksheets if sheet.title == options.sheet]
        if not sheets:
            raise ValueError(f"there is no sheet {options.sheet!r}; the sheets are {titles}")
    chosen: tuple[Any, list[Sequence[Any]]] = None, []
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs record them wrongly, which would lose rows.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = [_without_empty_end(row) for row in sheet.iter_rows(values_only=True)]
        numeric = (any(numbers.is_number(as_text(v, options)) for v in row) for row in rows[:200])
        has_numbers = sum(numeric) > 1
        chosen = (sheet, rows) if has_numbers or not any(chosen[1]) else chosen
        if has_numbers:
            break
    if len(sheets) > 1:
        note(f"read sheet {chosen[0].title!r} of {titles}; {option('sheet')} takes another")
    return chosen


def _without_empty_end(row: Sequence[Any]) -> Sequence[Any]:
    return row[: max((place for place, value in enumerate(row, 1) if value is not None), default=0)]


def _merged_regions(sheet: Any) -> Iterator[Region]:
    """openpyxl lists them only if it loads every cell as an object, in many times the memory."""
    from openpyxl.utils import range_boundaries

    found: dict[bytes, None] = {}
    with sheet._get_source() as source:
        chunk = b""
        while more := source.read(1 << 20):
            chunk = chunk[-100:] + more
            found |= dict.fromkeys(_MERGED.findall(chunk) if b"mergeCell" in chunk else ())
    return (range_boundaries(cells.decode()) for cells in found)
