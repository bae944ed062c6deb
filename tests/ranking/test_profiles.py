import datetime

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

from sparkproto import cluster_profile
from tests.ranking_support import mixed_table, repeated_quartiles
from tests.support import frame_of, names_of


@pytest.mark.parametrize("engine", ["local", "rdd"])
def test_the_profile_is_that_of_the_repeated_rows(spark, engine):
    x, labels, counts = mixed_table(300)
    x[:10] = np.nan
    frame = frame_of(spark, x, prediction=np.array(["b", "c", "a"], object)[labels], w=counts)
    profile = cluster_profile(frame, featuresCols=names_of(x), weightCol="w", engine=engine)
    assert list(profile.columns) == ["cluster", "feature", "q1", "median", "q3", "missing"]
    assert profile["cluster"].tolist() == list("aaaabbbbcccc")
    assert profile["feature"].tolist() == 3 * names_of(x)
    for label, name in enumerate("bca"):
        found, rows = profile[profile["cluster"] == name], labels == label
        expected = repeated_quartiles(x[rows], counts[rows])
        np.testing.assert_allclose(found[["q1", "median", "q3"]].T, expected, atol=1e-12)
        missing = np.average(np.isnan(x[rows]), axis=0, weights=counts[rows])
        np.testing.assert_allclose(found["missing"], missing)


def test_empty_cells_weightless_clusters_and_unlabelled_rows(spark):
    rows = [
        (Vectors.dense(1, np.nan), 0.0, 1.0),
        (None, -0.0, 3.0),
        (Vectors.sparse(2, {1: 5}), 1.5, 0.1),
        (Vectors.dense(7, 7), 2.0, 0.0),
        (Vectors.dense(8, 8), None, 1.0),
        (Vectors.dense(9, 9), np.nan, 1.0),
    ]
    frame = spark.createDataFrame(rows, ["features", "a.`b", "w"])
    with pytest.warns(UserWarning, match="column 'a.`b' is null in 2 rows"):
        profile = cluster_profile(frame, labelCol="a.`b", weightCol="w")
    expected = [[0, 1, 0.75], [0, np.nan, 1], [1.5, 0, 0], [1.5, 5, 0]]
    np.testing.assert_array_equal(profile[["cluster", "median", "missing"]], expected)


@pytest.mark.parametrize(
    "labels",
    [[2**60, 2**60 + 1], [False, True], [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]],
)
def test_labels_of_a_cached_frame_come_back_as_they_were(spark, labels):
    frame = spark.createDataFrame(list(enumerate(labels)), ["x", "prediction"]).cache()
    try:
        profile = cluster_profile(frame, featuresCols=["x"])
        assert frame.storageLevel.useMemory
    finally:
        frame.unpersist()
    assert profile["cluster"].tolist() == labels
    assert profile["median"].tolist() == [0, 1]


def test_the_label_may_be_a_feature_too(spark):
    profile = cluster_profile(spark.range(5, 7), featuresCols=["id"], labelCol="id")
    assert profile[["cluster", "median"]].to_numpy().tolist() == [[5, 5], [6, 6]]


def test_categories_get_their_shares(spark):
    rows = [
        (0, "a", 1, 1.5, 3.0),
        (0, "B ", 1, 2.5, 1.0),
        (0, "N/A", 2, None, 4.0),
        (1, "b", 2, 9.0, 1.0),
    ]
    frame = spark.createDataFrame(rows, "prediction int, kind string, code int, x double, w double")
    names = {"featuresCols": ["kind", "code", "x"], "categoricalCols": ["code"], "weightCol": "w"}
    profile = cluster_profile(frame, **names).set_index(["cluster", "feature"])
    assert profile["shares"].tolist() == [
        {"a": 0.75, "B": 0.25},
        {"1": 0.5, "2": 0.5},
        None,
        {"B": 1},
        {"2": 1},
        None,
    ]
    assert profile.loc[(0, "kind"), ["level", "missing"]].tolist() == ["a", 0.5]
    assert profile["median"].dropna().tolist() == [1.5, 9]
