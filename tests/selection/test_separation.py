import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.support import labelled_set, public_table
from tests.trust_support import judged, trust_of


def standard(x):
    return (x - np.nanmean(x, axis=0)) / np.nanstd(x, axis=0)


def one_hot(random, rows, levels):
    return np.eye(levels)[random.choice(levels, rows, p=random.dirichlet(np.full(levels, 4)))]


def banded(x):
    return np.c_[x, 3 * np.eye(2)[(x[:, 0] > 0) * 1]]


def with_holes(x, random):
    return np.where((random.random(x.shape) < 0.25) & (np.arange(x.shape[1]) > 0), np.nan, x)


def encoded(table):
    """Standardised numbers, then one-hot categories."""
    numbers = table.select_dtypes("number")
    parts = [standard(numbers.loc[:, numbers.nunique() > 1].to_numpy(float))]
    for _, column in table.drop(columns=numbers.columns).items():
        parts.append(np.where(column.isna().to_numpy()[:, None], np.nan, pd.get_dummies(column)))
    return np.hstack(parts)


ONE_CLOUD = {
    "round": lambda r, n: r.normal(size=(n, 2)),
    "round and wide": lambda r, n: r.normal(size=(n, 50)),
    "long": lambda r, n: r.normal(size=(n, 2)) * [6, 1],
    "long and wide": lambda r, n: r.normal(size=(n, 50)) + r.normal(size=(n, 1)),
    "box": lambda r, n: r.random((n, 3)),
    "lognormal": lambda r, n: standard(r.lognormal(size=(n, 4))),
    "five-point items": lambda r, n: r.integers(1, 6, (n, 5)) * 1.0,
    "polarised items": lambda r, n: r.choice(5, (n, 2), p=[0.35, 0.1, 0.1, 0.1, 0.35]) * 1.0,
    "items of one trait": lambda r, n: np.rint(
        r.normal(3, 1, (n, 1)) + r.normal(0, 0.7, (n, 8))
    ).clip(1, 5),
    "a flag beside it": lambda r, n: np.c_[r.normal(size=(n, 2)), 3 * r.integers(2, size=n)],
    "a category beside it": lambda r, n: np.c_[r.normal(size=(n, 2)), 2 * one_hot(r, n, 4)],
    "a number and its band": lambda r, n: banded(r.normal(size=(n, 2))),
    "categories": lambda r, n: np.hstack([one_hot(r, n, levels) for levels in (3, 4, 5, 8, 2)]),
    "heaps of zeros": lambda r, n: r.normal(5, 1, (n, 3)) * (r.random((n, 3)) < 0.6),
    "holes": lambda r, n: with_holes(r.normal(size=(n, 3)) + r.normal(size=(n, 1)), r),
}


def is_cut_apart(shape, rows, k, seed):
    random = np.random.default_rng(seed)
    x = ONE_CLOUD[shape](random, rows)
    weights = random.lognormal(size=rows) if seed % 3 == 2 else None
    return judged(x, k, weights, refits=1, initMode="k-means++", maxIter=40).separated


@pytest.mark.parametrize("shape", ONE_CLOUD)
def test_one_cloud_has_no_gap(shape):
    assert not is_cut_apart(shape, 600, 3, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.parametrize("shape", ONE_CLOUD)
def test_one_cloud_has_no_gap_in_19_of_20_seeds(shape, rows):
    ks = [2, 3, 4, 6, 10] * 4
    assert sum(is_cut_apart(shape, rows, k, seed) for seed, k in enumerate(ks)) <= 1


@pytest.mark.parametrize("name", ["s2", "a1", "unbalance", "dim032"])
def test_benchmark_clusters_stand_apart(name):
    x, centers = labelled_set(name)
    assert trust_of(centers, x, refits=1).apart.mean() >= 0.75


def test_gentoo_penguins_stand_apart_from_the_other_two_species():
    table = public_table("penguins").dropna(subset="body_mass_g")
    x = standard(table.filter(regex="_mm|_g").to_numpy())
    centers = [x[table.species == name].mean(axis=0) for name in ("Adelie", "Chinstrap", "Gentoo")]
    assert trust_of(centers, x, refits=1).apart[2]


@pytest.mark.slow
def test_mushrooms_form_groups_and_schools_do_not():
    mushrooms = encoded(public_table("tables/mushroom").drop(columns="label"))
    assert judged(mushrooms, 6, refits=1).apart.sum() >= 4
    schools = public_table("pisa2012_schools").drop(columns=["CNT", "SCHOOLID"])
    schools = schools.dropna(thresh=2)
    weights = schools.pop("W_FSCHWT").to_numpy()
    for k in (2, 5):
        assert not judged(encoded(schools).clip(-4, 4), k, weights, refits=1).separated


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1, 1e9)])
def test_the_pieces_of_each_cloud_form_a_group(scale, offset):
    centers = np.array([[-1.0, 0], [20, 0], [1, 0], [0, 20], [22, 0]])
    x = np.random.default_rng(0).normal(size=(900, 2)) + np.tile(
        [[0, 0], [21, 0], [0, 20]], (300, 1)
    )
    trust = trust_of(scale * centers + offset, scale * x + offset, refits=1)
    assert trust.groups == [[0, 2], [1, 4], [3]]
    assert trust.apart.tolist() == [False, False, False, True, False]


def test_a_cluster_too_small_to_test_does_not_join_two_others():
    x = np.random.default_rng(0).normal(size=(402, 1)) + np.c_[[0] * 200 + [30] * 200 + [8] * 2]
    assert trust_of([[0], [8], [30]], x, refits=1).groups == [[0, 1], [2]]


def test_clusters_that_are_no_row_s_second_nearest_are_still_compared():
    x = ONE_CLOUD["a flag beside it"](np.random.default_rng(0), 600) * [1, 1, 9]
    centers = [[side, 0, flag] for side in (-0.8, 0.8) for flag in (0, 27)]
    assert not trust_of(centers, x, refits=1).separated


def test_a_slight_dip_is_no_gap_however_many_rows_show_it():
    def two(apart):
        x = np.random.default_rng(0).normal(size=(5000, 1)) + np.arange(5000)[:, None] % 2 * apart
        return trust_of([[0], [apart]], x, refits=1).separated

    assert not two(2.6)
    assert two(4.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda r, side: np.rint(r.normal(2 + 2 * side, 0.7, (200, 5))).clip(1, 5),
        lambda r, side: np.hstack(
            [
                np.eye(4)[2 * (side[:, 0] ^ (r.random(200) < 0.05)) + r.integers(2, size=200)]
                for _ in range(6)
            ]
        ),
        lambda r, side: 20.0 + 40 * side + r.integers(3, size=(200, 1)),
    ],
    ids=["items", "categories", "few ages"],
)
def test_discrete_columns_can_hold_real_groups(make):
    x = make(np.random.default_rng(0), np.arange(200)[:, None] % 2)
    assert judged(x, 2, refits=1).separated


def test_a_heap_of_zeros_does_not_hide_a_gap_elsewhere_in_its_column():
    x = np.tile([[0], [20], [30]], (100, 1)) * np.random.default_rng(0).normal(1, 0.03, (300, 1))
    assert trust_of([[0], [20], [30]], x, refits=1).apart[2]


def test_directions_stand_apart_whatever_the_lengths():
    random = np.random.default_rng(0)
    x = np.eye(3)[np.arange(150) % 3] + random.normal(size=(150, 3)) / 20
    x *= random.lognormal(0, 2, (150, 1))
    assert judged(x, 3, refits=1, distanceMeasure="cosine").apart.all()


@pytest.mark.parametrize(("favoured", "groups"), [(0.8, [[0], [1]]), (0.0, [[0, 1]])])
def test_every_level_of_a_sparse_category_counts(favoured, groups):
    random, shape = np.random.default_rng(0), (1500, 30)
    own = 50 * (np.arange(1500)[:, None] % 2) + random.integers(50, size=shape)
    codes = np.where(random.random(shape) < favoured, own, random.integers(100, size=shape))
    x = np.where(random.random((*shape, 1)) < 0.05, np.nan, np.eye(100)[codes]).reshape(1500, -1)
    centers = [np.nanmean(x[first::2], axis=0) for first in range(2)]
    assert trust_of(centers, sparse.csr_array(x), refits=1).groups == groups
