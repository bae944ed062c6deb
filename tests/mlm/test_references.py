import numpy as np
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from sparkproto.core.arrays import to_dense
from sparkproto.mlm import references
from sparkproto.mlm.references import MODES, draw_references, reference_count
from tests.support import blobs, local, ordered


def chosen(x, wanted, mode="maximin", weights=None, parts=1, seed=0):
    data = local(x, weights, parts)
    return to_dense(data.run(draw_references(data.profile, wanted, mode, seed))[0].values)


def test_maximin_matches_a_naive_loop():
    x = blobs()
    rows = [cdist(x, x.mean(axis=0)[None]).argmin()]
    while len(rows) < 20:
        rows.append(cdist(x, x[rows]).min(axis=1).argmax())
    np.testing.assert_array_equal(chosen(x, 20), x[rows])


def test_upgma_takes_the_row_nearest_the_mean_of_each_of_scipys_clusters():
    x = blobs(k=6, spread=9)
    labels = fcluster(linkage(x, "average"), 5, "maxclust")
    means = [x[labels == label].mean(axis=0) for label in set(labels)]
    expected = x[cdist(means, x).argmin(axis=1)]
    np.testing.assert_array_equal(ordered(chosen(x, 5, "upgma")), ordered(expected))


@pytest.mark.parametrize("mode", ["k-medoids++", "upgma"])
def test_separate_clusters_each_give_their_most_central_row(mode, monkeypatch):
    monkeypatch.setattr(references, "_LINKAGE_ROWS", 40)
    monkeypatch.setattr(references, "_CANDIDATE_VALUES", 1500)
    dense = np.c_[blobs(spread=500), np.zeros((300, 97))]
    x = sparse.csr_array(dense)
    expected = dense[cdist([dense[i::3].mean(axis=0) for i in range(3)], dense).argmin(axis=1)]
    np.testing.assert_array_equal(ordered(chosen(x, 3, mode)), ordered(expected))


@pytest.mark.parametrize("mode", MODES)
def test_references_are_distinct_rows_whatever_the_order_offset_or_form_of_weights(mode):
    x, weights = blobs(120).round(3), 1 + np.arange(120) % 3
    found = chosen(x, 0.25, mode, weights)
    assert len(np.unique(found, axis=0)) == 30
    assert (cdist(found, x).min(axis=1) == 0).all()
    np.testing.assert_array_equal(
        chosen(np.repeat(x, weights, 0)[::-1], 0.25, mode, parts=4), found
    )
    if mode in ("maximin", "upgma"):
        heavy = 1 + np.random.default_rng(0).random(120)
        near, far = chosen(x, 30, mode, heavy), chosen(x + 1e9, 30, mode, heavy)
        np.testing.assert_allclose(ordered(far - 1e9), ordered(near), atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_a_large_table_takes_two_passes_and_yields_the_full_count(mode, monkeypatch):
    monkeypatch.setattr(references, "_CANDIDATE_ROWS", 500)
    data = local(blobs(20_000, missing=0.2), parts=5)
    found, sample = data.run(draw_references(data.profile, 60, mode, 0))
    assert (len(found), data.passes) == (60, 2)
    assert len(sample) < 1000
    assert np.isfinite(found.values).all()


def test_maximin_on_a_sample_reaches_a_few_far_rows(monkeypatch):
    monkeypatch.setattr(references, "_CANDIDATE_ROWS", 500)
    x = blobs(50_000)
    x[:3] += 1e4
    assert chosen(x, 10).max() > 9e3


@pytest.mark.parametrize(
    ("wanted", "rows", "count"),
    [(1, 90, 1), (1.0, 90, 90), (1e-9, 90, 1), (None, 7, 7), (None, 900, 90), (None, 10**9, 500)],
)
def test_counts_fractions_and_the_default(wanted, rows, count):
    assert reference_count(wanted, rows) == count


def test_a_fraction_past_the_limit_is_refused_before_any_pass():
    data = local(blobs(9000))
    with pytest.raises(ValueError, match="4,500 references, past the limit of 4,000"):
        data.run(draw_references(data.profile, 0.5, "maximin", 0))
    assert data.passes == 0
