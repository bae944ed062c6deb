import pytest
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import types as T

from sparkproto.spark import internals, session
from sparkproto.spark.reading import source
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import open_source, survey_batches, survey_frame

ROWS = [
    (Vectors.dense([1, 2, 3]), [1.0, None], 1.0, 1.0),
    (Vectors.sparse(3, {1: 2}), [0.0, 2.0], None, None),
    (Vectors.dense([1]), [5.0], 2.0, 0.0),
    (None, None, 3.0, 2.0),
]


@pytest.fixture(scope="module")
def frame(spark):
    kinds = VectorUDT(), T.ArrayType(T.DoubleType()), T.DoubleType(), T.DoubleType()
    schema = T.StructType(list(map(T.StructField, "vaxw", kinds)))
    cached = spark.createDataFrame(ROWS, schema).cache()
    cached.count()
    yield cached
    cached.unpersist()


@pytest.mark.parametrize(
    ("features", "expected"),
    [("v", (5, 4, 3, 2, 1)), ("a", (5, 4, 2, 2, 0)), (["x"], (4, 4, 1, 2, 0))],
)
def test_the_driver_measures_as_the_jvm_does(frame, features, expected):
    rows, layout = source.selected_rows(frame, Columns(features, weight="w"), 0)
    assert survey_frame(rows, layout, False) == (*expected, True)
    assert survey_batches(session.collect_arrow(rows), layout) == (*expected, True)


def test_a_small_cached_frame_takes_one_job_and_still_gets_its_errors(frame, monkeypatch):
    with pytest.raises(ValueError, match="from 1 to 3"), open_source(frame, Columns("v")):
        pass
    monkeypatch.delattr("sparkproto.spark.reading.source.survey_frame")
    with open_source(frame, Columns(["x", "w"], keep_empty=True)) as source:
        assert source.data.profile.rows == 4


def test_only_a_filled_cache_has_a_size(spark, frame):
    assert internals.cached_size(frame)[0] == 4
    waiting = spark.range(77).cache()
    try:
        assert internals.cached_size(waiting) is None
        assert internals.cached_size(frame.limit(1)) is None
    finally:
        waiting.unpersist()
