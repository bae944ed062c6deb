"""SPSS, Stata and SAS files as cells: labelled codes become categories, and dates become dates."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array
from sparkproto.core.cells import numbers
from sparkproto.core.cells.levels import folded, spelled
from sparkproto.core.cells.names import folded_name
from sparkproto.core.messages import counted, listing, option
from sparkproto.io import header_rows, labelled_parser
from sparkproto.io.files import Files
from sparkproto.io.labelled_parser import PROGRAMS
from sparkproto.io.on_driver import HeldTable
from sparkproto.io.options import Declared, ReadOptions, note
from sparkproto.io.record_batches import nulled

_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEKDAT[EX]|WEEKDAY"
    "|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    "|NLDATM[A-Z]*|EURDFDT"
)
_SAS_TIMES = "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)"
_SECONDS_A_DAY = 86_400
#: For each program: formats, what they show, and the seconds or months in a stored unit.
_FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "spss": [
        ("[AEJS]?DATE|QYR|MOYR|WKYR", "day", 1),
        ("DATETIME|YMDHMS", "moment", 1),
        ("[DM]?TIME", "time", 1),
    ],
    "stata": [
        ("%-?t[cC][Hh]{1,2}:MM(:SS)?", "time", 0.001),
        ("%-?t[cC].*", "moment", 0.001),
        ("%-?t?d.*", "day", _SECONDS_A_DAY),
        ("%-?tw.*", "week", 1),
        ("%-?tm.*", "month", 1),
        ("%-?tq.*", "month", 3),
        ("%-?th.*", "month", 6),
    ],
    "sas": [
        (_SAS_DAYS, "day", _SECONDS_A_DAY),
        (_SAS_SECONDS, "moment", 1),
        (_SAS_TIMES, "time", 1),
    ],
}
_EPOCHS = {"spss": "1582-10-14", "stata": "1960-01-01", "sas": "1960-01-01"}
_FIRST, _LAST = np.datetime64("0001-01-01"), np.datetime64("9999-12-31T23:59:59")


def date_format(program: str, display: str) -> tuple[str, float] | None:
    """What a display format shows, and its stored unit. None for a plain number."""
    display = display if program == "stata" else display.upper()
    for pattern, shown, unit in _FORMATS[program]:
        if re.fullmatch(f"(?:{pattern})[0-9.]*", display):
            return shown, unit
    return None


def as_dates(values: pa.Array, program: str, shown: str, unit: float) -> pa.Array:
    """Numbers as ISO text, with null for any that is out of range."""
    amounts = np.asarray(values) * unit
    is_valid = np.abs(amounts) < (1e6 if shown in ("week", "month") else 1e12)
    amounts = np.where(is_valid, amounts, 0.0)
    if shown == "time":
        return pa.array(np.array(list(map(_clock, amounts.tolist()))), mask=~is_valid)
    moments = _moments(amounts, shown, _EPOCHS[program])
    is_valid &= (moments >= _FIRST) & (moments <= _LAST)
    return pa.array(_texts(moments, shown), pa.string(), mask=~is_valid)


def _moments(amounts: Array, shown: str, epoch: str) -> Array:
    if shown == "month":
        return (np.datetime64(epoch, "M") + np.floor(amounts).astype(np.int64)).astype("M8[ms]")
    if shown == "week":  # Stata's year has 52 weeks, of which the last is longer.
        years, weeks = np.divmod(np.floor(amounts).astype(np.int64), 52)
        return ((np.datetime64(epoch, "Y") + years).astype("M8[D]") + 7 * weeks).astype("M8[ms]")
    return np.datetime64(epoch, "ms") + np.rint(1000 * amounts).astype(np.int64)


def _texts(moments: Array, shown: str) -> Array:
    if shown != "moment":
        return np.datetime_as_string(moments, "D")
    has_fractions = bool((moments != moments.astype("M8[s]")).any())
    return np.char.replace(np.datetime_as_string(moments, "ms" if has_fractions else "s"), "T", " ")


def _clock(seconds: float) -> str:
    """Such a time may be a duration, so its hours go on past 24."""
    minutes, rest = divmod(round(abs(seconds), 3), 60)
    fraction = f"{rest:06.3f}".removesuffix(".000")
    return f"{'-' if seconds < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{fraction}"


def read_labelled(files: Files, kind: str, options: ReadOptions) -> HeldTable:
    limit = labelled_parser.MAX_BYTES
    fits = files.is_single and files.sizes[0] <= limit
    data, is_whole = files.head(0, limit) if fits else (b"", False)
    if not is_whole:
        raise ValueError(
            f"only one {PROGRAMS[kind]} file of up to {limit >> 20} MB can be read; "
            "save the table as Parquet or CSV"
        )
    catalog = _catalog_beside(files.paths[0]) if kind == "sas" and files.is_local else None
    parsed = labelled_parser.parse(data, kind, options.encoding, catalog)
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
    titles = {
        name: parsed.column_labels.get(stored) or ""
        for stored, name in zip(written, columns, strict=True)
    }
    return HeldTable(
        pa.table(columns), replace(options, declared=kinds, labels=titles), files.spark, given=given
    )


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
