import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler

import sparkproto as sp
from sparkproto.cli.package_zip import write_zip
from tests.io.saving import MEASURES, penguins
from tests.support import ROOT, blobs, load_locally, model_of, names_of

pytestmark = pytest.mark.usefixtures("no_pictures")

X = blobs(90, 6, missing=0.05, spread=10)
TABLE = pd.DataFrame(X, columns=names_of(X)).assign(label=[*"abc"] * 30)
READS = {"featuresCols": names_of(X)}


@pytest.mark.parametrize(
    "estimator",
    [
        sp.KMeans(k=3, distanceMeasure="cosine", **READS),
        sp.KMedians(k=3, maxSize=30, **READS),
        sp.KMeansStar(k=3, steps=2, **READS),
        sp.KSelector(maxK=4, **READS),
        sp.HierarchicalClustering(maxK=4, **READS),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_any_model_gets_a_report(estimator):
    found = sp.report(model_of(estimator, X), TABLE, explainCols=["label"])
    summary = found.summary
    assert (summary["rows"], summary["clusterSizes"], summary["verdict"]) == (
        90,
        [30] * 3,
        "groups",
    )
    assert sorted(summary["categoryShares"]["label"], key=str) == [{level: 1} for level in "abc"]
    assert bool(summary["scores"]) == isinstance(estimator, sp.KSelector)
    assert "3 segments" in found.html


def test_the_report_on_the_training_rows_is_the_models_own():
    model = sp.AutoClustering(k=3, explainCols=["species"]).fit(penguins())
    own, again = (
        model.report().summary,
        sp.report(model, penguins(), explainCols=["species"]).summary,
    )
    of_the_fit = {"notes", "columnsLeftOut", "rules", "shapes"}
    assert {key for key in own if own[key] != again[key]} <= of_the_fit


def test_new_rows_may_leave_clusters_empty():
    model = sp.AutoClustering(k=3).fit(penguins())
    for rows in (penguins().query("species != 'Gentoo'"), penguins().query("species == 'Gentoo'")):
        found, counts = sp.report(model, rows), model.transform(rows)["prediction"].value_counts()
        assert found.summary["clusterSizes"] == [counts.get(n, 0) for n in range(3)]
        assert "No rows" in found.html


def test_a_loaded_model_of_format_1_gets_a_report():
    model = load_locally(ROOT / "tests/fixtures/format1/CommandOutput/model")
    rows = pd.read_csv(ROOT / "tests/fixtures/format1/CommandOutput/rows.csv")
    found = sp.report(model, rows[["x0", "x1"]])
    assert found.summary["clusterSizes"] == rows["cluster"].value_counts().sort_index().tolist()
    assert "Centers" in found.html


def test_a_pipeline_on_spark_is_shown_in_the_original_units(spark):
    table = penguins().dropna()
    stages = [
        VectorAssembler(inputCols=MEASURES, outputCol="raw"),
        sp.AvailableDataScaler(featuresCol="raw", outputCol="features"),
        sp.KSelector(maxK=4),
    ]
    frame = spark.createDataFrame(table)
    model = Pipeline(stages=stages).fit(frame)
    summary = sp.report(model, frame, explainCols=["species", "year"]).summary
    means = model.transform(frame).groupBy("prediction").avg(*MEASURES).orderBy("prediction")
    np.testing.assert_allclose(summary["centers"], means.toPandas().iloc[:, 1:])
    assert (summary["columns"], summary["explained"]) == (MEASURES, ["species", "year"])
    assert (summary["ranking"][0]["feature"], summary["index"]) == ("species", "wg")


def test_what_is_no_clustering_is_refused():
    with pytest.raises(TypeError, match=r"fitted clustering model.* but got a KMeans"):
        sp.report(sp.KMeans(), TABLE)


def test_in_a_notebook_every_style_rule_stays_inside_the_report():
    shown = sp.AutoClustering(k=3).fit(TABLE).report()._repr_html_()
    assert not re.search("<(html|head|body|script|meta)\\b", shown)
    (style,) = re.findall("<style>(.*?)</style>", shown, re.DOTALL)
    style = re.sub(r"@(media|container)[^{]*\{", "", style)
    selectors = ",".join(re.findall(r"([^{}]+)\{", style)).split(",")
    assert len(selectors) > 30
    assert all(selector.strip().startswith("div.sparkproto-report") for selector in selectors)


@pytest.mark.parametrize("weights", [None, {MEASURES[0]: 2}])
def test_the_weights_are_listed_only_if_they_differ(weights):
    html = sp.AutoClustering(k=3, columnWeights=weights).fit(penguins()[MEASURES]).report().html
    assert ("<th>reason</th>" in html, "the same weight" in html) == (bool(weights), not weights)


def test_the_templates_are_found_in_the_zip(tmp_path):
    write_zip(tmp_path / "package.zip")
    script = """
import sparkproto as sp, pandas as pd
assert "package.zip" in sp.__file__
print(sp.AutoClustering(k=2).fit(pd.DataFrame({"x": [1, 2, 3, 7, 8, 9]})).report().html)
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "package.zip"), "PYTHONUTF8": "1"}
    page = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert b"<h1>2 segments</h1>" in page
