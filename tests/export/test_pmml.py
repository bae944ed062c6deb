import json
import os
import subprocess
import sys
from importlib.util import find_spec
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from sparkproto import (
    AutoClustering,
    KMeans,
    KMedians,
    KSelector,
    KSpatialMedians,
    Mixture,
    load_scorer,
)
from sparkproto.export.scorer import Scorer
from tests.auto.columns.test_ordinary_columns import questionnaire
from tests.export.databases import as_listed
from tests.export.pipelines import (
    FIXTURES,
    encoded_pipeline,
    followed_by,
    mixed_table,
    new_rows,
    quietly_fitted,
)
from tests.segments_support import edited, shoppers
from tests.support import blobs, load_locally, model_of

# In a process of its own, since the evaluator starts a JVM inside it.
EVALUATE = """
import json, sys
from jpmml_evaluator import make_evaluator

results = []
for document, rows in json.load(sys.stdin):
    evaluator = make_evaluator(document.encode()).verify()
    results.append([evaluator.evaluate(row, nan_as_missing=False)["prediction"] for row in rows])
json.dump(results, sys.stdout)
"""


def cases():
    """Pairs of a model and rows for it."""
    table, rows = mixed_table(), new_rows()
    limited = KMeans(k=4, maxSize=60), KMedians(k=4, maxSize=60)
    for estimator in (KMeans(k=4), KMedians(k=4), KSpatialMedians(k=4), *limited):
        yield encoded_pipeline(estimator, table), rows
    for covariance in ("diagonal", "shared", "full"):
        yield encoded_pipeline(Mixture(k=3, covariance=covariance, tol=1e-3), table), rows
    odd = table.assign(
        colour=table["colour"].replace({"red": "r\ved", " RED": "NA"}),
        shop=table["shop"].map("{:03}".format),
    )
    auto = AutoClustering(k=4, missingValues=[-999], categoricalCols=["shop"]).fit(odd)
    yield auto, odd.assign(shop=table["shop"].map(str))
    weights = {"x0": 0, "x1": 0.5, "colour": 2}
    ordered = AutoClustering(k=4, kinds={"colour": "order:red,blue,green"}, columnWeights=weights)
    yield ordered.fit(table), rows
    x = table[["x0", "x1"]].dropna(how="all")
    yield quietly_fitted(KMedians(k=3), x.to_numpy()), x[x["x1"].notna()]
    yield quietly_fitted(KSelector(maxK=4), x.to_numpy()), x
    earlier = quietly_fitted(KMeans(k=6), x.to_numpy())
    yield quietly_fitted(KMeans(k=3), x.to_numpy()).alignedTo(earlier), x
    for name in ("AvailableDataScalerModel", "RandomProjectionModel", "KruskalWallisRankerModel"):
        stage = load_locally(FIXTURES / name)
        values = blobs(90, stage.numFeatures, missing=0.1)
        rows = pd.DataFrame(values, columns=stage.getFeaturesCols() or stage.featureNames)
        yield followed_by(KMeans(k=3), stage, rows), rows
    yield from small_clusters()
    yield from ties()
    yield edited(), shoppers(300, 1, 0.3)
    yield edited(method="mixture"), shoppers(300, 1, 0.3)
    yield edited(maxSize=200), shoppers(300, 1, 0.3)
    yield spellings()
    asked = questionnaire(np.arange(300) % 3 > 0, ["q1"]).assign(town=["Le Mans", "Oslo"] * 150)
    new = asked.assign(x=np.nan, y=np.linspace(2, 4, 300), town="Le\u00a0Mans")
    yield AutoClustering(k=4, relevance="equal").fit(asked), new
    yield load_locally(FIXTURES / "KMediansModel"), pd.DataFrame({"x0": [0.0, 9], "x1": [3.0, 20]})
    coded = blobs(width=2)
    coded[::8, 0] = -999
    rows = pd.DataFrame(np.r_[coded, [[-999, np.nan]]], columns=["x0", "x1"])
    yield quietly_fitted(KMeans(k=3, outliers="auto", featuresCols=["x0", "x1"]), coded), rows


def small_clusters():
    random = np.random.default_rng(0)
    x = np.repeat(random.normal(0, 9, (8, 4)), np.geomspace(10, 600, 8).astype(int), axis=0)
    table = pd.DataFrame(x + random.normal(size=x.shape), columns=[*"abcd"])
    rows = table.mask(random.random(x.shape) < 0.5)[::3]
    for method in ("kmeans", "kmedians", "kspatialmedians"):
        model, plain = (
            AutoClustering(k=8, method=method, incompleteRows=how).fit(table)
            for how in ("shares", "nearest")
        )
        assert (model.transform(rows)["prediction"] != plain.transform(rows)["prediction"]).any()
        yield model, rows


def ties():
    random, names = np.random.default_rng(0), [*"abcd"]
    centers, x = (random.integers(1, 6, (rows, 4)) / 3 + 0.7 for rows in (6, 400))
    for kind in (KMeans, KMedians, KSpatialMedians):
        start = kind(k=6, featuresCols=names, initialCenters=centers.tolist(), maxIter=0)
        yield model_of(start, centers), pd.DataFrame(x, columns=names)


def spellings():
    """Each row has one cell, so a level that is not found leaves it without a cluster."""
    group = np.arange(60) % 3
    table = pd.DataFrame(
        {
            "town": np.array(["Iris", "İzmir", "Évry"])[group],
            "code": np.array(["01", "2.50", "x"])[group],
            "flag": group == 1,
            "bit": (group == 2).astype(int),
        }
    )
    cells = {
        "town": ["IRIS\u00a0", "İZMIR", "E\u0301vry", "ırıs", " N/A "],
        "code": ["1", "1.0", "+2.5", "X", "10"],
        "flag": ["1", "0.0", "TRUE"],
        "bit": [0, 1],
    }
    rows = pd.DataFrame([{name: cell} for name in cells for cell in cells[name]])
    return AutoClustering(k=3, categoricalCols=["code", "bit"]).fit(table), rows


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jpmml_evaluator"), reason="needs jpmml-evaluator")
def test_an_independent_evaluator_gives_the_same_clusters():
    jobs, expected = [], []
    for model, rows in cases():
        scorer = Scorer(model)
        rows = pd.concat([rows, rows[:1].mask(rows[:1].notna())], ignore_index=True)
        clusters = as_listed(scorer.predict(rows)["prediction"])
        # A missing number is given as NaN in every other row.
        is_kept = rows.notna() | (
            np.c_[np.arange(len(rows)) % 2 == 0] & (rows.dtypes == "float64").to_numpy()
        )
        jobs.append([scorer.to_pmml(), rows.astype(object).where(is_kept, None).to_dict("records")])
        expected.append(clusters)
    done = evaluated(jobs)
    assert done.returncode == 0, done.stderr
    for case, pair in enumerate(zip(json.loads(done.stdout), expected, strict=True)):
        assert pair[0] == pair[1], case
    assert all(len(set(clusters) - {None}) > 1 for clusters in expected)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jpmml_evaluator"), reason="needs jpmml-evaluator")
def test_an_infinite_value_is_an_error():
    scorer = Scorer(model_of(KMeans(featuresCols=["a", "b"]), np.eye(2)))
    done = evaluated([[scorer.to_pmml(), [{"a": 1.0, "b": np.inf}]]])
    assert 'Field "b" cannot accept invalid value' in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jpmml_evaluator"), reason="needs jpmml-evaluator")
def test_a_tie_that_an_old_model_leaves_to_rounding_is_an_error():
    done = evaluated([[load_scorer(FIXTURES / "KMediansModel").to_pmml(), [{"x0": 6, "x1": 12}]]])
    assert "returned invalid value" in done.stderr


def evaluated(jobs):
    """In a JVM with a Turkish locale, in which the small letter of I has no dot."""
    environment = os.environ | {"JAVA_TOOL_OPTIONS": "-Duser.language=tr -Duser.country=TR"}
    command, text = [sys.executable, "-c", EVALUATE], json.dumps(jobs)
    return subprocess.run(command, input=text, capture_output=True, text=True, env=environment)


def test_the_document_holds_the_inputs_and_the_centers(tmp_path):
    load_scorer(FIXTURES / "KMediansModel").to_pmml(tmp_path / "model.pmml")
    root = ElementTree.parse(tmp_path / "model.pmml")
    assert [field.get("name") for field in root.iterfind(".//{*}DataField")] == ["x0", "x1"]
    assert root.find(".//{*}ComparisonMeasure/{*}cityBlock") is not None
    centers = [array.text.split() for array in root.iterfind(".//{*}Cluster/{*}Array")]
    np.testing.assert_allclose(np.array(centers, float), [[1, 2], [11, 22]])


@pytest.mark.parametrize("name", ["HierarchicalClusteringModel", "MLMRegressionModel"])
def test_other_models_are_refused_by_name(name):
    with pytest.raises(ValueError, match=f"a {name} cannot be exported to PMML"):
        load_scorer(FIXTURES / name).to_pmml()


def test_rules_that_pmml_lacks_are_refused():
    x = np.array([[1.0, 0], [1, 1], [2, 1], [9, 30]])
    with pytest.raises(ValueError, match="KMeansModel with cosine distance"):
        Scorer(model_of(KMeans(distanceMeasure="cosine"), x)).to_pmml()
