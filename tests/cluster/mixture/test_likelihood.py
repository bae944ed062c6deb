"""The mixture's figures against scikit-learn, StepMix and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import sparkproto as sp
from sparkproto.cluster.mixture.em import expect
from sparkproto.cluster.mixture.search import Search
from sparkproto.cluster.mixture.variables import Variables
from sparkproto.core.block import Block
from tests.cluster.mixture.tables import answers, mixed, tilted

COVARIANCES = {"diagonal": "diag", "shared": "tied", "full": "full"}
each_covariance = pytest.mark.parametrize("covariance", COVARIANCES)


def fit(table, k=3, **params):
    return sp.Mixture(k=k, featuresCols=[name for name in table if name != "w"], **params).fit(
        table
    )


@each_covariance
@pytest.mark.parametrize("data", ["iris", "tilted"])
def test_complete_numbers_match_scikit_learn(covariance, data):
    table = load_iris(as_frame=True).data if data == "iris" else tilted()[0]
    model = fit(table, covariance=covariance, tol=1e-10)
    theirs = GaussianMixture(
        3, covariance_type=COVARIANCES[covariance], tol=1e-10, reg_covar=0, max_iter=2000
    )
    # From k-means scikit-learn may stop at a lower peak, but from ours it must stay where it is.
    usual = theirs.set_params(n_init=3, random_state=0).fit(table).score(table) * len(table)
    inverses = np.linalg.inv(np.array(model.covariances))
    precisions = {"diagonal": np.einsum("kii->ki", inverses), "shared": inverses[0]}
    theirs.set_params(
        n_init=1,
        weights_init=model.classShares,
        means_init=model.clusterCenters(),
        precisions_init=precisions.get(covariance, inverses),
    ).fit(table)
    assert model.summary.logLikelihood >= usual - 1e-5
    assert model.summary.logLikelihood == pytest.approx(theirs.score(table) * len(table), abs=1e-5)
    assert model.summary.bic == pytest.approx(theirs.bic(table), abs=1e-4)
    assert model.summary.aic == pytest.approx(theirs.aic(table), abs=1e-4)
    chances = np.stack(model.setProbabilityCol("p").transform(table)["p"])
    np.testing.assert_allclose(chances, theirs.predict_proba(table), atol=1e-3)
    doubt = -(chances * np.log(chances)).sum() / len(table)
    assert model.summary.entropy == pytest.approx(1 - doubt / np.log(3))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_weighted_categories_with_holes_match_stepmix():
    stepmix = pytest.importorskip("stepmix")
    table, _ = answers()
    weights = np.random.default_rng(1).gamma(4, size=len(table))
    model = sp.Mixture(k=3, categoricalCols=[*table], weightCol="w", tol=1e-10)
    model = model.fit(table.assign(w=weights))
    theirs = stepmix.StepMix(
        3, measurement="categorical_nan", n_init=2, abs_tol=1e-10, random_state=0, progress_bar=0
    ).fit(table, sample_weight=weights)
    expected = theirs.score(table, sample_weight=weights) * weights.sum()
    assert model.summary.logLikelihood == pytest.approx(expected, rel=1e-7)
    assert model.summary.numParameters == theirs.n_parameters
    assert model.classShares == pytest.approx(sorted(theirs.weights_)[::-1], abs=1e-3)
    scaled = -2 * expected / weights.mean() + theirs.n_parameters * np.log(len(table))
    assert model.summary.bic == pytest.approx(scaled, rel=1e-6)


def by_scipy(model, table):
    """(n, k) the log of each class's share times its density of the values that a row has."""
    classes, found = model.classes, np.log(model.classShares) + np.zeros((len(table), 1))
    for place, covariance in enumerate(model.covariances):
        for at, (_, row) in enumerate(table.iterrows()):
            own = [name for name in covariance if pd.notna(row[name])]
            if own:
                gaussian = multivariate_normal(classes.loc[place, own], covariance.loc[own, own])
                found[at, place] += gaussian.logpdf(row[own].to_numpy(float))
            if pd.notna(row["plan"]):
                found[at, place] += np.log(max(classes.loc[place, f"plan={row['plan']}"], 1e-12))
    return found


@each_covariance
def test_a_missing_value_is_integrated_out(covariance):
    table, _ = mixed(90, missing=0.25)
    table["x3"] /= 1000  # SciPy takes a matrix with such unequal variances for singular.
    model = fit(table, covariance=covariance, tol=0.01).setProbabilityCol("p")
    logs = by_scipy(model, table)
    rows = logsumexp(logs, axis=1)
    assert model.summary.logLikelihood == pytest.approx(rows.sum())
    assert model.computeLogLikelihood(table[:30]) == pytest.approx(rows[:30].sum())
    scored = model.transform(table)
    np.testing.assert_allclose(np.stack(scored["p"]), np.exp(logs - rows[:, None]), atol=1e-8)
    assert scored["prediction"].tolist() == logs.argmax(axis=1).tolist()


def test_em_with_holes_finds_the_likeliest_gaussian():
    random = np.random.default_rng(0)
    x = random.normal(size=(80, 2)) @ [[2, 1.5], [0, 1]]
    x[x[:, 0] > 1, 1] = np.nan  # Filling with the mean would be far off here.
    model = fit(pd.DataFrame(x, columns=["a", "b"]), 1, covariance="full", tol=1e-13)
    whole = ~np.isnan(x[:, 1])

    def cost(free):
        root = np.array([[free[2], 0], [free[3], free[4]]])
        both = multivariate_normal(free[:2], root @ root.T).logpdf(x[whole]).sum()
        return -both - multivariate_normal(free[0], free[2] ** 2).logpdf(x[~whole, 0]).sum()

    best = minimize(cost, [0, 0, 2, 1, 1])
    assert model.summary.logLikelihood == pytest.approx(-best.fun, abs=1e-5)
    assert model.clusterCenters()[0] == pytest.approx(best.x[:2], abs=1e-3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([*COVARIANCES]), st.integers(1, 5), st.integers(0, 99), st.booleans())
def test_no_step_of_em_lowers_the_likelihood(covariance, k, seed, is_rounded):
    """The steps are taken here, since a fit would stop at a fall and so hide it."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(60, 4)) @ random.normal(size=(4, 4))
    x = np.c_[x.round() if is_rounded else x, np.eye(3)[random.integers(3, size=60)]]
    x[np.repeat(random.random((60, 5)) < 0.2, [1, 1, 1, 1, 3], axis=1)] = np.nan
    rows = Block.of(x, random.gamma(2, size=60))
    variables = Variables.of(rows, {"levelOf": [None] * 4 + ["c"] * 3, "unit": [1] * 7})
    search = Search(rows, variables, False, 0)
    classes, history = search.start(random.integers(k, size=60), covariance), []
    for _ in range(25):
        moments = expect(variables.runs(rows), classes)
        history.append(moments.log_likelihood)
        classes = search.family(covariance).maximise(moments)
    assert np.diff(history).min() > -1e-7


def test_bic_finds_the_covariance_and_k_and_prints_the_fits():
    table, group = tilted()
    selection = sp.KSelector(estimator=sp.Mixture(featuresCols=[*table]), minK=1).fit(table)
    best, scores = selection.bestModel, selection.scores
    assert (selection.bestK, best.covarianceType, selection.getMetricName()) == (3, "shared", "bic")
    assert adjusted_rand_score(group, selection.transform(table)["prediction"]) > 0.95
    assert scores.index.tolist() == [1, 2, 3, 4, 5, 6]
    assert [*scores] == ["logLikelihood", "parameters", "aic", "bic", "entropy", "smallestShare"]
    assert scores["bic"][3] == best.summary.bic == scores["bic"].min()
    assert scores["bic"][1] == pytest.approx(GaussianMixture().fit(table).bic(table), abs=0.01)
    assert "has the lowest BIC" in sp.report(selection, table).html
    assert (selection.suggestions["bic"], selection.alternatives) == (3, [])


def test_bic_finds_the_latent_classes_whatever_the_unit_of_survey_weights():
    table, _ = answers()
    weights = 1000 * np.random.default_rng(0).uniform(0.5, 1.5, len(table))
    estimator = sp.Mixture(categoricalCols=[*table], weightCol="w", tol=1e-5)
    assert sp.KSelector(estimator=estimator, maxK=4).fit(table.assign(w=weights)).bestK == 3


def test_a_criterion_and_an_estimator_must_suit_each_other():
    table, _ = tilted(30)
    mixture, reads = sp.Mixture(), {"featuresCols": [*table]}
    with pytest.raises(ValueError, match="needs a likelihood"):
        sp.KSelector(metricName="bic", **reads).fit(table)
    with pytest.raises(ValueError, match="judges round clusters"):
        sp.KSelector(estimator=mixture, metricName="wg", **reads).fit(table)
    with pytest.raises(ValueError, match="minK must be 2 or more"):
        sp.KSelector(minK=1, **reads).fit(table)
    with pytest.raises(ValueError, match="a hierarchy splits by the nearest center"):
        sp.HierarchicalClustering(estimator=mixture, **reads).fit(table)
