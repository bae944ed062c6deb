from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.moments import LABEL, Groups
from sparkproto.ranking.kruskal_wallis import METHODS, kruskal_wallis
from sparkproto.ranking.rank_sums import Weights
from sparkproto.spark.passes.scatter_gather import in_memory
from tests.ranking_support import analytic_effect, mixed_table, repeated_kruskal
from tests.support import public_table


def score(x, labels, weights=None, parts=3, loads=None, **options):
    block = Block.of(x, weights, {LABEL: np.asarray(labels, float)})
    data = LocalDataset(*map(block.take, np.array_split(np.arange(len(block)), parts)))

    def shuffle(scatter, gather, keys):
        def counting(key, pieces):
            loads.append(sum(len(piece.values) + len(piece.ties.values) for piece in pieces))
            return gather(key, pieces)

        return in_memory(data.blocks, scatter, gather if loads is None else counting, keys)

    return kruskal_wallis(data, shuffle, Groups(np.unique(block.extras[LABEL])), **options)


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([7, 60, 10**6]), st.booleans())
def test_population_is_kruskal_on_the_repeated_rows(seed, parts, range_values, weighted):
    x, labels, counts = mixed_table(300, seed)
    counts = counts if weighted else np.ones(300, int)
    found = score(x, labels, counts, parts, range_values=range_values)
    expected = repeated_kruskal(x, labels, counts)
    np.testing.assert_allclose(found.statistic[:, 0], expected, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(found.rows, (~np.isnan(x)).sum(axis=0))


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([7, 60, 10**6]))
def test_analytic_is_the_papers_formula(seed, parts, range_values):
    x, labels, _ = mixed_table(300, seed)
    weights = np.random.default_rng(seed).lognormal(1, 1.5, 300)
    found = score(x, labels, weights, parts, method="analytic", range_values=range_values)
    effect = analytic_effect(x, labels, weights)
    np.testing.assert_allclose(found.effect[:, 0], effect, rtol=1e-9)
    np.testing.assert_allclose(found.statistic[:, 0], (weights @ ~np.isnan(x) - 1) * effect)


@pytest.mark.parametrize("factor", [0.37, 1e-150, 1e150])
def test_the_effect_ignores_the_scale_of_the_weights_and_any_monotone_map(factor):
    x, labels, counts = mixed_table(300)
    found = score(1e9 - x, labels, factor * counts, range_values=50)
    np.testing.assert_allclose(found.effect, score(x, labels, counts).effect, rtol=1e-10)
    assert (found.statistic >= 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_sparse_rows_score_as_their_dense_form(method):
    x, labels, counts = mixed_table(400)
    x[np.random.default_rng(0).random(x.shape) < 0.6] = 0
    x = np.column_stack([x, np.zeros(400), 1 + labels])
    options = {"method": method, "replicates": 5, "range_values": 40}
    dense = score(x, labels, counts + 0.3, **options)
    found = score(sparse.csr_array(x), labels, counts + 0.3, **options)
    for ours, expected in zip(found, dense, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_features_that_cannot_separate_score_exactly_zero(method):
    x, labels, counts = mixed_table(200)
    in_one_group = np.where(labels == 0, x[:, 0], np.nan)
    x = np.column_stack([np.full(200, 0.1), np.full(200, np.nan), in_one_group])
    found = score(x, labels, counts / 3, method=method, replicates=10, range_values=30)
    assert not found.effect.any()
    assert not found.statistic.any()
    assert found.varies.tolist() == [False, False, True]


def test_one_group_is_refused():
    with pytest.raises(ValueError, match="in one group"):
        score(np.eye(3), [4, 4, 4])


def test_no_range_is_overloaded_by_ties_or_by_skew():
    random = np.random.default_rng(0)
    rows = 100_000
    skewed = np.sort(random.lognormal(0, 5, rows))
    x = np.column_stack([skewed, np.where(random.random(rows) < 0.9, 1.0, skewed), np.ones(rows)])
    loads = []
    score(x, random.integers(3, size=rows), parts=10, loads=loads, range_values=2000)
    assert max(loads) < 4000
    assert sum(loads) < 1.11 * rows


def test_each_replicate_is_kruskal_on_its_own_resample(monkeypatch):
    x, labels, counts = mixed_table(500)
    drawn, resampled = [], Weights.resampled
    monkeypatch.setattr(
        Weights, "resampled", lambda *args: drawn.append(resampled(*args)) or drawn[-1]
    )
    found = score(x, labels, counts - 0.4, method="bootstrap", replicates=6, range_values=70)
    for replicate in range(6):
        whole = Weights.concat(drawn).of(replicate).astype(int)
        expected = repeated_kruskal(x, labels, whole)
        np.testing.assert_allclose(found.statistic[:, replicate], expected, rtol=1e-9)


def test_replicates_round_the_weights_as_published_and_keep_63_percent():
    weights, keys = np.tile([8.647, 255.5, 3.0], 4000), np.arange(12_000, dtype=np.uint64)
    # A resample of one row always holds it, which shows the rounding alone.
    rounded = np.array([Weights.resampled(weights, keys, 10, 1, 0).of(d) for d in range(10)])
    np.testing.assert_allclose(rounded.mean(axis=0), np.tile([8.6, 255.5, 3.0], 4000))
    assert set(rounded[:, ::3].ravel()) == {8, 9}
    np.testing.assert_allclose(rounded[:, ::3].mean(axis=1), 8.6, atol=0.03)
    drawn = Weights.resampled(weights, keys, 10, 12_000, 0)
    kept = np.array([drawn.of(d) > 0 for d in range(10)])
    np.testing.assert_allclose(kept.mean(axis=1), 0.632, atol=0.015)
    np.testing.assert_allclose(np.corrcoef(kept), np.eye(10), atol=0.04)


def test_the_bootstrap_follows_the_seed_and_not_the_order_of_the_rows():
    x, labels, counts = mixed_table(300)
    bootstrap, back = partial(score, method="bootstrap", replicates=8), slice(None, None, -1)
    first = bootstrap(x, labels, counts + 0.5).statistic
    again = bootstrap(x[back], labels[back], counts[back] + 0.5, parts=5).statistic
    np.testing.assert_allclose(again, first, rtol=1e-10)
    assert not np.allclose(bootstrap(x, labels, counts + 0.5, seed=1).statistic, first)


@pytest.mark.parametrize("distinct", [4, 400])
def test_copies_of_a_row_are_resampled_independently(distinct):
    random = np.random.default_rng(0)
    labels = np.arange(distinct) % 2
    x = np.tile(labels + 2 * random.normal(size=distinct), 8000 // distinct)
    labels = np.resize(labels, 8000)
    copies = score(x[:, None], labels, parts=20, method="bootstrap")
    told_apart = score(np.column_stack([x, np.arange(8000)]), labels, method="bootstrap")
    assert copies.effect[0].std() == pytest.approx(told_apart.effect[0].std(), rel=0.3)


def test_weights_that_the_bootstrap_would_round_away_are_reported():
    x, labels, _ = mixed_table(300)
    with pytest.raises(ValueError, match="100% of the weight count for nothing"):
        score(x, labels, np.full(300, 1 / 300), method="bootstrap")
    with pytest.warns(UserWarning, match="4% of the weight count for nothing"):
        score(x, labels, np.tile([0.04, 1], 150), method="bootstrap", replicates=10)


@pytest.mark.parametrize("method", METHODS)
def test_the_petals_lead_on_iris(method):
    table = public_table("iris")
    labels, x = table.pop("label"), table.to_numpy()
    for seed in range(10):
        weights = np.random.default_rng(seed).integers(5, 26, 150)
        found = score(x, labels, weights, method=method, seed=seed)
        for scores in (found.effect, found.statistic):
            assert set(scores.mean(axis=1).argsort()[2:]) == {2, 3}


def test_unit_weights_make_analytic_the_ordinary_test():
    x, labels, _ = mixed_table(200)
    expected = stats.kruskal(*(x[labels == k, 0] for k in range(3)), nan_policy="omit").statistic
    assert score(x, labels, method="analytic").statistic[0, 0] == pytest.approx(expected, 1e-10)
