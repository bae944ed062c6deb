import numpy as np
import pytest

from sparkproto import HierarchicalClustering, KMeans, KMedians, KSelector, KSpatialMedians
from sparkproto.core.block import Block
from sparkproto.spark.session import has_context
from tests.support import (
    blobs,
    frame_of,
    labelled_set,
    load_locally,
    model_of,
    naive_distances,
    names_of,
    save_locally,
)

UNEVEN = np.concatenate([blobs(90, 2, 1), blobs(30, 2, 2, seed=1)])


def labels_of(model, x):
    return model.assignment.by_place.clusters(Block.of(x))


@pytest.mark.parametrize("kind", [KMeans, KMedians, KSpatialMedians])
def test_a_saved_model_gives_the_rows_the_sizes_of_its_summary(kind, tmp_path):
    x = UNEVEN.copy()
    x[::9, 0] = np.nan
    model = model_of(kind(k=3, minSize=38, maxSize=42), x)
    save_locally(model, tmp_path / "model")
    loaded = load_locally(tmp_path / "model")
    sizes = np.bincount([loaded.predict(row) for row in x])
    assert sizes.tolist() == model.summary.clusterSizes
    assert 38 <= sizes.min() <= sizes.max() <= 42
    assert (loaded.getMinSize(), loaded.getMaxSize()) == (38, 42)
    distances = naive_distances(x, loaded.clusterCenters(), model.fit_geometry().metric)
    own = distances[np.arange(len(x)), labels_of(loaded, x)]
    assert model.summary.trainingCost == pytest.approx(own.sum())


def test_limits_that_are_met_anyway_change_nothing():
    x = blobs()
    free, limited = (model_of(KMeans(k=3, maxSize=most), x) for most in (None, 150))
    np.testing.assert_array_equal(free.clusterCenters(), limited.clusterCenters())
    assert not hasattr(limited.assignment, "prices")


def test_given_centers_can_be_kept():
    x = np.array([[0.0], [1], [2], [10]])
    model = model_of(KMeans(initialCenters=[[0], [10]], maxIter=0, maxSize=2), x)
    np.testing.assert_array_equal(model.clusterCenters(), [[0], [10]])
    assert labels_of(model, x).tolist() == [0, 0, 1, 1]


def test_outliers_count_towards_the_limits_but_move_no_center():
    x = np.concatenate([UNEVEN[:-1], [[1e7, 0]]])
    model = model_of(KMeans(k=3, maxSize=40, outliers="auto"), x)
    assert (model.summary.clusterSizes, model.summary.numOutliers) == ([40] * 3, 1)
    assert np.bincount(labels_of(model, x)).tolist() == [40] * 3
    assert np.abs(model.clusterCenters()).max() < 20


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"maxSize": 39}, "3 clusters of maxSize 39 hold at most 117, .* 120 .* to 40 or k to 4"),
        ({"minSize": 41}, "3 clusters of minSize 41 need 123, .* 120 .* to 40 or k to 2"),
        ({"minSize": 50, "maxSize": 45}, "minSize is 50, above maxSize, 45"),
        ({"minSize": 39.2, "maxSize": 39.8}, "no whole number of rows"),
        ({"maxSize": 0.4}, "no whole number of rows"),
        ({"k": 7, "maxSize": 17.5}, "hold at most 119"),
    ],
)
def test_impossible_limits_are_refused_before_the_search(limits, message, monkeypatch):
    monkeypatch.setattr(KMeans, "_whole_plan", None)
    with pytest.raises(ValueError, match=message):
        model_of(KMeans(**{"k": 3, **limits}), UNEVEN)


def test_identical_rows_that_break_a_limit_are_reported():
    x = np.concatenate([np.full((50, 2), 40.0), blobs(60, 2, 1)])
    with pytest.warns(UserWarning, match="maxSize 40 could not be met .* reached are .*50"):
        model = model_of(KMeans(k=3, maxSize=40), x)
    *others, largest = sorted(model.summary.clusterSizes)
    assert (largest, max(others) <= 40) == (50, True)


def test_a_selector_tries_only_the_k_that_can_meet_the_limits():
    model = model_of(KSelector(estimator=KMeans(minSize=25, maxSize=45), maxK=9), UNEVEN)
    assert model.scores.index.tolist() == [3, 4]
    sizes = model.bestModel.summary.clusterSizes
    assert 25 <= min(sizes) <= max(sizes) <= 45
    with pytest.raises(ValueError, match="maxSize 10 needs k to be at least 12, but k = 2…9"):
        model_of(KSelector(estimator=KMeans(maxSize=10), maxK=9), UNEVEN)
    with pytest.raises(ValueError, match="minClusterSize"):
        model_of(HierarchicalClustering(estimator=KMeans(maxSize=10)), UNEVEN)


@pytest.mark.slow
def test_spark_follows_the_rule_of_the_fit(spark, engine):
    if engine == "rdd" and not has_context(spark):
        pytest.skip("Spark Connect has no RDDs")
    weights = 1.0 + np.arange(len(UNEVEN)) % 2
    frame = frame_of(spark, UNEVEN, w=weights)
    settings = {"featuresCols": names_of(UNEVEN), "weightCol": "w", "engine": engine}
    model = KMeans(k=3, minSize=57, maxSize=63, distanceCol="d", numNearest=2, **settings).fit(
        frame
    )
    rows = model.transform(frame).toPandas()
    loads = rows.groupby("prediction")["w"].sum()
    assert loads.tolist() == model.summary.clusterWeights
    assert 57 <= loads.min() <= loads.max() <= 63
    assert [few[0]["cluster"] for few in rows["nearest"]] == rows["prediction"].tolist()
    assert model.computeCost(frame) == pytest.approx(rows["w"] @ rows["d"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KMeans, KMedians, KSpatialMedians])
@pytest.mark.parametrize(("name", "k"), [("a1", 13), ("unbalance", 8), ("letter", 26)])
def test_public_sets_are_within_the_limits(kind, name, k):
    x = labelled_set(name)[0]
    least, most = int(0.95 * len(x) / k), int(1.05 * len(x) / k)
    sizes = np.bincount(labels_of(model_of(kind(k=k, minSize=least, maxSize=most), x), x))
    assert least <= sizes.min() <= sizes.max() <= most
