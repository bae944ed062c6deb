"""A saved analysis gives away no row of a small cluster, by its center or by a difference."""

import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering, GroupedClustering
from tests.support import load_locally

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
#: Three directors in a row, so that the middle one is their spatial median.
DIRECTORS = [[146_123.45, 57.1], [150_234.56, 60.2], [159_345.67, 65.9]]


def staff(rows=40, seed=0):
    random = np.random.default_rng(seed)
    senior = np.arange(rows) % 2
    salary = random.normal(31_000 + 40_000 * senior, 4000).round(2)
    table = pd.DataFrame({"salary": salary, "age": random.normal(30 + 25 * senior, 4).round(1)})
    table.iloc[:3] = DIRECTORS
    return table


def saved(model, folder):
    model.write().overwrite().local().save(str(folder / "m"))
    return load_locally(folder / "m")


def gap_to_a_salary(model, table):
    return np.abs(np.subtract.outer([*model.centers["salary"]], [*table["salary"]])).min(axis=1)


@pytest.mark.parametrize("step", ["fit", "refit", "split", "refit of a split"])
def test_a_center_is_not_the_row_in_the_middle_of_its_cluster(step, tmp_path):
    table = staff()
    model = AutoClustering(k=2 if "split" in step else "auto", method="kspatialmedians").fit(table)
    if "split" in step:
        model = model.split(table, model.centers["salary"].idxmax())
    if "refit" in step:
        model = model.refit(table)
    model = saved(model, tmp_path)
    assert 3 in model.report().summary["clusterSizes"]
    assert 5 < abs(model.centers["salary"].max() - DIRECTORS[1][0]) < 200


def test_nor_is_the_median_of_one_column():
    table = staff(46)[3:]
    model = AutoClustering(featuresCols=["salary"]).fit(table)
    assert sorted(model.report().summary["clusterSizes"]) == [21, 22]
    assert gap_to_a_salary(model, table).min() > 1


def test_a_value_that_five_rows_share_stays_the_center():
    table = pd.DataFrame({"x": [10.0] * 5 + [11, 14]})
    model = AutoClustering(k=1, outliers="keep").fit(table)
    assert model.centers["x"].tolist() == pytest.approx([10])


@pytest.mark.parametrize("rows", [2, 10])
def test_an_update_that_forgets_all_does_not_copy_a_row(rows):
    model = AutoClustering(k=2, featuresCols=["salary"], method="kmedians").fit(staff()[3:])
    batch = staff(3 + rows, seed=1)[3:]
    assert gap_to_a_salary(model.update(batch, decay=0), batch).min() > 1


def test_the_figures_of_a_large_cluster_do_not_give_those_of_a_small_one(tmp_path):
    table = staff(84).iloc[[0, 1, 2, *range(4, 84, 2)]].reset_index(drop=True)
    table["illness"] = ["gout", "gout", "none", *["none", "gout"] * 20]
    other = table.assign(illness=["none", "none", "gout", *table["illness"][3:]])
    estimator = AutoClustering(k=2, explainCols=["illness"], outliers="keep")
    found = [saved(estimator.fit(own), tmp_path)._findings.clusters for own in (table, other)]
    assert sorted(cluster["size"] for cluster in found[0]) == [3, 40]
    assert found[0] == found[1]


def test_the_bounds_of_a_merged_median_are_not_the_values_of_rows(tmp_path):
    debt = np.random.default_rng(0).lognormal(8, 2, 121).round(2)
    model = AutoClustering(k=3, explainCols=["debt"]).fit(staff(121).assign(debt=debt))
    for pair in ([0, 1], [0, 2], [1, 2]):
        table = saved(model.merge(pair), tmp_path).report().table.query("column == 'debt'")
        assert set(table["statistic"]) == {"median"}
        assert not np.isin(table[["value", "low", "high"]].astype(float), debt).any()


def test_a_group_of_a_few_rows_gets_no_model():
    table = staff().assign(site=["board"] * 3 + ["works"] * 37)
    groups = GroupedClustering(AutoClustering(), ["site"]).fit(table).groups.set_index("site")
    assert groups["status"].to_dict() == {"board": "skipped", "works": "fitted"}
    assert "would give away" in groups["reason"]["board"]
