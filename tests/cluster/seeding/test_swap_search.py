"""The quality of the default fit. The slow forms run all 20 seeds."""

import numpy as np
import pytest

from sparkproto import KMeans, KMedians, KSpatialMedians, centroid_index
from sparkproto.cluster.fit import Recipe, cluster
from sparkproto.cluster.geometry import Means
from sparkproto.cluster.refine import StopRule
from sparkproto.cluster.seeding.swap_search import swap_seeds
from sparkproto.cluster.weighted_sample import covering_sample, draw_sample
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from tests.support import blobs, fit_locally, labelled_set, local, naive_cost

ESTIMATORS = pytest.mark.parametrize("kind", [KMeans, KMedians, KSpatialMedians])
SEEDS = pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])


@SEEDS
@ESTIMATORS
@pytest.mark.parametrize(
    "name", ["s1", "s2", "s3", "s4", "a1", "a3", "unbalance", "dim032", "birch2"]
)
def test_one_fit_finds_every_true_cluster(name, kind, seeds):
    x, true = labelled_set(name, scaled=False)
    fits = [fit_locally(kind(k=len(true), seed=seed), x) for seed in range(seeds)]
    assert np.mean([centroid_index(fit.centers, true) == 0 for fit in fits]) >= 0.95


@SEEDS
def test_letter_comes_near_the_best_known_cost(seeds):
    x, _ = labelled_set("letter")
    costs = [fit_locally(KMeans(k=26, seed=seed), x).cost for seed in range(seeds)]
    assert np.mean(np.array(costs) <= 1.090e4) >= 0.95


@SEEDS
@pytest.mark.parametrize("missing", [0, 0.1, 0.3])
def test_noise_and_holes_do_not_mislead_spatial_medians(missing, seeds):
    clean, true = labelled_set("s2")
    for seed in range(seeds):
        random, x = np.random.default_rng(seed), clean.copy()
        x[random.choice(5000, 250, replace=False)] = random.uniform(-2, 2, (250, 2))
        rows = random.choice(5000, int(missing * x.size), replace=False)
        x[rows, random.integers(2, size=len(rows))] = np.nan
        assert centroid_index(fit_locally(KSpatialMedians(k=15), x).centers, true) == 0


@ESTIMATORS
def test_forty_far_rows_among_two_million_are_found(kind):
    x = blobs(2_000_000, 2, k=4, spread=20)
    x[:40] = blobs(40, 2, k=1) + 1e5
    assert fit_locally(kind(k=5), x, parts=8).sizes.min() == 40


def test_a_sample_estimates_the_cost_and_ignores_the_partitioning():
    x, weights = blobs(50_000, k=5), np.random.default_rng(0).exponential(size=50_000)
    samples = []
    for order, parts in ((slice(None), 1), (slice(None, None, -1), 37)):
        data = local(x[order], weights[order], parts)
        samples.append(data.run(covering_sample(Means(), data.profile, 2000, 0, lambda _: x[:2])))
    np.testing.assert_array_equal(samples[0].values, samples[1].values)
    assert 1700 < len(samples[0]) < 2300
    estimate = naive_cost(samples[0].values, x[:4], SQEUCLIDEAN, samples[0].weights)
    assert estimate == pytest.approx(naive_cost(x, x[:4], SQEUCLIDEAN, weights), rel=0.1)


def test_rows_that_repeat_across_blocks_still_give_a_varied_sample():
    data = local(np.tile(blobs(2000), (50, 1)), parts=50)
    sample = data.run(draw_sample(data.profile, 1000, 0))
    assert len(sample) >= 250
    assert sample.weights.sum() == pytest.approx(100_000, rel=0.2)


@SEEDS
def test_every_cluster_of_a_large_wide_table_is_found(seeds):
    random = np.random.default_rng(0)
    true = 0.7 * random.normal(size=(120, 600))
    x = true[random.integers(120, size=16_000)] + random.normal(size=(16_000, 600))
    fits = [fit_locally(KMeans(k=120, seed=seed), x) for seed in range(seeds)]
    assert np.mean([centroid_index(fit.centers, true) == 0 for fit in fits]) >= 0.95


def test_a_tall_table_is_seeded_from_a_larger_sample_that_keeps_a_small_far_cluster():
    random = np.random.default_rng(0)
    x = np.vstack([random.normal(size=(400_000, 3)), 1000 + random.normal(size=(30, 3))])
    data = local(x)
    searched = data.run(cluster(Recipe(Means(), swap_seeds, StopRule(0)), data.profile, 5))
    settled = fit_locally(KMeans(k=5, maxIter=0), x)
    assert settled.cost < searched.cost
    assert settled.sizes.min() == 30
    shuffled = fit_locally(KMeans(k=5, maxIter=0), random.permutation(x))
    np.testing.assert_allclose(shuffled.centers, settled.centers, atol=1e-9)
