import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkproto.core.cells.numbers import is_number, to_numbers
from sparkproto.io import cells


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1),
    st.sampled_from([(".", ","), (",", "."), (",", " "), (".", "’"), (",", "\u202f"), (".", "")]),
)
def test_formatted_numbers_come_back(cents, style):
    mark, group = style
    table = str.maketrans({",": group, ".": mark})
    texts = pa.array([f"{value / 100:,.2f}".translate(table) for value in cents])
    assert to_numbers(texts, mark, []).to_pylist() == [value / 100 for value in cents]
    survey = cells.survey(texts, [])
    assert survey.under(mark).count == survey.filled == len(cents)
    assert survey.both == 0


@given(st.lists(st.text("0123456789.,+-e %$−NA", max_size=7), max_size=12))
def test_the_survey_agrees_with_the_parser(texts):
    whole = cells.survey(pa.array(texts, pa.string()), [])
    numbers = sum(is_number(text.strip()) for text in texts)
    assert whole.point.count + whole.comma.count - whole.both == numbers


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("+5", 5),
        ("5.", 5),
        (".5", 0.5),
        ("−1e-2", -0.01),
        ("-$1,200", -1200),
        ("12,34,567", 1234567),
    ],
)
def test_spellings(text, value):
    assert to_numbers(pa.array([text]), ".", []).to_pylist() == [value]


@pytest.mark.parametrize("text", ["1,23,4", "1.2.3", "2024-05-01", "12:30", "1 2", "e5", "<5", "%"])
def test_what_is_no_number(text):
    assert not is_number(text)


@pytest.mark.parametrize("distinct", [20, 20_000, 300_000])
def test_a_sample_shows_how_many_values_the_table_has(distinct):
    values = np.arange(300_000.0) % distinct
    sample = np.random.default_rng(0).choice(values, 10_000, replace=False)
    assert cells.Distinct.of(values).count == distinct
    estimate = cells.Distinct.of(sample).among(sample, len(values))
    assert estimate.count == pytest.approx(distinct, rel=0.1)
