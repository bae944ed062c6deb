"""An earlier release beside this one, for the benchmarks that compare the two."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jobs.benchmarks.common import ROOT

LATEST = "26e92ac"


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def python(*words: object, package: Path = ROOT) -> str:
    """What a new process prints that imports sparkproto from the folder `package`."""
    environment = {**os.environ, "PYTHONPATH": str(package), "SPARK_LOCAL_IP": "127.0.0.1"}
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=package, env=environment, check=True, capture_output=True)
    return done.stdout.decode()
