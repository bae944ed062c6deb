"""Lost executors, failed tasks, cancellation, and inputs of awkward shape."""

import logging
import resource
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F
from scipy import sparse

from sparkproto import KMeans, KMedians
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import open_source
from tests.support import blobs, cache_folders, fit_locally, frame_of, names_of, persisted

X = blobs(3000, missing=0.1, spread=1)
ON_SPARK = pytest.mark.parametrize("engine", ["rdd", "dataframe"])


def estimator(kind=KMeans, **params):
    return kind(k=4, featuresCols=names_of(X), initMode="random", maxIter=3, tol=0, **params)


def random_arrays(spark, rows, width, partitions):
    columns = [F.randn(seed) for seed in range(width)]
    return spark.range(0, rows, 1, partitions).select(F.array(*columns).alias("features"))


@contextmanager
def after_first_iteration(action):
    """Run `action` in the middle of a fit, from its progress log."""
    logger, calls = logging.getLogger("sparkproto.cluster.refine"), []

    def watch(record):
        if "iteration 1," in record.getMessage():
            calls.append(action())

    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)
        logger.setLevel(level)
        assert len(calls) == 1


@pytest.fixture
def leaves_nothing(spark):
    before = persisted(spark)
    yield
    assert persisted(spark) == before
    assert not cache_folders(spark)


@pytest.mark.slow
@pytest.mark.cluster
@pytest.mark.usefixtures("leaves_nothing")
class TestSeparateExecutors:
    @pytest.mark.parametrize(("engine", "kind"), [("rdd", KMedians), ("dataframe", KMeans)])
    def test_a_killed_executor_changes_nothing(self, spark, engine, kind):
        def kill_an_executor():
            ours = psutil.Process(spark.sparkContext._gateway.proc.pid).children(recursive=True)
            # Unlike `cmdline()`, `as_dict` does not raise for a zombie.
            commands = {p: p.as_dict(["cmdline"])["cmdline"] or [] for p in ours}
            executors = [p for p in ours if "CoarseGrainedExecutorBackend" in " ".join(commands[p])]
            executors[0].send_signal(signal.SIGKILL)

        with after_first_iteration(kill_an_executor):
            model = estimator(kind, engine=engine).fit(frame_of(spark, X, 4))
        np.testing.assert_allclose(model.clusterCenters(), fit_locally(estimator(kind), X).centers)

    @ON_SPARK
    def test_a_task_that_fails_once_changes_nothing(self, spark, engine, tmp_path, monkeypatch):
        from sparkproto.cluster import refine

        assign, flag = refine._assign_rows, tmp_path / "failed"

        def assign_or_fail_once(*arguments):
            if not flag.exists():
                flag.touch()
                raise OSError("a passing fault")
            return assign(*arguments)

        expected = fit_locally(estimator(), X).centers
        monkeypatch.setattr(refine, "_assign_rows", assign_or_fail_once)
        model = estimator(engine=engine).fit(frame_of(spark, X, 4))
        assert flag.exists()
        np.testing.assert_allclose(model.clusterCenters(), expected)

    def test_data_several_times_the_storage_memory_spills(self, spark):
        storage = {}

        def look():
            for info in spark.sparkContext._jsc.sc().getRDDStorageInfo():
                storage["disk"] = storage.get("disk", 0) + info.diskSize()

        with after_first_iteration(look):
            frame = random_arrays(spark, 2_000_000, 32, 8)
            model = KMeans(k=4, initMode="random", maxIter=2).fit(frame)
        assert storage["disk"] > 3 * 140e6 * 0.9
        assert sum(model.summary.clusterSizes) == 2_000_000


@pytest.mark.slow
@ON_SPARK
def test_a_cancelled_fit_leaves_nothing(spark, engine, leaves_nothing):
    context = spark.sparkContext
    if spark.version < "4":
        pytest.skip("cancelling the future jobs of a group needs Spark 4")
    context.setJobGroup(f"doomed-{engine}", "to be cancelled")
    try:
        with (
            after_first_iteration(
                lambda: context._jsc.sc().cancelJobGroupAndFutureJobs(f"doomed-{engine}")
            ),
            pytest.raises(Exception, match="cancelled"),
        ):
            estimator(engine=engine).fit(frame_of(spark, X))
    finally:
        for key in ("spark.jobGroup.id", "spark.job.description"):
            context.setLocalProperty(key, None)


def test_a_non_deterministic_input_is_read_once(spark, engine):
    reads = spark.sparkContext.accumulator(0)

    @F.udf("double")
    def noise():
        reads.add(1)
        return float(np.random.default_rng().normal())

    frame = spark.range(0, 200, 1, 2).select(
        noise.asNondeterministic()().alias("x"), F.rand().alias("y")
    )
    KMeans(featuresCols=["x", "y"], engine=engine, maxIter=1).fit(frame)
    assert reads.value == 200


def test_one_row_among_empty_partitions_and_no_row(spark, engine):
    frame = frame_of(spark, [[3.0, 4.0]], partitions=5)
    one = KMeans(k=1, featuresCols=["x0", "x1"], engine=engine)
    np.testing.assert_array_equal(one.fit(frame).clusterCenters(), [[3, 4]])
    with pytest.raises(ValueError, match="no rows"):
        one.fit(frame.where("x0 < 0"))


@pytest.mark.slow
def test_two_thousand_tiny_partitions(spark, engine):
    frame = spark.range(0, 4000, 1, 2000).select((F.col("id") % 2).alias("x"))
    assert KMeans(featuresCols=["x"], engine=engine).fit(frame).summary.clusterSizes == [2000, 2000]


def peak_of_worker(block):
    return {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10: len(block)}


@pytest.mark.slow
@pytest.mark.cluster
def test_one_huge_partition_is_streamed(spark):
    with open_source(random_arrays(spark, 2_000_000, 32, 1), Columns("features"), "rdd") as source:
        rows_at_peak = source.data.aggregate(peak_of_worker)
    assert sum(rows_at_peak.values()) == 2_000_000
    assert max(rows_at_peak) < 0.6 * 8 * 2_000_000 * 32


def test_two_threads_do_not_disturb_each_other(spark, leaves_nothing):
    frame = frame_of(spark, X)
    estimators = [estimator(engine="rdd", seed=seed).setMaxIter(1 + 2 * seed) for seed in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        models = list(pool.map(lambda each: each.fit(frame), estimators))
    for each, model in zip(estimators, models, strict=True):
        np.testing.assert_allclose(model.clusterCenters(), fit_locally(each, X).centers)


@pytest.mark.slow
def test_wide_sparse_rows_take_memory_for_their_entries_and_the_prototypes():
    rows, width, k = 200_000, 50_000, 50
    x = sparse.csr_array(sparse.random(rows, width, 0.001, random_state=np.random.default_rng(0)))
    tracemalloc.start()
    fit = fit_locally(KMeans(k=k, maxIter=2), x, parts=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.sizes.sum() == rows
    assert peak < 4 * 12 * x.nnz + 10 * 8 * k * width


def test_too_many_prototype_values_are_refused_before_any_pass(spark):
    frame = spark.createDataFrame([(Vectors.sparse(2_000_000, {1: 1}),)], ["features"])
    with pytest.raises(ValueError, match="50 × 2,000,000, past the limit"):
        KMeans(k=50).fit(frame)
