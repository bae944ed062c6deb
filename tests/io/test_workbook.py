import datetime
import io
import zipfile

import openpyxl
import pytest

from sparkproto import open_table
from tests.io.saving import left_out, names, read, saved
from tests.support import cells


def book(rows, *merged):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    for region in merged:
        made.active.merge_cells(region)
    made.save(data := io.BytesIO())
    return data.getvalue()


@pytest.fixture
def reading(tmp_path):
    return lambda data, **options: read(saved(tmp_path, "t.xlsx", data), **options)


def test_a_merged_region_fills_its_cells_and_a_blank_stays_blank(reading):
    body = [
        [{0: "North", 100: "South"}.get(i), i + 0.5, 7.5 if i == 0 else None] for i in range(203)
    ]
    data = book([["region", "x", "rate"], *body], "A2:A101", "A102:A201", "C2:C4")
    rows, _, notes = reading(data)
    assert cells(rows["region"]) == ["North"] * 100 + ["South"] * 100 + [None] * 3
    assert rows["rate"].dropna().tolist() == [7.5] * 3
    assert "3 merged regions" in notes


def test_a_merged_title_header_or_footnote_is_no_data(reading):
    above = [["Sales"], ["shop", "size", None], [None, "width", "depth"]]
    body = [["a", 1.5, 2], ["b", 3.5, None], ["c", 2.5, 6]]
    data = book([*above, *body, [], ["Source: us"]], "A1:C1", "A2:A3", "B2:C2", "B5:C5", "A8:C8")
    rows = reading(data)[0]
    assert list(rows) == ["shop", "size: width", "size: depth"]
    assert rows.to_numpy().tolist() == [["a", 1.5, 2], ["b", 3.5, 3.5], ["c", 2.5, 6]]


@pytest.mark.parametrize(
    ("groups", "parts"), [((2023, 2024), ("min", "max")), (("sales", "cost"), (2023, 2024))]
)
def test_years_may_stand_in_a_header_of_two_rows(reading, groups, parts):
    above = [["shop", groups[0], None, groups[1], None], [None, *parts, *parts]]
    body = [[f"s{i}", i + 0.5, i * i / 4, 9.5 - i, i % 3] for i in range(8)]
    rows = reading(book([*above, *body], "A1:A2", "B1:C1", "D1:E1"))[0]
    assert list(rows) == ["shop", *(f"{group}: {part}" for group in groups for part in parts)]
    assert rows.to_numpy().tolist() == body


@pytest.mark.parametrize(
    "units",
    [
        [None, "mm", "kg", "°C", "%"],
        [None, "mm", None, None, None],
        ["-", "[m/s]", "(kg)", "-", "-"],
        ["unit", "m2", "1/s", None, None],
    ],
)
def test_a_row_of_units_is_skipped(reading, units):
    body = [["ab"[i % 2], i + 0.5, i * i / 4, 9.5 - i, i % 3] for i in range(8)]
    rows, choice, notes = reading(book([["site", *"wxyz"], units, *body]))
    assert (names(choice.features), rows.to_numpy().tolist()) == (list("wxyz"), body)
    assert "skipped line 2" in notes


def test_a_first_row_without_numbers_is_still_data(reading):
    rows = reading(book([["site", "x", "y"], ["a", None, "n/a"], ["b", 1.5, 2], ["a", 2.5, 4]]))[0]
    assert rows["site"].tolist() == ["a", "b", "a"]


def test_dates_are_dates(reading, tmp_path):
    days = [[datetime.date(2024, 5, d), datetime.datetime(2024, 5, d, 9), d / 2] for d in (1, 2, 4)]
    assert left_out(reading(book([["day", "at", "x"], *days]))[1]) == {
        "day": "dates",
        "at": "dates",
    }
    columns = open_table(tmp_path / "t.xlsx").contents().columns
    assert [column.is_date for column in columns] == [True, True, False]


def test_strict_open_xml_is_named(reading):
    usual, strict = (
        b"schemas.openxmlformats.org/spreadsheetml/2006/main",
        b"purl.oclc.org/ooxml/spreadsheetml/main",
    )
    source, data = zipfile.ZipFile(io.BytesIO(book([["x"], [1], [2]]))), io.BytesIO()
    with zipfile.ZipFile(data, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(usual, strict))
    with pytest.raises(ValueError, match="Strict Open XML; save it as"):
        reading(data.getvalue())
