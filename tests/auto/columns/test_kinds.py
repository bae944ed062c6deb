"""Orders, tags, dates, cycles and places, and rows that are clustered by their shape."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from sparkproto import AutoClustering
from sparkproto.export.scorer import Scorer
from tests.auto.columns.test_guesses import fitted
from tests.cli.running import clustered, run

pytestmark = pytest.mark.usefixtures("no_pictures")
POOLS = (
    ("action", "crime", "thriller", "war"),
    ("comedy", "family", "music", "romance"),
    ("fantasy", "horror", "mystery", "space"),
)


def films(separator="|", rows=240):
    random, group = np.random.default_rng(0), np.arange(rows) % 3
    cells = [random.choice(POOLS[g], random.integers(2, 4), replace=False) for g in group]
    return pd.DataFrame(
        {"genres": map(separator.join, cells), "n": random.normal(size=rows)}
    ), group


def places(sites, rows=200, spread=0.05):
    group = np.arange(rows) % len(sites)
    points = np.array(sites, float)[group] + spread * np.random.default_rng(0).normal(
        size=(rows, 2)
    )
    points[:, 1] = (points[:, 1] + 180) % 360 - 180
    return pd.DataFrame(points, columns=["latitude", "longitude"]), group


def profiles(rows=120):
    random, group = np.random.default_rng(0), np.arange(rows) % 3
    shapes = 1 + np.exp(-(((np.arange(12) - np.array([[2], [6], [10]])) / 1.5) ** 2))
    x = shapes[group] * random.lognormal(3, 1, (rows, 1)) * random.lognormal(0, 0.05, (rows, 12))
    return pd.DataFrame(x).add_prefix("h"), group


def every_kind(rows=180):
    """Three groups in a column of each kind, with missing values."""
    random, (table, group) = np.random.default_rng(1), films(rows=rows)
    table = table.join(places([(60, 179.99), (-5, 20), (35, -100)], rows)[0])
    table["size"] = np.array(["small", "medium", "large"])[group]
    table["hour"] = (np.array([23.5, 8, 15])[group] + random.normal(size=rows)) % 24
    table["weekday"] = np.array(["Sun", "Mon", "Tue", "Wed", "Thu", "Fri"])[
        2 * group + random.integers(2, size=rows)
    ]
    days = pd.to_timedelta(400 * group + random.integers(60, size=rows), "D")
    table["joined"] = (pd.Timestamp("2020-01-01") + days).date
    table = table.mask(random.random(table.shape) < 0.05, None)
    return table, group, {"hour": "cycle:24", "joined": "date"}


@pytest.mark.parametrize("separator", ["|", ", ", ";"])
def test_tags_are_found(separator):
    table, group = films(separator)
    model, labels, notes = fitted(table)
    assert (model.k, adjusted_rand_score(group, labels)) == (3, 1)
    assert model.columns["kind"].tolist() == ["tags", "number"]
    assert 'kinds={"genres": "category"}' in notes
    for pool, place in zip(POOLS, labels[:3], strict=True):
        assert {*model.centers["genres"][place].split(separator.strip())} <= {*pool}
    assert all("genres has" in line for line in model.report().summary["descriptions"])


def test_the_parts_of_a_name_are_no_tags():
    cities = ["Lyon, France", "Paris, France", "Bonn, Germany", "Kiel, Germany", "Turin, Italy"]
    assert (
        AutoClustering().inspect(pd.DataFrame({"c": cities * 9})).columns["kind"]["c"] == "category"
    )


@pytest.mark.parametrize(
    ("levels", "kind"),
    [
        (["Medium", "High", "Low"], "order:Low,Medium,High"),
        (["agree", "strongly disagree", "neutral"], "order:strongly disagree,neutral,agree"),
        (["65+", "under 18", "18-40", "41-64"], "order:under 18,18-40,41-64,65+"),
        (["1k-5k", "<500", "5k+", "500-1k"], "order:<500,500-1k,1k-5k,5k+"),
        (["20-50k", "under 900", "10-20k", "1k-2k"], "order:under 900,1k-2k,10-20k,20-50k"),
        (["Mon", "Tuesday", "Sat"], "cycle:7"),
        (["Jan", "Sept", "December"], "cycle:12"),
        (["N", "NE", "E", "SE", "S", "SW"], "cycle:360"),
        (["NE", "NW", "SE", "SW"], "category"),
        (["low", "high", "unsure"], "category"),
        (["2-1", "1-3", "0-2"], "category"),
    ],
)
def test_what_the_levels_show(levels, kind):
    table = pd.DataFrame({"c": levels * 5})
    assert AutoClustering().inspect(table).columns["kind"]["c"] == kind
    for plain in ({"kinds": {"c": "category"}}, {"categoricalCols": ["c"]}):
        assert AutoClustering(**plain).inspect(table).columns["kind"]["c"] == "category"


def test_neighbours_in_an_order_go_together():
    grades = ["tin", "bronze", "silver", "gold", "platinum", "diamond"]
    table = pd.DataFrame({"grade": [*grades[:2], *grades[:2], *grades[-2:], grades[-1]] * 6})
    declared = fitted(table, k=2, kinds={"grade": f"order:{','.join(grades)}"})
    typed = fitted(table.astype(pd.CategoricalDtype(grades, ordered=True)), k=2)
    for model, labels, _ in (declared, typed):
        assert adjusted_rand_score(table["grade"].isin(grades[:2]), labels) == 1
        assert "diamond" in model.centers["grade"].tolist()
    with pytest.warns(sp.UnseenLevelWarning, match="'wood'"):
        assert model.transform(pd.DataFrame({"grade": ["wood"]}))["prediction"].isna().all()


def test_degrees_with_a_side_are_a_place(tmp_path):
    table, group = places([(2, 30), (-2, 30)])
    written = {
        "a": [f"{abs(v):.2f}° {'NS'[v < 0]}" for v in table["latitude"]],
        "b": [f"{int(v)}°{60 * (v % 1):.1f}'E" for v in table["longitude"]],
    }
    summary, rows = clustered(tmp_path, written)
    assert (summary["k"], adjusted_rand_score(group, rows["cluster"])) == (2, 1)
    centers = sp.AutoClusteringModel.load(tmp_path / "out").centers
    assert centers.sort_values("a").to_numpy() == pytest.approx(
        np.array([[-2, 30], [2, 30]]), abs=0.02
    )


@pytest.mark.parametrize(
    "sites",
    [
        [(45, 0), (45, 3), (45, 6), (45, 9)],
        [(-17, 180), (-18, 177)],
        [(10, 5), (13, 5), (16, 5)],
    ],
)
def test_places_are_points_on_a_sphere(sites):
    table, group = places(sites)
    model, labels, _ = fitted(table)
    assert (model.k, adjusted_rand_score(group, labels)) == (len(sites), 1)
    gaps = model.centers.loc[labels[: len(sites)]].to_numpy() - sites
    assert np.abs((gaps + 180) % 360 - 180).max() < 0.05


@pytest.mark.parametrize(
    ("names", "kinds"),
    [
        (["pickupLat", "pickup_lng_deg"], ["latitude", "longitude"]),
        (["lat_pulldown", "long_jump"], ["number", "number"]),
        (["latitude", "depth"], ["number", "number"]),
        (["lon", "lat"], ["number", "number"]),  # The second is past 90.
    ],
)
def test_bare_degrees_need_a_pair_of_names_and_their_ranges(names, kinds):
    table = places([(10, 100), (20, 120)])[0].set_axis(names, axis=1)
    assert AutoClustering().inspect(table).columns["kind"].tolist() == kinds


@pytest.mark.parametrize("form", [float, lambda h: f"{int(h):02}:{int(60 * (h % 1)):02}"])
def test_hours_meet_at_midnight(form):
    group = np.arange(240) % 4
    hours = np.array([23, 1, 12, 12])[group] + 0.5 * np.random.default_rng(0).normal(size=240)
    model, labels, _ = fitted({"hour": [*map(form, hours % 24)]}, kinds={"hour": "cycle:24"})
    assert (model.k, adjusted_rand_score(group > 1, labels)) == (2, 1)
    noon = model.centers["hour"][labels[2]]
    assert noon == pytest.approx(12, abs=0.2) if form is float else noon[:4] in ("11:5", "12:0")


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %I:%M %p", "%d %b %Y"])
def test_dates_that_are_named_are_clustered(form):
    group = np.arange(120) % 2
    dates = pd.Timestamp("2019-03-01") + pd.to_timedelta(1000 * group + np.arange(120) // 2, "D")
    table = pd.DataFrame({"day": dates.strftime(form) if form else dates})
    model, labels, _ = fitted(table, featuresCols=["day"])
    assert (model.k, adjusted_rand_score(group, labels)) == (2, 1)
    expected = pd.Series(dates).groupby(labels).median()
    assert (model.centers["day"] - expected).abs().max() <= pd.Timedelta(days=1)
    assert sorted(line.split()[0] for line in model.report().summary["descriptions"]) == [
        "early",
        "recent",
    ]
    assert AutoClustering().inspect(table.assign(x=group)).columns["reason"]["day"] == "dates"


def test_the_command_takes_the_dates_that_pandas_saved(tmp_path):
    days = pd.to_datetime(every_kind()[0]["joined"])
    days.to_frame().to_parquet(tmp_path / "t.parquet")
    run("cluster", tmp_path / "t.parquet", "--columns", "joined", "--output", tmp_path / "out")
    centers = sp.AutoClusteringModel.load(tmp_path / "out").centers["joined"]
    assert sorted(centers.dt.year) == [2020, 2021, 2022]


def test_a_placeholder_date_does_not_take_the_scale():
    table = every_kind()[0]
    days = (
        table["joined"]
        .astype(str)
        .where(table["joined"].notna())
        .where(table.index > 0, "9999-12-31")
    )
    model = AutoClustering(featuresCols=["joined"]).fit(days.to_frame())
    assert (model.k, model.report().summary["worstOutliers"][0]["value"]) == (3, "9999-12-31")


@pytest.mark.parametrize("how", ["share", "center", "standard"])
def test_rows_are_clustered_by_their_shape(how):
    table, group = profiles()
    table = np.log(table) if how == "center" else table
    table.iloc[::7, 0] = np.nan
    model, labels, notes = fitted(table, rowScaling=how)
    assert (model.k, adjusted_rand_score(group, labels), "size" in notes) == (3, 1, False)
    assert model.centers.sum(axis=1).tolist() == pytest.approx(
        [float(how == "share")] * 3, abs=0.15
    )
    larger = table + 5 if how == "center" else 1000 * table
    assert model.transform(larger)["prediction"].tolist() == labels.tolist()
    with pytest.raises(ValueError, match="rowScaling"):
        Scorer(model).to_pmml()


def test_a_note_says_when_the_clusters_differ_only_in_size():
    assert "differ only in size" in fitted(profiles()[0], method="kspatialmedians")[2]
    assert "only in size" not in fitted(profiles()[0].apply(lambda row: row / row.sum(), axis=1))[2]


@pytest.mark.parametrize("levels", [["core", "lapsed", "new"], [1, 2, 3]])
def test_a_note_says_when_the_clusters_repeat_a_column(levels):
    x = np.random.default_rng(0).normal(size=(300, 2))
    table = pd.DataFrame(x).assign(
        segment=np.array(levels)[np.where(x[:, 0] > 0.4, 0, 1 + (x[:, 1] > 0))]
    )
    assert "merely repeat the column 'segment'" in fitted(table, k=3)[2]
    assert "merely repeat" not in fitted(table, k=3, explainCols=["segment"])[2]
    assert "merely repeat" not in fitted(table.assign(segment=levels * 100), k=3)[2]


def test_every_kind_is_saved_and_reaches_the_scorer(tmp_path):
    table, group, kinds = every_kind()
    model, labels, _ = fitted(table, kinds=kinds)
    assert adjusted_rand_score(group, labels) == 1
    assert model.columns["kind"].str.partition(":")[0].tolist() == [
        *("tags", "number", "latitude", "longitude", "order", "cycle", "cycle", "date")
    ]
    assert model.ranking.set_index("feature")["effect"].drop("n").min() > 0.5
    model.save(str(tmp_path / "model"))
    pd.testing.assert_frame_equal(
        sp.AutoClusteringModel.load(tmp_path / "model").centers, model.centers
    )
    scorer = sp.load_scorer(tmp_path / "model")
    as_text = table.astype(str).where(table.notna())
    assert scorer.predict(as_text)["prediction"].tolist() == labels.tolist()
    assert model.alignedTo(model).transform(table)["prediction"].tolist() == labels.tolist()
    assert sp.report(model, table).summary["ranking"] == model.report().summary["ranking"]
    with pytest.raises(ValueError, match="tags column 'genres' cannot be exported to PMML"):
        scorer.to_pmml()
    with pytest.raises(ValueError, match="'joined' holds 'soon', which is no date"):
        scorer.predict(as_text.assign(joined="soon"))


def test_spark_reads_every_kind_as_pandas_does(spark):
    table, _, kinds = every_kind()
    model, labels, _ = fitted(table, kinds=kinds, k=3)
    frame = spark.createDataFrame(table)
    in_spark = AutoClustering(kinds=kinds, k=3).fit(frame)
    pd.testing.assert_frame_equal(in_spark.centers, model.centers)
    assert in_spark.transform(frame).toPandas()["prediction"].tolist() == labels.tolist()
    declared = model.columns["kind"].to_dict()
    encoder = sp.TableEncoder(featuresCols=[*table], kinds=declared, relevance="auto").fit(frame)
    assert encoder.weights == model.columns["weight"].to_dict()
    decoded = encoder.decode(model.stages[1].clusterCenters())
    assert decoded["joined"].tolist() == model.centers["joined"].tolist()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (
            {"kinds": {"n": "colour"}},
            "kinds for 'n' is 'colour', but the kinds are number, category",
        ),
        ({"kinds": {"n": "cycle"}}, "a cycle needs a period"),
        ({"kinds": {"n": "order:a,A"}}, "two different levels"),
        ({"kinds": {"sise": "tags"}}, "'sise' is not in the table; did you mean 'size'"),
        (
            {"kinds": {"size": "order:small,large"}},
            "'medium', which is not in its order:small,large",
        ),
        ({"kinds": {"size": "date"}}, "which is no date"),
        ({"kinds": {"size": "number"}}, "'size' is not numeric"),
        ({"kinds": {"far": "latitude"}}, "holds 200, but a latitude lies between -90 and 90"),
        ({"kinds": {"list": "date"}}, "'list' is list<item: string>, which cannot be read as date"),
        ({"featuresCols": ["due"]}, "may have the day or the month first"),
        ({"rowScaling": "share", "featuresCols": ["n", "size"]}, "needs two numeric columns"),
        ({"columnWeights": {"n": -1}}, "columnWeights for 'n' must be at least 0"),
        ({"columnWeights": {"m": 1}}, "'m' is not in the table"),
        ({"columnWeights": {"n": 1}, "excludeCols": ["n"]}, "no plain, clustered column"),
        ({"columnWeights": {"n": 0, "size": 0, "far": 0, "list": 0}}, "is 0 for every column"),
    ],
)
def test_what_cannot_be_is_refused(params, message):
    table = {"n": [0.5, 2, 3], "size": ["small", "medium", "large"], "far": [1.5, 2, 200]}
    table["due"] = ["01/02/2024", "01/03/2024", "01/04/2024"]
    table["list"] = [["a"], ["a", "b"], []]
    with pytest.raises(ValueError, match=message):
        AutoClustering(k=2, **params).fit(pd.DataFrame(table))
