import json
import sys

import pandas as pd
import pyspark
import pytest

from tests.deployment.servers import connect_server
from tests.io.saving import penguins
from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.skipif(pyspark.__version__ < "4", reason="PySpark 3.5 ships no Connect server")
def test_the_command_as_the_client_of_a_server_that_lacks_the_package(bare, tmp_path):
    (tmp_path / "birds").mkdir()
    for name in ("a", "b"):  # pandas writes times in nanoseconds, which Spark refuses by default.
        table = penguins().assign(seen=pd.Timestamp("2024-05-01").as_unit("ns"))
        table.to_parquet(tmp_path / "birds" / f"{name}.parquet")
    with connect_server(bare.spark_home, tmp_path, bare.env) as address:
        command = [sys.executable, "-m", "sparkproto"]
        common = ["birds", "--master", address, "--output"]
        bare.run(*command, "cluster", *common, "fit", "--k", 3, PYTHONPATH=str(ROOT))
        bare.run(*command, "predict", *common, "new", "--model", "fit", PYTHONPATH=str(ROOT))
    sizes = pd.read_parquet(tmp_path / "new/rows.parquet")["cluster"].value_counts().sort_index()
    assert sizes.tolist() == json.loads((tmp_path / "fit/summary.json").read_text())["clusterSizes"]
    assert sizes.sum() == 2 * 344
