import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkproto.io.cells import Distinct


@given(st.lists(st.integers(-300, 200)), st.integers(0, 50))
def test_few_values_are_counted_exactly_however_they_are_split(values, cut):
    parts = [Distinct.of(np.array(part, dtype=float)) for part in (values[:cut], values[cut:])]
    assert (parts[0] + parts[1]).count == len(set(values))


@pytest.mark.parametrize("distinct", [600, 20_000, 300_000])
def test_many_values_are_estimated(distinct):
    values = np.arange(300_000.0) % distinct
    whole = Distinct.of(values)
    assert whole.count == pytest.approx(distinct, rel=0.15)
    assert sum(map(Distinct.of, np.array_split(values, 7)), Distinct()) == whole
