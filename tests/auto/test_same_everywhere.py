"""The command, pandas, classic Spark and Spark Connect give one answer on a real table."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest

from sparkproto import AutoClustering
from tests.cli.running import rows_of, run, summary_of
from tests.deployment.servers import connect_server
from tests.support import ROOT, public_table

#: Fits on the executors, whatever the size, and prints the answer.
IN_SPARK = """
import json, sys
from pyspark.sql import SparkSession
from sparkproto import AutoClustering

kind, where, path = sys.argv[1:]
builder = getattr(SparkSession.builder, kind)(where).config("spark.sparkproto.localBudgetMB", "0")
spark = builder.config("spark.ui.enabled", "false").getOrCreate()
frame = spark.read.parquet(path).repartition(3)
model = AutoClustering(weightCol="W_FSCHWT", maxK=6).fit(frame)
clusters = [row.prediction for row in model.transform(frame).orderBy("id").collect()]
print(json.dumps([clusters, model.report().summary]))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_holes_text_and_weights(tmp_path, request):
    table = public_table("pisa2012_schools")
    # Copies of a row that lie in different partitions are sampled apart, which changes the seeds.
    # Light countries are pooled, so rows that differ only in theirs are copies too.
    table = table.drop_duplicates(table.columns.difference(["CNT", "SCHOOLID", "W_FSCHWT"]))
    table = table.rename_axis("id").reset_index()
    table.to_parquet(tmp_path / "schools.parquet")
    flags = ["--weight", "W_FSCHWT", "--max-k", 6]
    run("cluster", tmp_path / "schools.parquet", *flags, "--output", tmp_path / "out")
    summary, expected = summary_of(tmp_path / "out"), rows_of(tmp_path / "out")["cluster"].tolist()
    assert summary["categoricalColumns"] == ["CNT"]

    model = AutoClustering(weightCol="W_FSCHWT", maxK=6).fit(table)
    answers = [[model.transform(table)["prediction"].tolist(), model.report().summary]]
    env = {k: v for k, v in os.environ.items() if "CONNECT" not in k and "REMOTE" not in k}
    env["PYTHONPATH"] = str(ROOT)
    home = request.config.getoption("server_home") or Path(pyspark.__file__).parent
    (tmp_path / "server").mkdir()
    with connect_server(home, tmp_path / "server", env, {"spark.ui.enabled": "false"}) as url:
        for session in (["master", "local[2]"], ["remote", url]):
            printed = subprocess.check_output(
                [sys.executable, "-c", IN_SPARK, *session, tmp_path / "schools.parquet"],
                cwd=tmp_path,
                env=env,
            )
            answers.append(json.loads(printed.splitlines()[-1]))
    for engine, (clusters, found) in zip(("pandas", "classic", "connect"), answers, strict=True):
        assert clusters == expected, engine
        for key in ("k", "verdict", "descriptions", "columnsLeftOut", "numOutliers"):
            assert found[key] == summary[key], key
