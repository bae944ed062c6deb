"""Whatever is saved or pickled holds aggregates, and no row of the table."""

import json
import pickletools
import re
import zlib

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pyspark import cloudpickle

from sparkproto import (
    AutoClustering,
    AutoClusteringModel,
    GroupedClustering,
    GroupedClusteringModel,
    report,
)
from sparkproto.auto.aggregates import record_without_rows
from sparkproto.cli.main import main
from sparkproto.core.block import Block
from tests.support import ROOT, save_locally

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore")]

OLD = ROOT / "tests" / "fixtures" / "format3"


def staff(rows=120, seed=0):
    """Juniors and seniors, and one director who is an outlier. No two share a value."""
    random = np.random.default_rng(seed)
    senior = np.arange(rows) % 2
    salary = random.normal(31_000 + 40_000 * senior, 4000).round(2)
    salary[-1] = 9_876_543.21
    age = random.normal(30 + 25 * senior, 4).round(6)
    return pd.DataFrame({"salary": salary, "age": age, "site": np.arange(rows) // 2 % 2})


def fit(table, k=2):
    return AutoClustering(k=k, featuresCols=["salary", "age"]).fit(table)


def text_of(folder):
    """Every file of a saved model, with its Parquet and its groups' models unpacked."""
    parts = []
    for file in sorted(folder.rglob("part-*")):
        if file.suffix != ".parquet":
            parts.append(file.read_text())
            continue
        for row in pq.read_table(file).to_pylist():
            for value in row.values():
                if isinstance(value, bytes):
                    about, _, model = value.partition(b"\n")
                    value = (about + zlib.decompress(model)).decode()
                parts.append(str(value))
    return "\n".join(parts)


def numbers_in(text):
    return np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", text), float)


def pickled_numbers(model):
    found = (value for _, value, _ in pickletools.genops(cloudpickle.dumps(model)))
    return np.array([value for value in found if isinstance(value, float)])


def recovered(numbers, table, model):
    """How many cells are among the numbers, as they are or as the model scales them."""
    cells = table[["salary", "age"]]
    scaled = model.stages[0].table_encoding.apply(Block.of(cells.to_numpy()))
    values = np.append(cells.to_numpy(), scaled)
    return sum(np.isclose(numbers, value, rtol=1e-9, atol=0).any() for value in values)


def loaded(folder):
    return AutoClusteringModel.read().local().load(str(folder))


@pytest.mark.parametrize("step", ["fit", "refit", "update"])
def test_no_cell_is_saved_or_pickled(tmp_path, step):
    table, later = staff(), staff(seed=1)
    model = fit(table)
    if step != "fit":
        model = model.refit(later) if step == "refit" else model.update(later, decay=0)
    save_locally(model, tmp_path / "m")
    for numbers in (numbers_in(text_of(tmp_path / "m")), pickled_numbers(model)):
        assert len(numbers) > 50
        assert recovered(numbers, pd.concat([table, later]), model) == 0


def test_no_cell_is_in_the_model_of_a_group(tmp_path):
    table = staff()
    model = GroupedClustering(AutoClustering(k=2), ["site"]).fit(table)
    save_locally(model, tmp_path / "m")
    numbers = numbers_in(text_of(tmp_path / "m"))
    for site, rows in table.groupby("site"):
        assert np.isin(model.modelFor(site).ranking["statistic"], numbers).all()
        assert recovered(numbers, rows, model.modelFor(site)) == 0


def test_the_command_shows_rows_in_its_report_but_not_in_its_model(tmp_path):
    table, out = staff().drop(columns="site"), tmp_path / "out"
    table.to_csv(tmp_path / "staff.csv", index=False)
    assert main(["cluster", str(tmp_path / "staff.csv"), "--k", "2", "--output", str(out)]) == 0
    assert recovered(numbers_in(text_of(out / "model")), table, loaded(out)) == 0
    assert "9,876,543" in (out / "report.html").read_text("utf-8")


def test_the_size_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for rows in (120, 1200, 12_000):
        save_locally(fit(staff(rows)), tmp_path / str(rows))
        sizes.append(sum(f.stat().st_size for f in (tmp_path / str(rows)).rglob("part-*")))
    assert max(sizes) < 1.1 * min(sizes)


def test_the_density_counts_every_copy_of_a_row():
    table = pd.DataFrame({"a": [1] * 90 + [2] * 6 + [3] * 4, "b": [1] * 96 + [3] * 4})
    model = AutoClustering(k=1, outliers="keep", categories="ignore").fit(table)
    (grid,) = model._state().attributes["findings"]["picture"]["grids"]
    assert sorted(share for share in np.ravel(grid.shares) if share) == [40, 60, 900]


def test_examples_are_shown_only_while_the_rows_are_at_hand(tmp_path):
    table = staff()
    model = fit(table)
    save_locally(model, tmp_path / "m")
    saved = loaded(tmp_path / "m")
    for shown in (model.withNames().report(), report(saved, table)):
        assert shown.summary["worstOutliers"][0]["value"] == 9_876_543.21
        assert "The real rows" in shown.html
    for later in (saved, cloudpickle.loads(cloudpickle.dumps(model)), model.update(table, decay=0)):
        summary = later.report().summary
        assert (summary["numOutliers"], summary["worstOutliers"]) == (1, [])
        assert "The real rows" not in later.report().html
        assert (later.names, later.notes) == (model.names, model.notes)


def test_a_cluster_of_two_rows_tells_nothing_of_an_explained_column(tmp_path):
    table = staff().iloc[:-1].assign(illness="none", debt=np.arange(119) % 7 * 10.0)
    table.loc[:1, ["salary", "illness", "debt"]] = [[4e5, "gout", 7654.0], [4.1e5, "gout", 7656.0]]
    options = {"featuresCols": ["salary", "age"], "explainCols": ["illness", "debt"]}
    model = AutoClustering(k=3, outliers="keep", scaling="standard", **options).fit(table)
    save_locally(model, tmp_path / "m")
    summary = loaded(tmp_path / "m").report().summary
    pair = summary["clusterSizes"].index(2)
    assert summary["descriptions"][pair] == "high salary"
    assert summary["categoryShares"]["illness"][pair] == {}
    numbers = numbers_in(text_of(tmp_path / "m"))
    assert not ((numbers > 7650) & (numbers < 7660)).any()
    # Nor can it be worked out from the whole and the other clusters.
    table = loaded(tmp_path / "m").report().table.fillna({"cluster": -1})
    told = table[table["column"].isin(["illness", "debt"])].dropna(subset="value")
    assert set(told["cluster"]) == {0, 1, 2} - {pair}


def test_a_saved_note_quotes_no_cell(tmp_path):
    table = staff().assign(team=["north", "south", "west"] * 40)
    later = table.replace({"team": {"west": "Ms O'Hara's own"}})
    model = AutoClustering(k=2).fit(table).refit(later)
    assert any("O'Hara" in note for note in model.notes)
    save_locally(model, tmp_path / "m")
    assert "Hara" not in text_of(tmp_path / "m")
    assert any("'team' were not seen" in note for note in loaded(tmp_path / "m").notes)


def test_nor_does_the_reason_why_a_group_was_skipped(tmp_path):
    table = staff().astype({"salary": str})
    table.loc[0, "salary"] = "ask Maija"
    model = GroupedClustering(AutoClustering(k=2, kinds={"salary": "number"}), ["site"]).fit(table)
    save_locally(model, tmp_path / "m")
    assert "column 'salary' has" in model.groups["reason"][0]
    assert "Maija" not in str(pq.read_table(tmp_path / "m" / "records").to_pylist())


def test_only_what_a_note_quotes_is_blanked():
    note = (
        "in 'pay', {} was the rows' first; 'NA' and '-9' aren't; pass kinds={{\"it's\": \"date\"}}"
    )
    roles = {
        "pay": ["left out", "text", None, ["text_like_numbers", ["12 Elm St"]]],
        "it's": [None],
    }
    saved = record_without_rows({"notes": [note.format("'52,347'")], "roles": roles}, ["-9"])
    assert saved["notes"] == [note.format("'…'")]
    assert "Elm" not in json.dumps(saved)


def test_an_old_folder_shows_its_rows_but_does_not_pass_them_on(tmp_path):
    old = loaded(OLD / "AutoClusteringModel")
    assert "The real rows" in old.report().html
    assert all(word in text_of(OLD / "AutoClusteringModel") for word in ('"points"', "(median"))
    save_locally(old, tmp_path / "m")
    assert not any(word in text_of(tmp_path / "m") for word in ('"points"', '"values"', "(median"))
    again = loaded(tmp_path / "m")
    assert (again.names, again.verdict) == (old.names, old.verdict)
    assert "A saved model holds no rows" in again.report().html


def test_a_log_scale_keeps_neither_the_highest_value_nor_a_low_one(tmp_path):
    table = staff().assign(salary=np.random.default_rng(1).lognormal(10, 1, 120).round(2))
    model = fit(table)
    assert model.report().summary["logScaledColumns"] == ["salary"]
    save_locally(model, tmp_path / "m")
    assert recovered(numbers_in(text_of(tmp_path / "m")), table, model) == 0


def test_a_far_group_is_not_kept_by_one_of_its_rows():
    table = staff(300).iloc[:-1]
    table.loc[:7, "salary"] = np.random.default_rng(0).normal(2e6, 2e5, 8).round(2)
    encoder, model = AutoClustering(k=3, scaling="standard", excludeCols=["site"]).fit(table).stages
    (far,) = encoder.table_encoding.values_of(model._state().arrays["balls"][1:])
    assert far[0] == pytest.approx(table["salary"][:8].mean(), rel=1e-3)


def test_the_levels_of_single_rows_are_not_listed(tmp_path):
    contact = np.where(np.arange(200) % 4, "none", [f"user{n}@example.org" for n in range(200)])
    table = staff(200).assign(contact=contact)
    model = AutoClustering(k=2).fit(table)
    assert model.columns.loc["contact", "role"] == "clustered"
    save_locally(model, tmp_path / "m")
    assert "example.org" not in text_of(tmp_path / "m")


def test_nor_does_an_old_folder_of_groups(tmp_path):
    folder = OLD.with_name("format3-last") / "GroupedClusteringModel"
    old = GroupedClusteringModel.read().local().load(str(folder))
    key = old.groups.query("status == 'fitted'")[old.getGroupCols()].iloc[0]
    assert '"points' in text_of(folder)
    assert "The real rows" in old.copy().modelFor(*key).report().html
    save_locally(old, tmp_path / "m")
    assert '"points' not in text_of(tmp_path / "m")
    sent = cloudpickle.loads(cloudpickle.dumps(old)).modelFor(*key)
    assert "The real rows" not in sent.report().html
    pd.testing.assert_frame_equal(sent.centers, old.modelFor(*key).centers)


def test_a_row_with_most_of_the_weight_is_not_saved_as_a_quartile(tmp_path):
    table = staff()[:-1].assign(w=1.0)
    table.loc[7, "w"] = 1000
    model = AutoClustering(k=2, featuresCols=["salary", "age"], weightCol="w").fit(table)
    save_locally(model, tmp_path / "m")
    assert recovered(numbers_in(text_of(tmp_path / "m")), table, model) == 0
