import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pyspark.ml import PipelineModel

from sparkproto import KMeans, KMeansModel
from sparkproto.spark.persistence import State
from sparkproto.spark.storage import MemoryStorage
from tests.support import ROOT, load_locally, save_locally

FIXTURES = ROOT / "tests" / "fixtures" / "format1"
OURS = sorted(
    folder.name
    for folder in FIXTURES.glob("*Model")
    if folder.name not in ("PipelineModel", "CrossValidatorModel")
)


def assert_same(first, second):
    assert (type(first), first.uid) == (type(second), second.uid)
    for param, value in first.extractParamMap().items():
        if param.name != "estimator":
            assert second.getOrDefault(param.name) == value
    one, other = first._state(), second._state()
    np.testing.assert_equal(one.arrays, other.arrays)
    assert one.attributes == other.attributes
    for name, child in one.children.items():
        assert_same(child, other.children[name])


@pytest.mark.parametrize("name", OURS)
def test_a_model_that_spark_wrote_is_read_and_written_again(name, tmp_path):
    model = load_locally(FIXTURES / name)
    assert type(model).__name__ == name
    save_locally(model, tmp_path / "again")
    assert_same(model, load_locally(tmp_path / "again"))


def test_spark_reads_a_pipeline_that_was_written_without_it(spark, tmp_path):
    save_locally(load_locally(FIXTURES / "PipelineModel"), tmp_path / "again")
    by_spark = PipelineModel.load(str(tmp_path / "again"))
    by_spark.save(str(tmp_path / "back"))
    first = load_locally(FIXTURES / "PipelineModel")
    for loaded in (by_spark, load_locally(tmp_path / "back")):
        assert loaded.uid == first.uid
        for stages in zip(first.stages, loaded.stages, strict=True):
            assert_same(*stages)


def test_an_array_of_several_chunks_comes_back_in_order(tmp_path):
    model = load_locally(FIXTURES / "KMeansModel")
    model._assignment = replace(model.assignment, centers=np.arange(140_000.0).reshape(2, -1))
    save_locally(model, tmp_path / "wide")
    np.testing.assert_array_equal(
        load_locally(tmp_path / "wide").clusterCenters(), model.assignment.centers
    )


def test_records_come_back_from_a_packed_folder():
    storage, records = MemoryStorage(), [b"", bytes(range(256))]
    storage.write_records("records", records)
    assert MemoryStorage(storage.packed()).read_records("records") == records


def test_only_an_older_format_is_upgraded(monkeypatch, tmp_path):
    def upgrade(self, version, state):
        self._setDefault(seed=100 + version)
        return State({**state.arrays, "centers": -state.arrays["centers"]}, state.attributes)

    save_locally(load_locally(FIXTURES / "KMeansModel"), tmp_path / "new")
    monkeypatch.setattr(KMeansModel, "_upgrade", upgrade)
    old, new = load_locally(FIXTURES / "KMeansModel"), load_locally(tmp_path / "new")
    assert (old.getSeed(), new.getSeed()) == (101, 0)
    np.testing.assert_array_equal(old.assignment.centers, -new.assignment.centers)


def test_a_model_with_the_withdrawn_swap_search_mode_loads(tmp_path):
    folder = shutil.copytree(FIXTURES / "KMeansModel", tmp_path / "model")
    (file,) = (folder / "metadata").glob("part-*")
    metadata = json.loads(file.read_text())
    metadata["paramMap"]["initMode"] = "swap-search"
    file.write_text(json.dumps(metadata))
    loaded, plain = load_locally(folder), load_locally(FIXTURES / "KMeansModel")
    assert loaded.getInitMode() == "auto"
    np.testing.assert_array_equal(loaded.clusterCenters(), plain.clusterCenters())
    with pytest.raises(ValueError, match="initMode must be one of 'auto'"):
        KMeans(initMode="swap-search")


def test_a_folder_is_replaced_only_when_told_to(tmp_path):
    folder = shutil.copytree(FIXTURES / "KMeansModel", tmp_path / "model")
    with pytest.raises(FileExistsError):
        save_locally(KMeans(k=9), folder)
    KMeans(k=9).write().local().overwrite().save(folder)
    assert load_locally(folder).getK() == 9
    assert not (folder / "data").exists()


@pytest.mark.parametrize("part", ["data", "metadata"])
def test_a_truncated_model_is_refused(tmp_path, part):
    folder = shutil.copytree(FIXTURES / "KMeansModel", tmp_path / "model")
    (file,) = (folder / part).glob("part-*")
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(ValueError, match="not a complete sparkproto model"):
        load_locally(folder)
