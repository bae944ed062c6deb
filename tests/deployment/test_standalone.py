"""docker/spark-node against a master and two workers on loopback, with no container."""

import json
import subprocess
from contextlib import ExitStack

import pandas as pd
import psutil
import pytest
import yaml

from tests.cli.running import PLAIN
from tests.deployment.servers import end, free_port, wait_for
from tests.io.saving import FORMS, PENGUINS, saved
from tests.support import ROOT

NODE = ROOT / "docker" / "spark-node"
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


@pytest.fixture
def cluster(bare, tmp_path):
    bare.env.update(
        MASTER_HOST="127.0.0.1",
        MASTER_PORT=free_port(),
        SPARKPROTO_ZIP=str(tmp_path / "sparkproto.zip"),
        SPARK_LOCAL_DIRS=str(tmp_path / "local"),
        JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    )
    bare.run("python", ROOT / "jobs/build_zip.py", bare.env["SPARKPROTO_ZIP"])
    with ExitStack() as stack:
        for name in ("master", "worker-1", "worker-2"):
            env = {**bare.env, "UI_PORT": free_port(), "WORK_DIR": str(tmp_path / name)}
            log = stack.enter_context(open(tmp_path / f"{name}.log", "w"))
            words = [NODE, *SERVICES[name]["command"]]
            process = psutil.Popen(
                words, env=env, cwd=tmp_path, stdout=log, stderr=subprocess.STDOUT
            )
            stack.callback(end, process)
            if name == "master":
                wait_for(tmp_path / "master.log", "ALIVE")
        wait_for(tmp_path / "master.log", "Registering worker", 2)
        yield bare


@pytest.mark.slow
def test_spark_submit_on_executors_that_lack_the_package(cluster, tmp_path):
    words = [
        word.replace("/input", str(PENGUINS.parent)).replace("/results", str(tmp_path))
        for word in SERVICES["job"]["command"]
    ]
    cluster.run(NODE, *words, "--max-k", 3, *PLAIN)
    summary = json.loads((tmp_path / "penguins/summary.json").read_text())
    assert (summary["k"], sorted(summary["clusterSizes"])) == (
        2,
        [123, 219],
    )  # Gentoo, and the rest.

    # A folder, so that the executors read it.
    for name in ("a.csv", "b.csv"):
        saved(tmp_path, f"new/{name}", FORMS["german.csv"])
    cluster.run(NODE, "predict", "new", "--model", "penguins", "--output", "assigned")
    sizes = pd.read_parquet(tmp_path / "assigned/rows.parquet")["cluster"].value_counts()
    assert sizes.sort_index().tolist() == [2 * size for size in summary["clusterSizes"]]
    for worker in ("worker-1", "worker-2"):
        assert list(tmp_path.glob(f"{worker}/app-*/*/sparkproto.zip"))


@pytest.mark.slow
def test_the_command_sends_itself_to_a_master(cluster, tmp_path):
    master = f"spark://127.0.0.1:{cluster.env['MASTER_PORT']}"
    script = f"import sys; sys.path.append({str(ROOT)!r}); import sparkproto.cli.main as m"
    script += "; sys.exit(m.main())"  # PYTHONPATH would reach the executors.
    flags = ["--k", 3, "--master", master, "--conf", "spark.ui.enabled=false"]
    # A folder and no budget on the driver, so that the executors read it and run every pass.
    for name in ("a.csv", "b.csv"):
        saved(tmp_path, f"birds/{name}", FORMS["german.csv"])
    flags += ["--conf", "spark.sparkproto.localBudgetMB=0"]
    cluster.run("python", "-c", script, "cluster", "birds", *flags, "--output", "out")
    assert len(pd.read_parquet(tmp_path / "out/rows.parquet")) == 2 * 344
    assert list(tmp_path.glob("worker-*/app-*/*/sparkproto.zip"))


def test_the_image_copies_what_exists_and_is_let_in():
    lines = (ROOT / "docker/Dockerfile").read_text().splitlines()
    copied = [name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]]
    allowed = (ROOT / "docker/Dockerfile.dockerignore").read_text().split()
    assert "docker/spark-node" in copied
    assert [
        name for name in copied if f"!{name}" not in allowed or not (ROOT / name).exists()
    ] == []
