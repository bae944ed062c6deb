"""The MLflow example of docs/deployment.md: logged in one process, and loaded in another."""

import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from tests.io.saving import PENGUINS
from tests.segments_support import edited, shoppers
from tests.support import ROOT

START = f"""
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
penguins = spark.read.csv({str(PENGUINS)!r}, header=True, inferSchema=True, nullValue="NA")
"""
AFTER_LOGGING = """
open("uri", "w").write(logged.model_uri)
open("fitted.txt", "w").write(repr(model.stages[-1].report()))
model.transform(penguins).select("prediction").toPandas().to_csv("fitted.csv", index=False)
"""
BEFORE_LOADING = """
model_uri = open("uri").read()
"""
AFTER_LOADING = """
import pandas as pd
clusters.select("prediction").toPandas().to_csv("loaded.csv", index=False)
open("loaded.txt", "w").write(repr(loaded.stages[-1].report()))
served = mlflow.pyfunc.load_model(model_uri).predict(penguins.toPandas())
pd.DataFrame({"prediction": served}).to_csv("served.csv", index=False)
"""


def examples():
    section = (ROOT / "docs/deployment.md").read_text().partition("\n## MLflow\n")[2]
    return re.findall(r"```python\n(.*?)```", section.partition("\n## ")[0], re.DOTALL)


@pytest.mark.slow
def test_the_names_are_served(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "staging"))
    names = {"model": edited(), "table": shoppers(50, 1), "wheel": "sparkproto"}
    exec(examples()[2], names)
    expected = edited().transform(names["table"])[["prediction", "clusterName"]]
    pd.testing.assert_frame_equal(names["served"], expected)
    mlflow, named = names["mlflow"], edited().copy().setPredictionCol("cluster")
    mlflow.spark.save_model(named.setNameCol("prediction"), "flavor", pip_requirements=[])
    served = mlflow.pyfunc.load_model("flavor").predict(names["table"])
    assert served == expected["clusterName"].tolist()
    mlflow.end_run()


@pytest.mark.slow
def test_a_logged_pipeline_predicts_the_same_in_a_new_process(tmp_path):
    log, load, _ = examples()
    environment = {
        **{key: value for key, value in os.environ.items() if not key.startswith("MLFLOW")},
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_TRACKING_URI": (tmp_path / "store").as_uri(),
        "MLFLOW_ALLOW_FILE_STORE": "true",  # mlflow-skinny has no database.
        "MLFLOW_DFS_TMP": str(tmp_path / "staging"),
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "PYTHONPATH": str(ROOT),
    }
    for code in (log + AFTER_LOGGING, BEFORE_LOADING + load + AFTER_LOADING):
        command = [sys.executable, "-c", START + code]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=900)
    fitted, loaded, served = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("fitted", "loaded", "served")
    )
    assert (len(fitted), fitted["prediction"].nunique()) == (344, 3)
    pd.testing.assert_frame_equal(loaded, fitted)
    pd.testing.assert_frame_equal(served, fitted)
    assert (tmp_path / "loaded.txt").read_text() == (tmp_path / "fitted.txt").read_text()
    assert any((tmp_path / "store").rglob("report.html"))
