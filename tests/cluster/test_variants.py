"""The papers' methods on Spark. Their arithmetic is tested without it, in their own files."""

import numpy as np
import pytest

import sparkproto
from sparkproto import (
    KMeans,
    KMeansStar,
    KSpatialMedians,
    RandomProjection,
    RandomProjectionModel,
    RecursivePartitionKMeans,
)
from tests.support import ROOT, blobs, fit_locally, frame_of, names_of

FIXTURES = ROOT / "tests" / "fixtures" / "format1"
X, WEIGHTS = blobs(300, 5, missing=0.1, spread=3), np.arange(300) % 3 + 1.0
SHARED = {"k": 3, "featuresCols": names_of(X), "weightCol": "w"}
BRIEF = {"initSteps": 1, "subsetIter": 1, "maxIter": 0, "projectionDim": 3, **SHARED}
SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def frame(spark):
    cached = frame_of(spark, X, w=WEIGHTS, id=np.arange(len(X))).cache()
    yield cached
    cached.unpersist()


@pytest.mark.parametrize("engine", ["rdd", pytest.param("dataframe", marks=SLOW)])
@pytest.mark.parametrize(
    "estimator",
    [
        KMeans(initMode="srpk-means||", **BRIEF),
        KMeansStar(steps=2, maxIter=1, structure="line", **SHARED),
        RecursivePartitionKMeans(maxRepresentatives=20, **SHARED),
        pytest.param(RecursivePartitionKMeans(**SHARED), marks=SLOW),
        *(
            pytest.param(KSpatialMedians(initMode=mode, **BRIEF), marks=SLOW)
            for mode in ("sk-means||", "srpk-means||", "folds", "maximin", "random-partition")
        ),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_spark_engines_agree_with_the_plan_in_memory(frame, estimator, engine):
    model = estimator.fit(frame, {estimator.engine: engine})
    np.testing.assert_allclose(model.clusterCenters(), fit_locally(estimator, X, WEIGHTS).centers)


def test_the_grid_summary_lists_the_levels(frame):
    estimator = RecursivePartitionKMeans(maxDepth=3, tol=0, **SHARED)
    summary = estimator.fit(frame).summary
    assert summary.levels["level"].tolist() == [1, 2, 3]
    assert summary.levels["representatives"].is_monotonic_increasing
    assert summary.levels["distances"].sum() == summary.numDistances
    assert (summary.projectionDim, summary.numPasses, sum(summary.clusterSizes)) == (None, 3, 300)
    with pytest.raises(ValueError, match="maxRepresentatives must be above k"):
        estimator.setMaxRepresentatives(3).fit(frame)


def test_projection_is_linear_about_the_weighted_mean(frame):
    model = RandomProjection(outputDim=4, featuresCols=names_of(X), weightCol="w").fit(frame)
    rows = sorted(model.transform(frame).select("id", "projectedFeatures").collect())
    mean = np.ma.average(np.ma.masked_invalid(X), axis=0, weights=WEIGHTS).data
    projected = np.array([vector.toArray() for _, vector in rows])
    matrix = np.linalg.lstsq(np.nan_to_num(X - mean), projected, rcond=None)[0]
    np.testing.assert_allclose(np.abs(matrix), np.full((5, 4), 0.5))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (KMeans, "initMode", "forgy"),
        (KMeans, "numSubsets", 0),
        (KMeans, "subsetIter", -1),
        (KMeans, "projectionDim", 0),
        (KMeans, "projectionDensity", 0),
        (RandomProjection, "outputDim", 0),
        (RandomProjection, "density", 1.5),
        (KMeansStar, "steps", 0),
        (KMeansStar, "structure", "circle"),
        (RecursivePartitionKMeans, "maxDepth", 31),
        (RecursivePartitionKMeans, "maxRepresentatives", 1),
        (RecursivePartitionKMeans, "tol", -1),
        (RecursivePartitionKMeans, "fullIter", -1),
    ],
)
def test_a_value_out_of_range_is_refused_by_name(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        kind().setParams(**{name: value})


@pytest.mark.parametrize("name", ["KMeansStarModel", "RecursivePartitionKMeansModel"])
def test_clustering_models_of_format_1_keep_loading(spark, name):
    model = getattr(sparkproto, name).load(FIXTURES / name)
    np.testing.assert_allclose(sorted(map(list, model.clusterCenters())), [[1, 2], [11, 22]])


def test_a_projection_of_format_1_keeps_its_matrix(spark):
    model = RandomProjectionModel.load(FIXTURES / "RandomProjectionModel")
    rows = model.transform(spark.createDataFrame([(7.0, 12.0), (6.0, 13.0)], ["x0", "x1"]))
    found = [list(row.projectedFeatures) for row in rows.collect()]
    assert found == [[-0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, 0.5, -0.5]]
