import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparkproto import KMeans, RecursivePartitionKMeans
from sparkproto.cluster import geometry as geometry_module
from sparkproto.cluster import refine, rpkm
from sparkproto.cluster.rpkm import _count_cells
from sparkproto.cluster.seeding import spread_rows
from sparkproto.core.dataset import fold
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.moments import Bounds
from tests.support import blobs, fit_locally, local, naive_cost, ordered


def naive_cells(x, weights, level):
    low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
    places = np.minimum(np.floor((x - low) / (high - low) * 2**level), 2**level - 1)
    groups = pd.DataFrame(places).fillna(-1).groupby(list(range(x.shape[1]))).indices.values()
    return np.array(
        [[weights[g].sum(), *np.average(x[g], axis=0, weights=weights[g])] for g in groups]
    )


@given(st.integers(1, 3), st.integers(2, 300), st.integers(1, 5), st.sampled_from([0, 0.2]))
def test_cells_are_those_of_the_finest_level_that_fits(width, most, parts, missing):
    x, weights = blobs(200, width, missing=missing), np.random.default_rng(0).random(200)
    data = local(x, weights, parts)
    cells = data.execute(fold(_count_cells, None, data.aggregate(Bounds.of), 4, most))
    assert cells.level == 4 or len(naive_cells(x, weights, cells.level + 1)) > most
    if cells.level:
        rows = cells.representatives()
        found = np.column_stack([rows.weights, rows.values])
        assert len(found) <= most
        np.testing.assert_allclose(ordered(found), ordered(naive_cells(x, weights, cells.level)))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_three_passes_come_close_to_what_lloyd_reaches(missing):
    x = blobs(20_000, 2, k=5, missing=missing, spread=4)
    data = local(x, parts=3)
    fit = data.run(RecursivePartitionKMeans().fit_plan(data.profile, 5, {}))
    assert (data.passes, fit.converged, fit.projection_dim) == (3, True, None)
    assert fit.cost == pytest.approx(naive_cost(x, fit.centers, SQEUCLIDEAN))
    assert fit.cost < 1.01 * fit_locally(KMeans(initialCenters=fit.centers, tol=0), x).cost
    assert fit.levels[0].representatives > 5
    assert fit_locally(RecursivePartitionKMeans(k=5, fullIter=2), x).cost < fit.cost


def test_the_distances_reported_are_those_computed(monkeypatch):
    counted, nearest = [], spread_rows.nearest

    def counting(block, centers, metric):
        counted.append(len(block) * len(centers))
        return nearest(block, centers, metric)

    for module in (spread_rows, refine, geometry_module):
        monkeypatch.setattr(module, "nearest", counting)
    fit = fit_locally(RecursivePartitionKMeans(k=4), blobs(3000, 2, spread=2))
    assert sum(level.distances for level in fit.levels) == sum(counted) - 3000 * 4


def test_fresh_starts_at_the_finest_level_mend_a_poor_descent(monkeypatch):
    x = blobs(60_000, 2, k=9, spread=20)

    def costs():
        estimators = (RecursivePartitionKMeans(k=9, maxDepth=4, tol=0, seed=n) for n in range(8))
        return np.array([fit_locally(estimator, x).cost for estimator in estimators])

    without_codes = costs()
    monkeypatch.setattr(rpkm, "_MAX_FRESH_STARTS", 0)
    plain = costs()
    assert (without_codes <= 1.01 * plain).all()
    assert without_codes.mean() < 0.97 * plain.mean()


def test_tol_ends_the_descent():
    x = blobs(3000, 2, spread=2)
    fits = [fit_locally(RecursivePartitionKMeans(k=3, tol=tol), x) for tol in (0, 10)]
    assert [fit.levels[-1].level - fit.levels[0].level for fit in fits] == [5, 1]


@pytest.mark.parametrize(
    ("width", "form"), [(30, np.array), (100, np.array), (100, sparse.csr_array)]
)
def test_wide_rows_are_gridded_in_a_projection(width, form):
    x = blobs(3000, width, k=3, missing=0.1, spread=2)
    fit = fit_locally(RecursivePartitionKMeans(k=3, maxRepresentatives=300), form(x), parts=4)
    assert (fit.projection_dim, fit.centers.shape) == (8, (3, width))
    assert max(level.representatives for level in fit.levels) <= 300
    true = [np.nanmean(x[start::3], axis=0) for start in range(3)]
    assert fit.cost < 1.02 * naive_cost(x, true, SQEUCLIDEAN)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e9), (1e-9, 0)])
def test_weights_act_as_copies_in_any_units(scale, offset):
    x, counts = blobs(400, missing=0.1), np.arange(400) % 3 + 1
    estimator = RecursivePartitionKMeans(k=4)
    expected = fit_locally(estimator, np.repeat(x, counts, axis=0)[::-1]).centers
    found = fit_locally(estimator, x * scale + offset, counts / 7, 3).centers
    np.testing.assert_allclose((found - offset) / scale, expected, atol=1e-4)


@pytest.mark.parametrize("distinct", [1, 3, 5])
def test_each_of_a_few_distinct_rows_gets_a_center(distinct):
    rows = blobs(distinct)
    fit = fit_locally(RecursivePartitionKMeans(k=5), np.tile(rows, (2, 1)))
    np.testing.assert_allclose(ordered(fit.centers), ordered(rows))


def test_a_far_row_that_squeezes_the_rest_into_one_cell():
    x = np.array([[0.0], [1], [9], [10], [1e9]])
    fit = fit_locally(RecursivePartitionKMeans(k=3), x)
    np.testing.assert_allclose(ordered(fit.centers), [[0.5], [9.5], [1e9]])
