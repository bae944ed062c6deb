"""A value means the same in every type that can hold it, to everything that scores a row."""

import datetime
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import sparkproto as sp
from sparkproto import AutoClustering, AutoClusteringModel
from sparkproto.cli.main import main
from sparkproto.columns import kinds
from sparkproto.export.scorer import Scorer
from tests.cli.running import rows_of, run
from tests.types_support import (
    KINDS,
    VECTOR,
    WITHOUT_SQL,
    flags,
    forms_of_columns,
    in_pandas,
    table_of,
    with_settings,
)

pytestmark = [
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("error::sparkproto.UnseenLevelWarning"),
]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
TURNS = 8  #: the most forms that a column has
TABLES = ["plain", "nested"]  #: the columns that SQL reads, and the others
SESSION_ZONE = "spark.sql.session.timeZone"


@cache
def analysis(seed, which):
    """The model, its columns in all their forms, and the fitted rows with their clusters.

    The columns are unrelated and count alike, so that misreading any one moves some rows.
    """
    columns = forms_of_columns(seed, 150)
    columns = {n: own for n, own in columns.items() if (n in WITHOUT_SQL) == (which == "nested")}
    first = {"at": "zoned", "joined": "zoned", "day": "text", "labels": "list"}
    table = in_pandas(table_of(columns, seed)[0])
    fixed = {name: columns[name][form] for name, form in first.items() if name in columns}
    table = table.assign(**in_pandas(pa.table(fixed)))
    declared = {name: kind for name, kind in KINDS.items() if name in columns}
    estimator = AutoClustering(k=8, kinds=declared, relevance="equal", distanceCol="distance")
    model = estimator.setFeaturesCols(list(columns)).fit(table)
    return model, columns, model.transform(table)


def test_every_kind_is_scored_in_all_its_forms():
    models, columns, _ = zip(*(analysis(0, which) for which in TABLES), strict=True)
    scored = {spec.partition(":")[0] for model in models for spec in model.columns["kind"]}
    assert scored == {kind.name for kind in kinds.KINDS}
    assert max(len(forms) for own in columns for forms in own.values()) == TURNS


def assert_same(expected, forms, clusters, distances=None):
    assert list(clusters) == expected["prediction"].tolist(), forms
    if distances is not None:
        assert list(distances) == pytest.approx(expected["distance"].tolist(), abs=1e-9), forms


def with_places(table):
    return table.append_column("place", pa.array(range(len(table))))


def assert_command_agrees(expected, forms, path, model):
    output = path.with_name(f"scored {path.name}")
    run("predict", path, "--model", model, "--quiet", "--overwrite", "--output", output)
    found = rows_of(output)
    assert_same(expected, (path.name, forms), found["cluster"], found["distance"])


@pytest.mark.parametrize("which", TABLES)
@pytest.mark.parametrize("seed", SEEDS)
def test_pandas_the_loaded_model_the_scorer_and_the_command_agree(seed, which, tmp_path):
    model, columns, expected = analysis(seed, which)
    model.write().local().save(folder := tmp_path / "model")
    loaded, scorer = AutoClusteringModel.read().local().load(folder), sp.load_scorer(folder)
    for turn in range(TURNS):
        table, forms = table_of(columns, turn)
        frame = in_pandas(table)
        for found in (model.transform(frame), loaded.transform(frame), scorer.predict(table)):
            assert_same(expected, forms, found["prediction"], found["distance"])
        if forms.get("emb") == "Vector":  # The text of a sparse one is no list, and is refused.
            frame["emb"] = frame["emb"].map(lambda own: own.toArray(), na_action="ignore")
        frame.to_csv(tmp_path / "t.csv", index=False)
        assert_command_agrees(expected, forms, tmp_path / "t.csv", folder)
        if which == "plain":
            pq.write_table(table, tmp_path / "t.parquet")
            assert_command_agrees(expected, forms, tmp_path / "t.parquet", folder)


@pytest.mark.slow
@pytest.mark.parametrize("turn", range(TURNS - 1))
def test_the_command_agrees_on_nested_parquet_which_it_leaves_to_spark(
    spark, turn, tmp_path, capsys
):
    model, columns, expected = analysis(0, "nested")
    model.write().local().save(tmp_path / "model")
    table, forms = table_of(columns, turn)
    pq.write_table(table, path := tmp_path / "t.parquet")
    if structs := [name for name in forms if forms[name] == "struct"]:
        # In a file, each field of a struct is a column of its own.
        words = "predict", path, "--model", tmp_path / "model", "--output", tmp_path / "refused"
        assert main([*map(str, words)]) != 0
        assert f"column '{structs[0]}' is not in the table" in capsys.readouterr().err
        forms |= dict.fromkeys(structs, "integers")
        pq.write_table(pa.table({name: columns[name][forms[name]] for name in forms}), path)
    assert_command_agrees(expected, forms, path, tmp_path / "model")


@pytest.mark.parametrize("name", WITHOUT_SQL)
def test_sql_refuses_the_other_kinds_by_name(name):
    table = in_pandas(table_of(analysis(0, "nested")[1], 0)[0])[[name]]
    model = AutoClustering(k=2, kinds={name: KINDS[name]}).fit(table)
    for dialect in ("spark", "duckdb", "postgresql"):
        with pytest.raises(ValueError, match=f"{KINDS[name]} column '{name}' cannot be written"):
            model.toSql(dialect)


@pytest.mark.parametrize("seed", SEEDS)
def test_duckdb_agrees(seed):
    import duckdb

    model, columns, expected = analysis(seed, "plain")
    query = f"SELECT {model.toSql('duckdb')} FROM t ORDER BY place"
    with duckdb.connect() as database:
        database.sql("SET TimeZone = 'Europe/Lisbon'")
        for turn in range(TURNS) if seed else (1, 6):
            table, forms = table_of(columns, turn)
            database.register("t", with_places(table))
            assert_same(expected, forms, [found for (found,) in database.sql(query).fetchall()])


def spark_frames(spark, folder, seed, turns, which="plain"):
    for turn in turns:
        table, forms = table_of(analysis(seed, which)[1], turn)
        # Spark has no nanoseconds, and reads Arrow's durations as plain integers.
        pq.write_table(with_places(table), folder / f"{turn}.parquet", coerce_timestamps="us")
        frame = spark.read.parquet(str(folder / f"{turn}.parquet"))
        for field in table.schema:
            if pa.types.is_duration(field.type):
                ticks = pd.Timedelta(1, "s") // pd.Timedelta(1, field.type.unit)
                interval = F.expr(f"INTERVAL 1 SECOND * ({field.name} div {ticks})")
                frame = frame.withColumn(field.name, interval)
            if field.type == VECTOR:
                cells = in_pandas(table.select([field.name]))[field.name]
                vectors = spark.createDataFrame([*enumerate(cells)], ["place", field.name])
                frame = frame.drop(field.name).join(vectors, "place")
        yield frame, forms


@pytest.mark.parametrize("which", TABLES)
@pytest.mark.parametrize("seed", SEEDS)
def test_spark_agrees_in_another_zone(spark, seed, which, tmp_path):
    model, _, expected = analysis(seed, which)
    turns = range(TURNS) if seed else {"plain": (1, 3), "nested": (1,)}[which]
    with with_settings(spark, {SESSION_ZONE: "Europe/Lisbon"}):
        for frame, forms in spark_frames(spark, tmp_path, seed, turns, which):
            rows = model.transform(frame).select("place", "prediction", "distance").collect()
            assert_same(expected, forms, *list(zip(*sorted(rows), strict=True))[1:])


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0, 2, 3, 6])
def test_spark_sql_agrees_in_another_zone(spark, turn, tmp_path):
    """Spark takes long to plan each query, so one seed and half of the turns stand for all."""
    model, _, expected = analysis(0, "plain")
    with with_settings(spark, {SESSION_ZONE: "Europe/Lisbon"}):
        for frame, forms in spark_frames(spark, tmp_path, 0, [turn]):
            rows = frame.selectExpr("place", model.toSql()).collect()
            assert_same(expected, forms, [cluster for _, cluster in sorted(rows)])


def shifts(zone="Asia/Tokyo"):
    """Times near 3:00 and near 15:00 in turn, on days all through a year."""
    at = np.arange(60)
    minutes = 6 * 1440 * at + 180 + 720 * (at % 2) + at % 7
    return (pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")).tz_localize(zone)


def hours_of(model):
    return sorted(center[:2] for center in model.centers["at"])


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "JST", "GMT+9", "+09:00"])
def test_a_model_keeps_the_zone_of_the_session_that_fitted_it(spark, zone):
    seconds = [(int(time.timestamp()),) for time in shifts()]
    frame = spark.createDataFrame(seconds, "s long").selectExpr("timestamp_seconds(s) AS at")
    with with_settings(spark, {SESSION_ZONE: zone}):
        model = AutoClustering(k=2, kinds={"at": "cycle:24"}).fit(frame)
        encoder = sp.TableEncoder(featuresCols=["at"], kinds={"at": "cycle:24"}).fit(frame)
    assert hours_of(model) == ["03", "15"]
    naive = pd.DataFrame({"at": shifts(None)})
    with with_settings(spark, {SESSION_ZONE: "UTC"}):
        found = model.transform(frame).select("prediction").toPandas()["prediction"]
        encoded = [row["features"].toArray() for row in encoder.transform(frame).collect()]
    assert model.centers["at"][found].str[:2].tolist() == ["03", "15"] * 30
    assert model.transform(naive)["prediction"].tolist() == found.tolist()
    np.testing.assert_array_equal(encoded, list(Scorer(encoder).predict(naive)["features"]))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", None])
def test_the_command_fits_hours_to_nanoseconds(tmp_path, zone):
    pd.DataFrame({"at": shifts(zone)}).to_parquet(tmp_path / "t.parquet")
    flags = "--kind", "at=cycle:24", "--k", 2, "--output", tmp_path / "out"
    run("cluster", tmp_path / "t.parquet", *flags)
    assert hours_of(AutoClusteringModel.read().local().load(tmp_path / "out")) == ["03", "15"]


def test_text_gives_the_fit_its_one_offset_or_else_each_row_its_own_clock():
    estimator = AutoClustering(k=2, kinds={"at": "cycle:24"}, distanceCol="distance")
    for zone, scored in (("Asia/Tokyo", "UTC"), ("Europe/Paris", "Europe/Paris")):
        model = estimator.fit(pd.DataFrame({"at": shifts(zone).astype(str)}))
        assert hours_of(model) == ["03", "15"]
        found = model.transform(pd.DataFrame({"at": shifts(zone).tz_convert(scored)}))
        assert model.centers["at"][found["prediction"]].str[:2].tolist() == ["03", "15"] * 30
        assert found["distance"].max() < 0.05


def test_a_flag_is_the_same_in_every_type_at_the_fit_and_after():
    values = np.arange(40) % 2 == 0
    tables = [pa.table({"flag": cells}).to_pandas() for cells in flags(values).values()]
    for declared in (None, {"flag": "category"}):
        for table in tables:
            model = AutoClustering(k=2, kinds=declared).fit(table)
            found = [model.transform(other)["prediction"].tolist() for other in tables]
            assert found in ([[0, 1] * 20] * 5, [[1, 0] * 20] * 5)


def test_a_decimal_is_read_as_the_nearest_double():
    values = np.arange(1, 400) / 100
    model = AutoClustering(k=2, distanceCol="d").fit(pd.DataFrame({"x": values}))
    decimals = pd.DataFrame({"x": [Decimal(f"{value:.2f}") for value in values]})
    assert model.transform(decimals)["d"].equals(model.transform(decimals.astype(float))["d"])


UNCONVERTIBLE = [
    ("amount", "current_date()", datetime.date(2024, 1, 1)),
    ("member", "current_timestamp()", pd.Timestamp("2024-01-01")),
    ("plan", "1", 1),
    ("plan", "true", True),
    ("plan", "array('a')", ["a"]),
    ("likes", "array('p', 'q')", ["p", "q"]),
    ("at", "current_date()", datetime.date(2024, 1, 1)),
    ("bearing", "current_timestamp()", pd.Timestamp("2024-01-01")),
    ("born", "true", True),
    ("joined", "INTERVAL 1 DAY", pd.Timedelta(days=1)),
    ("code", "binary('5')", b"5"),
]


def test_what_cannot_be_converted_is_refused_before_any_row_is_read(spark, tmp_path):
    model, columns, _ = analysis(0, "plain")
    model = model.copy().setHandleInvalid("skip")
    frame, rows = next(spark_frames(spark, tmp_path, 0, [0]))[0], in_pandas(table_of(columns, 0)[0])
    for name, sql, value in UNCONVERTIBLE:
        others = [f"`{other}`" for other in columns if other != name]
        for given in (
            frame.selectExpr(*others, f"{sql} AS {name}"),
            rows[:1].assign(**{name: [value]}),
        ):
            with pytest.raises(ValueError, match=f"column '{name}' is .* cannot be read as"):
                model.transform(given)


def test_a_column_without_any_value_may_have_any_type():
    model, columns, _ = analysis(0, "plain")
    rows = in_pandas(table_of(columns, 0)[0])
    found = model.transform(rows.assign(plan=np.nan, member=pd.NaT))["distance"]
    assert found.equals(model.transform(rows.assign(plan=None, member=None))["distance"])


@pytest.mark.slow
def test_text_is_read_alike_under_any_collation(spark):
    if spark.version < "4":
        pytest.skip("collations came with Spark 4")
    rows = pd.DataFrame({"a": [*"pqpq"] * 5, "b": [*"xyxy"] * 5, "at": shifts()[:20].astype(str)})
    columns = "a COLLATE UTF8_LCASE AS a", "b COLLATE UNICODE AS b", "at COLLATE UNICODE_CI AS at"
    frame = spark.createDataFrame(rows).selectExpr(*columns)
    model = AutoClustering(k=2, kinds={"at": "cycle:24"}).fit(frame)
    found = [row["prediction"] for row in model.transform(frame).collect()]
    assert found == model.transform(rows)["prediction"].tolist()
    assert model.centers["at"][found].str[:2].tolist() == ["03", "15"] * 10


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["ns", "us"])
def test_times_and_keys_in_a_folder_that_spark_reads_keep_their_hours(spark, tmp_path, unit):
    times = pa.array(shifts()).cast(pa.timestamp(unit, "Asia/Tokyo"))
    table = pa.table({"at": times, "month": pc.floor_temporal(times, 6, "month"), "p": [1] * 60})
    pq.write_to_dataset(table, tmp_path / "t", ["p"])
    inner = AutoClustering(k=2, featuresCols=["at"], kinds={"at": "cycle:24"}, distanceCol="d")
    with with_settings(spark, {SESSION_ZONE: "America/Lima"}):
        for at, estimator in enumerate([inner, sp.GroupedClustering(inner, "month")]):
            model, output = estimator.fit(table.to_pandas()), str(tmp_path / str(at))
            model.transform(sp.open_table(tmp_path / "t", spark)).write(output, "parquet")
            expected = model.transform(table.to_pandas())["d"]
            assert pd.read_parquet(output).sort_values("at")["d"].tolist() == expected.tolist()


def test_levels_that_spell_one_number_stay_apart_in_a_file(tmp_path):
    table = pd.DataFrame({"version": ["1.1", "1.10"] * 10})
    fitted = pd.DataFrame({"version": ["1.1", "1.10", "beta"] * 10})
    model = AutoClustering(k=3, categoricalCols=["version"]).fit(fitted)
    model.write().local().save(tmp_path / "model")
    table.to_csv(tmp_path / "t.csv", index=False)
    run("predict", tmp_path / "t.csv", "--model", tmp_path / "model", "--output", tmp_path / "out")
    assert (
        model.centers["version"][rows_of(tmp_path / "out")["cluster"]].tolist()
        == ["1.1", "1.10"] * 10
    )
