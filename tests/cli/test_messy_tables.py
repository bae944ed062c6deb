"""Tables with typos, codes and categories, through the command's defaults."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from sparkproto.cli.main import main
from tests.cli.running import clustered, rows_of, run
from tests.io.saving import MEASURES, PENGUINS, penguins
from tests.support import ROOT, labelled_set, public_table

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_a_typo_is_no_cluster_and_the_report_names_it(tmp_path):
    ages = [20, 21, 22, 23, 60, 61, 62, 63, 60, 61, 62]
    pulses = [100, 110, 120, 130] * 2 + [999_999_999, None, None]
    summary, rows = clustered(
        tmp_path, {"age": ages, "pulse": pulses}, "--scale", "robust", "--k", 2
    )
    assert adjusted_rand_score(np.array(ages) > 40, rows["cluster"]) == 1
    assert "999999999" in (tmp_path / "out/report.html").read_text()
    assert max(pulse for _, pulse in summary["centers"]) <= 130


def test_a_code_for_missing_is_named_with_the_flag_for_it(tmp_path):
    summary, rows = clustered(tmp_path, {"x": [1, 2, 3, 4, 11, 12, 13, 14, -999]})
    assert summary["clusterSizes"] == [4, 4]
    assert rows["x"].iloc[-1] == -999
    assert any("'x'" in note and "--na -999" in note for note in summary["notes"])


def test_coded_items_form_no_clusters(tmp_path):
    random = np.random.default_rng(0)
    group = np.arange(200) % 2
    items = np.clip(np.rint(2 + 2 * group[:, None] + 0.45 * random.normal(size=(200, 5))), 1, 5)
    items[random.random(items.shape) < 0.03] = 99
    summary, rows = clustered(tmp_path, pd.DataFrame(items).add_prefix("q"))
    assert (summary["clusterSizes"], adjusted_rand_score(group, rows["cluster"])) == ([100] * 2, 1)
    (note,) = summary["notes"]
    assert all(word in note for word in ("'q0'", "'q4'", "--na 99"))


def test_an_unrelated_flag_does_not_decide_the_clusters(tmp_path):
    random = np.random.default_rng(0)
    group = np.arange(400) % 2
    table = pd.DataFrame(np.exp(3 + 1.5 * group[:, None] + 0.7 * random.normal(size=(400, 5))))
    table = table.add_prefix("spend").assign(flag=random.integers(2, size=400))
    assert adjusted_rand_score(group, clustered(tmp_path, table, "--max-k", 6)[1]["cluster"]) > 0.9


def test_rounding_does_not_make_a_column_vary(tmp_path):
    summary, rows = clustered(
        tmp_path, {"x": [1, 2, 3, 4, 8, 9, 10, 11], "y": [0.3, 0.1 + 0.2] * 4}
    )
    assert summary["columnsLeftOut"] == {"y": "constant"}
    assert adjusted_rand_score(rows["x"] > 5, rows["cluster"]) == 1


def test_a_row_with_no_numbers_gets_one_plain_note(tmp_path):
    summary, rows = clustered(
        tmp_path, penguins()[["species", *MEASURES]], "--k", 2, "--categories", "explain"
    )
    assert summary["notes"] == ["2 rows have no value to cluster on, so they get no cluster"]
    assert rows["cluster"].isna().sum() == summary["rowsLeftOut"] == 2


def test_long_names_get_headings_that_differ(tmp_path, capsys):
    names = [f"satisfaction_with_the_{part}_overall_rating" for part in ("price", "speed")]
    clustered(tmp_path, dict(zip(names, ([1, 2, 8, 9.5], [2, 1, 9, 7.5]), strict=True)), "--k", 2)
    (heading,) = (line for line in capsys.readouterr().out.splitlines() if "stability" in line)
    assert len(set(heading.split())) == 6


def test_typos_in_wine_leave_its_clusters_as_they_were(tmp_path):
    table = public_table("tables/wine").drop(columns="label")
    clean = clustered(tmp_path / "clean", table)[1]
    typos = {10: "Alcohol", 70: "Magnesium", 150: "Proline"}
    for row, name in typos.items():
        table.loc[row, name] *= 1000
    summary, rows = clustered(tmp_path / "typos", table)
    assert adjusted_rand_score(clean["cluster"], rows["cluster"]) > 0.9
    assert rows["outlier"][list(typos)].all()
    assert rows["outlier"].sum() == summary["numOutliers"]
    listed = {(o["row"] - 1, o["column"], o["value"]) for o in summary["worstOutliers"][:3]}
    assert listed == {(row, name, table.loc[row, name]) for row, name in typos.items()}


@pytest.mark.slow
def test_one_far_row_beside_s1(tmp_path):
    table = pd.DataFrame(np.vstack([labelled_set("s1")[0], [999, 0]]), columns=["x", "y"])
    summary, rows = clustered(tmp_path, table)
    assert (summary["k"], summary["separated"]) == (15, True)
    assert np.flatnonzero(rows["outlier"]).tolist() == [5000]


def test_a_table_of_categories_alone(tmp_path):
    random = np.random.default_rng(0)
    group = np.arange(120) % 2
    spellings = np.array([["Yes", "yes", "yes "], ["No", "no", "NO"]])
    table = pd.DataFrame(
        {f"q{j}": spellings[group, random.integers(3, size=120)] for j in range(3)}
    )
    table = table.assign(region=7 + 5 * group, name=[f"person {i}" for i in range(120)])
    table.loc[::10, "q0"] = "N/A"
    summary, rows = clustered(tmp_path, table, "--categorical", "region", "--k", 2)
    assert adjusted_rand_score(group, rows["cluster"]) == 1
    assert (summary["columns"], summary["centers"]) == ([], [[], []])
    assert summary["categoricalColumns"] == ["q0", "q1", "q2", "region"]
    assert [len(shares) for shares in summary["categoryShares"]["q0"]] == [1, 1]
    assert [row["effect"] for row in summary["ranking"]] == pytest.approx([1] * 4)
    assert any("left out: 'name'" in note for note in summary["notes"])

    new = pd.DataFrame({"q0": ["YES", "maybe"], "q1": "maybe", "q2": None, "region": [7, 3]})
    new.to_csv(tmp_path / "new.csv", index=False)
    run("predict", tmp_path / "new.csv", "--model", tmp_path / "out", "--output", tmp_path / "new")
    np.testing.assert_array_equal(
        rows_of(tmp_path / "new")["cluster"], [rows["cluster"][0], np.nan]
    )


def test_a_named_column_that_is_no_category_is_refused(tmp_path, capsys):
    flags = ["--categorical", "x", "--output", str(tmp_path / "out")]
    pd.DataFrame({"x": np.arange(30) / 7, "y": 1.5}).to_csv(tmp_path / "t.csv", index=False)
    assert main(["cluster", str(tmp_path / "t.csv"), *flags]) == 2
    assert "'x' cannot be used as categories" in capsys.readouterr().err


def test_a_small_file_needs_no_java(tmp_path):
    script = (
        "import sys; from sparkproto.cli.main import main; table, out = sys.argv[1:];"
        "sys.exit(main(['cluster', table, '--k', '3', '--output', out])"
        " or main(['predict', table, '--model', out, '--output', out + '/again']))"
    )
    without_java = {**os.environ, "PATH": "", "JAVA_HOME": ""}
    words = [sys.executable, "-c", script, PENGUINS, tmp_path]
    subprocess.run(words, cwd=ROOT, env=without_java, check=True, capture_output=True)
    pd.testing.assert_frame_equal(rows_of(tmp_path / "again"), rows_of(tmp_path))


def test_the_level_none_is_not_called_missing(tmp_path):
    table = {"age": [21.5, 22.5, 20.1, 51.5, 52.5, 50.2], "pets": ["None"] * 3 + ["Some"] * 3}
    summary, rows = clustered(tmp_path, table, "--k", 2)
    assert (summary["notes"], rows["cluster"].nunique()) == ([], 2)
    assert any("pets is None" in text for text in summary["descriptions"])
