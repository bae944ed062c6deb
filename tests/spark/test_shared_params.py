"""What every stage that reads rows refuses."""

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import types as T

import sparkproto as sp

ROWS = [(0.0, 9.0), (1.0, 9.0), (9.0, 0.0), (9.0, 1.0)]


def assembled(spark, names):
    """`ROWS` in a Vector that names its features as VectorAssembler does."""
    listed = [{"idx": index, "name": name} for index, name in enumerate(names)]
    metadata = {"ml_attr": {"attrs": {"numeric": listed}}}
    schema = T.StructType().add("features", VectorUDT(), metadata=metadata)
    return spark.createDataFrame([(Vectors.dense(row),) for row in ROWS], schema)


@pytest.mark.parametrize("kind", [sp.KMeans, sp.RandomProjection])
def test_features_in_another_order_are_refused_but_new_names_are_not(spark, kind):
    model = kind().fit(assembled(spark, "xy"))
    with pytest.raises(ValueError, match=r"features \(x, y\).*'features'.*order \(y, x\)"):
        model.transform(assembled(spark, "yx"))
    for names in ("xy", "ab", "yz", ""):
        assert len(model.transform(assembled(spark, names)).columns) == 2
    with pytest.raises(ValueError, match=r"\(x, y\).*featuresCols.*\(y, x\)"):
        model.setFeaturesCols(["y", "x"]).transform(spark.createDataFrame(ROWS, ["x", "y"]))


def test_a_long_list_of_features_is_shown_where_the_orders_part(spark):
    names = [f"f{index}" for index in range(60)]
    frame = spark.range(1).selectExpr(*(f"id AS {name}" for name in names))
    model = sp.KMeansModel(featuresCols=[*names[:40], "f41", "f40", *names[42:]])
    model._feature_names = names
    with pytest.raises(ValueError, match=r"f39, f40, f41, f42.*f39, f41, f40, f42"):
        model.computeCost(frame)


@pytest.mark.parametrize(
    "values", [[1.0, 2.0, 9.0, -np.finfo(float).max.item()], [1e200, 2e200, 9e200]]
)
def test_values_too_large_for_distances_are_refused(spark, values):
    frame = spark.createDataFrame([(value,) for value in values], "x double").coalesce(1)
    with pytest.raises(ValueError, match=r"column 'x' has . rows? with a value too large"):
        sp.KMeans(featuresCols=["x"]).fit(frame)


@pytest.mark.slow
def test_a_value_that_is_too_large_can_be_skipped_or_scaled(spark):
    frame = spark.createDataFrame([(1.0,), (2.0,), (9.0,), (1e200,)], "x double").coalesce(1)
    with pytest.warns(UserWarning, match="1 row with a value too large"):
        model = sp.KSpatialMedians(featuresCols=["x"], handleInvalid="skip").fit(frame)
    found = [row.prediction for row in model.transform(frame).collect()]
    assert found in ([0, 0, 1, None], [1, 1, 0, None])
    with pytest.raises(ValueError, match="too large"):
        model.predict([1e200])
    scaled = sp.AvailableDataScaler(featuresCols=["x"]).fit(frame).transform(frame)
    assert [row.scaledFeatures[0] for row in scaled.collect()] == pytest.approx([-1, -1, -1, 1])
