import numpy as np
import pytest
from sklearn.metrics import silhouette_score

from sparkproto import KMeans
from sparkproto.cluster.geometry import Means
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import EUCLIDEAN, SQEUCLIDEAN
from sparkproto.selection.inner_estimator import chooser_for
from sparkproto.selection.range_of_k import ladder, rough_silhouette
from tests.support import blobs, fit_locally, local, naive_distances

KS = range(2, 13)


def skimmed(x):
    fits = ladder(Means(), Block.of(x), KS, 0, is_whole=True, skims=True)
    return [k for k in KS if not fits[k].converged]


@pytest.mark.parametrize("metric", [EUCLIDEAN, SQEUCLIDEAN])
@pytest.mark.parametrize("k", [2, 4, 12])
def test_the_rough_silhouette_is_near_the_true_one(metric, k):
    x = blobs(200, 8, k=4, spread=2)
    centers = fit_locally(KMeans(k=k), x).centers
    expected = silhouette_score(x, naive_distances(x, centers, metric).argmin(axis=1))
    assert rough_silhouette(Block.of(x), centers, metric) == pytest.approx(expected, abs=0.03)


def test_only_the_ks_far_past_a_peak_go_without_swaps():
    assert skimmed(blobs(300, 8, k=3, spread=5)) == list(range(6, 13))
    assert skimmed(blobs(300, 8, k=12, spread=5)) == []


def test_a_small_far_group_sets_no_bar_for_the_larger_ks():
    x = blobs(300, 8, k=11, spread=5)
    assert skimmed(np.vstack([x, x[:6] / 20 + 500])) == []


def test_a_k_without_swaps_is_still_refined_on_all_the_rows_if_it_is_chosen():
    data = local(blobs(300, 8, k=3, spread=5))
    drafts = data.run(chooser_for(KMeans(), KS, "fine").fit_range(data.profile, KS))
    assert list(drafts.unfinished) == list(range(6, 13))
    assert not data.run(chooser_for(KMeans(), KS, "wg").fit_range(data.profile, KS)).unfinished
