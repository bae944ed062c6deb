import json
import shutil

import numpy as np
import pytest

import sparkproto
from sparkproto import ClusteringModel, KMeans, KMeansModel, KMediansModel
from tests.support import ROOT, frame_of

FIXTURES = ROOT / "tests" / "fixtures" / "format1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "KMeansModel", tmp_path / "model")


def rewrite(folder, **changes):
    (part,) = (folder / "metadata").glob("part-*")
    part.write_text(json.dumps({**json.loads(part.read_text()), **changes}))


@pytest.mark.parametrize("name", ["KMeansModel", "KMediansModel", "KSpatialMediansModel"])
def test_clustering_models_of_format_1_keep_loading(spark, name):
    model = ClusteringModel.load(FIXTURES / name)
    assert type(model) is getattr(sparkproto, name)
    np.testing.assert_allclose(model.clusterCenters(), [[1, 2], [11, 22]])
    assert (model.getFeaturesCols(), model.featureNames) == (["x0", "x1"], ["x0", "x1"])
    assert model.predict([None, 20]) == 1


def test_a_scaler_of_format_1_keeps_loading(spark):
    model = sparkproto.AvailableDataScalerModel.load(FIXTURES / "AvailableDataScalerModel")
    np.testing.assert_allclose(model.inverseTransform([[-1, -1], [1, 1]]), [[0, 1], [12, 23]])


def test_initial_centers_survive_and_are_used(spark, tmp_path):
    KMeans(initialCenters=[[0], [10]], maxIter=0, featuresCols=["x0"]).save(tmp_path / "estimator")
    model = KMeans.load(tmp_path / "estimator").fit(frame_of(spark, [[1.0], [2.0], [7.0]]))
    np.testing.assert_array_equal(model.clusterCenters(), [[0], [10]])


def test_saving_replaces_a_folder_only_when_told_to(spark, folder):
    with pytest.raises(FileExistsError, match="overwrite"):
        KMeans(k=9).save(folder)
    assert KMeansModel.load(folder).numFeatures == 2
    KMeans(k=9).write().overwrite().save(folder)
    assert KMeans.load(folder).getK() == 9
    assert not list(folder.glob("data/part-*"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formatVersion": 99}, "format version 99.*upgrade"),
        ({"class": "os.system"}, "holds a os.system"),
        ({"attributes": {}}, "metadata is incomplete"),
        ({"arrays": {"centers": {"shape": [2, 2], "kind": "f", "crc32": 1}}}, "checksum"),
    ],
)
def test_foreign_or_altered_metadata_is_refused(spark, folder, changes, message):
    rewrite(folder, **changes)
    with pytest.raises(ValueError, match=message):
        KMeansModel.load(folder)


@pytest.mark.parametrize("part", ["data", "metadata"])
def test_a_truncated_model_is_refused(spark, folder, part):
    (file,) = (folder / part).glob("part-*")
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(ValueError, match="not a complete sparkproto model"):
        KMeansModel.load(folder)


def test_another_kind_of_model_or_none_is_refused(spark, folder):
    with pytest.raises(ValueError, match=r"holds a sparkproto\.KMeansModel"):
        KMediansModel.load(folder)
    with pytest.raises(ValueError, match="metadata cannot be read"):
        KMediansModel.load(folder / "nothing")
