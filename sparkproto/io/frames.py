"""A pandas or Spark frame as a table, and a file's table as such a frame."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from sparkproto.core.cells.names import folded_name
from sparkproto.core.cells.numbers import is_text
from sparkproto.io.header_rows import refuse_width
from sparkproto.io.in_spark import TypedTable
from sparkproto.io.on_driver import HeldTable
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import Table, note_conventions
from sparkproto.spark.reading.categories import count_spellings
from sparkproto.spark.reading.expressions import column, resolve
from sparkproto.spark.reading.frames import adapt, is_pandas, require_either_frame
from sparkproto.spark.reading.held import HeldRows, Rows

#: The key under which a frame says how its file was read: in `attrs`, or in a column's metadata.
_READ_AS = "sparkproto.reading"


def as_table(
    data: Any, missing: Sequence[str] = (), decimal: str | None = None, guesses_missing: bool = True
) -> Table:
    """A table with these further options. A frame's columns keep their names."""
    table = data if isinstance(data, Table) else _of_frame(data, decimal)
    own, more = table.options, [text for text in missing if text not in table.options.missing]
    options = replace(
        own, decimal=decimal or own.decimal, guesses_missing=guesses_missing and own.guesses_missing
    )
    return table.read_with(replace(options, missing=[*own.missing, *more]) if more else options)


def as_rows(frame: Any, mark: str = ".") -> Rows:
    """A Spark frame as it is, or a pandas frame as Arrow, with its columns' names as text."""
    require_either_frame(frame)
    names = [str(name) for name in frame.columns]
    refuse_width(len(names))
    counts = Counter(names if is_pandas(frame) else map(str.lower, names))  # Spark ignores case.
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"more than one column is named {repeated[0]!r}; rename or drop the others"
        )
    if not names or (is_pandas(frame) and not len(frame)):
        raise ValueError(f"the table has no {'rows' if names else 'columns'}")
    return adapt(frame, mark=mark)


def text_columns(rows: Any, names: Sequence[str]) -> list[str]:
    """Those of `names` that hold text or booleans."""
    if isinstance(rows, pa.Table):
        kinds = (HeldRows.of(rows).find(name, "explainCols").type for name in names)
        return [
            n for n, kind in zip(names, kinds, strict=True) if kind in (pa.string(), pa.bool_())
        ]
    fields = {name: resolve(rows, name, "explainCols")[1] for name in names}
    return [n for n, field in fields.items() if field.dataType.typeName() in ("string", "boolean")]


def _of_frame(frame: Any, decimal: str | None) -> Table:
    rows = as_rows(frame, decimal or ".")
    read = how_read(frame)
    whole = next(iter(read.values()), {})
    options = ReadOptions(
        missing=whole.get("missing", ()),
        guesses_missing=whole.get("guesses", True),
        decimal=whole.get("decimal"),
        marks={folded_name(name): found["mark"] for name, found in read.items()},
        units={name: found["unit"] for name, found in read.items() if found["unit"]},
        labels=column_labels(frame),
        declared={name: found["declared"] for name, found in read.items() if found.get("declared")},
    )
    table = (
        HeldTable(rows, options, is_typed=True)
        if is_pandas(frame)
        else TypedTable(lambda: frame, options, keeps_names=True)
    )
    table.source, table.notes = whole.get("source", ""), list(whole.get("notes", ()))
    return table


def column_labels(data: Any) -> dict[str, str]:
    """What a table or a frame calls its columns, where that is more than their names."""
    if isinstance(data, Table):
        found: dict[str, Any] = dict(data.labels)
    else:
        require_either_frame(data)
        found = {name: read.get("label") for name, read in how_read(data).items()}
        for field in () if is_pandas(data) else data.schema.fields:
            found[field.name] = field.metadata.get("comment") or found.get(field.name)
    texts = {name: " ".join(str(label).split()) for name, label in found.items() if label}
    return {name: label for name, label in texts.items() if label not in ("", name)}


def how_read(frame: Any) -> dict[str, Mapping[str, Any]]:
    """What `to_frame` noted on each of the frame's columns that came from it."""
    if is_pandas(frame):
        whole = json.loads(frame.attrs.get(_READ_AS, "{}"))
        own = whole.pop("columns", {})
        return {name: whole | own[name] for name in frame.columns if name in own}
    noted = {field.name: field.metadata.get(_READ_AS) for field in frame.schema.fields}
    return {name: json.loads(text) for name, text in noted.items() if text}


def to_frame(table: Table, in_spark: bool) -> Any:
    """Numbers become numbers, and what is missing null. The frame says how it was read."""
    columns, options = table.contents().columns, table.options
    labels = {folded_name(name) for name in options.categorical}
    numbers = [
        c
        for c in columns
        if c.stores == "number"
        and not (c.problem or c.survey.coded)
        and not (c.survey.spelling_matters and folded_name(c.name) in labels)
    ]
    with table.noting():
        note_conventions(numbers, options)
    whole: dict[str, Any] = {"source": table.source, "notes": table.notes}
    whole |= {
        "missing": list(options.missing),
        "decimal": options.decimal,
        "guesses": options.guesses_missing,
    }
    own = {
        c.name: {"mark": c.mark if c.is_settled else "", "unit": c.format().unit} for c in columns
    }
    for name, label in table.labels.items():
        own.get(name, {})["label"] = label
    for name, declared in options.declared.items():
        own.get(name, {})["declared"] = declared
    names = {c.name for c in numbers}
    doubtful = [c.name for c in columns if c.name not in names and "NA" in c.survey.blanks]
    counts = count_spellings(table.looked_at(names, None)[0], doubtful)
    blanks = {
        c.name: table.missing_in(counts[c.name].listed if c.name in counts else ()) for c in columns
    }
    if in_spark:
        frame, selected = table.frame(names), []
        for field in frame.schema.fields:
            values, is_string = column(field.name), field.dataType.typeName() == "string"
            values = (
                F.when(~F.trim(values).isin(blanks[field.name]), values) if is_string else values
            )
            metadata = field.metadata | {_READ_AS: json.dumps(whole | own[field.name])}
            selected.append(values.alias(field.name, metadata=metadata))
        return frame.select(*selected)
    held: pa.Table = table.rows(names)
    arrays = [_without(blanks[n], held[n]) if is_text(held[n]) else held[n] for n in blanks]
    frame = pa.table(arrays, held.column_names).to_pandas()
    frame.attrs[_READ_AS] = json.dumps(whole | {"columns": own})
    return frame


def _without(blanks: Sequence[str], values: pa.Array) -> pa.Array:
    is_blank = pc.is_in(pc.utf8_trim_whitespace(values), value_set=pa.array(blanks, values.type))
    return pc.if_else(is_blank, pa.scalar(None, values.type), values)
