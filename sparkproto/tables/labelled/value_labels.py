"""A parsed file as cells: labelled codes become categories, and the rest stays as it is."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.kernels.features.levels import folded, spelled
from sparkproto.kernels.reading import numbers
from sparkproto.kernels.reading.names import folded_name
from sparkproto.messages import counted, listing, option
from sparkproto.tables.files import Files
from sparkproto.tables.labelled import parsing
from sparkproto.tables.labelled.dates import as_dates, date_format
from sparkproto.tables.labelled.recognition import PROGRAMS
from sparkproto.tables.on_driver import HeldTable
from sparkproto.tables.options import Declared, ReadOptions, note
from sparkproto.tables.record_batches import nulled
from sparkproto.tables.text import header_rows


def read_labelled(files: Files, kind: str, options: ReadOptions) -> HeldTable:
    limit = parsing.MAX_BYTES
    fits = files.is_single and files.sizes[0] <= limit
    data, is_whole = files.head(0, limit) if fits else (b"", False)
    if not is_whole:
        raise ValueError(
            f"only one {PROGRAMS[kind]} file of up to {limit >> 20} MB can be read; "
            "save the table as Parquet or CSV"
        )
    catalog = _catalog_beside(files.paths[0]) if kind == "sas" and files.is_local else None
    parsed = parsing.parse(data, kind, options.encoding, catalog)
    columns: dict[str, pa.Array] = {}
    kinds: dict[str, Declared] = {}
    overruled = {"numbers": list[str](), "categories": list[str]()}
    written = parsed.table.column_names
    for stored, name in zip(written, header_rows.distinct_names(written), strict=True):
        values, labels = parsed.table[stored].combine_chunks(), parsed.labels.get(stored, {})
        is_text = numbers.is_text(values)
        values = nulled(values.cast(pa.string())) if is_text else values.cast(pa.float64())
        if not is_text and (shown := date_format(kind, parsed.formats.get(stored) or "")):
            dates = as_dates(values, kind, *shown)
            kinds |= {} if shown[0] == "time" else {name: "date"}
            if lost := dates.null_count - values.null_count:
                note(f"in {name!r}, read {counted(lost, 'date')} out of range as missing")
            values = dates
        elif labels or not is_text:
            coded = values if is_text else numbers.to_numbers(values, ".", options.missing)
            are_named = _are_named(coded, labels)
            is_category = _is_category(coded, are_named, parsed.measures.get(stored))
            if (asked := _asked(name, options)) is None and is_category != are_named:
                overruled["categories" if is_category else "numbers"].append(repr(name))
            if is_category if asked is None else asked:
                values = _labelled(coded, labels, options.levels.get(folded_name(name), ()))
                kinds[name] = "category"
        columns[name] = values
    if catalog:
        note(f"the value labels are from {os.path.basename(catalog)}")
    if declared := list(map(repr, parsed.with_declared_missing)):
        note(f"the values that the file declares missing were read so, in {listing(declared, 5)}")
    for read_as, undo in (("categories", "rawCodes"), ("numbers", "categoricalCols")):
        if overruled[read_as]:
            note(
                f"read as {read_as}, by the measurement level in the file: "
                f"{listing(overruled[read_as], 5)}; {option(undo)} changes that"
            )
    given = pa.table({name: _whole_as_integers(values) for name, values in columns.items()})
    return HeldTable(pa.table(columns), replace(options, declared=kinds), files.spark, given=given)


def _whole_as_integers(values: pa.Array) -> pa.Array:
    """These programs store every number as a double, and show 3 for 3.0."""
    try:
        return values if numbers.is_text(values) else values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def _catalog_beside(path: str) -> str | None:
    """SAS keeps labels in a file of their own, by default `formats.sas7bcat`."""
    candidates = os.path.splitext(path)[0], os.path.join(os.path.dirname(path), "formats")
    return next(filter(os.path.isfile, (f"{stem}.sas7bcat" for stem in candidates)), None)


def _asked(name: str, options: ReadOptions) -> bool | None:
    """Whether the user or the model takes the column for categories, if either has said."""
    if _is_among(name, options.categorical):
        return True
    return False if options.raw_codes or _is_among(name, options.numeric) else None


def _are_named(codes: pa.Array, labels: Mapping[float | str, str]) -> bool:
    """A scale names only its ends. Its other points have no label, a number, or a dot."""
    if numbers.is_text(codes) or not labels:
        return bool(labels)
    texts = (labels.get(code, "").strip() for code in pc.unique(codes.drop_null()).to_pylist())
    return all(any(map(str.isalnum, text)) and not numbers.is_number(text) for text in texts)


def _is_category(codes: pa.Array, are_named: bool, measure: str | None) -> bool:
    """The measurement level decides where there is one, but fractions are no codes."""
    if numbers.is_text(codes) or measure not in ("nominal", "ordinal", "scale"):
        return are_named
    return measure == "nominal" and (
        are_named or bool(pc.all(pc.equal(codes, pc.floor(codes))).as_py())
    )


def _is_among(name: str, typed: Sequence[str]) -> bool:
    return folded_name(name) in {folded_name(part) for item in typed for part in item.split(",")}


def _labelled(
    codes: pa.Array, labels: Mapping[float | str, str], known: Collection[str]
) -> pa.Array:
    """Each code as a level of its own. One without a label stands for itself."""
    counts = Counter(map(folded, labels.values()))
    blanks = set(numbers.MISSING) - {"None"}

    def level(code: float | str) -> str:
        label = labels.get(code, "").strip()
        own = f"{label} ({spelled(code)})".strip()
        if not label:
            return own if folded(spelled(code)) in counts else spelled(code)
        if known and (folded(own) in known or folded(label) in known):  # As the model has it.
            return own if folded(own) in known else label
        return own if counts[folded(label)] > 1 or label in blanks else label

    coded = codes.dictionary_encode()
    return pa.array(map(level, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
