"""A model for each group, each as fitting that group alone would give it."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from scipy import sparse

import sparkproto as sp
from sparkproto import AutoClustering, GroupedClustering, GroupedClusteringModel
from sparkproto.auto import fitting as auto_fitting
from sparkproto.auto.groups import fitting, in_spark
from sparkproto.cli.main import main
from sparkproto.core.block import rebatch
from sparkproto.export.scorer import Scorer
from sparkproto.spark import storage
from sparkproto.spark.reading.decode import read_blocks
from tests.cli.running import rows_of, run, summary_of
from tests.io.saving import PENGUINS
from tests.support import public_table

pytestmark = pytest.mark.usefixtures("no_pictures")
FEATURES = {"featuresCols": ["x", "y"]}


def shops(rows=60):
    """Shop i has i + 2 clusters. The rows are shuffled."""
    random, parts = np.random.default_rng(0), []
    for place, name in enumerate("abc"):
        group = np.arange(rows) % (place + 2)
        x = 10.0 * group[:, None] + 100 * place + random.normal(size=(rows, 2))
        parts.append(
            pd.DataFrame(x, columns=["x", "y"]).assign(shop=name, plan=np.array([*"pqrs"])[group])
        )
    table = pd.concat(parts).sample(frac=1, random_state=0, ignore_index=True)
    table.loc[::13, "y"] = np.nan
    return table.assign(w=random.integers(1, 4, len(table)).astype(float))


def with_odd_groups():
    table = shops()
    odd = {
        "one": table.head(1),
        "equal": table.loc[[1] * 9],
        "no y": table[table["shop"] == "a"].assign(y=np.nan),
        "infinite": table.head(20).assign(x=[np.inf, *range(19)]),
        None: table[table["shop"] == "b"],
    }
    return pd.concat(
        [table, *(rows.assign(shop=key) for key, rows in odd.items())], ignore_index=True
    )


def predictions(rows):
    return rows["prediction"].astype(float).fillna(-1).tolist()


def test_each_group_gets_the_analysis_of_its_own_rows(tmp_path):
    table, inner = shops(), AutoClustering(weightCol="w", distanceCol="d")
    model = GroupedClustering(inner, ["shop"], probabilityCol="p").fit(table)
    assert model.groups[["shop", "rows", "k", "status", "verdict"]].to_numpy().tolist() == [
        [name, 60, k, "fitted", "groups"] for name, k in zip("abc", (2, 3, 4), strict=True)
    ]
    model.write().local().save(tmp_path / "model")
    loaded, rows = GroupedClusteringModel.load(tmp_path / "model"), model.transform(table)
    assert len([path for path in (tmp_path / "model").rglob("*") if path.is_file()]) == 3
    pd.testing.assert_frame_equal(loaded.groups, model.groups)
    assert predictions(sp.load_scorer(tmp_path / "model").predict(table)) == predictions(rows)
    for name, own in table.groupby("shop"):
        alone = inner.fit(own).setProbabilityCol("p")
        pd.testing.assert_frame_equal(loaded.modelFor(name).centers, alone.centers)
        assert loaded.modelFor(name).report().lines == alone.report().lines
        expected = alone.transform(own)
        pd.testing.assert_frame_equal(
            rows.loc[own.index].drop(columns="p"), expected.drop(columns="p")
        )
        assert np.stack(rows["p"][own.index]) == pytest.approx(np.stack(expected["p"]))
    assert predictions(model.transform(table.head(2).assign(shop=["z", None]))) == [-1, -1]


def test_infinity_in_an_unnamed_column_of_one_group_is_missing():
    table = shops()
    table.loc[0, "x"] = np.inf
    model = GroupedClustering(AutoClustering(k=2), "shop").fit(table)
    assert predictions(model.transform(table)) == predictions(
        model.transform(table.replace(np.inf, np.nan))
    )
    assert model.transform(table)["prediction"].notna().all()


@pytest.mark.parametrize(
    ("inner", "skipped"),
    [
        (AutoClustering(k=2, **FEATURES), ["infinite", "one"]),
        (AutoClustering(kinds={"x": "number"}), ["equal", "infinite", "one"]),
        (sp.KMeans(**FEATURES), ["infinite"]),
    ],
)
def test_an_odd_group_never_fails_the_fit(inner, skipped):
    table = with_odd_groups()
    with pytest.warns(sp.LeftOutWarning, match=f"{len(skipped)} of 8 groups got no model"):
        model = GroupedClustering(inner, "shop").fit(table)
    groups = model.groups.fillna({"shop": "null"}).set_index("shop")
    assert groups.index[groups["status"] == "skipped"].tolist() == skipped
    assert "infinite value" in groups["reason"]["infinite"]
    assert groups["reason"]["null"] == "its key is missing"
    if inner.getFeaturesCols():
        assert groups.loc["no y", ["status", "reason"]].tolist() == [
            "partial",
            "it has no value in 'y'",
        ]
        assert groups["k"][["one", "equal"]].tolist() == [int("one" not in skipped), 1]
    rows = model.transform(table)
    assert (rows["prediction"].isna() == table["shop"].isin(skipped)).all()
    assert predictions(Scorer(model.modelFor(None)).predict(table.tail(60))) == predictions(
        rows.tail(60)
    )
    with pytest.raises(ValueError, match=r"has no model, as .* infinite"):
        model.modelFor("infinite")
    assert all(
        text in model.report().html for text in ("8 groups by shop", "(missing)", "infinite value")
    )


def test_keys_of_several_columns_and_of_any_type():
    table = shops().assign(year=lambda t: 2020 + (t.index % 2), day=datetime.date(2024, 5, 1))
    model = GroupedClustering(sp.KMeans(**FEATURES), ["year", "Shop", "day"]).fit(table)
    assert model.groups["year"].tolist() == [2020] * 3 + [2021] * 3
    assert model.modelFor(2021.0, "c", datetime.date(2024, 5, 1)).clusterCenters()[0][0] > 190
    as_text = table.astype({"year": str, "day": str})
    assert predictions(model.transform(as_text)) == predictions(model.transform(table))
    with pytest.raises(ValueError, match="no group has"):
        model.modelFor(2022, "c", "2024-05-01")
    with pytest.raises(ValueError, match="a value for each of"):
        model.modelFor(2021)
    with pytest.raises(ValueError, match="GroupedClusteringModel cannot be exported to PMML"):
        Scorer(model).to_pmml()


def test_the_order_that_pandas_declares_holds_in_each_group():
    table = shops().query("shop == 'c'").astype({"plan": pd.CategoricalDtype([*"qspr"], True)})
    model = GroupedClustering(AutoClustering(k=2), ["shop"]).fit(table)
    assert model.modelFor("c").columns["kind"]["plan"] == "order:q,s,p,r"


@pytest.mark.slow
def test_a_time_is_the_same_key_in_tasks_on_the_engine_and_in_pandas(spark, request):
    for name, value in (
        ("sql.session.timeZone", "Asia/Tokyo"),
        ("sparkproto.localBudgetMB", "0.003"),
    ):
        spark.conf.set(f"spark.{name}", value)
        request.addfinalizer(partial(spark.conf.unset, f"spark.{name}"))
    months = {"a": "2024-01-01 00:00:00", "b": "2024-02-01 00:00:00", "c": "2024-02-01 00:00:00"}
    table = shops().assign(month=lambda t: t["shop"].map(months))
    frame = spark.createDataFrame(table).selectExpr("x", "y", "timestamp(month) AS month")
    model = GroupedClustering(sp.KMeans(**FEATURES), ["month"]).fit(frame)
    assert model.groups["rows"].tolist() == [60, 120]
    assert model.modelFor(datetime.datetime(2024, 2, 1)).clusterCenters()[0][0] > 90
    found = predictions(model.transform(frame).toPandas())
    assert {*found} == {0, 1}
    assert predictions(model.transform(table.astype({"month": "datetime64[ns]"}))) == found


@pytest.mark.slow
def test_hundreds_of_large_groups_are_told_from_the_rest(spark):
    frame, large = spark.range(1000), [in_spark.Measured((at,), 1, 1) for at in range(700)]
    assert frame.where(~in_spark.has_key(frame, ["id"], *large)).count() == 300


def test_what_cannot_be_grouped_is_refused(monkeypatch):
    table, inner = shops(), sp.KMeans(**FEATURES)
    for estimator, message in (
        (GroupedClustering(inner, ["x"]), "groupCols 'x' is nearly unique"),
        (GroupedClustering(inner, ["shp"]), "groupCols 'shp' does not exist"),
        (GroupedClustering(inner), "needs groupCols"),
        (GroupedClustering(sp.KMeans(featuresCols=["z"]), ["shop"]), "'z' does not exist"),
        (
            GroupedClustering(AutoClustering(weightCol="v"), ["shop"]),
            "no group can be clustered: weightCol 'v'",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            estimator.fit(table)
    with pytest.raises(TypeError, match="another sparkproto clusterer"):
        GroupedClustering(sp.TableEncoder(), ["shop"])
    monkeypatch.setattr(fitting, "MAX_GROUPS", 2)
    with pytest.raises(ValueError, match="more groups than the limit of 2"):
        GroupedClustering(inner, ["shop"]).fit(table)


def test_the_command_fits_by_group_and_predicts_a_file_as_it_read_the_first(tmp_path, capsys):
    table = shops().round(3).fillna(-1)
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    run(
        "cluster",
        tmp_path / "t.csv",
        "--by",
        "Shop",
        "--weight",
        "w",
        "--na=-1",
        "--output",
        tmp_path / "a",
    )
    assert "3 groups by shop, from 180 rows" in capsys.readouterr().out
    assert [group["k"] for group in summary_of(tmp_path / "a")["groups"]] == [2, 3, 4]
    expected = GroupedClustering(AutoClustering(weightCol="w"), ["shop"]).fit(
        table.replace(-1, np.nan)
    )
    clusters = rows_of(tmp_path / "a")["cluster"].tolist()
    assert clusters == predictions(expected.transform(table.replace(-1, np.nan)))
    assert GroupedClusteringModel.load(tmp_path / "a").modelFor("c").k == 4
    run("predict", tmp_path / "t.csv", "--model", tmp_path / "a", "--output", tmp_path / "b")
    assert rows_of(tmp_path / "b")["cluster"].tolist() == clusters
    assert sp.load_scorer(tmp_path / "a").predict(table)["cluster"].tolist() == clusters
    assert main(["sql", "--model", str(tmp_path / "a")]) == 2
    assert "a model for each group" in capsys.readouterr().err


def test_each_group_of_a_file_knows_what_the_whole_file_spells_as_missing():
    with sp.open_table(PENGUINS) as table:
        model = GroupedClustering(AutoClustering(k=2), ["species"]).fit(table)
    assert model.modelFor("Gentoo").stages[0].categories["sex"] == ["female", "male"]


def test_a_lost_file_of_records_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_PART_BYTES", 1)
    GroupedClustering(sp.KMeans(**FEATURES), ["shop"]).fit(shops()).write().local().save(
        tmp_path / "m"
    )
    assert len(GroupedClusteringModel.read().local().load(tmp_path / "m").groups) == 3
    (tmp_path / "m/records/part-00001.parquet").unlink()
    with pytest.raises(ValueError, match="records do not match"):
        GroupedClusteringModel.read().local().load(tmp_path / "m")


@pytest.mark.parametrize(
    "inner",
    [
        sp.KSpatialMedians(k=3, weightCol="w", **FEATURES),
        pytest.param(sp.KSelector(maxK=5, **FEATURES), marks=pytest.mark.slow),
        pytest.param(sp.HierarchicalClustering(**FEATURES), marks=pytest.mark.slow),
        pytest.param(sp.KMeansStar(k=2, **FEATURES), marks=pytest.mark.slow),
        pytest.param(AutoClustering(weightCol="w"), marks=pytest.mark.slow),
    ],
    ids=lambda inner: type(inner).__name__,
)
def test_tasks_and_the_distributed_engine_give_each_group_its_own_model(spark, tmp_path, inner):
    large = shops(400).query("shop == 'c'").assign(shop="large")
    table = pd.concat([with_odd_groups(), large], ignore_index=True).assign(
        row=lambda t: t.index + 0.5
    )
    frame = spark.createDataFrame(table).repartition(3)
    inner = inner.copy().setExcludeCols(["row"]) if inner.hasParam("excludeCols") else inner
    spark.conf.set("spark.sparkproto.localBudgetMB", "0.008")
    try:
        model = GroupedClustering(inner, ["shop"]).fit(frame)
        alone = inner.fit(frame.where("shop = 'large'"))
    finally:
        spark.conf.unset("spark.sparkproto.localBudgetMB")
    held = GroupedClustering(inner, ["shop"]).fit(table)
    pd.testing.assert_frame_equal(model.groups.iloc[:, :4], held.groups.iloc[:, :4])
    model.save(str(tmp_path / "model"))
    rows = (
        GroupedClusteringModel.load(str(tmp_path / "model"))
        .transform(frame)
        .toPandas()
        .sort_values("row")
    )
    assert predictions(rows)[:-400] == predictions(held.transform(table))[:-400]
    expected = alone.transform(frame.where("shop = 'large'")).toPandas().sort_values("row")
    assert predictions(rows)[-400:] == predictions(expected)


def test_a_pipeline_with_vectors_transforms_a_stream(spark, tmp_path):
    table = shops()
    frame = spark.createDataFrame(table)
    assembler = VectorAssembler(inputCols=["x", "y"], outputCol="features", handleInvalid="keep")
    grouped = GroupedClustering(sp.KMeans(k=2), ["shop"], distanceCol="d", probabilityCol="p")
    Pipeline(stages=[assembler, grouped]).fit(frame).save(str(tmp_path / "model"))
    frame.write.parquet(str(tmp_path / "rows"))
    stream = spark.readStream.schema(frame.schema).parquet(str(tmp_path / "rows"))
    scored = PipelineModel.load(str(tmp_path / "model")).transform(stream)
    query = scored.writeStream.format("memory").queryName("by_shop").trigger(availableNow=True)
    query.option("checkpointLocation", str(tmp_path / "checkpoint")).start().awaitTermination()
    rows = spark.table("by_shop").toPandas().sort_values("x")
    expected = GroupedClustering(sp.KMeans(k=2, **FEATURES), ["shop"]).fit(table).transform(table)
    assert predictions(rows) == predictions(expected.sort_values("x"))
    assert np.stack(rows["p"]).argmax(axis=1).tolist() == predictions(rows)


@pytest.mark.slow
def test_every_country_gets_the_model_of_its_own_schools(spark):
    table, inner = public_table("pisa2012_schools"), AutoClustering(weightCol="W_FSCHWT")
    frame = spark.createDataFrame(table.assign(row_id=np.arange(len(table))))
    model = GroupedClustering(inner, ["CNT"]).fit(frame)
    assert model.groups["status"].tolist() == ["fitted"] * table["CNT"].nunique()
    rows = model.transform(frame).select("row_id", "prediction").toPandas().set_index("row_id")
    for country, own in table.groupby("CNT"):
        assert predictions(inner.fit(own).transform(own)) == predictions(rows.loc[own.index]), (
            country
        )


@pytest.mark.parametrize(("rows", "is_kept_sparse"), [(200, False), (400, True)])
def test_a_tall_group_of_many_levels_is_not_held_dense(monkeypatch, rows, is_kept_sparse):
    # A fit holds the features of all its blocks, so their form must follow the whole group's size.
    monkeypatch.setattr("sparkproto.auto.views._MAX_DENSE_VALUES", 300 * 3 * 12)
    monkeypatch.setattr("sparkproto.spark.reading.source.read_blocks", in_small_blocks)
    held, cluster = [], auto_fitting._cluster

    def watched(source, *rest):
        held.extend(source.data.aggregate(lambda block: [block.values]))
        return cluster(source, *rest)

    monkeypatch.setattr(auto_fitting, "_cluster", watched)
    random, side = np.random.default_rng(0), np.arange(rows) % 2
    levels = np.array([*"abcdefghijkl"])[6 * side[:, None] + random.integers(6, size=(rows, 3))]
    table = pd.DataFrame(levels, columns=[*"xyz"]).assign(shop="a")
    model = GroupedClustering(AutoClustering(k=2, method="kmeans"), ["shop"]).fit(table)
    assert len(held) > 1
    assert {sparse.issparse(values) for values in held} == {is_kept_sparse}
    assert pd.crosstab(side, model.transform(table)["prediction"]).max().sum() == rows


def in_small_blocks(*given, **settings):
    return rebatch(read_blocks(*given, **settings), 400)
