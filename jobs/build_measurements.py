"""Runs the benchmarks, one at a time, and writes their tables into docs/measurements.md.

The page says what to run: the tables that `bench_NAME.py` prints without arguments go between
`<!-- NAME -->` and `<!-- end -->`.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import distributions
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "measurements.md"
MACHINE = "machine"  #: the one place on the page that no benchmark fills
NOT_MEASURED = "This has not been measured on that machine."
_PLACE = re.compile(r"^<!-- (\w+) -->\n(.*?)\n<!-- end -->$", re.MULTILINE | re.DOTALL)
#: What `print_table` prints: a title, and the lines of a table.
_TABLE = re.compile(r"^### (.+)\n\n(\|.*(?:\n\|.*)+)", re.MULTILINE)
_PACKAGES = ("pyspark", "numpy", "numba", "pyarrow", "pandas")
_PEERS = ("scikit-learn", "duckdb", "faiss-cpu", "superkmeans")


def places(text: str) -> dict[str, str]:
    """What stands between each pair of markers, in the page's order."""
    return dict(_PLACE.findall(text))


def benchmarks(text: str) -> list[str]:
    return [name for name in places(text) if name != MACHINE]


def fill(page: Path, contents: dict[str, str]) -> None:
    def filled(place: re.Match[str]) -> str:
        return f"<!-- {place[1]} -->\n{contents.get(place[1], place[2])}\n<!-- end -->"

    page.write_text(_PLACE.sub(filled, page.read_text("utf-8")), "utf-8")


def processor() -> str:
    """A virtual machine may give only the brand, so Linux's family and model are added."""
    info = Path("/proc/cpuinfo")
    if not info.exists():
        return platform.processor()
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text(), re.MULTILINE))
    if "cpu family" not in facts:
        return platform.machine()
    vectors = "with" if "avx512f" in facts["flags"].split() else "without"
    model = f"family {facts['cpu family']}, model {facts['model']}"
    return f"{facts['model name']} ({model}, {vectors} AVX-512)"


def machine() -> str:
    java = subprocess.run(["java", "--version"], capture_output=True, text=True, check=True)
    memory = psutil.virtual_memory().total / 2**30
    installed = (own for name in (*_PACKAGES, *_PEERS) for own in distributions(name=name))
    packages = ", ".join(f"{own.name} {own.version}" for own in installed)
    return (
        f"The processor is {processor()}, with {os.cpu_count()} cores and {memory:.0f} GB. "
        f"The software is {platform.system()}, Python {platform.python_version()}, "
        f"Java {java.stdout.split()[1]}, {packages}."
    )


def run_benchmark(name: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", f"jobs.benchmarks.bench_{name}"]
    environment = {**os.environ, "PYTHONIOENCODING": "utf-8"}
    return subprocess.run(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    )


def measure(
    page: Path,
    names: Sequence[str],
    description: str,
    run: Callable[[str], subprocess.CompletedProcess[str]] = run_benchmark,
) -> list[str]:
    """Write each benchmark's tables as soon as it ends, and return the names of those that failed.

    The page holds the figures of one machine, so a new `description` of it clears them all first.
    """
    text = page.read_text("utf-8")
    if places(text)[MACHINE] != description:
        fill(page, dict.fromkeys(benchmarks(text), NOT_MEASURED) | {MACHINE: description})
    failed = []
    for name in names:
        started = time.perf_counter()
        done = run(name)
        print(done.stdout)
        tables = [f"**{title}**\n\n{table}" for title, table in _TABLE.findall(done.stdout)]
        if done.returncode == 0 and tables:
            fill(page, {name: "\n\n".join(tables)})
        else:
            failed.append(name)
        outcome = "failed after" if name in failed else "took"
        print(f"{name} {outcome} {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)
    return failed


def main() -> None:
    known = benchmarks(PAGE.read_text("utf-8"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=known, help=f"of {', '.join(known)}")
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in known]:
        parser.error(f"the page has no place for {unknown[0]!r}; choose from {', '.join(known)}")
    if failed := measure(PAGE, names, machine()):
        raise SystemExit(
            "Some benchmarks failed or printed no table, and their places are unchanged. "
            f'Run them again with: make measurements ARGS="{" ".join(failed)}"'
        )


if __name__ == "__main__":
    main()
