from decimal import Decimal
from functools import reduce

import numpy as np
import pyarrow as pa
import pytest
from pyspark.ml import Pipeline

import sparkproto as sp
from sparkproto.core.cells.levels import LevelCount
from sparkproto.core.dataset import merge
from sparkproto.export.scorer import Scorer
from sparkproto.spark.reading import spellings
from sparkproto.spark.reading.categories import count_levels
from sparkproto.spark.reading.columns import Columns, behind
from sparkproto.spark.reading.decode import read_features
from sparkproto.spark.reading.spellings import tally
from sparkproto.spark.session import collect_arrow
from tests.support import blobs, frame_of, load_locally, names_of, save_locally

NAN = np.nan


def vectors(frame):
    return np.array([row.features.toArray() for row in frame.orderBy("id").collect()])


def test_from_raw_columns_to_centers_and_back(spark, tmp_path):
    rows = [
        (
            n,
            10.0 * (n % 2) + n % 5 / 4,
            ["Red", "blue", "red ", "green"][n % 4],
            n % 2 == 0,
            f"n{n}",
        )
        for n in range(40)
    ]
    frame = spark.createDataFrame(
        rows, "id int, x double, `a.colour` string, even boolean, n string"
    )
    encoder = sp.TableEncoder(featuresCols=frame.columns[1:])
    with pytest.warns(UserWarning, match="'n', as it has a level for nearly every row"):
        model, clusters = Pipeline(stages=[encoder, sp.KMeans(k=2)]).fit(frame).stages
    assert model.categories == {"a.colour": ["blue", "green", "Red"]}
    assert list(model.columnsLeftOut) == ["n"]
    centers = model.decode(clusters.clusterCenters()).sort_values("x")
    assert list(centers) == ["x", *(f"a.colour={c}" for c in ("blue", "green", "Red")), "even"]
    np.testing.assert_allclose(centers, [[0.5, 0, 0, 1, 1], [10.5, 0.5, 0.5, 0, 0]], atol=1e-9)

    save_locally(model, tmp_path / "model")
    loaded = load_locally(tmp_path / "model").setFeaturesCols(["y", "colour", "even", "absent"])
    new = {"y": [None, 0.5], "colour": ["RED", "mauve"], "even": [True, None]}
    listed = list(zip(range(2), *new.values(), strict=True))
    encoded = vectors(loaded.transform(spark.createDataFrame(listed, ["id", *new])))
    np.testing.assert_array_equal(encoded[:, 1:], [[0, 0, 1, 1], [NAN] * 4])
    np.testing.assert_allclose(model.inverseTransform(encoded), [[NAN, 1], [0.5, NAN]])
    np.testing.assert_array_equal(list(Scorer(loaded).predict(pa.table(new))["features"]), encoded)


def test_column_names_are_never_read_as_sql(spark):
    names = ["${e://Field/a}", "it's `${x}` \\ é", "current_date"]
    rows = [(n % 2, "ab"[n % 2], 1 - n % 2, (n % 2,)) for n in range(40)]
    schema = "a int, b string, c int, s struct<`x.y z`: int>"
    frame = spark.createDataFrame(rows, schema).toDF(*names, "s")
    model = sp.TableEncoder(featuresCols=[*names, "s.`x.y z`"]).fit(frame)
    assert model.categories == {names[1]: ["a", "b"]}
    np.testing.assert_allclose(model.transform(frame).head().features, [0, 0.5**0.5, 0, 1, 0])


def test_spark_counts_and_codes_as_arrow_does(spark):
    awkward = ["it's", "a\\b", "${x}", "ÉTÉ", "été\u00a0", "\tΟΔΟΣ", "", None, "w" * 400, "W" * 301]
    table = {
        "text": [*awkward * 10, *["usual"] * 297, "rare", "Odd", "weightless"],
        "real": [1.0, 1e10, 0.1, NAN, -0.0, 0.0, None, np.inf] * 49 + [7.5, 8.5] + [1.0] * 6,
        "long": [2**60, 2**60 + 1] * 200,
        "flag": [True, False, None, True] * 100,
        "money": [Decimal("1.50"), Decimal("2.00")] * 200,
        "w": [1.0, 2.0] * 199 + [1.0, 0.0],
    }
    schema = (
        "id int, text string, real double, long long, flag boolean, money decimal(4,2), w double"
    )
    frame = spark.createDataFrame(list(zip(range(400), *table.values(), strict=True)), schema)
    weights = np.array(table.pop("w"))
    found = count_levels(frame.repartition(3), list(table), "w")
    assert found["text"].pooled == ("odd", "rare")
    selected, layout = Columns(list(table), coded=found).select(frame)
    sent = frame.orderBy("id").select([value.alias(name) for name, value in selected.items()])
    coded = np.vstack([read_features(batch, layout)[0] for batch in collect_arrow(sent)])
    for (name, values), codes in zip(table.items(), coded.T, strict=True):
        assert found[name] == LevelCount.of(pa.array(values), weights).levels()
        np.testing.assert_array_equal(codes, found[name].read_cells(name, pa.array(values)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rows left out")
@pytest.mark.parametrize("engine", ["local", "dataframe"])
def test_a_fit_that_reads_the_raw_columns_equals_one_that_reads_the_vectors(spark, engine):
    x = blobs(60, missing=0.1)
    x[0, 0] = np.inf
    frame = frame_of(spark, x, 1, c=list("abc") * 20, w=1.0 + np.arange(60) % 4)
    encoder = sp.TableEncoder(featuresCols=[*names_of(x), "c"], handleInvalid="skip")
    encoded = encoder.fit(frame).transform(frame)
    derived = encoded.select("*")
    assert behind(encoded, Columns("features"))[1].made_by
    assert not behind(derived, Columns("features"))[1].made_by
    short, long = (sp.KMeans(k=3, weightCol="w", engine=engine).fit(f) for f in (encoded, derived))
    np.testing.assert_array_equal(short.clusterCenters(), long.clusterCenters())
    assert short.featureNames == long.featureNames
    assert short.summary.numRowsLeftOut == long.summary.numRowsLeftOut == 1


@pytest.mark.slow
def test_a_million_distinct_values(spark):
    frame = spark.range(0, 2_000_000, 1, 4).selectExpr(
        "string(id) AS name", "if(id % 2 = 0, string(id % 4), string(id)) AS shop"
    )
    found = count_levels(frame, ["name", "shop"])
    assert found["name"].unfit == "unique_levels"
    assert (found["shop"].names, found["shop"].shares) == (("0", "2", "(other)"), (0.25, 0.25, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["minmax", "standard", "robust"])
@pytest.mark.parametrize("outliers", ["keep", "auto"])
def test_the_named_scalings_are_the_scalers(spark, method, outliers):
    x = blobs(60, missing=0.1)
    x[0, 0] = 1e6
    frame = frame_of(spark, x, id=np.arange(60), w=1.0 + np.arange(60) % 3)
    shared = {"featuresCols": names_of(x), "weightCol": "w", "outliers": outliers}
    scaler = sp.AvailableDataScaler(method=method, outputCol="features", **shared).fit(frame)
    encoder = sp.TableEncoder(scaling=method, **shared).fit(frame)
    np.testing.assert_array_equal(
        vectors(encoder.transform(frame)), vectors(scaler.transform(frame))
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs featuresCols"),
        ({"featuresCols": ["day"]}, "'day' must hold numbers, booleans or text, but is date"),
        ({"categoricalCols": ["absent"]}, "'absent' does not exist"),
        pytest.param({"featuresCols": ["same"]}, "no column.*constant", marks=pytest.mark.slow),
        pytest.param({"featuresCols": ["id", "none"]}, "no row.*'none'", marks=pytest.mark.slow),
        pytest.param(
            {"categoricalCols": ["id"], "weightCol": "w"}, "'w' is negative", marks=pytest.mark.slow
        ),
    ],
)
def test_refusals(spark, settings, message):
    frame = spark.range(4).selectExpr(
        "id", "current_date() AS day", "'a' AS same", "double(null) AS none", "id - 1 AS w"
    )
    with pytest.raises(ValueError, match=message):
        sp.TableEncoder(**settings).fit(frame)


def test_joined_cells_come_apart_whatever_they_hold():
    rows = [[b"a", b""], [b"\xff", b"\x1f"], ["é".encode(), b"a"], [b"a", b"1.0E10"]]
    joined = pa.array([b"".join(cell + spellings.END for cell in row) for row in rows])
    found = [np.array(texts)[at].tolist() for texts, at in spellings.columns(joined[1:], [0, 0])]
    assert found == [["\ufffd", "é", "a"], ["\x1f", "a", "1.0E10"]]
    with pytest.raises(ValueError, match="binary data"):
        list(spellings.columns(pa.array([spellings.END * 3]), [False, False]))


def test_tallies_give_up_on_too_many_spellings_however_the_rows_are_split():
    def tallied(*ranges):
        parts = [pa.array([b"%d" % n + spellings.END for n in part]) for part in ranges]
        return reduce(merge, (tally([False], [pa.record_batch([p], ["spellings"])]) for p in parts))

    (exact,) = tallied(range(3000), range(2000, 5000))
    assert (len(exact.counts), exact.counts["2500"], exact.overflowed) == (5000, (2.0, 2), False)
    assert tallied(range(3000), range(2000, 5001))[0].overflowed
    assert tallied(range(5001), range(2))[0].overflowed
