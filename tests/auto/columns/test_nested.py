"""Embeddings, lists, maps and durations, and free text that names the clusters."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark import cloudpickle
from pyspark.ml.linalg import Vectors
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto import AutoClustering
from sparkproto.export.scorer import Scorer
from tests.auto.columns.test_guesses import fitted
from tests.auto.segments.test_rules import assert_spark_agrees
from tests.cli.running import clustered, rows_of, run
from tests.support import ROOT
from tests.types_support import with_settings

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning"),
]
WORDS = (
    ("invoice", "refund", "charge", "card", "tax", "fee", "receipt"),
    ("login", "password", "reset", "locked", "email", "code", "account"),
    ("parcel", "courier", "late", "address", "box", "damaged", "tracking"),
)
FILLER = ("the", "my", "please", "help", "with", "again", "today", "thanks", "is", "and")
NESTED = ["emb", "labels", "visits", "wait"]
KINDS = ["embedding", "tags", "counts", "duration"]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def embedded(topic, size=48, noise=0.7, seed=0):
    random = np.random.default_rng(seed)
    x = np.random.default_rng(size).normal(size=(9, size))[topic]
    x += noise * random.normal(size=x.shape)
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


def tickets(rows=300, seed=0):
    """Three topics in a column of each kind, beside a random age."""
    random, topic = np.random.default_rng(seed), np.arange(rows) % 3

    def words(t, count):
        return random.choice(WORDS[t], count, replace=False).tolist()

    table = {
        "emb": list(embedded(topic, seed=seed)),
        "labels": [words(t, random.integers(2, 6)) for t in topic],
        "visits": [
            {
                w: 1 + int(random.poisson(4))
                for w in [*words(t, 6), "home", f"p{random.integers(999)}"]
            }
            for t in topic
        ],
        "wait": pd.to_timedelta(random.normal(600 + 1200 * topic, 100).round(), "s"),
        "text": [
            " ".join(random.permutation([*words(t, 3), *random.choice(FILLER, 5), f"n{at}"]))
            for at, t in enumerate(topic)
        ],
        "age": random.integers(18, 70, rows),
    }
    return pd.DataFrame(table), topic


def in_spark(spark, table, folder):
    columns = {name: pa.array(table[name]) for name in table if name != "visits"}
    pairs = [own and [*own.items()] for own in table["visits"]]
    columns["visits"] = pa.array(pairs, pa.map_(pa.string(), pa.int32()))
    columns["wait"] = columns["wait"].cast(pa.duration("s")).cast(pa.int64())
    pq.write_table(pa.table(columns), folder / "t.parquet")
    frame = spark.read.parquet(str(folder / "t.parquet"))
    return frame.selectExpr(
        *(f"INTERVAL 1 SECOND * {n} AS {n}" if n == "wait" else n for n in table)
    )


def clusters_of(frame):
    return frame.select("prediction").toPandas()["prediction"].tolist()


@pytest.mark.parametrize(
    ("size", "spread"), [(32, 3.0), pytest.param(96, 0.0, marks=pytest.mark.slow)]
)
def test_an_embedding_of_three_topics_beside_a_price_of_two_levels(size, spread):
    at = np.arange(600)
    price = np.array([20, 90])[at % 2] + spread * np.random.default_rng(1).normal(size=600)
    table = pd.DataFrame({"emb": list(embedded(at % 3, size, 0.4)), "price": price})
    for params in ({}, {"featuresCols": ["emb", "price"]}):
        model, labels, _ = fitted(table, **params)
        assert (model.k, adjusted_rand_score(at % 6, labels)) == (6, 1)
    assert sorted(model.ranking["feature"]) == ["emb", "price"]
    traits = {frozenset(name.split(", ")) for name in model.names.values()}
    assert traits == {
        frozenset([f"emb region {n}", f"{side} price"])
        for n in (1, 2, 3)
        for side in ("low", "high")
    }


@pytest.mark.parametrize(
    ("values", "weight"),
    [([9.99, 49.99], 2), ([20, 50, 90], 1.8), ([0, 1], 0.1), ([1, 2, 3, 4, 5], 0.1)],
)
def test_beside_an_embedding_exact_prices_are_modes_but_flags_and_ratings_are_not(values, weight):
    at = np.arange(180)
    table = pd.DataFrame({"emb": list(embedded(at % 3)), "x": np.resize(values, 60)[at // 3]})
    encoder = sp.TableEncoder(featuresCols=[*table], kinds={"emb": "embedding"}, relevance="auto")
    assert encoder.fit(table).weights == {"emb": 1, "x": weight}


@pytest.mark.parametrize(("name", "kind"), [*zip(NESTED, KINDS, strict=True)])
def test_the_groups_of_one_such_column_are_found_beside_a_random_age(name, kind):
    table, topic = tickets()
    model, labels, notes = fitted(table[[name, "age"]])
    assert (model.k, adjusted_rand_score(topic, labels)) == (3, 1)
    assert (model.columns["kind"][name], f"was read as {kind}" in notes) == (kind, True)
    assert model.ranking["feature"].tolist() == [name, "age"]
    assert sum(name in own for own in model.names.values()) >= 2
    assert not model.drift(tickets(seed=1)[0]).drifted
    assert model.drift(table[topic > 0]).columns["drifted"][name]
    assert model.refit(table).transform(table)["prediction"].tolist() == labels.tolist()
    assert model.update(table).transform(table)["prediction"].tolist() == labels.tolist()
    assert name in model.report().html
    assert model.report(table).summary["rules"]
    assert len({*model.split(table, 0).names.values()}) == 4
    assert model.merge([0, 1]).transform(table)["prediction"].nunique() == 2
    assert {*dict(model.explain(table[:1])["reasons"][0])} == {name, "age"}
    with pytest.raises(ValueError, match=f"{kind} column '{name}' cannot be written as SQL"):
        model.toSql()
    with pytest.raises(ValueError, match=f"{kind} column '{name}' cannot be exported to PMML"):
        Scorer(model).to_pmml()


def few_keys(pool, lengths, top, groups=3, shared=0):
    """Lists of some of a group's own keys, or with a `top` count, maps."""
    random, group = np.random.default_rng(1), np.arange(300) % groups
    cells = [
        [f"g{own}k{key}" for key in random.choice(pool, random.choice(lengths), replace=False)]
        + [f"s{key}" for key in range(shared) if random.random() < 0.5]
        for own in group
    ]
    if top:
        cells = [{key: int(random.integers(1, top + 1)) for key in keys} for keys in cells]
    return pd.DataFrame({"keys": cells, "age": random.integers(18, 70, 300)}), group


@pytest.mark.parametrize("top", [None, 5, *slow(1, 100)])
@pytest.mark.parametrize(
    ("pool", "lengths", "more"),
    [
        (3, [2], {}),
        *(
            pytest.param(*own, marks=pytest.mark.slow)
            for own in [
                (3, [1, 2, 3], {}),
                (2, [1, 2], {}),
                (4, [1, 2, 3], {}),
                (3, [1, 2, 3], {"shared": 2}),
                (3, [1, 2, 3], {"groups": 5}),
            ]
        ),
    ],
)
def test_groups_with_few_keys_are_not_cut_into_their_cells(pool, lengths, more, top):
    table, group = few_keys(pool, lengths, top, **more)
    model, labels, _ = fitted(table)
    assert (model.k, adjusted_rand_score(group, labels)) == (group.max() + 1, 1)


def test_centers_come_in_each_column_s_own_form():
    table, topic = tickets()
    model, labels, _ = fitted(table[NESTED], k=3, method="kmeans")
    center = model.centers.loc[labels[1]]
    mean = np.mean([*table["emb"][topic == 1]], axis=0)
    np.testing.assert_allclose(center["emb"], mean / np.linalg.norm(mean), atol=1e-5)
    assert {*center["labels"].split(",")} <= {*WORDS[1]}
    assert {share.split()[0] for share in center["visits"].split(", ")} < {*WORDS[1], "home"}
    assert abs(center["wait"] - pd.Timedelta(minutes=30)) < pd.Timedelta(minutes=2)


def test_a_duration_with_a_long_tail_is_logged_unless_it_is_pinned():
    days = np.random.default_rng(0).lognormal(3 * (np.arange(300) % 2), 0.5)
    table = pd.DataFrame({"wait": pd.to_timedelta(days, "D")})
    _, labels, notes = fitted(table, k=2)
    assert adjusted_rand_score(np.arange(300) % 2, labels) > 0.97
    assert 'kinds={"wait": "duration:linear"}' in notes
    _, labels, notes = fitted(table, k=2, kinds={"wait": "duration:linear"}, method="kmeans")
    assert (adjusted_rand_score(np.arange(300) % 2, labels) < 0.9, "log" in notes) == (True, False)


def test_an_embedding_keeps_its_geometry():
    x = np.random.default_rng(0).normal(size=(100, 12)) * np.linspace(1, 4, 12)
    table, unit = pd.DataFrame({"e": list(x)}), x / np.linalg.norm(x, axis=1, keepdims=True)
    encoder = sp.TableEncoder(featuresCols=["e"], kinds={"e": "embedding"})
    encoded = np.stack(encoder.fit(table).transform(table)["features"])
    np.testing.assert_allclose(
        encoded, x / np.linalg.eigvalsh(np.cov(x.T, ddof=0))[-1] ** 0.5, 1e-4
    )
    by_direction = encoder.fit(pd.DataFrame({"e": list(unit)})).transform(table)["features"]
    np.testing.assert_allclose(np.std(np.stack(by_direction) / unit), 0, atol=1e-5)


def test_one_weight_is_for_the_whole_embedding():
    table = tickets()[0][["emb", "age"]]
    model = AutoClustering(k=2, columnWeights={"emb": 0.01, "age": 1}).fit(table)
    assert model.ranking["feature"][0] == "age"
    explained = AutoClustering(k=2, explainCols=["emb"]).fit(table)
    assert explained.columns.loc["emb", ["role", "kind"]].tolist() == ["explained", "embedding"]
    assert "emb" in explained.refit(table).ranking["feature"].tolist()


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        Vectors.dense,
        lambda x: Vectors.sparse(len(x), dict(enumerate(x))),
        lambda x: json.dumps(x.tolist()),
        str,
    ],
    ids=["list", "dense", "sparse", "json", "numpy"],
)
def test_an_embedding_is_the_same_in_every_form(form):
    table = tickets(90)[0][["emb", "age"]]
    other = table.assign(emb=[None, *map(form, table["emb"][1:])])
    table.loc[0, "emb"] = None
    first, second = (AutoClustering(k=3, distanceCol="d").fit(own) for own in (table, other))
    for found in (first.transform(other), second.transform(table)):
        np.testing.assert_allclose(found["d"], first.transform(table)["d"], atol=1e-3)


@pytest.mark.slow
def test_the_command_reads_them_from_csv_and_a_saved_model_reads_both(tmp_path):
    table, topic = tickets(150)
    table.assign(emb=table["emb"].map(np.ndarray.tolist)).to_csv(tmp_path / "t.csv", index=False)
    run("cluster", tmp_path / "t.csv", "--explain", "text", "--output", tmp_path / "out")
    assert adjusted_rand_score(topic, rows_of(tmp_path / "out")["cluster"]) == 1
    loaded = sp.AutoClusteringModel.load(tmp_path / "out")
    assert loaded.columns["kind"].tolist() == [*KINDS, "text", "number"]
    model = AutoClustering(distanceCol="d").fit(table)
    model.write().local().save(tmp_path / "model")
    scorer, expected = sp.load_scorer(tmp_path / "model"), model.transform(table)["d"]
    for rows in (table, pd.read_csv(tmp_path / "t.csv"), table[:1]):
        np.testing.assert_allclose(scorer.predict(rows)["d"], expected[: len(rows)])


def test_null_and_empty_cells():
    table = tickets(90)[0][NESTED]
    model = AutoClustering(k=3, coverageCol="c").fit(table)
    nulls = dict.fromkeys(NESTED)
    empty = nulls | {"emb": [], "labels": [], "visits": {}}
    zeros = nulls | {"emb": [0.0] * 48, "visits": {"home": 0}}
    for row, coverage in ((nulls, np.nan), (empty, 0.25), (zeros, np.nan)):
        for rows in ([row], [table.iloc[0].to_dict(), row]):
            np.testing.assert_equal(model.transform(pd.DataFrame(rows))["c"].iloc[-1], coverage)


@pytest.mark.parametrize("cell", [[0.1, 0.2], "[0.1, oops]"])
def test_an_odd_embedding_is_missing_unless_the_column_is_named(cell):
    table, topic = tickets(90)
    table = table[["emb", "age"]].assign(emb=table["emb"].map(np.ndarray.tolist))
    table = table.astype({"emb": str}) if isinstance(cell, str) else table
    clean, table["emb"] = AutoClustering(k=3).fit(table), [cell, *table["emb"][1:]]
    _, labels, notes = fitted(table, k=3)
    assert adjusted_rand_score(topic[1:], labels[1:]) == 1
    assert "what is no list of 48 numbers was read as missing" in notes
    for strict in (AutoClustering(k=3, kinds={"emb": "embedding"}).fit, clean.transform):
        with pytest.raises(ValueError, match=r"'emb' holds a .* but the embedding has 48"):
            strict(table)
    skipped = clean.setHandleInvalid("skip").transform(table)["prediction"]
    assert skipped.isna().tolist() == [True] + [False] * 89


@pytest.mark.slow
def test_a_map_with_a_million_keys_is_left_out_or_refused():
    keys = np.arange(1_000_000).reshape(100, -1).tolist()
    table = pd.DataFrame({"m": [dict.fromkeys(own, 1) for own in keys], "x": np.arange(100) % 7})
    assert "1,000,000 different keys or tags" in fitted(table, k=2)[2]
    with pytest.raises(ValueError, match="too few of them recur; group them into fewer"):
        AutoClustering(kinds={"m": "counts"}).fit(table)


def test_dicts_with_the_same_keys_and_columns_without_variety():
    table, topic = tickets(90)
    table = table[["age"]].assign(never=pd.to_timedelta([None] * 90), same=table["wait"][0])
    table["m"] = [dict(zip("abc", 1 + 9 * np.eye(3, dtype=int)[t], strict=True)) for t in topic]
    model, labels, notes = fitted(table, k=3)
    assert model.columns["role"].tolist() == ["clustered", "left out", "left out", "clustered"]
    assert (adjusted_rand_score(topic, labels), notes.count("under two values")) == (1, 2)


def test_a_saved_model_of_them_predicts_what_it_did():
    scorer = sp.load_scorer(ROOT / "tests" / "fixtures" / "kinds" / "AnalysisOfNestedColumns")
    rows = {
        "emb": [[1, 2, 3, 4, 5, 6, 7, 8], None],
        "labels": [["Refund", "new"], []],
        "visits": [{"home": 1, "late": 3, "new": 1}, {"login": 2}],
        "wait": pd.to_timedelta([700, 2000], "s"),
        "age": ["unknown", "40"],
    }
    found = scorer.predict(pd.DataFrame(rows))
    np.testing.assert_allclose(found.astype(float), [[0.0, 3.2703207], [0.0, 2.5647369]], atol=1e-6)


def test_what_is_no_count_is_refused():
    table = tickets(60)[0][["visits"]]
    model = AutoClustering(k=3).fit(table)
    for cell in ({"home": -1}, {"home": "often"}, "home"):
        with pytest.raises(ValueError, match="'visits' holds what is no map of counts"):
            model.transform(pd.DataFrame({"visits": [cell]}))


def test_measurements_in_an_array_are_still_scaled_one_by_one():
    random, group = np.random.default_rng(0), np.arange(90) % 2
    x = np.c_[random.normal(0, 1000, 90), random.normal(group, 0.05, (5, 90)).T]
    model, labels, notes = fitted({"vector": list(x), "year": random.integers(9, size=90)}, k=2)
    assert (adjusted_rand_score(group, labels), model.centers.shape) == (1, (2, 6))
    assert "left out: 'year' (not in vector); featuresCols takes" in notes


def test_the_words_of_free_text_name_the_clusters(tmp_path):
    table, _ = tickets()
    table.loc[:24:3, "text"] += " Vanterpool"  # in nine texts, all of one topic
    model, labels, _ = fitted(table[["emb", "text"]], explainCols=["text"])
    for words, cluster in zip(WORDS, labels, strict=False):
        assert {*model.names[cluster].split("/")} < {*words}
    assert all("text mentions" in line for line in model.report().summary["descriptions"])
    page = model.report().html
    assert sum(text in page for text in table["text"]) == 9
    model.write().local().save(tmp_path / "model")
    loaded = sp.AutoClusteringModel.read().local().load(tmp_path / "model")
    assert loaded.names == model.names
    files = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    for kept in (b"".join(files), cloudpickle.dumps(model)):
        assert not any(text.encode() in kept for text in [*table["text"], "vanterpool"])
    for again in (loaded.report(table, idCol="age"), sp.report(model, table, explainCols=["text"])):
        assert sum(text in again.html for text in table["text"]) == 9
    assert "text mentions" in loaded.refit(table).report().summary["descriptions"][0]


@pytest.mark.slow
def test_the_words_of_a_file_s_comments_name_the_clusters_of_plain_numbers(tmp_path):
    table = tickets()[0]
    table = table[["text"]].assign(minutes=table["wait"].dt.total_seconds() / 60)
    summary, rows = clustered(tmp_path, table, "--explain", "text")
    for words, cluster in zip(WORDS, rows["cluster"], strict=False):
        line = summary["descriptions"][cluster]
        assert sum(word in line.partition(";")[0] for word in words) >= 3


def test_text_that_says_nothing_leaves_the_names_alone():
    table = tickets()[0][["wait", "text"]]
    table["text"] = table["text"].sample(frac=1, random_state=0).to_numpy()
    with_text = AutoClustering(explainCols=["text"]).fit(table)
    assert with_text.names == AutoClustering().fit(table).names


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_a_sample_of_a_pandas_frame(name):
    table, topic = tickets(1500)
    model, labels, _ = fitted(table[[name]], k=3, sampleSize=300)
    assert 200 < model.report().summary["sampledRows"] < 600
    assert adjusted_rand_score(topic, labels) == 1


@pytest.mark.slow
def test_each_group_gets_its_model():
    table, topic = tickets(240)
    table["shop"] = np.arange(240) // 120
    found = sp.GroupedClustering(AutoClustering(k=3), "shop").fit(table).transform(table)
    assert adjusted_rand_score(topic[120:], found["prediction"][120:]) == 1


def test_spark_reads_them_as_pandas_does(spark, tmp_path):
    table = tickets(150)[0]
    table.loc[:3, NESTED] = table.loc[:3, NESTED].mask(np.eye(4, dtype=bool), None)
    frame = in_spark(spark, table, tmp_path)
    estimator = AutoClustering(k=3, explainCols=["text"], distanceCol="d")
    model, expected = estimator.fit(frame), estimator.fit(table)
    assert model.names == expected.names
    found = model.transform(frame).select("d").toPandas()["d"]
    np.testing.assert_allclose(found, expected.transform(table)["d"])


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["64", "0"])
def test_a_sample_in_spark_on_the_driver_and_on_the_executors(spark, tmp_path, budget):
    table, topic = tickets(3000)
    table["emb"] = [np.float32([1, 2]), *table["emb"][1:]]
    frame = in_spark(spark, table, tmp_path)
    with with_settings(spark, {"spark.sparkproto.localBudgetMB": budget}):
        model = AutoClustering(k=3, sampleSize=500, explainCols=["text"]).fit(frame)
    assert model.columns["kind"].tolist() == [*KINDS, "text", "number"]
    assert 300 < model.report().summary["sampledRows"] < 1000
    assert adjusted_rand_score(topic, clusters_of(model.transform(frame))) == 1
    assert "text mentions" in model.refit(frame).report().summary["descriptions"][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED[1:])
def test_spark_selects_the_rows_of_their_rules(spark, tmp_path, name):
    table = tickets(150)[0]
    table.loc[0, name] = None
    frame = in_spark(spark, table, tmp_path)
    model = AutoClustering(k=3, featuresCols=["emb", name]).fit(table)
    rules, labels = model.rules(frame), model.transform(table)["prediction"].to_numpy(int)
    assert_spark_agrees(frame, rules, labels)
    assert (rules["precision"] > 0.9).all()


@pytest.mark.slow
def test_groups_streams_vectors_and_months_in_spark(spark, tmp_path):
    from pyspark.ml.functions import array_to_vector

    table, topic = tickets(240)
    frame = in_spark(spark, table.assign(shop=np.arange(240) // 120, n=topic), tmp_path)
    frame = frame.withColumn("emb", array_to_vector("emb"))
    frame = frame.selectExpr("*", "make_ym_interval(int(n), int(age % 2)) AS term").drop("n")
    grouped = sp.GroupedClustering(AutoClustering(k=3), "shop").fit(frame)
    assert adjusted_rand_score(topic[:120], clusters_of(grouped.transform(frame))[:120]) == 1
    model = AutoClustering(k=3).fit(frame)
    assert sorted(model.centers["term"].dt.days // 365) == [0, 1, 2]
    kinds = dict(zip(NESTED, KINDS, strict=True))
    encoder = sp.TableEncoder(featuresCols=NESTED, kinds=kinds).fit(frame)
    encoded = encoder.transform(frame)
    assert (
        adjusted_rand_score(topic, clusters_of(sp.KMeans(k=3).fit(encoded).transform(encoded))) == 1
    )
    frame.write.parquet(folder := str(tmp_path / "stream"))
    scored = model.transform(spark.readStream.schema(frame.schema).parquet(folder))
    writer = scored.select("prediction").writeStream.format("memory").queryName("nested")
    writer.trigger(availableNow=True).start().awaitTermination()
    assert adjusted_rand_score(topic, clusters_of(spark.table("nested"))) == 1
