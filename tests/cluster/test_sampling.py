"""Fits that learn from a sample, against fits on all the rows and sums taken in NumPy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline
from pyspark.sql import functions as F

from sparkproto import KMeans, KMedians, KSelector, KSpatialMedians, LeftOutWarning, TableEncoder
from sparkproto.cluster.lloyd import rows_needed
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.spark import session
from tests.support import blobs, naive_distances, ordered, persisted

X = blobs(30_000, 3, k=4, missing=0.05)
NAMES = ["x0", "x1", "x2"]
SMALL = {"featuresCols": NAMES, "sampleSize": 3000}


@pytest.fixture
def stored(spark, tmp_path_factory):
    def store(table):
        folder = tmp_path_factory.mktemp("rows")
        for part, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
            table.iloc[rows].to_parquet(folder / f"{part}.parquet", index=False)
        return spark.read.parquet(str(folder))

    return store


def table_of(x, **columns):
    return pd.DataFrame(x, columns=NAMES).assign(**columns)


def test_the_size_grows_with_k_and_with_the_width():
    assert rows_needed(2, 3) == rows_needed(25, 24) == (100_000, 200_000)
    assert (
        100_000
        < rows_needed(100, 10).rows
        < rows_needed(100, 800).rows
        < rows_needed(200, 800).rows
    )


@pytest.mark.parametrize(
    ("kind", "metric", "engine"),
    [
        (KMeans, SQEUCLIDEAN, "auto"),
        pytest.param(KMedians, CITYBLOCK, "rdd", marks=pytest.mark.slow),
        pytest.param(KSpatialMedians, EUCLIDEAN, "dataframe", marks=pytest.mark.slow),
    ],
)
def test_the_summary_counts_all_the_rows(spark, stored, kind, metric, engine):
    if engine == "rdd" and not session.has_context(spark):
        pytest.skip("this session has no SparkContext")
    x, weights = X.copy(), np.resize([1.0, 2.0, 0.0, 0.5], len(X))
    x[:20:4], x[5] = np.nan, 1e4
    with pytest.warns(LeftOutWarning, match="5 rows with no available value"):
        model = kind(k=5 if kind is KMeans else 4, weightCol="w", engine=engine, **SMALL).fit(
            stored(table_of(x, w=weights))
        )
    counted = (weights > 0) & ~np.isnan(x).all(axis=1)
    distances, weights = (
        naive_distances(x[counted], model.clusterCenters(), metric),
        weights[counted],
    )
    summary, labels = model.summary, distances.argmin(axis=1)
    assert summary.numSampledRows == pytest.approx(3000, rel=0.2)
    assert summary.clusterSizes == np.bincount(labels).tolist()
    assert summary.clusterWeights == pytest.approx(np.bincount(labels, weights))
    assert summary.trainingCost == pytest.approx(weights @ distances.min(axis=1))
    assert (summary.numRowsLeftOut, summary.numOutliers) == (5, int(kind is not KMeans))
    assert summary.engine == engine.replace("auto", "local")
    assert summary.inlierCost == pytest.approx(summary.objectiveHistory[-1], rel=0.1)
    assert pickle.loads(pickle.dumps(summary._totals))().cost == summary.trainingCost


def test_an_invalid_row_in_the_last_partition_is_found(stored):
    table = table_of(X, w=1.0)
    table.loc[len(X) - 1, "x1"], table.loc[len(X) - 2, "w"] = np.inf, -1
    estimator, frame = KMeans(k=4, weightCol="w", **SMALL), stored(table)
    with pytest.raises(ValueError, match=r"'x1' has 1 row with an infinite.*negative in 1 row"):
        estimator.fit(frame)
    with pytest.warns(LeftOutWarning):
        summary = estimator.setHandleInvalid("skip").fit(frame).summary
    assert (sum(summary.clusterSizes), summary.numRowsLeftOut) == (len(X) - 2, 2)


def test_a_plain_table_is_not_cached_and_its_partitions_do_not_matter(spark, stored, monkeypatch):
    frame, estimator = stored(table_of(X)), KSelector(estimator=KMeans(**SMALL), maxK=6)
    shuffled = stored(table_of(X).sample(frac=1, random_state=0))
    monkeypatch.setattr(type(frame), "persist", lambda *_: pytest.fail("it was cached"))
    first, second = (estimator.fit(rows).bestModel for rows in (frame, shuffled))
    assert first.summary.numSampledRows < 4000
    np.testing.assert_allclose(first.clusterCenters(), second.clusterCenters(), rtol=1e-9)


@pytest.mark.parametrize(
    "odd_row", [None, *(pytest.param(at, marks=pytest.mark.slow) for at in (0, -1))]
)
def test_a_cached_array_column_has_its_commonest_length(stored, odd_row):
    rows = list(blobs(len(X), 3, k=4))
    if odd_row is not None:
        rows[odd_row] = np.ones(5)
    frame, estimator = stored(pd.DataFrame({"features": rows})), KMeans(k=4, sampleSize=3000)
    skipping = estimator.copy().setHandleInvalid("skip")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LeftOutWarning)
        uncached = skipping.fit(frame)
        try:
            frame.cache().count()
            cached = skipping.fit(frame)
            if odd_row is not None:
                with pytest.raises(ValueError, match="unequal length, from 3 to 5"):
                    estimator.fit(frame)
        finally:
            frame.unpersist(blocking=True)
    assert cached.summary.numSampledRows == uncached.summary.numSampledRows < 4000
    assert cached.summary.numRowsLeftOut == int(odd_row is not None)
    np.testing.assert_allclose(cached.clusterCenters(), uncached.clusterCenters())


@pytest.mark.parametrize(
    "params",
    [
        {"sampleSize": "all"},
        {"tol": 0},
        {"maxSize": 10_000},
        {"initMode": "k-means||"},
        {"initialCenters": [[0.0], [1.0]]},
    ],
)
def test_these_settings_take_all_the_rows(params, monkeypatch):
    monkeypatch.setattr(KMeans, "open_rows", lambda *_: "all")
    assert (
        KMeans(**params).open_to_fit(None, 2, None) == "all" != KMeans().open_to_fit(None, 2, None)
    )


def test_bad_sizes_are_refused():
    for size, cause in (("most", '"auto", "all" or a number'), (5, "at least 100")):
        with pytest.raises(ValueError, match=cause):
            KMeans(sampleSize=size)
    with pytest.raises(ValueError, match="size limits hold for all the rows"):
        KMeans(sampleSize=500, maxSize=9).fit(None)


@pytest.mark.slow
class TestAtFullSize:
    @staticmethod
    def gaussians(spark, rows=5_000_000):
        """Three groups along x0, in order."""
        values = f"10 * floor(3 * id / {rows}) + randn(1) AS x0", "randn(2) AS x1", "randn(3) AS x2"
        return spark.range(0, rows, 1, 8).selectExpr("id", *values)

    def test_thirty_far_rows_get_their_cluster(self, spark):
        far = F.col("x1") + F.when(F.col("id") % 166_667 == 7, 1000).otherwise(0)
        frame = self.gaussians(spark).withColumn("x1", far)
        summary = KMeans(k=4, featuresCols=NAMES).fit(frame).summary
        assert summary.numSampledRows < 120_000
        assert sorted(summary.clusterSizes) == pytest.approx([30, *[1_666_657] * 3], rel=1e-5)

    def test_five_rows_with_a_third_of_the_weight_pull_as_on_all_the_rows(self, spark):
        heavy = "if(id % 200000 = 3, 100000, 1) AS w"
        frame = self.gaussians(spark, 1_000_000).selectExpr("*", heavy)
        sampled, whole = (
            KMeans(k=3, featuresCols=NAMES, weightCol="w", sampleSize=size).fit(frame)
            for size in ("auto", "all")
        )
        assert (whole.summary.numSampledRows, bool(sampled.summary.numSampledRows)) == (None, True)
        assert sampled.summary.trainingCost == pytest.approx(whole.summary.trainingCost, rel=1e-3)
        centers = [ordered(model.clusterCenters()) for model in (sampled, whole)]
        np.testing.assert_allclose(*centers, atol=0.03)

    def test_twelve_distinct_rows_cost_nothing(self, spark):
        frame = spark.range(0, 1_000_000, 1, 4).selectExpr("if(id = 77, 4.5D, id % 11) AS x")
        summary = KMeans(k=12, featuresCols=["x"]).fit(frame).summary
        assert summary.trainingCost == pytest.approx(0, abs=1e-12)
        assert sorted(summary.clusterSizes) == [1, *[90_909] * 11]

    def test_a_sample_too_large_for_the_driver_stays_in_spark(self, spark, stored):
        if not session.has_context(spark):
            pytest.skip("this session has no SparkContext")
        frame, before = stored(table_of(X)), persisted(spark)
        held = KMeans(k=4, **SMALL).fit(frame)
        spark.conf.set("spark.sparkproto.localBudgetMB", "0")
        try:
            model = KMeans(k=4, **SMALL).fit(frame)
        finally:
            spark.conf.unset("spark.sparkproto.localBudgetMB")
        assert (model.summary.engine, persisted(spark)) == ("rdd", before)
        np.testing.assert_allclose(model.clusterCenters(), held.clusterCenters())

    def test_rows_that_python_computes_are_computed_once(self, spark, stored):
        if not session.has_context(spark):
            pytest.skip("this session has no SparkContext")
        seen, frame = spark.sparkContext.accumulator(0), stored(table_of(X))

        def counting(batches):
            for batch in batches:
                seen.add(len(batch))
                yield batch

        summary = KMeans(k=4, **SMALL).fit(frame.mapInArrow(counting, frame.schema)).summary
        assert seen.value == len(X)
        assert sum(summary.clusterSizes) == len(X)

    def test_vectors_and_an_encoder_s_output_are_sampled(self, stored):
        table = table_of(X, kind=np.resize([*"abcd"], len(X)))
        encoder, frame = TableEncoder(featuresCols=[*NAMES, "kind"]), stored(table)
        fitted = Pipeline(stages=[encoder, KMeans(k=4, sampleSize=3000)]).fit(frame)
        vectors = fitted.stages[0].transform(frame).select("features")
        for model in (fitted.stages[1], KMeans(k=4, sampleSize=3000).fit(vectors)):
            assert model.summary.numSampledRows < 4000
            assert model.featureNames == fitted.stages[0].outputNames
            assert model.summary.clusterSizes == pytest.approx([7500] * 4, abs=30)
