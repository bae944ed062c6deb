"""Sessions whose settings are fixed when the JVM starts, each in a process of its own."""

import os
import subprocess
import sys

import pytest

from sparkproto.spark import session
from tests.support import ROOT

START = """
import sys
from pyspark.sql import SparkSession
from sparkproto import KMeans
settings = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
settings |= dict(pair.split("=") for pair in sys.argv[1:])
spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
"""
# The local directories are searched for a value at every line that a fit logs.
WATCHED_FITS = """
import logging, pathlib, struct
secret, seen = struct.pack("<d", 123456.789), set()

class Watch(logging.Handler):
    def emit(self, record):
        for file in pathlib.Path(settings["spark.local.dir"]).rglob("*"):
            if file.is_file() and secret in file.read_bytes():
                seen.add(file.name)

logging.getLogger("sparkproto").addHandler(Watch())
logging.getLogger("sparkproto").setLevel("INFO")
frame = spark.range(0, 4000, 1, 2).selectExpr("if(id % 2 = 0, 123456.789D, id) AS x")
for engine in ("rdd", "dataframe"):
    how = {"engine": engine, "intermediateStorageLevel": "DISK_ONLY"}
    assert KMeans(featuresCols=["x"], **how).fit(frame).summary.clusterSizes == [2000, 2000]
print(len(seen))
"""
FIT = """
frame = spark.range(10)
model = KMeans(featuresCols=["id"], engine="dataframe").fit(frame)
print(model.transform(frame).select("prediction").distinct().count())
"""


def run(program, *settings, **env):
    kept = {name: value for name, value in os.environ.items() if "PYSPARK" not in name}
    words = [sys.executable, "-c", START + program, *settings]
    env = kept | {"PYTHONPATH": str(ROOT), **env}
    return subprocess.run(words, env=env, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize(("value", "limit"), [("TRUE", 0), ("false", 1 << 20)])
def test_encryption_turns_the_worker_cache_off(value, limit):
    class Session:
        conf = dict.fromkeys(["spark.io.encryption.enabled"], value)
        conf["spark.sparkproto.workerCacheMB"] = "1"

    assert session.cache_limit(Session) == limit


@pytest.mark.slow
@pytest.mark.parametrize("is_encrypted", [True, False])
def test_no_row_reaches_a_disk_in_the_clear_under_encryption(tmp_path, is_encrypted):
    settings = f"spark.local.dir={tmp_path}", f"spark.io.encryption.enabled={is_encrypted}"
    done = run(WATCHED_FITS, *settings)
    assert done.returncode == 0, done.stderr[-2000:]
    assert (int(done.stdout.split()[-1]) == 0) == is_encrypted


@pytest.fixture
def other_python(tmp_path):
    """A `python3` that has PySpark and its needs, but not sparkproto."""
    script = tmp_path / "python3"
    block = "import sys; sys.modules['sparkproto'] = None; import runpy; sys.argv = sys.argv[2:]; "
    run_module = "runpy.run_module(sys.argv[0], run_name='__main__')"
    script.write_text(f'#!/bin/sh\nexec {sys.executable} -c "{block}{run_module}" "$@"\n')
    script.chmod(0o755)
    return script


@pytest.mark.slow
def test_local_mode_works_from_an_environment_that_is_not_activated(other_python):
    import pyspark

    path = f"{other_python.parent}{os.pathsep}{os.environ['PATH']}"
    done = run(FIT, PATH=path, SPARK_HOME=os.path.dirname(pyspark.__file__))
    assert done.stdout.split()[-1:] == ["2"], done.stderr[-2000:]


@pytest.mark.slow
def test_a_worker_without_the_package_is_explained(other_python):
    done = run(FIT, PYSPARK_PYTHON=str(other_python), PYSPARK_DRIVER_PYTHON=sys.executable)
    assert "set PYSPARK_PYTHON" in done.stderr.splitlines()[-1]
