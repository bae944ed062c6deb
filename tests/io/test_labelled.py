"""SPSS, Stata and SAS files, written by pyreadstat, pandas and ReadStat."""

import gzip
import struct

import numpy as np
import pandas as pd
import pytest

from sparkproto.auto.columns.choice import Selection
from sparkproto.io import labelled_parser
from tests.cli.running import rows_of, run, summary_of
from tests.io.saving import MEASURES, left_out, names, penguins, read, saved
from tests.support import ROOT, cells

pyreadstat = pytest.importorskip("pyreadstat")

ISLANDS = {1: "Biscoe", 2: "Dream", 3: "Torgersen"}
ANSWERS = {1: "Never", 2: "Sometimes", 3: "Often"}
#: A table of ours that ReadStat wrote: x, and a region whose labels are in the catalog beside it.
SAS = ROOT / "tests" / "io" / "fixtures" / "regions.sas7bdat"


def coded():
    table = penguins()[["island", *MEASURES]]
    return table.assign(island=table["island"].map({name: n for n, name in ISLANDS.items()}))


def survey(folder, name="survey.sav", **columns):
    table = pd.DataFrame(
        {
            "region": [1, 2, 3, 9, 1, 2],
            "often": [1, 2, 3, 3, 2, 1],
            "trust": [0, 4, 10, 7, 99, 3],
            "pay": [10.5, -1, 12, 9999, 11, 14],
            "town": ["Åbo", "Kemi", "?x", "Åbo", "", "Kemi"],
            "born": pd.date_range("1990-01-01", periods=6).date,
            **columns,
        }
    )
    pyreadstat.write_sav(
        table,
        str(folder / name),
        variable_value_labels={
            "region": {**ISLANDS, 9: "Refused"},
            "often": ANSWERS,
            "trust": {0: "None", 10: "Full", 99: "Refused"},
        },
        missing_ranges={
            "region": [9],
            "trust": [99],
            "pay": [-1, {"lo": 9000, "hi": 9999}],
            "town": ["?x"],
        },
        variable_measure={"often": "ordinal"},
    )
    return folder / name


def test_labels_make_categories_and_declared_values_are_missing(tmp_path):
    rows, choice, notes = read(survey(tmp_path))
    assert cells(rows["region"]) == ["Biscoe", "Dream", "Torgersen", None, "Biscoe", "Dream"]
    assert cells(rows["town"]) == ["Åbo", "Kemi", None, "Åbo", None, "Kemi"]
    np.testing.assert_array_equal(rows["trust"], [0, 4, 10, 7, np.nan, 3])
    np.testing.assert_array_equal(rows["pay"], [10.5, np.nan, 12, np.nan, 11, 14])
    assert names(choice.features) == ["often", "trust", "pay"]
    assert (choice.categorical, left_out(choice)) == ({"region", "town"}, {"born": "dates"})
    assert rows["born"][0] == "1990-01-01"
    assert "'region', 'trust', 'pay', 'town'" in notes


def test_the_user_has_the_last_word_on_codes_and_labels(tmp_path):
    asked = ["Often,trust"]
    rows, choice, _ = read(
        survey(tmp_path), selection=Selection(categorical=asked), categorical=asked, raw_codes=True
    )
    assert names(choice.features) == ["region", "pay"]
    assert rows["often"].tolist()[:3] == ["Never", "Sometimes", "Often"]
    assert cells(rows["trust"]) == ["None", "4", "Full", "7", None, "3"]


def test_stata_files_of_another_writer_read_as_pandas_reads_them(tmp_path):
    table = penguins().astype({"island": "category"}).drop(columns="sex")
    for version in (114, 118):
        table.to_stata(tmp_path / "misnamed.txt", write_index=False, version=version)
        rows, choice, _ = read(tmp_path / "misnamed.txt")
        expected = pd.read_stata(tmp_path / "misnamed.txt").astype({"island": object})
        pd.testing.assert_frame_equal(rows, expected, check_dtype=False)
        assert choice.categorical == {"species", "island"}


def test_statas_lettered_missing_values_are_missing(tmp_path):
    table = pd.DataFrame({"x": [1.0, "a", 3.0, "b"], "g": [1, 2, "a", 1]})
    pyreadstat.write_dta(
        table,
        str(tmp_path / "t.dta"),
        missing_user_values={"x": ["a", "b"], "g": ["a"]},
        variable_value_labels={"g": {1: "No", 2: "Yes", "a": "Refused"}},
    )
    rows = read(saved(tmp_path, "t.dta.gz", gzip.compress((tmp_path / "t.dta").read_bytes())))[0]
    np.testing.assert_array_equal(rows["x"], [1, np.nan, 3, np.nan])
    assert cells(rows["g"]) == ["No", "Yes", None, "No"]


def test_a_sas_table_takes_its_labels_from_the_catalog_beside_it(tmp_path):
    rows, choice, notes = read(SAS)
    np.testing.assert_array_equal(rows["x"], [1.5, 2.5, np.nan, 8.5, 9.5, 10.5])
    assert rows["region"].tolist() == ["North"] * 3 + ["South"] * 3
    assert "regions.sas7bcat" in notes
    rows, choice, _ = read(saved(tmp_path, "alone.sas7bdat", SAS.read_bytes()))
    assert (rows["region"].tolist(), choice.categorical) == ([1, 1, 1, 2, 2, 2], set())


@pytest.mark.usefixtures("no_pictures")
def test_the_command_finds_the_clusters_of_the_same_table_in_csv(tmp_path):
    pyreadstat.write_sav(
        coded(), str(tmp_path / "t.zsav"), variable_value_labels={"island": ISLANDS}, compress=True
    )
    penguins()[["island", *MEASURES]].to_csv(tmp_path / "t.csv", index=False)
    for name in ("t.zsav", "t.csv"):
        run("cluster", tmp_path / name, "--k", 3, "--quiet", "--output", tmp_path / name[2:])
    pd.testing.assert_frame_equal(rows_of(tmp_path / "zsav"), rows_of(tmp_path / "csv"))
    assert summary_of(tmp_path / "zsav")["categoricalColumns"] == ["island"]
    # A new code would make numbers of the column, but the model says that it holds categories.
    later = coded().assign(island=lambda table: table["island"].mask(table.index == 0, 4))
    pyreadstat.write_sav(later, str(tmp_path / "n.sav"), variable_value_labels={"island": ISLANDS})
    run("predict", tmp_path / "n.sav", "--model", tmp_path / "zsav", "--output", tmp_path / "new")
    pd.testing.assert_frame_equal(rows_of(tmp_path / "new")[1:], rows_of(tmp_path / "csv")[1:])


def with_rows_declared(data, count):
    return data[:80] + struct.pack("<i", count) + data[84:]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-60], "damaged"),
        (lambda data: b"just some words", "damaged or is not from SPSS"),
        (lambda data: with_rows_declared(data, 7), "damaged"),
        (lambda data: with_rows_declared(data, 10**9), "past the limit"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, "bad.sav", damage(survey(tmp_path).read_bytes())))


def test_a_file_that_does_not_count_its_rows_is_read_whole(tmp_path):
    data = with_rows_declared(survey(tmp_path).read_bytes(), -1)
    assert len(read(saved(tmp_path, "uncounted.sav", data))[0]) == 6


def test_a_large_file_and_a_parser_that_hangs_are_refused(tmp_path, monkeypatch):
    path = survey(tmp_path)
    monkeypatch.setattr(labelled_parser, "_PATIENCE", 0)
    with pytest.raises(ValueError, match="does not finish"):
        read(path)
    monkeypatch.setattr(labelled_parser, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="save the table as Parquet"):
        read(path)


def test_without_pyreadstat_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setattr(labelled_parser, "find_spec", lambda _: None)
    with pytest.raises(ValueError, match=r"sparkproto\[spss\]"):
        read(survey(tmp_path))


def test_a_text_file_may_end_in_dta(tmp_path):
    assert read(saved(tmp_path, "peaks.dta", "a,b\n1,5\n2,7\n4,6\n"))[0]["b"].tolist() == [5, 7, 6]
