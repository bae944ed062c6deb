"""CSV, TSV and their relatives: from text to lines of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from sparkproto.core.cells.numbers import is_number
from sparkproto.io.header_rows import Line
from sparkproto.io.options import ReadOptions

#: The comma comes last, as it also turns up inside the numbers of files that use another.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200


def split(text: str, options: ReadOptions, is_whole: bool = True) -> tuple[list[Line], str]:
    """The lines that are not blank, and the delimiter. Unless `is_whole`, the last is dropped."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    declared = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
    delimiter = options.delimiter or (declared[1] if declared else _sniff(text))
    lines = list(_lines(text, delimiter))
    if not is_whole:
        return lines[:-1] or lines, delimiter
    if '"' in text:
        _refuse_open_quote(text, delimiter, lines)
    return lines, delimiter


def from_a_row(end: str) -> str:
    """The `end` of a file from its first line that does not start inside quotes."""
    lines, quotes = io.StringIO(end, newline=""), end.count('"')
    while quotes % 2:
        quotes -= next(lines).count('"')
    return lines.read()


def is_spaced(text: str, delimiter: str) -> bool:
    """Whether a space follows every delimiter, or stands between one and an opening quote."""
    is_style = text.count(delimiter) == text.count(f"{delimiter} ")
    return is_style or bool(re.search(f'{re.escape(delimiter)} +"[^"{re.escape(delimiter)}]', text))


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    physical = io.StringIO(text, newline="")
    record: list[str] = []

    def source() -> Iterator[str]:
        for line in physical:
            record.append(line)
            yield line.strip() if delimiter == " " else line

    # The spaces are skipped so that a quote after them still opens a field.
    reader, number = csv.reader(source(), delimiter=delimiter, skipinitialspace=True), 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            if any(line[0] == " " or f"{delimiter} " in line for line in record):
                spaced = next(csv.reader(record, delimiter=delimiter))
                row = spaced if [cell.strip() for cell in spaced] == cells else row
            yield Line(number, cells, row)
        number = reader.line_num + 1
        record.clear()


def _sniff(text: str) -> str:
    """The delimiter that cuts the most lines into the same number of fields.

    `csv.Sniffer` goes by the frequency of characters, so titles and decimal commas mislead it.
    """
    agreement = {}
    for delimiter in _DELIMITERS:
        widths = [len(line.cells) for line in islice(_lines(text, delimiter), _SAMPLE_LINES)]
        counts = Counter(width for width in widths if width > 1)
        if 3 * counts.total() > len(widths):
            agreement[delimiter] = (max(counts.values()) + counts.total()) / len(widths)
    if agreement:
        return max(agreement, key=agreement.__getitem__)
    spaced = [line.cells for line in islice(_lines(text, " "), _SAMPLE_LINES)]
    is_even = len({len(cells) for cells in spaced}) == 1 and len(spaced[0]) > 1
    return " " if is_even and any(map(is_number, spaced[-1])) else ","


def _refuse_open_quote(text: str, delimiter: str, lines: list[Line]) -> None:
    """A quote that is never closed would swallow the rows after it into one cell."""
    spanning = [
        line.number for line in lines if any("\n" in cell or "\r" in cell for cell in line.cells)
    ]
    if not spanning:
        return
    physical = io.StringIO(text, newline="").readlines()
    for number in spanning:
        rest = (physical[place] for place in range(number - 1, len(physical)))
        try:
            next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise ValueError(
                f"a quote on line {number} is not closed at the end of its field; mend or remove it"
            ) from None
