import pandas as pd
import pytest

from sparkproto.cli.column_choice import Wishes
from tests.tables.saving import MEASURES, PENGUINS, names, read, saved


def chosen(tmp_path, table, **wishes):
    path = saved(tmp_path, "t.csv", pd.DataFrame(table).to_csv(index=False))
    return read(path, wishes=Wishes(**wishes))[1]


def test_identifiers_are_left_out_and_measurements_are_not(tmp_path):
    whole = [(7 * i) % 11 for i in range(30)]
    keys = ["id", "SCHOOLID", "customerId", "order_id", "Unnamed: 0", "zip"]
    measures = ["acid", "HUMID", "paid", "width", "price index", "idle"]
    choice = chosen(
        tmp_path,
        {
            **dict.fromkeys([*keys, *measures], whole),
            "number": range(130, 100, -1),
            "code": [f"{value:03}" for value in whole],
            "card": [str(10**17 + value) for value in whole],
            "squares": [i * i for i in range(30)],
            "length": [f"{value} mm" for value in whole],
            "one": 1,
            "nothing": None,
            "mixed": ["a"] * 29 + ["4"],
        },
    )
    assert names(choice.features) == [*measures, "squares"]
    assert choice.left_out == {
        **dict.fromkeys([*keys, "number", "code", "card"], "identifier"),
        "length": "text, such as '0 mm'",
        "one": "constant",
        "nothing": "empty",
        "mixed": "text, with 1 of 30 cells numbers",
    }


def test_each_column_has_one_part():
    wishes = Wishes(
        exclude=["Bill Depth MM"], explain=["year"], weight="body_mass_g", skip_invalid=True
    )
    choice = read(PENGUINS, wishes=wishes)[1]
    assert names(choice.features) == ["bill_length_mm", "flipper_length_mm"]
    assert names(choice.used[2:]) == ["year", "body_mass_g"]
    assert choice.left_out["bill_depth_mm"] == "excluded"


def test_named_columns_are_taken_in_order_even_if_they_look_like_identifiers(tmp_path):
    columns = {"id": [1, 2], "a,b": [3, 4], "a": [5, 6], "b": [7, 8]}
    choice = chosen(tmp_path, columns, columns=["b, id", "a,b", "b"])
    assert names(choice.features) == ["b", "id", "a,b"]


@pytest.mark.parametrize(
    ("wishes", "message"),
    [
        ({"columns": ["bill_lenght_mm"]}, "did you mean 'bill_length_mm'"),
        ({"exclude": ["qqq"]}, "--exclude 'qqq' is not in the table; the columns are species"),
        ({"explain": ["sex"]}, "'sex' is not numeric .it holds 'male'"),
        ({"weight": "body_mass_g"}, "no value in 2 of 344 rows.*--skip-invalid"),
        ({"weight": "year", "columns": ["year"]}, "is the weight"),
        ({"exclude": [*MEASURES, "year"]}, "no numeric column"),
        ({"columns": ["year"], "exclude": ["year"]}, "leaves none"),
    ],
)
def test_wishes_that_cannot_be_met(wishes, message):
    with pytest.raises(ValueError, match=message):
        read(PENGUINS, wishes=Wishes(**wishes))
