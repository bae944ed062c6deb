"""The command on the cluster, through spark-submit and by itself, as docs/deployment.md has it."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.deployment.hosts.cluster import CHECKOUT, MASTER

pytestmark = [pytest.mark.slow, pytest.mark.hosts]
FLAGS = ["--columns", "x0,x1,x2", "--weight", "w", "--k", 3]


def sparkproto(cluster, *words, ok=True):
    return cluster.run("driver", "python", "-m", "sparkproto", *words, ok=ok, PYTHONPATH=CHECKOUT)


def labels(path):
    rows = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    return rows.sort_values("id")["cluster"].tolist()


@pytest.fixture(scope="module")
def results(cluster):
    rows, folder = cluster.shared / "rows", cluster.shared / "results"
    node = f"{CHECKOUT}/docker/spark-node"
    cluster.run("driver", node, "cluster", rows, *FLAGS, "--output", folder)
    return folder


@pytest.fixture(scope="module")
def drivers_tmp(cluster, table):
    """It holds the table as `small.csv`."""
    folder = cluster.network.hosts["driver"].tmp
    table.to_csv(folder / "small.csv", index=False)
    return folder


def test_the_results_equal_those_of_one_machine(cluster, results, drivers_tmp):
    alone = ["--conf", "spark.sparkproto.localBudgetMB=64"]
    sparkproto(cluster, "cluster", "small.csv", *FLAGS, *alone, "--output", "alone")
    found, expected = (
        json.loads((folder / "summary.json").read_text())
        for folder in (results, drivers_tmp / "alone")
    )
    np.testing.assert_allclose(found["centers"], expected["centers"], rtol=1e-6)
    assert labels(results / "rows.parquet") == labels(drivers_tmp / "alone/rows.csv")


def test_it_sends_itself_to_the_workers(cluster, results):
    rows, output = cluster.shared / "rows", cluster.shared / "assigned"
    sparkproto(cluster, "predict", rows, "--model", results, "--master", MASTER, "--output", output)
    assert labels(output / "rows.parquet") == labels(results / "rows.parquet")


def test_a_small_file_only_has_to_be_on_the_driver(cluster, results, drivers_tmp):
    flags = ["--model", results, "--master", MASTER, "--output", cluster.shared / "small"]
    sparkproto(cluster, "predict", "small.csv", *flags)
    assert labels(cluster.shared / "small/rows.csv") == labels(results / "rows.parquet")


def test_an_output_folder_that_the_workers_cannot_see_is_refused(cluster, results, drivers_tmp):
    flags = ["--model", results, "--master", MASTER, "--output", "/tmp/private"]
    done = sparkproto(cluster, "predict", cluster.shared / "rows", *flags, ok=False)
    assert "must be a shared folder" in done.stderr
    assert not (drivers_tmp / "private").exists()
