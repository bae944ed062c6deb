"""Hosts made of Linux namespaces, on a bridge that has a namespace of its own and no way out.

The namespaces have no names, and nothing is added to this machine's own network or mounts. Each
lasts as long as a process that waits on a pipe from the test. Closing the pipe ends all that runs
on the host, so nothing is left behind even when the test is killed.
"""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

_KINDS = ["--net", "--mount", "--uts", "--pid"]
_UNSHARE = ["unshare", *_KINDS, "--fork", "--kill-child", "--mount-proc"]
_SUBNET = "10.77.0"

# $1 is the host's name, $2 the network's folder, and the rest are the folders to keep in view.
_BOOT = """
set -e
hostname "$1"
folder=$2
shift 2
mount --bind "$folder/hosts" /etc/hosts
mount --bind "$folder/nsswitch.conf" /etc/nsswitch.conf
mount -t tmpfs private "$folder/tmp"
for kept in "$@"; do
  mkdir -p "$folder$kept"
  mount --bind "$kept" "$folder$kept"
done
mount --rbind "$folder/tmp" /tmp
ip link set lo up
"""


def refusal():
    """Why hosts cannot be made here, or None."""
    for tool, package in (("ip", "iproute2"), ("unshare", "util-linux"), ("nsenter", "util-linux")):
        if not shutil.which(tool):
            return f"it needs Linux with `{tool}`, from the package {package}"
    script = "ip link add switch type bridge && ip link add near type veth peer name far"
    probe = subprocess.run([*_UNSHARE, "sh", "-c", script], capture_output=True, text=True)
    return f"it needs root's right to make namespaces: {probe.stderr}" if probe.returncode else None


class Host:
    def __init__(self, name, pid):
        self.name, self.pid = name, pid
        #: The host's /tmp, as the test reaches it.
        self.tmp = Path(f"/proc/{pid}/root/tmp")

    def command(self, *words):
        """The words that run `words` on this host, in its /tmp."""
        enter = ["nsenter", "--target", self.pid, *_KINDS, "env", "--chdir=/tmp", "TMPDIR=/tmp"]
        return [*map(str, [*enter, *words])]

    def ip(self, words):
        # Only the network is entered, so that `netns PID` means the PID that the test knows.
        command = ["nsenter", "--target", str(self.pid), "--net", "ip", *words.split()]
        return subprocess.check_output(command, text=True)


class Network:
    """Each host has a /tmp of its own, in which only those of the folders `shared` show."""

    def __init__(self, names, folder, shared, cleanup):
        self.addresses = {name: f"{_SUBNET}.{i}" for i, name in enumerate(names, start=1)}
        lines = ["127.0.0.1 localhost", *(f"{a} {name}" for name, a in self.addresses.items())]
        (folder / "hosts").write_text("\n".join(lines) + "\n")
        (folder / "nsswitch.conf").write_text("hosts: files\n")
        (folder / "tmp").mkdir()
        kept = [path for path in shared if Path(path).is_relative_to("/tmp")]
        self._switch = cleanup.enter_context(_host("switch", folder, []))
        self._switch.ip("link add bridge0 up type bridge")
        self.hosts = {name: cleanup.enter_context(_host(name, folder, kept)) for name in names}
        for name, host in self.hosts.items():
            self._switch.ip(f"link add name {name} up type veth peer name eth0 netns {host.pid}")
            host.ip(f"address add {self.addresses[name]}/24 dev eth0")
            host.ip("link set eth0 up")
            self.plug_in(name)

    def plug_in(self, name):
        self._switch.ip(f"link set dev {name} master bridge0")

    def cut_off(self, name):
        """Its packets vanish from now on. No connection is closed, so nobody is told."""
        self._switch.ip(f"link set dev {name} nomaster")


@contextmanager
def network(names, folder, shared=()):
    with ExitStack() as cleanup:
        yield Network(names, folder, shared, cleanup)


@contextmanager
def _host(name, folder, kept):
    words = [*_UNSHARE, "sh", "-c", f"{_BOOT}\necho up\nexec cat", "boot", name, folder, *kept]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"up\n", f"{name} did not start"
        (first_process,) = psutil.Process(holder.pid).children()
        yield Host(name, first_process.pid)
