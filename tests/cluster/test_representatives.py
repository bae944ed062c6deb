import numpy as np
import pytest
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F

from sparkproto import KMeans, KSelector
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.spark.session import has_context
from tests.support import blobs, frame_of, model_of, naive_distances, names_of


def test_the_nearest_rows_that_qualify_come_with_all_their_columns(spark):
    x = blobs(90)
    model = model_of(KMeans(k=3, outliers="auto", featuresCols=names_of(x), weightCol="w"), x)
    centers = np.array(model.clusterCenters())
    distances = naive_distances(x, centers, SQEUCLIDEAN)
    expected = [(row, cluster) for cluster in range(3) for row in distances[:, cluster].argsort()]
    expected = [(row, cluster) for row, cluster in expected if distances[row].argmin() == cluster]
    weightless, sparse, empty, far = centers[0], centers[1] * [1, np.nan, np.nan], np.nan, 1e6
    x = np.vstack([x, weightless, sparse, np.full(3, empty), np.full(3, far)])
    frame = frame_of(spark, x, id=np.arange(94), w=1.0 * (np.arange(94) != 90))

    found = model.representatives(frame, 100)
    assert found.columns == [*frame.columns, "prediction"]
    assert [(row.id, row.prediction) for row in found.collect()] == expected
    with pytest.raises(ValueError, match="n must be"):
        model.representatives(frame, 0)


@pytest.mark.slow
def test_ties_do_not_depend_on_the_partitions(spark, tmp_path):
    x = np.tile([[-1.0], [1], [19], [21]], (10, 1))
    table = frame_of(spark, x, **{"a.b": np.arange(40)})
    table = table.withColumn("tags", F.create_map(F.lit("kind"), F.col("`a.b`")))
    VectorAssembler(inputCols=["x0"], outputCol="features").transform(table).write.parquet(
        str(tmp_path / "rows")
    )
    frame = spark.read.parquet(str(tmp_path / "rows"))
    model = KSelector(maxK=2).fit(frame)
    for rows in (frame, frame.drop("tags")):
        shuffled = rows.orderBy(F.desc("`a.b`")).coalesce(1), rows.repartition(5)
        first, *others = (model.representatives(own, 3).collect() for own in (rows, *shuffled))
        assert [row.prediction for row in first] == [0, 0, 0, 1, 1, 1]
        assert others == [first, first]


@pytest.mark.slow
def test_the_rows_are_read_once(spark):
    if not has_context(spark):
        pytest.skip("this session has no accumulators")
    reads = spark.sparkContext.accumulator(0)

    def counted(value):
        reads.add(1)
        return (value,)

    x = blobs(60, width=1)
    frame = spark.createDataFrame(
        spark.sparkContext.parallelize(x[:, 0].tolist(), 3).map(counted), "x0 double"
    )
    model = model_of(KMeans(k=2, featuresCols=["x0"]), x)
    assert len(model.representatives(frame, 2).collect()) == 4
    assert reads.value == 60
