"""A program that is submitted with `--py-files` gets the models that a fit without Spark gives."""

import json

import numpy as np
import pandas as pd
import pytest

from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN
from tests.deployment.hosts.cluster import WORKERS
from tests.deployment.hosts.driver_program import ENGINES, READS, clusterers, long_fit
from tests.ranking_support import repeated_kruskal
from tests.support import fit_locally, naive_distances

pytestmark = [pytest.mark.slow, pytest.mark.hosts]
ON_EACH_ENGINE = pytest.mark.parametrize("engine", ENGINES)


@pytest.fixture(scope="module")
def x(table):
    return table[READS["featuresCols"]].to_numpy()


@pytest.fixture(scope="module")
def w(table):
    return table["w"].to_numpy(float)


@pytest.fixture(scope="module")
def found(cluster):
    cluster.submit("use_the_library")
    return json.loads((cluster.shared / "found.json").read_text())


@ON_EACH_ENGINE
def test_a_saved_and_loaded_model_equals_the_local_one(found, x, w, engine):
    for centers, estimator in zip(found[engine]["centers"], clusterers(), strict=True):
        np.testing.assert_allclose(centers, fit_locally(estimator, x, w).centers)


@ON_EACH_ENGINE
def test_it_gives_each_row_its_nearest_center(cluster, found, x, engine):
    rows = pd.read_parquet(cluster.shared / engine / "rows").sort_values("id")
    metrics = {"spatial": EUCLIDEAN, "medians": CITYBLOCK}
    for centers, (column, metric) in zip(found[engine]["centers"], metrics.items(), strict=True):
        np.testing.assert_array_equal(rows[column], naive_distances(x, centers, metric).argmin(1))


@ON_EACH_ENGINE
def test_the_rankers_shuffle_crosses_the_hosts(found, table, x, engine):
    expected = repeated_kruskal(x, table["group"].to_numpy(), table["w"].to_numpy())
    np.testing.assert_allclose(found[engine]["statistics"], expected, rtol=1e-9)


def test_no_cache_file_outlasts_a_fit(found):
    assert found["cacheFolders"] == []


def test_saving_to_a_folder_that_the_hosts_do_not_share_is_an_error(found):
    assert "shared folder" in found.get("unshared", "it was saved without a word")


@pytest.mark.parametrize(("engine", "worker"), list(zip(ENGINES, WORKERS, strict=True)))
def test_a_worker_that_is_cut_off_during_a_fit_changes_nothing(cluster, x, w, engine, worker):
    def losses():
        lines = cluster.master_log.read_text().splitlines()
        return [line for line in lines if "no heartbeat" in line]

    before = losses()
    try:
        with cluster.paused_in_fit("fit_with_a_pause", engine):
            assert all(cluster.cache_files(name) for name in WORKERS)
            cluster.network.cut_off(worker)
        (loss,) = losses()[len(before) :]
    finally:
        cluster.network.plug_in(worker)
        cluster.start_daemon(worker)
    assert cluster.network.addresses[worker] in loss
    found = json.loads((cluster.shared / "found.json").read_text())
    expected = fit_locally(long_fit(), x, w)
    assert expected.costs[-1] < expected.costs[1]  # The passes after the cut mattered.
    np.testing.assert_allclose(found["centers"], expected.centers)
    assert found["sizes"] == expected.sizes.tolist()
    assert found["cacheFolders"] == []
