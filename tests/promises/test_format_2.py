"""A model of each kind that was saved in format 2 still loads, and predicts what it did."""

import json

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel

import sparkproto
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "format2"
RECORDED = json.loads((FIXTURES / "predictions.json").read_text())
ROWS = RECORDED.pop("rows")


def assert_as_recorded(table, name):
    for column, expected in RECORDED[name].items():
        found = [np.ravel(np.array(value, float)) for value in table[column]]
        np.testing.assert_allclose(found, np.array(expected, float), atol=1e-9, err_msg=column)


def test_every_kind_of_model_has_a_fixture():
    kinds = {name for name in sparkproto.__all__ if name.endswith("Model")} - {"ClusteringModel"}
    assert kinds <= set(RECORDED)


@pytest.mark.parametrize("name", RECORDED)
def test_the_scorer_predicts_the_same(name):
    rows = pd.DataFrame(ROWS, columns=["x0", "x1", "kind"])
    assert_as_recorded(sparkproto.load_scorer(FIXTURES / name).predict(rows), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDED)
def test_spark_predicts_the_same(spark, name):
    kind, path = getattr(sparkproto, name, PipelineModel), FIXTURES / name
    model = kind.load(str(path / "model" if kind is PipelineModel else path))
    rows = model.transform(
        spark.createDataFrame(ROWS, "x0 double, x1 double, kind string")
    ).collect()
    assert_as_recorded({column: [row[column] for row in rows] for column in RECORDED[name]}, name)
