"""Arrays of floats stay floats in the worker cache, and no result can tell."""

import numpy as np
import pyarrow as pa
import pytest

from sparkproto import AvailableDataScaler, KMedians
from sparkproto.core.block import Block
from sparkproto.core.dataset import Scan, scan, together, viewing
from sparkproto.spark.passes import tasks
from sparkproto.spark.passes.worker_cache import WorkerCache
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import Layout
from sparkproto.spark.reading.source import open_source
from tests.support import blobs, fit_locally, local

X = blobs(500, width=40, missing=0.1).astype(np.float32)


def kinds(block):
    return {block.values.dtype.name: len(block)}


AS_HELD = Scan(lambda _, block: kinds(block), "kinds", takes_single=True)


def once(task):
    return (yield task)


def test_floats_take_half_the_cache_and_come_back_as_the_same_doubles(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    cache, layout, sizes = WorkerCache("0" * 32, 1 << 30), Layout("array", ("v",), 40, False), []
    for x in (X, X.astype(float)):
        values = pa.ListArray.from_arrays(np.arange(501, dtype=np.int32) * 40, x.ravel())
        batch = pa.RecordBatch.from_arrays([values, pa.array([0] * 500)], ["values", tasks.PART])
        ticket = tasks.load(layout, cache, [batch])
        block = Scan(lambda _, block: block, "rows").over(cache.read(ticket.file))
        assert block.values.dtype == np.float64
        np.testing.assert_array_equal(block.values, X)
        np.testing.assert_array_equal(block.keys, Block.of(X.astype(float)).keys)
        np.testing.assert_allclose(ticket.profile.mean, np.nanmean(X, 0, float), rtol=1e-12)
        sizes.append(ticket.file.size)
    assert sizes[0] < 0.55 * sizes[1]


def test_only_a_scan_that_asks_for_floats_sees_them():
    data = local(X)
    data.blocks = [block.in_single() for block in data.blocks]
    single, double = {"float32": 500}, {"float64": 500}
    assert data.run(together([once(AS_HELD), once(AS_HELD)])) == [single, single]
    assert data.run(together([once(AS_HELD), once(scan(kinds))])) == [double, double]
    assert data.run(viewing(lambda block: block, once(AS_HELD))) == double


def test_a_column_of_floats_gives_the_results_of_doubles(spark):
    rows = [([None if np.isnan(v) else v for v in row],) for row in X.tolist()]
    frame = spark.createDataFrame([*rows, (None,)], "features array<float>").coalesce(1)
    with (
        pytest.warns(UserWarning, match="1 row with no available value"),
        open_source(frame, Columns("features"), "dataframe") as source,
    ):
        assert source.data.execute(AS_HELD) == {"float32": 500}
    frame = frame.dropna()
    estimator = KMedians(k=3, maxIter=1, outliers="keep", engine="rdd")
    np.testing.assert_allclose(
        estimator.fit(frame).clusterCenters(), fit_locally(estimator, X).centers, atol=1e-12
    )
    scaled = AvailableDataScaler(engine="local").fit(frame).transform(frame).head()[-1]
    doubles = frame.selectExpr("cast(features as array<double>) features")
    np.testing.assert_array_equal(
        scaled, AvailableDataScaler(engine="local").fit(doubles).transform(doubles).head()[-1]
    )
