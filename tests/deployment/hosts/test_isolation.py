"""The hosts are as separate as the other tests assume, and they leave nothing behind."""

import os
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.deployment.hosts.cluster import CHECKOUT, WORKERS
from tests.deployment.hosts.network import network

pytestmark = [pytest.mark.slow, pytest.mark.hosts]


def test_a_failure_ends_the_namespaces_and_all_that_runs_in_them(may_make_hosts, tmp_path):
    def this_machine():
        return psutil.net_if_addrs().keys(), Path("/proc/self/mounts").read_text()

    def fail_on_a_host():
        with network(["one", "two"], tmp_path) as hosts:
            words = hosts.hosts["one"].command("sh", "-c", "echo up; exec sleep 600")
            with subprocess.Popen(words, stdout=subprocess.PIPE).stdout as output:
                assert output.readline() == b"up\n"
            started.extend(set(psutil.Process().children(recursive=True)) - earlier)
            raise RuntimeError("the test failed")

    before, earlier, started = this_machine(), set(psutil.Process().children(recursive=True)), []
    with pytest.raises(RuntimeError, match="the test failed"):
        fail_on_a_host()
    assert len(started) == 8  # Two for the switch, for each host, and for the program.
    assert psutil.wait_procs(started, timeout=30)[1] == []
    assert this_machine() == before


def test_each_host_has_its_own_network_with_no_route_out(cluster):
    hosts = cluster.network.hosts.values()
    pids = [os.getpid(), *(host.pid for host in hosts)]
    assert len({os.readlink(f"/proc/{pid}/ns/net") for pid in pids}) == 5
    for host in hosts:
        assert [line.split()[0] for line in host.ip("route").splitlines()] == ["10.77.0.0/24"]


def test_a_temporary_file_shows_on_one_host_and_a_shared_one_on_all(cluster):
    cluster.run("worker-1", "touch", "/tmp/note", cluster.shared / "note")
    for name in cluster.network.hosts:
        cluster.run(name, "test", "-e", "/tmp/note", ok=name == "worker-1")
        cluster.run(name, "test", "-e", cluster.shared / "note")


def test_the_workers_lack_the_package_even_on_the_drivers_path(cluster):
    cluster.run("driver", "python", "-c", "import sparkproto", PYTHONPATH=CHECKOUT)
    for name in WORKERS:
        done = cluster.run(name, "python", "-c", "import sparkproto", ok=False, PYTHONPATH=CHECKOUT)
        assert "No module named 'sparkproto'" in done.stderr
