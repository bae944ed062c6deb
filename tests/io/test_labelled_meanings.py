"""What value labels, measurement levels and display formats say of a column."""

import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkproto as sp
from sparkproto.io.labelled import as_dates, date_format
from tests.io.saving import left_out, names, read

pyreadstat = pytest.importorskip("pyreadstat")

CODES = [1, 2, 3, 4, 5, 1, 2]
LABELS = {
    "count": ["None", "1", "2", "3", "4"],
    "signs": ["--", "-", "0", "+", "++"],
    "dots": ["Disagree", ".", ".", ".", "Agree"],
    "ends": ["Not at all", "2", "3", "4", "Very much"],
    "twice": ["Other", "Red", "other", "N/A", "NA"],
    "partly": ["North", "South", "East", "West"],
    "bare": [],
}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Each set of labels under each measurement level."""
    levels = ("unknown", "nominal", "ordinal", "scale")
    measures = {f"{name}_{level}": level for name in LABELS for level in levels}
    labels = {name: dict(enumerate(LABELS[name.split("_")[0]], 1)) for name in measures}
    path = tmp_path_factory.mktemp("survey") / "t.sav"
    pyreadstat.write_sav(
        pd.DataFrame(dict.fromkeys(measures, CODES)).assign(price=np.array(CODES) / 4),
        str(path),
        variable_value_labels={name: own for name, own in labels.items() if own},
        variable_measure=measures | {"price": "nominal"},
    )
    return path, *read(path)


@pytest.mark.parametrize("name", LABELS)
def test_a_scale_keeps_its_codes_as_numbers(survey, name):
    _, rows, choice, _ = survey
    for level in ("ordinal", "scale", *["unknown"] * (name != "twice")):
        assert f"{name}_{level}" in names(choice.features)
        assert rows[f"{name}_{level}"].tolist() == CODES


@pytest.mark.parametrize("name", [*(f"{name}_nominal" for name in LABELS), "twice_unknown"])
def test_each_code_of_a_category_is_a_level_of_its_own(survey, name):
    _, rows, choice, _ = survey
    assert name in choice.categorical
    assert (rows[name].str.lower().factorize()[0] + 1).tolist() == CODES


def test_the_levels_are_named_by_their_labels_and_none_is_missing(survey):
    path, rows, choice, notes = survey
    assert rows["twice_nominal"].tolist()[:3] == ["Other (1)", "Red", "other (3)"]
    assert rows["partly_nominal"].tolist()[3:5] == ["West", "5"]
    assert "price" in names(choice.features)
    assert "by the measurement level in the file" in notes
    assert "--raw-codes changes that" in notes
    with pytest.warns(sp.ReadingWarning):
        assert sp.read_table(path).notna().all(axis=None)


@pytest.mark.parametrize(
    ("program", "display", "stored", "shown"),
    [
        ("stata", "%tdDD/NN/CCYY", 18282, "2010-01-20"),
        ("stata", "%-d", -1, "1959-12-31"),
        ("stata", "%tm", 601, "2010-02-01"),
        ("stata", "%tq", -1, "1959-10-01"),
        ("stata", "%th", 101, "2010-07-01"),
        ("stata", "%tw", 2601, "2010-01-08"),
        ("stata", "%tcCCYY.NN.DD_HH:MM", 86_400_500, "1960-01-02 00:00:00.500"),
        ("sas", "MMYY7.", 366, "1961-01-01"),
        ("sas", "yymmddn8.", 31, "1960-02-01"),
        ("sas", "E8601DT19", 3600, "1960-01-01 01:00:00"),
        ("sas", "TIME8", 90_061, "25:01:01"),
        ("spss", "QYR8", 141_428 * 86_400, "1970-01-01"),
        ("spss", "EDATE10", 86_400, "1582-10-15"),
        ("spss", "DATE11", 1e300, None),
        ("sas", "DATE9", 3e6, None),
    ],
)
def test_a_display_format_makes_dates_of_numbers(program, display, stored, shown):
    values = pa.array([stored, None], pa.float64())
    assert as_dates(values, program, *date_format(program, display)).to_pylist() == [shown, None]


@pytest.mark.parametrize(
    ("program", "display"),
    [("stata", "%9.0g"), ("stata", "%ty"), ("sas", "DOLLAR12.2"), ("spss", "DOT8"), ("sas", "")],
)
def test_other_formats_leave_numbers(program, display):
    assert date_format(program, display) is None


@pytest.mark.parametrize(
    ("write", "formats"),
    [("write_dta", ["%tdDD/NN/CCYY", "%tm"]), ("write_xport", ["MMYY7.", "DATETIME20."])],
)
def test_dates_are_not_clustered_as_numbers(tmp_path, write, formats):
    table = pd.DataFrame({"x": [1.5, 2.5, 4], "a": [366.0, 5, 90], "b": [12.0, 700, 30]})
    formats = dict(zip("ab", formats, strict=True))
    getattr(pyreadstat, write)(table, str(tmp_path / "t"), variable_format=formats)
    rows, choice, _ = read(tmp_path / "t")
    assert (left_out(choice), rows["a"][0]) == ({"a": "dates", "b": "dates"}, "1961-01-01")


def test_one_date_out_of_range_is_missing(tmp_path):
    table = pd.DataFrame({"x": [1.5, 2.5, 4], "day": [86_400.0, 172_800, 259_200]})
    pyreadstat.write_sav(table, str(path := tmp_path / "t.sav"), variable_format={"day": "DATE11"})
    path.write_bytes(path.read_bytes().replace(struct.pack("d", 172_800), struct.pack("d", 9e15)))
    with pytest.warns(sp.ReadingWarning, match="1 date out of range"):
        opened = sp.open_table(path, lambda: None)
    assert opened.rows(set())["day"].to_pylist() == ["1582-10-15", None, "1582-10-17"]
    assert [column.is_date for column in opened.contents().columns] == [False, True]


def test_a_portable_file_is_told_by_its_first_lines(tmp_path):
    table = pd.DataFrame({"X": [1.5, 2.5, 4], "Y": [7.0, 1, 2]})
    pyreadstat.write_por(table, str(tmp_path / "t.txt"))
    pd.testing.assert_frame_equal(read(tmp_path / "t.txt")[0], table, check_dtype=False)
