"""The verdict says what its figures say, in the report, the digest and `Trust`."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering, AutoClusteringModel
from sparkproto.auto.findings import verdict_figures
from sparkproto.auto.report.report import Report
from sparkproto.auto.report.wording import standing
from sparkproto.selection.trust import Trust
from tests.segments_support import customers, shoppers
from tests.support import ROOT

VERDICTS = ("groups", "segments", "unstable", "few rows")


@cache
def model_with(k):
    return AutoClustering(k=k).fit(shoppers(120))


def any_figures(random):
    """Most of the stabilities lie around one of the bars, where rounding matters."""
    k = random.integers(2, 6)
    middle, spread = random.choice([0.6, 0.75, 0.8, 0.85, 0.95]), random.choice([0.004, 0.05, 0.3])
    group = np.unique(random.integers(random.choice([1, 2, 50]), size=k), return_inverse=True)[1]
    return Trust(
        random.integers(1, random.choice([15, 500, 500]), size=k),
        random.lognormal(0, 1.5, k),
        random.normal(middle, spread, k).clip(0, 1),
        group,
        random.random() < 0.3,
        random.choice([None, None, *VERDICTS]),
    )


def report_of(trust):
    """The report of a real model, with these figures for its own."""
    model = model_with(len(trust.sizes))
    found = model._findings
    clusters = [
        cluster
        | {
            "size": int(trust.sizes[at]),
            "weight": trust.weights[at],
            "stability": trust.stability[at],
            "stable": bool(trust.stable[at]),
            "group": int(trust.group[at]),
        }
        for at, cluster in enumerate(found.clusters)
    ]
    totals = found.totals | verdict_figures(trust)
    found = replace(found, verdict=trust.verdict, totals=totals, clusters=clusters)
    return Report(model._stages, found, model._record)


def named(pattern, text):
    found = re.search(pattern.format(r"[Cc]lusters? ((?:\d+(?:, | and )?)+)"), text)
    return set(map(int, re.findall(r"\d+", found[1]))) if found else set()


def check_against_its_own_figures(report):
    """Reads the sentences and the figures as a user would, from the text alone."""
    summary, (_, text, *rest) = report.summary, report.lines
    k, verdict, sets = summary["k"], summary["verdict"], len(summary["groups"])
    table = [line.split() for line in rest if re.match(r" *\d+ +[\d,]+ ", line)]
    shown = {int(row[0]): float(row[2]) for row in table}
    cards = {number: standing(summary, place) for place, number in enumerate(shown)}
    assert all(f"{shown[number]:.2f}" in card for number, card in cards.items())
    assert ("close call" in text) == summary["closeCall"]
    is_few = sets == 1 and sum(int(row[1].replace(",", "")) for row in table) < 10 * k
    assert is_few == (verdict == "few rows") == ("too few rows" in text)
    if is_few:
        assert not re.search("[Ss]table|overlap|apart|come back", text + "".join(cards.values()))
        return

    mean, bar = map(float, re.search(r"stability is (\S+), and (\S+) is needed", text).groups())
    weighted = np.average(list(shown.values()), weights=summary["clusterWeights"])
    assert mean == pytest.approx(weighted, abs=0.0101)
    assert (bar != 0.8) == ("a first fit would need 0.80" in text)
    assert verdict == ("unstable" if mean < bar else "groups" if sets > 1 else "segments")
    assert text.startswith("Do not rely") == (verdict == "unstable")
    assert ("continuum" in text) == (verdict == "segments")
    assert bool(re.match(r"[\w ]+ distinct groups\.", text)) == (verdict == "groups")

    stable = {number for number in shown if shown[number] >= bar}
    lost = {number for number in shown if shown[number] < 0.6}
    assert stable == {n for n, card in cards.items() if re.match("Stable|Highly stable", card)}
    assert lost == {n for n, card in cards.items() if card.startswith("Unstable")}
    assert ("The clusters come back" in text) == (len(stable) == k)
    assert ("The clusters change" in text) == (not stable)
    if verdict == "unstable":
        assert named("Only {} come", text) == stable != set(shown)
        assert ("as a whole" in text) == bool(stable)
    else:
        assert stable
        assert named("Do not rely on {}", text) == lost
        assert named("brings back {} only in part", text) == set(shown) - stable - lost
        assert not (lost and re.match("These are (useful|distinct)", text))

    apart = {number for number, card in cards.items() if "stands apart" in card}
    assert ("The clusters overlap" in text) == (sets == 1)
    assert ("may hold no groups" in text) == (sets == 1 and verdict == "unstable")
    assert ("a gap between every two" in text) == (len(apart) == k)
    assert len(apart) == k or named("{} stands? apart", text) == apart
    assert len(apart) == k or not text.startswith("These are distinct")
    assert apart - lost or not text.startswith("Some of these are distinct")


@pytest.mark.parametrize("count", [300, pytest.param(5000, marks=pytest.mark.slow)])
def test_no_figures_give_sentences_that_contradict_them_or_each_other(count):
    random, seen = np.random.default_rng(count), set()
    for trust in (any_figures(random) for _ in range(count)):
        check_against_its_own_figures(report_of(trust))
        seen.add((trust.verdict, trust.bar))
        steadier = replace(trust, stability=np.minimum(trust.stability + random.random() / 10, 1))
        assert steadier.verdict == trust.verdict or trust.verdict == "unstable"
        assert trust.is_close_call or replace(trust, earlier=None).verdict == trust.verdict
    assert {verdict for verdict, _ in seen} == set(VERDICTS)
    assert {bar for _, bar in seen} == {0.75, 0.8, 0.85}


def test_the_page_has_the_sentences_of_the_digest():
    report = model_with(3).report()
    text = " ".join(re.sub("<[^>]+>", " ", report.html).split())
    assert report.lines[1] in text
    assert all(standing(report.summary, place) in text for place in range(3))


def test_an_embedding_with_more_topics_than_clusters_is_not_said_to_hold_none():
    random = np.random.default_rng(0)
    x = random.normal(size=(24, 48))[random.integers(24, size=960)]
    x += random.normal(0, 0.3, x.shape)
    report = AutoClustering(k=8).fit(pd.DataFrame({"embedding": list(x)})).report()
    check_against_its_own_figures(report)
    assert (report.summary["verdict"], len(report.summary["groups"])) == ("unstable", 8)
    assert "may hold more than 8 groups" in report.lines[1]


def test_a_model_of_format_3_gets_the_verdict_of_its_figures():
    folder = ROOT / "tests" / "fixtures" / "format3" / "AutoClusteringModel"
    check_against_its_own_figures(AutoClusteringModel.read().local().load(str(folder)).report())


@pytest.mark.parametrize("nights", [2, pytest.param(30, marks=pytest.mark.slow)])
def test_the_verdict_on_real_customers_holds_from_night_to_night(nights):
    days = pd.date_range("2011-10-31", periods=nights + 1)
    model = AutoClustering(k=5).fit(customers(days[0]))
    verdicts = {model.verdict}
    for day in days[1:]:
        model = model.refit(customers(day))
        check_against_its_own_figures(model.report())
        verdicts.add(model.verdict)
    assert len(verdicts) == 1
