"""The figures of the segments against the whole, and the choice of charts."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparkproto as sp
from sparkproto.auto.report.charts import draw_curves, draw_places
from sparkproto.auto.report.comparison import Moments
from sparkproto.auto.report.rearranging import merged_comparison
from tests.auto.report.tables import HOURS, ITEMS, days, stops, survey
from tests.segments_support import by_spend, fitted, shoppers

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def weighted():
    return sp.AutoClustering(weightCol="weight", explainCols=["age", "region"]).fit(survey())


def rows_of(model):
    rows = model.report()._findings.comparison["rows"]
    return {(row["column"], row["level"]): row for row in rows}


def groups_of(model, table):
    scored = model.transform(table)
    return [own for _, own in scored.groupby("prediction")] + [scored]


@pytest.mark.parametrize("offset", [0, 1e9])
def test_without_weights_a_mean_has_the_t_interval(offset):
    table = shoppers(missing=0.1).assign(visits=lambda own: own["visits"] + offset)
    model = sp.AutoClustering(k=3).fit(table)
    for cell, own in zip(
        rows_of(model)["visits", None]["cells"], groups_of(model, table), strict=True
    ):
        values = own["visits"].dropna() - offset
        ends = stats.ttest_1samp(values, 0).confidence_interval()
        np.testing.assert_allclose(np.array(cell) - offset, [values.mean(), *ends], atol=1e-5)


def test_without_weights_a_share_has_wilsons_interval():
    cells = rows_of(fitted())["plan", "pro"]["cells"]
    for cell, own in zip(cells, groups_of(fitted(), shoppers()), strict=True):
        test = stats.binomtest(int((own["plan"] == "pro").sum()), len(own))
        expected = [test.statistic, *test.proportion_ci(method="wilson")]
        np.testing.assert_allclose(cell, expected, atol=1e-3)


def test_weighted_intervals_cover_the_truth_as_often_as_they_say():
    """The weights follow the values, so neither the count of rows nor their weight would do."""
    random, draws, rows = np.random.default_rng(0), 1000, 400
    x = random.normal(size=draws * rows)
    weights, labels = np.exp(0.5 * x), np.arange(draws * rows) // rows  # They tilt it to N(0.5, 1).
    moments = Moments.of(np.column_stack([x, x > 1]), labels, weights, draws)
    for found, truth in (
        (moments.means()[:, 0], 0.5),
        (moments.shares()[:, 1], stats.norm.sf(0.5)),
    ):
        assert 0.92 < np.mean((found[:, 1] < truth) & (truth < found[:, 2])) < 0.97


def test_weighted_figures_are_those_of_pandas(weighted):
    rows, groups = rows_of(weighted), groups_of(weighted, survey())
    comparison = weighted.report()._findings.comparison
    assert [item["column"] for item in comparison["ratings"]] == ITEMS
    for at, own in enumerate(groups):

        def mean(values, own=own):
            return pytest.approx(np.average(values, weights=own["weight"]), abs=1e-4)

        assert rows["age", None]["cells"][at][0] == mean(own["age"])
        assert rows["region", "west"]["cells"][at][0] == mean(own["region"] == "west")
        shares = comparison["ratings"][0]["shares"][at]
        assert shares == [mean(own["price"] == answer) for answer in range(1, 6)]
    share, low, high = comparison["sizes"][0]
    assert share == pytest.approx(groups[0]["weight"].sum() / groups[-1]["weight"].sum())
    assert f"({low:.0%} to {high:.0%})" in weighted.report().html


def test_the_unit_of_the_weights_changes_no_interval(weighted):
    heavy = weighted.report(survey().assign(weight=lambda own: 1000 * own["weight"]))
    pairs = zip(heavy._findings.comparison["rows"], rows_of(weighted).values(), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours["cells"], theirs["cells"])


def test_a_mistyped_value_turns_the_mean_into_a_median():
    table = shoppers()
    table.loc[0, "spend"] = 1e7
    model = sp.AutoClustering(k=3).fit(table)
    row = rows_of(model)["spend", None]
    medians = [own["spend"].median() for own in groups_of(model, table)]
    assert row["statistic"] == "median"
    np.testing.assert_allclose([cell[0] for cell in row["cells"]], medians, rtol=0.01)


def test_the_figures_follow_the_numbers_of_an_aligned_model():
    new = sp.AutoClustering(k=3).fit(shoppers(seed=1, shares=(0.2, 0.3, 0.5)))
    aligned = new.alignedTo(fitted())
    assert by_spend(aligned) != by_spend(new)
    means = aligned.report().table.query("column == 'spend'").dropna(subset="cluster")
    assert means.sort_values("value")["cluster"].tolist() == by_spend(aligned)


def test_every_explained_column_is_in_the_table():
    random = np.random.default_rng(0)
    extra = {f"extra {letter}": random.normal(size=600) for letter in "abcdefghijklmnopqrst"}
    extra |= {"likes": random.choice(["a;b", "b;c", "c", "a;c"], 600), "day": "2024-01-05"}
    table = shoppers().assign(**extra)
    kinds = {"likes": "tags", "day": "date"}
    model = sp.AutoClustering(k=3, explainCols=list(extra), kinds=kinds).fit(table)
    for report in (model.report(), model.report(table)):
        lead = report.html.partition("<details")[0]
        assert all(f"<td>{name} <small>" in lead for name in extra)


@pytest.mark.parametrize("as_flag", [int, bool])
def test_a_name_takes_a_flag_before_a_second_hour(as_flag):
    table = days().astype({"workday": as_flag})
    model = sp.AutoClustering(k=2, explainCols=["workday"]).fit(table)
    rest = model.transform(table).groupby("prediction")["workday"].mean().idxmin()
    assert "not workday" in model.names[rest].split(", ")
    assert "workday" in model.names[1 - rest].split(", ")


def test_curves_need_names_that_count_and_values_that_follow():
    table = days()[HOURS]
    shuffled = table.set_axis(np.random.default_rng(0).permutation(HOURS), axis=1)[HOURS]
    lettered = table.set_axis([*"abcdefghijklmnopqrstuvwx"], axis=1)
    months = table[HOURS[10:16]].set_axis(["Jan", "Feb", "Mar", "Apr", "May", "June"], axis=1)
    reports = [sp.AutoClustering(k=2).fit(t).report() for t in (table, shuffled, lettered, months)]
    found = [report._findings.comparison["series"] for report in reports]
    assert found == [[HOURS], [], [], [list(months)]]
    assert ["h00 to h23" in report.html for report in reports] == [True, False, False, False]


def test_a_curve_is_the_median_of_each_hour():
    model = sp.AutoClustering(k=2).fit(table := days()[HOURS])
    figure = draw_curves(pd.DataFrame(model._findings.profile), HOURS, {0: "rush", 1: "$rest$"})
    for line, own in zip(figure.axes[0].lines, groups_of(model, table), strict=False):
        np.testing.assert_allclose(line.get_ydata(), own[HOURS].median(), atol=1.5)
    assert [text.get_text() for text in figure.legends[0].texts] == ["0: rush", r"1: \$rest\$"]


def test_a_map_has_north_up_and_is_not_torn_at_the_date_line():
    table = stops(towns=((-60, 178), (-58, -178)))[["lon", "lat"]]
    model = sp.AutoClustering(k=2).fit(table)
    ax = draw_places(model._findings.places | {"numbers": [0, 1]}, model.names).axes[0]
    east, north = ax.collections[0].get_offsets().T
    assert sorted(north) == sorted(table["lat"])
    np.testing.assert_allclose(sorted(east), sorted(table["lon"] % 360))
    assert ax.get_ylim()[0] < ax.get_ylim()[1]
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(59)), rel=0.02)
    assert ax.xaxis.get_major_formatter()(182, 0) == "178°W"


def test_a_halved_continuum_gets_finer_choices_that_a_fit_gives_again(weighted):
    choices, table = weighted.report().summary["finerChoices"], survey()
    assert (weighted.k, [choice["k"] for choice in choices]) == (2, [3, 4, 5])
    settings = {"weightCol": "weight", "explainCols": ["age", "region"]}
    finer = sp.AutoClustering(k=3, **settings).fit(table).transform(table)["prediction"]
    halves = weighted.transform(table)["prediction"]
    flows = pd.crosstab(finer, halves, table["weight"], aggfunc="sum", normalize=True).fillna(0)
    found = sorted(part["from"] for part in choices[0]["parts"])
    np.testing.assert_allclose(found, sorted(flows.to_numpy().tolist()), atol=0.02)
    for coarse, fine in pairwise(choices):
        arrived = np.sum([part["from"] for part in fine["parts"]], axis=0)
        np.testing.assert_allclose(arrived, [part["share"] for part in coarse["parts"]], atol=1e-3)
    assert "Finer choices" in weighted.report().html


def test_the_finer_choices_are_those_that_the_choice_of_k_tried():
    model = sp.AutoClustering(maxK=3).fit(survey()[ITEMS])
    assert [choice["k"] for choice in model.report().summary["finerChoices"]] == [3]


def test_two_real_groups_or_a_given_k_get_none():
    groups = sp.AutoClustering().fit(days()[HOURS])
    given = sp.AutoClustering(k=2).fit(survey()[ITEMS])
    assert (groups.k, groups.verdict, given.verdict) == (2, "groups", "segments")
    assert not any("Finer choices" in model.report().html for model in (groups, given))


def test_a_merged_comparison_has_the_figures_of_the_joined_rows():
    table = survey().assign(income=np.random.default_rng(0).lognormal(8, 2, 800))
    table.loc[table.index % 3 == 0, ["age", "price"]] = np.nan
    model = sp.AutoClustering(k=3, weightCol="weight", explainCols=["age", "income"]).fit(table)
    merged = merged_comparison(model._findings.comparison, [0, 2])
    rows = {row["column"]: row["cells"] for row in merged["rows"]}
    own = table[model.transform(table)["prediction"] != 1]
    known = own.dropna()
    assert rows["age"][0] == rows_of(model)["age", None]["cells"][1]
    assert rows["age"][1][0] == pytest.approx(np.average(known["age"], weights=known["weight"]))
    shares = known.groupby("price")["weight"].sum() / known["weight"].sum()
    assert merged["ratings"][0]["shares"][1] == pytest.approx(shares.tolist(), abs=1e-3)
    _, low, high = rows["income"][1]
    below = [np.average(own["income"] <= end, weights=own["weight"]) for end in (low, high)]
    assert below[0] < 0.51
    assert below[1] >= 0.5
