import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sparkproto as sp
from sparkproto.selection.choose_k import alternatives, credited
from tests.support import blobs, model_of


def chosen(*silhouettes):
    scores = credited(dict(enumerate(silhouettes, start=2)))
    return max(scores, key=scores.get)


@pytest.mark.parametrize(
    ("silhouettes", "k"),
    [
        ((0.45, 0.38, 0.30, 0.28), 3),  # The next k is nearly as good.
        ((0.45, 0.31, 0.17, 0.16), 2),  # It only halves one of two clusters.
        ((0.85, 0.74, 0.62, 0.55), 2),  # A clear cut has no rival.
        ((0.30, 0.31, 0.25, 0.28, 0.22), 5),  # A later peak.
        ((0.40, 0.30, 0.30, 0.31, 0.38, 0.30), 2),  # One that is too fine.
        ((-0.1, -0.11, -0.3), 2),
    ],
)
def test_which_rivals_win(silhouettes, k):
    assert chosen(*silhouettes) == k


def test_a_sharp_peak_at_a_large_k_stays():
    assert chosen(*(0.56 - 0.007 * abs(k - 20) for k in range(2, 26))) == 20


def test_alternatives_are_judged_by_what_is_left_to_gain():
    scores = {2: {"wg": 0.9, "ch": 97}, 3: {"wg": 0.88, "ch": 100}, 4: {"wg": 0.897, "ch": 90}}
    assert alternatives(scores, "wg", 2) == [4]
    assert alternatives(scores, "ch", 3) == [2]


def test_noisy_categories_are_not_cut_into_their_cells():
    # Many rows lie equally near two centers, and on a rare table their side decides the k.
    selector = sp.KSelector(estimator=sp.KSpatialMedians(), metricName="fine", maxK=14)
    groups, found = np.arange(300) % 3, []
    for seed in range(5):
        random = np.random.default_rng(seed)
        answers = np.where(
            random.random((300, 3)) < 0.8, groups[:, None], random.integers(3, size=(300, 3))
        )
        x = np.eye(3)[answers].reshape(300, -1)
        model = model_of(selector, x)
        assert model.bestK == model.suggestions["fine"]
        assert model.suggestions["silhouette"] > 10
        found.append(model.bestK)
    assert found.count(3) >= 4


@pytest.mark.parametrize("estimator", [sp.KMeans(), sp.KSpatialMedians()], ids=["means", "medians"])
def test_the_score_is_the_blurred_euclidean_silhouette_of_the_repeated_rows(estimator):
    x, copies = np.round(blobs(40, k=2)), 1 + np.arange(40) % 3
    selector = sp.KSelector(estimator=estimator, metricName="fine", maxK=2)
    model, rows = model_of(selector, x, copies), np.repeat(x, copies, axis=0)
    labels = cdist(rows, model.bestModel.clusterCenters()).argmin(axis=1)
    distances, same = cdist(rows, rows), labels[:, None] == labels
    own = (distances * same).sum(axis=1) / (same.sum(axis=1) - 1)
    other = (distances * ~same).sum(axis=1) / (~same).sum(axis=1)
    own, other = np.hypot(own, 2), np.hypot(other, 2)  # Whole numbers are one step apart.
    assert model.scores["fine"][2] == pytest.approx(((other - own) / np.maximum(own, other)).mean())


def test_a_large_table_with_holes_chooses_from_its_sample():
    selector = sp.KSelector(metricName="fine", maxK=6, sampleSize=500)
    assert model_of(selector, blobs(45_000, 4, k=4, missing=0.05, spread=9), parts=3).bestK == 4
