"""The blurred silhouette, with a credit for a finer clustering that is nearly as good.

Where groups lie within groups, the silhouette peaks at the coarsest cut, mostly k = 2, though the
next cuts are real too. Its best k has two kinds of rival: the next k, and a later peak. A rival's
credit follows 1 - 1/k, the share of the pairs of rows that k equal clusters tell apart. That gives
28% from 2 clusters to 3 and under 1% from 15 to 16, so a sharp peak at a larger k stays the best.
"""

from __future__ import annotations

from collections.abc import Mapping

# At 1, halving one of two round clusters would earn about as much as it loses.
_NEXT_POWER = 0.85
# Cutting a real cluster lowers the silhouette, so a rise and a fall are evidence in themselves.
_PEAK_POWER = 1.2
# 1 - silhouette is the distance within a cluster over that to the next. A rival's may be larger by
# this factor, so a clear cut has no rival.
_LOOSER = 1.2
# Each cluster may split once. Much finer cuts only find the cells of the discrete columns.
_FINER = 2


def credited(silhouettes: Mapping[int, float]) -> dict[int, float]:
    """The score of each k: its silhouette, raised if it is a rival of the best."""
    scores = dict(silhouettes)
    best = min(scores, key=lambda k: (-scores[k], k), default=0)
    for k, value in silhouettes.items():
        is_close = best < k <= _FINER * best and 1 - value <= _LOOSER * (1 - silhouettes[best])
        is_peak = silhouettes.get(k - 1, 1.0) <= value > silhouettes.get(k + 1, 1.0)
        if value > 0 and is_close and (is_peak or k == best + 1):
            scores[k] *= ((1 - 1 / k) / (1 - 1 / best)) ** (_PEAK_POWER if is_peak else _NEXT_POWER)
    return scores
