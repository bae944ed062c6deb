import numpy as np
import pytest
from scipy import sparse

from sparkproto import KMeans, KMedians, KSpatialMedians
from sparkproto.selection.trust import best_matches
from tests.support import blobs, fit_locally, labelled_set, naive_distances
from tests.trust_support import judged, trust_of


def jaccards(labels, others, weights):
    return [
        max(
            weights[(labels == a) & (others == b)].sum()
            / weights[(labels == a) | (others == b)].sum()
            for b in set(others)
        )
        for a in sorted(set(labels))
    ]


def test_best_matches_are_those_of_sets():
    random = np.random.default_rng(0)
    labels, weights = random.integers(3, size=40), random.random(40)
    for others in random.integers(5, size=(4, 40)):
        expected = [*jaccards(labels, others, weights), 0.0]
        np.testing.assert_allclose(best_matches(labels, others, weights, 4), expected)


@pytest.mark.parametrize(
    "kind",
    [KMeans, *(pytest.param(kind, marks=pytest.mark.slow) for kind in (KMedians, KSpatialMedians))],
)
def test_the_scores_are_those_of_a_loop_of_refits(kind):
    # One cluster apart, and a round cloud that is cut in two.
    random, estimator = np.random.default_rng(1), kind(k=3)
    x = random.normal(size=(120, 3)) + (np.arange(120) < 30)[:, None] * 9
    x[::7, 0], weights = np.nan, random.uniform(0.5, 2, 120)
    metric, centers = estimator.fit_geometry().metric, fit_locally(estimator, x, weights).centers
    labels, naive = naive_distances(x, centers, metric).argmin(axis=1), []
    for _ in range(30):
        drawn = random.integers(120, size=120)
        refit = fit_locally(estimator, x[drawn], weights[drawn]).centers
        naive.append(jaccards(labels, naive_distances(x, refit, metric).argmin(axis=1), weights))
    found = trust_of(centers, x, weights, estimator.fit_geometry(), refits=30)
    assert np.ptp(np.mean(naive, axis=0)) > 0.2
    np.testing.assert_allclose(found.stability, np.mean(naive, axis=0), atol=0.1)


def test_every_cluster_of_s1_is_stable():
    trust = judged(labelled_set("s1")[0], 15)
    assert trust.stability.min() > 0.9
    assert trust.stable.all()
    assert trust.apart.all()
    assert trust.verdict == "groups"


@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_quarters_of_a_round_cloud_are_not_stable(seeds):
    clouds = (np.random.default_rng(seed).normal(size=(500, 2)) for seed in range(seeds))
    found = [judged(x, 4, refits=None) for x in clouds]
    assert sum(trust.verdict == "unstable" for trust in found) >= 0.9 * seeds
    assert np.mean([trust.stable for trust in found]) <= 0.2


def test_halves_of_a_long_cloud_are_stable_segments():
    trust = judged(np.random.default_rng(0).normal(size=(600, 2)) * [6, 1], 2)
    assert trust.stable.all()
    assert not trust.apart.any()
    assert trust.verdict == "segments"


def test_weights_equal_repeats_and_neither_their_scale_nor_the_blocks_matter():
    x, weights = blobs(150, spread=1.5, missing=0.1), np.arange(150) % 3 + 1
    centers = fit_locally(KMeans(k=4), x, weights).centers
    expected = trust_of(centers, np.repeat(x, weights, axis=0), refits=3)
    assert expected.stability.min() < 0.95
    for scale, parts in [(1, 1), (2.0**-20, 4)]:
        found = trust_of(centers, x[::-1], scale * weights[::-1], refits=3, parts=parts)
        np.testing.assert_allclose(found.stability, expected.stability)
        assert found.groups == expected.groups


def test_repeated_answers_are_many_observations():
    x = np.repeat([[1.0, 1, 1], [1, 2, 1], [5, 5, 4], [5, 5, 5]], 50, axis=0)
    trust = judged(x, 2, refits=10)
    assert trust.stability.tolist() == [1, 1]
    assert trust.verdict == "groups"


def test_a_small_far_cluster_is_judged_in_a_large_table():
    x = np.random.default_rng(0).normal(size=(100_000, 2))
    x[:40] += 200
    trust = trust_of([[0, 0], [200, 200]], x, refits=3, parts=5)
    assert trust.sizes.tolist() == [99_960, 40]
    assert trust.stable.all()
    assert trust.apart.all()


def test_sparse_rows_with_holes_are_judged():
    x = np.maximum(blobs(450, width=12, missing=0.05), 0)
    centers = fit_locally(KMeans(k=3), x).centers
    trust = trust_of(centers, sparse.csr_array(x), refits=3)
    assert trust.stable.all()
    assert trust.apart.all()


def test_a_cluster_without_rows_is_neither_stable_nor_apart():
    x = np.random.default_rng(0).normal(size=(200, 1)) + np.arange(200)[:, None] % 2 * 20
    trust = trust_of([[0], [20], [60]], x, refits=3)
    assert trust.stability[2] == 0
    assert trust.groups == [[0], [1, 2]]


@pytest.mark.parametrize(
    ("x", "k", "verdict"),
    [
        (np.ones((1, 2)), 1, "one cluster"),
        (blobs(), 1, "one cluster"),
        (np.eye(2), 2, "few rows"),
        ([[1, np.nan], [np.nan, 2], [9, np.nan], [np.nan, 8]], 2, "few rows"),
        (np.c_[[1, 2, 3, 4, 11, 12, 13, 14]], 2, "few rows"),
        (blobs(30, k=2, spread=20), 2, "groups"),
    ],
)
def test_tiny_tables_and_one_cluster(x, k, verdict):
    trust = judged(np.array(x, dtype=float), k, refits=5)
    assert trust.verdict == verdict
    assert trust.separated is (verdict == "groups")
    assert ((trust.stability > 0) & (trust.stability <= 1)).all()
