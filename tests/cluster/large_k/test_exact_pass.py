import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparkproto.cluster.geometry import GEOMETRIES, Means
from sparkproto.cluster.large_k import large_fit
from sparkproto.cluster.large_k.large_fit import exact_fit
from sparkproto.core import compiled
from sparkproto.core.block import Block, Memo, rebatch
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance.metrics import COSINE, EUCLIDEAN, SQEUCLIDEAN


@pytest.mark.parametrize("forgets", [False, True])
@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, COSINE])
def test_empty_clusters_are_refilled_and_all_figures_are_exact(metric, forgets, monkeypatch):
    random, geometry, measured = np.random.default_rng(0), GEOMETRIES[metric], []
    x, weights = random.normal(size=(4000, 5)), random.uniform(1, 3, 4000)
    centers = geometry.as_centers(x[:1100] + 0.01 * random.normal(size=(1100, 5)))
    centers[[500, 900, 1099]] = centers[7]

    def counted(block, centers, metric, nearest=large_fit.nearest):
        measured.append(len(block) * len(centers))
        return nearest(block, centers, metric)

    monkeypatch.setattr(large_fit, "nearest", counted)
    if forgets:
        monkeypatch.setattr(Memo, "get", lambda *_: None)
    data = LocalDataset(*rebatch([Block.of(x, weights)], 6000))
    fit = data.run(exact_fit(geometry, centers, refills=True))
    distances = cdist(x, fit.centers, metric.name)
    labels, least = distances.argmin(axis=1), distances.min(axis=1)
    assert fit.sizes.all()
    assert np.flatnonzero((fit.centers != centers).any(axis=1)).tolist() == [500, 900, 1099]
    np.testing.assert_array_equal(fit.sizes, np.bincount(labels))
    np.testing.assert_allclose(fit.weights, np.bincount(labels, weights))
    np.testing.assert_allclose(fit.cluster_costs, np.bincount(labels, weights * least), atol=1e-12)
    assert fit.cost == pytest.approx(weights @ least)
    assert forgets or sum(measured) < 1.05 * len(x) * len(centers)


@pytest.mark.parametrize(("rows", "refills"), [([0.0, 1.0, 3.0], False), ([0.0, 1.0, 1.0], True)])
def test_a_cluster_stays_empty_without_refills_or_a_row_to_take(rows, refills):
    data, centers = LocalDataset(Block.of(np.array(rows)[:, None])), np.array([[0.0], [1], [9]])
    fit = data.run(exact_fit(Means(), centers, refills))
    assert (fit.sizes.tolist(), data.passes) == ([1, 2, 0], 1)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("metric", [SQEUCLIDEAN, COSINE])
@pytest.mark.parametrize("k", [20, 1000])
def test_floats_are_measured_in_double_precision(k, metric, is_compiled):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 5)).astype(np.float32)
    centers = GEOMETRIES[metric].as_centers(random.normal(size=(k, 5)))
    data = LocalDataset(Block.of(x[:290]).in_single(), Block.of(x[290:]).in_single())
    with compiled.switched(is_compiled):
        fit = data.run(exact_fit(GEOMETRIES[metric], centers, refills=False))
    expected = cdist(x.astype(float), centers, metric.name).min(axis=1).sum()
    assert fit.cost == pytest.approx(expected, rel=1e-12)
