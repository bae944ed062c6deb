"""The commands, in this process and on the tests' session."""

import base64
import csv
import html
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel
from scipy.stats import kruskal

from sparkproto.auto.report import page as report
from sparkproto.cli.main import main
from sparkproto.core.distance.metrics import EUCLIDEAN
from tests.cli.running import PLAIN, run, summary_of
from tests.io.saving import FORMS, MEASURES, PENGUINS, joined, penguins, saved
from tests.support import blobs, naive_distances, public_table
from tests.support import persisted as cached


def pictures(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return [ElementTree.fromstring(base64.b64decode(data)) for data in found]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    run("cluster", PENGUINS, "--explain", "year", "--max-k", 5, *PLAIN, "--output", folder)
    return folder


def test_the_results_agree_with_a_naive_computation(fitted):
    summary, rows, table = summary_of(fitted), pd.read_csv(fitted / "rows.csv"), penguins()
    assert sorted(p.name for p in fitted.iterdir()) == [
        "model",
        "report.html",
        "rows.csv",
        "summary.json",
    ]
    pd.testing.assert_frame_equal(rows.drop(columns=["cluster", "distance"]), table)
    assert (summary["rows"], summary["rowsLeftOut"], summary["columns"]) == (344, 2, MEASURES)
    assert rows["cluster"].isna().tolist() == table[MEASURES].isna().all(axis=1).tolist()

    rows = rows.dropna(subset="cluster")
    unit = np.ptp(rows[MEASURES].to_numpy(), axis=0) / 2
    distances = naive_distances(rows[MEASURES] / unit, summary["centers"] / unit, EUCLIDEAN)
    assert rows["cluster"].tolist() == distances.argmin(axis=1).tolist()
    np.testing.assert_allclose(rows["distance"], distances.min(axis=1), rtol=1e-6)
    assert summary["cost"] == pytest.approx(distances.min(axis=1).sum())
    assert summary["clusterSizes"] == np.bincount(distances.argmin(axis=1)).tolist()
    assert summary["k"] == max(summary["scores"], key=lambda score: score["wg"])["k"]
    assert sorted(row["feature"] for row in summary["ranking"]) == sorted([*MEASURES, "year"])
    for row in summary["ranking"]:
        groups = [part[row["feature"]] for _, part in rows.groupby("cluster")]
        assert row["statistic"] == pytest.approx(kruskal(*groups).statistic)


def test_the_report_is_one_page_with_its_pictures(fitted):
    page = (fitted / "report.html").read_text()
    assert len(pictures(page)) == page.count("src=") >= 4
    assert not re.search("<script|href=|url\\(|https?:", page)


def test_predict_takes_new_rows_in_another_form(fitted, tmp_path):
    german = (
        FORMS["german.csv"].replace("bill_length_mm", "Bill length mm").replace("sex", "cluster")
    )
    path = saved(tmp_path, "new.csv", german)
    run("predict", path, "--model", fitted, "--output", tmp_path / "out")
    again, rows = pd.read_csv(tmp_path / "out/rows.csv"), pd.read_csv(fitted / "rows.csv")
    np.testing.assert_array_equal(again[["cluster_2", "distance"]], rows[["cluster", "distance"]])
    assert again["cluster"].equals(rows["sex"])


def test_users_text_stays_text(tmp_path):
    names = ["<b>x</b>", "a.b", "=1+1", "`$\\frac$`", "scaledFeatures", "größe 大"]
    words = ["=cmd|' /C calc'!A0", "@SUM(A1)", "-2+3", "-2.5", 'say "<i>hi",\nbye', "+x"]
    body = [[*row, words[i % 6]] for i, row in enumerate(blobs(60, 6, missing=0.1))]
    path = saved(tmp_path, "<i>.csv", joined([[*names, "note"], *body]))
    run("cluster", path, "--k", 3, "--explain", "note", "--output", tmp_path / "out")

    summary = summary_of(tmp_path / "out")
    assert (summary["columns"], summary["clusterSizes"]) == (names, [20, 20, 20])
    with open(tmp_path / "out/rows.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == [*names[:2], "'=1+1", *names[3:], "note", "cluster", "distance", "outlier"]
    assert [row[6] for row in rows[:6]] == [*("'" + w for w in words[:3]), *words[3:5], "'+x"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "<i>" not in page
    assert all(name in html.unescape(page) for name in names)
    assert words[0] in html.unescape(page)
    assert set(names) <= set(pictures(page)[1].itertext())


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["", "file:"])
def test_a_failed_run_leaves_the_old_results_whole(spark, tmp_path, monkeypatch, capsys, scheme):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    words = ["cluster", str(PENGUINS), "--output", f"{scheme}{tmp_path}/my out", "--overwrite"]
    run(*words, "--k", 2)
    old, before = files(), cached(spark)
    with monkeypatch.context() as patch:
        patch.setattr(report, "render", lambda *_, **__: 1 / 0)
        assert main([*words, "--k", "3"]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("sparkproto: division by zero")
    assert (files(), cached(spark)) == (old, before)
    run(*words, "--k", 3, "--output-format", "parquet")
    assert summary_of(tmp_path / "my out")["k"] == 3
    assert [path.name for path in tmp_path.glob("my out/rows*")] == ["rows.parquet"]
    run("predict", PENGUINS, "--model", words[3], "--output", tmp_path / "new")
    assert pd.read_csv(tmp_path / "new/rows.csv")["cluster"].nunique() == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scale", "center"), [("kmeans", "none", 3.0), ("KMedians", "robust", 1.0)]
)
def test_a_weighted_catalog_table_in_one_cluster(spark, tmp_path, method, scale, center):
    rows = [(1.0, 3, [1]), (9.0, 1, [2]), (1e6, 0, None), (5.0, -1, [])]
    frame = spark.createDataFrame(rows, "x double, w int, tags array<int>")
    frame.createOrReplaceTempView("weighted")
    flags = ["--k", 1, "--method", method, "--scale", scale, "--weight", "w", "--skip-invalid"]
    flags += ["--outliers", "keep"]
    run("cluster", "weighted", "--format", "table", *flags, "--output", tmp_path)
    spark.catalog.dropTempView("weighted")
    assert summary_of(tmp_path)["centers"] == [[pytest.approx(center)]]
    assert len(pd.read_parquet(tmp_path / "rows.parquet")) == 4
    model = PipelineModel.load(str(tmp_path / "model"))
    assert [row.cluster for row in model.transform(frame).collect()] == [0] * 4


@pytest.mark.slow
def test_what_only_spark_can_find_is_one_line_too(spark, fitted, tmp_path, capsys):
    penguins().assign(body_mass_g=np.inf).to_parquet(tmp_path / "t.parquet")
    for words, message in [
        (["cluster", "absent", "--format", "table"], "cannot be found"),
        (["cluster", f"file:{tmp_path}/absent.csv"], "no such file"),
        (["predict", f"{tmp_path}/t.parquet", "--model", str(fitted)], "--skip-invalid"),
    ]:
        assert main([*words, "--quiet", "--output", str(tmp_path / "out")]) != 0
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
        assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_pisa_with_its_weights_and_no_other_choice(tmp_path):
    table = public_table("pisa2012_schools")
    table.to_csv(tmp_path / "pisa.csv", index=False)
    flags = ["--weight", "W_FSCHWT", "--categories", "ignore"]
    run("cluster", tmp_path / "pisa.csv", *flags, "--output", tmp_path / "out")
    summary, rows = summary_of(tmp_path / "out"), pd.read_csv(tmp_path / "out/rows.csv")
    assert summary["columnsLeftOut"] == {"CNT": "text", "SCHOOLID": "identifier"}
    assert summary["cost"] == pytest.approx((rows["distance"] * table["W_FSCHWT"]).sum())
