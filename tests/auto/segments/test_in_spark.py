"""A Spark frame gives what a pandas frame gives, on the driver and on the executors."""

import numpy as np
import pandas as pd
import pytest

from tests.segments_support import fitted, shoppers


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["64", "0"])
def test_every_call_agrees_with_pandas(spark, budget, request):
    spark.conf.set("spark.sparkproto.localBudgetMB", budget)
    request.addfinalizer(lambda: spark.conf.unset("spark.sparkproto.localBudgetMB"))
    model = fitted().withNames({0: 'O\'Neil "${x}"'})
    rows = shoppers(400, 1, 0.1).assign(revenue=np.arange(400))
    rows["comment"] = np.where(rows["spend"] > 190, "Dear shop", "shop")
    frame = spark.createDataFrame(
        rows.astype(object).where(rows.notna(), None).to_numpy().tolist(), list(rows)
    )
    for call in (
        lambda table: model.profile(table, ["revenue"], ["comment"]),
        lambda table: model.rules(table).replace(r" (OR|AND NOT) isnan\(\w+\)", "", regex=True),
        lambda table: model.drift(table).columns,
        lambda table: model.update(table, 0.5).centers,
        lambda table: model.refit(table).centers,
    ):
        pd.testing.assert_frame_equal(call(frame), call(rows), atol=1e-6)
    assert not model.rules(frame)["condition"].str.contains("isnan").any()
    names = [row[0] for row in model.transform(frame).select("clusterName").collect()]
    assert names == model.transform(rows)["clusterName"].tolist()


@pytest.mark.slow
def test_a_split_and_its_explanation(spark):
    rows = shoppers(300, 1, 0.1).assign(id=range(300))
    rows.loc[0, "visits"], rows.loc[1, ["spend", "visits", "noise", "plan"]] = 1e4, None
    cells = rows.astype(object).where(rows.notna(), None).to_numpy().tolist()
    frame = spark.createDataFrame(cells, list(rows))
    with pytest.warns(UserWarning, match="1 row has no value"):
        in_spark, in_pandas = (fitted(outliers=0.01).split(own, 0) for own in (frame, rows))
    pd.testing.assert_frame_equal(in_spark.centers, in_pandas.centers)
    model = in_spark.merge([1, 3], "joined")
    found, expected = model.explain(frame).orderBy("id").collect(), model.explain(rows)
    assert found[0]["outlierReasons"]["visits"] > 0.99
    for name in expected.columns[5:]:
        own = [None if pd.isna(cell) else cell for cell in expected[name]]
        assert [row[name] for row in found] == [pytest.approx(cell) for cell in own]
