import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering
from tests.segments_support import by_spend, edited, every_kind, fitted, of_every_kind, shoppers
from tests.support import naive_distances

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
NEW = shoppers(400, 1, 0.3).dropna(how="all")


def encoded(model, rows):
    encoder = model.stages[0]
    return np.stack(encoder.transform(rows)[encoder.getOutputCol()])


def distances(model, rows):
    """By cluster number, from the centers alone."""
    last = model.stages[-1]
    centers, metric = np.array(last.clusterCenters()), last.assignment.metric
    return pd.DataFrame(
        naive_distances(encoded(model, rows), centers, metric), None, last.clusterNumbers
    )


def picked(table, columns):
    return table.to_numpy()[np.arange(len(table)), table.columns.get_indexer(columns)]


def parts_of(found):
    return pd.DataFrame(found["reasons"].tolist(), found.index)


@pytest.mark.parametrize("method", ["kspatialmedians", "kmedians", "kmeans", None])
def test_the_parts_sum_to_the_lead_over_the_next_nearest_center(method):
    model, rows = (
        (fitted(method=method), NEW) if method else (of_every_kind(), every_kind(200, 1, 0.3))
    )
    found, apart = model.explain(rows), distances(model, rows)
    assert found["prediction"].equals(model.transform(rows)["prediction"])
    lead = picked(apart, found["runnerUp"]) - picked(apart, found["prediction"])
    np.testing.assert_allclose(lead, np.diff(np.sort(apart)[:, :2])[:, 0], atol=1e-9)
    np.testing.assert_allclose(found["lead"], lead, atol=1e-9)
    parts = parts_of(found)
    np.testing.assert_allclose(parts.sum(axis=1), lead, atol=1e-9)
    assert list(parts) == list(rows)
    assert not parts.where(rows.isna(), 0).any(axis=None)


def test_a_column_in_which_the_centers_agree_has_no_part():
    rows = pd.DataFrame({"x": [0.0, 10] * 15, "y": [-1.0, 0, 1] * 10})
    model = AutoClustering(k=2, scaling="none", relevance="equal", outliers="keep").fit(rows)
    center = model.centers["y"].mean()
    found = model.explain(pd.DataFrame({"x": [0.0], "y": [center + 24]}))
    assert found["reasons"][0] == pytest.approx({"x": 26 - 24, "y": 0}, abs=0.05)


def test_a_price_has_a_part_of_its_own():
    model = fitted(maxSize=210)
    found, apart = model.explain(NEW), distances(model, NEW)
    parts = parts_of(found)
    np.testing.assert_allclose(parts.sum(axis=1), found["lead"], atol=1e-9)
    by_distance = picked(apart, found["runnerUp"]) - picked(apart, found["prediction"])
    np.testing.assert_allclose(parts[list(NEW)].sum(axis=1), by_distance, atol=1e-9)
    assert by_distance.min() < 0 < found["lead"].min() + 1e-9


def test_after_a_merge_the_runner_up_is_outside_the_cluster():
    model, (low, middle, high) = fitted(), by_spend(fitted())
    found, apart = model.merge([low, high], "ends").explain(NEW), distances(model, NEW)
    np.testing.assert_allclose(found["lead"], abs(apart[middle] - apart[[low, high]].min(axis=1)))
    assert (found["runnerUp"] + found["prediction"] == middle + 3).all()
    assert found["runnerUpName"].eq("ends").equals(found["clusterName"].ne("ends"))


def test_after_a_split_the_closer_call_gives_the_runner_up():
    model, rows = fitted(), NEW.dropna()
    split = model.split(shoppers(), 0)
    found, before = split.explain(rows), model.explain(rows)
    between = abs(np.diff(distances(split, rows)[[3, 4]])[:, 0])
    is_sibling = (before["prediction"] == 0).to_numpy(bool) & (between < before["lead"])
    assert is_sibling.any()
    np.testing.assert_allclose(found["lead"], np.where(is_sibling, between, before["lead"]))
    assert (found["runnerUp"] + found["prediction"])[is_sibling].eq(7).all()


@pytest.mark.parametrize("is_edited", [False, True])
def test_the_parts_of_a_mixture_sum_to_the_log_odds(is_edited):
    model = fitted(method="mixture")
    model = model.split(shoppers(), 0) if is_edited else model
    found = model.copy().setProbabilityCol("odds").explain(NEW)
    parts = parts_of(found)
    assert list(parts) == [*NEW, "(cluster size)"]
    np.testing.assert_allclose(parts.sum(axis=1), found["lead"], atol=1e-9)
    assert found["lead"].min() >= 0
    assert not parts[list(NEW)].where(NEW.isna(), 0).any(axis=None)
    # A piece has only a share of its class's odds, so it is compared with its sibling alone.
    is_piece = found[["prediction", "runnerUp"]].ge(3)
    found = found[(is_piece.all(axis=1) | ~is_piece.any(axis=1)) & (found["lead"] < 100)]
    odds = pd.DataFrame(np.stack(found["odds"]))
    expected = np.log(picked(odds, found["prediction"]) / picked(odds, found["runnerUp"]))
    assert len(found) > 100
    np.testing.assert_allclose(found["lead"], expected, atol=1e-6)


def test_after_many_edits():
    found = edited().explain(NEW)
    assert (found["runnerUp"] != found["prediction"]).all()
    assert set(found["runnerUp"]) <= set(edited().names)
    np.testing.assert_allclose(parts_of(found).sum(axis=1), found["lead"], atol=1e-9)


def test_an_outlier_is_told_its_columns_and_an_empty_row_nothing():
    rows = shoppers(4, 1).assign(lead=1)
    rows.loc[1, "visits"], rows.loc[2] = 1e4, None
    model = AutoClustering(k=3, outliers=0.02, outlierCol="out").fit(shoppers())
    found = model.explain(rows)
    assert found["outlierReasons"].notna().tolist() == [False, True, False, False]
    assert found["outlierReasons"][1]["visits"] > 0.99
    assert sum(found["outlierReasons"][1].values()) == pytest.approx(1)
    assert found.loc[2, ["runnerUp", "lead_2", "reasons"]].isna().all()
    assert list(model.explain(rows[:0])) == list(found)


def test_the_reasons_are_dicts_that_can_be_spread_joined_and_saved(tmp_path):
    found = fitted().explain(NEW)
    dicts = found["reasons"].tolist()
    assert type(found.iloc[0]["reasons"]) is dict
    assert found["reasons"].struct.explode().to_dict("records") == dicts
    joined = pd.concat([found[:9], found[9:]]).sort_values("lead").sort_index()
    joined.to_parquet(tmp_path / "found.parquet")
    saved = pd.read_parquet(tmp_path / "found.parquet")
    assert saved["reasons"].tolist() == dicts
    assert saved["outlierReasons"].isna().equals(found["outlierReasons"].isna())
    assert str(dicts[0]) in found.to_csv()
    assert "{'spend': " in repr(found["reasons"])


def test_one_cluster_has_no_runner_up():
    with pytest.raises(ValueError, match="one cluster"):
        AutoClustering(k=1).fit(shoppers(50)).explain(NEW)
