"""Ordinary columns that are easily dropped or misread."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto import AutoClustering
from tests.auto.columns.test_guesses import fitted
from tests.cli.running import clustered

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning"),
]
GROUP = np.arange(300) % 2


def two_groups(seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame({name: random.normal(6 * GROUP) for name in ("x", "y")})


def assert_sql_agrees(model, rows):
    found = duckdb.sql(f"SELECT {model.toSql('duckdb')} FROM rows").fetchall()
    assert [cluster for (cluster,) in found] == model.transform(rows)["prediction"].tolist()


def typed_columns():
    x = two_groups()["x"]
    return {
        "codes": (pd.Categorical(np.array([101, 150, 205])[np.arange(300) % 3]), "category"),
        "words": (pd.Categorical(["low", "medium", "high"] * 100), "category"),
        "ranks": (pd.Categorical([1, 2, 3] * 100, [3, 1, 2], ordered=True), "order:3,1,2"),
        "cut": (pd.cut(x, [-9, 0, 6, 15]), "order:(-9, 0]|(0, 6]|(6, 15]"),
        "qcut": (pd.qcut(x, 3), "order"),
        "month": (pd.PeriodIndex(np.array(["2023-01", "2024-06"])[GROUP], freq="M"), "date"),
        "quarter": (pd.PeriodIndex(np.array(["2020Q1", "2024Q3"])[GROUP], freq="Q"), "date"),
    }


@pytest.mark.parametrize(
    "name",
    [
        "codes",
        "cut",
        "month",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("words", "ranks", "qcut", "quarter")
        ),
    ],
)
def test_the_types_of_pandas(name):
    cells, kind = typed_columns()[name]
    table = two_groups().assign(c=cells)
    table.loc[0, "c"] = np.nan
    model, labels, _ = fitted(table, featuresCols=["x", "y", "c"], k=2)
    assert model.columns["kind"]["c"].startswith(kind)
    assert adjusted_rand_score(GROUP, labels) == 1
    unnamed = AutoClustering().inspect(table).columns.loc["c"]
    assert unnamed["reason"] == "dates" if kind == "date" else unnamed["kind"].startswith(kind)
    grouped = sp.GroupedClustering(AutoClustering(k=2), "c").fit(table[1:])
    assert len(grouped.groups) == table["c"].nunique()
    assert grouped.transform(table[1:])["prediction"].notna().all()
    assert grouped.modelFor(table["c"][1]).k == 2


@pytest.mark.parametrize(
    ("values", "odd", "count", "kind", "note"),
    [
        (
            [3, 4, 6],
            "rotary",
            1,
            "number",
            "'rotary' among its numbers, so such cells were read as",
        ),
        ([1.5, 2.25, 80], "12 kg", 2, "number", "such cells were read as missing"),
        ([0, 1, 2, 3, 4], "5+", 30, "order:0,1,2,3,4,5+", "was read as order"),
        ([1, 2, 3], "4 or more", 1, "order:1,2,3,4 or more", "was read as order"),
        ([1, 2, 3], "studio", 60, "category", "so it was read as a category"),
    ],
)
def test_a_word_among_numbers_does_not_stop_the_fit(tmp_path, values, odd, count, kind, note):
    cells = [odd] * count + np.resize(values, 300 - count).astype(str).tolist()
    table = two_groups().assign(c=cells)
    model, labels, notes = fitted(table, k=2, coverageCol="seen")
    assert (model.columns["kind"]["c"], note in notes) == (kind, True)
    assert adjusted_rand_score(GROUP, labels) == 1
    assert model.transform(table)["seen"][0] == pytest.approx(2 / 3 if kind == "number" else 1)
    assert_sql_agrees(model, table.assign(x=np.nan, y=3.0))
    assert adjusted_rand_score(GROUP, clustered(tmp_path, table, "--k", 2)[1]["cluster"]) == 1
    with pytest.raises(ValueError, match="column 'c' has"):
        AutoClustering(kinds={"c": "number"}).fit(table)


@pytest.mark.parametrize(
    "cells", [[np.inf], pytest.param([np.inf, -np.inf] * 20, marks=pytest.mark.slow)]
)
def test_infinity_is_missing_unless_the_column_is_named(tmp_path, cells):
    table = two_groups().assign(ratio=np.random.default_rng(3).normal(6 * GROUP))
    table.loc[: len(cells) - 1, "ratio"] = cells
    holed = table.replace([np.inf, -np.inf], np.nan)
    model, _, notes = fitted(table, k=2, distanceCol="d")
    assert "'ratio' holds infinity among its numbers" in notes
    expected = AutoClustering(k=2, distanceCol="d").fit(holed).transform(holed)["d"]
    model.write().local().save(tmp_path / "model")
    for rows in (table, table.astype(str), table[:1]):
        for found in (model.transform(rows), sp.load_scorer(tmp_path / "model").predict(rows)):
            np.testing.assert_allclose(found["d"], expected[: len(rows)])
    assert_sql_agrees(model, table.assign(x=np.nan, y=3.0))
    assert not model.drift(table).drifted
    clustered(tmp_path, table, "--k", 2)
    of_file = sp.AutoClusteringModel.read().local().load(tmp_path / "out")
    np.testing.assert_allclose(of_file.transform(table)["distance"], expected)
    for named in ({"kinds": {"ratio": "number"}}, {"featuresCols": [*table]}):
        with pytest.raises(ValueError, match=r"'ratio' has .* with an infinite value"):
            AutoClustering(**named).fit(table)


@pytest.mark.parametrize(("long", "form"), [(1234567890123456, str), (10**17 + 1, int)])
def test_two_long_numbers_make_no_identifier_of_amounts(long, form):
    amounts = [long, long + 5, *np.random.default_rng(0).integers(5, 900, 1248)]
    found = AutoClustering().inspect(pd.DataFrame({"amount": map(form, amounts)}))
    assert found.columns["role"]["amount"] == "clustered"
    keys = pd.DataFrame({"n": [form(long + 7919 * at) for at in range(300)]}).join(two_groups())
    assert AutoClustering().inspect(keys).columns["reason"]["n"] == "identifier"


@pytest.mark.parametrize(
    "copies",
    [
        {"zprice": lambda x: ((x - x.mean()) / x.std()).round(3), "lnprice": np.log},
        {"cheapness": lambda x: 1 / x, "place": lambda x: x.rank() / 7},
    ],
)
def test_monotone_copies_count_once(copies):
    table = two_groups().assign(price=np.random.default_rng(5).lognormal(3, 0.3, 300))
    more = table.assign(**{name: made(table["price"]) for name, made in copies.items()})
    _, labels, notes = fitted(more, k=3)
    assert labels.tolist() == fitted(table, k=3)[1].tolist()
    assert all(f"{name!r} (a copy of 'price')" in notes for name in copies)
    named = AutoClustering(featuresCols=[*more]).inspect(more)
    assert (named.columns["role"] == "clustered").all()


def test_what_only_resembles_a_column_is_no_copy():
    table = two_groups()
    table["near"] = table["x"] + np.random.default_rng(1).normal(0, 0.02, 300)
    table["band"] = table["x"] // 3
    table["fuller"] = table["y"]
    table.loc[0, "y"] = np.nan
    assert (AutoClustering().inspect(table).columns["role"] == "clustered").all()


@pytest.mark.parametrize(("code", "top"), [(-1, 4), (-2, 7)])
def test_a_small_negative_code_beside_answers_is_missing(code, top):
    random = np.random.default_rng(0)
    half = (top + 1) // 2
    answers = 1 + (top - half) * GROUP[:, None] + random.integers(half, size=(300, 4))
    table = pd.DataFrame(answers).mask(random.random((300, 4)) < 0.1, code).add_prefix("q")
    model, _, notes = fitted(table, k=2)
    assert f"{code} lies" in notes
    row = pd.DataFrame([[code, code, code, top]], columns=table.columns)
    high = model.centers["q0"].idxmax()
    assert model.transform(row)["prediction"][0] == high


@pytest.mark.parametrize("scale", [[-1, 0, 1, 2, 3], [-2, -1, 1, 2], [-1, 1]])
def test_a_scale_may_reach_below_zero(scale):
    table = two_groups().assign(q=np.random.default_rng(0).choice(scale, 300))
    assert "code" not in fitted(table, k=2)[2]


def questionnaire(is_asked, blocks):
    random, table = np.random.default_rng(2), two_groups()
    for name in (f"{block}_{box}" for block in blocks for box in range(6)):
        table[name] = np.where(is_asked & (random.random(300) < 0.6), "x", None)
    return table


@pytest.mark.parametrize(
    "blocks", [["q1"], pytest.param(["q1", "q2", "q3"], marks=pytest.mark.slow)]
)
def test_boxes_that_a_third_were_not_asked_are_missing(blocks):
    table = questionnaire(np.arange(300) % 3 > 0, blocks)
    model, labels, notes = fitted(table, coverageCol="seen")
    assert (model.k, adjusted_rand_score(GROUP, labels)) == (2, 1)
    assert "taken not to have been asked" in notes
    assert model.transform(table)["seen"][0] == pytest.approx(2 / table.shape[1])
    assert_sql_agrees(model.copy(), table.assign(x=3.0, y=np.linspace(2.9, 3.1, 300)))
    assert "been asked" not in fitted(table, k=2, categoricalCols=[*table][2:])[2]


def test_profiles_and_rules_do_not_take_the_unasked_for_those_who_did_not_tick():
    is_asked = np.arange(300) % 3 > 0
    table = questionnaire(is_asked, ["q1"])
    table["q1_0"] = np.where(is_asked & (GROUP > 0), "x", None)
    model, labels, _ = fitted(table, k=2)
    assert "taken not to have been asked" in "".join(model.notes)
    shares = model.report().summary["categoryShares"]["q1_0"]
    assert (shares[labels[0]], shares[labels[1]]) == ({"(not ticked)": 1}, {"x": 1})
    ticked = table.filter(like="q1").dropna(how="all")["q1_0"].notna().mean()
    assert AutoClustering().inspect(table).levels["q1_0"].shares[1] == pytest.approx(ticked)
    rules = model.report(table.assign(x=np.nan, y=np.nan)).summary["rules"]
    assert "q1_0 is not x, or was not asked" in str(rules)


def test_a_group_that_ticks_nothing_was_asked():
    assert "been asked" not in fitted(questionnaire(GROUP > 0, ["q1"]), k=2)[2]
    either = np.arange(300) % 3 > 0
    table = questionnaire(either, ["q1"]).join(questionnaire(~either, ["q2"]).iloc[:, 2:])
    assert "been asked" not in fitted(table, k=2)[2]


@pytest.mark.parametrize("space", ["\u00a0", "\u202f"])
def test_a_no_break_space_makes_no_level(space):
    table = pd.DataFrame({"city": ["New York", f"New{space}York", "Oslo", "Oslo"] * 10})
    model, labels, _ = fitted(table)
    assert (model.k, labels[0]) == (2, labels[1])
    assert_sql_agrees(model, table)


@pytest.mark.parametrize("scaling", ["auto", "standard", "none"])
def test_log_and_linear_pin_the_scale(scaling):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"even": random.uniform(1, 99, 300), "tailed": random.lognormal(3, 1, 300)}
    )
    kinds = {"even": "log", "tailed": "linear"}
    model, _, notes = fitted(table, k=2, kinds=kinds, scaling=scaling)
    assert (model.columns["kind"].to_dict(), "long tail" in notes) == (kinds, False)
    assert model.report().summary["logScaledColumns"] == ["even"]
    steps = pd.DataFrame({"even": [10.0, 30, 50], "tailed": [10.0, 30, 50]})
    gaps = np.diff(np.stack(model.stages[0].transform(steps)["scaledFeatures"]), axis=0)
    assert (gaps[0] / gaps[1]).tolist() == [pytest.approx(1.8, abs=0.2), pytest.approx(1)]
    assert_sql_agrees(model, table)
    assert 'kinds={"tailed": "linear"}' in fitted(table, k=2)[2]


@pytest.mark.parametrize("kind", ["log", "linear"])
def test_a_pinned_scale_holds_from_one_month_to_the_next(kind):
    random = np.random.default_rng(0)
    october = pd.DataFrame({"recency": random.uniform(1, 120, 400).round()})
    lapsed = pd.DataFrame({"recency": random.uniform(1, 12, 1200).round()})
    november = pd.concat([october, lapsed], ignore_index=True)

    def logged(**params):
        fits = (AutoClustering(k=2, **params).fit(month) for month in (october, november))
        return [model.report().summary["logScaledColumns"] for model in fits]

    assert logged() == [[], ["recency"]]
    assert logged(kinds={"recency": kind}) == [["recency"] if kind == "log" else []] * 2


def test_a_log_that_cannot_be_taken_is_noted():
    table = two_groups().assign(debt=-1.0 - np.arange(300) % 7)
    assert "positive one: 'debt'" in fitted(table, k=2, kinds={"debt": "log"})[2]


def test_every_column_that_is_left_out_is_in_the_notes():
    left_out = {
        "blob": [b"x"] * 300,
        "basket": [[1] * (1 + at % 5) for at in range(300)],
        "prices": [{"a": -1.0, f"b{at % 2}": 2} for at in range(300)],
        "same": 1,
        "none": None,
        "comment": [f"this is comment {at}" for at in range(300)],
        "day": pd.date_range("2024-01-01", periods=300),
    }
    model, _, notes = fitted(two_groups().assign(**left_out), k=2)
    assert model.columns.query("role == 'left out'").index.tolist() == [*left_out]
    for name in left_out:
        assert any(repr(name) in note and "; " in note for note in model.notes)
    assert "in explainCols, a text's words name the clusters" in notes
