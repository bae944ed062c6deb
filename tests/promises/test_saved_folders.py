"""Pipelines and output folders that a release saved still load, and predict what they did."""

import json

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel
from pyspark.ml.tuning import CrossValidatorModel

from sparkproto.cli.main import main
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "format1"
RECORDED = json.loads((FIXTURES / "predictions.json").read_text())


def assert_as_recorded(found, name):
    np.testing.assert_allclose(np.array(found, float), np.array(RECORDED[name], float), atol=1e-12)


@pytest.mark.parametrize("kind", [PipelineModel, CrossValidatorModel])
def test_a_composite_model_of_format_1(spark, kind):
    model = kind.load(str(FIXTURES / kind.__name__))
    rows = spark.createDataFrame(RECORDED["rows"], "x0 double, x1 double").coalesce(1)
    found = model.transform(rows).select("prediction", "distance").collect()
    assert_as_recorded(found, kind.__name__)


def test_an_output_folder_of_format_1(tmp_path):
    new, output = tmp_path / "new.csv", tmp_path / "predicted"
    pd.DataFrame(RECORDED["rows"], columns=["x0", "x1"]).to_csv(new, index=False, na_rep="NA")
    model = FIXTURES / "CommandOutput"
    assert main(["predict", str(new), "--model", str(model), "--output", str(output)]) == 0
    assert_as_recorded(pd.read_csv(output / "rows.csv")[["cluster", "distance"]], "CommandOutput")


def test_summary_json_keeps_its_keys(tmp_path):
    old_folder, table = FIXTURES / "CommandOutput", tmp_path / "table.csv"
    pd.read_csv(old_folder / "rows.csv")[["x0", "x1"]].to_csv(table, index=False)
    assert main(["cluster", str(table), "--output", str(tmp_path / "out")]) == 0
    old, new = (
        json.loads((f / "summary.json").read_text()) for f in (old_folder, tmp_path / "out")
    )
    for key, value in old.items():
        assert type(new[key]) is type(value), key
    for table in ("ranking", "scores"):
        assert old[table][0].keys() <= new[table][0].keys()
    assert old["suggestions"].keys() <= new["suggestions"].keys()
