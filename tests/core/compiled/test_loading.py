"""When the loops are compiled, where they are kept, and what stands in for them."""

import os
import platform
import re
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from sparkproto.core import compiled
from sparkproto.core.block import Block
from sparkproto.core.compiled import jit
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from tests.support import ROOT

FIT = """
import sys
import numpy as np
{before}
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.block import Block
from sparkproto.core.moments import Profile

x = np.arange({rows} * 2.0).reshape(-1, 2)
profile = LocalDataset(Block.of(x)).aggregate(Profile.of)
assert (profile.mean == x.mean(axis=0)).all()
print("sparkproto.core.compiled.sums" in sys.modules)
"""


def is_compiled(rows, before="", **settings):
    settings = {**os.environ, "SPARKPROTO_COMPILE": "", "PYTHONPATH": str(ROOT), **settings}
    command = [sys.executable, "-c", FIT.format(rows=rows, before=before)]
    done = subprocess.run(command, env=settings, cwd="/", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip() == "True"


def test_a_large_table_is_compiled_once_and_a_small_one_never(tmp_path):
    def cached():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    assert not is_compiled(99_000, NUMBA_CACHE_DIR=str(tmp_path))
    assert is_compiled(100_000, NUMBA_CACHE_DIR=str(tmp_path))
    assert (first := cached())
    assert is_compiled(10, NUMBA_CACHE_DIR=str(tmp_path), SPARKPROTO_COMPILE="always")
    assert first.items() <= cached().items()
    assert len([path for path in cached() if "sum_groups" in path.name]) == 1


def add_one(values: jit.OutDoubles) -> None:
    for i in range(len(values)):
        values[i] += 1


def flip_the_middle(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 255]) + content[middle + 1 :]


@pytest.mark.parametrize("ending", ["nbi", "nbc", "sha256"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda whole: whole[:20], flip_the_middle])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, monkeypatch, ending, damage):
    def code_after_a_call():
        jit.loop(add_one)(values := np.arange(3.0))
        assert values.tolist() == [1, 2, 3]
        (code,) = tmp_path.rglob("*.nbc")
        return code.stat().st_mtime_ns

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    first = code_after_a_call()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert first != code_after_a_call() == code_after_a_call()


@pytest.mark.slow
def test_two_kinds_of_processor_share_no_file_and_survive_a_swap(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "SPARKPROTO_COMPILE": "always"}
    assert is_compiled(10, **settings)
    own = {file: file.read_bytes() for file in tmp_path.rglob("*sum_groups*.nb?")}
    assert is_compiled(10, NUMBA_CPU_NAME="generic", **settings)
    assert {file: file.read_bytes() for file in own} == own
    first, second = tmp_path.rglob("*sum_groups*.nbc")
    ours, theirs = (first, second) if first in own else (second, first)
    ours.write_bytes(theirs.read_bytes())
    assert is_compiled(10, **settings)
    assert ours.read_bytes() != theirs.read_bytes()


@pytest.mark.parametrize(
    ("before", "settings"),
    [
        ("sys.modules['numba'] = None", {}),
        ("", {"NUMBA_DISABLE_JIT": "1"}),
        ("", {"SPARKPROTO_COMPILE": "never"}),
    ],
    ids=["no numba", "numba disabled", "never"],
)
def test_numpy_stands_in(before, settings):
    assert not is_compiled(100_000, before, **settings)


def test_a_misspelt_setting_is_refused():
    with pytest.raises(AssertionError, match='SPARKPROTO_COMPILE must be "auto", "always" or'):
        is_compiled(10, SPARKPROTO_COMPILE="no")


@pytest.mark.parametrize("is_zipped", [True, False])
def test_no_folder_needs_to_be_writable(tmp_path, is_zipped):
    """A file in place of each folder for the cache stops even the superuser."""
    package, blocked = tmp_path / "sparkproto.zip", tmp_path / "blocked"
    subprocess.run([sys.executable, ROOT / "jobs/build_zip.py", package], check=True)
    if not is_zipped:
        shutil.unpack_archive(package, package := tmp_path / "unpacked")
        (package / "sparkproto/core/compiled/__pycache__").touch()
    blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    here = f"import sparkproto; assert sparkproto.__file__.startswith({str(package)!r})"
    assert is_compiled(100_000, here, PYTHONPATH=str(package), **folders)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 instructions")
def test_the_machine_code_has_vector_instructions(monkeypatch):
    built = []

    def uncached(function, signature):
        built.append(numba.njit(signature, nogil=True, **jit._OPTIONS)(function))
        return built[-1]

    loop = compiled.assign._assign.__wrapped__
    monkeypatch.setattr(compiled.assign, "_assign", jit.loop(loop))
    monkeypatch.setattr(jit, "_through_cache", uncached)
    compiled.assign.nearest(Block.of(np.eye(3)), np.eye(3), SQEUCLIDEAN)
    (code,) = built[0].inspect_asm().values()
    assert len(re.findall(r"(vfmadd\d+|mul)ps\s", code)) >= 16
    assert re.search(r"(add|vfmadd\d+)pd\s", code)


@pytest.mark.slow
def test_the_loops_are_right_on_a_processor_with_short_vectors(tmp_path):
    tests = ["compiled/test_against_numpy.py", "distance/test_lower_bounds.py"]
    settings = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", *(f"tests/core/{test}" for test in tests)]
    done = subprocess.run(command, env=settings, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_worker_spares_the_collector_the_objects_of_a_late_numba():
    script = """
import gc
from sparkproto.spark.passes.tasks import spare_the_collector
spare_the_collector()
import numba
assert len(gc.get_objects()) > 10_000
spare_the_collector()
assert len(gc.get_objects()) < 100
held = [[] for _ in range(500)]
spare_the_collector()
assert len(gc.get_objects()) > 500
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
