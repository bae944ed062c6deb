"""outliers="auto": learn where the rows lie, in at most two passes and whatever k is.

A row is far if it lies beyond a fence around the middle of the table. Far rows that are linked to
each other, in sufficient number and to one side of the table, are a group. The others are outliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkproto.algorithms.outliers.far_values import draw_marked
from sparkproto.algorithms.sampling.distinct_rows import DistinctRows, affordable_rows
from sparkproto.dataset import Plan, fold
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.hashing import derive_seed
from sparkproto.kernels.outliers.missing_codes import Codes, find_codes
from sparkproto.kernels.outliers.points import Points
from sparkproto.kernels.outliers.rule import OutlierRule
from sparkproto.kernels.statistics.column_values import quantile_place
from sparkproto.kernels.statistics.moments import Profile

_SAMPLE_ROWS, _SAMPLE_VALUES = 1000, 400_000
_MOST_BALL_VALUES = 4_000_000


@dataclass(frozen=True)
class _Rule:
    fewest_rows: int = 5  #: among fewer, nothing shows what is usual
    tail: float = 0.1  #: whatever holds more of the weight is a part of the data
    #: The fence lies this many times as far out as the tail begins. Between the two, it takes two
    #: more of the steps that lead from the median distance to the tail, so long tails get room.
    room: tuple[float, float] = (2.0, 30.0)
    #: A tail sheds at least the first share of its rows whenever the distance doubles. If more than
    #: the second share of the table lies farther out and does not, the tail has ended.
    shed: tuple[float, float] = (0.25, 0.02)
    group_rows: tuple[int, int] = (3, 10)  #: in a small table, and from 650 rows on
    #: Far rows are linked if they are this close, as a share of their distance from the middle.
    #: The second, short link finds a tight group amid scattered rows, which the first joins up.
    links: tuple[float, ...] = (0.5, 0.01)


_RULE = _Rule()


class Screening(NamedTuple):
    rule: OutlierRule
    is_clean: bool  #: true only if the rule leaves every training row as it is


def find_strays(
    profile: Profile, is_directional: bool, seed: int, finds_codes: bool = True
) -> Plan[Screening]:
    """Set the fence by a sample, then look at the rows beyond it for groups."""
    size, seed = affordable_rows(profile, _SAMPLE_ROWS, _SAMPLE_VALUES), derive_seed(seed, "strays")
    sample: DistinctRows = yield fold(DistinctRows.fold, size, seed)
    everything = sample.standing_for_all()
    rule = OutlierRule(None, find_codes(everything) if finds_codes else Codes(), is_directional)
    rows = rule.inliers(everything)
    if len(rows) < _RULE.fewest_rows:
        return Screening(rule, is_clean=not len(rule.codes.values))
    points = Points.of(rows, is_directional)
    usual, fence = _usual_and_fence(points.to_point(points.middle) * points.stretch, rows.weights)
    rule = replace(rule, region=points.region([points.middle], [fence]))

    far: DistinctRows | None
    if sample.is_whole:
        far = draw_marked(None, sample.rows, rule.flags, 2 * size, seed)
    else:
        far = yield fold(draw_marked, rule.flags, 2 * size, seed)
    if far is None:
        return Screening(rule, is_clean=not len(rule.codes.values))
    if finds_codes and not sample.is_whole:  # A code too rare for the sample looks like a group.
        both = Block.concat([everything.take(~rule.flags(everything)), far.standing_for_all()])
        rule = replace(rule, codes=rule.codes | find_codes(both))

    outside = replace(rule, region=None).inliers(far.rows.take(rule.flags(far.rows)))
    # A heavy row stands for several ordinary ones, whatever the unit of the weights.
    unit = np.clip(profile.weight / 100, *np.quantile(sample.rows.weights, [0.1, 0.9]))
    counts = np.maximum(outside.weights / unit, 1.0) * (1 + 1e-9)
    enough = np.clip(round(np.sqrt(len(rows)) / 3) + 1, *_RULE.group_rows)
    groups = _groups(points.with_rows(outside), counts, enough) if counts.sum() >= enough else []
    balls = [(points.middle, fence), *((center, 2 * max(reach, usual)) for center, reach in groups)]
    rule = replace(rule, region=points.region(*zip(*balls, strict=True)))
    return Screening(
        rule, far.is_whole and not (len(rule.codes.values) or rule.flags(far.rows).any())
    )


def _usual_and_fence(distances: Array, weights: Array) -> tuple[float, float]:
    # A few heavy rows, such as a row of zeros, must not be all that the quantiles see.
    weights, order = np.minimum(weights, np.quantile(weights, 0.9)), distances.argsort()[::-1]
    usual, edge = (
        float(distances[order[min(quantile_place(weights[order], above) + 1, len(order) - 1)]])
        for above in (0.5, _RULE.tail)
    )
    edge = edge or float(distances.max())
    fence = edge * float(np.clip((edge / usual) ** 2 if usual else np.inf, *_RULE.room))
    steps = edge * 2.0 ** np.arange(1, 7)
    beyond = (distances > steps[:, None]) @ weights / weights.sum()
    has_ended = (beyond[1:] > (1 - _RULE.shed[0]) * beyond[:-1]) & (beyond[1:] > _RULE.shed[1])
    return usual, float(steps[:-1][has_ended].min(initial=fence))


def _groups(far: Points, counts: Array, enough: int) -> list[tuple[Array, float]]:
    """The mean of each group, and the distance from its most central row to the farthest.

    The mean lies within that distance of the central row, and unlike the row it may be saved.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    lengths, distances, found = far.to(far), far.to_point(far.middle), []
    gaps, nearer = np.minimum(lengths, lengths.T), np.minimum.outer(distances, distances)
    is_free = np.ones(len(far), dtype=bool)
    for link in _RULE.links:
        parts = connected_components(gaps <= link * nearer, directed=False)[1]
        is_many = np.bincount(parts, counts * is_free) >= enough
        loose = counts * (is_free & ~is_many[parts])
        for part in np.flatnonzero(is_many):
            members = np.flatnonzero(parts == part)
            within = lengths[np.ix_(members, members)]
            center = int((counts[members] @ within).argmin())
            # Rows that are scattered around the table are linked too, but not to one side of it.
            is_aside = np.median(within[:, center]) <= distances[members[center]] / 2
            # And a chain that they form by chance has as many loose rows around it.
            reach = float(within[:, center].max())
            around = loose @ (lengths[:, members[center]] <= 2 * reach)
            if is_aside and around <= counts[members].sum() / 2:
                found.append((members, reach))
                is_free[members] = False
    return [(far.mean(rows), reach) for rows, reach in found[: _MOST_BALL_VALUES // far.rows.width]]
