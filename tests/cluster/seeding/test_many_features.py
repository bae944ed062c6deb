"""Among many features, with or without missing values, the search still parts the groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from sparkproto import AutoClustering, KMeans, KSpatialMedians
from sparkproto.cluster.geometry import SpatialMedians
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.selection.range_of_k import ladder
from tests.support import fit_locally

SLOW = pytest.mark.slow


def planted(rows, categories=0, numbers=0, missing=0.0, seed=0):
    """Four groups. Each favours 25 of a category's 100 levels, and shifts each number a little."""
    random = np.random.default_rng(seed)
    group, shape = random.integers(4, size=rows), (rows, categories)
    favoured = 25 * group[:, None] + random.integers(25, size=shape)
    codes = np.where(random.random(shape) < 0.8, favoured, random.integers(100, size=shape))
    x = random.choice([-0.25, 0.25], (4, numbers))[group] + random.normal(size=(rows, numbers))
    words = pd.DataFrame(np.char.add("v", codes.astype(str))).add_prefix("c")
    table = words.join(pd.DataFrame(x).add_prefix("x"))
    return table.mask(random.random(table.shape) < missing), group


def one_hot(table):
    words = table.filter(like="c")
    parts = [pd.get_dummies(words[name], dtype=float).mask(words[name].isna()) for name in words]
    x = np.hstack([*parts, table.filter(like="x")])
    return sparse.csr_array(x) if parts else x


def agreement(x, centers, group):
    return adjusted_rand_score(group, nearest_labels(Block.of(x), centers, SQEUCLIDEAN))


@pytest.mark.parametrize(
    ("categories", "numbers", "missing"),
    [
        (0, 400, 0.0),
        pytest.param(20, 0, 0.05, marks=SLOW),
        pytest.param(40, 0, 0.2, marks=SLOW),
        (0, 400, 0.05),
        pytest.param(0, 400, 0.3, marks=SLOW),
        pytest.param(20, 300, 0.1, marks=SLOW),
    ],
)
def test_a_range_of_k_puts_no_center_on_an_ordinary_row(categories, numbers, missing):
    table, group = planted(800, categories, numbers, missing)
    x = one_hot(table)
    fits = ladder(SpatialMedians(), Block.of(x), range(2, 13), 0, is_whole=True)
    assert agreement(x, fits[4].centers, group) > 0.9


@pytest.mark.parametrize("kind", [KMeans, pytest.param(KSpatialMedians, marks=SLOW)])
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=SLOW) for seed in (0, 2))])
def test_the_row_with_the_most_holes_does_not_draw_every_group(kind, seed):
    table, group = planted(1000, 20, missing=0.3, seed=seed)
    x = one_hot(table)
    assert agreement(x, fit_locally(kind(k=4, seed=seed), x).centers, group) > 0.9


def test_a_far_row_still_gets_its_own_center():
    table, group = planted(400, numbers=400)
    x = one_hot(table)
    x[0] *= 5
    fit = fit_locally(KMeans(k=5), x)
    assert fit.sizes.min() == 1
    assert agreement(x[1:], fit.centers, group[1:]) > 0.8


@SLOW
def test_the_analysis_finds_four_groups_among_many_levels_with_missing_values():
    table, group = planted(3000, 40, missing=0.05)
    model = AutoClustering().fit(table)
    assert (model.k, model.verdict) == (4, "groups")
    assert adjusted_rand_score(group, model.transform(table)["prediction"]) > 0.99
