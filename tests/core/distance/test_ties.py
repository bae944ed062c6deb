"""Of equally near centers the first wins, whatever the rounding and the other rows."""

import numpy as np
import pytest

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.sizes.prices import Priced, Prices
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest


@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_ratings_in_thirds_go_where_whole_numbers_do(metric, missing):
    random = np.random.default_rng(0)
    centers, x = random.integers(1, 6, (8, 4)) * 1.0, random.integers(1, 6, (600, 4)) * 1.0
    x[:, 1:][random.random((600, 3)) < missing] = np.nan
    exact = np.nansum(np.abs(x[:, None] - centers) ** (1 if metric == CITYBLOCK else 2), axis=2)
    assert ((exact == exact.min(axis=1, keepdims=True)).sum(axis=1) > 1).sum() > 20
    rows, centers = Block.of(x / 3 + 0.7), centers / 3 + 0.7
    for labels in (
        nearest(rows, centers, metric)[0],
        [nearest(rows.take(np.array([at])), centers, metric)[0][0] for at in range(600)],
        Assignment(centers, metric).ranked(rows, 3)[0][:, 0],
        Priced(centers, metric, prices=Prices(np.zeros(8))).places(rows),
    ):
        np.testing.assert_array_equal(labels, exact.argmin(axis=1))
