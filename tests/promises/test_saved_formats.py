"""A model of each kind that was saved in format 2 or later loads, and predicts what it did."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel
from pyspark.ml.tuning import CrossValidatorModel

import sparkproto
from sparkproto.cli.main import main
from sparkproto.core.distance.metrics import CITYBLOCK
from sparkproto.spark.persistence import FORMAT_VERSION
from tests.promises.recording import NEW_ROWS as TABLE
from tests.promises.recording import frame_of
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
RECORDED = {
    f"{file.parent.name}/{name}": found
    for file in sorted(FIXTURES.glob("format[2-9]*/*.json"))
    for name, found in json.loads(file.read_text()).items()
}
SAVED = [name for name in RECORDED if not name.endswith("/rows")]
OUTPUTS = [name for name in SAVED if "CommandOutput" in name]
OTHER_KINDS = {
    "CrossValidatorModel": CrossValidatorModel,
    "AlignedWithLimits": sparkproto.KMediansModel,
    "AnalysisWithShapes": sparkproto.AutoClusteringModel,
    "GroupsOfKMeans": sparkproto.GroupedClusteringModel,
}


def assert_as_recorded(table, name):
    for column, expected in RECORDED[name].items():
        if name.endswith("PipelineModel") and column == "features" and column not in table:
            continue  # The scorer keeps the Vector between two stages to itself.
        found = [np.ravel(np.array(None if v is pd.NA else v, float)) for v in table[column]]
        np.testing.assert_allclose(found, np.array(expected, float), atol=1e-9, err_msg=column)


def test_every_kind_of_model_has_a_fixture_in_the_current_format():
    kinds = {name for name in sparkproto.__all__ if name.endswith("Model")} - {"ClusteringModel"}
    assert {f"format{FORMAT_VERSION}/{kind}" for kind in kinds} <= set(SAVED)


@pytest.mark.parametrize("name", SAVED)
def test_the_scorer_predicts_the_same(name):
    assert_as_recorded(sparkproto.load_scorer(FIXTURES / name).predict(TABLE), name)


@pytest.mark.parametrize("name", [name for name in SAVED if "AutoClustering" in name])
def test_an_analysis_keeps_its_report(name, no_pictures):
    model = sparkproto.AutoClusteringModel.read().local().load(FIXTURES / name)
    (metadata,) = (FIXTURES / name / "metadata").glob("part-*")
    saved = json.loads(metadata.read_text())["attributes"]["findings"]
    summary = model.report().summary
    assert summary["verdict"] == saved["verdict"]
    assert summary["clusterSizes"] == [cluster["size"] for cluster in saved["clusters"]]
    traits = [trait for own in saved["clusters"] for trait in own["description"].split("; ")]
    page = model.report().html
    assert all(trait in page for trait in traits)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_spark_predicts_the_same(spark, name):
    path = FIXTURES / name
    kind = getattr(sparkproto, path.name, OTHER_KINDS.get(path.name, PipelineModel))
    model = kind.load(str(path / "model" if name in OUTPUTS else path))
    rows = model.transform(frame_of(spark, TABLE)).collect()
    assert_as_recorded({column: [row[column] for row in rows] for column in RECORDED[name]}, name)


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_folder_predicts_the_same_by_the_command_and_the_library(name, tmp_path):
    TABLE.to_csv(tmp_path / "new.csv", index=False)
    words = [
        "predict",
        tmp_path / "new.csv",
        "--model",
        FIXTURES / name,
        "--output",
        tmp_path / "out",
    ]
    assert main([*map(str, words)]) == 0
    assert_as_recorded(pd.read_csv(tmp_path / "out" / "rows.csv"), name)
    model = sparkproto.AutoClusteringModel.read().local().load(FIXTURES / name)
    assert_as_recorded(model.transform(TABLE), name)
    summary = json.loads((FIXTURES / name / "summary.json").read_text())
    assert model.centers.index.tolist() == summary["clusterNumbers"]
    np.testing.assert_allclose(model.centers[summary["columns"]], summary["centers"])


@pytest.mark.parametrize("name", [name for name in OUTPUTS if name.endswith("Units")])
def test_an_output_folder_keeps_its_units(name):
    model = sparkproto.AutoClusteringModel.read().local().load(FIXTURES / name)
    with pytest.raises(ValueError, match="'x0' is in lb, but the model was fitted to kg"):
        model.transform(TABLE.assign(x0="3 lb"))


def test_summary_json_keeps_the_keys_of_format_2(tmp_path):
    old = FIXTURES / "format2" / "CommandOutputWithUnits"
    pd.read_csv(old / "rows.csv").iloc[:, :3].to_csv(tmp_path / "table.csv", index=False)
    flags = ["--k", "3", "--align-to", str(old), "--output", str(tmp_path / "out")]
    assert main(["cluster", str(tmp_path / "table.csv"), *flags]) == 0
    before, now = (json.loads((f / "summary.json").read_text()) for f in (old, tmp_path / "out"))
    assert {key: type(now[key]) for key in before} == {key: type(v) for key, v in before.items()}
    for key in ("clusterNumbers", "clusterSizes", "descriptions", "groups"):
        assert now[key] == before[key]


def test_rounding_still_chooses_between_the_medians_of_an_old_model(tmp_path):
    old = sparkproto.KMediansModel.read().local().load(str(FIXTURES / "format2/KMediansModel"))
    old.write().local().save(str(tmp_path / "again"))
    again = sparkproto.KMediansModel.read().local().load(str(tmp_path / "again"))
    first, second = old.clusterCenters()[:2]
    row = first + (0.5 + 1e-13) * (second - first)
    assert np.abs(row - second).sum() < np.abs(row - first).sum()
    assert old.predict(row) == again.predict(row) == 1
    new = sparkproto.KMediansModel()
    new._assignment = replace(old.assignment, metric=CITYBLOCK)
    new._feature_names = old._feature_names
    assert new.predict(row) == 0
