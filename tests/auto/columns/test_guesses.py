"""Each guess rests on evidence, is in the notes, and can be undone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from jobs.benchmarks.bench_wide_tables import many_levels
from sparkproto import AutoClustering
from tests.cli.running import clustered
from tests.support import public_table

pytestmark = pytest.mark.usefixtures("no_pictures")


def fitted(table, **params):
    """The model, the rows' clusters, and the notes as one text."""
    table = pd.DataFrame(table)
    model = AutoClustering(**params).fit(table)
    return model, model.transform(table)["prediction"].to_numpy(int), "\n".join(model.notes)


def sizes(labels):
    return sorted(np.bincount(labels).tolist())


def two_groups(rows, width=2, seed=0):
    group = np.arange(rows) % 2
    x = 6 * group[:, None] + np.random.default_rng(seed).normal(size=(rows, width))
    return pd.DataFrame(x).add_prefix("x"), group


@pytest.mark.parametrize("top", [99, 99.99, 999, 100])
def test_a_price_whose_rows_differ_is_no_code(top):
    seats = [1, 2, 3, 2, 3, 4, 5, 4, 5, 6, 8, 7, 30, 34, 38, 42]
    _, labels, notes = fitted({"price": np.repeat([9, 19, 29, top], 4), "seats": seats}, k=2)
    assert (sizes(labels), "code" in notes) == ([4, 12], False)


def test_a_value_that_only_one_plan_has_is_no_code():
    plan = np.array(["basic", "plus", "pro", "plus", "unlimited"])[np.arange(100) % 5]
    quota = np.where(plan == "unlimited", 9999, 1 + np.arange(100) % 7)
    assert "code" not in fitted({"plan": plan, "quota": quota}, k=2)[2]


@pytest.mark.parametrize(("bulk", "rows"), [(100, 9), (99, 9), (500, 6)])
def test_a_bulk_quantity_with_large_totals_is_a_value(bulk, rows):
    random = np.random.default_rng(bulk)
    quantity = np.r_[[bulk] * rows, random.integers(1, 6, 1000 - rows)]
    table = {"quantity": quantity, "total": quantity * random.lognormal(2.5, 0.8, 1000)}
    assert "code" not in fitted(table, k=2)[2]


def test_a_code_in_ordinary_rows_is_found_and_has_a_switch_of_its_own():
    table, group = two_groups(200)
    table.loc[:15, "x0"], table.loc[50, "x1"] = -999, 4000.5
    model, labels, notes = fitted(table, k=2)
    assert adjusted_rand_score(group[51:], labels[51:]) == 1
    assert "-999 lies far outside" in notes
    assert 'missingCodes="none"' in notes
    for off in ({"missingCodes": "none"}, {"missingValues": []}):
        model, _, notes = fitted(table, k=2, **off)
        assert (model.centers["x0"].min(), "code" in notes) == (pytest.approx(-999), False)
        assert model.report().summary["numOutliers"] == 1
    assert "-999" in fitted(table, k=2, outliers="keep", missingCodes="auto")[2]


@pytest.mark.parametrize(
    ("levels", "is_blank_among_numbers"),
    [
        (["EMEA", "APAC", "NA"], False),
        (["EMEA", "APAC", "NA"], True),
        (["Europe", "Asia", "NA"], False),
        (["K", "Ca", "Na"], False),
        (["up", "down", "-"], False),
    ],
)
def test_a_name_that_looks_like_a_missing_value_is_a_level(
    tmp_path, levels, is_blank_among_numbers
):
    group = np.arange(60) % 3
    table = pd.DataFrame({"territory": np.array(levels)[group], "x": (group + np.arange(60) / 99)})
    if is_blank_among_numbers:
        table["x"] = table["x"].astype(str).where(table.index > 0, "NA")
    summary = clustered(tmp_path, table, "--k", 3)[0]
    assert {level for own in summary["categoryShares"]["territory"] for level in own} == {*levels}
    assert any(f"--na {levels[2]}" in note for note in summary["notes"])
    table.to_parquet(tmp_path / "t.parquet")
    read = sp.read_table(tmp_path / "t.parquet")
    assert sorted(fitted(read, k=3)[0].centers["territory"]) == sorted(levels)
    assert (
        levels[2]
        not in fitted(table, k=3, missingValues=[levels[2]])[0].stages[0].categories["territory"]
    )


@pytest.mark.parametrize("text", ["NA", "N/A", "?"])
def test_a_spelling_of_missing_can_be_made_a_level(tmp_path, text):
    table = pd.DataFrame({"sex": ["male", "female", text] * 10, "x": [text, *np.arange(29) / 7]})
    summary = clustered(tmp_path / "a", table, "--k", 2)[0]
    assert not any(text in own for own in summary["categoryShares"]["sex"])
    assert any("--missing-spellings none" in note for note in summary["notes"])
    summary = clustered(tmp_path / "b", table, "--k", 2, "--missing-spellings", "none")[0]
    assert any(text in own for own in summary["categoryShares"]["sex"])
    assert text in fitted(table, k=2, missingValues=[])[0].stages[0].categories["sex"]


@pytest.mark.parametrize("tick", [None, "x", 1])
def test_a_blank_tick_box_is_not_ticked(tmp_path, tick):
    random, group = np.random.default_rng(0), np.arange(200) % 2
    table = pd.DataFrame({"region": random.choice(["north", "south", "east", "west"], 200)})
    for j, name in enumerate(["Radio", "Print", "Television", "Podcasts", "Video", "Social"]):
        is_ticked = random.random(200) < np.where(group == j // 3, 0.92, 0.05)
        table[name] = pd.Series([tick or name] * 200).where(is_ticked)
    summary, rows = clustered(tmp_path, table)
    assert adjusted_rand_score(group, rows["cluster"]) > 0.9
    assert any("not ticked" in note for note in summary["notes"])
    assert (
        sp.load_scorer(tmp_path / "out").predict(table)["cluster"].tolist()
        == rows["cluster"].tolist()
    )


def test_a_lone_constant_with_blanks_is_left_out_with_a_note():
    table = two_groups(40)[0].assign(country=["UK", "UK", None, "UK"] * 10)
    model, _, notes = fitted(table, k=2)
    assert model.columns.loc["country", "reason"] == "constant"
    assert "left out: 'country' (constant)" in notes
    assert (
        fitted(table, k=2, categoricalCols=["country"])[0].columns.loc["country", "role"]
        == "clustered"
    )


def test_a_name_alone_makes_no_identifier():
    random = np.random.default_rng(0)
    measures = {
        "eggs_laid": random.integers(7, size=300),
        "savings_account": random.integers(60_001, size=300),
        "debt_repaid": random.integers(9000, size=300),
        "minutes_mobile": random.integers(5000, size=300),
        "floor_id": random.integers(1, 6, size=300),
    }
    keys = {
        "account": 10**7 + random.permutation(10**4)[:300],
        "user_id": random.permutation(10**6)[:300],
    }
    found = AutoClustering().inspect(pd.DataFrame(measures | keys)).columns
    assert found["reason"].to_dict() == dict.fromkeys(measures, "") | dict.fromkeys(
        keys, "identifier"
    )
    assert (
        "left out: 'account' (identifier), 'user_id' (identifier)"
        in fitted(measures | keys, k=2)[2]
    )


@pytest.mark.parametrize(
    ("name", "others"),
    [("postal code", ["SW1A 1AA"]), ("area", ["K1A 0B1", "M5V 2T6", "EC1A 1BB"])],
)
def test_a_postal_code_of_digits_and_of_letters_is_left_out(tmp_path, name, others):
    codes = [
        *map(str, np.random.default_rng(0).integers(10_000, 99_999, 60 - len(others))),
        *others,
    ]
    summary = clustered(tmp_path, two_groups(60)[0].assign(**{name: codes}))[0]
    assert summary["columnsLeftOut"] == {name: "identifier"}


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("customer_id", int),
        ("customer_id", "C-{:04}".format),
        ("Patient", int),
        ("buyer", "C{}".format),
        ("contact", "{}.smith@example.org".format),
    ],
)
def test_a_key_that_repeats_gets_a_note(name, form):
    table = two_groups(480)[0].assign(**{name: [form(n // 4) for n in range(480)]})
    model, _, notes = fitted(table, k=2)
    assert model.columns.loc[name, "reason"] == "identifier"
    assert f"the key {name!r} repeats, on about 4 rows each" in notes
    assert "repeats" not in fitted(table.drop_duplicates(name), k=2)[2]


def test_numbered_levels_and_amounts_that_meet_by_chance_are_no_keys():
    random = np.random.default_rng(0)
    amounts = random.integers(500, 9000, 300)
    assert 0.95 < len(set(amounts)) / 300 < 1
    table = pd.DataFrame(
        {
            name: random.permutation(amounts)
            for name in ("steps_num", "overbid", "spend_per_customer")
        }
    )
    table["store"] = [f"S{100 + n % 30}" for n in range(300)]
    table["order_no"] = 500 + random.permutation(8500)[:300]
    roles = AutoClustering().inspect(table).columns["role"]
    assert roles.index[roles != "clustered"].tolist() == ["order_no"]


def with_big_spenders(spread, draw="uniform", seed=0):
    random, group = np.random.default_rng(seed), np.r_[np.arange(980) % 3, [3] * 20]
    usual = np.array([[50, 20, 2], [120, 5, 8], [300, 12, 4], [20_000, 150, 200]])[group]
    noise = random.uniform(-1, 1, (1000, 3)) if draw == "uniform" else random.normal(size=(1000, 3))
    x = usual * (1 + np.where(group == 3, spread, 0.15)[:, None] * noise)
    return pd.DataFrame(x, columns=["spend", "orders", "items"]), group


@pytest.mark.parametrize("k", [4, "auto"])
@pytest.mark.parametrize(("spread", "draw"), [(0.3, "uniform"), (0.3, "normal"), (0.01, "uniform")])
def test_a_small_far_group_is_a_cluster_and_hides_no_others(spread, draw, k):
    table, group = with_big_spenders(spread, draw)
    model, labels, notes = fitted(table, k=k, maxK=8)
    assert (model.k, model.report().summary["numOutliers"]) == (4, 0)
    assert adjusted_rand_score(group, labels) > 0.99
    assert ("only parts a small group" in notes) == (k == "auto")


@pytest.mark.slow
def test_lone_rows_do_not_take_the_centers_among_many_levels():
    assert fitted(many_levels(3000), maxK=6)[0].k == 4


def test_a_small_far_group_beside_one_cloud_makes_two_clusters():
    x = np.random.default_rng(0).normal(size=(600, 3))
    x[:40] += 25
    assert sizes(fitted(x, maxK=8)[1]) == [40, 560]


def test_a_note_says_when_the_outliers_hold_much_of_a_total():
    table = with_big_spenders(0.3)[0].head(984)
    share = table["spend"][980:].sum() / table["spend"].sum()
    assert (
        f"4 outliers moved no center, though they hold {share:.0%} of the total of 'spend'"
        in fitted(table, k=3)[2]
    )


@pytest.mark.parametrize("width", [1, 6])
def test_a_heavy_row_is_no_cluster_of_a_chosen_k(width):
    table, _ = two_groups(120, width)
    table.iloc[:2] += 9
    model, labels, _ = fitted(table.assign(w=[400, 300, *[1] * 118]), weightCol="w")
    assert model.k > 1
    assert sizes(labels)[0] >= 3


@pytest.mark.slow
def test_no_country_gets_a_cluster_of_one_or_two_schools():
    for country, schools in public_table("pisa2012_schools").groupby("CNT"):
        found = AutoClustering(weightCol="W_FSCHWT").fit(schools).report().summary["clusterSizes"]
        assert len(found) > 1, country
        assert min(found) >= 3, country


@pytest.mark.parametrize(
    ("width", "name", "usual", "odd"), [(2, "age", 17, 106), (5, "depth", 40, -60)]
)
def test_a_row_that_lacks_what_sets_a_tiny_cluster_apart_stays_out(
    tmp_path, width, name, usual, odd
):
    table, random = two_groups(400, width)[0], np.random.default_rng(1)
    table[name] = np.r_[[odd] * 12, [np.nan] * 100, [usual] * 288] + random.normal(size=400)
    model, labels, _ = fitted(table, k=3, relevance="equal")
    tiny = (model.centers[name] - odd).abs().idxmin()
    assert abs(model.centers[name][tiny] - odd) < 5
    assert np.flatnonzero(labels == tiny).max() < 12
    assert model.report().summary["clusterSizes"] == np.bincount(labels).tolist()
    assert (fitted(table, k=3, relevance="equal", incompleteRows="nearest")[1] == tiny).sum() > 12
    model.write().local().save(tmp_path / "model")
    scorer = sp.load_scorer(tmp_path / "model", numNearest=2)
    assert scorer.predict(table)["prediction"].tolist() == labels.tolist()


@pytest.mark.parametrize("index", ["fine", "ch"])
def test_rows_that_leave_a_tiny_cluster_do_not_count_for_it(index):
    table, group = two_groups(120, 3)
    table["depth"] = np.r_[[40, 40], [np.nan] * 28, [0] * 90] + table.pop("x2") % 1
    settings = {"relevance": "equal", "scaling": "none", "outliers": "keep", "metricName": index}
    by_nearest = fitted(table, incompleteRows="nearest", **settings)[0]
    assert by_nearest.centers["depth"].max() > 30
    assert adjusted_rand_score(group, fitted(table, **settings)[1]) == 1


def customers():
    invoices = public_table("online_retail").astype({"day": "datetime64[ns]"})
    own = invoices.assign(age=(invoices["day"].max() - invoices["day"]).dt.days).groupby(
        "customer_id"
    )
    sums = {"spend": ("amount", "sum"), "products": ("products", "sum"), "orders": ("age", "size")}
    return own.agg(recency=("age", "min"), tenure=("age", "max"), **sums)


def near_the_bar():
    """Two Gaussians whose valley is about as deep as a gap must be."""
    x = np.random.default_rng(0).normal(size=(3000, 2))
    return x + np.c_[3.3 * (np.arange(3000) % 2), np.zeros(3000)]


@pytest.mark.parametrize(
    ("table", "k"), [pytest.param(customers, 3, marks=pytest.mark.slow), (near_the_bar, 2)]
)
def test_the_verdict_does_not_depend_on_the_seed_and_owns_a_close_call(table, k):
    scaling = "auto" if k == 3 else "none"
    reports = [
        fitted(table(), k=k, seed=seed, scaling=scaling, method="kspatialmedians")[0].report()
        for seed in range(5)
    ]
    summaries = [found.summary for found in reports]
    apart = {tuple(sorted(len(group) for group in s["groups"])) for s in summaries}
    assert (len({s["verdict"] for s in summaries}), len(apart)) == (1, 1)
    # The customers lie at the edge of a close call, and one seed moves a few of them.
    assert sum("close call" in found.lines[1] for found in reports) >= (4 if k == 3 else 5)


def test_clear_groups_are_no_close_call():
    assert not fitted(two_groups(200)[0], k=2)[0].report().summary["closeCall"]


@pytest.mark.parametrize(("rows", "levels", "k"), [(100, 50, 2), (300, 90, 4)])
def test_a_random_label_with_many_levels_has_no_effect(rows, levels, k):
    table, group = two_groups(rows)
    random = np.random.default_rng(0)
    table["random"] = [f"r{n}" for n in random.integers(levels, size=rows)]
    table["telling"] = [f"t{n}" for n in 2 * random.integers(10, size=rows) + group]
    ranking = fitted(table, k=k, explainCols=["random", "telling"])[0].ranking
    effects = ranking.set_index("feature")["effect"]
    assert effects["random"] < 0.05
    assert effects["telling"] > 0.9 / (k - 1)


@settings(max_examples=6)
@given(
    st.integers(0, 1000),
    st.sampled_from(["weight", "x 1", "amount_paid", "order_id", "account", "index"]),
    st.sampled_from([1e-6, 0.3048, 2.54, 1000]),
    st.sampled_from([-500, 273.15, 1e6]),
)
def test_a_name_a_unit_and_a_shift_change_no_cluster(seed, name, factor, shift):
    random, group = np.random.default_rng(seed), np.arange(150) % 3
    table = pd.DataFrame(
        {
            "size": 6.0 * group + random.normal(size=150),
            "age": np.rint(40 + 15 * (group == 1) + 2 * random.normal(size=150)),
            "spend": np.exp(2.0 * (group == 2) + 0.5 * random.normal(size=150)),
            "kind": np.array([*"abc"])[group],
        }
    )
    table.loc[::11, "age"], table.loc[7, "size"] = np.nan, 9000
    expected = fitted(table, maxK=6)[1]
    changed = table.assign(size=table["size"] * factor + shift, age=table["age"] * factor + shift)
    changed = changed.assign(spend=table["spend"] * factor).rename(columns={"size": name})
    assert adjusted_rand_score(expected, fitted(changed, maxK=6)[1]) == 1
