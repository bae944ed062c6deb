import numpy as np
import pytest
from pyspark.ml import Pipeline
from sklearn import preprocessing

from sparkproto import AvailableDataScaler, KSpatialMedians
from sparkproto.columns import scaling
from sparkproto.core.block import Block
from tests.support import blobs, frame_of, local


def test_scalings_match_their_definitions_on_repeated_rows():
    x, counts = blobs(200, missing=0.2), np.arange(200) % 4 + 1
    copies, data = np.repeat(x, counts, axis=0), local(x, counts, parts=3)
    low, median, high = np.nanquantile(copies, [0.25, 0.5, 0.75], 0, method="averaged_inverted_cdf")
    for plan, expected in [
        (scaling.minmax(-1, 3), preprocessing.MinMaxScaler((-1, 3)).fit(copies).transform(x)),
        (scaling.standard(data.profile), preprocessing.StandardScaler().fit(copies).transform(x)),
        (scaling.robust(data.profile), (x - median) / (high - low)),
    ]:
        learnt = data.run(plan)
        np.testing.assert_allclose(learnt.apply(Block.of(x)), expected, atol=1e-12)
        np.testing.assert_allclose(learnt.invert(expected), x, atol=1e-12)


def test_constant_and_nearly_constant_features_stay_finite():
    x = np.column_stack([np.full(10, 0.1), np.arange(10) == 0])
    data = local(x)
    for plan in (
        scaling.minmax(-1, 1),
        scaling.standard(data.profile),
        scaling.robust(data.profile),
    ):
        scaled = data.run(plan).apply(Block.of(x))
        assert not scaled[:, 0].any()
        assert 1 < scaled[0, 1] - scaled[1, 1] <= 10


def test_holes_stay_holes_through_a_pipeline(spark):
    x = [[1, np.nan], [np.nan, 20], [9, np.nan], [np.nan, 80], [np.nan, np.nan]]
    frame = frame_of(spark, x, id=range(5))
    scaler = AvailableDataScaler(featuresCols=["x0", "x1"], outputCol="features")
    with pytest.warns(UserWarning, match="no available value"):
        model = Pipeline(stages=[scaler, KSpatialMedians(k=2)]).fit(frame)
    rows = sorted(model.transform(frame).collect(), key=lambda row: row.id)
    scaled = [row.features.toArray() for row in rows]
    np.testing.assert_array_equal(scaled, (np.array(x) - [5, 50]) / [4, 30])
    assert [row.prediction is None for row in rows] == [False] * 4 + [True]
    assert model.stages[1].featureNames == ["x0", "x1"]
    centers = model.stages[0].inverseTransform(model.stages[1].clusterCenters())
    np.testing.assert_allclose(np.sort(centers, axis=0), [[1, 20], [9, 80]])
