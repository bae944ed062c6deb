import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparkproto.core.cells.levels import MOST_SPELLINGS, LevelCount, Levels
from sparkproto.core.messages import Reason

NAN = np.nan

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.UnseenLevelWarning")


def levels_of(values, weights=None):
    return LevelCount.of(pa.array(values), weights).levels()


def test_spellings_fold_into_the_commonest_and_empty_text_is_a_hole():
    levels = levels_of(["Yes", "yes", "Yes ", " no", "", " ", None])
    assert levels == Levels(("no", "Yes"), (0.25, 0.75), holds="words")
    given = pa.chunked_array([["YES\t", "No"], ["maybe", "", None]])
    np.testing.assert_array_equal(levels.read_cells("x", given), [1, 0, NAN, NAN, NAN])
    np.testing.assert_array_equal(
        levels.read_cells("x", given.dictionary_encode()), [1, 0, NAN, NAN, NAN]
    )


def test_numbers_are_the_same_levels_in_any_type():
    levels = levels_of([10.0, 2.0, 2.5, NAN, 2.0, None])
    assert levels.names == ("2", "2.5", "10")
    np.testing.assert_array_equal(
        levels.read_cells("x", pa.array([10, 2, 3, None])), [2, 0, NAN, NAN]
    )
    np.testing.assert_array_equal(levels.read_cells("x", pa.array(["2.5"])), [1])
    np.testing.assert_array_equal(levels.read_cells("x", pa.nulls(2)), [NAN, NAN])
    np.testing.assert_array_equal(levels_of([True, False]).read_cells("x", pa.array(["TRUE"])), [1])


def test_rare_levels_are_pooled_and_differ_from_unseen_ones():
    levels = levels_of(["a"] * 120 + ["(other)"] * 77 + ["x", "y", "z"])
    assert levels.names == ("(other)", "a", "((other))")
    assert levels.shares == pytest.approx([0.385, 0.6, 0.015])
    np.testing.assert_array_equal(levels.read_cells("x", pa.array(["X", "z", "new"])), [2, 2, NAN])


def test_many_equally_common_levels_are_not_rare():
    assert len(levels_of([f"v{n % 100}" for n in range(1000)]).own_names) == 100


def test_a_count_stays_bounded_and_keeps_the_common_levels():
    parts = [["usual"] * 4000 + [f"{p}-{n}" for n in range(4000)] for p in range(3)]
    count = LevelCount.of(pa.chunked_array(parts))
    assert len(count.listed) == MOST_SPELLINGS
    levels = count.levels()
    assert levels == Levels(("usual", "(other)"), (0.5, 0.5), pooled=None, holds="text")
    np.testing.assert_array_equal(levels.read_cells("x", pa.array(["2-3999", None])), [1, NAN])


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (["a", "A ", None], "constant"),
        ([None, ""], "no values"),
        ([f"id{n}" for n in range(30)] + ["id0"], "nearly every row"),
        (["none"] * 20 + [f"it came {n} days late" for n in range(15)], "free text"),
        ([f"zip{n % 1000}" for n in range(5000)], "too many levels"),
    ],
)
def test_what_is_no_category(values, reason):
    levels = levels_of(values)
    assert reason in str(Reason(levels.unfit))
    assert np.isnan(levels.read_cells("x", pa.array(values))).all()


def test_long_answers_that_recur_are_levels():
    assert len(levels_of([f"I agree with statement {n % 7}" for n in range(70)]).names) == 7


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["a", "A", "b ", "c", ""]), st.integers(0, 300))))
def test_weights_equal_repeats(rows):
    values, weights = pa.array([v for v, _ in rows], "string"), np.array([w for _, w in rows])
    repeated = pa.array([value for value, weight in rows for _ in range(weight)], "string")
    assert LevelCount.of(values, weights / 4).levels() == LevelCount.of(repeated).levels()


def test_a_long_integer_does_not_take_its_neighbours_level():
    levels = LevelCount.of(pa.array([5, 10**17 + 1] * 9)).levels()
    np.testing.assert_array_equal(
        levels.read_cells("x", pa.array([10**17 + 1, 10**17 + 2])), [1, NAN]
    )
