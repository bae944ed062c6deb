"""Numbers that label something keep their spelling, since the file tells 1.10 from 1.1."""

import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.io import opening
from tests.io.saving import saved

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore")]
PAIRS = [("1.1", "1.10"), ("01", "1"), ("2,1", "2,10"), ("1", "1.0"), ("1e3", "1000")]
CASES = [(pair, False) for pair in PAIRS]
CASES.append(pytest.param(PAIRS[0], True, marks=[pytest.mark.slow, pytest.mark.spark]))


def written(folder, labels):
    rows = [f"{label};{100 * at + x}" for at, label in enumerate(labels) for x in [0, 1, 9, 10] * 3]
    return saved(folder, "t.csv", "\n".join(["version;x", *rows]))


def scored(model, table, folder):
    model.transform(table).write(str(folder / "scored"))
    return pd.read_parquet(folder / "scored")


@pytest.fixture
def opened(request, monkeypatch, tmp_path, labels, is_large):
    if is_large:
        monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    spark = request.getfixturevalue("spark") if is_large else None
    return lambda: sp.open_table(written(tmp_path, labels), spark)


@pytest.mark.parametrize(("labels", "is_large"), CASES)
def test_as_the_levels_of_a_category(tmp_path, opened, labels):
    analysis = sp.AutoClustering(k=2, featuresCols=["version"], kinds={"version": "category"})
    model = analysis.fit(opened())
    assert sorted(model.centers["version"]) == sorted(labels)
    rows = scored(model, opened(), tmp_path)
    assert rows.groupby("version")["prediction"].mean().sort_values().tolist() == [0, 1]


@pytest.mark.parametrize(("labels", "is_large"), CASES)
def test_as_the_keys_of_groups(tmp_path, opened, labels):
    inner = sp.KMeans(featuresCols=["x"])
    model = sp.GroupedClustering(inner, "version", distanceCol="distance").fit(opened())
    assert sorted(model.groups["version"]) == sorted(labels)
    assert (scored(model, opened(), tmp_path)["distance"] < 1).all()


def test_as_a_category_within_groups(tmp_path):
    rows = [f"{shop},{version}" for shop in "ab" for version in ["1.1", "1.10"] * 6]
    table = sp.open_table(saved(tmp_path, "t.csv", "\n".join(["shop,version", *rows])))
    inner = sp.AutoClustering(k=2, categoricalCols=["version"])
    model = sp.GroupedClustering(inner, "shop").fit(table)
    assert sorted(model.modelFor("a").centers["version"]) == ["1.1", "1.10"]


def test_in_a_frame_only_if_they_are_declared(tmp_path):
    path = written(tmp_path, ["1.1", "1.10"])
    assert {*sp.read_table(path, categoricalCols=["version"])["version"]} == {"1.1", "1.10"}
    assert {*sp.read_table(path)["version"]} == {1.1}


def test_plain_whole_numbers_stay_numbers(tmp_path):
    table = sp.open_table(written(tmp_path, ["2", "10"]))
    model = sp.GroupedClustering(sp.KMeans(featuresCols=["x"]), "version").fit(table)
    assert model.groups["version"].tolist() == [2, 10]
