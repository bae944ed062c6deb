import pandas as pd
import pytest

from sparkproto.auto.columns.choice import Selection
from tests.io.saving import MEASURES, PENGUINS, left_out, names, read, saved


def chosen(tmp_path, table, **selection):
    path = saved(tmp_path, "t.csv", pd.DataFrame(table).to_csv(index=False))
    return read(path, selection=Selection(**selection))[1]


def test_identifiers_are_left_out_and_measurements_are_not(tmp_path):
    whole = [(7 * i) % 11 for i in range(30)]
    keys = ["id", "SCHOOLID", "customerId", "order_id", "Unnamed: 0", "zip"]
    measures = ["acid", "HUMID", "paid", "width", "price index", "idle"]
    choice = chosen(
        tmp_path,
        {
            **dict.fromkeys(keys, tuple((7 * i) % 61 for i in range(30))),
            **dict.fromkeys(measures, whole),
            "number": range(130, 100, -1),
            "code": [f"{value:03}" for value in whole],
            "card": [str(10**17 + value) for value in whole],
            "squares": [i * i for i in range(30)],
            "length": [f"{value} mm" for value in whole],
            "one": 1,
            "nothing": None,
            "mixed": ["a"] * 29 + ["4"],
        },
        categories="ignore",
    )
    assert names(choice.features) == [*measures, "squares", "length"]
    assert left_out(choice) == {
        **dict.fromkeys([*keys, "number", "code", "card"], "identifier"),
        "one": "constant",
        "nothing": "empty",
        "mixed": "text, with 1 of 30 cells numbers",
    }


def test_a_key_is_known_by_its_values_too(tmp_path):
    spread = [(7919 * i) % 1009 for i in range(40)]
    keys = {
        "customer_no": [100 + value for value in spread],
        "InvoiceNo": [536_365 + 3 * (i // 4) for i in range(40)],
        "phone": [4_155_550_000 + value for value in spread],
        "contact": [4_155_550_000 + value for value in spread],
        "row": [i + i // 15 for i in range(40)],
    }
    measures = {
        "QID1": [1 + i % 5 for i in range(40)],
        "QID2_1": [1 + i % 4 for i in range(40)],
        "child_number": [i % 4 for i in range(40)],
        "revenue": [10**6 * value for value in spread],
        "twice": [i % 4 + 10 * (i % 3) + 16 * (i > 19) for i in range(40)],
    }
    choice = chosen(tmp_path, keys | measures)
    assert names(choice.clustered) == list(measures)
    assert left_out(choice) == dict.fromkeys(keys, "identifier")


@pytest.mark.parametrize(
    ("selection", "clustered", "explained"),
    [
        ({}, ["x", "region", "kind", "band"], []),
        ({"categories": "explain", "categorical": ["region"]}, ["x"], ["region", "kind", "band"]),
        ({"categories": "ignore", "categorical": ["region"]}, ["x"], []),
        ({"columns": ["kind"], "categorical": ["region"]}, ["kind", "region"], []),
        ({"explain": ["kind"], "categories": "ignore"}, ["x", "region"], ["kind"]),
    ],
)
def test_what_becomes_of_categories(tmp_path, selection, clustered, explained):
    table = {
        "x": [0.5, 1.5, 2.5, 4.5],
        "region": [3, 7, 3, 9],
        "kind": list("abab"),
        "band": ["10-19", "20-29"] * 2,
        "day": ["2024-05-01", "2024-05-02"] * 2,
    }
    choice = chosen(tmp_path, table, **selection)
    assert (names(choice.clustered), names(choice.explained)) == (clustered, explained)
    expected = {"kind", "band", *selection.get("categorical", ())}
    assert choice.categorical == expected & {*clustered, *explained}


def test_each_column_has_one_part():
    selection = Selection(
        exclude=["Bill Depth MM"], explain=["year"], weight="body_mass_g", skip_invalid=True
    )
    choice = read(PENGUINS, selection=selection)[1]
    assert names(choice.features) == ["bill_length_mm", "flipper_length_mm"]
    assert names(choice.used[-2:]) == ["year", "body_mass_g"]
    assert left_out(choice)["bill_depth_mm"] == "excluded"


def test_named_columns_are_taken_in_order_even_if_they_look_like_identifiers(tmp_path):
    columns = {"id": [1, 2], "a,b": [3, 4], "a": [5, 6], "b": [7, 8]}
    choice = chosen(tmp_path, columns, columns=["b, id", "a,b", "b"])
    assert names(choice.features) == ["b", "id", "a,b"]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"columns": ["bill_lenght_mm"]}, "did you mean 'bill_length_mm'"),
        ({"exclude": ["qqq"]}, "--exclude 'qqq' is not in the table; the columns are species"),
        ({"weight": "sex"}, "'sex' is not numeric .it holds 'male'"),
        ({"weight": "year", "categorical": ["year"]}, "is the weight"),
        ({"weight": "body_mass_g"}, "no value in 2 of 344 rows.*--skip-invalid"),
        ({"weight": "year", "columns": ["year"]}, "is the weight"),
        ({"exclude": [*MEASURES, "year"], "categories": "explain"}, "no numeric column"),
        ({"columns": ["year"], "exclude": ["year"]}, "leaves none"),
    ],
)
def test_selection_that_cannot_be_met(selection, message):
    with pytest.raises(ValueError, match=message):
        read(PENGUINS, selection=Selection(**selection))
