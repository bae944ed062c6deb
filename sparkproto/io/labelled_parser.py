"""Telling the files of SPSS, Stata and SAS, and parsing one with pyreadstat.

The parser is written in C and believes the counts in a file's header, so a damaged file can crash
it or keep it busy. Here that costs only the child process.
"""

from __future__ import annotations

import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa

from sparkproto.core.messages import option
from sparkproto.io.header_rows import refuse_width

#: The name of each format as an option, and that of its program.
PROGRAMS = {"spss": "SPSS", "stata": "Stata", "sas": "SAS"}

_SIGNATURES = {
    "spss": rb"\$FL[23]|(?s:.{0,200}SPSS PORT FILE.{200,500}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T)",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
}
_SUFFIXES = {"sav": "spss", "zsav": "spss", "dta": "stata", "sas7bdat": "sas"}


#: Spark has no reader for these formats, so the driver holds the whole table.
MAX_BYTES = 256 << 20
#: The parser makes a Python object of each cell, so this many take about a gigabyte.
MAX_CELLS = 30_000_000
#: The parser gets this many seconds, and one more for each megabyte of the file.
_PATIENCE = 20
_REFUSED = 3  #: the child's exit status when it has printed why the file cannot be read


def labelled_format(path: str, start: bytes) -> str | None:
    """A name alone counts unless the file holds lines of text, which `.dta` files may."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    suffix = re.sub(r"\.(gz|bz2)$", "", path.lower()).rpartition(".")[2]
    is_text = b"\0" not in start and start.count(b"\n") > 2
    return None if is_text else _SUFFIXES.get(suffix)


@dataclass(frozen=True)
class Parsed:
    #: Codes and values as stored, with null for whatever the file declares to be missing.
    table: pa.Table
    labels: dict[str, dict[float | str, str]]  #: column -> code -> label
    measures: dict[str, str]  #: column -> "nominal", "ordinal", "scale" or "unknown"
    formats: dict[str, str | None]  #: column -> how its program shows it, such as "%td"
    with_declared_missing: list[str]
    column_labels: dict[str, str | None]


def parse(data: bytes, kind: str, encoding: str | None, catalog: str | None) -> Parsed:
    """`catalog` is the path of the file that holds the labels of a SAS table."""
    if find_spec("pyreadstat") is None:
        raise ValueError(
            f"reading {PROGRAMS[kind]} files needs the extra spss; install sparkproto[spss], "
            "or save the table as CSV"
        )
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "input"), Path(folder, "parsed")
        source.write_bytes(data)
        arguments = [kind, str(source), str(target), encoding or "", catalog or ""]
        try:
            child = subprocess.run(
                [sys.executable, "-c", f"import {__name__} as m; m.main()", *arguments],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_PATIENCE + len(data) / 2**20,
            )
        except subprocess.TimeoutExpired:
            raise _damaged(kind, "the parser does not finish") from None
        if child.returncode == _REFUSED:
            raise ValueError(target.read_text("utf-8"))
        if child.returncode:
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise _damaged(kind, last[:200] or "the parser crashed")
        table = pa.ipc.open_stream(target.read_bytes()).read_all()
    about = json.loads(table.schema.metadata[b"about"])
    labels = {name: dict(pairs) for name, pairs in about["labels"].items()}
    return Parsed(
        table, labels, about["measures"], about["formats"], about["missing"], about["columns"]
    )


def main() -> None:
    """The child process."""
    kind, source, target, encoding, catalog = sys.argv[1:]
    try:
        table = _read(kind, source, encoding or None, catalog)
    except ValueError as refusal:
        Path(target).write_text(str(refusal), "utf-8")
        sys.exit(_REFUSED)
    with pa.ipc.new_stream(target, table.schema) as writer:
        writer.write_table(table)


def _read(kind: str, path: str, encoding: str | None, catalog: str) -> pa.Table:
    import pyreadstat

    with open(path, "rb") as file:
        start = file.read(13)
    reader = {
        "spss": pyreadstat.read_sav if start.startswith(b"$FL") else pyreadstat.read_por,
        "stata": pyreadstat.read_dta,
        "sas": pyreadstat.read_xport if start == b"HEADER RECORD" else pyreadstat.read_sas7bdat,
    }[kind]

    def read(function: Any, path: str, **settings: Any) -> Any:
        # It knows only some formats of dates, and fails on a date that is out of range.
        settings |= {"encoding": encoding, "disable_datetime_conversion": True}
        taken = inspect.signature(function).parameters
        try:
            return function(
                path, output_format="dict", **{n: v for n, v in settings.items() if n in taken}
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            raise _damaged(kind, str(error)) from None

    header = read(reader, path, metadataonly=True, user_missing=True)[1]
    width, declared = header.number_columns, max(header.number_rows or 0, 0)
    refuse_width(width)
    most = MAX_CELLS // max(width, 1)
    # Some programs do not record the number of rows.
    values = {} if declared > most else read(reader, path, row_limit=most + 1)[0]
    rows = max(map(len, values.values()), default=0)
    if max(rows, declared) > most:
        raise ValueError(
            f"the file declares more than {most:,} rows of {width:,} columns, past the limit of "
            f"{MAX_CELLS:,} cells; if it is not damaged, save it as Parquet or CSV"
        )
    if rows < declared:
        raise _damaged(kind, f"it has {rows:,} of its {declared:,} rows")
    if not rows:
        raise ValueError("the table has no rows")
    sets = read(pyreadstat.read_sas7bcat, catalog)[1] if catalog else header
    about = {
        "labels": {
            name: list(sets.value_labels[set_name].items())
            for name, set_name in header.variable_to_label.items()
            if set_name in sets.value_labels
        },
        "columns": header.column_names_to_labels,
        "measures": header.variable_measure,
        "formats": header.original_variable_types,
        "missing": list(header.missing_ranges),
    }
    columns = {name: pa.array(column, from_pandas=True) for name, column in values.items()}
    return pa.table(columns, metadata={"about": json.dumps(about)})


def _damaged(kind: str, cause: str) -> ValueError:
    hint = f"; {option('encoding')} may help" if "encoding" in cause or "codec" in cause else ""
    return ValueError(f"the file is damaged or is not from {PROGRAMS[kind]} ({cause}){hint}")
