"""Tables that are small enough to read on the driver, with no JVM."""

from __future__ import annotations

import datetime
import io
import json
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkproto.tables.options import ReadOptions
from sparkproto.tables.record_batches import converted
from sparkproto.tables.table import Column, Contents, GetSpark, Table, classify, conversions
from sparkproto.tables.text import cells, delimited, header_rows
from sparkproto.tables.text.encoding import decode
from sparkproto.tables.text.header_rows import Line

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_SPARK_TYPES = {pa.string(): "string", pa.int64(): "long", pa.float64(): "double"}


@dataclass(frozen=True)
class Cells:
    """A table in memory, by column."""

    names: list[str]
    arrays: list[pa.Array]
    delimiter: str | None = None

    def classified(self, options: ReadOptions) -> list[Column]:
        surveys = [cells.survey(array, options.missing) for array in self.arrays]
        return classify(self.names, surveys, options, self.delimiter)


class SmallTable(Table):
    is_small = True

    def __init__(self, found: Cells, options: ReadOptions, spark: GetSpark) -> None:
        self._cells, self._options, self._spark = found, options, spark

    def contents(self) -> Contents:
        return Contents(len(self._cells.arrays[0]), self._cells.classified(self._options))

    def arrow(self, columns: Sequence[Column], numeric: Collection[str]) -> pa.Table:
        arrays = converted(self._cells.arrays, conversions(columns, numeric), self._options.missing)
        return pa.Table.from_arrays(arrays, self._cells.names)

    def frame(self, columns: Sequence[Column], numeric: Collection[str]) -> DataFrame:
        import pyspark

        table, spark = self.arrow(columns, numeric), self._spark()
        table = table.rename_columns([f"c{place}" for place in range(table.num_columns)])
        schema = ", ".join(f"{field.name} {_SPARK_TYPES[field.type]}" for field in table.schema)
        rows: Any = table
        if pyspark.__version__.startswith("3."):  # It takes no Arrow table.
            rows = list(zip(*(column.to_pylist() for column in table.columns), strict=True))
        return spark.createDataFrame(rows, schema).toDF(*self._cells.names)


def read_csv(data: bytes, options: ReadOptions) -> Cells:
    lines, delimiter = delimited.split(decode(data, options)[0], options)
    heading = header_rows.find_heading(lines, options)
    columns = zip(
        *(line.cells for line in header_rows.body_of(lines, heading, options)), strict=True
    )
    arrays = [pa.array(column, pa.string()) for column in columns]
    return _named(heading.names, arrays, options, delimiter)


def read_jsonl(data: bytes, options: ReadOptions, is_whole: bool = True) -> Cells:
    """One object a line, or one array of objects. A nested key is named `outer.inner`."""
    text = decode(data, options, is_whole)[0]
    records = [dict(_flattened(record)) for record in _json_records(text, is_whole)]
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise ValueError("the file is empty")
    header_rows.refuse_width(len(names))
    arrays = [_array([record.get(name) for record in records], options) for name in names]
    return _named(names, arrays, options)


def read_xlsx(data: bytes, options: ReadOptions) -> Cells:
    values = _sheet_values(data, options)
    width = max(map(len, values), default=0)
    values = [[*row, *[None] * (width - len(row))] for row in values]
    texts = ([_text(value, options) for value in row] for row in values)
    lines = [Line(number, row) for number, row in enumerate(texts, 1) if any(row)]
    heading = header_rows.find_heading(lines, options)
    rows = [values[line.number - 1] for line in header_rows.body_of(lines, heading, options)]
    arrays = [_array(column, options) for column in zip(*rows, strict=True)]
    return _named(heading.names, arrays, options)


def _sheet_values(data: bytes, options: ReadOptions) -> list[Sequence[Any]]:
    """The first sheet that has rows of numbers, which a cover sheet has not."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:  # A damaged workbook fails in many ways.
            raise ValueError(
                f"the file is not a readable xlsx workbook ({error}); unpack it or save it as CSV"
            ) from None
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        if options.sheet is not None:
            sheets = [sheet for sheet in book.worksheets if sheet.title == options.sheet]
            if not sheets:
                raise ValueError(f"there is no sheet {options.sheet!r}; the sheets are {titles}")
        cover: list[Sequence[Any]] = []
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record them wrongly, which would lose rows.
            rows = [_without_empty_end(row) for row in sheet.iter_rows(values_only=True)]
            cover = cover if any(cover) else rows
            numeric = (any(cells.is_number(_text(v, options)) for v in row) for row in rows[:200])
            if sum(numeric) > 1:
                if len(sheets) > 1:
                    options.note(f"read sheet {sheet.title!r} of {titles}; --sheet takes another")
                return rows
    return cover


def _without_empty_end(row: Sequence[Any]) -> Sequence[Any]:
    return row[: max((place for place, value in enumerate(row, 1) if value is not None), default=0)]


def _json_records(text: str, is_whole: bool) -> list[dict[str, Any]]:
    is_array = text.lstrip().startswith("[")
    if is_array and not is_whole:
        raise ValueError("a JSON array this large cannot be split; save it with one object a line")
    parts = [text] if is_array else text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    records: list[dict[str, Any]] = []
    for number, part in enumerate(parts if is_whole else parts[:-1], 1):
        if not part.strip():
            continue
        try:
            value = json.loads(part)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"line {number + error.lineno - 1} is not valid JSON ({error.msg}); "
                "the file should have one object a line"
            ) from None
        found = value if is_array else [value]
        if not all(isinstance(record, dict) for record in found):
            raise ValueError(f"line {number} is not a JSON object; the file should have one a line")
        records += found
    return records


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _array(values: Sequence[Any], options: ReadOptions) -> pa.Array:
    """Values that the file stores as numbers stay numbers, so no decimal mark is in doubt."""
    blanks = {*cells.MISSING, *options.missing}
    plain = [None if isinstance(v, str) and v.strip() in blanks else v for v in values]
    kinds = {type(value) for value in plain} - {type(None)}
    if kinds and kinds <= {int, float} and all(abs(v) < 2**53 for v in plain if type(v) is int):
        return pa.array(plain, pa.float64() if float in kinds else pa.int64())
    return pa.array([_text(value, options) for value in values], pa.string())


def _text(value: Any, options: ReadOptions) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, float):
        # The exponent keeps 1.234 from being read as a thousand and more.
        digits = repr(value).replace(".", options.decimal or ".")
        return digits + "e0" if digits[-4:-3] in cells.MARKS and "e" not in digits else digits
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | bool) else str(value)


def _named(
    names: Sequence[str], arrays: list[pa.Array], options: ReadOptions, delimiter: str | None = None
) -> Cells:
    """Without the columns that have neither a name nor a value, which stray separators leave."""
    kept = [
        (name, array)
        for written, name, array in zip(
            names, header_rows.distinct_names(names, options), arrays, strict=True
        )
        if written or set(array.unique().to_pylist()) - {"", None}
    ]
    return Cells([name for name, _ in kept], [array for _, array in kept], delimiter)
