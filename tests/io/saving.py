"""The penguins as people save them, and a way to read a file without Spark."""

import bz2
import csv
import gzip
import io
import json
import re
import warnings

import pandas as pd

from sparkproto.auto.columns.choice import Selection, choose
from sparkproto.cli.flags import as_flag
from sparkproto.core.messages import SparkprotoWarning, collected, option_names
from sparkproto.io.opening import open_file
from sparkproto.io.options import ReadOptions
from tests.support import ROOT

PENGUINS = ROOT / "examples" / "penguins.csv"
TEXT = PENGUINS.read_text()
ROWS = list(csv.reader(io.StringIO(TEXT)))
MEASURES = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
NUMERIC = [*MEASURES, "year"]


def penguins():
    return pd.read_csv(PENGUINS)


def joined(rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def with_numbers(mark=".", group="", unit="", **dialect):
    def spelt(cell, place):
        if place == 5 and cell.isdigit():
            return f"{int(cell):,}".replace(",", group) + unit
        return cell.replace(".", mark)

    return joined([[spelt(cell, j) for j, cell in enumerate(row)] for row in ROWS], **dialect)


def workbook(above=(), other_sheet=False):
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.create_sheet("Birds") if other_sheet else book.active
    if other_sheet:
        book.active.append(["Exported in", 2024])
    table = penguins().astype(object)
    for row in [*above, list(table), *table.where(table.notna(), None).to_numpy().tolist()]:
        sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


HEADER, BODY = TEXT.split("\n", 1)
RECORDS = penguins().to_json(orient="records", lines=True)

#: Forms that Spark can read too, whatever their size.
DELIMITED = {
    "clean.csv": TEXT,
    "mark.csv": TEXT.encode("utf-8-sig"),
    "utf16.txt": joined(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16 without a mark.csv": TEXT.encode("utf-16-be"),
    "crlf.csv": joined(lineterminator="\r\n"),
    "cr.csv": joined(lineterminator="\r"),
    "packed.csv.gz": gzip.compress(TEXT.encode()),
    "packed.tsv.bz2": bz2.compress(joined(delimiter="\t").encode()),
    "pipes [1].csv": joined(delimiter="|"),
    "quoted.csv": joined(quoting=csv.QUOTE_ALL),
    "spaced.csv": TEXT.replace(",", ", "),
    "german.csv": with_numbers(",", ".", delimiter=";"),
    "french.csv": with_numbers(",", "\u00a0", delimiter=";").encode("cp1252"),
    "swiss.csv": with_numbers(".", "'", delimiter=";"),
    "thousands.csv": with_numbers(".", ","),
    "quoted commas.csv": with_numbers(","),
    "priced.csv": with_numbers(",", ".", " €", delimiter=";"),
    "grams.csv": with_numbers(",", ".", " g", delimiter=";"),
    "n-a.csv": TEXT.replace("NA", "N/A"),
    "question.csv": TEXT.replace("NA", "?"),
    "empty cells.csv": TEXT.replace("NA", ""),
    "title.csv": f"Penguins, by island\n\nExported:,2024-05-01\nRows:,344\n\n{TEXT}",
    "padded title.csv": f"Penguins,,,,,,,\n,,,,,,,\n{TEXT}",
    "marked title.csv": f"Penguins\n{TEXT}".encode("utf-8-sig"),
    "groups.csv": f"Who,,Bill,,Body,,Other,\n{TEXT}",
    "units.csv": f"{HEADER}\n,,mm,mm,mm,g,,\n{BODY}",
    "declared.csv": "sep=;\n" + joined(delimiter=";"),
    "blank rows.csv": TEXT.replace("2007\n", "2007\n\n,,,,,,,\n   \n", 3) + "\n\n",
    "header again.csv": TEXT.replace("Gentoo", f"{HEADER}\nGentoo", 1),
    "no header.csv": BODY,
    "no header, german.csv": with_numbers(",", delimiter=";").split("\n", 1)[1],
    "trailing commas.csv": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
}
FORMS = {
    **DELIMITED,
    "aligned.txt": re.sub(",", "   ", TEXT),
    "footnotes.csv": f"{TEXT}Total,,1,2,3,4,,\n\nSource: Palmer Station,,,,,,,\n",
    "book.xlsx": workbook,
    "titled.xlsx": lambda: workbook([["Penguins"], []], other_sheet=True),
    "misnamed.csv": workbook,
    "lines.jsonl": RECORDS,
    "words.jsonl": RECORDS.replace("null", '"NA"'),
    "array.json": json.dumps([json.loads(line) for line in RECORDS.splitlines()], indent=1),
}


def saved(folder, name, content):
    content = content() if callable(content) else content
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def no_spark():
    raise AssertionError("Spark was asked for")


def read(path, spark=None, selection=None, **options):
    """The table in pandas, the choice of columns, and the command's notes as one text."""
    with option_names(as_flag), collected(notes := []), warnings.catch_warnings():
        warnings.simplefilter("ignore", SparkprotoWarning)
        table = open_file(str(path), ReadOptions(**options), (lambda: spark) if spark else no_spark)
        contents = table.contents()
        choice = choose(contents, selection or Selection())
    rows = (
        table.frame(choice.numeric).toPandas() if spark else table.rows(choice.numeric).to_pandas()
    )
    assert len(rows) == contents.rows
    return rows, choice, "\n".join(notes)


def left_out(choice):
    return {name: str(reason) for name, reason in choice.left_out.items()}


def names(columns):
    return [column.name for column in columns]


def assert_are_the_penguins(rows, choice):
    expected = penguins()
    assert len(choice.features) == len(NUMERIC)
    if "species" in rows:
        assert sorted(rows) == sorted(expected)
        rows = rows[list(expected)]
    rows = rows.set_axis(list(expected), axis=1)
    pd.testing.assert_frame_equal(rows[NUMERIC].astype(float), expected[NUMERIC].astype(float))
    assert rows["species"].tolist() == expected["species"].tolist()
