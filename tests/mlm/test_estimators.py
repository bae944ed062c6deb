import numpy as np
import pytest
from pyspark.ml.evaluation import (
    BinaryClassificationEvaluator,
    MulticlassClassificationEvaluator,
    RegressionEvaluator,
)
from pyspark.ml.linalg import DenseVector, Vectors, VectorUDT
from pyspark.ml.tuning import CrossValidator
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto import (
    BalancedFolds,
    MLMClassificationModel,
    MLMClassifier,
    MLMRegressionModel,
    MLMRegressor,
)
from tests.support import ROOT, blobs, frame_of, names_of, public_table

FIXTURES = ROOT / "tests/fixtures/format1"


def line(spark, labels, kind):
    """Rows with x = 0, 1, ... and these labels."""
    schema = T.StructType().add("x", "double").add("label", kind)
    return spark.createDataFrame([(float(x), label) for x, label in enumerate(labels)], schema)


def predictions(model, frame):
    return [row.prediction for row in model.transform(frame).collect()]


@pytest.mark.parametrize(("value", "kept"), [(1, 1), (1.0, 1.0), (50.0, 50), (np.int64(1), 1)])
def test_a_count_and_a_fraction_are_told_apart(value, kept):
    found = MLMRegressor(numReferences=value).getNumReferences()
    assert (found, type(found)) == (kept, type(kept))


@pytest.mark.parametrize(
    ("value", "message"), [(0, "above 0"), (2.5, "whole number"), (4001, "limit of 4,000")]
)
def test_a_bad_number_of_references_is_refused_when_it_is_set(value, message):
    with pytest.raises(ValueError, match=message):
        MLMClassifier(numReferences=value)


def test_every_engine_reproduces_the_training_rows(spark, engine):
    x = blobs(60, missing=0.1)
    frame = frame_of(spark, x, **{"a.b": np.nansum(x, axis=1), "w": 1.0 + np.arange(60) % 3})
    settings = {"featuresCols": names_of(x), "labelCol": "a.b", "weightCol": "w"}
    with pytest.warns(UserWarning, match="missing values and most rows are references"):
        model = MLMRegressor(numReferences=1.0, engine=engine, **settings).fit(frame)
    assert model.referencePoints.shape == (60, 3)
    predicted = model.transform(frame).withColumnRenamed("a.b", "label")
    assert RegressionEvaluator().evaluate(predicted) < 1e-6


@pytest.mark.parametrize("kind", [VectorUDT(), T.ArrayType(T.FloatType())], ids=["vector", "array"])
def test_several_outputs_come_back_in_the_labels_type(spark, kind):
    targets = [[0.0, 1.0], [2.0, 0.0], [3.0, 5.0], [1.0, 1.0]]
    pack = DenseVector if isinstance(kind, VectorUDT) else list
    frame = line(spark, [*map(pack, targets), None, pack([1.0, np.nan])], kind)
    with pytest.warns(UserWarning, match="null in 2 rows"):
        model = MLMRegressor(featuresCols=["x"]).fit(frame)
    *found, empty = predictions(model, frame.withColumn("x", F.expr("if(x < 4, x, null)")))[:5]
    assert (type(found[0]), type(model.predict([0])), empty) == (pack, pack, None)
    np.testing.assert_allclose([list(row) for row in found], targets, atol=1e-9)


@pytest.mark.parametrize(
    ("labels", "kind", "message"),
    [
        ([1.0, 2.0, -np.inf], "double", "1 row with an infinite value"),
        (
            [Vectors.dense(1, 0), Vectors.sparse(2, {0: 2}), Vectors.dense(1, 2, 3)],
            VectorUDT(),
            "unequal length, from 2 to 3",
        ),
    ],
)
def test_invalid_labels_are_refused_or_skipped(spark, labels, kind, message):
    frame, regressor = line(spark, labels, kind), MLMRegressor(featuresCols=["x"])
    with pytest.raises(ValueError, match=f"labelCol 'label' .*{message}"):
        regressor.fit(frame)
    with pytest.warns(UserWarning, match="rows left out"):
        model = regressor.setHandleInvalid("skip").fit(frame)
    assert sorted(model.referenceTargets.reshape(2, -1)[:, 0]) == [1, 2]


@pytest.mark.parametrize(
    ("estimator", "labels", "kind", "message"),
    [
        (MLMRegressor, ["a"], "string", "must be numeric"),
        (MLMRegressor, [None], "double", "no usable rows"),
        (MLMClassifier, [0.5], "double", "use MLMRegressor"),
        (MLMClassifier, [2**60], "long", "cast it to a string"),
        (MLMClassifier, [None], "date", "booleans or strings"),
    ],
)
def test_an_unsuitable_label_is_named(spark, estimator, labels, kind, message):
    with pytest.raises(ValueError, match=message):
        estimator(featuresCols=["x"]).fit(line(spark, labels, kind))


def test_too_few_rows_are_warned_of(spark):
    frame = line(spark, [0.0, 1.0, 5.0], "double")
    with pytest.warns(UserWarning, match="only 3 distinct rows"):
        MLMRegressor(featuresCols=["x"], numReferences=4).fit(frame)


def test_string_classes_with_a_weightless_class_and_an_empty_row(spark):
    frame = line(spark, ["b", "b", "a", "gone"], "string").withColumn("w", F.expr("int(x < 3)"))
    model = MLMClassifier(featuresCols=["x"], weightCol="w", engine="dataframe").fit(frame)
    assert (model.classes, model.predict([2]), model.predict([None])) == (["a", "b"], "a", None)
    rows = model.transform(frame.withColumn("x", F.expr("if(x < 3, x, null)"))).collect()
    assert [row.prediction for row in rows] == ["b", "b", "a", None]
    np.testing.assert_allclose(rows[0].rawPrediction.toArray(), [0, 1], atol=1e-9)
    assert rows[3].rawPrediction is None
    with pytest.raises(ValueError, match="the model has 1 features, but the row has 2"):
        model.predict([1, 2])


def test_two_classes_suit_the_binary_evaluator_and_are_scored_once(spark, capsys):
    frame = line(spark, [0, 0, 1, 0, 1, 1], "integer")
    model = MLMClassifier(featuresCols=["x"]).fit(frame)
    assert BinaryClassificationEvaluator().evaluate(model.transform(frame)) == 1
    model.transform(frame).explain()
    assert capsys.readouterr().out.count("sparkproto_transform(") == 1
    assert model.setRawPredictionCol("").transform(frame).columns == ["x", "label", "prediction"]


def test_iris_reaches_93_percent_under_cross_validation(spark):
    table = public_table("iris")
    settings = {"featuresCols": list(table.columns[:-1]), "labelCol": "label"}
    frame = BalancedFolds(numFolds=3, **settings).transform(spark.createDataFrame(table)).cache()
    validator = CrossValidator(
        estimator=MLMClassifier(**settings),
        estimatorParamMaps=[{}],
        evaluator=MulticlassClassificationEvaluator(metricName="accuracy"),
        foldCol="fold",
    )
    accuracy = validator.fit(frame).avgMetrics[0]
    frame.unpersist()
    assert accuracy >= 0.93


def test_models_of_format_1_keep_loading(spark):
    regressor = MLMRegressionModel.load(FIXTURES / "MLMRegressionModel")
    assert (regressor.getNumReferences(), len(regressor.referencePoints)) == (1.0, 4)
    assert predictions(regressor, line(spark, [None] * 2, "double")) == pytest.approx([1, 3])
    assert regressor.predict([1.5]) == pytest.approx(4)
    classifier = MLMClassificationModel.load(FIXTURES / "MLMClassificationModel")
    assert [classifier.predict([x]) for x in (0.2, 2.8)] == ["low", "high"]
