"""A number and a name pass only to the same cluster, as the overlap of their members shows."""

import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering, AutoClusteringModel
from sparkproto.cli.main import main
from tests.segments_support import by_spend, customers, fitted, shoppers
from tests.support import public_table, save_locally

pytestmark = pytest.mark.filterwarnings("ignore")


def overlaps(old, new, table):
    """(old, new) the Jaccard index of the rows that the two models put in each cluster."""
    both = pd.crosstab(old.transform(table)["prediction"], new.transform(table)["prediction"])
    return both / (np.add.outer(both.sum(axis=1).to_numpy(), both.sum().to_numpy()) - both)


def named(model):
    return model.withNames({number: f"segment {number}" for number in model.names})


def assert_follows_the_members(old, new, table, least=0.5):
    found, kept = overlaps(old, new, table), set(old.names) & set(new.names)
    assert all(found.loc[number, number] > least for number in kept)
    assert set(found.index[found.max(axis=1) > 0.75]) <= kept
    assert {n for n, name in new.names.items() if name.startswith("segment")} == kept
    return kept


@pytest.mark.parametrize(
    ("columns", "day", "same"),
    [
        # On all the columns the clusters are unstable, so a fresh fit may find other ones.
        (None, "2011-11-30", range(1, 6)),
        (None, "2011-11-01", range(1, 6)),
        (["recency", "orders", "spend"], "2011-11-30", [5]),
    ],
)
def test_the_customers_of_a_shop(columns, day, same):
    estimator, later = AutoClustering(k=5, featuresCols=columns), customers(day)
    old = named(estimator.fit(customers("2011-10-31")))
    new = estimator.fit(later).alignedTo(old)
    assert len(assert_follows_the_members(old, new, later)) in same


def test_customers_whose_recency_comes_to_be_read_on_a_log_scale():
    estimator = AutoClustering(k=5, featuresCols=["recency", "orders", "spend"])
    october, november = (customers(day, returns=False) for day in ("2011-10-31", "2011-11-30"))
    old = named(estimator.fit(october))
    new = estimator.fit(november).alignedTo(old)
    logged = (model.report().summary["logScaledColumns"] for model in (old, new))
    assert ["recency" in names for names in logged] == [False, True]
    assert len(assert_follows_the_members(old, new, november)) < 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wine", "seeds", "olive", "dermatology", "segment", "penguins"])
@pytest.mark.parametrize("k", [3, 4, 6])
def test_other_tables(name, k):
    table = public_table(f"tables/{name}").drop(columns="label")
    old = named(AutoClustering(k=4).fit(table.sample(frac=0.6, random_state=1)))
    new = AutoClustering(k=k, seed=1).fit(table.sample(frac=0.6, random_state=2)).alignedTo(old)
    assert_follows_the_members(old, new, table, least=1 / 3)


def test_max_distance_and_alignment_after_a_save_too(tmp_path):
    old, table = named(fitted()), shoppers(seed=1)
    table.loc[table["spend"] > 190, "spend"] += 20
    new, top = AutoClustering(k=3).fit(table), by_spend(old)[2]
    assert not hasattr(new, "alignment")
    moved = new.alignedTo(old).alignment.set_index("cluster")["moved"]
    assert (moved.notna().all(), moved.idxmax()) == (True, top)
    save_locally(new.alignedTo(old, maxDistance=0.9 * moved[top]), tmp_path / "m")
    loaded = AutoClusteringModel.read().local().load(str(tmp_path / "m"))
    changed = loaded.alignment.query("status != 'kept'")
    assert changed[["cluster", "status"]].to_numpy().tolist() == [[top, "gone"], [3, "new"]]
    assert "spend" in loaded.names[3]
    with pytest.raises(TypeError, match="maxDistance="):
        new.alignedTo(old, 0.5)


def test_a_refit_passes_no_name_to_a_center_that_moved_into_another_cluster():
    def table(*centers):
        return pd.DataFrame({"x": np.add.outer(centers, np.linspace(-1, 1, 40)).ravel()})

    old = AutoClustering(k=2, method="kmeans", outliers="keep").fit(table(0, 10))
    low, high = old.centers["x"].sort_values().index
    later = pd.concat([table(8, 8, 8, 40), pd.DataFrame({"x": [0.0]})])
    new = old.withNames({low: "low", high: "high"}).refit(later)
    near, far = new.centers["x"].sort_values().index
    assert (new.names[near], far) == ("high", 2)
    assert any(f"cluster {low} has no rows" in note for note in new.notes)


def test_the_command_calls_the_halves_of_a_cluster_new(tmp_path, capsys, no_pictures):
    x = np.add.outer([-3, 3, 40], np.linspace(-1, 1, 20)).ravel()
    pd.DataFrame({"x": x}).to_csv(tmp_path / "t.csv", index=False)
    run = [
        "cluster",
        str(tmp_path / "t.csv"),
        "--outliers",
        "keep",
        "--method",
        "kmeans",
        "--output",
    ]
    assert main([*run, str(tmp_path / "a"), "--k", "2"]) == 0
    assert main([*run, str(tmp_path / "b"), "--k", "3", "--align-to", str(tmp_path / "a")]) == 0
    before, after = (pd.read_csv(tmp_path / name / "rows.csv")["cluster"] for name in "ab")
    assert (set(after[:40]), set(after[40:])) == ({2, 3}, set(before[40:]))
    assert "new: 2 and 3; gone:" in capsys.readouterr().out
