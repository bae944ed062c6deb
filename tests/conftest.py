import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.deployment.servers import connect_server

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["PYSPARK_PYTHON"] = sys.executable

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--session",
        choices=["local", "connect", "cluster"],
        default="local",
        help="classic local Spark, a local Spark Connect server, or separate executor processes",
    )
    parser.addoption(
        "--server-home",
        type=lambda path: Path(path).resolve(),
        help="the Spark that serves --session connect; PySpark 3.5 ships no server of its own",
    )
    parser.addoption(
        "--refresh-docs",
        action="store_true",
        help="write what the guide's examples print into its pages",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "cluster: needs separate executors; use --session cluster")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("cluster") and config.getoption("session") != "cluster":
            item.add_marker(pytest.mark.skip(reason="needs --session cluster"))


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    import pyspark
    from pyspark.sql import SparkSession

    options = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        # Short jobs never repay the optimising compiler.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "4",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.local.dir": str(tmp_path_factory.mktemp("spark-local")),
        "spark.executorEnv.PYTHONPATH": str(request.config.rootpath),
    }
    kind = request.config.getoption("session")
    with ExitStack() as stack:
        if kind == "connect":
            home = request.config.getoption("server_home") or Path(pyspark.__file__).parent
            del options["spark.log.level"]  # The log tells when the server is up.
            env = {**os.environ, "PYTHONPATH": str(request.config.rootpath)}
            server = connect_server(home, tmp_path_factory.mktemp("server"), env, options)
            builder = SparkSession.builder.remote(stack.enter_context(server))
        elif kind == "cluster":
            options["spark.memory.fraction"] = "0.1"  # about 70 MB for each executor's cache
            os.environ["SPARK_LOCAL_DIRS"] = options["spark.local.dir"]
            os.environ["SPARK_SCALA_VERSION"] = "2.13" if pyspark.__version__ >= "4" else "2.12"
            builder = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=options)
        else:
            builder = SparkSession.builder.master("local[2]").config(map=options)
        session = builder.getOrCreate()
        stack.callback(session.stop)
        yield session


@pytest.fixture(params=["local", "rdd", "dataframe"])
def engine(request):
    return request.param


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small run's time, and other tests look at the pictures."""
    monkeypatch.setattr("sparkproto.auto.report.plots.image", lambda *_: "")
