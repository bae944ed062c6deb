"""What `Mixture` does with weights, strays and awkward tables, and how its model is put to work."""

import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle
from pyspark.ml import Pipeline
from pyspark.ml.linalg import Vectors
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto.cluster.mixture.search import Search
from sparkproto.core.block import Block
from sparkproto.export.scorer import Scorer
from tests.cluster.mixture.tables import answers, mixed, named, tilted
from tests.cluster.mixture.test_likelihood import each_covariance, fit

HOLED, GROUP = mixed(missing=0.15)


def test_a_weight_is_so_many_copies_and_its_unit_moves_no_class():
    counts = 1 + np.arange(len(HOLED)) % 3
    weighted = fit(HOLED.assign(w=counts), weightCol="w")
    copied = fit(HOLED.loc[HOLED.index.repeat(counts)])
    scaled = fit(HOLED.assign(w=counts / 7), weightCol="w")
    assert weighted.summary.bic == pytest.approx(copied.summary.bic)
    assert scaled.summary.logLikelihood == pytest.approx(weighted.summary.logLikelihood / 7)
    for other in (copied, scaled):
        pd.testing.assert_frame_equal(other.classes, weighted.classes, atol=1e-7)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1, 1e9), ([1e6, 1e-6], 0)])
def test_units_do_not_matter(factor, offset):
    table, group = tilted(100)
    moved = table * factor + offset
    assert adjusted_rand_score(group, fit(moved).transform(moved)["prediction"]) == 1


@pytest.mark.parametrize("column", ["x2", "x3"])
def test_a_mistyped_row_bends_nothing_even_in_a_column_of_small_values(column):
    clean, _ = mixed()
    typed = clean.copy()
    typed.loc[7, column] = 100 * clean[column].abs().max()
    model = fit(typed, covariance="full", outlierCol="far")
    assert model.transform(typed).query("far").index.tolist() == [7]
    expected = fit(clean.drop(7), covariance="full")
    pd.testing.assert_frame_equal(model.classes, expected.classes, rtol=1e-3)
    assert model.summary.logLikelihood == pytest.approx(expected.summary.logLikelihood)
    assert (model.summary.numOutliers, sum(model.summary.clusterSizes)) == (1, len(clean))


def test_a_rare_pattern_of_answers_is_no_outlier():
    table = pd.DataFrame([[*"aaaaaaaa"]] * 200 + [[*"bbbbbbbb"]] * 2).add_prefix("q")
    assert fit(table, 2).summary.clusterSizes == [200, 2]


@each_covariance
@pytest.mark.parametrize("trouble", ["collinear", "constant", "wide", "repeats", "holes"])
def test_an_awkward_table_gives_a_finite_model(covariance, trouble):
    x = np.random.default_rng(0).normal(size=(40, 3)) + 6 * (np.arange(40) % 2)[:, None]
    lacking = np.where(np.arange(40) % 2, x[:, 0], np.nan)
    table = named(
        {
            "collinear": np.c_[x, x.sum(axis=1), 2 * x[:, 0]],
            "constant": np.c_[x, np.full(40, 7.0)],
            "wide": np.random.default_rng(0).normal(size=(8, 30)),
            "repeats": np.repeat(x[:4], 10, axis=0),
            "holes": np.c_[x[:, 1:], lacking],
        }[trouble]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)
        model = fit(table, covariance=covariance, maxIter=30, probabilityCol="p", scoreCol="s")
    rows = model.transform(table)
    assert np.isfinite([model.summary.logLikelihood, model.summary.bic, *rows["s"]]).all()
    assert np.isfinite(model.classes).all(axis=None)
    assert np.stack(rows["p"]).sum(axis=1) == pytest.approx(1)


def test_what_cannot_be_fitted_as_asked_is_said():
    with pytest.warns(sp.FitWarning, match="only 1 distinct rows"):
        assert fit(named(np.ones((5, 2)))).clusterCenters()[0].tolist() == [1, 1]
    wide = named(np.random.default_rng(0).normal(size=(8, 30)))
    with pytest.warns(sp.FitWarning, match="991 parameters for 8 rows"):
        fit(wide, 2, covariance="full")
    with pytest.warns(sp.FitWarning, match="not converged after 1 iterations"):
        fit(HOLED, 5, maxIter=1)
    with pytest.raises(ValueError, match='covariance="diagonal"'):
        fit(named(np.eye(3, 2000)), covariance="full")
    with pytest.raises(ValueError, match="make it with TableEncoder"):
        sp.Mixture(featuresCol="x0", categoricalCols=["plan"]).fit(HOLED)


def test_a_class_that_empties_stays_finite():
    table, _ = tilted(50)
    classes = fit(table, covariance="full").fitted_classes
    far = classes.towards(classes, 0)
    far.means[2] += 1e6
    search = Search(Block.of(table.to_numpy()), classes.variables, False, 0)
    found = search.fit(far).classes
    assert found.shares[2] < 1e-9
    assert np.isfinite(search.scores(found)).all()


def test_a_sample_gives_the_figures_of_all_the_rows():
    table, group = tilted(2000)
    model = fit(table, sampleSize=1000)
    assert 800 < model.summary.numSampledRows < 1200
    assert model.summary.logLikelihood == pytest.approx(model.computeLogLikelihood(table))
    assert model.summary.logLikelihood == pytest.approx(fit(table).summary.logLikelihood, rel=2e-3)
    assert adjusted_rand_score(group, model.transform(table)["prediction"]) > 0.99


@each_covariance
def test_a_model_scores_alike_when_saved_pickled_or_written_as_sql(covariance, tmp_path):
    model = fit(HOLED, covariance=covariance, maxIter=20, tol=1e-3)
    new = mixed(missing=0.4, seed=1)[0].replace({"plan": {"pro": None}}).dropna(how="all")
    expected = model.transform(new)["prediction"].tolist()
    assert len(set(expected)) == 3
    model.write().local().save(tmp_path / "model")
    scorer = sp.load_scorer(tmp_path / "model")
    assert scorer.predict(new)["prediction"].tolist() == expected
    assert (
        cloudpickle.loads(cloudpickle.dumps(model)).transform(new)["prediction"].tolist()
        == expected
    )
    found = duckdb.connect().register("t", new).sql(f"SELECT {scorer.toSql('duckdb')} FROM t")
    assert [own for (own,) in found.fetchall()] == expected
    assert [model.predict(row) for row in new[:5].to_numpy()] == expected[:5]


@each_covariance
def test_the_parts_add_up_to_the_log_odds_and_a_hole_has_none(covariance):
    encoder, model = fit(HOLED, covariance=covariance, tol=1e-3).stages
    rows = Block.of(np.stack(Scorer(encoder).predict(HOLED).iloc[:, 0]))
    assignment, first, scores = model.assignment, np.zeros(len(rows), int), []
    for place in range(3):
        found = assignment.lead(rows, first, first + place)
        assert not found.parts[np.isnan(rows.values)].any()
        scores.append(found.leads)
    odds = np.exp(np.min(scores, axis=0) - scores).T
    expected = assignment.probabilities(rows, first)
    np.testing.assert_allclose(odds / odds.sum(axis=1, keepdims=True), expected, atol=1e-9)
    assert (assignment.ranked(rows, 3)[0] == np.argsort(scores, axis=0).T).all()


def test_the_distance_is_that_of_mahalanobis():
    table, _ = tilted(100)
    model = fit(table, covariance="full", distanceCol="d")
    rows = model.transform(table)
    gaps = table.to_numpy() - np.array(model.clusterCenters())[rows["prediction"].tolist()]
    inverses = np.linalg.inv(np.array(model.covariances))[rows["prediction"].tolist()]
    assert rows["d"].tolist() == pytest.approx(np.einsum("np,npq,nq->n", gaps, inverses, gaps))
    assert model.summary.trainingCost == pytest.approx(rows["d"].sum())


def test_the_tools_for_a_model_take_one_with_categories(no_pictures):
    model = fit(HOLED)
    assert [*model.representatives(HOLED, 2)] == [*HOLED, "prediction"]
    assert sp.report(model, HOLED).summary["method"] == "mixture"
    assert sp.cluster_stability(model, HOLED, numResamples=3)["stable"].all()
    later = fit(HOLED[::-1][20:], seed=3).alignedTo(model)
    same = later.transform(HOLED)["prediction"] == model.transform(HOLED)["prediction"]
    assert same.mean() > 0.95
    assert later.classes["x3"].tolist() == pytest.approx(model.classes["x3"].tolist(), abs=300)
    table, group = answers()
    table["half"] = np.arange(len(table)) % 2
    grouped = sp.GroupedClustering(sp.Mixture(k=3, categoricalCols=[*table][:7]), ["half"])
    found = grouped.fit(table).transform(table)["prediction"]
    assert adjusted_rand_score(group[::2], found[::2]) > 0.6


@pytest.mark.parametrize("engine", ["rdd", "dataframe"])
def test_every_engine_gives_the_same_model(spark, engine):
    if engine == "rdd" and not sp.spark.session.has_context(spark):
        pytest.skip("Connect has no SparkContext")
    frame = spark.createDataFrame(HOLED.astype(object).where(HOLED.notna(), None))
    estimator = sp.Mixture(k=3, featuresCols=[*HOLED], covariance="full", tol=1e-4)
    model = estimator.copy().setEngine(engine).fit(frame.repartition(2))
    assert model.summary.engine == engine
    pd.testing.assert_frame_equal(model.classes, estimator.fit(HOLED).classes, atol=1e-8)


def test_a_vector_brings_its_categories_or_may_be_sparse(spark):
    frame = spark.createDataFrame(HOLED.astype(object).where(HOLED.notna(), None))
    encoder = sp.TableEncoder(featuresCols=[*HOLED], scaling="none")
    pipeline = Pipeline(stages=[encoder, sp.Mixture(k=3)]).fit(frame)
    expected = fit(HOLED).summary.logLikelihood
    assert pipeline.stages[1].summary.logLikelihood == pytest.approx(expected)
    rows = [(Vectors.sparse(40, {at % 2: 5 + at / 50}),) for at in range(50)]
    model = sp.Mixture().fit(spark.createDataFrame(rows, ["features"]))
    assert model.summary.clusterSizes == [25, 25]
