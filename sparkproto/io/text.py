"""Files of text: from bytes to text, and from CSV and its relatives to lines of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from sparkproto.core.cells.numbers import is_number
from sparkproto.core.messages import option
from sparkproto.io.header_rows import Line
from sparkproto.io.options import ReadOptions, note

UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
#: What spreadsheets write. Rarer code pages only make the detector's guess worse.
_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)), "gb18030")
_DELIMITERS = ["\t", ";", "|", ","]
#: Enough for the rows to outnumber any titles above them.
_SNIFFED_LINES = 100


def decode(data: bytes, options: ReadOptions, is_whole: bool = True) -> tuple[str, str]:
    """The text and its encoding. Unless `is_whole`, the bytes may end inside a character."""
    import chardet

    encoding = (
        options.encoding
        or chardet.detect(
            data,
            max_bytes=len(data) + 1,
            include_encodings=UNICODE + _CODE_PAGES,
            compat_names=False,
        )["encoding"]
    )
    if encoding is None:
        raise ValueError(f"the file is not a table of text; name its kind with {option('format')}")
    try:
        "".encode(encoding)  # Refuses codecs such as base64, which are not for text.
        text = codecs.getincrementaldecoder(encoding)().decode(data, is_whole)
    except LookupError:
        raise ValueError(
            f"{option('encoding')} {encoding!r} is not known; try utf-8, utf-16 or cp1252"
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"the file is not valid {encoding} ({error}); name its encoding with "
            f"{option('encoding')}"
        ) from None
    if not options.encoding and encoding not in UNICODE:
        example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        shown = f" if {example[0]!r} looks wrong," if example else ""
        note(f"the file is not UTF-8 and was read as {encoding};{shown} pass {option('encoding')}")
    name = codecs.lookup(encoding).name.removesuffix("-sig").replace("ascii", "utf-8")
    return text.removeprefix("\ufeff").replace("\0", "").rstrip("\x1a"), name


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
    """Spaces part only an even grid with numbers, since one column of names has spaces too."""
    from clevercsv import Sniffer  # Titles and decimal commas mislead the standard library's.

    first = "".join(islice(io.StringIO(text, newline=None), _SNIFFED_LINES))
    dialect = Sniffer().sniff(first, _DELIMITERS) if first.strip() else None
    if dialect and dialect.delimiter:
        return str(dialect.delimiter)
    spaced = [line.cells for line in _lines(first, " ")]
    widths = [len(cells) for cells in spaced] or [0]
    # R writes no name above the names of the rows.
    has_header = widths[0] > 1 and widths[-1] - widths[0] in (0, 1)
    is_even = has_header and len(set(widths[1:])) <= 1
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
