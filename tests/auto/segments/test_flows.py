from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline

from sparkproto import KMeans, TableEncoder, migration, open_table
from tests.segments_support import edited, fitted, shoppers

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")


def month(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": random.choice(300, 220, replace=False) + 2**60})
    rows["prediction"] = pd.array(random.integers(3 + seed, size=220), "Int32")
    rows["spend"] = random.integers(100, size=220).astype(float)
    return rows.assign(**rows[["prediction", "spend"]].mask(random.random((220, 2)) < 0.05))


@pytest.fixture(params=["pandas", pytest.param("spark", marks=pytest.mark.spark)])
def held(request):
    if request.param == "pandas":
        return lambda rows: rows
    spark = request.getfixturevalue("spark")
    kinds = {"i": "long", "f": "double", "O": "string"}

    def frame(rows):
        schema = ", ".join(f"{name} {kinds[own.kind]}" for name, own in rows.dtypes.items())
        cells = [[None if v is pd.NA else v for v in row] for row in rows.astype(object).to_numpy()]
        return spark.createDataFrame(cells, schema)

    return frame


def test_migration_equals_a_join_done_by_hand(held):
    before, after = month(0), month(1)
    found = migration(held(before), held(after), "id", ["spend"])
    old, new = (
        {
            r.id: ("(no cluster)" if r.prediction is pd.NA else r.prediction, r.spend)
            for r in t.itertuples()
        }
        for t in (before, after)
    )
    expected = {}
    for key in old.keys() | new.keys():
        (source, was), (target, now) = old.get(key, ("(new)", 0)), new.get(key, ("(lost)", 0))
        expected[source, target] = expected.get((source, target), 0) + np.nan_to_num([1, was, now])
    lines = found.flows.itertuples(index=False)
    assert {line[:2]: [*line[2:]] for line in lines} == {k: v.tolist() for k, v in expected.items()}
    assert found.table.index.tolist() == [0, 1, 2, "(no cluster)", "(new)"]
    assert found.table.columns.tolist() == [0, 1, 2, 3, "(no cluster)", "(lost)"]
    assert all(found.table.loc[pair] == figures[0] for pair, figures in expected.items())
    common = old.keys() & new.keys()
    assert found.moved == pytest.approx(np.mean([old[key][0] != new[key][0] for key in common]))
    assert (found.new, found.lost) == (len(new) - len(common), len(old) - len(common))


@pytest.mark.parametrize(
    "held",
    ["pandas", pytest.param("spark", marks=[pytest.mark.slow, pytest.mark.spark])],
    indirect=True,
)
def test_a_bad_key_is_refused(held):
    rows = month(0)
    for before, after, cause in [
        (pd.concat([rows, rows[:1]]), rows, "'id' repeats in the earlier table"),
        (rows, pd.concat([rows, rows[:1]]), "'id' repeats in the later table"),
        (rows, rows.assign(id=[np.nan, *range(219)]), "missing in some rows of the later"),
        (rows, rows.astype({"id": str}), "of one type"),
        (rows, rows.drop(columns="id"), "'id' does not exist"),
        (rows, rows.drop(columns="prediction"), "no column of clusters"),
    ]:
        with pytest.raises(ValueError, match=cause):
            migration(held(before), held(after), "id")


def test_names_come_first_and_a_key_may_have_several_columns():
    before = pd.DataFrame({"a": [1, 1], "b": [*"xy"], "prediction": [0, 1], "clusterName": [*"pq"]})
    after = before.assign(prediction=[1, 0])
    assert migration(before, after, ["a", "b"]).table.to_dict() == {
        "p": {"p": 1, "q": 0},
        "q": {"p": 0, "q": 1},
    }
    assert migration(before, after, ["a", "b"], clusterCol="prediction").moved == 1
    for empty in (migration(before[:0], after, "b"), migration(before, after[:0], "b")):
        assert np.isnan(empty.moved)
        assert empty.new + empty.lost == 2
        assert "No row is in both" in empty.html


def test_the_page_has_a_table_and_a_picture_and_text_stays_text():
    names = {0: "<script>&", 1: "b", 2: "c", 3: "d"}
    before, after = (t.assign(clusterName=t["prediction"].map(names)) for t in (month(0), month(1)))
    found = migration(before, after, "id", ["spend"])
    page = found._repr_html_()
    assert "<script" not in found.html
    assert "<td>&lt;script&gt;&amp;</td>" in page
    picture = ElementTree.fromstring(page[page.index("<svg") : page.index("</svg>") + 6])
    assert len(picture.findall("path")) == len(found.flows)
    assert [text.text for text in picture.iter("text")] == [
        *found.table.index,
        *found.table.columns,
    ]
    heights = np.array([float(bar.get("height")) for bar in picture.iter("rect")])
    sizes = np.r_[found.table.sum(axis=1), found.table.sum()]
    np.testing.assert_allclose(heights / heights.sum(), sizes / sizes.sum(), atol=1e-3)


def test_compare_equals_a_crosstab(held):
    rows = shoppers(300, 1, 0.1).dropna(how="all").fillna({"plan": pd.NA})
    found = fitted().compare(edited(), held(rows))
    expected = pd.crosstab(
        fitted().transform(rows)["prediction"], edited().transform(rows)["clusterName"]
    )
    assert found.table.to_dict() == expected.to_dict()
    assert fitted().names[0] in found.html


def test_compare_ignores_how_the_clusters_are_numbered():
    rows, model = shoppers(), fitted()
    sizes = model.profile(rows)["rows"]
    assert model.compare(model.merge([0, 1]), rows).moved == sizes[[0, 1]].min() / len(rows)
    stages = [TableEncoder(featuresCols=["spend", "visits"]), KMeans(k=3, seed=5)]
    assert model.compare(Pipeline(stages=stages).fit(rows), rows).moved < 0.02
    assert model.compare(model, model.transform(rows)).moved == 0


@pytest.mark.parametrize(
    "is_large", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.spark])]
)
def test_the_keys_of_files_keep_their_spelling(is_large, tmp_path, request, monkeypatch):
    spark = request.getfixturevalue("spark") if is_large else None
    (tmp_path / "a.csv").write_text("id,cluster,spend\n007,0,1.5\n7,1,2\n8,1,4\n")
    (tmp_path / "b.csv").write_text("id,cluster,spend\n7,1,3\n8,0,5\n9,0,6\n")
    before = open_table(tmp_path / "a.csv", spark)
    if is_large:
        monkeypatch.setattr("sparkproto.io.opening.DRIVER_BYTES", 0)
    after = open_table(tmp_path / "b.csv", spark)
    assert after.is_small != is_large
    assert migration(before, after, "id", ["spend"]).flows.to_numpy().tolist() == [
        [0, "(lost)", 1, 1.5, 0],
        [1, 0, 1, 4, 5],
        [1, 1, 1, 2, 3],
        ["(new)", 0, 1, 0, 6],
    ]
