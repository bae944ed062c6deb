"""Size limits, and cluster numbers that last from one run to the next."""

import numpy as np
import pandas as pd
import pytest

from sparkproto import load_scorer
from sparkproto.cli.main import main
from tests.cli.running import clustered
from tests.io.saving import MEASURES, PENGUINS, penguins

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_sizes_keep_within_their_limits(tmp_path):
    table = penguins()[MEASURES].dropna()
    summary, rows = clustered(tmp_path, table, "--k", 3, "--min-size", 110, "--max-size", 120)
    sizes = rows["cluster"].value_counts().sort_index().tolist()
    assert sizes == summary["clusterSizes"]
    assert 110 <= min(sizes) <= max(sizes) <= 120
    scored = load_scorer(tmp_path / "out").predict(table)
    np.testing.assert_array_equal(scored["cluster"].astype(float), rows["cluster"])


def test_a_small_max_size_widens_the_range_of_k(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["x", "y"])
    assert max(clustered(tmp_path, table, "--max-size", 6)[0]["clusterSizes"]) <= 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--k", "3", "--max-size", "100"], "--max-size"),
        (["--min-size", "9", "--max-size", "8"], "above --max-size"),
        (["--outliers", "0.5"], "a share in [0, 0.5)"),
        (["--align-to", "nowhere"], "--align-to nowhere holds no model"),
    ],
)
def test_what_cannot_be_met_is_refused(tmp_path, capsys, flags, message):
    assert main(["cluster", str(PENGUINS), *flags, "--output", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_numbers_last_across_scalings_and_a_lost_cluster(tmp_path):
    table = penguins()[["species", *MEASURES]].dropna()
    before = clustered(tmp_path / "a", table, "--k", 3)[1].groupby("species")["cluster"].median()
    lost = before.idxmin()  # so that a gap opens in the numbers
    later = table[table["species"] != lost][[*MEASURES[:0:-1], "species"]]
    flags = ["--k", 2, "--scale", "minmax", "--seed", 5, "--align-to", tmp_path / "a" / "out"]
    summary, rows = clustered(tmp_path / "b", later, *flags)
    assert (rows["cluster"] == rows["species"].map(before)).all()
    assert (summary["clusterNumbers"], summary["alignment"]["gone"]) == ([1, 2], [0])
    assert summary["clusterSizes"] == rows["cluster"].value_counts().sort_index().tolist()
    for cluster, text in zip(summary["clusterNumbers"], summary["descriptions"], strict=True):
        assert f"species is {before[before == cluster].index[0]}" in text
