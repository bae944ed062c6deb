"""A mixture's SQL gives each row what `transform` does, whichever values it lacks."""

import numpy as np
import pytest

import sparkproto as sp
from sparkproto.cluster.mixture.shaping import affordable
from sparkproto.export.scorer import Scorer
from tests.cluster.mixture.tables import mixed, named
from tests.cluster.mixture.test_likelihood import each_covariance, fit


@each_covariance
def test_numbers_and_categories_with_holes(check, covariance):
    model = fit(mixed(missing=0.1)[0], covariance=covariance, tol=1e-3)
    rows = mixed(600, missing=0.5, seed=1)[0]
    rows.loc[0] = None
    check(Scorer(model), rows)


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "k", "width"), [("shared", 3, 26), ("full", 8, 13)])
def test_the_largest_mixtures_that_an_analysis_chooses(check, covariance, k, width):
    assert covariance in affordable(width, k)
    assert covariance not in affordable(width + 1, k)
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, width)) + random.normal(size=(k, width))[np.arange(1500) % k]
    table = named(x @ random.normal(size=(width, width)))
    model = sp.Mixture(k=k, featuresCols=[*table], covariance=covariance, tol=0.1, numRestarts=1)
    check(Scorer(model.fit(table)), table[:200].mask(random.random((200, width)) < 0.1))
