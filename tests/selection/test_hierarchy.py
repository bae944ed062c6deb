import numpy as np
import pytest

from sparkproto import HierarchicalClustering, HierarchicalClusteringModel, KMeans
from tests.support import ROOT, frame_of

FIXTURE = ROOT / "tests" / "fixtures" / "format1" / "HierarchicalClusteringModel"
X = (np.repeat([0.0, 10, 200], 40) + np.random.default_rng(0).normal(size=120))[:, None]


@pytest.mark.parametrize(
    "engine", ["local", "rdd", pytest.param("dataframe", marks=pytest.mark.slow)]
)
def test_the_tree_agrees_with_each_rows_leaf_and_path(spark, engine):
    frame = frame_of(spark, X)
    estimator = KMeans(featuresCols=["x0"], predictionCol="a.leaf", engine=engine)
    model = HierarchicalClustering(estimator=estimator, maxK=3).fit(frame)
    tree = model.tree
    assert (list(tree["depth"]), tree["children"][0]) == ([0, 1, 1, 2, 2], 2)
    leaves = tree.dropna(subset="leaf").set_index("leaf").sort_index()
    assert (model.numLeaves, list(leaves["size"])) == (3, [40, 40, 40])
    assert list(leaves["path"]) == sorted(leaves["path"])
    for x, leaf, path in model.transform(frame).collect():
        assert (leaf, path) == (model.predict([x]), leaves["path"][leaf])
        assert abs(x - model.clusterCenters()[leaf][0]) < 5


def test_one_leaf_has_an_empty_path_and_an_empty_row_has_none(spark):
    model = HierarchicalClustering(featuresCols=["x0"]).fit(frame_of(spark, X[:40]))
    frame = spark.createDataFrame([(1.0,), (None,)], "x0 double")
    assert [row[1:] for row in model.transform(frame).collect()] == [(0, []), (None, None)]
    assert (len(model.tree), model.predict([None])) == (1, None)
    with pytest.raises(ValueError, match="pathCol 'x0' already exists"):
        model.transform(frame, {model.pathCol: "x0"})
    assert model.setPathCol("").transform(frame).columns == ["x0", "prediction"]


def test_a_model_of_format_1_keeps_loading(spark):
    model = HierarchicalClusteringModel.load(FIXTURE)
    assert model.tree["size"][0] == 120
    centers = [model.clusterCenters()[model.predict([x])][0] for x in (0, 10, 200)]
    assert centers == pytest.approx([0, 10, 200], abs=0.5)
    with pytest.raises(ValueError, match="has 1 features"):
        model.predict([1, 2])
