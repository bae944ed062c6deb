"""Each column's weight, and how sure a row's cluster is."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto import AutoClustering
from sparkproto.export.scorer import Scorer
from tests.auto.columns.test_guesses import fitted, two_groups

pytestmark = pytest.mark.usefixtures("no_pictures")


def weights(table, **params):
    return AutoClustering(k=2, **params).fit(pd.DataFrame(table)).columns["weight"].tolist()


def three_modes(rows=300):
    x, group = np.random.default_rng(0).normal(size=(rows, 4)), np.arange(rows) % 3
    x[:, 0] += 7 * group
    return pd.DataFrame(x).add_prefix("x"), group


def test_answers_that_agree_outweigh_numbers_that_do_not():
    random, group = np.random.default_rng(0), np.arange(150) % 2
    table = {name: np.where(group ^ (random.random(150) < 0.05), "yes", "no") for name in "abc"}
    table |= {"age": random.integers(18, 70, 150), "salary": random.normal(5e4, 1e4, 150)}
    model, labels, notes = fitted(table)
    assert (model.k, model.columns["weight"].tolist()) == (2, [1, 1, 1, 0.1, 0.1])
    assert adjusted_rand_score(group, labels) > 0.9
    assert "'age', 'salary'; relevance=\"equal\"" in notes
    assert model.columns["reason"]["age"] == "one mode, and unrelated to the other columns"
    assert weights(table, relevance="equal") == [1] * 5


@pytest.mark.parametrize("twin", [None, 0.0, 0.5])
def test_one_column_with_modes_is_enough_even_beside_noise_that_is_repeated(twin):
    table, group = three_modes()
    if twin is not None:
        table["twin"] = 2.54 * table["x1"] + twin * table["x2"]
    model, labels, _ = fitted(table, **({"k": 3} if twin else {}))
    assert model.columns["weight"]["x0"] == 1
    if not twin:
        assert (model.k, adjusted_rand_score(group, labels)) == (3, 1)


@pytest.mark.parametrize("spread", [0.1, 0.18])
def test_a_grid_keeps_its_k(spread):
    cell = np.arange(800) % 16
    x = np.c_[cell // 4, cell % 4] + spread * np.random.default_rng(0).normal(size=(800, 2))
    model, _, _ = fitted(x)
    assert (model.k, model.columns["weight"].tolist()) == (16, [1, 1])


@pytest.mark.parametrize(("kind", "period"), [("cycle:24", 24), ("longitude", 360)])
def test_where_a_circle_starts_makes_no_modes(kind, period):
    random, group = np.random.default_rng(0), np.arange(400) % 2
    one, two = (random.normal(peaks, 0.04) for peaks in (0 * group, np.arange(400) // 200 / 2))
    for turns, weight in ((one, 0.1), (two, 1)):
        table = {"round": turns % 1 * period, "x": random.normal(6 * group)}
        assert weights(table, kinds={"round": kind}) == [weight, 1]


def test_when_no_column_passes_all_are_equal():
    random = np.random.default_rng(0)
    table = {
        "a": random.normal(size=400),
        "b": random.random(400),
        "c": random.choice([*"xyz"], 400),
    }
    model, _, notes = fitted(table, k=2)
    assert (model.columns["weight"].tolist(), "little weight" in notes) == ([1] * 3, False)


def test_many_rows_do_not_make_a_faint_dependence_pass():
    table, group = two_groups(40_000)
    table["faint"] = np.random.default_rng(1).normal(size=40_000) + 0.12 * group
    assert weights(table) == [1, 1, 0.1]


def test_copies_and_weights_are_no_further_evidence():
    table, _ = three_modes(200)
    counts = 1 + np.arange(200) % 9
    assert weights(table.loc[table.index.repeat(counts)]) == [1, 0.1, 0.1, 0.1]
    assert weights(table.assign(w=1000.0 * counts), weightCol="w") == [1, 0.1, 0.1, 0.1, 0]


def test_the_users_weights_win():
    table, _ = three_modes()
    model, labels, _ = fitted(table, k=2, columnWeights={"X1": 20, "x3": 0})
    assert model.columns["weight"].tolist() == [1, 20, 0.1, 0]
    assert model.columns["role"]["x3"] == "explained"
    assert adjusted_rand_score(table["x1"] > table["x1"].median(), labels) > 0.7
    assert model.centers["x1"].abs().tolist() == pytest.approx([0.7, 0.7], abs=0.2)


def test_a_weight_is_a_factor_of_the_features(spark):
    frame = spark.createDataFrame(
        [(1.0, 5.0, "a"), (2.0, 7.0, "b"), (4.0, 8.0, "c")], "x double, y double, c string"
    )
    encoder = sp.TableEncoder(featuresCols=["x", "y", "c"], scaling="minmax")
    plain, weighted = (
        np.stack(Scorer(model).predict(frame.toPandas())["features"])
        for model in (
            encoder.fit(frame),
            encoder.setColumnWeights({"x": 3, "y": 0, "c": 0.5}).fit(frame),
        )
    )
    assert weighted == pytest.approx(plain * [3, 0, 0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match="columnWeights names 'z'"):
        encoder.setColumnWeights({"z": 1}).fit(frame)


def overlapping(shares, gap, width, spreads=1.0, rows=6000):
    random = np.random.default_rng(0)
    group = random.choice(len(shares), rows, p=shares)
    centers = gap / 2**0.5 * np.eye(len(shares), width)
    noise = random.normal(size=(rows, width)) * np.broadcast_to(spreads, len(shares))[group, None]
    return pd.DataFrame(centers[group] + noise).add_prefix("x"), group


def assert_is_calibrated(rows, group):

    chances, table = np.stack(rows["p"]), pd.crosstab(rows["prediction"], group).to_numpy()
    assert chances.sum(axis=1) == pytest.approx(1)
    assert chances.argmax(axis=1).tolist() == rows["prediction"].tolist()
    right = table[linear_sum_assignment(-table)].sum() / len(group)
    assert right < 0.99
    assert chances.max(axis=1).mean() == pytest.approx(right, abs=0.03)


@pytest.mark.parametrize(
    "shape",
    [
        ([0.8, 0.2], 3, 2),
        ([0.9, 0.1], 3.5, 2),
        ([0.6, 0.3, 0.1], 3, 3),
        ([0.7, 0.3], 2.5, 8),
        ([0.7, 0.2, 0.1], 4, 4, [1.5, 1, 0.6]),
    ],
)
def test_the_top_probability_is_the_share_that_is_placed_rightly(shape):
    table, group = overlapping(*shape)
    model = AutoClustering(k=len(shape[0])).fit(table).setProbabilityCol("p")
    assert_is_calibrated(model.transform(table), group)


@pytest.mark.parametrize("kind", [sp.KMeans, sp.KMedians, sp.KSpatialMedians])
def test_the_estimators_give_probabilities_and_coverage(spark, tmp_path, kind):
    table, group = overlapping([0.6, 0.3, 0.1], 3.5, 4, rows=3000)
    table.loc[::10, "x0"] = np.nan
    frame = spark.createDataFrame(table)
    model = kind(k=3, featuresCols=[*table], probabilityCol="p", coverageCol="c").fit(frame)
    rows = model.transform(frame).toPandas()
    assert_is_calibrated(rows, group)
    assert rows["c"].tolist() == table.notna().mean(axis=1).tolist()
    model.write().local().save(tmp_path / "model")
    assert np.stack(sp.load_scorer(tmp_path / "model").predict(table)["p"]) == pytest.approx(
        np.stack(rows["p"])
    )


def test_coverage_counts_columns_and_a_missing_value_lowers_the_certainty():
    table, group = two_groups(200, 3)
    table["colour"] = np.array(["red", "pink", "blue", "teal"])[2 * group + (table.index > 99)]
    model = AutoClustering(k=2, probabilityCol="p", coverageCol="c").fit(table)
    new = {
        "x0": [2.5] * 3,
        "x1": [2.5, 2.5, None],
        "x2": [2.5, None, None],
        "colour": ["red", None, None],
    }
    rows = model.transform(pd.DataFrame(new))
    assert rows["c"].tolist() == [1, 0.5, 0.25]
    assert (np.diff(np.stack(rows["p"]).max(axis=1)) < 0).all()
