import numpy as np
import pytest

from sparkproto import KMeans, KMedians, KSpatialMedians
from sparkproto.core.distance.metrics import CITYBLOCK, SQEUCLIDEAN
from tests.outliers_support import contaminated, lost_clusters, results_of
from tests.support import blobs, labelled_set, model_of, naive_distances


def naive_trimmed(x, centers, share, metric, prototype):
    kept = None
    while True:
        distances = naive_distances(x, centers, metric)
        closest = np.sort(distances.min(axis=1).argsort()[: len(x) - int(share * len(x))])
        labels = distances.argmin(axis=1)[closest]
        if kept is not None and (kept == [closest, labels]).all():
            return centers, closest, distances.min(axis=1)
        kept = np.array([closest, labels])
        centers = np.array([prototype(x[closest][labels == n], 0) for n in range(len(centers))])


@pytest.mark.parametrize(
    ("estimator", "metric", "prototype"),
    [(KMeans, SQEUCLIDEAN, np.nanmean), (KMedians, CITYBLOCK, np.nanmedian)],
)
@pytest.mark.parametrize(("share", "missing"), [(0.05, 0.0), (0.25, 0.0), (0.101, 0.2)])
def test_a_share_agrees_with_a_naive_trimmed_loop(estimator, metric, prototype, share, missing):
    x = blobs(400, missing=missing, spread=2.0)
    x[:12] *= 30
    start = np.nan_to_num(x[12:15]) + 0.01
    centers, kept, distances = naive_trimmed(x, start, share, metric, prototype)
    model = model_of(estimator(initialCenters=start, outliers=share, tol=0), x, parts=3)
    np.testing.assert_allclose(model.clusterCenters(), centers, rtol=1e-9)
    np.testing.assert_array_equal(np.flatnonzero(~results_of(model, x)["outlier"]), kept)
    assert model.summary.numOutliers == len(x) - len(kept)
    assert model.summary.inlierCost == pytest.approx(distances[kept].sum())
    assert model.summary.trainingCost == pytest.approx(distances.sum())
    assert (np.diff(model.summary.objectiveHistory) <= 1e-9).all()


def test_a_share_is_of_the_weight():
    x, copies = blobs(200), np.random.default_rng(0).integers(1, 5, 200)
    estimator = KSpatialMedians(k=3, outliers=0.1)
    weighted, repeated = model_of(estimator, x, copies), model_of(estimator, x.repeat(copies, 0))
    np.testing.assert_allclose(weighted.clusterCenters(), repeated.clusterCenters())
    trimmed = copies[results_of(weighted, x)["outlier"]].sum()
    assert 0.1 * copies.sum() - 4 < trimmed <= 0.1 * copies.sum()


def test_no_seed_of_a_share_lies_on_outliers_that_are_scattered():
    x, truth = labelled_set("s1")
    model = model_of(KMeans(k=15, outliers=0.05), contaminated(x, "5% uniform"))
    assert lost_clusters(model.clusterCenters(), truth) == 0


def test_no_seed_of_a_share_lies_on_outliers_that_lie_together():
    x = blobs(600)
    far = np.random.default_rng(0).normal(500, 1, (50, 3))
    model = model_of(KMeans(k=3, outliers=0.1), np.vstack([x, far]))
    assert lost_clusters(model.clusterCenters(), [x[n::3].mean(axis=0) for n in range(3)]) == 0
    assert results_of(model, far)["outlier"].all()
