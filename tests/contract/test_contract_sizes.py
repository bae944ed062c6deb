"""Large prototypes and partial results, and input that differs each time that it is evaluated."""

from dataclasses import replace

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

import sparkproto as sp
from sparkproto.spark import session
from sparkproto.spark.passes import tasks
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import open_source

pytestmark = pytest.mark.slow

WIDTH = 2**18


@pytest.fixture
def configure(spark):
    """Sets a key of the session until the test ends."""
    keys = []
    yield lambda key, value: (keys.append(key), spark.conf.set(key, value))
    for key in keys:
        spark.conf.unset(key)


@pytest.fixture
def connect(spark):
    if session.has_context(spark):
        pytest.skip("needs --session connect")


def test_sixteen_tasks_return_the_sums_of_wide_sparse_rows(spark, monkeypatch):
    # Each task's sums take 84 MB, and together they are past the default maxResultSize.
    monkeypatch.setattr(session, "task_slots", lambda _: 16)
    rows = [(Vectors.sparse(WIDTH, {i % 40: 9.0, 1000 + 600 * i: 1.0}),) for i in range(400)]
    frame = spark.createDataFrame(rows, ["features"]).repartition(16)
    kmeans = sp.KMeans(k=40, engine="rdd" if session.has_context(spark) else "dataframe", maxIter=1)
    summary = kmeans.fit(frame).summary
    assert summary.clusterSizes == [10] * 40
    assert summary.trainingCost == pytest.approx(400 * 0.9)


@pytest.mark.parametrize("engine", ["rdd", "dataframe"])
def test_the_driver_gets_no_more_bytes_than_its_budget(spark, engine, monkeypatch):
    if engine == "rdd" and not session.has_context(spark):
        pytest.skip("Connect has no RDDs")
    received, merge_pieces = [], tasks.merge_pieces

    class Watched:
        """`tasks` as the driver sees it. The executors keep the real one."""

        def __getattr__(self, name):
            return getattr(tasks, name)

        def merge_pieces(self, pieces):
            pieces = list(pieces)  # A task in the tree is given this too, with an iterator.
            received.append(sum(len(piece) for _, piece in pieces))
            return merge_pieces(pieces)

    def noise(block):
        return len(block) * np.random.default_rng(0).random(700_000)  # 5.6 MB, in two pieces

    monkeypatch.setattr("sparkproto.spark.passes.engines.tasks", Watched())
    monkeypatch.setattr(session, "task_slots", lambda _: 5)
    monkeypatch.setattr(session, "result_budget", lambda _: 12 << 20)
    with open_source(spark.range(0, 50, 1, 5), Columns(["id"]), engine) as source:
        received.clear()
        for _ in range(2):
            np.testing.assert_allclose(source.data.aggregate(noise), noise(range(50)))
        assert len(received) == 3  # Only the first pass has to be run again.
    assert max(received) <= 12 << 20


@pytest.mark.parametrize(
    ("text", "megabytes"), [(None, 256), ("4g", 1024), ("512MB", 128), ("4194304", 1), ("0", 256)]
)
def test_the_budget_is_a_quarter_of_the_limit_on_results(text, megabytes, monkeypatch):
    monkeypatch.setattr(session, "_setting", lambda *_: text)
    assert session.result_budget(None) == megabytes << 20


def test_centers_past_the_message_limit_are_refused_before_any_pass(
    spark, connect, configure, monkeypatch
):
    configure("spark.sparkproto.connectMessageMB", "3")
    monkeypatch.setattr(
        "sparkproto.core.dataset.Dataset.execute", lambda *_: pytest.fail("a pass ran")
    )
    wide = "transform(sequence(1, 4096), j -> sin(id * j)) AS features"
    with pytest.raises(ValueError, match=r"70 prototypes of 4,096 features.*Connect"):
        sp.KMeans(k=70, engine="dataframe").fit(spark.range(1, 80, 1, 1).selectExpr(wide))


def model_with(centers, **params):
    model = sp.KMeansModel(**params)
    model._assignment = replace(model.assignment, centers=centers)
    model._feature_names = [f"features[{j}]" for j in range(WIDTH)]
    return model


def test_centers_of_147_megabytes_transform_if_they_are_mostly_zeros(spark, connect):
    frame = spark.createDataFrame([(Vectors.sparse(WIDTH, {69: 3.0}),)], ["features"]).coalesce(1)
    with pytest.raises(ValueError, match=r"140 MB.*message holds 128 MB"):
        model_with(np.random.default_rng(0).random((70, WIDTH))).transform(frame)
    row = model_with(np.eye(70, WIDTH), distanceCol="distance").transform(frame).head()
    assert (row.prediction, row.distance) == (69, pytest.approx(4))


def test_a_query_holds_one_copy_of_the_centers_however_many_columns_it_adds(spark, connect):
    frame = spark.createDataFrame([(Vectors.sparse(WIDTH, {}),)], ["features"])
    centers = np.random.default_rng(0).random((2, WIDTH))
    plan = model_with(centers, distanceCol="distance").transform(frame)._plan
    assert plan.plan(spark.client).ByteSize() < 1.5 * centers.nbytes


@pytest.mark.parametrize("engine", ["local", "dataframe"])
def test_a_random_filter_is_evaluated_once_without_the_plan_cache(spark, configure, engine):
    configure("spark.connect.session.planCache.enabled", "false")
    frame = spark.range(0, 2000, 1, 2).where("rand() < 0.5")
    tables = spark.catalog.listTables()
    with open_source(frame, Columns(["id"]), engine) as source:
        sums = {source.data.aggregate(lambda block: block.values.sum()) for _ in range(2)}
        assert sums == {source.data.profile.sums.total.item()}
    assert spark.catalog.listTables() == tables
