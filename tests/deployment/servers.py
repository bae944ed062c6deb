"""Spark's daemons, started by a test on loopback."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def end(process):
    for member in [*process.children(recursive=True), process]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def wait_for(log, text, count=1, writer=None):
    """Until `log` holds `text`. It fails early if the process `writer` has ended."""
    deadline = time.monotonic() + 600
    while log.read_text().count(text) < count:
        assert writer is None or writer.poll() is None, log.read_text()[-6000:]
        assert time.monotonic() < deadline, log.read_text()[-6000:]
        time.sleep(0.3)


@contextmanager
def connect_server(spark_home, folder, env, settings=()):
    """The address of a Spark Connect server in a process of its own."""
    port, log = free_port(), folder / "server.log"
    server = "org.apache.spark.sql.connect.service.SparkConnectServer"
    command = [f"{spark_home}/bin/spark-submit", "--class", server]
    for key, value in {
        "spark.master": "local[2]",
        "spark.ui.enabled": "false",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        **dict(settings),
    }.items():
        command += ["--conf", f"{key}={value}"]
    with open(log, "w") as file:
        env = {**env, "SPARK_HOME": str(spark_home)}
        process = psutil.Popen(command, env=env, cwd=folder, stdout=file, stderr=subprocess.STDOUT)
        try:
            wait_for(log, "Spark Connect server started", writer=process)
            yield f"sc://127.0.0.1:{port}"
        finally:
            end(process)
