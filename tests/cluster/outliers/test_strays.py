import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sparkproto.cluster.outliers.strays import find_strays
from sparkproto.core.block import Block
from tests.outliers_support import contaminated
from tests.support import blobs, labelled_set, local, public_table


def flags_of(x, weights=None, parts=1, is_directional=False):
    data = local(x, weights, parts)
    screening = data.run(find_strays(data.profile, is_directional, seed=0))
    flags = screening.rule.flags(Block.of(x))
    assert data.passes <= 2
    assert not (screening.is_clean and flags.any())
    return flags


def flagged(x, **options):
    return np.flatnonzero(flags_of(x, **options)).tolist()


@pytest.mark.parametrize(("rows", "width"), [(200, 2), (50_000, 2), (3000, 64), (1200, 784)])
def test_clean_gaussian_rows_are_no_outliers(rows, width):
    assert flags_of(np.random.default_rng(0).normal(size=(rows, width))).mean() <= 1e-4


@pytest.mark.parametrize("sigma", [0.5, 1, 2])
@pytest.mark.parametrize("width", [1, 2, 5, 20])
def test_clean_lognormal_rows_are_seldom_outliers(sigma, width):
    assert flags_of(np.random.default_rng(0).lognormal(0, sigma, (5000, width))).mean() <= 0.005


@pytest.mark.parametrize("name", ["colic", "dermatology", "ecoli", "mushroom", "segment", "thy"])
def test_real_tables_of_numbers_and_categories_have_few_outliers(name):
    table = public_table(f"tables/{name}").drop(columns="label")
    numbers = table.select_dtypes("number")
    scaled = (numbers - numbers.mean()) / numbers.std().replace(0, 1)
    x = pd.get_dummies(table.assign(**scaled)).to_numpy(float)
    assert flags_of(x).mean() <= 0.005


@pytest.mark.parametrize(("width", "distance"), [(1, 30), (2, 10), (2, 1000), (20, 30)])
def test_a_tight_far_group_survives_beside_a_stray(width, distance):
    x = np.random.default_rng(0).normal(size=(100_031, width))
    x[1:31, 0] += distance
    x[0, 0] = -3 * distance
    assert flagged(x, parts=5) == [0]


def test_a_tight_group_survives_amid_scattered_rows():
    random = np.random.default_rng(0)
    x = np.vstack([random.normal(15, 0.02, (30, 2)), random.uniform(-1, 1, (20_000, 2))])
    flags = flags_of(contaminated(x, "2% uniform"))
    assert not flags[: len(x)].any()
    assert flags[len(x) :].mean() > 0.95


def test_the_small_clusters_of_unbalance_survive():
    x = labelled_set("unbalance")[0]
    assert flagged(x) == []
    assert not flags_of(contaminated(x, "5% uniform"))[: len(x)].any()


@pytest.mark.parametrize(
    ("width", "share", "distance"), [(2, 0.02, 6), (10, 0.05, 8), (2, 0.15, 0)]
)
def test_a_diffuse_part_of_the_data_is_no_outlier(width, share, distance):
    x = np.random.default_rng(0).normal(size=(4000, width))
    diffuse = int(share * len(x))
    x[:diffuse] = 30 * (x[:diffuse] + distance)
    assert flags_of(x).sum() <= 0.03 * diffuse


def test_scattered_rows_are_found_close_to_the_clusters():
    x = labelled_set("a3")[0]
    scattered = np.random.default_rng(0).uniform(-5, 5, (375, 2))
    flags = flags_of(np.vstack([x, scattered]))
    assert not flags[: len(x)].any()
    assert flags[len(x) :][np.abs(scattered).max(axis=1) > 2.5].mean() > 0.95


def test_many_copies_of_a_far_row_are_a_group_and_few_are_strays():
    x = np.vstack([blobs(3000), np.full((30, 3), 500.0), np.full((3, 3), -500.0)])
    assert flagged(x) == [3030, 3031, 3032]


def test_a_stray_is_found_although_rows_with_holes_match_it():
    x = blobs(600, missing=0.3)
    x[0], x[1] = [1000, np.nan, np.nan], [np.nan, 0, -1000]
    assert flagged(x) == [0, 1]


def test_a_stray_is_found_among_duplicates():
    x = np.random.default_rng(0).binomial(4, 0.1, (20_000, 3)).astype(float)
    x[7, 1] = 400
    assert flagged(x, parts=3) == [7]


def test_wide_sparse_rows_are_judged_without_dense_copies():
    random = np.random.default_rng(0)
    values = random.uniform(1, 2, 3000)
    values[15] = 5000
    entries = values, (np.arange(3000) // 3, random.integers(2**20, size=3000))
    assert flagged(sparse.csr_array(entries, shape=(1000, 2**20))) == [5]


def test_directions_ignore_length():
    x = np.random.default_rng(0).normal([10, 10, 0], 0.3, (500, 3))
    x[0] *= 1000
    x[1] = [-1, 0, 5]
    assert flagged(x, is_directional=True) == [1]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1, 4, 9, 60, 1500]))
def test_units_order_partitions_and_the_form_of_weights_change_no_flag(seed, rows):
    random = np.random.default_rng(seed)
    x, copies = blobs(rows, 2, seed=seed), random.integers(1, 4, rows)
    x[: rows // 60 + 1] += 1e4 * random.normal(size=(rows // 60 + 1, 2))
    copies[0] = 1
    flags, order = flags_of(x, copies), random.permutation(rows)
    assert flags[0] == (rows > 4)
    np.testing.assert_array_equal(flags_of(x[order], 1e-6 * copies[order], parts=3), flags[order])
    np.testing.assert_array_equal(flags_of(x.repeat(copies, axis=0)), flags.repeat(copies))
    np.testing.assert_array_equal(flags_of(x + 1e9, copies), flags)
    np.testing.assert_array_equal(flags_of(x * 1e-9, copies), flags)
