import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import make_moons

import sparkproto as sp
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.selection.contact import are_borders_crowded, crowd_at_contact
from tests.support import labelled_set
from tests.trust_support import judged

CURVES = {
    "ring": lambda t: np.c_[np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)],
    "arch": lambda t: np.c_[2 * t, 8 * (t - 0.5) ** 2],
    "helix": lambda t: np.c_[np.cos(25 * t), np.sin(25 * t), 2 * t],
}


def along(curve, t):
    x = CURVES[curve](t)
    return x + 0.02 * np.random.default_rng(1).normal(size=x.shape)


def touch(x, side):
    return crowd_at_contact(Block.of(x), side == 0, side == 1) >= 0.6


@pytest.mark.parametrize("k", [2, 5])
@pytest.mark.parametrize("curve", ["ring", "arch"])
def test_a_curve_has_no_gap(curve, k):
    x = along(curve, np.random.default_rng(0).random(1500))
    assert not judged(x, k, refits=1).separated


def test_a_curve_with_a_piece_taken_out_has_one():
    t = np.random.default_rng(0).random(1500)
    assert judged(along("arch", t[abs(t - 0.5) > 0.1]), 4, refits=1).groups in (
        [[0, 1], [2, 3]],
        [[0, 2], [1, 3]],
        [[0, 3], [1, 2]],
    )


@pytest.mark.parametrize("width", [1, 2, 5, 30])
def test_gaussians_with_a_valley_between_them_do_not_touch(width):
    side = np.arange(1000) % 2
    x = np.random.default_rng(width).normal(size=(1000, width))
    x[:, 0] += 4.5 * side
    assert not touch(x, side)


def test_nor_do_curves_that_pass_each_other():
    assert not touch(*make_moons(1000, noise=0.06, random_state=0))


def test_a_long_curve_is_cut_into_a_few_segments():
    x = along("helix", np.random.default_rng(0).random(1500))
    model = sp.AutoClustering().fit(pd.DataFrame(x).add_prefix("x"))
    assert model.k <= 5
    assert model.verdict != "groups"


@pytest.mark.slow
def test_more_groups_than_the_range_holds_are_not_taken_for_a_curve():
    model = sp.AutoClustering().fit(pd.DataFrame(labelled_set("a3")[0]).add_prefix("x"))
    assert model.k > 20


@pytest.mark.parametrize("width", [2, 10])
def test_nor_are_their_borders_crowded(width):
    random = np.random.default_rng(0)
    x = 30 * random.normal(size=(40, width))[np.arange(2000) % 40]
    x += random.normal(size=x.shape)
    centers = KMeans(25, n_init=1, random_state=0).fit(x).cluster_centers_
    assert not LocalDataset(Block.of(x)).run(are_borders_crowded(centers))
