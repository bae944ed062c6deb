import pandas as pd
import pytest

from sparkproto import AutoClustering, AutoClusteringModel, load_scorer, report
from sparkproto.auto.segments.names import _suggested
from tests.segments_support import by_spend, fitted, shoppers
from tests.support import ROOT, cells, save_locally

ODD = '<b>O\'Neil & "Co" \\ ${x} é'


def test_a_suggested_name_says_what_sets_the_cluster_apart():
    model = fitted()
    low, middle, high = (model.names[number] for number in by_spend(model))
    assert "low spend" in low
    assert "high visits" in middle
    assert "high spend" in high
    assert "clusterName" not in model.transform(shoppers(5))


def test_no_two_suggested_names_are_alike():
    traits = {0: ["a", "b", "c"], 1: ["b", "a"], 2: ["d"], 3: ["d"], 4: []}
    names = ["a, b, c", "b, a", "d (2)", "d (3)", "average"]
    assert list(_suggested(traits).values()) == names


def test_names_reach_the_rows_the_report_and_the_saved_model(tmp_path, no_pictures):
    model, rows = fitted().withNames({1: ODD}), shoppers(30, missing=0.2)
    rows.iloc[0] = None
    assert model.names == fitted().names | {1: ODD}
    assert fitted().getNameCol() is None
    save_locally(model, str(tmp_path / "m"))
    loaded = AutoClusteringModel.read().local().load(str(tmp_path / "m"))
    for found in (loaded.transform(rows), load_scorer(tmp_path / "m").predict(rows)):
        expected = [None, *(model.names[n] for n in found["prediction"][1:])]
        assert cells(found["clusterName"]) == expected
    for shown in (loaded.report(), report(loaded, rows)):
        assert shown.summary["names"] == list(model.names.values())
        assert "&lt;b&gt;O" in shown.html
        assert ODD in repr(shown)


def test_names_follow_their_clusters_through_an_alignment():
    old = fitted().withNames(dict(zip(by_spend(fitted()), ["low", "middle", "high"], strict=True)))
    new = AutoClustering(k=3, seed=1).fit(shoppers(seed=1, shares=(0.2, 0.3, 0.5)))
    new = new.withNames({by_spend(new)[2]: "top"}).alignedTo(old)
    assert [new.names[number] for number in by_spend(new)] == ["low", "middle", "top"]


@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        ({3: "x"}, ValueError, "no cluster 3 to name; the clusters are 0, 1, 2"),
        ({"0": "x"}, ValueError, "no cluster '0'"),
        ({0: " "}, ValueError, "must be some text"),
        ({0: 7}, ValueError, "must be some text"),
        (["a", "b"], TypeError, "must be a dict"),
    ],
)
def test_bad_names_are_refused(names, error, message):
    with pytest.raises(error, match=message):
        fitted().withNames(names)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_model_can_be_named_and_refitted(version):
    folder = ROOT / "tests" / "fixtures" / f"format{version}" / "CommandOutput"
    model = AutoClusteringModel.read().local().load(str(folder)).withNames({0: "first"})
    rows = pd.read_csv(folder / "rows.csv").drop(columns=["distance", "outlier"], errors="ignore")
    labels = rows.pop("cluster")
    assert model.names[1] == "cluster 1"
    for call in (model.drift, model.update):
        with pytest.raises(ValueError, match="refit it on a whole table first"):
            call(rows)
    new = model.refit(rows)
    assert new.transform(rows)["cluster"].astype(float).equals(labels.astype(float))
    assert new.names[0] == "first"
    assert not new.drift(rows).drifted
