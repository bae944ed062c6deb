"""What `model.report` puts on the page, with and without the rows."""

import base64
import html
import json
import re

import duckdb
import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle

import sparkproto as sp
from sparkproto.auto.segments.names import with_labels
from sparkproto.cli.main import main
from sparkproto.io.frames import column_labels
from tests.auto.report.tables import HOURS, days, stops, survey
from tests.segments_support import by_spend, fitted, shoppers

pytestmark = pytest.mark.filterwarnings("ignore")
ODD = '<b>$x$ & "y" {{ 7*7 }}'


def customers():
    table = shoppers(missing=0.05)
    table.loc[7, "visits"] = 900
    return table.assign(who=[f"<{2**60 + n}>" for n in range(600)], revenue=np.arange(600.0))


def lead_of(report):
    """The text that is shown before anything is unfolded."""
    page = report.html.partition("</style>")[2].partition("<details")[0]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


def examples_of(report):
    return [*report._findings.typical], report.summary["worstOutliers"]


@pytest.mark.usefixtures("no_pictures")
def test_the_page_leads_with_cards_totals_and_rules_and_folds_the_method():
    model, table = fitted().withNames({by_spend(fitted())[2]: "Champions"}), customers()
    report = model.report(table, totals=["revenue"])
    totals = table.groupby(model.transform(table)["prediction"])["revenue"].sum()
    assert report.summary["totals"]["revenue"]["amounts"] == totals.tolist()
    text = lead_of(report)
    assert all(f"{share:.0%} of revenue" in text for share in totals / totals.sum())
    order = ["Champions", "The segments against the whole", "Rules that pick", "Typical rows"]
    assert sorted(order, key=text.index) == order
    assert text.count("Champions") == 4
    assert not re.search("(?i)stability|median[s]|silhouette|cost|seed", text)
    assert "<details open" not in report.html
    assert report.summary["names"] == list(model.names.values())


@pytest.mark.usefixtures("no_pictures")
def test_a_section_with_nothing_to_say_is_left_out():
    saved = cloudpickle.loads(cloudpickle.dumps(fitted()))
    headings = re.findall("<h2>(.*?)</h2>", saved.report().html.partition("<details")[0])
    assert headings == ["The segments against the whole"]
    assert not re.search("Missing values|Outliers", saved.report().html)


@pytest.mark.usefixtures("no_pictures")
def test_the_words_of_a_rule_pick_the_rows_that_its_sql_does():
    table = customers().drop(columns="who").assign(spend=lambda own: own["spend"].round(-2))
    rules = (
        sp.AutoClustering(k=5, excludeCols=["revenue"]).fit(table).report(table).summary["rules"]
    )
    assert any("plan is" in words for rule in rules for words in rule["words"])
    for rule in rules:
        meets = pd.Series(True, table.index)
        for words in rule["words"]:
            values = table[words.split()[0]]
            if listed := re.findall("basic|plus|pro", words):
                passes = values.isin(listed) != bool(re.search("is (not|none)", words))
            elif words.endswith(("is missing", "is known")):
                passes = values.isna() == words.endswith("is missing")
            else:
                ends = dict(re.findall(r"(above|up to) ([-\d.]+\d|\d)", words))
                low, high = float(ends.get("above", "-inf")), float(ends.get("up to", "inf"))
                passes = values.between(low, high, "right") | (values.isna() & ("missing" in words))
            meets &= passes
        found = duckdb.from_df(table).filter(rule["condition"]).df()["revenue"]
        assert sorted(found) == table["revenue"][meets].tolist()


def test_names_and_labels_stand_in_every_chart_and_stay_text():
    table = days(140).join(stops(140)).mask(np.eye(140, 28, dtype=bool))
    model = sp.AutoClustering(k=2).fit(table).withNames({0: ODD, 1: "Rest"})
    page = model.report(table, labels={"h07": ODD, "h00": "Midnight", "elsewhere": "x"}).html
    assert not re.search("<b>|<script|href=|url\\(|https?:", page)
    assert "Midnight to h23" in page
    pictures = dict(re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', page))
    by_column = {"The feature ranking", "The cost"}
    assert len(pictures.keys() - by_column) == 5
    for name in pictures.keys() - by_column:
        svg = base64.b64decode(pictures[name]).decode()
        assert "<b>" not in svg
        assert ODD in html.unescape(svg), name
        assert "Rest" in svg, name


def test_a_label_replaces_a_column_and_nothing_else():
    cluster = {"traits": ["high h", "kind is h", "low h1"], "traitColumns": ["h", "kind", "h1"]}
    text = with_labels("high h (median 3); kind is h; low h1", cluster, {"h": r"Height \1"})
    assert text == r"high Height \1 (median 3); kind is h; low h1"


@pytest.mark.usefixtures("no_pictures")
def test_an_identifier_leads_to_the_very_row():
    table = customers()
    model = sp.AutoClustering(k=3, excludeCols=["revenue"]).fit(table)
    report = model.report(table, idCol="who")
    (typical, worst), by_id = examples_of(report), model.transform(table).set_index("who")
    assert len(typical) == 9
    for row in typical:
        assert by_id.loc[row["id"], list(row["values"])].to_dict() == row["values"]
        assert by_id.loc[row["id"], "prediction"] == row["cluster"]
        assert row["id"] in lead_of(report)
    assert (worst[0]["id"], worst[0]["value"]) == (table["who"][7], 900)
    assert str(2**60)[:12] not in model.report().html + str(cloudpickle.dumps(model))


@pytest.mark.usefixtures("no_pictures")
def test_spark_gives_the_same_page_and_its_comments_are_labels(spark):
    table = customers()
    frame = spark.createDataFrame(table.astype(object).where(table.notna(), None))
    frame = frame.withMetadata("spend", {"comment": "Spend a month"})
    model = sp.AutoClustering(k=3, excludeCols=["revenue"]).fit(frame)
    assert "high Spend a month" in lead_of(cloudpickle.loads(cloudpickle.dumps(model)).report())
    frame.createOrReplaceTempView("commented")
    assert column_labels(sp.open_table("commented", spark, format="table")) == {
        "spend": "Spend a month"
    }
    spark.catalog.dropTempView("commented")
    assert "high spend" in " ".join(model.names.values())
    reports = [
        model.report(rows, ["revenue"], "who", {"visits": "Calls"}) for rows in (frame, table)
    ]
    assert lead_of(reports[0]) == lead_of(reports[1])
    assert reports[0].summary["labels"] == {"spend": "Spend a month", "visits": "Calls"}
    assert reports[0].summary["worstOutliers"][0]["id"] == table["who"][7]


@pytest.mark.usefixtures("no_pictures")
def test_the_variable_labels_of_spss_reach_the_page(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"price": "How do you rate\nour prices?"}
    pyreadstat.write_sav(survey(200), str(tmp_path / "s.sav"), column_labels=labels)
    for table in (sp.read_table(tmp_path / "s.sav"), sp.open_table(tmp_path / "s.sav")):
        report = sp.AutoClustering(k=2, weightCol="weight").fit(table).report()
        assert "How do you rate our prices?" in lead_of(report)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"totals": ["spend"]}, ValueError, "totals needs the rows"),
        ({"idCol": "who"}, ValueError, "idCol needs the rows"),
        ({"labels": {"spent": "Spend"}}, ValueError, "names none of the columns, which are spend"),
        ({"labels": ["Spend"]}, TypeError, "must be a dict"),
        ({"frame": shoppers(50), "idCol": "who"}, ValueError, "idCol.*'who'"),
        ({"frame": shoppers(50), "totals": ["plan"]}, ValueError, "'plan'.*no total"),
        ({"frame": shoppers(50), "totals": "spend"}, TypeError, "must be a list"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        fitted().report(**arguments)


def test_a_saved_map_has_no_row_and_can_be_drawn():
    table = stops(90)
    model = sp.AutoClustering(k=3).fit(table)
    saved = json.dumps(model._state().attributes["findings"])
    assert not any(repr(value)[:9] in saved for value in (*table["lat"], *table["lon"]))
    assert "The darker the shade" in cloudpickle.loads(cloudpickle.dumps(model)).report().html


@pytest.mark.usefixtures("no_pictures")
def test_the_command_offers_totals_identifiers_and_labels(tmp_path):
    table = customers().assign(who=[f"{n:05}" for n in range(600)])
    table.to_csv(path := tmp_path / "t.csv", index=False)
    flags = ["--totals", "revenue", "--id", "who", "--label", "spend=Spend, in €", "--quiet"]
    fit = ["--k", "3", "--exclude", "revenue", "who", "--output", str(tmp_path / "a")]
    again = ["--model", str(tmp_path / "a"), "--name", "0=First", "--output", str(tmp_path / "b")]
    assert main(["cluster", str(path), *fit, *flags]) == 0
    assert main(["report", str(path), *again, *flags]) == 0
    for folder in "ab":
        summary = json.loads((tmp_path / folder / "summary.json").read_text("utf-8"))
        assert sum(summary["totals"]["revenue"]["amounts"]) == table["revenue"].sum()
        assert summary["worstOutliers"][0]["id"] == "00007"
        assert summary["rules"]
        assert "Spend, in €" in (tmp_path / folder / "report.html").read_text("utf-8")
    assert summary["names"][0] == "First"
    assert main(["report", str(path), *again, "--overwrite", "--output", str(tmp_path / "a")]) == 0
    assert (tmp_path / "a" / "model").is_dir()


def test_the_page_follows_a_merge_and_a_split():
    table = stops(300).join(days(300)).assign(spend=np.arange(300.0) % 3 * 10 + 1)
    model = sp.AutoClustering(k=3, featuresCols=["lat", "lon"], explainCols=[*HOURS, "spend"])
    model = model.fit(table)
    for start in (model, cloudpickle.loads(cloudpickle.dumps(model))):
        merged = start.merge([0, 2], "Coast")
        means = table.groupby(merged.transform(table)["prediction"])["spend"].mean()
        report = merged.report()
        found = report.table.query("column == 'spend'").dropna(subset="cluster")
        assert dict(zip(found["cluster"], found["value"], strict=True)) == pytest.approx(
            dict(means)
        )
        assert all(text in lead_of(report) for text in ("Coast", "Where", "merged without"))
    split = merged.split(table, "Coast")
    text = lead_of(split.report(table, totals=["riders"]))
    assert all(text.count(name) >= 4 for name in split.names.values())
    assert "merged without" not in text


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("size", [500, "all"])
def test_a_table_that_stays_in_spark_has_exact_totals_and_its_worst_row(spark, monkeypatch, size):
    monkeypatch.setattr("sparkproto.spark.session.local_budget", lambda _: 0)
    table = shoppers(6000).assign(who=np.arange(6000) + 2**60)
    table.loc[4321, "spend"] = 1e6
    model = sp.AutoClustering(k=3, sampleSize=size, excludeCols=["who"]).fit(table)
    report = model.report(spark.createDataFrame(table).repartition(3), ["spend"], "who")
    summary, groups = report.summary, table.groupby(model.transform(table)["prediction"])
    assert summary["totals"]["spend"]["amounts"] == pytest.approx(groups["spend"].sum().tolist())
    assert summary["worstOutliers"][0]["id"] == str(2**60 + 4321)
    assert ("95% interval" in lead_of(report)) == bool(summary["sampledRows"]) == (size == 500)
    visits = report.table.query("column == 'visits'")["value"][:3]
    np.testing.assert_allclose(visits, groups["visits"].mean(), atol=0.8 if size == 500 else 1e-9)


@pytest.mark.usefixtures("no_pictures")
def test_free_text_has_its_words_in_the_table_and_an_embedding_has_no_line():
    random, topic = np.random.default_rng(0), np.arange(240) % 2
    filler = ["the", "my", "is", "please", "help", "with", "and", "today", "again"]
    table = pd.DataFrame(
        {
            "vector": list(random.normal(size=(2, 16))[topic] + random.normal(0, 0.3, (240, 16))),
            "price": random.normal(50 + 30 * topic, 5),
            "note": [" ".join([*random.choice(filler, 8), ["refund", "login"][t]]) for t in topic],
            "other": [" ".join(random.choice(filler, 8)) for _ in topic],
        }
    )
    model = sp.AutoClustering(k=2, explainCols=["note", "other"]).fit(table)
    text = lead_of(model.report(labels={"note": "Message"}))
    assert re.search("Message telling words (refund login|login refund) other telling", text)
    assert "Message mentions refund" in text
    assert "vector" in model.report().summary["columnKinds"]
    assert set(model.report().table["column"]) == {"price"}


def test_the_banner_says_which_segments_are_distinct():
    model = sp.AutoClustering(k=4).fit(stops())
    apart = [group[0] for group in model.report().summary["groups"] if len(group) == 1]
    assert f"Segments {apart[0]} and {apart[1]} stand apart." in model.report().html


def test_a_mixtures_likelihood_is_not_called_its_cost():
    page = sp.AutoClustering(k=2, method="mixture").fit(survey()).report().html
    assert "EM took" in page
    assert "The cost on these rows" not in page


def test_a_report_on_the_rows_keeps_the_verdict_that_a_refit_held(monkeypatch):
    table = survey()[["price", "speed", "staff", "range"]]
    model = sp.AutoClustering(k=2, method="kspatialmedians").fit(table)
    just_above = round(model.report().summary["meanStability"] + 0.03, 2)
    monkeypatch.setattr("sparkproto.selection.trust.STABLE", just_above)
    refit = model.refit(table)
    assert sp.report(refit, table).summary["verdict"] == "unstable"
    assert refit.report(table).summary["verdict"] == refit.verdict == "segments"
