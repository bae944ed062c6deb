import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from sparkproto import centroid_index
from sparkproto.core.arrays import product
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest, nearest_two, pairwise, to_own_center
from tests.support import blobs, naive_distances

METRICS = [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, COSINE]
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


@FORMS
@pytest.mark.parametrize("metric", METRICS)
def test_complete_rows_match_scipy_across_tiles(metric, form):
    x, centers = blobs(3000, 40), blobs(70, 40, seed=1)
    x[np.abs(x) < 3] = 0
    expected = cdist(x, centers, metric.name)
    np.testing.assert_allclose(pairwise(Block.of(form(x)), centers, metric), expected, rtol=1e-10)


@FORMS
@pytest.mark.parametrize("metric", METRICS)
@given(seed=st.integers(0, 999), width=st.integers(2, 6), missing=st.floats(0, 0.8))
def test_holes_are_skipped(metric, form, seed, width, missing):
    x, centers = blobs(30, width, missing=missing, seed=seed), blobs(4, width, seed=seed + 1)
    block, expected = Block.of(form(x)), naive_distances(x, centers, metric)
    close = {"rtol": 1e-7, "atol": 1e-7}
    labels, least = nearest(block, centers, metric)
    np.testing.assert_allclose(least, expected.min(axis=1), **close)
    np.testing.assert_allclose(to_own_center(block, centers, labels, metric), least, **close)
    second = nearest_two(block, centers, metric)[3]
    np.testing.assert_allclose(second, np.sort(expected)[:, 1], **close)


@pytest.mark.parametrize("metric", METRICS[:3])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_fine_structure_survives_beside_a_far_group(metric, missing):
    x = np.concatenate([blobs(missing=missing), blobs(missing=missing) + 1e9])
    centers = np.concatenate([blobs(3), blobs(3) + 1e9])
    expected = naive_distances(x, centers, metric)
    labels, least = nearest(Block.of(x), centers, metric)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_allclose(least, expected.min(axis=1), rtol=1e-9)


def test_a_sparse_matrix_with_one_offset_column_keeps_its_digits():
    x = np.column_stack([np.eye(20), 1e9 + np.arange(20)])
    found = pairwise(Block.of(sparse.csr_array(x)), x[:3] + 0.5, SQEUCLIDEAN)
    np.testing.assert_allclose(found, cdist(x, x[:3] + 0.5, "sqeuclidean"), rtol=1e-12)


@FORMS
@pytest.mark.parametrize("metric", METRICS)
def test_a_row_on_a_center_is_at_exactly_zero(metric, form):
    x = blobs(20, 7) / 3
    assert not nearest(Block.of(form(x)), x, metric)[1].any()


def test_centroid_index_counts_misplaced_prototypes():
    true = [[0.0], [10.0], [20.0]]
    assert centroid_index([[21], [1], [9]], true) == 0
    assert centroid_index([[-1], [1], [16]], true) == 1


@pytest.mark.parametrize("rows", [0, 1, 100, 101, 300, 377])
@pytest.mark.parametrize("columns", [1, 100, 200])
def test_a_product_in_runs_is_the_whole_product(rows, columns):
    random = np.random.default_rng(0)
    left, right = random.integers(9, size=(rows, 100)), random.integers(9, size=(100, columns))
    np.testing.assert_array_equal(product(1.0 * left, 1.0 * right), left @ right)
