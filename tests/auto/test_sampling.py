"""An analysis that learns from a sample, against one on all the rows and against `transform`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto.spark import session
from tests.support import blobs

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")
ROWS = 30_000
MARKED = {"k": 3, "distanceCol": "distance", "outlierCol": "outlier", "sampleSize": 2000}


def customers(rows=ROWS):
    """Three groups in order, with a counter, holes, an empty row and a few typos."""
    random, group = np.random.default_rng(0), np.arange(rows) * 3 // rows
    x = blobs(rows, 3, k=3, missing=0.03)[np.argsort(np.arange(rows) % 3, kind="stable")]
    plan = np.array(["basic", "plus", "pro"])[(group + (random.random(rows) < 0.2)) % 3]
    table = pd.DataFrame(x, columns=["a", "b", "c"]).assign(plan=plan, n=np.arange(rows))
    table["typed"] = (table["a"] + random.normal(size=rows)).map("{:.2f}".format, "ignore")
    table.loc[100:103, "b"] = [4e3, -5e3, 7e4, 9e5]
    table.loc[7, ["a", "b", "c", "plan", "typed"]] = None
    return table


@pytest.fixture(params=["pandas", pytest.param("spark", marks=pytest.mark.spark)])
def given(request, tmp_path_factory):
    def in_spark(table):
        folder = tmp_path_factory.mktemp("rows")
        for part, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
            table.iloc[rows].to_parquet(folder / f"{part}.parquet", index=False)
        return request.getfixturevalue("spark").read.parquet(str(folder))

    return in_spark if request.param == "spark" else lambda table: table


def assert_exact(summary, scored, weights=1.0):
    scored = scored.assign(weight=weights).dropna(subset="prediction")
    by_cluster = scored.groupby("prediction")["weight"]
    assert summary["clusterSizes"] == by_cluster.count().tolist()
    assert summary["clusterWeights"] == pytest.approx(by_cluster.sum().tolist())
    assert summary["cost"] == pytest.approx((scored["distance"] * scored["weight"]).sum())
    assert summary["numOutliers"] == scored["outlier"].sum() >= 4
    assert (summary["rows"], summary["rowsLeftOut"]) == (ROWS, 1)
    assert summary["sampledRows"] == pytest.approx(2000, rel=0.2)


def test_the_totals_are_exact_and_the_rest_is_as_on_all_the_rows(given):
    table = customers().assign(w=np.resize([1.0, 2.0, 0.5], ROWS))
    table.loc[ROWS - 1, "plan"] = "trial"
    model = sp.AutoClustering(weightCol="w", **MARKED).fit(given(table))
    whole = sp.AutoClustering(weightCol="w", k=3, sampleSize="all").fit(table)
    summary, scored = model.report().summary, model.transform(table)
    assert_exact(summary, scored, table["w"])
    assert model.stages[-1].summary.clusterSizes == summary["clusterSizes"]
    pd.testing.assert_frame_equal(model.columns, whole.columns)
    assert model.columns.loc["n", "reason"] == "identifier"
    assert model.stages[0].categories == whole.stages[0].categories
    assert "trial" in model.stages[0].categories["plan"]
    labels = (rows["prediction"].fillna(-1) for rows in (scored, whole.transform(table)))
    assert adjusted_rand_score(*labels) > 0.985
    effects = (found.ranking.set_index("feature")["effect"] for found in (model, whole))
    assert next(effects).sub(next(effects)).abs().max() < 0.04
    assert sum("1 row has no value" in note for note in model.notes) == 1
    assert summary["worstOutliers"][0]["value"] == 9e5
    assert summary["worstOutliers"][0]["row"] in (104, None)
    assert any("come from a sample" in line for line in model.report().lines)
    assert whole.report().summary["sampledRows"] is None


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("a", np.inf, "'a' has 1 row with an infinite value"),
        pytest.param("w", -1.0, "'w' is negative in 1 row", marks=pytest.mark.slow),
    ],
)
def test_a_bad_cell_in_the_last_partition_is_refused(given, column, cell, message):
    table = customers().assign(w=1.0)
    table.loc[ROWS - 1, column] = cell
    with pytest.raises(ValueError, match=message):
        sp.AutoClustering(weightCol="w", kinds={"a": "number"}, **MARKED).fit(given(table))


@pytest.mark.slow
def test_infinity_in_the_last_partition_of_an_unnamed_column_is_missing(given):
    table = customers()
    table.loc[ROWS - 1, "a"] = np.inf
    model = sp.AutoClustering(**MARKED).fit(given(table))
    assert any("'a' holds infinity among its numbers" in note for note in model.notes)
    found = model.transform(given(table[-9:]))
    found = found if isinstance(found, pd.DataFrame) else found.toPandas()
    holed = model.transform(table[-9:].replace(np.inf, np.nan))
    assert sorted(found["prediction"]) == sorted(holed["prediction"])


@pytest.mark.parametrize("cell", ["0.5x", pytest.param("unknown", marks=pytest.mark.slow)])
def test_a_word_in_the_last_partition_is_drawn_and_read_as_missing(given, cell):
    table = customers()
    table.loc[ROWS - 1, "typed"] = cell
    notes = sp.AutoClustering(**MARKED).fit(given(table)).notes
    assert any(f"'typed' holds {cell!r} among its numbers" in note for note in notes)
    with pytest.raises(ValueError, match="1 cell that is not a number"):
        sp.AutoClustering(kinds={"typed": "number"}, **MARKED).fit(given(table))


def test_amounts_that_seldom_meet_in_the_sample_are_no_counter():
    table = customers().assign(amount=np.random.default_rng(1).integers(ROWS, size=ROWS))
    found = sp.AutoClustering(**MARKED).inspect(table)
    assert found.columns["role"][["n", "amount"]].tolist() == ["left out", "clustered"]
    mean = next(line for line in found.lines() if line.startswith("b ")).split()[3]
    assert float(mean) == pytest.approx(table["b"].mean(), rel=0.05)


def test_few_distinct_rows_are_not_taken_for_few_rows():
    cells = np.repeat(np.arange(12), np.arange(1, 13) * 400)
    table = pd.DataFrame(
        {"x": 10 * (cells // 4) + cells % 2, "y": 10 * (cells // 4) + cells % 4 // 2}
    )
    sampled, whole = (sp.AutoClustering(k=3, sampleSize=size).fit(table) for size in (2000, "all"))
    assert sampled.verdict == whole.verdict == "groups"
    centers = (model.centers.sort_values("x").to_numpy() for model in (sampled, whole))
    np.testing.assert_allclose(*centers, atol=0.02)


@pytest.mark.parametrize(
    "given", ["pandas", pytest.param("spark", marks=pytest.mark.slow)], indirect=True
)
def test_refit_report_and_rules_count_all_the_rows(given):
    table = customers()
    model, rows = sp.AutoClustering(**MARKED).fit(table[::20].drop(columns="n")), given(table)
    refitted = model.refit(rows)
    assert_exact(refitted.report().summary, refitted.transform(table))
    scored = model.transform(table)
    assert_exact(sp.report(model, rows).summary, scored)
    duckdb = pytest.importorskip("duckdb")
    numbers = scored.dropna(subset="prediction").astype({"typed": float})
    for rule in model.rules(rows, maxRules=3).itertuples():
        met = duckdb.query_df(numbers, "t", f"FROM t WHERE {rule.condition.replace('`', '')}").df()
        assert rule.precision == pytest.approx((met["prediction"] == rule.cluster).mean())


@pytest.mark.parametrize("rows", [pytest.param(ROWS // 20, marks=pytest.mark.slow), ROWS])
def test_a_frame_is_read_at_most_three_times_and_never_cached(spark, tmp_path, monkeypatch, rows):
    if not session.has_context(spark):
        pytest.skip("this session has no SparkContext")
    customers(rows).to_parquet(tmp_path / "rows.parquet")
    stored, seen = spark.read.parquet(str(tmp_path)), spark.sparkContext.accumulator(0)

    def counting(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    monkeypatch.setattr(type(stored), "persist", lambda *_: pytest.fail("it was cached"))
    frame = stored.mapInArrow(counting, stored.schema)
    model = sp.AutoClustering(**MARKED).fit(frame)
    assert seen.value == (3 if rows == ROWS else 2) * rows
    model.refit(frame)
    assert seen.value == (6 if rows == ROWS else 4) * rows
