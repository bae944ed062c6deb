import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparkproto.columns.table_encoding import NumberOptions, learn_encoding
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import Levels
from tests.support import local, names_of


def encoded(x, weights=None, levels=None, parts=1, **options):
    data, names = local(x, weights, parts), names_of(x)
    plan = learn_encoding(data.profile, names, names, levels or {}, NumberOptions(**options))
    encoding = data.run(plan)
    return encoding, encoding.apply(Block.of(x))


def shapes(seed, rows=400):
    """A normal column, a long tail, a flag, a rating and a column with a small, far group."""
    random = np.random.default_rng(seed)
    normal, spent = random.normal(50, 5, rows), random.lognormal(3, 1.2, rows)
    grouped = random.normal(10, 1, rows) + 50 * (np.arange(rows) < rows // 20)
    flag, rating = 3 + 4 * random.integers(2, size=rows), random.integers(1, 4, rows)
    return np.column_stack([normal, spent, flag, rating, grouped])


def test_each_shape_of_column_gets_its_treatment():
    encoding, rows = encoded(shapes(0))
    assert encoding.logged == ["x1"]
    assert rows[:, [0, 1, 4]].var(axis=0).mean() == pytest.approx(1, abs=0.1)
    assert set(rows[:, 2]) == {0, 1}
    np.testing.assert_allclose(np.diff(np.unique(rows[:, 3])), 1 / 1.5)
    assert rows[:20, 4].min() - rows[20:, 4].max() > 3


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_weights_equal_repeats_in_any_units_and_values_come_back(seed):
    x, copies = shapes(seed, 120), 1 + np.arange(120) % 3
    x[::7, 1] = np.nan
    encoding, rows = encoded(x, copies, resists_far=False, finds_codes=False)
    repeated = encoded(
        np.repeat(x, copies, axis=0) * 1e-9, parts=3, resists_far=False, finds_codes=False
    )[1]
    np.testing.assert_allclose(repeated, np.repeat(rows, copies, axis=0), atol=1e-9)
    x[0], x[1] = -1e4, 1e7  # Beyond both ends of the log.
    np.testing.assert_allclose(encoding.values_of(encoding.apply(Block.of(x))), x)


def test_typos_stay_far_without_moving_the_scale_and_codes_become_holes():
    clean = shapes(1)
    x = clean.copy()
    x[30, 0], x[31, 1], x[40:50, 3] = 5e4, 1e9, -999
    (encoding, rows), before = encoded(x), encoded(clean)[1]
    assert encoding.codes.by_value(encoding.columns) == {-999: ["'x3'"]}
    assert np.isnan(rows[40:50, 3]).all()
    assert min(rows[30, 0], rows[31, 1]) > 1000
    np.testing.assert_allclose(rows[50:], before[50:], atol=0.05)


def test_rounding_is_no_variation():
    encoding, rows = encoded(np.column_stack([np.arange(8), [0.3, 0.1 + 0.2] * 4]))
    assert encoding.numbers.muted.tolist() == [1]
    assert not rows[:, 1].any()


@pytest.mark.parametrize("count", [2, 3, 50])
def test_a_mean_gives_the_shares_and_many_levels_count_no_more_than_a_number(count):
    x = np.column_stack([np.append(np.arange(299) % count, np.nan), np.arange(300), np.zeros(300)])
    levels = {"x0": Levels(tuple(map(str, range(count)))), "x2": Levels(unfit="it is constant")}
    encoding, rows = encoded(x, levels=levels)
    assert encoding.sources.tolist() == [0] * count + [1]
    assert np.isnan(rows[-1, :count]).all()
    assert 0.24 < rows[:-1, :count].var(axis=0).sum() < 1
    shares = encoding.shares_of(np.nanmean(rows, axis=0))["x0"]
    np.testing.assert_allclose(shares, np.bincount(np.arange(299) % count) / 299)
