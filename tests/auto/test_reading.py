import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.io import opening
from tests.io.saving import FORMS, PENGUINS, penguins, saved


def assert_are_the_penguins(table):
    expected = penguins()
    pd.testing.assert_frame_equal(
        table.where(table.notna())[list(expected)], expected, check_dtype=False
    )


@pytest.mark.parametrize("name", ["grams.csv", "titled.xlsx", "question.csv", "words.jsonl"])
def test_a_file_of_any_size_becomes_pandas(tmp_path, monkeypatch, name):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    assert_are_the_penguins(sp.read_table(saved(tmp_path, name, FORMS[name])))


def test_partitioned_parquet_becomes_pandas(tmp_path):
    penguins().to_parquet(tmp_path / "birds", partition_cols=["year"])
    table = sp.read_table(tmp_path / "birds")
    assert (
        table.groupby("year")["body_mass_g"].sum().to_dict()
        == penguins().groupby("year")["body_mass_g"].sum().to_dict()
    )


@pytest.mark.parametrize("size", [0, 1 << 20])
def test_with_a_session_it_becomes_a_dataframe(spark, tmp_path, monkeypatch, size):
    monkeypatch.setattr(opening, "DRIVER_BYTES", size)
    frame = sp.read_table(saved(tmp_path, "t.csv", FORMS["grams.csv"]), spark)
    assert_are_the_penguins(frame.toPandas())
    model = sp.AutoClustering(k=2).fit(frame.where("year > 2007"))
    assert model.report().summary["columnUnits"] == {"body_mass_g": "g"}


def test_a_model_of_the_frame_reads_raw_rows_as_the_file_was_read(tmp_path):
    path = saved(tmp_path, "t.csv", FORMS["grams.csv"].replace("NA", "-1"))
    with pytest.warns(sp.ReadingWarning, match="decimal comma"):
        table = sp.read_table(path, missingValues=[-1])
    model = sp.AutoClustering(k=3, distanceCol="d").fit(table)
    assert "numbers were read with a decimal comma" in model.notes
    raw = pd.read_csv(path, sep=";", dtype=str)
    pd.testing.assert_series_equal(model.transform(raw)["d"], model.transform(table)["d"])


@pytest.mark.parametrize("content", ['x,y\n"1,200",1\n50,2\n75,4\n', "x;y\n1.200;1\n50;2\n75;4\n"])
def test_a_mark_that_the_file_leaves_in_doubt_stays_so_in_the_frame(tmp_path, content):
    table = sp.read_table(saved(tmp_path, "t.csv", content))
    with pytest.raises(ValueError, match="may have a decimal mark or a thousands separator"):
        sp.AutoClustering(k=2).fit(table)
    assert "1200" in repr(sp.AutoClustering(decimal=".,"[";" in content]).inspect(table))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_a_table_inside_one_json_object_is_not_taken_for_a_row(tmp_path, orient):
    penguins().to_json(tmp_path / "t.json", orient=orient)
    with pytest.raises(ValueError, match="inside one JSON object"):
        sp.read_table(tmp_path / "t.json")


def test_one_row_of_json_may_be_nested(tmp_path):
    path = saved(tmp_path, "t.jsonl", '{"size": {"w": 1, "h": 2}, "tags": ["a", "b"]}\n')
    assert list(sp.read_table(path)) == ["size.w", "size.h", "tags"]


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("absent.csv", {}, 'absent.csv: there is no such file.*format="table"'),
        ("t", {"format": "table"}, "only Spark can read this; pass a session"),
        (PENGUINS, {"format": "xml"}, "format must be one of"),
        (PENGUINS, {"delimiter": "::"}, "one character"),
        (PENGUINS, {"headerLine": 999}, "headerLine is 999, but that line is empty"),
    ],
)
def test_a_refusal_names_the_parameter(path, options, message):
    with pytest.raises(ValueError, match=message):
        sp.read_table(path, **options)
