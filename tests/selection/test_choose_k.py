from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from sklearn import metrics

from sparkproto import KMeans, KMeansStar, KMedians, KSpatialMedians, centroid_index
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import CITYBLOCK, SQEUCLIDEAN
from sparkproto.selection.inner_estimator import chooser_for
from sparkproto.selection.range_of_k import Drafts
from sparkproto.selection.validity import INDICES
from tests.support import blobs, labelled_set, local, naive_cost, naive_distances


def choose(estimator, x, ks, index="wg", weights=None, indices=INDICES):
    data = local(x, weights, parts=2)
    return data.run(chooser_for(estimator, ks, index).choose(data.profile, indices)), data.passes


def cases_of_known_k():
    for name in ("s1", "s2", "s3", "a1", "unbalance", "dim032"):
        for kind in (KMeans, KMedians, KSpatialMedians):
            is_quick = (name, kind) == ("s3", KMeans)
            yield pytest.param(name, kind, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "kind"), list(cases_of_known_k()))
def test_the_default_index_finds_the_true_k(name, kind):
    x, true = labelled_set(name)
    centers = choose(kind(), x, range(2, 26), indices=["wg"])[0].fit.centers
    assert len(centers) == len(true)
    assert centroid_index(centers, true) == 0


@pytest.mark.parametrize(
    "estimator",
    [
        KMedians(numRestarts=2),
        KSpatialMedians(maxInnerIter=5),
        KMeans(distanceMeasure="cosine"),
        KMeans(initMode="k-means||"),
        KMeansStar(steps=5),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_any_estimator_is_scored_in_its_own_distance(estimator, form):
    x = blobs(120, width=8, k=4, missing=0.1)
    found, _ = choose(estimator, form(x), range(3, 6))
    assert (list(found.scores), len(found.fit.centers)) == ([3, 4, 5], 4)
    cost = naive_cost(x, found.fit.centers, estimator.fit_geometry().metric)
    assert found.scores[4]["kce"] == pytest.approx(4 * cost)
    assert np.isfinite([list(row.values()) for row in found.scores.values()]).all()


@pytest.mark.parametrize(("kind", "metric"), [(KMeans, SQEUCLIDEAN), (KMedians, CITYBLOCK)])
def test_the_silhouette_of_the_chosen_fit_is_scikit_learns(kind, metric):
    x = blobs(200, k=4, spread=2)
    found, _ = choose(kind(), x, range(2, 6), "silhouette")
    labels = naive_distances(x, found.fit.centers, metric).argmin(axis=1)
    best = max(row["silhouette"] for row in found.scores.values())
    assert best == pytest.approx(metrics.silhouette_score(x, labels, metric=metric.name))


def test_a_large_table_takes_few_passes_and_its_best_fit_is_of_all_the_rows():
    x = blobs(60_000, width=8, k=4)
    found, passes = choose(KMeans(), x, range(2, 9))
    assert passes <= 8
    assert found.fit.sizes.tolist() == [15_000] * 4
    assert found.fit.cost == pytest.approx(naive_cost(x, found.fit.centers, SQEUCLIDEAN))
    assert found.scores[4]["kce"] == pytest.approx(4 * found.fit.cost)


def test_a_winner_that_the_sample_did_not_foresee_is_refined_too():
    x = 20 * np.eye(3)[np.arange(300) % 3] + np.random.default_rng(0).normal(size=(300, 3))
    data, chooser = local(x), chooser_for(KMeans(), [2, 3], "wg")
    fits = data.run(chooser.fit_range(data.profile, [2, 3])).fits
    finished = []

    def finish(k):
        yield from ()
        finished.append(k)
        return fits[k]

    def misled(profile, ks):
        yield from ()
        unfinished = {k: lambda k=k: finish(k) for k in ks}
        rows = np.vstack([fits[2].centers, fits[3].centers + 1])
        return Drafts(fits, unfinished, Block.of(rows, [1, 1, 1e-6, 1e-6, 1e-6]))

    found = data.run(replace(chooser, fit_range=misled).choose(data.profile))
    assert (finished, len(found.fit.centers)) == ([2, 3], 3)


def test_weights_equal_repeated_rows():
    x, weights = blobs(60), np.arange(60) % 4 + 1
    weighted, _ = choose(KMeans(), x, range(2, 5), weights=weights)
    repeated, _ = choose(KMeans(), np.repeat(x, weights, axis=0), range(2, 5))
    for k, row in repeated.scores.items():
        assert weighted.scores[k] == pytest.approx(row)


def test_only_the_ks_that_the_rows_can_fill_are_scored():
    x = np.repeat([[0.0], [1], [5]], 4, axis=0)
    assert list(choose(KMeans(), x, range(2, 26))[0].scores) == [2, 3]
    assert choose(KMeans(), x, range(4, 26))[0].fit is None
