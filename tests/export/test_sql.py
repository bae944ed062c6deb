"""The SQL of a model gives each row what `transform` does, in three databases."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering, KMeans, KSpatialMedians, load_scorer
from sparkproto.core import sql
from sparkproto.export.scorer import Scorer
from tests.export import databases
from tests.segments_support import edited, every_kind, fitted, of_every_kind, profiles, shoppers
from tests.support import ROOT, blobs, model_of

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
slow = pytest.mark.slow
ODD = 'O\'Neil \\ "${x}" `y`; -- %s {0}\n\t😀'
LEVELS = [ODD, "Ärger", "ΟΔΟΣ", "İzmir", "None"]


def messy(rows, seed, missing):
    """With a long tail, codes, outliers, flags, tick boxes, rare levels and awkward names."""
    table, random = shoppers(rows, seed), np.random.default_rng(seed)
    group = np.digitize(table["spend"], [130, 190])
    table[ODD] = np.array(LEVELS)[(group + random.integers(3, size=rows)) % 5]
    table["_s1"] = np.exp(random.normal(group, 1))
    table["v1"] = np.where(random.random(rows) < 0.1, -999, random.normal(50 + group, 1))
    table["age"] = np.where(random.random(rows) < 0.1, 0, random.integers(20, 60, rows))
    table["member"] = pd.array(random.random(rows) < 0.2 + 0.3 * group, "boolean")
    table["zone"] = np.array([1, 2, 0.1, 40])[(group + random.integers(2, size=rows)) % 4]
    table["city"] = [f"city {n}" for n in np.minimum(random.zipf(1.6, rows) + group, 60)]
    table["phone"] = np.where(random.random(rows) < 0.2 + 0.2 * group, "Phone", None)
    table.loc[:4, "visits"] = 1e6
    return table.mask(random.random(table.shape) < missing).astype({"age": "Int64"})


@cache
def new_rows():
    rows = messy(3000, 1, 0.3)
    spellings = [" äRGER\u00a0", "A\u0308rger", "οδος", "İZMIR", "N/A", "", "unseen", "NONE"]
    rows.loc[10:809, ODD] = spellings * 100
    rows.loc[900:949, ["zone", "city", "phone"]] = 3.0, "Atlantis", "fax"
    rows.loc[950:959, "_s1"] = [-5.0, 1e9] * 5
    rows.loc[960:969, "zone"] = 0.0
    rows.loc[970] = None
    return rows


@cache
def messy_model(**params):
    estimator = AutoClustering(k=5, categoricalCols=["zone"], missingValues=[0], **params)
    model = estimator.fit(messy(800, 0, 0.05))
    assert (model.columns["role"] == "clustered").all()
    return model


def test_a_messy_table(check):
    encoding = messy_model().stages[0].table_encoding
    assert encoding.logged == ["_s1"]
    assert encoding.levels["city"].has_pool
    assert encoding.levels["phone"].is_tick_box
    assert -999 in encoding.codes.values
    check(messy_model(), new_rows())


@pytest.mark.parametrize(
    "params",
    [
        {},
        *(
            pytest.param(own, marks=slow)
            for own in ({"method": "kmedians"}, {"method": "mixture"}, {"maxSize": 200})
        ),
    ],
)
def test_after_edits(check, params):
    model, rows = edited(**params), shoppers(2000, 1, 0.4)
    check(model, rows)
    check(model, rows, "clusterName", names=True)


def test_every_kind_of_column(check):
    check(of_every_kind(), every_kind(2000, 1, 0.6))


def test_kinds_in_all_the_ways_that_people_write_them(check):
    random, rows = np.random.default_rng(0), every_kind(1500, 1, 0.7)
    forms = ["%Y-%m-%d", "%Y%m%d", "%d %B %Y", "%b %d, %y", "%Y/%m", "%a, %d %b %Y %I:%M %p"]
    forms += ["%d/%m/%Y", "%Y-%m-%dT%H:%M:%S+02:00", "%B %Y", "N/A"]
    for name in ("joined", "seen"):
        days = pd.to_datetime(rows[name])
        rows[name] = [None if pd.isna(d) else d.strftime(random.choice(forms)) for d in days]
    for name, texts in {
        "likes": ["['ART', \"äpfel\"]", "[golf;'C++']", "party ;x", "artist", "N/A", " ; art"],
        "clock": ["12:30 am", "12:05 PM", "3:15pm", "2024-01-05 17:45:30", "7,5", "N/A"],
        "day": ["MONDAY", " sun", "Thurs", "3", "?", "sat"],
        "size": ["s", "XL ", "XXL", "", "m", "l"],
    }.items():
        rows.loc[::2, name] = random.choice(texts, 750)
    rows["lat"] = rows["lat"].map(lambda x: None if np.isnan(x) else f"{x:.3f}".replace(".", ","))
    rows.loc[0, "joined"], rows.loc[2, "day"] = "soon", "someday"
    model = of_every_kind()
    encoder, kinds = model.stages[0], model.stages[0].table_encoding.kinds
    kinds = {n: replace(k, order="dmy") if k.name == "date" else k for n, k in kinds.items()}
    encoder = encoder.with_encoding(replace(encoder.table_encoding, kinds=kinds))
    check(Scorer([encoder.setHandleInvalid("skip"), model.stages[1]]), rows)


@pytest.mark.parametrize("how", ["share", "center", "standard"])
def test_row_scaling(check, how):
    rows = profiles(500, 1, 0.2)
    rows.loc[0], rows.loc[1] = 0.0, 7.0
    check(AutoClustering(k=3, rowScaling=how).fit(profiles()), rows)


def test_ratings_that_lie_midway_between_two_medians(check):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(1, 6, (400, 6)), columns=[*"abcdef"], dtype=float)
    rows = rows.mask(random.random(rows.shape) < 0.1)
    check(AutoClustering(k=4, method="kmedians", scaling="minmax").fit(rows / 3), rows / 3)


@pytest.mark.parametrize("kind", [KMeans, KSpatialMedians])
def test_ratings_that_lie_midway_between_two_centers(check, kind):
    random, names = np.random.default_rng(0), [*"abcd"]
    centers, x = random.integers(1, 6, (6, 4)), random.integers(1, 6, (400, 4))
    start = kind(k=6, featuresCols=names, initialCenters=(centers / 3 + 0.7).tolist(), maxIter=0)
    scorer = Scorer(model_of(start, centers / 3 + 0.7))
    rows = pd.DataFrame(x / 3 + 0.7, columns=names)
    exact = ((x[:, None] - centers) ** 2).sum(axis=2)
    assert ((exact == exact.min(axis=1, keepdims=True)).sum(axis=1) > 1).sum() > 10
    assert scorer.predict(rows)["prediction"].tolist() == exact.argmin(axis=1).tolist()
    check(scorer, rows)


def test_a_category_adds_one_term_to_a_distance_however_many_levels_it_has(check):
    random = np.random.default_rng(0)
    shops = random.integers(60, size=900)
    rows = pd.DataFrame({"x": shops % 3 + random.normal(0, 0.1, 900), "shop": shops.astype(str)})
    rows["shop"] = "shop " + rows["shop"]
    model = AutoClustering(k=3, method="kmeans", relevance="equal").fit(rows)
    assert len(model.stages[-1].clusterCenters()[0]) > 50
    assert model.toSql("spark").count("power(") == 3
    check(model, rows.mask(random.random(rows.shape) < 0.3))


def test_names_stay_text(check):
    model = fitted().withNames({0: ODD, 1: "'); DROP TABLE t; --"})
    check(model, shoppers(50, 1, 0.5), "clusterName", names=True)


@slow
@pytest.mark.parametrize(
    "params",
    [
        {"method": "kmeans", "scaling": "minmax"},
        {"method": "kmedians", "scaling": "robust"},
        {"method": "kmeans", "maxSize": 170},
        {"method": "kspatialmedians", "minSize": 150},
    ],
    ids=str,
)
def test_each_method_and_size_limits(check, params):
    model = messy_model(**params)
    assert hasattr(model.stages[-1].assignment, "prices") != ("scaling" in params)
    check(model, new_rows())


def test_rows_that_lack_what_sets_a_small_cluster_apart(check):
    def table(seed, missing):
        random = np.random.default_rng(seed)
        x = random.normal(size=(2500, 3))
        x[:400, 0] += 40
        x[:40, 1] += 40
        return pd.DataFrame(np.where(random.random(x.shape) < missing, np.nan, x), columns=[*"abc"])

    model, rows = (
        AutoClustering(k=3, scaling="none", outliers="keep").fit(table(0, 0)),
        table(1, 0.3),
    )
    plain = AutoClustering(k=3, scaling="none", outliers="keep", incompleteRows="nearest").fit(
        table(0, 0)
    )
    assert (model.transform(rows)["prediction"] != plain.transform(rows)["prediction"]).sum() > 100
    check(model, rows)


def test_a_plain_model_with_codes_flags_and_infinite_values(check):
    x = blobs(width=3)
    x[::8, 0], x[:, 2] = -999, x[:, 2] > 0
    model = model_of(KMeans(k=3, outliers="auto", featuresCols=["x0", "x1", "x2"]), x)
    assert model.assignment.rule.codes.values.tolist() == [-999]
    rows = pd.DataFrame(x, columns=["x0", "x1", "x2"]).astype({"x2": "boolean"})
    rows.loc[0], rows.loc[1, "x1"], rows.loc[2, "x0"] = [-999, None, None], np.inf, -np.inf
    check(Scorer(model, handleInvalid="skip"), rows)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_saved_models_of_each_format(version):
    rows = pd.DataFrame(blobs(width=2, missing=0.1), columns=["x0", "x1"])
    scorer = load_scorer(ROOT / "tests" / "fixtures" / f"format{version}" / "KMediansModel")
    expected = databases.as_listed(scorer.predict(rows)["prediction"])
    assert databases.in_duckdb(rows, scorer.toSql("duckdb")) == expected


def test_a_tie_that_an_old_model_leaves_to_rounding_ends_the_query(check):
    scorer = load_scorer(ROOT / "tests" / "fixtures" / "format1" / "KMediansModel")
    with pytest.raises(Exception, match="between two medians; refit this model"):
        check.scored(scorer, pd.DataFrame({"x0": [6.0], "x1": [12.0]}))


@slow
def test_a_model_near_the_limits(check):
    x = blobs(300, 650, 20, missing=0.1)
    names = [f"x{at}" for at in range(650)]
    scorer = Scorer(model_of(KMeans(k=20, featuresCols=names), x))
    assert len(scorer.toSql()) > 0.7 * sql.MOST_CHARACTERS
    check(scorer, pd.DataFrame(x, columns=names))


@slow
def test_many_small_clusters(check):
    random = np.random.default_rng(0)
    x = np.repeat(random.normal(0, 9, (25, 6)), np.geomspace(10, 1000, 25).astype(int), axis=0)
    rows = pd.DataFrame(x + random.normal(size=x.shape), columns=[*"abcdef"])
    model = AutoClustering(k=25).fit(rows)
    check(model, rows.mask(random.random(x.shape) < 0.6)[::5])


@pytest.mark.parametrize(
    ("dialect", "width", "k", "limit"),
    [("postgresql", 1700, 2, "1,664 values"), ("spark", 1000, 30, "1,000,000 characters")],
)
def test_a_model_that_is_too_large_is_refused_with_the_limit(dialect, width, k, limit):
    names = [f"x{at}" for at in range(width)]
    model = model_of(KMeans(k=k, featuresCols=names, initMode="random"), blobs(40, width))
    with pytest.raises(ValueError, match=f"too large .* limit is {limit}"):
        Scorer(model).toSql(dialect)


def test_what_sql_cannot_express_is_refused_by_name():
    x, fixtures = blobs(width=2), ROOT / "tests" / "fixtures" / "format2"
    cosine = model_of(KMeans(distanceMeasure="cosine", featuresCols=["x0", "x1"]), x)
    packed = AutoClustering(k=2).fit(pd.DataFrame({"embedding": list(x)}))
    for model, message in [
        (Scorer(cosine), "KMeansModel cannot be written as SQL: cosine"),
        (load_scorer(fixtures / "MLMRegressionModel"), "MLMRegressionModel cannot"),
        (packed, "reads the Vector or array 'embedding'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.toSql()
    with pytest.raises(ValueError, match="one of 'spark', 'duckdb', 'postgresql', not 'mysql'"):
        fitted().toSql("mysql")
