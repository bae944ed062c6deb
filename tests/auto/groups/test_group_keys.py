"""A row finds its group's model, whatever the type of its key and whoever reads it."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkproto as sp
from sparkproto import AutoClustering, GroupedClustering, GroupedClusteringModel
from sparkproto.export.scorer import Scorer
from tests.cli.running import rows_of, run
from tests.types_support import with_settings

pytestmark = pytest.mark.usefixtures("no_pictures")
BIG = [10**17 + 1, 10**17 + 2]
DAYS = [datetime.date(2024, 1, 31), datetime.date(2024, 2, 1)]
TOKYO = pd.to_datetime(DAYS).tz_localize("Asia/Tokyo")
#: Each row lies next to a center of its own group, and about 90 or more from the other group's.
X = np.array([0, 1, 10, 11] * 3 + [100, 101, 110, 111] * 3, float)


def keyed(first, second):
    return pd.DataFrame({"key": pd.Series([first] * 12 + [second] * 12), "x": X})


def fitted(rows):
    return GroupedClustering(sp.KMeans(featuresCols=["x"]), "key", distanceCol="distance").fit(rows)


def assert_in_own_groups(rows):
    assert (rows["distance"] < 2).tolist() == [True] * len(X)


@pytest.mark.parametrize(
    "forms",
    [
        [(True, False), (1, 0), (1.0, 0.0), ("True", "false")],
        [(1, 2), (1.0, 2.0), ("01", "02"), (Decimal("1.00"), Decimal("2.00"))],
        [(0.1, 0.7), np.float32([0.1, 0.7]), ("0.10", "0.70"), (Decimal("0.1"), Decimal("0.7"))],
        [BIG, [*map(Decimal, BIG)], [*map(str, BIG)]],
        [("UK ", "FR"), ("UK", " FR")],
        [DAYS, pd.to_datetime(DAYS), map(str, DAYS), map(str, pd.to_datetime(DAYS)), TOKYO],
    ],
    ids=["flags", "whole", "fractions", "long", "spaces", "days"],
)
def test_a_key_in_another_type_is_the_same_key(forms):
    tables = [keyed(*form) for form in forms]
    for model in map(fitted, tables):
        for table in tables:
            assert_in_own_groups(model.transform(table))
            assert model.modelFor(table["key"].iloc[-1]).clusterCenters()[0][0] > 100


@pytest.mark.parametrize(
    "keys",
    [(True, False), pd.to_datetime(DAYS), ("01", "02"), ("UK ", "FR"), TOKYO, BIG],
    ids=["flags", "days", "zeros", "spaces", "zoned", "long"],
)
def test_keys_pass_between_pandas_and_the_command(tmp_path, keys):
    table, file, inner = keyed(*keys), tmp_path / "t.csv", AutoClustering(k=2, scaling="none")
    table.to_csv(file, index=False)
    GroupedClustering(inner, "key").fit(table).write().local().save(tmp_path / "model")
    run("predict", file, "--model", tmp_path / "model", "--output", tmp_path / "a")
    assert_in_own_groups(rows_of(tmp_path / "a"))
    run("cluster", file, "--by", "key", "--k", 2, "--scale", "none", "--output", tmp_path / "b")
    for rows in (table, pd.read_csv(file)):
        assert_in_own_groups(GroupedClusteringModel.load(tmp_path / "b").transform(rows))


def test_an_instant_is_one_key_in_every_zone(tmp_path):
    fitted(keyed(*TOKYO)).write().local().save(tmp_path / "model")
    in_utc = TOKYO.tz_convert("UTC")
    for keys in (in_utc, TOKYO.tz_convert("America/Lima"), map(str, in_utc)):
        assert_in_own_groups(sp.load_scorer(tmp_path / "model").predict(keyed(*keys)))


def test_texts_that_spell_one_number_stay_apart(tmp_path):
    table = keyed("1.1", "1.10")
    model = fitted(table)
    table.to_csv(tmp_path / "t.csv", index=False)
    model.transform(sp.open_table(tmp_path / "t.csv")).write(str(tmp_path / "r"), "parquet")
    assert_in_own_groups(pd.read_parquet(tmp_path / "r"))
    with pytest.warns(sp.LeftOutWarning, match="12 of 24 rows .* key = '1.20'"):
        found = fitted(keyed("1.1", "1.2")).transform(keyed("1.1", "1.20"))
    assert found["prediction"].isna().tolist() == [False] * 12 + [True] * 12


def test_a_key_that_could_be_that_of_two_groups_gets_neither():
    with pytest.warns(sp.LeftOutWarning, match="24 of 24 rows got no cluster"):
        assert fitted(keyed("01", "001")).transform(keyed(1, 1))["prediction"].isna().all()


def test_the_command_counts_the_rows_without_a_model(tmp_path, capsys):
    GroupedClustering(AutoClustering(k=2), "key").fit(keyed("a", "b")).write().local().save(
        tmp_path / "model"
    )
    keyed("a", "c").to_csv(tmp_path / "t.csv", index=False)
    run("predict", tmp_path / "t.csv", "--model", tmp_path / "model", "--output", tmp_path / "a")
    assert "12 of 24 rows got no cluster" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "given"), [(DAYS, (1, 2)), ((1, 2), DAYS), (("a", "b"), (1, 2)), ((1, 2), ([1], [2]))]
)
def test_a_key_that_cannot_be_converted_is_refused(keys, given):
    with pytest.raises(ValueError, match=r"column 'key' is .* cannot be read as the groups'"):
        fitted(keyed(*keys)).transform(keyed(*given))


def test_spark_refuses_the_type_of_a_key_or_an_input_before_any_job(spark):
    model = GroupedClustering(AutoClustering(k=2), "key").fit(keyed(*DAYS))
    for columns, name in (("1 AS key, 2 AS x", "key"), ("'' AS key, current_date() AS x", "x")):
        with pytest.raises(ValueError, match=f"column '{name}' is .* cannot be read as"):
            model.transform(spark.sql(f"SELECT {columns}"))


def in_spark(spark, key):
    """The rows of `keyed`, with `key` made of `g`, which is 0 or 1, and of the row's number `n`."""
    rows = [(n, n // 12, x) for n, x in enumerate(X.tolist())]
    return spark.createDataFrame(rows, "n int, g int, x double").selectExpr(f"{key} AS key", "x")


def scored(model, frame):
    return model.transform(frame).select("distance").toPandas()


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["64", "0"], ids=["tasks", "engine"])
def test_long_decimals_are_two_groups(spark, budget):
    frame = in_spark(spark, f"cast({BIG[0]} + g AS decimal(20, 1))")
    with with_settings(spark, {"spark.sparkproto.localBudgetMB": budget}):
        model = fitted(frame)
    assert model.groups["key"].tolist() == [*map(str, BIG)]
    assert_in_own_groups(scored(model, frame))


@pytest.mark.slow
@pytest.mark.parametrize("through_pandas", [False, True])
def test_bigints_beside_a_null_keep_their_digits(spark, monkeypatch, through_pandas):
    if through_pandas:  # As before Spark 4.1.
        monkeypatch.setattr("sparkproto.spark.row_step.HAS_ARROW_UDF", False)
    frame = in_spark(spark, f"{BIG[0]} + g").union(spark.sql("SELECT null, 0d")).coalesce(1)
    found = scored(fitted(keyed(*BIG)), frame)
    assert_in_own_groups(found[:-1])
    assert found["distance"].isna().sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["64", "0"], ids=["tasks", "engine"])
@pytest.mark.parametrize("collation", ["UTF8_LCASE", "UNICODE_CI_AI"])
def test_keys_are_grouped_by_their_collation(spark, tmp_path, collation, budget):
    if spark.version < "4":
        pytest.skip("collations came with Spark 4")
    names = "'Oslo', 'OSLO ', 'Bergen', " + ("'BÉRGEN'" if "AI" in collation else "'BERGEN'")
    frame = in_spark(spark, f"collate(elt(1 + 2 * g + n % 2, {names}), '{collation}')")
    with with_settings(spark, {"spark.sparkproto.localBudgetMB": budget}):
        fitted(frame).write().local().save(tmp_path / "model")
    model = GroupedClusteringModel.read().local().load(tmp_path / "model")
    assert model.groups["rows"].tolist() == [12, 12]
    assert_in_own_groups(scored(model, frame))
    assert_in_own_groups(model.transform(keyed("oslo", "bergen")))


@pytest.mark.slow
@pytest.mark.parametrize("through_pandas", [False, True])
def test_keys_and_hours_of_a_tokyo_session_hold_in_another(spark, monkeypatch, through_pandas):
    day, hour = "make_dt_interval(g)", "make_dt_interval(0, 3 + 12 * (n % 2), n)"
    rows = spark.range(24).selectExpr("int(id) AS n", "int(id / 12) AS g")
    start = "timestamp_seconds(1706626800)"  # Midnight in Tokyo.
    columns = f"{start} + {day} AS key", f"{start} + {hour} AS at"
    inner = AutoClustering(k=2, kinds={"at": "cycle:24"}, distanceCol="distance")
    with with_settings(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        model = GroupedClustering(inner, "key").fit(rows.selectExpr(*columns))
        expected = scored(model, rows.selectExpr(*columns))["distance"].tolist()
    assert sorted(at[:2] for at in model.modelFor(DAYS[0]).centers["at"]) == ["03", "15"]
    if through_pandas:
        monkeypatch.setattr("sparkproto.spark.row_step.HAS_ARROW_UDF", False)
    with with_settings(spark, {"spark.sql.session.timeZone": "America/Lima"}):
        assert scored(model, rows.selectExpr(*columns))["distance"].tolist() == expected
    assert max(expected) < 0.1


@pytest.mark.slow
def test_the_fields_of_a_struct_count_as_in_a_lone_fit(spark):
    frame = in_spark(spark, "g").selectExpr("key", "named_struct('a', x, 'b', -x) AS s")
    inner = AutoClustering(k=2, scaling="none", distanceCol="distance")
    model = GroupedClustering(inner, "key").fit(frame)
    pd.testing.assert_frame_equal(
        model.modelFor(1).centers, inner.fit(frame.where("key = 1")).centers
    )
    assert list(model.modelFor(1).centers) == ["s.a", "s.b"]
    held = pa.Table.from_pylist([row.asDict(recursive=True) for row in frame.collect()])
    for found in (scored(model, frame), Scorer(model).predict(held)):
        assert_in_own_groups(found)


@pytest.mark.slow
def test_rows_that_spark_reads_from_files_are_counted_too(spark, tmp_path):
    in_spark(spark, "g + 1").write.partitionBy("key").parquet(str(tmp_path / "t"))
    with pytest.warns(sp.LeftOutWarning, match="12 of 24 rows .* key = '2'"):
        fitted(keyed(0, 1)).transform(sp.open_table(tmp_path / "t", spark))
