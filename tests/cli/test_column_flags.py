"""The flags for each column's kind and say, and for the certainty of a row."""

import json

import numpy as np
import pytest

from sparkproto import AutoClustering
from sparkproto.cli import arguments, flags
from sparkproto.cli.main import main
from sparkproto.columns import scaling
from tests.cli.running import clustered, rows_of, run
from tests.segments_support import KINDS, every_kind, profiles

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_kinds_and_weights_reach_the_summary_and_the_report(tmp_path, capsys):
    table = every_kind(missing=0.05).assign(**{"a=b": np.random.default_rng(5).normal(size=600)})
    flags = [word for pair in KINDS.items() for word in ("--kind", "=".join(pair))]
    flags += ["--k", 3, "--column-weight", "size=2", "a=b=0.5", "--probability", "--coverage"]
    summary, rows = clustered(tmp_path, table, *flags)
    model = AutoClustering(k=3, kinds=KINDS, columnWeights={"size": 2, "a=b": 0.5}).fit(table)
    assert summary["columnKinds"] == KINDS
    assert summary["columnWeights"] == model.columns["weight"].to_dict()
    assert summary["columnReasons"]["size"] == "its weight was given"
    assert sorted(summary["kindCenters"]["size"]) == sorted(model.centers["size"])
    assert summary["kindCenters"]["size"][0] in capsys.readouterr().out
    page = (tmp_path / "out" / "report.html").read_text()
    for part in ("2 date columns", "its weight was given", summary["kindCenters"]["joined"][0]):
        assert part in page
    chances = np.array([json.loads(cell) for cell in rows["probability"]])
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(rows["coverage"][table.notna().all(axis=1)], 1)
    run("predict", tmp_path / "table.csv", "--model", tmp_path / "out", "--output", tmp_path / "p")
    assert rows_of(tmp_path / "p").equals(rows)


def test_row_scaling_and_equal_relevance(tmp_path):
    flags = "--k", 3, "--row-scaling", "share", "--relevance", "equal"
    summary, rows = clustered(tmp_path, profiles(), *flags)
    assert (summary["rowScaling"], set(summary["columnWeights"].values())) == ("share", {1})
    np.testing.assert_allclose(np.max(summary["centers"], axis=1), 0.6, atol=0.02)
    assert "share of the row" in (tmp_path / "out" / "report.html").read_text()
    assert "probability" not in rows


def test_the_flags_have_the_librarys_choices_and_spell_its_advice():
    assert arguments.ROW_SCALINGS == scaling.ROW_SCALINGS
    assert flags.as_flag("kinds", {"t shirt": "category"}) == "--kind 't shirt=category'"
    parsed = arguments.parser().parse_args(["inspect", "x", "--kind", "a=b=order:<=1,>1"])
    assert parsed.kinds == {"a=b": "order:<=1,>1"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--kind", "food=colour"], "the kinds are number, category"),
        (["--kind", "food=cycle"], "a cycle needs a period"),
        (["--column-weight", "food=-1"], "a weight from 0 up"),
        (["--column-weight", "drink=2"], "--column-weight 'drink' is not in the table"),
    ],
)
def test_refusals(tmp_path, capsys, flags, message):
    profiles(30).to_csv(tmp_path / "t.csv", index=False)
    assert main(["inspect", str(tmp_path / "t.csv"), *flags]) == 2
    assert message in capsys.readouterr().err
