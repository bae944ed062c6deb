"""How many resamples a verdict takes, and when it follows an earlier one."""

from itertools import cycle

import numpy as np
import pytest

from sparkproto.selection.trust import Trust, settled_stability
from tests.trust_support import trust_of


@pytest.mark.parametrize(
    ("scores", "used"),
    [([0.9, 1.0], 10), ([0.85, 1.0], 20), ([0.2, 0.7], 20), ([0.74, 0.76], 20), ([0.6, 1.0], 100)],
)
def test_resampling_goes_on_only_while_chance_could_decide(scores, used):
    drawn = []

    def matches():
        for score in cycle(scores):
            drawn.append(score)
            yield np.full(3, score)

    stability = settled_stability(matches(), np.array([5.0, 3, 2]), 0.8)
    assert len(drawn) == used
    np.testing.assert_allclose(stability, np.mean(scores))


@pytest.mark.parametrize(
    ("stability", "first", "after_segments", "after_unstable"),
    [
        (0.744, "unstable", "unstable", "unstable"),
        (0.746, "unstable", "segments", "unstable"),
        (0.794, "unstable", "segments", "unstable"),
        (0.796, "segments", "segments", "unstable"),
        (0.844, "segments", "segments", "unstable"),
        (0.846, "segments", "segments", "segments"),
    ],
)
def test_only_a_close_call_follows_the_earlier_verdict(
    stability, first, after_segments, after_unstable
):
    figures = np.full(2, 100), np.ones(2), np.full(2, stability), np.zeros(2, int)
    found = [Trust(*figures, earlier=earlier) for earlier in (None, "segments", "unstable")]
    assert [trust.verdict for trust in found] == [first, after_segments, after_unstable]
    assert {trust.is_close_call for trust in found} == {after_segments != after_unstable}


def two_gaussians(apart, random, rows=2000):
    return random.normal(size=(rows, 2)) + np.c_[apart * (np.arange(rows) % 2), np.zeros(rows)]


def test_a_gap_near_its_bar_does_not_come_and_go():
    random, centers = np.random.default_rng(0), [[0, 0], [3.6, 0]]
    x, alone, in_turn = two_gaussians(3.6, random), [], [None]
    for _ in range(12):
        replaced = random.random((len(x), 1)) < 0.02
        x = np.where(replaced, two_gaussians(3.6, random), x)
        alone.append(trust_of(centers, x, refits=1).verdict)
        in_turn.append(trust_of(centers, x, refits=1, earlier=in_turn[-1]).verdict)
    assert set(alone) == {"groups", "segments"}
    assert set(in_turn[1:]) == {alone[0]}


@pytest.mark.parametrize(
    ("apart", "earlier", "now"), [(8, "segments", "groups"), (2, "groups", "segments")]
)
def test_a_clear_change_of_the_gap_overturns_the_verdict(apart, earlier, now):
    x = two_gaussians(apart, np.random.default_rng(0))
    trust = trust_of([[0, 0], [apart, 0]], x, refits=2, earlier=earlier)
    assert (trust.verdict, trust.is_held) == (now, False)
