"""The guide's nightly job, which tests/test_docs.py leaves out because it needs an MLflow store."""

import re

import pandas as pd
import pytest

from sparkproto import AutoClusteringModel
from tests import doc_pages
from tests.support import ROOT, public_table


@pytest.mark.slow
def test_the_nightly_job_logs_to_mlflow(spark, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "guide" / "segments.md").read_text(encoding="utf-8")
    page = re.sub("<!-- not run: .*\n", "", page.partition("\n## Learn from a stream")[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")  # mlflow-skinny has no database.
    with doc_pages.working_in(spark, tmp_path):
        doc_pages.with_outputs(page, names := {"spark": spark})
    runs = names["mlflow"].search_runs()
    assert sorted(runs["tags.mlflow.runName"]) == ["2024-10-02", "2024-10-03"]
    assert (runs["metrics.relabelled"] <= 0.02).all()
    assert not runs[["metrics.drifted", "metrics.freshIsBetter"]].any(axis=None)
    logged = list((tmp_path / "store").rglob("artifacts/model"))
    assert len(logged) == 2
    for folder in logged:
        model = AutoClusteringModel.read().local().load(str(folder))
        assert sorted(model.names.values()) == ["lapsed", "loyal", "occasional"]
        assert (folder.parent / "segment.sql").read_text() == model.toSql(names=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
def test_the_page_on_edits_serves_real_customers(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "guide" / "edit.md").read_text(encoding="utf-8")
    orders = public_table("online_retail").astype({"day": "datetime64[ns]"})
    names = {"pd": pd, "orders": orders}
    monkeypatch.chdir(tmp_path)
    for example in doc_pages.examples(page)[1:]:
        exec(example.code, names)
    worth, moves = names["worth"].set_index("name"), names["moves"]
    assert list(worth.index) == ["champions", "lapsed", "loyal", "regular"]
    assert worth.loc["champions", "spend share"] > 2 * worth.loc["champions", "share"]
    assert moves.table.drop("(new)").sum(axis=1).to_dict() == worth["rows"].to_dict()
    assert 0.05 < moves.moved < 0.5
    assert "champions" in (tmp_path / "segments.html").read_text()
