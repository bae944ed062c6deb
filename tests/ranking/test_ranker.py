import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F
from scipy.stats.contingency import association

from sparkproto import (
    KruskalWallisRanker,
    KruskalWallisRankerModel,
    kendall_tau_distance,
    load_scorer,
)
from sparkproto.spark import session
from sparkproto.spark.passes import shuffle
from sparkproto.spark.reading import source
from tests.io.saving import penguins
from tests.ranking_support import mixed_table, repeated_kruskal
from tests.support import ROOT, frame_of, names_of


def test_every_engine_matches_scipy(spark, engine):
    x, labels, counts = mixed_table(300)
    # Enough features that their results are joined in a tree.
    x = np.hstack([x, *(mixed_table(300, seed)[0] for seed in range(1, 5))])
    frame = frame_of(spark, x, prediction=np.array(["a", "b", ""], object)[labels], w=counts)
    ranker = KruskalWallisRanker(featuresCols=names_of(x), weightCol="w", engine=engine)
    ranking = ranker.fit(frame).ranking
    assert list(ranking.columns) == ["feature", "rank", "effect", "statistic", "n"]
    assert ranking["rank"].tolist() == list(range(1, 21))
    assert ranking["effect"].is_monotonic_decreasing
    found = ranking.set_index("feature").loc[names_of(x)]
    np.testing.assert_allclose(found["statistic"], repeated_kruskal(x, labels, counts), rtol=1e-9)
    np.testing.assert_array_equal(found["n"], (~np.isnan(x)).sum(axis=0))


@pytest.fixture
def read_once(spark, monkeypatch):
    """Lets 300 rows take the path of a large table, where only a sample is read ahead."""
    monkeypatch.setattr(shuffle, "_PLANNING_ROWS", 20)
    monkeypatch.setattr(shuffle, "_MIN_PLANNING_ROWS", 5)
    monkeypatch.setattr(session, "fits_driver", lambda *_: False)


def test_a_large_table_is_checked_on_its_way_into_the_shuffle(spark, read_once, monkeypatch):
    x, labels, counts = mixed_table(300)
    x[0], counts[1] = np.nan, 0
    frame = frame_of(spark, x, prediction=labels, w=counts)
    frame = frame.withColumn("features", F.array(*names_of(x)))
    monkeypatch.delattr(source, "open_frame")
    with pytest.warns(UserWarning, match="'features' has 1 row with no available value$"):
        ranking = KruskalWallisRanker(weightCol="w").fit(frame).ranking.sort_values("feature")
    np.testing.assert_allclose(ranking["statistic"], repeated_kruskal(x, labels, counts), rtol=1e-9)


@pytest.mark.slow
def test_what_the_sample_of_a_large_table_misses_is_still_refused(spark, read_once):
    x, labels, _ = mixed_table(300)
    x[7, 2] = np.inf
    frame = frame_of(spark, x, prediction=labels, w=labels == 0)
    ranker = KruskalWallisRanker(featuresCols=names_of(x))
    with pytest.raises(ValueError, match="column 'x2' has 1 row with an infinite value"):
        ranker.fit(frame)
    with pytest.warns(UserWarning, match="1 row with an infinite value"):
        ranking = ranker.setHandleInvalid("skip").fit(frame).ranking.sort_values("feature")
    expected = repeated_kruskal(x, labels, (np.arange(300) != 7).astype(int))
    np.testing.assert_allclose(ranking["statistic"], expected, rtol=1e-9)
    with pytest.raises(ValueError, match="in one group"):
        KruskalWallisRanker(featuresCols=["x0"], weightCol="w").fit(frame.fillna(0))


def test_the_bootstrap_is_the_same_on_the_driver_and_on_executors(spark):
    x, labels, counts = mixed_table(300)
    frame = frame_of(spark, x, prediction=labels, w=counts + 0.3)
    ranker = KruskalWallisRanker(featuresCols=names_of(x), weightCol="w", method="bootstrap")
    ranking = ranker.fit(frame).ranking
    pd.testing.assert_frame_equal(ranker.setEngine("dataframe").fit(frame).ranking, ranking)
    assert list(ranking.columns[5:]) == ["low", "high", "rankLow", "rankHigh"]
    assert ranking.eval("low < statistic < high and rankLow <= rank <= rankHigh").all()


def test_a_pipeline_keeps_the_top_features_by_their_names(spark):
    x, labels, _ = mixed_table(200)
    frame = frame_of(spark, x, prediction=labels, id=range(200), same=1.0, none=np.nan)
    inputs = ["none", "same", "x3", "x2", "x1", "x0"]
    assembler = VectorAssembler(inputCols=inputs, outputCol="features", handleInvalid="keep")
    ranker = KruskalWallisRanker(numTopFeatures=1, featureGroups={"pair": ["x0", "x1"]})
    pipeline = Pipeline(stages=[assembler, ranker]).fit(frame)
    model = pipeline.stages[1]
    assert model.ranking["feature"].tolist() == ["pair", "x2", "x3", "same", "none"]
    assert model.ranking.iloc[3:, 2:].to_numpy().tolist() == [[0, 0, 200], [0, 0, 0]]
    result = pipeline.transform(frame.drop("prediction"))
    kept = [row.selectedFeatures.toArray() for row in sorted(result.collect(), key=lambda r: r.id)]
    np.testing.assert_array_equal(kept, x[:, [1, 0]])
    attributes = result.schema["selectedFeatures"].metadata["ml_attr"]["attrs"]["numeric"]
    assert [attribute["name"] for attribute in attributes] == ["x1", "x0"]
    assert model.setNumTopFeatures(2).selectedFeatures == [3, 4, 5]


def test_one_group_among_the_usable_rows_is_refused(spark):
    frame = frame_of(spark, [[1.0], [2.0], [3.0]], prediction=[0, 0, 1], w=[1, 1, 0])
    with pytest.raises(ValueError, match=r"in one group.*labelCol"):
        KruskalWallisRanker(featuresCols=["x0"], weightCol="w").fit(frame)


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("absent", "labelCol 'absent' does not exist"),
        ("list", "must hold numbers or strings"),
        ("id", "more than 10,000 different values"),
    ],
)
def test_unsuitable_labels_are_refused(spark, label, message):
    frame = spark.range(10_001).withColumn("list", F.array("id"))
    with pytest.raises(ValueError, match=message):
        KruskalWallisRanker(featuresCols=["id"], labelCol=label).fit(frame)


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (["a", "b"], TypeError, "must be a dict"),
        ({"g": "a"}, TypeError, "must be a list"),
        ({"g": []}, ValueError, "at least one"),
        ({"g": ["a"], "h": ["a"]}, ValueError, "lists 'a' 2 times"),
    ],
)
def test_malformed_feature_groups_are_refused(groups, error, message):
    with pytest.raises(error, match=message):
        KruskalWallisRanker(featureGroups=groups)


def test_a_ranker_of_format_1_keeps_loading(spark):
    model = KruskalWallisRankerModel.load(ROOT / "tests/fixtures/format1/KruskalWallisRankerModel")
    ranking = model.ranking
    assert list(ranking.columns) == ["feature", "rank", "effect", "statistic", "n"]
    assert ranking["feature"].tolist() == ["pair", "x0"]
    np.testing.assert_allclose(ranking["statistic"], [2.4, 0.6])
    assert (model.selectedFeatures, model.getFeatureGroups()) == ([1, 2], {"pair": ["x1", "x2"]})
    assert kendall_tau_distance(model, ["x0", "pair"]) == 1


def test_the_tau_distance_takes_tables_and_lists():
    table = pd.DataFrame({"feature": ["c", "a", "b"], "rank": [3, 1, 2]})
    assert kendall_tau_distance(table, ["a", "c", "b"]) == 1 / 3
    with pytest.raises(ValueError, match="'feature' and 'rank'"):
        kendall_tau_distance(table.drop(columns="rank"), table)
    with pytest.raises(TypeError, match="not a set"):
        kendall_tau_distance({"a", "b", "c"}, table)


@pytest.mark.slow
def test_five_million_rows_match_scipy(spark, engine, tmp_path):
    x, labels, counts = mixed_table(5_000_000)
    table = pd.DataFrame(x, columns=names_of(x)).assign(prediction=labels, w=counts)
    table.to_parquet(tmp_path / "rows.parquet", row_group_size=500_000)
    ranker = KruskalWallisRanker(featuresCols=names_of(x), weightCol="w", engine=engine)
    ranking = ranker.fit(spark.read.parquet(str(tmp_path / "rows.parquet"))).ranking
    found = ranking.set_index("feature").loc[names_of(x), "statistic"]
    np.testing.assert_allclose(found, repeated_kruskal(x, labels, counts), rtol=1e-9)


def test_categories_are_ranked_by_cramers_v(spark, engine, tmp_path):
    table = penguins().dropna()
    frame, names = spark.createDataFrame(table), ["island", "body_mass_g", "sex", "year"]
    ranker = KruskalWallisRanker(featuresCols=names, categoricalCols=["year"], labelCol="species")
    model = ranker.setParams(engine=engine, numTopFeatures=2).fit(frame)
    effects = model.ranking.set_index("feature")["effect"]
    for name in ("island", "sex", "year"):
        counts = pd.crosstab(table[name], table["species"]).to_numpy()
        assert effects[name] == pytest.approx(association(counts) ** 2)
    model.write().local().save(tmp_path / "ranker")
    kept = load_scorer(tmp_path / "ranker").predict(table.head(1))["selectedFeatures"].iloc[0]
    assert list(kept) == list(model.transform(frame).head().selectedFeatures) == [2, 3750]
    with pytest.raises(ValueError, match="ranks only numbers, but 'island'"):
        ranker.setMethod("bootstrap").fit(frame)
