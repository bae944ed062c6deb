import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.outliers.rule import OutlierRule, Region
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN, SQEUCLIDEAN
from tests.support import blobs, naive_distances

NAN = np.nan


def candidates(centers, metric, usual=None, rule=None):
    return Candidates(Assignment(centers, metric, rule or OutlierRule(), usual))


def best_rows(found, count):
    table = pd.DataFrame(found).sort_values(["cluster", "remoteness", "key"])
    return table[np.isfinite(table["remoteness"])].groupby("cluster").head(count).index.to_numpy()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", [SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, COSINE])
def test_complete_rows_rank_by_their_distance(metric, form):
    x = blobs(60)
    centers = x[:3] + 0.1
    distances = naive_distances(x, centers, metric)
    order, labels = distances.min(axis=1).argsort(), distances.argmin(axis=1)
    expected = [row for cluster in range(3) for row in order[labels[order] == cluster][:4]]
    assert best_rows(candidates(centers, metric)(Block.of(form(x))), 4).tolist() == expected


def test_a_hole_costs_what_is_usual_and_half_a_row_does_not_qualify():
    x = np.array(
        [[0, 0, NAN, NAN], [0, 0, 0, NAN], [0.5, 0.5, 0, 0], [1, 1, 1, 1], [0, NAN, NAN, NAN]]
    )
    found = candidates(np.zeros((1, 4)), SQEUCLIDEAN, usual=np.array([4.0]))(Block.of(x))
    assert found["remoteness"].tolist() == [np.inf, 1, 0.5, 4, np.inf]
    assert best_rows(found, 5).tolist() == [2, 1, 3]


def test_an_outlier_does_not_qualify():
    centers = np.zeros((1, 1))
    rule = OutlierRule(Region(centers, np.array([5.0]), EUCLIDEAN))
    found = candidates(centers, EUCLIDEAN, rule=rule)(Block.of(np.c_[[9.0, 2, 1]]))
    assert best_rows(found, 3).tolist() == [2, 1]


def test_ties_do_not_depend_on_the_order_of_the_rows():
    x = np.vstack([np.eye(5), -np.eye(5)])
    kernel = candidates(np.zeros((1, 5)), EUCLIDEAN)
    first, second = (rows[best_rows(kernel(Block.of(rows)), 3)] for rows in (x, x[::-1]))
    np.testing.assert_array_equal(first, second)
