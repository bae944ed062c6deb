import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sparkproto.core import compiled
from sparkproto.core.distance import screening
from sparkproto.core.distance.screening import center_factors
from sparkproto.core.distance.to_centers import closest
from tests.core.distance.ties import near_ties


def rotation(random, width):
    return np.linalg.qr(random.normal(size=(width, width)))[0]


def falling(random, count, width, power):
    """Points whose spread falls from axis to axis."""
    return random.normal(size=(count, width)) / np.arange(1, width + 1) ** power


@given(
    seed=st.integers(0, 999),
    count=st.sampled_from([2, 8, 24]),
    rest=st.sampled_from([0.0, 1e-4, 1e-2]),
    scale=st.sampled_from([1e-11, 1.0, 1e12]),
    offset=st.sampled_from([0.0, 30.0]),
    kind=st.sampled_from([np.float32, np.float64]),
)
def test_the_nearest_center_is_never_ruled_out(seed, count, rest, scale, offset, kind):
    """With little or nothing off the axes, the bounds are as tight as rounding lets them be."""
    random = np.random.default_rng(seed)
    axes = rotation(random, 48)
    centers = random.normal(size=(900, 48)) * np.where(np.arange(48) < count, 1.0, rest)
    centers = scale * (centers + offset * (np.arange(48) == 0)) @ axes.T
    neighbours = np.argsort(cdist(centers[:150], centers), axis=1)[:, 1]
    shares = 0.5 + 1e-7 * random.normal(size=(150, 1))
    x = (shares * centers[:150] + (1 - shares) * centers[neighbours]).astype(kind)
    origin = np.zeros(48)
    bounds = screening.ShadowBounds(origin, *center_factors(centers), axes[:, :count].astype("f"))
    row, center = bounds.pairs(x)
    nearest = cdist(x.astype(float), centers).argmin(axis=1)
    is_held = center == nearest[row]
    assert set(row[is_held]) == set(row)
    assert offset or len(set(row)) > 0.8 * len(x)
    labels = bounds.labels(x, centers)
    assert (labels == nearest)[labels >= 0].all()
    assert offset or (labels >= 0).mean() > 0.8


@pytest.mark.parametrize(("power", "is_bounded"), [(1.0, True), (0.0, False)])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_bounds_are_used_where_a_few_axes_hold_the_spread(
    power, is_bounded, is_compiled, monkeypatch
):
    monkeypatch.setattr(screening, "_MIN_WORK_FOR_AXES", 0)
    random = np.random.default_rng(0)
    turn = rotation(random, 120)
    centers, x = (falling(random, count, 120, power) @ turn for count in (1500, 1300))
    centers[700] = centers[3]
    x[:200], x[200], x[201] = near_ties(random, centers, 200), centers[3], np.median(centers, 0)
    x[202:212] = 50 * random.normal(size=(10, 120))  # ShadowBounds tell little of these,
    x[-1] *= 1e30  # and this one does not fit single precision.
    origin = np.median(centers, axis=0)
    bounds = screening.shadow_bounds(x, centers, origin)
    assert bool(bounds) == is_bounded
    if is_bounded and is_compiled:
        settled = bounds.labels(x, centers) >= 0
        assert 800 < settled.sum() < 1024
        assert not settled[200]  # It ties.
    elif is_bounded:
        assert 900 < len(set(bounds.pairs(x[:1024])[0])) < 1024
    with compiled.switched(is_compiled):
        distances, labels = cdist(x, centers, "sqeuclidean"), closest(x, centers, origin)
    np.testing.assert_allclose(distances[np.arange(1300), labels], distances.min(1), rtol=2e-12)
    assert labels[200] == 3


def test_bounds_are_kept_while_the_centers_live_and_stay_the_same(monkeypatch):
    monkeypatch.setattr(screening, "_MIN_WORK_FOR_AXES", 0)
    random = np.random.default_rng(0)
    centers, x = (falling(random, count, 120, 1.0) for count in (1500, 300))
    origin = np.zeros(120)
    bounds = weakref.ref(screening.shadow_bounds(x, centers, origin))
    assert screening.shadow_bounds(x, centers, origin) is bounds()
    centers[1:301] = x
    assert closest(x, centers, origin).tolist() == list(range(1, 301))
    bounds = weakref.ref(screening.shadow_bounds(x, centers, origin))
    del centers
    assert bounds() is None
