"""A save loses neither the model that it replaces nor anything else in the folder."""

import json
import shutil
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import PipelineModel

from sparkproto import AutoClusteringModel, KMeans, KMeansModel, load_scorer
from sparkproto.spark import persistence
from sparkproto.spark.model_folder import SAVING
from sparkproto.spark.persistence import Saveable, load_local_model
from sparkproto.spark.session import has_context
from sparkproto.spark.storage import LocalStorage
from tests.io.saving import saved
from tests.killing import IN_SPARK, files, left_by_failures, left_by_kills
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
ANALYSIS, K_MEANS = "format3/AutoClusteringModel", "format3/KMeansModel"
GROUPED, OUTPUT = "format3/GroupedClusteringModel", "format3/CommandOutputWithUnits"


def loaded(folder):
    return load_local_model(str(folder))


def fixture(name):
    return loaded(FIXTURES / name)


def copied(name, tmp_path):
    return Path(shutil.copytree(FIXTURES / name, tmp_path / "model"))


def save(model, folder):
    model.write().local().overwrite().save(folder)


def content(model):
    """All that it and the models in it have learnt."""
    if isinstance(model, PipelineModel):
        return [content(stage) for stage in model.stages]
    state = model._state()
    arrays = {name: array.tobytes() for name, array in state.arrays.items()}
    inner = [content(member) for member in (*state.stages, *state.children.values())]
    attributes = json.dumps(state.attributes, sort_keys=True)
    return model.uid, arrays, attributes, inner, sorted(state.records)


def moved(name):
    """Like an update, it keeps the uids, so its stages have the same folders as the old ones."""
    model = fixture(name)
    last = model._stages.model if isinstance(model, AutoClusteringModel) else model
    last._assignment = replace(last.assignment, centers=last.assignment.centers + 1)
    return model


def layout(folder):
    """The number of files in each folder, but for Spark's markers and checksums."""
    names = map(Path, files(folder))
    return Counter(str(n.parent) for n in names if not n.name.endswith(("_SUCCESS", ".crc")))


def assert_holds_only(model, folder):
    if not (clean := folder.parent / f"only-{model.uid}").exists():
        save(model, clean)
    assert content(loaded(folder)) == content(model)
    assert layout(folder) == layout(clean)


def assert_old_and_then_new(found, old, new):
    turn = found.index(content(new))
    assert turn > 0
    assert found == [content(old)] * turn + [content(new)] * (len(found) - turn)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (ANALYSIS, ANALYSIS),
        ("format1/KSelectorModel", K_MEANS),
        pytest.param("format2/CrossValidatorModel", ANALYSIS, marks=pytest.mark.slow),
        pytest.param("format2/PipelineModel", K_MEANS, marks=pytest.mark.slow),
        pytest.param("format4/GroupedClusteringModel", K_MEANS, marks=pytest.mark.slow),
    ],
)
def test_a_model_loads_after_a_kill_at_any_step_and_the_next_save_tidies(tmp_path, old, new):
    folder, new, third = copied(old, tmp_path), moved(new), KMeans(k=9)
    left = left_by_kills(folder, partial(save, new))
    assert_old_and_then_new([content(loaded(copy)) for copy in left], fixture(old), new)
    assert_holds_only(new, folder)
    for copy in left:
        save(third, copy)
        assert_holds_only(third, copy)
        assert [path.name for path in copy.iterdir()] == ["metadata"]


@pytest.mark.slow
def test_a_model_loads_after_any_two_kills_in_a_row(tmp_path):
    second, third, last = fixture(GROUPED), moved(K_MEANS), KMeans(k=9)
    for once in left_by_kills(copied(ANALYSIS, tmp_path), partial(save, second)):
        survivor = content(loaded(once))
        for twice in left_by_kills(once, partial(save, third)):
            assert content(loaded(twice)) in (survivor, content(third))
            save(last, twice)
            assert_holds_only(last, twice)


def test_a_model_loads_after_a_failure_at_any_step(tmp_path):
    old, new = fixture(K_MEANS), moved(K_MEANS)
    left = left_by_failures(copied(K_MEANS, tmp_path), partial(save, new))
    untouched = [copy for copy in left if files(copy) == files(FIXTURES / K_MEANS)]
    assert len(untouched) > 5
    for copy in left:
        assert content(loaded(copy)) in (content(old), content(new))
        save(old, copy)
        assert_holds_only(old, copy)


def test_a_first_save_that_was_killed_is_simply_made_again(tmp_path):
    model, other = fixture(ANALYSIS), fixture(K_MEANS)
    left = left_by_kills(tmp_path / "model", model.write().local().save)
    unfinished = [copy for copy in left if not list(copy.glob("metadata/part-*"))]
    assert len(unfinished) > 5
    for copy in unfinished:
        with pytest.raises(ValueError, match="not a complete sparkproto model"):
            loaded(copy)
        other.write().local().save(copy)
        assert_holds_only(other, copy)


def test_a_killed_overwrite_still_needs_leave_to_be_replaced(tmp_path):
    for copy in left_by_kills(copied(K_MEANS, tmp_path), partial(save, moved(K_MEANS))):
        with pytest.raises(FileExistsError, match="overwrite"):
            KMeans().write().local().save(copy)


@pytest.mark.parametrize("name", [K_MEANS, pytest.param(ANALYSIS, marks=pytest.mark.slow)])
def test_a_model_loads_after_a_kill_at_any_step_through_spark(spark, tmp_path, name):
    folder, new = copied(name, tmp_path), moved(name)
    left = left_by_kills(folder, new.write().overwrite().save, IN_SPARK)
    assert_old_and_then_new([content(Saveable.load(copy)) for copy in left], fixture(name), new)
    assert_old_and_then_new([content(loaded(copy)) for copy in left], fixture(name), new)
    assert_holds_only(new, folder)


@pytest.mark.slow
def test_the_next_save_through_spark_clears_what_a_killed_job_left(spark, tmp_path):
    folder, third = copied("format1/KSelectorModel", tmp_path), fixture(K_MEANS)
    for copy in left_by_kills(folder, moved(K_MEANS).write().overwrite().save, IN_SPARK):
        if not list(copy.glob("metadata/part-*")):
            # A finished task of a job that never ended. The next job here would take it in.
            saved(copy, "data/_temporary/0/task_202401010000_0001_m_000000/part-00000-x", "half")
        third.write().overwrite().save(copy)
        assert_holds_only(third, copy)


@pytest.mark.slow
def test_a_pipeline_reads_an_analysis_that_was_saved_over_another(spark, tmp_path):
    folder, new = copied(ANALYSIS, tmp_path), moved(ANALYSIS)
    for writer in (new.write(), new.write().local()):
        writer.overwrite().save(folder)
        assert content(PipelineModel.load(str(folder))) == [content(s) for s in new.stages]


@pytest.mark.slow
def test_a_model_loads_after_its_jobs_were_cancelled(spark, tmp_path):
    if not has_context(spark):
        pytest.skip("it cancels through the SparkContext")
    folder, old, new = copied(ANALYSIS, tmp_path), fixture(ANALYSIS), moved(ANALYSIS)
    cancelled = 0
    for delay in (0.0, 0.2, 0.4, 0.6, 0.8, 1.0):
        with ThreadPoolExecutor(1) as pool:
            saving = pool.submit(new.write().session(spark).overwrite().save, folder)
            time.sleep(delay)
            while not saving.done():
                spark.sparkContext.cancelAllJobs()
        cancelled += saving.exception() is not None
        assert content(loaded(folder)) in (content(old), content(new))
    assert cancelled
    old.write().overwrite().save(folder)
    assert_holds_only(old, folder)


CHILD = """
import resource, sys
from dataclasses import replace
from sparkproto import KMeansModel

model, limit = KMeansModel.read().local().load(sys.argv[1]), int(sys.argv[2])
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
while True:
    model._assignment = replace(model.assignment, centers=model.assignment.centers + 1)
    model.write().local().overwrite().save(sys.argv[1])
    print(model.assignment.centers[0, 0], flush=True)
"""


@pytest.fixture
def wide(tmp_path):
    model = fixture(K_MEANS)
    model._assignment = replace(model.assignment, centers=np.arange(20_000.0).reshape(2, -1))
    save(model, tmp_path / "model")
    return tmp_path / "model"


def test_a_limit_on_the_size_of_files_leaves_the_folder_as_it_was(wide):
    before = files(wide)
    command = [sys.executable, "-B", "-c", CHILD, wide, "4096"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert "File too large" in done.stderr
    assert files(wide) == before


@pytest.mark.slow
def test_a_model_loads_after_a_real_kill(wide):
    command = [sys.executable, "-B", "-c", CHILD, wide, str(1 << 30)]
    for delay in np.random.default_rng(0).uniform(0, 0.05, 12):
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
            first = child.stdout.readline()
            time.sleep(delay)
            child.kill()
            last = float((first + child.stdout.read()).split()[-1])
        assert child.returncode == -9
        centers = loaded(wide).assignment.centers
        assert centers[0, 0] in (last, last + 1)
        np.testing.assert_array_equal(centers.ravel() - centers[0, 0], np.arange(20_000))


def test_a_load_that_a_save_overtakes_gives_no_mix_of_the_two(tmp_path, monkeypatch):
    folder, read_stages = copied(ANALYSIS, tmp_path), persistence._stages
    new = moved(ANALYSIS).withNames({0: "renamed"})

    def overtaken(*args):
        monkeypatch.undo()
        save(new, folder)
        return read_stages(*args)

    monkeypatch.setattr(persistence, "_stages", overtaken)
    assert content(loaded(folder)) == content(new)


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.slow)])
def by(request):
    """Gives a reader or a writer its storage."""
    if request.param == "local":
        return lambda either: either.local()
    return lambda either: either.session(request.getfixturevalue("spark"))


@pytest.mark.parametrize("name", [OUTPUT, "format2/CommandOutputWithUnits"])
def test_saving_over_the_commands_output_replaces_only_its_model(tmp_path, by, name):
    def others():
        return {n: data for n, data in files(folder).items() if not n.startswith("model/")}

    folder = copied(name, tmp_path)
    saved(folder, "data/mine.csv", "x\n1\n")
    saved(folder, "model/notes.txt", "mine")
    before = others()
    renamed = by(AutoClusteringModel.read()).load(folder).withNames({0: "renamed"})
    by(renamed.write()).overwrite().save(folder)
    assert others() == before
    assert (folder / "model/notes.txt").read_text() == "mine"
    for path in (folder, folder / "model"):
        assert by(AutoClusteringModel.read()).load(path).names[0] == "renamed"


def test_the_scorer_and_the_analysis_load_from_an_output_folder_after_any_kill(tmp_path):
    folder, row = copied(OUTPUT, tmp_path), [{"x0": 1.0, "x1": 2.0, "kind": "a"}]
    old = AutoClusteringModel.read().local().load(folder)
    expected = load_scorer(folder).predict(row)
    for copy in left_by_kills(folder, partial(save, old.withNames({0: "renamed"}))):
        assert AutoClusteringModel.read().local().load(copy).names[0] in (old.names[0], "renamed")
        assert load_scorer(copy).predict(row)[expected.columns].equals(expected)


def test_the_files_of_an_unrelated_folder_stay(tmp_path, by):
    folder, model = tmp_path / "project [1]", fixture(ANALYSIS)
    shutil.copytree(FIXTURES / ANALYSIS, folder / "model")
    for name in ("notes.txt", "data/part-00000.parquet", "params/grid.json", ".git/HEAD"):
        saved(folder, name, "mine")
    before = files(folder)
    for version in (model, moved(ANALYSIS)):
        by(version.write()).overwrite().save(folder)
        assert before.items() <= files(folder).items()
        assert content(by(AutoClusteringModel.read()).load(folder)) == content(version)


@pytest.mark.parametrize(
    ("old", "mine"),
    [
        (None, "data/part-00000.parquet"),
        (None, "data"),
        (None, "metadata/part-00000.json"),
        (None, "metadata/columns.json"),
        (ANALYSIS, "data/part-00000.parquet"),
        (ANALYSIS, "stages/notes.txt"),
    ],
)
def test_files_that_are_in_a_models_way_are_named_and_kept(tmp_path, by, old, mine):
    folder = copied(old, tmp_path) if old else tmp_path / "model"
    saved(folder, mine, '{"class": "first"}')
    before = files(folder)
    with pytest.raises(FileExistsError, match=f"{Path(mine).name} there is no part of a model"):
        by(fixture(K_MEANS).write()).overwrite().save(folder)
    assert files(folder) == before


def test_a_file_is_never_replaced(tmp_path, by):
    table = saved(tmp_path, "table.csv", "x\n1\n")
    with pytest.raises(FileExistsError, match="is a file"):
        by(KMeans().write()).overwrite().save(table)
    assert table.read_text() == "x\n1\n"


def test_an_empty_path_is_refused():
    with pytest.raises(ValueError, match="the path is empty"):
        save(KMeans(), "")


def test_the_note_of_a_killed_save_can_name_only_a_models_parts(tmp_path):
    mine = saved(tmp_path, "rows/part-00000.csv", "mine")
    LocalStorage().write_line(f"{tmp_path}/{SAVING}/parts", '["rows"]')
    save(fixture(K_MEANS), tmp_path)
    assert mine.read_text() == "mine"
    assert isinstance(loaded(tmp_path), KMeansModel)
