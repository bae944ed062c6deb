import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sparkproto.columns.missing_codes import far_values
from sparkproto.core.block import Block
from tests.support import labelled_set, local, public_table


def found_in(x, weights=None, parts=1):
    data = local(x, weights, parts)
    return data.run(far_values(data.profile))


def far_cells(x, weights=None):
    x = np.asarray(x, dtype=float).reshape(len(x), -1)
    return np.isnan(found_in(x, weights).without_far(Block.of(x)).values) & ~np.isnan(x)


def codes_in(x, parts=1):
    x = x if sparse.issparse(x) else np.asarray(x, dtype=float).reshape(len(x), -1)
    return list(zip(*found_in(x, parts=parts).codes, strict=True))


def survey(code, share=0.03, seed=0):
    random = np.random.default_rng(seed)
    means = np.repeat([2, 4], 100)[:, None]
    x = np.clip(np.round(means + 0.7 * random.normal(size=(200, 5))), 1, 5)
    return np.where(random.random(x.shape) < share, code, x)


def test_a_cell_times_a_thousand_is_far_in_every_column_of_wine():
    x = public_table("tables/wine").drop(columns="label").to_numpy(float)
    assert not far_cells(x).any()
    typos = np.zeros(x.shape, dtype=bool)
    typos[x.argmin(axis=0), np.arange(x.shape[1])] = True
    np.testing.assert_array_equal(far_cells(np.where(typos, 1000 * x, x)), typos)


@pytest.mark.parametrize(
    "values", [[1, 2, 3, 4, 11, 12, 13, 14, 14000], [20, 21, 22, 23, 60, 61, 62, 63] * 4 + [63000]]
)
def test_a_typo_is_far_among_few_values(values):
    assert np.flatnonzero(far_cells(values)).tolist() == [len(values) - 1]


@pytest.mark.parametrize("sigma", [0.3, 1, 2])
@pytest.mark.parametrize("rows", [200, 100_000])
def test_a_lognormal_tail_is_not_far(sigma, rows):
    x = np.random.default_rng(0).lognormal(0, sigma, (rows, 3))
    assert far_cells(x).sum() <= rows // 50_000


def test_rare_flags_mostly_zero_columns_and_small_clusters_are_not_far():
    random = np.random.default_rng(0)
    flags = random.random(5000) < 0.002
    spending = (random.random(5000) < 0.03) * random.lognormal(5, 1, 5000)
    assert not far_cells(np.c_[flags, spending, random.poisson(0.1, 5000)]).any()
    assert not far_cells(labelled_set("unbalance")[0]).any()


def test_a_customary_code_counts_once_in_a_short_column_but_not_in_a_long_one():
    assert codes_in([1, 2, 3, 4, 11, 12, 13, 14, -999]) == [(0, -999)]
    long = np.append(np.linspace(-1, 1, 500), 999)
    assert codes_in(long) == []
    assert np.flatnonzero(far_cells(long)).tolist() == [500]


@pytest.mark.parametrize(("code", "share"), [(99, 0.03), (99, 0.25), (-9999, 0.03), (500, 0.06)])
def test_codes_in_a_survey_become_holes(code, share):
    x = survey(code, share)
    found = found_in(x)
    np.testing.assert_array_equal(np.isnan(found.without_codes(Block.of(x)).values), x == code)
    assert found.codes.by_value("abcde") == {code: [*map(repr, "abcde")]}


def test_a_code_too_rare_for_the_sample_is_found():
    x = np.random.default_rng(0).normal(size=(200_000, 2))
    x[:3, 1] = -999
    assert codes_in(x, parts=4) == [(1, -999)]


def test_the_values_of_a_real_far_group_are_no_codes():
    random = np.random.default_rng(0)
    x = np.round(random.normal(10, 3, (1000, 2)))
    around_a_code, with_one_price = x.copy(), x.copy()
    around_a_code[:40, 0] += 989
    with_one_price[:40] += [0, 20]
    with_one_price[:40, 0] = 5000
    assert codes_in(around_a_code) == codes_in(with_one_price) == []


def test_sparse_rows_have_the_codes_and_fences_of_dense_ones():
    x = survey(100) - 1
    dense, thin = found_in(x), found_in(sparse.csr_array(x))
    assert len(dense.code_values) == 5
    for ours, theirs in zip(dense, thin, strict=True):
        np.testing.assert_allclose(ours, theirs)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 60), st.sampled_from([1e-6, 1, 1e6]))
def test_weights_act_as_copies_at_any_scale(seed, rows, scale):
    random = np.random.default_rng(seed)
    x, copies = np.round(random.standard_cauchy((rows, 2)) ** 3), random.integers(1, 4, rows)
    weighted, repeated = found_in(x, scale * copies), found_in(x.repeat(copies, axis=0), parts=3)
    for ours, theirs in zip(weighted, repeated, strict=True):
        np.testing.assert_allclose(ours, theirs)
