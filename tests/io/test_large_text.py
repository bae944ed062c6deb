"""A large text file is judged on a sample, and gives what the small one gives."""

import numpy as np
import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.io import in_spark, opening
from sparkproto.spark.sample.odds import SampleSize
from tests.io.saving import saved

pytestmark = [pytest.mark.spark, pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")]
ROWS = 30_000


@pytest.fixture
def large(spark, tmp_path, monkeypatch):
    """Opens a folder of three parts, of which the last ends with the given lines."""
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    size = SampleSize(2000, 2000)
    monkeypatch.setattr(in_spark, "rows_needed", lambda *_: size)
    monkeypatch.setattr("sparkproto.cluster.lloyd.rows_needed", lambda *_: size)
    random, group = np.random.default_rng(0), np.arange(ROWS) % 3
    table = pd.DataFrame({"x": (9 * group + random.normal(size=ROWS)).round(4)})
    table["n"] = 1 + random.poisson(3 + 9 * group)
    table["plan"] = np.array(["basic", "plus", "pro"])[group]

    def opened(last):
        for part in range(3):
            text = table[part::3].to_csv(index=False) + (last if part == 2 else "")
            saved(tmp_path, f"rows/{part}.csv", text)
        return sp.open_table(tmp_path / "rows", spark)

    return opened


@pytest.mark.parametrize("size", ["auto", pytest.param("all", marks=pytest.mark.slow)])
def test_a_last_level_is_found_and_the_totals_are_exact(large, spark, monkeypatch, size):
    table = large("0.5,2.5,trial\n1.5,3\n")
    if size == "auto":
        monkeypatch.setattr(type(spark.range(1)), "persist", lambda *_: pytest.fail("cached"))
    model = sp.AutoClustering(k=3, sampleSize=size).fit(table)
    summary = model.report().summary
    assert not table.contents().is_exact
    assert (summary["sampledRows"] is None) == (size == "all")
    assert sum(summary["clusterSizes"]) == summary["rows"] == ROWS + 2
    assert sorted(summary["clusterSizes"]) == pytest.approx([ROWS / 3] * 3, abs=10)
    assert "trial" in model.stages[0].categories["plan"]
    assert any("1 row has fewer than 3 fields" in note for note in model.notes)


@pytest.mark.slow
def test_a_last_word_or_fraction_gives_a_column_its_type(large, spark, tmp_path):
    large("1.5,3,pro\n")
    assert dict(sp.read_table(tmp_path / "rows", spark).dtypes)["n"] == "bigint"
    large("lost,2.5,pro\n")
    frame = sp.read_table(tmp_path / "rows", spark)
    assert frame.where("x = 'lost'").collect() == [("lost", 2.5, "pro")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last", "message"),
    [("1,2,pro,5\n", "has more than 3 fields"), ("1,-2,pro\n", "'n' .*negative")],
)
def test_a_bad_last_row_is_refused(large, last, message):
    with pytest.raises(ValueError, match=message):
        sp.AutoClustering(k=3, weightCol="n").fit(large(last))


@pytest.mark.slow
def test_groups_and_new_rows(large, tmp_path):
    table = large("")
    inner = sp.KMeans(featuresCols=["x", "n"])
    model = sp.GroupedClustering(inner, "plan").fit(table)
    assert model.groups["rows"].tolist() == [ROWS // 3] * 3
    model.transform(table).write(str(tmp_path / "scored"))
    assert pd.read_parquet(tmp_path / "scored")["prediction"].count() == ROWS
