"""docker/spark-node on four hosts, of which only the driver has the package."""

import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from tests.deployment.bare import Bare
from tests.deployment.hosts.network import network
from tests.deployment.servers import end, wait_for
from tests.support import ROOT

MASTER = "spark://master:7077"
WORKERS = ("worker-1", "worker-2")
#: On the driver alone.
CHECKOUT = "/tmp/checkout"

_SETTINGS = """
# A job starts only when both workers can take part.
spark.cores.max 2
spark.scheduler.minRegisteredResourcesRatio 1
spark.scheduler.maxRegisteredResourcesWaitingTime 300s
# The executors run every pass, however small the table.
spark.sparkproto.localBudgetMB 0
spark.sql.shuffle.partitions 4
spark.ui.enabled false
"""


class Cluster:
    def __init__(self, hosts, bare, shared, logs):
        self.network, self.shared, self._bare, self._logs = hosts, shared, bare, logs
        self.master_log, self._daemons = logs / "master.log", {}

    def run(self, name, *words, **options):
        return self._bare.run(*self.network.hosts[name].command(*words), **options)

    def start(self, name, log, *words, **env):
        with open(log, "w") as file:
            command, env = self.network.hosts[name].command(*words), {**self._bare.env, **env}
            return psutil.Popen(command, env=env, stdout=file, stderr=subprocess.STDOUT)

    def start_daemon(self, name):
        """Start the master or a worker. One that runs is killed, and its files are removed."""
        if name in self._daemons:
            end(self._daemons[name])
            self.run(name, "sh", "-c", "rm -r --one-file-system spark-????????-*")
        role, log = name.partition("-")[0], self._logs / f"{name}.log"
        self._daemons[name] = self.start(name, log, "/tmp/spark-node", role)
        ready = "ALIVE" if role == "master" else "Successfully registered"
        wait_for(log, ready, writer=self._daemons[name])

    @contextmanager
    def paused_in_fit(self, *arguments):
        """Submit driver_program.py. The block runs in the middle of its fit, and then it ends."""
        resume, log = self.shared / "resume", self._logs / f"driver-{time.time_ns()}.log"
        resume.unlink(missing_ok=True)
        process = self.start("driver", log, *_submitting(self.shared, *arguments))
        try:
            wait_for(log, "The fit is paused", writer=process)
            yield
            resume.touch()
            assert process.wait(900) == 0, log.read_text()[-6000:]
        finally:
            if process.is_running():
                end(process)

    def submit(self, *arguments):
        """Run driver_program.py to its end."""
        return self.run("driver", *_submitting(self.shared, *arguments))

    def cache_files(self, name):
        return list(self.network.hosts[name].tmp.glob("spark-*/**/sparkproto-*/*"))


def _submitting(*arguments):
    shipping = ["--master", MASTER, "--py-files", f"{CHECKOUT}/dist/sparkproto.zip"]
    return ["spark-submit", *shipping, "driver_program.py", *arguments]


@contextmanager
def standalone_cluster(folder):
    python, shared, logs, setup = (folder / name for name in ("python", "shared", "logs", "setup"))
    for made in (python, shared, logs, setup):
        made.mkdir()
    bare = Bare(python)
    (python / "spark-defaults.conf").write_text(_SETTINGS)
    bare.env.pop("SPARK_LOCAL_IP", None)  # Each host finds its address by its name.
    bare.env.pop("SPARK_LOCAL_DIRS", None)
    bare.env.update(
        MASTER_HOST="master",
        SPARK_CONF_DIR=str(python),
        SPARK_MASTER_OPTS="-Dspark.worker.timeout=30",
        SPARK_WORKER_OPTS="-Dspark.worker.timeout=30",
        JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    )
    in_view = [sys.base_prefix, sys.prefix, python, shared]
    with ExitStack() as cleanup:
        hosts = cleanup.enter_context(network(["master", "driver", *WORKERS], setup, in_view))
        cluster = Cluster(hosts, bare, shared, logs)
        _copy_checkout(hosts.hosts["driver"].tmp)
        zipping = [f"{CHECKOUT}/jobs/build_zip.py", f"{CHECKOUT}/dist/sparkproto.zip"]
        cluster.run("driver", "python", *zipping)
        for name in ("master", *WORKERS):
            shutil.copy(ROOT / "docker/spark-node", hosts.hosts[name].tmp)
            cluster.start_daemon(name)
        yield cluster


def _copy_checkout(tmp):
    for name in ("sparkproto", "jobs", "docker"):
        shutil.copytree(ROOT / name, tmp / "checkout" / name)
    shutil.copy(Path(__file__).with_name("driver_program.py"), tmp)
