import json

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle

from sparkproto import AutoClustering, AutoClusteringModel, load_scorer
from tests.segments_support import by_spend, edited, fitted, shoppers
from tests.support import ROOT, load_locally, save_locally

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
TABLE, NEW = shoppers(missing=0.1), shoppers(1500, 1, 0.3).dropna(how="all")
OUTPUTS = {"distanceCol": "distance", "scoreCol": "score", "probabilityCol": "odds"}
METHODS = pytest.mark.parametrize(
    "params", [{}, pytest.param({"method": "mixture"}, marks=pytest.mark.slow)]
)


def scored(model, rows=NEW):
    return model.withNames().setParams(**OUTPUTS).transform(rows)


def clusters(model, rows=NEW):
    return model.transform(rows)["prediction"]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_no_other_row_changes_its_number_name_or_distance(seed):
    random = np.random.default_rng(seed)
    model = fitted(method=["mixture", "kspatialmedians", "kmedians", "kmeans"][seed % 4])
    for count in (*random.permutation([1, 2]).tolist(), 1):
        before, numbers = scored(model), sorted(model.names)
        chosen = random.choice(numbers, count, replace=False).tolist()
        new = model.merge(chosen) if chosen[1:] else model.split(TABLE, chosen[0])
        after, is_inside = scored(new), before["prediction"].isin(chosen)
        kept = ["prediction", "clusterName", "distance", "score"]
        pd.testing.assert_frame_equal(after[~is_inside][kept], before[~is_inside][kept])
        added = set(after["prediction"][is_inside])
        assert added == new.names.keys() - model.names.keys()
        assert (len(added), min(added)) == (3 - len(chosen), max(numbers) + 1)
        odds, old = np.stack(after["odds"]), np.stack(before["odds"])
        np.testing.assert_allclose(odds[:, [*added]].sum(axis=1), old[:, chosen].sum(axis=1))
        pd.testing.assert_frame_equal(scored(model)[kept], before[kept])
        model = new


def test_a_split_finds_the_groups_that_a_cluster_hides_and_names_them():
    model = AutoClustering(k=2).fit(shoppers())
    found = clusters(model, shoppers())
    mixed = pd.crosstab(found, clusters(fitted(), shoppers())).gt(50).sum(axis=1).idxmax()
    split = model.withNames({mixed: "rest"}).split(shoppers(), "rest")
    assert split.compare(fitted(), shoppers()).moved < 0.02
    assert split.names[2].startswith("rest: ")
    assert split.names[2] != split.names[3]
    assert (split.verdict, split.report().summary["stable"]) == ("groups", [True] * 3)
    sizes = clusters(split, shoppers()).value_counts()
    assert sizes[2] > sizes[3]


def test_pieces_are_named_in_the_words_of_their_columns_kind():
    rows = pd.DataFrame({"hour": [23, 0, 1, 11, 12, 13] * 10})
    model = AutoClustering(k=1, kinds={"hour": "cycle:24"}).fit(rows).withNames({0: "all"})
    first, second = sorted(model.split(rows, 0).names.values())
    assert first.startswith("all: hour near ")
    assert {round(float(name.split()[-1])) % 24 for name in (first, second)} == {0, 12}


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_merge_without_the_rows_gives_their_figures_or_none(is_loaded, tmp_path):
    model, rows = AutoClustering(k=4).fit(TABLE), TABLE
    if is_loaded:
        save_locally(model, tmp_path / "m")
        model = load_locally(tmp_path / "m")
    pair = by_spend(model)[-2:]
    joined, exact = model.merge(pair, "<top>"), model.merge(pair, "<top>", rows)
    found, expected = joined.report().summary, exact.report().summary
    for key in ("k", "names", "clusterNumbers", "clusterSizes", "clusterWeights", "groups"):
        assert found[key] == expected[key]
    assert found["categoryShares"]["plan"][-1] == pytest.approx(
        expected["categoryShares"]["plan"][-1]
    )
    assert "&lt;top&gt;" in joined.report().html
    assert "left out until" in joined.notes[-1]
    assert joined.ranking["effect"].isna().all()
    assert joined.notes[-1] not in joined.report(rows).summary["notes"]
    pd.testing.assert_frame_equal(joined.drift(NEW).shares, exact.drift(NEW).shares)
    assert joined.drift(NEW).misfits == model.drift(NEW).misfits
    save_locally(joined, tmp_path / "joined")
    again = load_locally(tmp_path / "joined")
    assert (again.report().summary["k"], again.notes[-1]) == (3, joined.notes[-1])
    assert joined.notes[-1] not in again.merge(by_spend(again)[:2], frame=rows).notes


@METHODS
def test_the_report_profile_rules_and_drift_follow(params):
    model = edited(**params)
    sizes = clusters(model, TABLE).value_counts().sort_index()
    assert model.report().summary["clusterSizes"] == sizes.tolist()
    assert model.profile(TABLE)["rows"].to_dict() == sizes.to_dict()
    assert model.centers.index.tolist() == sizes.index.tolist()
    assert set(model.rules(TABLE, 20)["name"]) == set(model.names.values())
    drift = model.drift(TABLE)
    np.testing.assert_allclose(drift.shares["observed"], drift.shares["expected"])


@METHODS
def test_edits_are_saved(params, tmp_path):
    model = edited(**params).copy().setParams(**OUTPUTS)
    save_locally(model, tmp_path / "m")
    save_locally(model.stages[-1], tmp_path / "stage")
    loaded, expected = load_locally(tmp_path / "m"), model.transform(NEW)
    for twin in (loaded, cloudpickle.loads(cloudpickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.transform(NEW), expected)
        pd.testing.assert_frame_equal(twin.update(NEW).centers, model.update(NEW).centers)
    served = load_scorer(tmp_path / "m").predict(NEW)
    pd.testing.assert_frame_equal(served, expected[served.columns])
    alone = load_locally(tmp_path / "stage").transform(model.stages[0].transform(NEW))
    assert alone["prediction"].equals(expected["prediction"])


def test_the_fixture_predicts_the_same():
    folder = ROOT / "tests" / "fixtures" / "edited"
    rows = pd.read_csv(folder / "rows.csv")
    model = AutoClusteringModel.read().local().load(str(folder / "model"))
    found = model.transform(rows.drop(columns=["prediction", "clusterName"]))
    assert found["clusterName"].tolist() == rows["clusterName"].tolist()
    assert found["prediction"].tolist() == rows["prediction"].tolist()


@METHODS
def test_edits_last_through_a_refit_and_an_update(params):
    model, later = edited(**params), shoppers(1200, 2, 0.1)
    for new in (model.refit(TABLE), model.refit(later), model.update(later, 0.5)):
        assert new.names == model.names
        assert (clusters(new) == clusters(model)).mean() > 0.85
    refit = model.refit(later)
    changed = (clusters(refit, later) != clusters(model, later)).mean()
    assert refit.report().summary["refit"]["relabelled"] == pytest.approx(changed)
    assert set(refit.alignment["status"]) == {"kept"}


@pytest.mark.parametrize("method", ["refit", "update"])
def test_the_pieces_follow_the_rows(method):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.repeat([0, 100, 110], 100) + random.normal(size=300)})
    model = AutoClustering(k=2, method="kmeans", outliers="keep", scaling="none").fit(rows)
    model = model.split(rows, model.centers["x"].idxmax())
    moved = getattr(model, method)(rows + 2).centers["x"] - model.centers["x"]
    np.testing.assert_allclose(moved, 2 if method == "refit" else 1)


def test_a_refit_drops_the_edits_of_a_cluster_that_is_gone():
    low, middle, high = by_spend(fitted())
    model = fitted().split(shoppers(), high).merge([middle, 3])
    rows = shoppers(800, 3)
    refit = model.refit(rows[clusters(fitted(), rows) != high])
    assert list(refit.names) == [low, 5]
    assert any("cluster 4 has no rows" in note for note in refit.notes)
    assert max(refit.split(rows, low).names) == 7


@METHODS
def test_no_call_changes_its_model(params):
    model = edited(**params).withNames()
    first, second = list(model.names)[:2]

    def state():
        return json.dumps(model.report().summary), model.toSql(), scored(model).to_json()

    before = state()
    model.merge([first, second], "both")
    model.merge([first, second], frame=TABLE)
    model.split(TABLE, first)
    model.refit(TABLE)
    model.update(NEW, 0.5, batchId=1)
    model.alignedTo(fitted()).withNames({})
    model.explain(NEW)
    model.compare(fitted(), NEW)
    model.report(TABLE, totals=["spend"], labels={"spend": "Spend"})
    assert state() == before


def test_an_edited_model_can_be_aligned():
    aligned = edited().alignedTo(fitted())
    assert sorted(aligned.names.values()) == sorted(edited().names.values())
    assert aligned.refit(TABLE).names == aligned.names
    assert edited().compare(aligned, NEW).moved == 0


@pytest.mark.slow
def test_a_small_cluster_of_a_sampled_table_is_split_on_its_own_rows():
    random = np.random.default_rng(0)
    x = np.repeat([0, 30, 34], [3000, 200, 100]) + random.normal(0, 0.3, 3300)
    rows = pd.DataFrame({"x": x, "y": np.where(x > 20, np.nan, random.normal(size=3300))})
    model = AutoClustering(k=2, sampleSize=200, outliers="keep", scaling="none").fit(rows)
    split = model.split(rows, model.centers["x"].idxmax())
    assert split.report().summary["clusterSizes"] == [3000, 200, 100]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda model: model.merge([0, 7]), "no cluster 7; the clusters are 0"),
        (lambda model: model.merge([0, "vip"]), "no cluster 'vip'"),
        (lambda model: model.merge([0, True]), "no cluster True"),
        (lambda model: model.merge([1, 1]), "two different clusters"),
        (lambda model: model.merge([0, 1, 2]), "merging all 3 clusters"),
        (lambda model: model.merge([0, 1], " "), "must be some text"),
        (lambda model: model.withNames({0: "a", 1: "a"}).merge(["a", 2]), "2 clusters are named"),
        (lambda model: model.split(TABLE, 3), "no cluster 3"),
        (lambda model: model.split(TABLE, 0, 1), "k must be at least 2"),
        (lambda model: model.split(TABLE[:12], 0), "2 pieces need at least 10"),
        (lambda model: model.split(TABLE[clusters(model, TABLE) != 0], 0), "has 0 rows here"),
        (lambda model: model.split(TABLE[clusters(model, TABLE) == 0], 0), "the whole table"),
        (lambda model: model.split(pd.concat([model.centers] * 20), 0), "only 1 distinct row"),
    ],
)
def test_a_bad_edit_is_refused(edit, cause):
    with pytest.raises(ValueError, match=cause):
        edit(fitted())
