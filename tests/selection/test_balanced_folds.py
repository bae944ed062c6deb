import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from sparkproto import BalancedFolds
from sparkproto.selection import balanced_folds as engine_folds
from tests.support import blobs, frame_of, names_of


def folds_by_id(frame):
    return np.array([row.fold for row in sorted(frame.select("id", "fold").collect())])


def imbalance(x, folds):
    means = [np.nanmean(x[folds == fold], axis=0) for fold in np.unique(folds)]
    return np.linalg.norm(means - np.nanmean(x, axis=0))


def test_sharded_folds_are_even_balanced_and_independent_of_partitions(spark, monkeypatch):
    monkeypatch.setattr(engine_folds, "_SHARD_ROWS", 800)
    x = blobs(2000, missing=0.05)
    labels = np.where(np.arange(2000) % 200 == 0, "rare", "common").astype(object)
    frame = frame_of(spark, x, id=np.arange(2000), label=labels)
    folder = BalancedFolds(numFolds=5, featuresCols=names_of(x), labelCol="label")
    folds = folds_by_id(folder.transform(frame))
    assert np.ptp(np.bincount(folds)) <= 3
    assert np.bincount(folds[labels == "rare"]).tolist() == [2] * 5
    shuffled = [imbalance(x, np.random.default_rng(n).permutation(folds)) for n in range(20)]
    assert imbalance(x, folds) < np.median(shuffled) / 3
    np.testing.assert_array_equal(folds_by_id(folder.transform(frame.repartition(2))), folds)


def test_copies_and_unusable_rows_are_spread_and_other_columns_survive(spark):
    features = [Vectors.dense(1, 2)] * 7 + [Vectors.sparse(2, {0: 5})] * 2 + [None] * 2
    features += [Vectors.dense(np.inf, 0)]
    rows = [(n, value, {"n": n}, None if n % 2 else "a") for n, value in enumerate(features)]
    frame = spark.createDataFrame(rows, ["id", "features", "key", "a.`b"])
    frame = frame.withMetadata("id", {"unit": "m"})
    with pytest.raises(ValueError, match="infinite"):
        BalancedFolds().transform(frame)
    with pytest.warns(UserWarning, match="left out"):
        folded = BalancedFolds(labelCol="a.`b", handleInvalid="skip").transform(frame)
    assert folded.schema.fields[:-1] == frame.schema.fields
    found = sorted(folded.collect())
    assert [tuple(row)[:-1] for row in found] == rows
    for start in (0, 1):
        assert np.bincount([row.fold for row in found[start::2]]).tolist() == [2, 2, 2]
    assert {row.fold for row in found[0:7:2]} == {0, 1, 2}


def test_weights_are_evened_out_and_holes_tell_rows_apart(spark):
    weights = np.random.default_rng(0).lognormal(size=200).round(1) + 0.1
    rows = [(n, [1.0, None] if n % 2 else [None, 1.0], w) for n, w in enumerate(weights.tolist())]
    frame = spark.createDataFrame(rows, "id int, features array<double>, w double")
    folds = folds_by_id(BalancedFolds(numFolds=4, weightCol="w").transform(frame))
    assert np.bincount(folds).tolist() == [50] * 4
    assert np.ptp(np.bincount(folds, weights)) < 0.02 * weights.sum() / 4


def test_bad_input_is_refused_by_name(spark, monkeypatch):
    monkeypatch.setattr(engine_folds, "MAX_CLASSES", 3)
    frame = spark.range(5).withColumn("list", F.array("id"))
    folder = BalancedFolds(featuresCols=["id"])
    assert folder.transform(frame.limit(0)).columns == ["id", "list", "fold"]
    for changes, message in [
        ({folder.labelCol: "id"}, "more than 3 classes"),
        ({folder.labelCol: "list"}, "labelCol 'list' must hold classes"),
        ({folder.foldCol: "ID"}, "foldCol 'ID' already exists"),
    ]:
        with pytest.raises(ValueError, match=message):
            folder.transform(frame, changes)
    with pytest.raises(ValueError, match="numFolds must be at least 2"):
        folder.setNumFolds(1)
