import itertools

import numpy as np
import pytest

from sparkproto import KMeans, KMedians, KSelector
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import EUCLIDEAN
from tests.support import (
    blobs,
    frame_of,
    labelled_set,
    load_locally,
    model_of,
    naive_distances,
    save_locally,
)


def model_at(*centers, **params):
    """Center i has i + 1 rows on it."""
    centers = np.array(centers, dtype=float).reshape(len(centers), -1)
    x = np.repeat(centers, np.arange(len(centers)) + 1, axis=0)
    return model_of(KMeans(k=len(centers), initialCenters=centers, maxIter=0, **params), x)


def statuses(model):
    return dict(zip(model.alignment["cluster"], model.alignment["status"], strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_partners_are_twice_as_near_as_any_rival(seed):
    random = np.random.default_rng(seed)
    old = random.normal(size=(8, 2))
    new = random.permutation(old)[:7] + random.normal(0, 0.2, (7, 2))
    distances = naive_distances(old, new, EUCLIDEAN)
    expected = {
        i: distances[i, j]
        for i, j in itertools.product(range(8), range(7))
        if 2 * distances[i, j] <= min(*np.delete(distances[i], j), *np.delete(distances[:, j], i))
    }
    kept = model_at(*new).alignedTo(model_at(*old)).alignment.query("status == 'kept'")
    assert 0 < len(expected) < 7
    assert dict(zip(kept["cluster"], kept["moved"], strict=True)) == pytest.approx(expected)


def test_clusters_that_split_merged_or_shifted_halfway_are_new():
    whole, parts = model_at(0, 10), model_at(-1, 1.2, 10)
    assert statuses(parts.alignedTo(whole)) == {0: "gone", 1: "kept", 2: "new", 3: "new"}
    assert statuses(whole.alignedTo(parts)) == {0: "gone", 1: "gone", 2: "kept", 3: "new"}
    assert statuses(model_at(0, 14, 20).alignedTo(model_at(0, 10, 20)))[1] == "gone"
    assert statuses(model_at(50).alignedTo(model_at(0))) == {0: "kept"}


def test_numbers_keep_their_gaps_and_are_never_given_twice(tmp_path):
    refit = model_at(21, 1)
    second = refit.alignedTo(model_at(0, 10, 20, 30))
    assert statuses(second) == {0: "kept", 1: "gone", 2: "kept", 3: "gone"}
    assert second.clusterNumbers == second.summary.clusterNumbers == [0, 2]
    assert (second.summary.clusterSizes, second.predict([19])) == ([2, 1], 2)
    np.testing.assert_array_equal(second.clusterCenters(), [[1], [21]])
    assert (refit.predict([19]), refit.summary.clusterSizes) == (0, [1, 2])
    assert not hasattr(refit, "alignment")

    save_locally(second, tmp_path / "second")
    loaded = load_locally(tmp_path / "second")
    assert loaded.alignment.equals(second.alignment)
    third = model_at(50, 20, 0).alignedTo(loaded)
    assert statuses(third) == {0: "kept", 2: "kept", 4: "new"}
    assert [third.predict([value]) for value in (0, 20, 50)] == [0, 2, 4]


def test_a_cluster_that_moved_too_far_is_another():
    aligned = model_at(-4, 9.9, 19.9).alignedTo(model_at(0, 10, 20), maxDistance=3)
    assert statuses(aligned) == {0: "gone", 1: "kept", 2: "kept", 3: "new"}
    assert model_at(-4, 9.9, 19.9).alignedTo(model_at(0, 10, 20)).clusterNumbers == [0, 1, 2]


def test_features_are_matched_by_name():
    old, new = model_at([0, 5], [5, 0]), model_at([0, 5], [5, 0])
    new._feature_names = ["x1", "x0"]
    np.testing.assert_array_equal(new.alignedTo(old).clusterCenters(), [[5, 0], [0, 5]])
    assert model_at(5, 0).alignedTo(old).predict([5]) == 1
    new._feature_names = ["a", "b"]
    with pytest.raises(ValueError, match="2 features, but the earlier one has 1"):
        new.alignedTo(model_at(1, 2))
    with pytest.raises(TypeError, match="clustering model, but is a KMeans"):
        new.alignedTo(KMeans())


def test_prices_and_scores_follow_their_clusters():
    x = np.concatenate([blobs(60, 2, 1), blobs(30, 2, 2, seed=1)])
    model = model_of(KMedians(k=3, maxSize=30), x)
    aligned = model.alignedTo(model_at(*model.clusterCenters()[::-1]))
    before, after = (m.assignment.kernel()(Block.of(x)) for m in (model, aligned))
    np.testing.assert_array_equal(after["cluster"], 2 - before["cluster"])
    np.testing.assert_allclose(after["score"], before["score"])


def test_a_selector_aligns_its_best_model():
    chosen = model_of(KSelector(maxK=4), blobs(90))
    earlier = model_at(*chosen.bestModel.clusterCenters()[::-1])
    aligned = chosen.alignedTo(earlier).bestModel
    np.testing.assert_array_equal(aligned.clusterCenters(), earlier.clusterCenters())


def test_most_rows_of_a3_keep_their_number():
    x = labelled_set("a3")[0]
    half = x[np.random.default_rng(0).permutation(len(x))[: len(x) // 2]]
    first = model_of(KMeans(k=50), x)
    second = model_of(KMeans(k=50, seed=1), half).alignedTo(first)
    before, after = (m.assignment.clusters(Block.of(x)) for m in (first, second))
    assert (before == after).mean() > 0.97


def test_spark_gives_the_numbers_and_the_nearest_few(spark):
    frame = frame_of(spark, [[2.0], [19.0], [np.nan]], partitions=1)
    estimator = KMeans(initialCenters=[[21], [1]], maxIter=0, featuresCols=["x0"], numNearest=9)
    with pytest.warns(UserWarning, match="left out"):
        aligned = estimator.fit(frame).alignedTo(model_at(0, 10, 20, 30))
    result = aligned.summary.predictions
    assert result.schema["prediction"].metadata["ml_attr"]["num_vals"] == 4
    assert [tuple(row) for row in result.orderBy("x0").collect()] == [
        (None, None, None),
        (2, 0, [(0, 1), (2, 361)]),
        (19, 2, [(2, 4), (0, 324)]),
    ]
    assert [row.prediction for row in aligned.representatives(frame, 1).collect()] == [0, 2]
