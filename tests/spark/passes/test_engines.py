import numpy as np
import pyspark
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from sparkproto import KMeans, KMedians, KSpatialMedians
from sparkproto.core.arrays import is_sparse
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import open_source
from tests.support import blobs, cache_folders, fit_locally, frame_of, names_of, persisted

X = blobs(400, missing=0.15, spread=2)
WEIGHTS = np.linspace(0.5, 2, 400)
ON_SPARK = pytest.mark.parametrize("engine", ["rdd", "dataframe"])


@pytest.fixture(scope="module")
def frame(spark):
    cached = frame_of(spark, X, w=WEIGHTS).cache()
    cached.count()
    yield cached
    cached.unpersist()


def total(block):
    return float(np.nansum(block.values))


@pytest.mark.parametrize(
    ("kind", "mode"), [(KMeans, "k-means||"), (KMedians, "random"), (KSpatialMedians, "auto")]
)
def test_engines_agree_whatever_the_partitioning(frame, engine, kind, mode):
    estimator = kind(k=3, initMode=mode, initSteps=2, maxIter=2, tol=0, engine=engine)
    model = estimator.setParams(featuresCols=names_of(X), weightCol="w").fit(frame)
    expected = fit_locally(estimator, X, WEIGHTS)
    np.testing.assert_allclose(model.clusterCenters(), expected.centers, atol=1e-8)
    assert model.summary.trainingCost == pytest.approx(expected.cost, rel=1e-10)
    assert model.summary.engine == engine


def test_vectors_arrays_and_columns_read_alike(spark):
    rows = [
        (Vectors.dense([1, np.nan, 0]), [1.0, None, 0.0], 1, None, False),
        (Vectors.sparse(3, {1: 2}), [0.0, 2.0, 0.0], 0, 2.0, False),
        (None, None, None, None, None),
    ]
    frame = spark.createDataFrame(rows, ["v", "a", "a.b", "`c`", "<d>"])
    for features in ("v", "a", ["a.b", "`c`", "<d>"]):
        with (
            pytest.warns(UserWarning, match="1 row with no available value"),
            open_source(frame, Columns(features)) as source,
        ):
            np.testing.assert_array_equal(source.data.blocks[0].values, [[1, np.nan, 0], [0, 2, 0]])


def test_wide_sparse_vectors_stay_sparse(spark):
    frame = spark.createDataFrame([(Vectors.sparse(50_000, {i: 1}),) for i in range(50)], ["v"])
    with open_source(frame, Columns("v"), "rdd") as source:
        assert source.data.aggregate(lambda block: is_sparse(block.values) * len(block)) == 50


@ON_SPARK
def test_a_lost_worker_file_is_read_again_from_spark(spark, frame, engine):
    with open_source(frame.where("w > 0"), Columns(names_of(X)), engine) as source:
        (folder,) = cache_folders(spark)
        next(folder.iterdir()).unlink()
        assert source.data.aggregate(total) == pytest.approx(np.nansum(X))


@ON_SPARK
def test_a_failure_releases_ours_and_keeps_the_users_cache(spark, frame, engine):
    before = persisted(spark)
    bad = frame.withColumn("w", F.col("w") - 0.6)
    with pytest.raises(ValueError, match="weightCol 'w' is negative in 27 rows"):
        KMeans(featuresCols=names_of(X), weightCol="w", engine=engine).fit(bad)
    assert persisted(spark) == before
    assert frame.storageLevel.useMemory
    assert not cache_folders(spark)
    assert spark.sparkContext.getLocalProperty("spark.job.description") is None


@pytest.mark.skipif(pyspark.__version__ < "4", reason="Spark 3 limits a batch by its rows alone")
@ON_SPARK
def test_wide_rows_arrive_in_small_batches_unless_the_session_says_otherwise(spark, engine):
    key = "spark.sql.execution.arrow.maxBytesPerBatch"
    wide = spark.range(0, 3000, 1, 1).selectExpr("array_repeat(double(id), 1000) AS features")

    def largest_block():
        with open_source(wide, Columns("features"), engine) as source:
            return max(source.data.aggregate(lambda block: [block.values.nbytes]))

    assert largest_block() < 17 << 20
    assert spark.conf.get(key, None) is None
    assert spark.sparkContext.getLocalProperty(key) is None
    spark.conf.set(key, str(64 << 20))
    try:
        assert largest_block() == 24_000_000
    finally:
        spark.conf.unset(key)


@ON_SPARK
def test_passes_work_where_persist_raises(frame, engine, monkeypatch):
    def refuse(*_):
        raise RuntimeError("PERSIST TABLE is not supported")

    monkeypatch.setattr(type(frame), "persist", refuse)
    with open_source(frame.where("w > 0"), Columns(names_of(X)), engine) as source:
        assert source.data.aggregate(total) == pytest.approx(np.nansum(X))


@ON_SPARK
def test_many_partial_results_meet_in_a_tree(frame, engine, monkeypatch):
    monkeypatch.setattr("sparkproto.spark.session.task_slots", lambda _: 5)
    monkeypatch.setattr("sparkproto.spark.passes.engines.FAN_IN", 2)
    with open_source(frame.repartition(5), Columns(names_of(X)), engine) as source:
        assert source.data.aggregate(total) == pytest.approx(np.nansum(X))


def test_the_budget_chooses_the_engine(spark, frame):
    with open_source(frame, Columns(names_of(X))) as source:
        assert source.engine == "local"
    spark.conf.set("spark.sparkproto.localBudgetMB", "0.001")
    try:
        with open_source(frame, Columns(names_of(X))) as source:
            assert source.engine == "rdd"
    finally:
        spark.conf.unset("spark.sparkproto.localBudgetMB")
