import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

from sparkproto.columns import random_matrix as module
from sparkproto.columns.random_matrix import Projection
from sparkproto.core.block import Block
from tests.support import blobs


def matrix_of(width, dim, density=1.0, seed=0):
    return Projection(np.zeros(width), dim, density, seed).apply(Block.of(np.eye(width)))


def test_the_entries_are_those_of_achlioptas():
    values, counts = np.unique(matrix_of(600, 50, 1 / 3) * np.sqrt(50), return_counts=True)
    np.testing.assert_allclose(values, [-np.sqrt(3), 0, np.sqrt(3)])
    np.testing.assert_allclose(counts / counts.sum(), [1 / 6, 2 / 3, 1 / 6], atol=0.01)
    np.testing.assert_allclose(np.abs(matrix_of(20, 4)), 0.5)
    assert (matrix_of(20, 4) != matrix_of(20, 4, seed=1)).any()


@pytest.mark.parametrize("density", [1, 1 / 3])
def test_squared_distances_are_kept_within_the_stated_spread(density):
    x = np.random.default_rng(0).normal(size=(100, 1000))
    y = Projection(x.mean(axis=0), 200, density, 0).apply(Block.of(x))
    ratios = pdist(y, "sqeuclidean") / pdist(x, "sqeuclidean")
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() == pytest.approx(np.sqrt(2 / 200), rel=0.15)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("held", [1 << 22, 40])
def test_a_hole_is_the_mean_in_every_form(form, centred, held, monkeypatch):
    x = blobs(50, 30, missing=0.2)
    x[x < 0] = 0
    mean = np.nanmean(x, axis=0)
    expected = (np.where(np.isnan(x), mean, x) - centred * mean) @ matrix_of(30, 5)
    monkeypatch.setattr(module, "_MOST_HELD", held)
    found = Projection(mean, 5, 1.0, 0, centred).apply(Block.of(form(x)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_matrix_does_not_travel():
    projection = Projection(np.zeros(100), 100, 1.0, 0)
    projection.apply(Block.of(np.ones((1, 100))))
    assert len(pickle.dumps(projection)) < 2000
