"""The SQL reads a cell as `transform` does, in any type and spelling, or names its column."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkproto import AutoClustering, KMeans
from sparkproto.columns.kinds import Cycle, Date, Latitude
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.numbers import NumberFormat
from sparkproto.core.sql import DIALECTS, Expression
from sparkproto.export.scorer import Scorer
from sparkproto.export.sql_features import read
from sparkproto.spark.reading.columns import Columns
from tests.export.databases import as_listed
from tests.support import model_of

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")


def assert_reads(check, reader, cells, expected):
    """None among the `expected` values is a missing or an invalid one."""
    sql = Expression(DIALECTS[check.dialect])
    (value,) = read(sql, ["x"], Columns(["x"], skip_invalid=True, coded={"x": reader}), ())
    found = check.evaluate(pd.DataFrame({"x": cells}), sql.whole(value))
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-14)


def days(*moments):
    return [(pd.Timestamp(moment) - pd.Timestamp(0)) / pd.Timedelta(days=1) for moment in moments]


def typed(values, kind):
    return pd.array(pa.array(values, kind), pd.ArrowDtype(kind))


def test_dates_as_text(check):
    written = {
        "01jan2024": "2024-01-01",
        "20240229T101500Z": "2024-02-29 10:15",
        "20240131": "2024-01-31",
        "3/4/24 12:05 am": "2024-04-03 00:05",
        "2000-02-29": "2000-02-29",
        "2024年3月5日": "2024-03-05",
        "2024-03-05T10:00:01.5+02:00": "2024-03-05 10:00:01.5",
        "1706659200000000000": "2024-01-31",
    }
    invalid = ["2024-02-30", "2023-02-29", "1900-02-29", "31/04/2024", "2024-13-01", "soon", None]
    expected = days(*written.values()) + [None] * len(invalid)
    assert_reads(check, Date("dmy"), [*written, *invalid], expected)


@pytest.mark.parametrize("kind", [pa.float64(), pa.int64(), pa.decimal128(22, 2)], ids=str)
def test_dates_as_numbers(check, kind):
    cells = typed([20240131, 20231201, 20240230, None], kind)
    assert_reads(check, Date(), cells, [*days("2024-01-31", "2023-12-01"), None, None])


def test_dates_and_wall_clocks_in_their_own_types(check):
    moments = pd.to_datetime(["2024-02-03 23:30:00", "1899-12-31 00:00:01"]).astype("M8[us]")
    for kind in (Date(), Date(zone="Asia/Tokyo")):
        assert_reads(check, kind, moments, days(*moments))
    assert_reads(check, Date(), moments.date, days(*moments.date))
    assert_reads(check, Levels(("2024-02-03", "1899-12-31"), holds="date"), moments.date, [0, 1])


@pytest.mark.parametrize("zone", ["CET", "-03:30"])
def test_instants_are_read_in_the_zone_of_the_model(check, zone):
    # The clocks go back within these hours: in Europe, and then in the odd session's zone.
    moments = [f"2024-10-27 0{hour}:30:00" for hour in range(3)]
    moments += [f"2024-11-03 0{hour}:45:00" for hour in range(3, 6)]
    instants = pd.to_datetime([*moments, "2024-07-01 23:59:59"], utc=True).as_unit("us")
    local = instants.tz_convert(zone).tz_localize(None)
    texts = instants.tz_convert("Asia/Kolkata").strftime("%d %b %Y %H:%M:%S%z")
    for cells in (instants, texts, instants.as_unit("ns").asi8):
        assert_reads(check, Date(zone=zone), cells, days(*local))
        hours = (local - local.normalize()) / pd.Timedelta(hours=1)
        assert_reads(check, Cycle(24, is_written=True, zone=zone), cells, hours)


def test_degrees(check):
    written = {
        "60°10′N": 60 + 10 / 60,
        "S 33° 52' 4.5\"": -(33 + 52 / 60 + 4.5 / 3600),
        "−12,5°": -12.5,
        "60.25": 60.25,
        "60°10′E": None,
        "1.2.3": None,
    }
    assert_reads(check, Latitude(), [*written], [*written.values()])


@pytest.mark.parametrize(
    ("written", "cells"),
    [
        (NumberFormat(), {"1,234.5": 1234.5, " -$7": -7, "$-1e-2": -0.01, "12 %": 12, "TRUE": 1}),
        (NumberFormat(","), {"1.234": 1234, "−1 234,5": -1234.5, ",5": 0.5, "1'000": 1000}),
        (NumberFormat(unit="year"), {"1 year": 1, "2.5years": 2.5, "3": 3, "many": None}),
        (NumberFormat(",", "CHF", ("-999", "x")), {"CHF 1,5": 1.5, "-999 CHF": None, "x": None}),
    ],
    ids=["point", "comma", "unit", "currency"],
)
def test_numbers_as_text_and_as_numbers(check, written, cells):
    assert_reads(check, written, [*cells, "N/A", "", None], [*cells.values(), None, None, None])
    assert_reads(check, written, [1.234, np.nan], [1.234, None])


def test_numbers_keep_every_digit(check):
    x = 2.0**52 + np.array([0, 1, 2, 3, 4, 5, 6, 7])
    start = KMeans(k=2, featuresCols=["x"], initialCenters=[[x[0]], [x[7]]], maxIter=0)
    scorer = Scorer(model_of(start, x[:, None]))
    assert check.scored(scorer, pd.DataFrame({"x": x})) == [0] * 4 + [1] * 4


def test_levels_are_matched_in_any_case_but_by_their_accents(check):
    levels = Levels(("Macy's", "IRIS", "résumé", "resume", "izmir", "a\\b"))
    cells = ["MACY'S", "iris", "IRIS", "RÉSUMÉ", "Resume", "İzmir", "ırıs", "a\\b"]
    assert_reads(check, levels, cells, [0, 1, 1, 2, 3, None, None, 5])


def test_a_cell_that_only_looks_like_the_name_of_a_level(check):
    assert_reads(check, Levels(("1.0", "1")), [1.0, 2.0], [1, None])
    levels = Levels(("a", "x", "A b"), missing=("x",))
    assert_reads(check, levels, ["a", "x", "X", "A b", "a B "], [0, None, 1, 2, 2])


def test_levels_in_other_types(check):
    flags, codes = Levels(("false", "true"), holds="boolean"), Levels(("0", "1"), holds="number")
    assert_reads(check, flags, [1, 0], [1, 0])
    assert_reads(check, codes, [True, False], [1, 0])
    pooled = Levels(("01", "1", str(10**17 + 1), "(other)"), pooled=None)
    assert_reads(check, pooled, [np.inf, np.nan, 1.0, 2.5], [None, None, 1, 3])
    decimals = typed([Decimal(10**17 + 1), Decimal(10**17 + 200)], pa.decimal128(22, 2))
    assert_reads(check, pooled, decimals, [2, 3])


@cache
def shipments():
    group = np.arange(40) % 2
    rows = pd.DataFrame(
        {
            "day": [f"2024-0{1 + 6 * g}-{10 + at // 4}" for at, g in enumerate(group)],
            "length": [f"{10 + 50 * g + at % 5},5 mm" for at, g in enumerate(group)],
            "lat": 10.0 + 40 * group + np.arange(40) / 40,
            "lon": 10.0 + 40 * group + np.arange(40) % 7,
            "weight": 5.0 * group + np.arange(40) % 3 / 2,
            "shop": np.array(["Macy's", "Lidl"])[group],
        }
    )
    kinds = {"day": "date", "lat": "latitude", "lon": "longitude"}
    return AutoClustering(k=2, kinds=kinds).fit(rows), rows


def test_a_model_of_written_numbers(check):
    check(*shipments())


@pytest.mark.parametrize(
    ("name", "cell"),
    [("day", "2024-02-30"), ("length", "12 cm"), ("lat", 91.0), ("weight", np.inf), ("shop", 7)],
)
def test_a_row_for_which_transform_raises_ends_the_query(check, name, cell):
    model, rows = shipments()
    rows = rows[:1].assign(lon=np.nan, **{name: cell})
    with pytest.raises(ValueError, match=f"column '{name}'"):
        model.transform(rows)
    for names in (False, True):
        with pytest.raises(Exception, match=f"column '{name}' (holds|has)"):
            check.scored(model, rows, names=names)


def test_a_row_that_transform_skips_is_null(check):
    model, rows = shipments()
    model, rows = model.copy().setHandleInvalid("skip"), rows[:6].copy()
    rows.loc[0, ["lat", "lon"]] = np.inf, np.nan
    rows.loc[1, "day"], rows.loc[2, "length"], rows.loc[3, "weight"] = "2024-02-30", "long", np.inf
    assert as_listed(model.transform(rows[1:])["prediction"])[:3] == [None] * 3
    assert check.scored(model, rows) == [None, *as_listed(model.transform(rows[1:])["prediction"])]


def test_text_for_a_model_of_plain_numbers_ends_the_query(check):
    scorer = Scorer(model_of(KMeans(featuresCols=["a", "b"]), np.eye(2)))
    with pytest.raises(Exception, match="column 'b' has a type"):
        check.scored(scorer, pd.DataFrame({"a": [1.0], "b": ["1,5"]}))


@pytest.mark.slow
def test_postgresql_does_not_read_numbers_that_it_would_round(postgresql):
    scorer = Scorer(model_of(KMeans(featuresCols=["a", "b"]), np.eye(2)))
    rows = pd.DataFrame({"a": [True, False], "b": np.float32([0.1, 0.9])})
    expected = scorer.predict(rows)["prediction"].tolist()
    assert postgresql(rows, scorer.toSql("postgresql")) == expected
    with pytest.raises(RuntimeError, match="column 'b' would be rounded; SET extra_float_digits"):
        postgresql(rows, scorer.toSql("postgresql"), is_odd=True)


def test_duckdb_does_not_read_instants_in_another_calendar():
    import duckdb

    sql = Expression(DIALECTS["duckdb"])
    (value,) = read(sql, ["x"], Columns(["x"], coded={"x": Date(zone="Asia/Bangkok")}), ())
    with duckdb.connect() as database:
        database.execute("SET Calendar = 'buddhist'")
        with pytest.raises(duckdb.Error, match="column 'x' needs the"):
            database.sql(f"SELECT {sql.whole(value)} FROM (SELECT now() AS x)").fetchall()


def test_a_no_break_space_is_a_space(check):
    cells = ["New\u00a0York", "new\u202fyork", "NewYork"]
    assert_reads(check, Levels(("Oslo", "New York")), cells, [1, 1, None])


def test_words_among_numbers_may_be_missing(check):
    sql, written = Expression(DIALECTS[check.dialect]), NumberFormat(skips_words=True)
    (value,) = read(sql, ["x"], Columns(["x"], coded={"x": written}), ())
    found = check.evaluate(pd.DataFrame({"x": ["4", "rotary", "12 kg"]}), sql.whole(value))
    np.testing.assert_array_equal(np.array(found, float), [4, np.nan, np.nan])
