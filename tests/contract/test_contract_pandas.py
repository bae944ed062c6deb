"""Every export takes a pandas frame, starts no JVM for it, and gives Spark's answer."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle
from pyspark.ml import Pipeline
from pyspark.ml.linalg import Vectors

import sparkproto as sp
from tests.contract.test_contract import EVALUATORS, READS, STAGES, X, each, fitted
from tests.support import ROOT, frame_of, names_of

pytestmark = pytest.mark.filterwarnings("ignore:the best k", "ignore:rows left out")

IDS = np.arange(len(X))
OTHERS = {"id": IDS, "w": 1.0 + IDS % 4, "label": IDS % 3 * 1.0, "group": IDS % 7 % 3}
OTHERS["word"] = np.array(["low", "mid", None, "top"], object)[IDS % 4]
TABLE = pd.DataFrame(X, columns=names_of(X)).assign(**OTHERS).set_axis(IDS[::-1] // 2)
WORDS = {"featuresCols": [*names_of(X), "word"], "weightCol": "w"}


def kmeans(rows):
    return sp.KMeans(k=3, **READS).fit(rows)


def pipeline(rows):
    last = sp.KMedians(k=3, coverageCol="coverage", probabilityCol="odds")
    return Pipeline(stages=[sp.TableEncoder(**WORDS), last]).fit(rows)


def centers_drawn(rows):
    figure = sp.plot_clusters(kmeans(rows), rows)
    return sorted(np.ma.getdata(figure.axes[0].collections[0].get_offsets())[:, 0].round(6) ** 2)


#: By the name of a function or method that takes a frame, a use of it.
CALLS = {
    "cluster_profile": lambda rows: sp.cluster_profile(rows, labelCol="word", **WORDS),
    "cluster_stability": lambda rows: sp.cluster_stability(kmeans(rows), rows, numResamples=2),
    "plot_clusters": centers_drawn,
    "report": lambda rows: sp.report(pipeline(rows), rows).lines,
    "computeCost": lambda rows: kmeans(rows).computeCost(rows),
    "computeLogLikelihood": lambda rows: (
        sp.Mixture(k=2, tol=1e-3, **WORDS).fit(rows).computeLogLikelihood(rows)
    ),
    "representatives": lambda rows: kmeans(rows).representatives(rows, 2),
    "cluster": lambda rows: kmeans(rows).summary.predictions,
    "evaluateAll": lambda rows: [
        *sp.ExternalValidityEvaluator(predictionCol="word", weightCol="w")
        .evaluateAll(rows)
        .values(),
        *sp.ClusterValidityEvaluator(predictionCol="word", **READS).evaluateAll(rows).values(),
    ],
    "ranking": lambda rows: sp.KruskalWallisRanker(labelCol="group", **WORDS).fit(rows).ranking,
    "classes": lambda rows: sp.MLMClassifier(labelCol="word", **READS).fit(rows).transform(rows),
    "Pipeline": lambda rows: pipeline(rows).transform(rows),
    "featureNames": lambda rows: pipeline(rows).stages[-1].featureNames,
    "BalancedFolds": lambda rows: sp.BalancedFolds(**READS).transform(rows),
    "inspect": lambda rows: sp.AutoClustering(**READS).inspect(rows).columns,
}
#: tests/auto/segments compares these on both kinds of frame.
ELSEWHERE = {"profile", "rules", "drift", "refit", "update", "merge", "split", "explain", "compare"}


def outcome(kind, rows):
    if kind in EVALUATORS:
        return EVALUATORS[kind]().evaluate(rows)
    return fitted(STAGES[kind](), rows).transform(rows)


def plain(value):
    """Frames of either kind as lists by column, and their cells as numbers, text or None."""
    if hasattr(type(value), "isStreaming"):
        value = pd.DataFrame([[*row] for row in value.collect()], columns=value.columns)
    if isinstance(value, pd.DataFrame):
        value = value.sort_values("id") if "id" in value else value
        return {name: plain(cells) for name, cells in value.items()}
    if isinstance(value, dict | str):
        return value
    if hasattr(value, "__len__"):
        return [plain(cell) for cell in value]
    return None if pd.isna(value) else round(float(value), 6)


@pytest.fixture(scope="module")
def frame(spark):
    rows = frame_of(spark, X, **OTHERS).cache()
    yield rows
    rows.unpersist()


def test_every_entry_point_is_covered():
    exports = [getattr(sp, name) for name in sp.__all__]
    methods = [m for kind in exports if isinstance(kind, type) for _, m in inspect.getmembers(kind)]
    takers = {
        function.__name__
        for function in filter(inspect.isfunction, exports + methods)
        if {"frame", "dataset"} & inspect.signature(function).parameters.keys()
        and not function.__name__.startswith(("_", "open_", "fit_", "model_of"))
    }
    assert takers - {*CALLS, *ELSEWHERE} == {"fit", "fitMultiple", "transform", "evaluate"}


@each([kind for kind in (*STAGES, *EVALUATORS) if kind is not sp.BalancedFolds])
def test_a_class_gives_sparks_answer(frame, kind):
    table = TABLE.copy()
    found = outcome(kind, table)
    assert plain(found) == plain(outcome(kind, frame))
    pd.testing.assert_frame_equal(table, TABLE)
    assert not table.attrs
    assert kind in EVALUATORS or found.index.equals(TABLE.index)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_function_gives_sparks_answer(frame, name):
    assert plain(CALLS[name](TABLE)) == plain(CALLS[name](frame))


def test_no_jvm_starts():
    code = """
import pyspark
from tests.contract.test_contract_pandas import *
pyspark.SparkContext._ensure_initialized = None
for kind in (*STAGES, *EVALUATORS): outcome(kind, TABLE)
for call in CALLS.values(): call(TABLE)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, check=True)


def test_each_class_is_spread_evenly_over_the_folds():
    folded = sp.BalancedFolds(labelCol="word", **READS).transform(TABLE)
    counts = pd.crosstab(folded["word"].fillna("none").array, folded["fold"].array)
    assert counts.shape == (4, 3)
    assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 1
    assert counts.sum().tolist() == [30, 30, 30]


@pytest.mark.parametrize("packed", [np.array, list, Vectors.dense])
def test_several_targets_a_row(packed):
    table = pd.DataFrame({"x": np.arange(9.0), "label": [packed([x, 2.0 * x]) for x in range(9)]})
    regressor = sp.MLMRegressor(featuresCols=["x"], numReferences=9)
    found = regressor.fit(table).transform(table)["prediction"]
    np.testing.assert_allclose(np.stack(found), [[x, 2 * x] for x in range(9)], atol=1e-4)
    for odd, cause in (([1.0], "unequal length"), ([1.0, np.inf], "1 row with an infinite")):
        with pytest.raises(ValueError, match=cause):
            regressor.fit(table.assign(label=[packed(odd), *table["label"][1:]]))


def test_a_large_frame_is_sampled_and_all_its_rows_are_checked():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=3000) + [0, 9] * 1500})
    estimator = sp.KMeans(featuresCols=["x"], sampleSize=200)
    model = estimator.fit(table)
    assert model.summary.numSampledRows < 400
    assert model.summary.clusterSizes == [1500, 1500]
    assert table["x"].to_numpy()[:4].tobytes() not in cloudpickle.dumps(model)
    with pytest.raises(ValueError, match="1 row with an infinite"):
        estimator.fit(table.assign(x=[np.inf, *table["x"][1:]]))


def test_features_in_another_order_are_refused():
    scaled = sp.AvailableDataScaler(outputCol="features", **READS)
    model = sp.KMeans().fit(scaled.fit(TABLE).transform(TABLE))
    turned = scaled.setFeaturesCols(names_of(X)[::-1]).fit(TABLE).transform(TABLE)
    for call in (model.transform, model.computeCost):
        with pytest.raises(ValueError, match="in the order"):
            call(turned)


def test_a_replaced_column_has_lost_its_names():
    scaled = sp.AvailableDataScaler(outputCol="features", **READS).fit(TABLE).transform(TABLE)
    model = sp.KMeans().fit(scaled.assign(features=list(IDS[:, None])))
    assert model.featureNames == ["features[0]"]


@each(STAGES)
def test_an_empty_frame_transforms_to_an_empty_one(kind):
    model = fitted(STAGES[kind](), TABLE)
    assert model.transform(TABLE[:0]).columns.equals(model.transform(TABLE).columns)
