import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparkproto.cluster.geometry import Directions, Means, SpatialMedians
from sparkproto.cluster.large_k import near_pass as module
from sparkproto.cluster.large_k.near_pass import CLUSTER, Cells, Draw, Shortlists, near_pass
from sparkproto.core.dataset import LocalDataset, merge
from tests.support import local

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(2000, 6)).astype(np.float32).astype(float)
WEIGHTS = RANDOM.uniform(0.5, 2, 2000)


def plan(geometry):
    cells, centers = Cells(geometry, geometry.as_centers(X[:20]), "cells"), X[20:220]
    centers = geometry.as_centers(centers)
    lists = Shortlists.of(cells.centers, centers, reach=2)
    return near_pass(cells, centers, lists, Draw(30, seed=1)), cells, centers, lists


@pytest.mark.parametrize("geometry", [Means(), Directions(), SpatialMedians()], ids=repr)
def test_a_row_goes_to_the_nearest_center_that_its_cell_lists(geometry, monkeypatch):
    monkeypatch.setattr(module, "_REGROUPED_BYTES", 40_000)
    task, cells, centers, lists = plan(geometry)
    distances = cdist(X, centers, geometry.metric.name)
    is_listed = np.array([np.isin(np.arange(200), lists[cell]) for cell in range(20)])
    is_listed = is_listed[cdist(X, cells.centers, geometry.metric.name).argmin(axis=1)]
    labels = np.where(is_listed, distances, np.inf).argmin(axis=1)
    assert (labels != distances.argmin(axis=1)).any()
    own = np.where(np.abs(own := distances[np.arange(2000), labels]) < 1e-14, 0, own)
    expected = geometry.totals(local(X, WEIGHTS).blocks[0], labels, own, centers)

    totals, drawn, work = local(X, WEIGHTS, parts=7).run(task)
    np.testing.assert_array_equal(totals.sizes, expected.sizes)
    np.testing.assert_allclose(totals.costs, expected.costs, atol=1e-12)
    moved = [geometry.step(centers, found.stats) for found in (totals, expected)]
    np.testing.assert_allclose(*moved, atol=1e-12)
    assert work == is_listed.sum()
    places = cdist(drawn.rows.values, X).argmin(axis=1)
    np.testing.assert_array_equal(drawn.rows.values, X[places])
    np.testing.assert_array_equal(drawn.rows.extras[CLUSTER], labels[places])


def test_tasks_on_single_precision_blocks_join_to_the_same_result():
    whole = local(X, WEIGHTS).run(plan(Means())[0])
    blocks = [block.in_single() for block in local(X[::-1], WEIGHTS[::-1], parts=4).blocks]
    task = next(plan(Means())[0])
    sent = [pickle.dumps(LocalDataset(*part).execute(task)) for part in (blocks[:1], blocks[1:])]
    joined = merge(*map(pickle.loads, sent)).settled()
    np.testing.assert_allclose(joined.totals.stats.total, whole.totals.stats.total, atol=1e-12)
    np.testing.assert_array_equal(joined.drawn.rows.values, whole.drawn.rows.values)
    assert max(map(len, sent)) < X.nbytes / 4
