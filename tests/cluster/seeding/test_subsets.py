import pickle
from collections import Counter
from functools import partial, reduce
from itertools import permutations

import numpy as np
import pytest
from scipy import sparse, stats

from sparkproto import KMeans, KMedians, KSpatialMedians, centroid_index
from sparkproto.cluster.geometry import GEOMETRIES, Means
from sparkproto.cluster.large_k.regrouping import batched
from sparkproto.cluster.seeding.init_modes import INIT_MODES
from sparkproto.cluster.seeding.spread_rows import kmeans_plus_plus, maximin, random_rows
from sparkproto.cluster.seeding.subsets import (
    SubsetSeeder,
    _prototypes_with_cost,
    random_labels,
    random_partition,
)
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset, merge, scan
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.hashing import derive_seed
from tests.support import blobs, fit_locally, local, naive_cost, naive_distances


def seeds_of(seeder, x, k, geometry=Means(), weights=None):  # noqa: B008
    data = local(x, weights, 3)
    return data.run(seeder(geometry, data.profile, k, 0)), data.passes


@pytest.mark.slow
@pytest.mark.parametrize("lookahead", [3, 256])
def test_k_means_plus_plus_draws_each_sequence_with_its_published_probability(lookahead):
    x, weights = np.array([[0.0], [1], [3], [5], [6]]), np.array([1.0, 2, 1, 3, 1])
    data, runs = local(x, weights), 6000
    plans = (kmeans_plus_plus(Means(), data.profile, 4, n, lookahead) for n in range(runs))
    found = Counter(tuple(data.run(plan)[2:, 0]) for plan in plans)
    expected = Counter()
    for rows in permutations(range(5), 4):
        chance = weights[rows[0]] / weights.sum()
        for step in range(1, 4):
            rates = weights * naive_distances(x, x[list(rows[:step])], SQEUCLIDEAN).min(axis=1)
            chance *= rates[rows[step]] / rates.sum()
        expected[tuple(x[list(rows[2:]), 0])] += runs * chance
    assert (
        stats.chisquare([found[pair] for pair in expected], list(expected.values())).pvalue > 0.01
    )


def test_k_means_plus_plus_takes_far_fewer_passes_than_seeds():
    centers, passes = seeds_of(kmeans_plus_plus, blobs(5000, 8, k=40), 200)
    assert len(np.unique(centers, axis=0)) == 200
    assert passes < 20


@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK])
def test_maximin_matches_a_naive_loop(metric):
    x = blobs(200)
    chosen = [naive_distances(x, [x.mean(axis=0)], metric).argmin()]
    while len(chosen) < 7:
        chosen.append(naive_distances(x, x[chosen], metric).min(axis=1).argmax())
    np.testing.assert_array_equal(seeds_of(maximin, x, 7, GEOMETRIES[metric])[0], x[chosen])


@pytest.mark.parametrize(
    ("metric", "middle"), [(SQEUCLIDEAN, np.nanmean), (CITYBLOCK, np.nanmedian)]
)
def test_random_partition_gives_the_prototypes_of_even_labels(metric, middle):
    x = blobs(1000, missing=0.2)
    labels = random_labels(4, 0, Block.of(x))
    assert np.bincount(labels).min() > 200
    expected = [middle(x[labels == label], axis=0) for label in range(4)]
    np.testing.assert_allclose(seeds_of(random_partition, x, 4, GEOMETRIES[metric])[0], expected)


def test_the_subset_with_the_lowest_cost_per_weight_wins():
    x, weights, found = blobs(900, k=9), np.arange(900) % 7 + 1.0, []

    def noting(geometry, profile, k, seed):
        found.append((yield from random_rows(geometry, profile, k, seed)))
        return found[-1]

    centers, _ = seeds_of(SubsetSeeder(noting, 6, iterations=0), x, 4, weights=weights)
    labels, costs = random_labels(6, derive_seed(0, "subsets"), Block.of(x)), []
    for index, seeds in enumerate(found):
        rows, shares = x[labels == index], weights[labels == index]
        assert all(seed in rows.tolist() for seed in seeds.tolist())
        costs.append(naive_cost(rows, seeds, SQEUCLIDEAN, shares / shares.sum()))
    assert len(found) == 6
    np.testing.assert_array_equal(centers, found[np.argmin(costs)])


@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, COSINE])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_a_projected_subset_costs_what_its_rows_do_in_their_own_clusters(metric, form, missing):
    x, weights = blobs(300, 6, missing=missing) + 1000 * (metric != COSINE), np.arange(300) + 1.0
    labels = np.arange(300) % 3 * 2
    block = Block.of(form(x), weights, {"label": labels})
    data = LocalDataset(block.take(slice(100)), block.take(slice(100, None)))
    centers, cost = data.run(_prototypes_with_cost(GEOMETRIES[metric], data.profile, 6))
    own = naive_distances(x, centers, metric)[np.arange(300), labels // 2]
    assert cost == pytest.approx(weights @ own, rel=1e-7)


def test_subsets_are_fewer_where_distinct_rows_are_few():
    calls = []

    def noting(*arguments):
        calls.append(arguments)
        return random_rows(*arguments)

    seeds_of(SubsetSeeder(noting), np.tile(blobs(350), (10, 1)), 10)
    assert len(calls) == 3


@pytest.mark.parametrize(("dim", "most"), [(None, 14), (4, 15)])
def test_subsets_share_their_passes(dim, most):
    assert seeds_of(SubsetSeeder(dim=dim), blobs(1000, 8), 5)[1] <= most


@pytest.mark.parametrize(
    "kind", [KMeans, KMedians, KSpatialMedians, partial(KMeans, distanceMeasure="cosine")]
)
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_srpk_finds_wide_clusters_without_a_complete_row(kind, form):
    x = blobs(1200, 100, k=5, missing=0.1, spread=3)
    estimator = kind(k=5, initMode="srpk-means||", projectionDim=15, maxIter=0)
    centers = fit_locally(estimator, form(x), parts=4).centers
    true = np.array([np.nanmean(x[start::5], axis=0) for start in range(5)])
    metric = estimator.fit_geometry().metric
    assert centroid_index(centers, estimator.fit_geometry().as_centers(true)) == 0
    assert naive_cost(x, centers, metric) < 1.1 * naive_cost(x, true, metric)


def test_srpk_takes_weights_as_copies_in_any_blocks():
    x, counts = blobs(300, 12, missing=0.1, spread=1), np.arange(300) % 3 + 1
    estimator = KMeans(
        k=4, initMode="srpk-means||", projectionDim=3, projectionDensity=0.5, maxIter=0
    )
    expected = fit_locally(estimator, np.repeat(x, counts, axis=0)).centers
    np.testing.assert_allclose(fit_locally(estimator, x, counts / 9, 5).centers, expected)


def test_more_folds_give_better_seeds():
    x = blobs(1000, 2, k=10, spread=10)

    def cost(folds):
        modes = [
            KMeans(k=10, initMode="folds", numSubsets=folds, maxIter=0, seed=n) for n in range(8)
        ]
        return np.mean([fit_locally(estimator, x).cost for estimator in modes])

    assert cost(8) < 0.85 * cost(1)


@pytest.mark.parametrize("mode", INIT_MODES)
def test_every_mode_seeds_directions(mode):
    estimator = KMeans(k=3, initMode=mode, distanceMeasure="cosine", maxIter=0, projectionDim=2)
    centers = fit_locally(estimator, blobs(200, 4, missing=0.1)).centers
    np.testing.assert_allclose(np.linalg.norm(centers, axis=1), [1, 1, 1])


def test_batched_blocks_are_all_seen_before_a_result_leaves_its_task():
    def sizes():
        return (yield scan(lambda block: [len(block)]))

    plan, blocks = batched(sizes()), local(blobs(6000), parts=60).blocks
    task = next(plan)
    sent = [pickle.dumps(task.over(part)) for part in (blocks[:50], blocks[50:])]
    with pytest.raises(StopIteration) as finished:
        plan.send(reduce(merge, map(pickle.loads, sent)))
    assert finished.value.value == [2100, 2100, 800, 1000]
