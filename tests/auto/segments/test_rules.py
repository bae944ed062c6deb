import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

from sparkproto import AutoClustering
from sparkproto.auto.segments.histograms import roundest
from tests.export.databases import as_arrow, collated, spark_settings
from tests.segments_support import customers, every_kind, fitted, of_every_kind, profiles, shoppers
from tests.support import public_table

NUMBERS = ["spend", "select", "noise"]


def agreement(rules, labels):
    return (rules["recall"] * rules["cluster"].map(labels.value_counts(normalize=True))).sum()


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [(3, 4, 3), (1043.2, 1210, 1100), (-2, 5, 0), (0.0123, 0.0131, 0.013), (-7.5, -7.2, -7.3)],
)
def test_the_roundest_number(low, high, expected):
    assert roundest(low, high) == expected


def test_groups_that_lie_apart_get_one_exact_rule_each():
    rows = pd.DataFrame({"x": np.r_[np.linspace(1, 2, 40), np.linspace(18, 19, 60)]})
    rules = AutoClustering(k=2).fit(rows).rules(rows)
    assert sorted(rules["condition"]) == ["x <= 10", "x > 10"]
    assert (rules[["precision", "recall"]] == 1).all(axis=None)


def test_the_number_of_rules_is_limited():
    rows = shoppers(missing=0.2)
    assert [len(fitted().rules(rows, most)) for most in (1, 3, 6)] == [1, 3, 6]
    assert fitted().rules(rows, 1)["condition"][0] == "true"
    with pytest.raises(ValueError, match="maxRules must be at least 1"):
        fitted().rules(rows, 0)


def assert_spark_agrees(frame, rules, labels):
    met = np.array(frame.selectExpr(*(f"({c}) IS TRUE" for c in rules["condition"])).collect())
    assert (met.sum(axis=1) == 1).all()
    own = labels[:, None] == rules["cluster"].to_numpy()
    np.testing.assert_allclose(rules["precision"], (met & own).sum(axis=0) / met.sum(axis=0))
    np.testing.assert_allclose(rules["recall"], (met & own).sum(axis=0) / own.sum(axis=0))


@pytest.mark.slow
def test_spark_selects_the_rows_that_the_figures_count(spark):
    rows, random = shoppers(1500, missing=0.25), np.random.default_rng(1)
    plans = {
        "basic": ["Basic", "basic "],
        "plus": ["O'Neil\\${x}"],
        "pro": ["pro", "PRO ", "N/A", ""],
    }
    rare = random.random(1500) < 0.04
    rows["plan"] = [random.choice(plans[p]) if p == p else None for p in rows["plan"]]
    rows.loc[rare, "plan"] = [f"rare {n % 30}" for n in range(rare.sum())]
    rows["is new"] = (rows["spend"] > 200).where(random.random(1500) < 0.8).astype("boolean")
    rows["zone"] = np.where(rows["visits"] > 30, 7, random.integers(1, 4, 1500))
    rows.loc[random.random(1500) < 0.1, "spend"] = -999
    rows = rows.rename(columns={"visits": "select"}).dropna(how="all")
    model = AutoClustering(k=5, categoricalCols=["zone"]).fit(rows)
    rules, labels = model.rules(rows, 40), model.transform(rows)["prediction"].to_numpy(int)
    cells = rows.astype(object).where(rows.notna(), None)
    cells.loc[::2, NUMBERS] = rows.loc[::2, NUMBERS]  # NaN beside null
    schema = "spend double, select double, noise double, plan string, `is new` boolean, zone long"
    frame = spark.createDataFrame(cells.to_numpy().tolist(), schema)
    pd.testing.assert_frame_equal(model.rules(frame, 40), rules)
    assert_spark_agrees(frame, rules, labels)
    for part in ("-999", "isnan", "NOT IN", "`is new`", "zone", "'PRO '", "chr(92)"):
        assert part in " ".join(rules["condition"])


@pytest.mark.slow
def test_rules_on_every_kind_of_column(spark):
    rows = every_kind(1500, 2, 0.3)  # Their rules have every form that is listed below.
    rows.loc[::9, "likes"] = "artist; golf"
    rows = rows[of_every_kind().transform(rows)["prediction"].notna()]
    rules, frame = of_every_kind().rules(rows, 100), as_frame(spark, rows)
    assert_spark_agrees(frame, rules, of_every_kind().transform(rows)["prediction"].to_numpy(int))
    for part in (
        "size IN",
        "contains(lower(likes)",
        "RLIKE",
        "DATE '",
        "TIMESTAMP '",
        "hour(clock)",
        "day IN",
        "lat >",
        "hour <=",
    ):
        assert part in " ".join(rules["condition"])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["share", "standard"])
def test_rules_on_the_shapes_of_rows(spark, how):
    rows = profiles(missing=0.02).round()
    rows.loc[::25, "rent"] = -1
    model = AutoClustering(k=3, rowScaling=how, missingValues=[-1]).fit(rows)
    rows = rows[model.transform(rows)["prediction"].notna()]
    rules, labels = model.rules(rows, 6), model.transform(rows)["prediction"].astype(int)
    assert agreement(rules, labels) > 0.9
    assert_spark_agrees(as_frame(spark, rows), rules, labels.to_numpy())


def as_people_write_it(rows=600):
    """Each column tells three groups apart a little."""
    random = np.random.default_rng(0)
    group = random.integers(3, size=rows)

    def near(step):
        return step * (group + random.normal(0, 0.7, rows))

    def moments(days):
        return (pd.Timestamp("2024-02-01") + pd.to_timedelta(days, "D")).round("min").as_unit("us")

    def one_of(*levels):
        return np.array(levels)[near(1).round().clip(0, 2).astype(int)]

    instants = moments(near(1)).tz_localize("Asia/Tokyo")
    table = {
        "price": [f"{x:.1f} €".replace(".", ",") for x in 20 + near(5)],
        "count": (20 + near(5)).round(1).astype(str),
        "born": moments(near(30)).strftime("%d%b%Y"),
        "sent": moments(near(1)).strftime("%Y-%m-%d %H:%M"),
        "paid": instants,
        "hour": moments(near(0.25)).tz_localize("Asia/Tokyo"),
        "shop": one_of("Macy's", "résumé", "resume"),
        "size": one_of("1", "1.5", "2"),
    }
    return pd.DataFrame(table)


@pytest.mark.slow
@pytest.mark.parametrize("is_odd", [False, True])
def test_rules_hold_for_text_and_instants_whatever_the_settings(spark, is_odd):
    rows = as_people_write_it()
    kinds = {"born": "date", "sent": "date", "paid": "date", "hour": "cycle:24", "size": "category"}
    model = AutoClustering(k=6, kinds=kinds, relevance="equal").fit(rows)
    labels = model.transform(rows)["prediction"].to_numpy(int)
    frame = as_frame(spark, rows)
    with spark_settings(spark, is_odd):
        frame = collated(frame) if is_odd else frame
        rules = model.rules(frame, 25)
        assert_spark_agrees(frame, rules, labels)
    assert all(name in " ".join(rules["condition"]) for name in rows)


def as_frame(spark, rows):
    table = as_arrow(rows).drop_columns("row")
    return spark.createDataFrame([tuple(row.values()) for row in table.to_pylist()], list(rows))


@pytest.mark.parametrize(
    ("name", "k"), [("customers", 5), ("heart_c", 4), ("colic", 4), ("segment", 7)]
)
def test_ten_rules_are_as_good_as_a_tree_of_ten_leaves(name, k):
    rows = customers("2011-11-30") if name == "customers" else public_table(f"tables/{name}")
    rows = rows.drop(columns="label", errors="ignore")
    model = AutoClustering(k=k).fit(rows)
    labels = model.transform(rows)["prediction"].astype(int)
    x = pd.get_dummies(rows[model.columns.query("role == 'clustered'").index], dummy_na=True)
    tree = DecisionTreeClassifier(max_leaf_nodes=10, random_state=0).fit(x, labels)
    ours, theirs = agreement(model.rules(rows), labels), tree.score(x, labels)
    print(f"{name}: {ours:.1%} against {theirs:.1%}")
    assert ours >= theirs - 0.01
