import json
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import requires, version

import pytest
from packaging.requirements import Requirement

import sparkproto
from tests.io.saving import PENGUINS
from tests.support import ROOT


def test_the_zip_holds_the_sources_and_is_repeatable(tmp_path):
    for name in ("a.zip", "b.zip"):
        # -S: with no installed package at all.
        subprocess.run(
            [sys.executable, "-S", ROOT / "jobs/build_zip.py", tmp_path / name], check=True
        )
    assert (tmp_path / "a.zip").read_bytes() == (tmp_path / "b.zip").read_bytes()
    files = (path for end in ("py", "html", "css") for path in ROOT.glob(f"sparkproto/**/*.{end}"))
    sources = {path.relative_to(ROOT).as_posix() for path in files}
    assert set(zipfile.ZipFile(tmp_path / "a.zip").namelist()) == sources


def dependencies():
    listed = re.search(r"(?ms)^dependencies = \[$(.*?)^\]", (ROOT / "pyproject.toml").read_text())
    return re.findall(r'(?m)^ +"(.*)",', listed[1])


def test_the_notebook_installs_every_dependency_but_pyspark():
    notebook = (ROOT / "docs/databricks_notebook.py").read_text()
    *lines, wheel = map(shlex.split, re.findall("(?m)^# MAGIC %pip install (.*)", notebook))
    assert wheel[0] == "--no-deps"
    assert wheel[1].endswith(f"/sparkproto-{sparkproto.__version__}-py3-none-any.whl")
    others = [line for line in dependencies() if not line.startswith("pyspark")]
    assert [word for line in lines for word in line] == others


def test_pip_is_told_the_versions_that_this_pyspark_needs():
    spark, *others = map(Requirement, dependencies())
    ours = {requirement.name: requirement.specifier for requirement in others}
    brought = {
        theirs.name: theirs.specifier
        for theirs in map(Requirement, requires(spark.name))
        if theirs.marker and any(theirs.marker.evaluate({"extra": e}) for e in spark.extras)
    }
    assert {"pandas", "pyarrow"} <= set(brought)
    assert all(version(name) in ours[name] & brought[name] for name in set(ours) & set(brought))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_clusters_the_penguins(bare, tmp_path, source):
    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT / "sparkproto", copy / "sparkproto", ignore=shutil.ignore_patterns("__py*")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        bare.run("python", "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", copy)
        (target,) = tmp_path.glob("wheels/*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for step in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
            bare.run(*git, *step)
        target = f"git+{copy.as_uri()}"
    bare.run("python", "-m", "pip", "install", target)
    shutil.rmtree(copy)
    where = bare.run("python", "-c", "import sparkproto; print(sparkproto.__file__)").stdout
    assert where.startswith(str(tmp_path / "env"))

    del bare.env["SPARK_HOME"]
    bare.env["PATH"] = bare.env["PATH"].split(":", 2)[
        2
    ]  # As if the environment were not activated.
    done = bare.run(bare.bin / "sparkproto", "cluster", PENGUINS, "--k", 3, "--output", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["k"], summary["rows"], sum(summary["clusterSizes"])) == (3, 344, 344)
    # Nothing of Spark's log.
    assert [line for line in done.stderr.splitlines() if not line.startswith(("[", "note:"))] == []
