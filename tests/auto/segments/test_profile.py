import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkproto import AutoClustering, LeftOutWarning
from sparkproto.auto.segments import words
from tests.segments_support import by_spend, fitted, shoppers


def test_the_totals_are_those_of_a_group_by():
    rows = shoppers(missing=0.1).assign(w=np.arange(600) % 3 + 0.5, revenue=np.arange(600.0))
    rows.loc[:9, "revenue"] = -999
    rows.loc[10, ["spend", "visits", "noise", "plan"]] = None
    model = AutoClustering(k=3, weightCol="w", excludeCols=["revenue"], missingValues=[-999])
    model = model.fit(rows)
    with pytest.warns(LeftOutWarning, match="1 row without a value"):
        found = model.profile(rows, totals=["revenue", "Spend"])
    labels, w = model.transform(rows)["prediction"], rows["w"]
    np.testing.assert_array_equal(found["rows"], w.groupby(labels).size())
    np.testing.assert_allclose(found["share"], w.groupby(labels).sum() / w.drop(10).sum())
    for name, values in (("revenue", rows["revenue"].replace(-999, 0)), ("Spend", rows["spend"])):
        sums = (values * w).groupby(labels).sum()
        np.testing.assert_allclose(found[f"{name} total"], sums)
        np.testing.assert_allclose(found[f"{name} share"], sums / sums.sum())


def test_the_telling_words_are_those_that_one_cluster_uses():
    model, rows, random = fitted(), shoppers(), np.random.default_rng(0)
    low, _, high = by_spend(model)
    own = model.transform(rows)["prediction"].map({low: "too DEAR, it's dear", high: "größe 42"})
    filler = [" ".join(random.choice(["the", "shop", "was", "fine", "ok"], 3)) for _ in own]
    rows["comment"] = (own.fillna("") + "! " + filler).mask(random.random(600) < 0.3)
    found = model.profile(rows, words=["comment"])["comment words"]
    assert found[by_spend(model)].tolist() == ["dear, it's, too", "", "größe"]


def test_a_count_of_words_stays_bounded_and_keeps_the_common_ones(monkeypatch):
    monkeypatch.setattr(words, "_MOST_CELLS", 40)
    texts = [f"unique{n} {'cheap' if n % 50 else 'rare'}" for n in range(2000)]
    table = pa.table({"place": [int(n % 50 == 0) for n in range(2000)], "text": texts})
    count = words.count_words(2, table.to_batches(100))
    assert len(count.words) == 20
    assert count.telling() == [["cheap"], ["rare"]]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"totals": ["profit"]}, "totals 'profit' does not exist"),
        ({"words": ["comment"]}, r"words 'comment' does not exist .* city\)"),
        ({"totals": ["plan"]}, "does not read 'plan' as a number"),
        ({"totals": ["city"]}, "'Oslo', which is not a number"),
    ],
)
def test_a_column_that_cannot_be_profiled_is_named(asked, message):
    with pytest.raises(ValueError, match=message):
        fitted().profile(shoppers(20).assign(city="Oslo"), **asked)


@pytest.mark.parametrize("method", ["profile", "rules", "drift", "refit", "update"])
def test_a_missing_column_or_an_empty_table_is_refused(method):
    call = getattr(fitted(), method)
    with pytest.raises(ValueError, match="'visits' does not exist"):
        call(shoppers(20).drop(columns="visits"))
    with pytest.raises(TypeError, match="DataFrame"):
        call([1, 2])
    if method != "update":
        with pytest.raises(ValueError, match="no rows"):
            call(shoppers(0))
    if method not in ("update", "drift"):
        with pytest.raises(ValueError, match="no row has a value"):
            call(pd.DataFrame(None, range(3), list(shoppers(0))))
