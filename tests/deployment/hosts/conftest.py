import numpy as np
import pandas as pd
import pytest

from tests.deployment.hosts.cluster import standalone_cluster
from tests.deployment.hosts.network import refusal
from tests.support import blobs, names_of


@pytest.fixture(scope="session")
def may_make_hosts():
    if reason := refusal():
        pytest.skip(reason)


@pytest.fixture(scope="session")
def table():
    x, ids = blobs(3000, missing=0.1, spread=3), np.arange(3000)
    return pd.DataFrame(x, columns=names_of(x)).assign(id=ids, w=1 + ids % 4, group=ids % 3)


@pytest.fixture(scope="package")
def cluster(may_make_hosts, table, tmp_path_factory):
    """Its shared folder holds `table` as the Parquet files `rows`."""
    with standalone_cluster(tmp_path_factory.mktemp("hosts")) as running:
        (running.shared / "rows").mkdir()
        for part, rows in table.groupby(table["id"] // 750):
            rows.to_parquet(running.shared / f"rows/part-{part}.parquet", index=False)
        yield running
