import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from sparkproto import AutoClustering, AutoClusteringModel, FitWarning
from sparkproto.export.scorer import Scorer
from tests.segments_support import (
    KINDS,
    by_spend,
    customers,
    every_kind,
    fitted,
    profiles,
    shoppers,
)
from tests.support import save_locally

NUMBERS = ["spend", "visits", "noise"]
METHODS = ["kmeans", "kmedians", "kspatialmedians"]


def labels(model, rows):
    return model.transform(rows)["prediction"]


def facts(model):
    return model.report().summary["refit"]


@pytest.mark.parametrize("method", METHODS)
def test_a_refit_follows_the_rows_and_keeps_numbers_names_and_encoding(method):
    old = fitted(method=method).withNames({0: "first"})
    centers, rows = old.centers, shoppers(900, 1, 0.05, shares=(0.2, 0.3, 0.5))
    rows["spend"] += 12
    new = old.refit(rows)
    np.testing.assert_allclose(new.centers["spend"][by_spend(old)], [112, 172, 232], atol=3)
    assert new.names == old.names
    assert new.stages[0].table_encoding is old.stages[0].table_encoding
    assert facts(new)["relabelled"] == pytest.approx(
        (labels(old, rows) != labels(new, rows)).mean()
    )
    assert not facts(new)["freshIsBetter"]
    assert new.report().summary["rows"] == 900
    assert old.drift(rows).drifted
    assert not new.drift(rows).drifted
    pd.testing.assert_frame_equal(old.centers, centers)


def test_a_refit_says_when_a_fresh_fit_is_better():
    random = np.random.default_rng(0)

    def around(*centers):
        return pd.DataFrame({"x": random.normal(np.repeat(centers, 100), 0.3)})

    model = AutoClustering(k=3, method="kmeans").fit(around(0, 2, 20))
    with pytest.warns(FitWarning, match="a fresh fit would lower the cost by"):
        new = model.refit(around(1, 16, 24))
    assert facts(new)["freshIsBetter"]
    assert any("fresh fit" in note for note in new.notes)


def test_a_cluster_without_rows_is_gone_and_the_others_keep_their_numbers():
    low, middle, high = by_spend(fitted())
    rows = shoppers(seed=1, shares=(0.5, 0, 0.5)).query("plan != 'plus'")
    with pytest.warns(FitWarning, match=f"cluster {middle} has no rows"):
        new = fitted().refit(rows)
    assert by_spend(new) == [low, high]
    assert new.names == {n: fitted().names[n] for n in (low, high)}
    assert set(new.withNames().transform(rows)["clusterName"]) == set(new.names.values())


def test_a_refit_keeps_size_limits_and_explained_columns():
    def table(seed):
        return shoppers(300, seed).assign(age=np.arange(300) % 7, city=["a", "b"] * 150)

    old = AutoClustering(k=3, maxSize=110, explainCols=["age", "city"]).fit(table(0))
    new = old.refit(table(1))
    assert labels(new, table(1)).value_counts().max() <= 110
    assert {"age", "city"} < set(new.ranking["feature"])
    assert "age" not in set(new.refit(table(2).drop(columns="age")).ranking["feature"])
    with pytest.raises(ValueError, match="can only be refitted"):
        old.update(table(1))


def test_kinds_weights_and_probabilities_last_through_a_refit_and_an_update():
    settings = {
        "explainCols": ["day", "likes"],
        "columnWeights": {"size": 2},
        "probabilityCol": "p",
    }
    old, rows = AutoClustering(k=3, kinds=KINDS, **settings).fit(every_kind()), every_kind(seed=1)
    rows["lat"] += 4
    refitted = old.refit(rows)
    assert "day" in set(refitted.ranking["feature"])
    for new in (refitted, old.update(rows, 0)):
        pd.testing.assert_frame_equal(new.columns, old.columns)
        np.testing.assert_allclose(new.centers["lat"] - old.centers["lat"], 4, atol=1)
        assert new.profile(rows)["rows"].sum() == len(rows)
        found = new.transform(rows)
        assert (np.stack(found["p"]).argmax(axis=1) == found["prediction"]).all()


def test_a_refit_of_shapes_ignores_the_sizes():
    old = AutoClustering(k=3, rowScaling="share").fit(profiles())
    for new in (old.refit(100 * profiles()), old.update(100 * profiles())):
        np.testing.assert_allclose(new.centers, old.centers, atol=0.002)


@pytest.mark.slow
def test_thirty_nights_of_real_customers():
    days = pd.date_range("2011-11-09", periods=31)
    model, changes = AutoClustering(k=5).fit(customers(days[0])), []
    for rows in map(customers, days[1:]):
        old, model = model, model.refit(rows)
        changes.append((labels(old, rows) != labels(model, rows)).mean())
    # Each model has its own units, so the fresh one's clusters are measured in the refitted one's.
    x = np.stack(Scorer(model.stages[0]).predict(rows).iloc[:, 0])
    fresh = labels(AutoClustering(k=5).fit(rows), rows).to_numpy(int)
    costs = [spatial_cost(x, found) for found in (labels(model, rows).to_numpy(int), fresh)]
    print(f"most {max(changes):.2%}, mean {np.mean(changes):.2%}, cost {costs[0] / costs[1]:.4f}")
    assert max(changes) <= 0.02
    assert costs[0] <= 1.03 * costs[1]
    assert facts(model)["freshGain"] <= 0.03


def spatial_cost(x, found):
    def spread(own):
        return minimize(lambda c: np.linalg.norm(own - c, axis=1).sum(), own.mean(axis=0)).fun

    return sum(spread(x[found == number]) for number in np.unique(found))


@pytest.mark.parametrize("decay", [1, 0.5, 0])
def test_updated_means_are_the_decayed_means_of_all_the_rows(decay, tmp_path):
    model = fitted(method="kmeans", outliers="keep", scaling="standard")
    batches = [shoppers(), shoppers(200, 1), shoppers(50, 2)]
    for batch in batches[1:]:
        batch["spend"] += 5
        save_locally(model.update(batch, decay), path := str(tmp_path / str(len(batch))))
        model = AutoClusteringModel.read().local().load(path)
    rows = pd.concat(batches, ignore_index=True)
    weights = pd.Series(np.repeat([decay**2, decay, 1], [600, 200, 50]))
    groups = labels(model, rows)
    sums = rows[NUMBERS].mul(weights, axis=0).groupby(groups).sum()
    np.testing.assert_allclose(
        model.centers[NUMBERS], sums.div(weights.groupby(groups).sum(), axis=0)
    )
    assert "with 250 new rows" in repr(model.report())


@pytest.mark.parametrize("method", METHODS)
def test_updates_track_a_moving_table_and_ignore_outliers(method):
    start = model = fitted(method=method)
    centers = start.centers
    for step in range(1, 13):
        batch = shoppers(300, step, 0.1)
        batch["spend"] += 4 * min(step, 8)
        batch.loc[:4, "visits"] = 1e5
        model = model.update(batch, decay=0.4)
    expected = [[132, 20], [192, 40], [252, 20]]
    np.testing.assert_allclose(model.centers.loc[by_spend(start), NUMBERS[:2]], expected, atol=3)
    assert model.names == start.names
    pd.testing.assert_frame_equal(start.centers, centers)


def test_a_batch_with_nothing_to_learn_from_changes_nothing():
    model, far = fitted(), shoppers(5).assign(spend=1e7)
    with pytest.warns(FitWarning, match="100% of the new rows are outliers"):
        found = [model.update(far, 0.5)]
    found += [model.update(b, 0) for b in (shoppers(0), shoppers(5, missing=1))]
    for new in found:
        np.testing.assert_array_equal(new._stages.centers, model._stages.centers)
    one = model.update(shoppers(1), 0).centers[NUMBERS] != model.centers[NUMBERS]
    assert one.any(axis=1).sum() == 1
    with pytest.raises(ValueError, match="decay must be at most 1"):
        model.update(far, 1.5)


@pytest.mark.slow
def test_updates_from_a_streaming_query(spark, tmp_path):
    batches = [shoppers(100, seed).assign(noise=1.0) for seed in (1, 2, 3)]
    batches[1] = batches[1][:0]
    (tmp_path / "in").mkdir()
    for at, batch in enumerate(batches):
        batch.astype({"plan": "string"}).to_parquet(tmp_path / "in" / f"{at}.parquet")
    path = str(tmp_path / "model")
    save_locally(fitted(), path)

    def learn(batch, batch_id):
        model = AutoClusteringModel.read().local().load(path).update(batch, batchId=batch_id)
        model.write().local().overwrite().save(path)

    reader = spark.readStream.schema("spend double, visits double, noise double, plan string")
    stream = reader.option("maxFilesPerTrigger", 1).parquet(str(tmp_path / "in"))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.foreachBatch(learn).trigger(availableNow=True).start().awaitTermination()
    for commit in (tmp_path / "checkpoint" / "commits").glob("*2*"):
        commit.unlink()  # As after a failure between the save and the commit.
    query = writer.start()
    query.awaitTermination()
    assert query.recentProgress[0]["batchId"] == 2
    found = AutoClusteringModel.read().local().load(path)
    expected = fitted().update(batches[0]).update(batches[2])
    assert found.report().summary["updates"]["rows"] == 200
    np.testing.assert_allclose(found.centers[NUMBERS], expected.centers[NUMBERS], rtol=1e-6)
    with pytest.raises(ValueError, match="streaming"):
        found.update(stream)


def with_many_levels(seed):
    codes = np.random.default_rng(seed).integers(90, size=(1500, 4))
    return shoppers(1500, seed).join(pd.DataFrame(codes, columns=[*"abcd"]).astype(str).radd("x"))


@pytest.mark.parametrize(
    ("table", "params"),
    [
        (lambda seed: shoppers(200, seed), {"k": 1}),
        (lambda seed: shoppers(200, seed), {"k": 3, "outliers": 0.1}),
        (lambda seed: pd.DataFrame({"v": list(shoppers(200, seed)[NUMBERS].values)}), {"k": 3}),
        pytest.param(with_many_levels, {"k": 3}, marks=pytest.mark.slow),
    ],
    ids=["one cluster", "trimmed", "an array", "many levels"],
)
def test_every_sort_of_model_can_be_continued(table, params):
    old, rows = AutoClustering(**params).fit(table(0)), table(1)
    assert not old.drift(rows).drifted
    for new in (old.refit(rows), old.update(rows)):
        assert (labels(new, rows) == labels(old, rows)).mean() > 0.95
        assert new.profile(rows)["name"].to_dict() == old.names
