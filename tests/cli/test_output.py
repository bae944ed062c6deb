import os
import shutil
import subprocess
import sys
from functools import partial

import pytest

from sparkproto import AutoClusteringModel
from sparkproto.cli import output
from sparkproto.cli.main import main
from sparkproto.cli.output import OutputFolder
from tests.io.saving import PENGUINS, no_spark, saved
from tests.killing import files, left_by_failures, left_by_kills
from tests.support import ROOT

ENTRIES = ("a", "b", "c")
KILLED = """
import os, sys
from sparkproto.cli.output import OutputFolder

with OutputFolder(sys.argv[1], ["a"], False, None).staged():
    os.kill(os.getpid(), 9)
"""


def content(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def write(folder, fail=False):
    with (results := opened(folder, overwrite=True)).staged():
        results.write_text("a", "new")
        results.write_text("b", "new")
        if fail:
            raise KeyboardInterrupt


@pytest.fixture
def old(tmp_path):
    for name in (*ENTRIES, "mine"):
        saved(tmp_path, name, "old")
    return content(tmp_path)


def test_new_results_replace_all_the_old_ones_and_nothing_else(tmp_path, old):
    write(tmp_path)
    assert content(tmp_path) == {"a": "new", "b": "new", "mine": "old"}


def test_an_interrupted_run_changes_nothing(tmp_path, old):
    for folder in (tmp_path, tmp_path / "fresh"):
        with pytest.raises(KeyboardInterrupt):
            write(folder, fail=True)
    assert content(tmp_path) == old


@pytest.mark.parametrize("failing", range(5))
def test_a_move_that_fails_is_undone(tmp_path, old, monkeypatch, failing):
    rename, moves = os.rename, iter(range(100))

    def unreliable(source, target):
        if next(moves) == failing:
            raise OSError("no space left")
        rename(source, target)

    monkeypatch.setattr(os, "rename", unreliable)
    with pytest.raises(OSError, match="no space left"):
        write(tmp_path)
    assert content(tmp_path) == old


def opened(folder, overwrite=False):
    return OutputFolder(str(folder), ENTRIES, overwrite, no_spark)


@pytest.fixture(params=["locks", "no locks"])
def has_locks(request, monkeypatch):
    if request.param == "no locks":
        monkeypatch.setattr(output._LocalFiles, "lock", lambda *_: False)
    return request.param == "locks"


@pytest.mark.parametrize("overwrite", [False, True])
def test_of_two_runs_at_once_one_is_refused(tmp_path, has_locks, overwrite):
    first, second = opened(tmp_path / "out", overwrite), opened(tmp_path / "out", overwrite)

    def overtaken():
        with first.staged():
            with second.staged():
                second.write_text("a", "second")
            first.write_text("a", "first")

    if has_locks:
        with first.staged():
            first.write_text("a", "first")
            with pytest.raises(ValueError, match="another run is writing"), second.staged():
                second.write_text("a", "second")
    else:
        with pytest.raises(ValueError, match="another run has written"):
            overtaken()
    assert content(tmp_path / "out") == {"a": "first" if has_locks else "second"}


def test_results_that_came_while_the_input_was_read_are_not_replaced(tmp_path):
    late = opened(tmp_path / "out")
    write(tmp_path / "out")
    with pytest.raises(ValueError, match="already exists"), late.staged():
        late.write_text("a", "late")
    assert content(tmp_path / "out") == {"a": "new", "b": "new"}


def test_the_next_run_clears_what_a_killed_one_left(tmp_path, has_locks):
    saved(tmp_path, ".partial-notes/a", "mine")
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT, check=False)
    assert (killed.returncode, len(list(tmp_path.glob(".partial-*")))) == (-9, 2)
    with (again := opened(tmp_path)).staged():
        again.write_text("a", "new")
    assert content(tmp_path) == {"a": "new", ".partial-notes": False}


def test_old_results_that_a_killed_run_had_put_aside_are_kept_until_replaced(tmp_path):
    aside = saved(tmp_path, ".replaced-0123456789ab/a", "old")
    with pytest.raises(ValueError, match="--overwrite"):
        opened(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, fail=True)
    assert aside.read_text() == "old"
    write(tmp_path)
    assert content(tmp_path) == {"a": "new", "b": "new"}


def loaded(folder):
    return AutoClusteringModel.read().local().load(folder)


def publish(model, folder):
    results = OutputFolder(str(folder), ["rows.csv", "model", "summary.json"], True, no_spark)
    with results.staged():
        results.write_text("rows.csv", "new")
        results.write_text("summary.json", "{}")
        results.write_model(model)


@pytest.mark.parametrize(
    "left_by", [left_by_kills, pytest.param(left_by_failures, marks=pytest.mark.slow)]
)
def test_a_model_loads_and_no_rows_are_another_runs_wherever_a_run_stops(tmp_path, left_by):
    earlier = ROOT / "tests/fixtures/format2/CommandOutputWithUnits"
    folder = shutil.copytree(earlier, tmp_path / "out")
    saved(folder, "model/notes.txt", "mine")
    new, outcomes = loaded(folder).withNames({0: "new"}), set()
    for copy in left_by(folder, partial(publish, new)):
        model = loaded(copy)
        outcomes.add(is_new := model.names[0] == "new")
        assert model.stages[0].table_encoding.formats["x0"].unit == "kg"
        assert not (copy / "rows.csv").exists() or is_new == (files(copy)["rows.csv"] == b"new")
        publish(new, copy)
        assert not list(copy.glob(".*"))
        assert {path.name for path in (copy / "model").iterdir()} == {
            "metadata",
            "stages",
            "notes.txt",
        }
    assert outcomes == {False, True}


@pytest.mark.slow
def test_the_command_predicts_wherever_its_overwrite_was_killed(tmp_path, no_pictures):
    def run(*words):
        assert main([*map(str, words), "--overwrite", "--quiet"]) == 0

    run("cluster", PENGUINS, "--k", 2, "--output", tmp_path / "out")
    again, found = partial(run, "cluster", PENGUINS, "--k", 3, "--output"), set()
    for copy in left_by_kills(tmp_path / "out", again):
        run("predict", PENGUINS, "--model", copy, "--output", tmp_path / "scored")
        found.add(len(loaded(copy).names))
    assert found == {2, 3}


def test_a_folder_that_is_itself_a_model_is_no_output(tmp_path):
    model = loaded(ROOT / "tests/fixtures/format3/AutoClusteringModel")
    model.write().local().save(tmp_path / "saved")
    with pytest.raises(ValueError, match="is a saved model"):
        publish(model, tmp_path / "saved")


def test_a_first_run_whose_model_cannot_be_saved_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space left"):
        publish(loaded(ROOT / "tests/fixtures/format3/AutoClusteringModel"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", [["inspect", PENGUINS], ["--help"]])
def test_a_reader_that_leaves_early_causes_no_error(words):
    gone, pipe = os.pipe()
    os.close(gone)
    with os.fdopen(pipe, "w") as stdout:
        command = [sys.executable, "-m", "sparkproto", *words]
        done = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, cwd=ROOT, check=False)
    assert (done.returncode, b"pipe" in done.stderr.lower()) == (0, False)
