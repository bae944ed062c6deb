"""Numbers typed with a unit, and dates: neither may turn into categories."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkproto.cli.main import main
from sparkproto.io import cells
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import classify
from tests.cli.running import clustered
from tests.io.saving import MEASURES, left_out, names, penguins, read, saved

VALUES = np.round(np.random.default_rng(0).uniform(-5, 40, 60), 1)


def chosen(tmp_path, texts, **options):
    table = pd.DataFrame({"x": np.arange(len(texts)) % 7, "it": texts})
    return read(saved(tmp_path, "t.csv", table.to_csv(index=False)), **options)


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("{} mm", "mm"),
        ("{}kg", "kg"),
        ("{}\u00a0°C", "°C"),
        ("{} kg/m2", "kg/m2"),
        ("{} sq ft", "sq ft"),
        ("{} µg/m³", "µg/m³"),
        ("{} EUR", "EUR"),
        ("{}e-0 m", "m"),
        ("CHF {}", "CHF"),
        ("R$ {}", "R$"),
        ("₹{}", "₹"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_one_unit_throughout_makes_a_number(tmp_path, form, unit, mark):
    texts = [form.format(str(value).replace(".", mark)) for value in VALUES]
    rows, choice, _ = chosen(tmp_path, [*texts, "NA"])
    np.testing.assert_array_equal(rows["it"], [*VALUES, np.nan])
    assert [column.unit for column in choice.features] == [None, unit]


def test_plurals_thousands_and_codes_for_missing(tmp_path):
    texts = ["1 year", "2 years", "1,200.5 years", "-99 years"]
    rows = chosen(tmp_path, texts, missing=["-99"])[0]
    np.testing.assert_array_equal(rows["it"], [1, 2, 1200.5, np.nan])


@pytest.mark.parametrize("odd", ["3.9 cm", "12", "about ten", "5 ms"])
def test_numbers_in_several_units_are_left_out(tmp_path, odd):
    choice = chosen(tmp_path, [*(f"{value} m" for value in VALUES), odd])[1]
    assert left_out(choice) == {"it": "numbers without one unit throughout"}


@pytest.mark.parametrize(
    "levels",
    [
        ("1st", "2nd", "3rd"),
        ("6 months", "1 year", "2 years"),
        ("Group 1", "Group 2"),
        ("18-24", "25-34", "65+"),
        ("1 Agree", "2 Disagree"),
        ("May", "June", "Marketing 2"),
    ],
)
def test_levels_with_numbers_in_them_stay_categories(tmp_path, levels):
    assert chosen(tmp_path, levels * 20)[1].categorical == {"it"}


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m", "%m/%Y"),
        *("%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%b-%y", "%B %Y", "%a, %d %b %Y", "%d%b%Y"),
        *("%A, %B %d, %Y", "%Y-%b-%d", "%H:%M", "%I:%M %p"),
    ],
)
def test_dates_and_times_are_left_out(tmp_path, form):
    days = pd.date_range("2021-03-05", periods=4, freq="997h").strftime(form)
    assert left_out(chosen(tmp_path, [*days] * 15)[1]) == {"it": "dates"}


def test_all_the_cells_must_agree_on_the_unit():
    def unit_of(*parts):
        survey = cells.survey(pa.chunked_array(parts, pa.string()).combine_chunks(), [])
        return classify(["it"], [survey], ReadOptions())[0].unit

    assert unit_of(["1.5 mm"], [None], ["2 mm", ""]) == "mm"
    assert unit_of(["1.5 mm"], ["2 cm"]) is None
    assert unit_of(["1.5 mm"], ["2"]) is None


@pytest.mark.usefixtures("no_pictures")
def test_units_change_no_cluster_and_new_rows_must_share_them(tmp_path, capsys):
    plain = penguins()[MEASURES]
    typed = plain.map(lambda value: f"{value} mm", na_action="ignore")
    summary, rows = clustered(tmp_path / "typed", typed, "--k", 3)
    expected = clustered(tmp_path / "plain", plain, "--k", 3)[1]
    pd.testing.assert_frame_equal(rows.drop(columns=MEASURES), expected.drop(columns=MEASURES))
    assert summary["columnUnits"] == dict.fromkeys(MEASURES, "mm")
    assert any("bill_length_mm (mm)" in note for note in summary["notes"])
    other = saved(tmp_path, "cm.csv", typed.to_csv(index=False).replace(" mm", " cm"))
    assert names(read(other)[1].features) == MEASURES
    flags = ["--model", str(tmp_path / "typed/out"), "--output", str(tmp_path / "new")]
    assert main(["predict", str(other), *flags]) == 2
    assert "is in cm, but the model was fitted to mm" in capsys.readouterr().err
