"""JSON: one object a line, or one array of objects. A nested key is named `outer.inner`."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
from pyspark.sql import types as T

from sparkproto.core.messages import ReadingWarning, muted
from sparkproto.io import header_rows
from sparkproto.io.files import HEAD_LINES, Files
from sparkproto.io.in_spark import Loaded, TypedTable
from sparkproto.io.on_driver import WrittenNumber, as_column, as_given, held_as_text
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import GetSpark, Table
from sparkproto.io.text import decode

#: As much as the driver reads whole, so that a large file has its keys in the same order.
_HEAD_BYTES = 16 << 20


def read_jsonl(data: bytes, options: ReadOptions, spark: GetSpark) -> Table:
    records = list(_records(decode(data, options)[0], is_whole=True))
    first = _keys(records[:HEAD_LINES])
    # Spark sorts the keys, so a large file can take their order only from its first lines.
    names = first + sorted(set(_keys(records)).difference(first), key=lambda n: n.split("."))
    if not names:
        raise ValueError("the file is empty")
    header_rows.refuse_width(len(names))
    columns = [[record.get(name) for record in records] for name in names]
    arrays = [as_column(values, options) for values in columns]
    return held_as_text(names, arrays, list(map(as_given, columns, arrays)), options, spark)


def open_large_jsonl(files: Files, options: ReadOptions) -> Table:
    """Later lines may bring new keys, so the first ones are checked but are no preview."""
    head, is_whole = files.head(0, _HEAD_BYTES)
    with muted(ReadingWarning):
        text, encoding = decode(head, options, is_whole)
    if encoding != "utf-8":
        raise ValueError(f"a large JSON Lines file must be UTF-8, but this one is {encoding}")
    first = _keys(islice(_records(text, is_whole), HEAD_LINES))
    header_rows.refuse_width(len(first))
    return TypedTable(partial(_in_spark, files), options, order=first)


def _in_spark(files: Files) -> Loaded:
    """Doubles are carried as their text, which may have more digits."""
    doubles = []

    def as_carried(kind: Any, path: tuple[str, ...] = ()) -> Any:
        if isinstance(kind, T.StructType):
            return T.StructType(
                [T.StructField(f.name, as_carried(f.dataType, (*path, f.name))) for f in kind]
            )
        if not isinstance(kind, T.DoubleType):
            return kind
        doubles.append(".".join(path))
        return T.StringType()

    # In any other mode, a damaged line would become a row of nulls.
    reader = files.spark().read.format("json").option("mode", "FAILFAST")
    frame = files.load(reader.schema(as_carried(files.load(reader).schema)))
    return Loaded(frame, dict.fromkeys(doubles, pa.float64()))


def _keys(records: Iterable[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record))


def _records(text: str, is_whole: bool) -> Iterator[dict[str, Any]]:
    is_array = text.lstrip().startswith("[")
    if is_array and not is_whole:
        raise ValueError("a JSON array this large cannot be split; save it with one object a line")
    parts = [text] if is_array else text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, part in enumerate(parts if is_whole else parts[:-1], 1):
        if not part.strip():
            continue
        try:
            value = json.loads(part, parse_float=WrittenNumber)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"line {number + error.lineno - 1} is not valid JSON ({error.msg}); "
                "the file should have one object a line"
            ) from None
        if len(parts) <= 2 and not "".join(parts[1:]) and _wraps_table(value):
            raise ValueError(
                "the whole table lies inside one JSON object; save it with one object a row, as "
                'pandas does under orient="records"'
            )
        found = value if is_array else [value]
        if not all(isinstance(record, dict) for record in found):
            raise ValueError(f"line {number} is not a JSON object; the file should have one a line")
        yield from (dict(_flattened(record)) for record in found)


def _wraps_table(value: Any) -> bool:
    """Whether an object holds rows, in a list or by their numbers."""
    members = list(value.values()) if isinstance(value, dict) else []
    if any(isinstance(member, int | float) for member in members):  # A row may have nested lists.
        return False
    keyed = (member for member in (value, *members) if isinstance(member, dict) and len(member) > 1)
    listed = (member for member in members if isinstance(member, list) and len(member) > 1)
    return any(all(map(str.isdigit, keys)) for keys in keyed) or any(
        isinstance(rows[0], list | dict) for rows in listed
    )


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
