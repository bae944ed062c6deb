"""outliers="auto": learn where the rows lie, in at most two passes and whatever k is.

A row is far if it lies beyond a fence around the middle of the table. Far rows that are linked to
each other, in sufficient number and to one side of the table, are a group. The others are outliers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkproto.cluster.outliers.rule import OutlierRule, Region
from sparkproto.columns.missing_codes import Codes, draw_marked, find_codes
from sparkproto.core.arrays import (
    Array,
    Matrix,
    fill_holes,
    is_sparse,
    row_squares,
    row_sums,
    split_holes,
    to_dense,
)
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold
from sparkproto.core.disclosure import coarsened
from sparkproto.core.distance.formulas import unit_rows
from sparkproto.core.distance.metrics import COSINE, SQEUCLIDEAN, Metric
from sparkproto.core.distance.to_centers import pairwise
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile
from sparkproto.core.quantiles import columns_of, quantile_place


@dataclass(frozen=True)
class _Rule:
    sample_rows: int = 1000  #: set the fence; a hundred of them then lie in the tail
    sample_values: int = 400_000  #: 3 MB, which bounds a sample of wide rows
    min_rows: int = 5  #: among fewer, nothing shows what is usual
    tail_share: float = 0.1  #: whatever holds more of the weight is a part of the data
    #: The fence lies this many times as far out as the tail begins. Between the two, it takes two
    #: more of the steps that lead from the median distance to the tail, so long tails get room.
    fence_ratios: tuple[float, float] = (2.0, 30.0)
    #: A tail loses at least this share of its rows whenever the distance doubles.
    min_thinning: float = 0.25
    #: If more than this share of the table lies farther out and does not thin, the tail has ended.
    min_share_past_tail: float = 0.02
    group_rows: tuple[int, int] = (3, 10)  #: make a group: in a small table, and from 650 rows on
    #: Far rows are linked if they are this close, as a share of their distance from the middle.
    #: The second, short link finds a tight group amid scattered rows, which the first joins up.
    links: tuple[float, ...] = (0.5, 0.01)
    max_ball_values: int = 4_000_000  #: 32 MB, which bounds the centers of groups in a model


_RULE = _Rule()


@dataclass(frozen=True)
class Points:
    """Lengths are Euclidean, or for directions the chords between the normalised rows."""

    rows: Block
    middle: Array  #: (d,) a robust center of the table, which fills the holes of a target
    is_directional: bool

    @classmethod
    def of(cls, rows: Block, is_directional: bool) -> Points:
        points = cls(rows, np.zeros(rows.width), is_directional).with_rows(rows)
        return replace(points, middle=_middle_of(points.rows))

    def with_rows(self, rows: Block) -> Points:
        """Other rows of the same table."""
        return replace(self, rows=unit_rows(rows) if self.is_directional else rows)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def filled(self) -> Matrix:
        return self.rows.values if self.rows.complete else fill_holes(self.rows.values, self.middle)

    @cached_property
    def stretch(self) -> Array:
        """(n,) what makes up, in a length from each row, for the features that it lacks."""
        if self.rows.complete:
            return np.ones(len(self))
        width = self.rows.width
        return np.sqrt(width / np.maximum(width - row_sums(split_holes(self.rows.values)[1]), 1))

    def mean(self, rows: Array) -> Array:
        """Of the rows at these places, as a complete, dense point."""
        return np.asarray(self.filled[rows].mean(axis=0)).ravel()

    def to_point(self, point: Array) -> Array:
        """(n,) the length from each row to `point`."""
        return self._lengths(point[None])[:, 0]

    def to(self, targets: Points) -> Array:
        """(n, m) the length from each row to each of the targets."""
        if not is_sparse(self.rows.values):
            return self._lengths(targets.filled)
        # Dense copies of wide, sparse targets would not fit.
        ours, theirs = self.filled, targets.filled
        squares = row_squares(ours)[:, None] + row_squares(theirs) - 2 * to_dense(ours @ theirs.T)
        return np.sqrt(np.maximum(squares, 0.0))

    def region(self, centers: Sequence[Array], lengths: Sequence[float]) -> Region:
        """Balls with radii of these lengths, which can judge rows as they were read.

        A center is saved with the model, and may be made of the values of rows. It is therefore
        rounded, which moves it by under 1% of its radius.
        """
        spreads = np.array(lengths) / (10 * np.sqrt(self.rows.width))
        rounded = np.array([coarsened(*ball) for ball in zip(centers, spreads, strict=True)])
        return Region(rounded, np.square(lengths) / (2 if self.is_directional else 1), self._metric)

    @property
    def _metric(self) -> Metric:
        return COSINE if self.is_directional else SQEUCLIDEAN

    def _lengths(self, targets: Array) -> Array:
        distances = np.maximum(pairwise(self.rows, targets, self._metric), 0.0)
        return np.sqrt(2 * distances if self.is_directional else distances)


class Screening(NamedTuple):
    rule: OutlierRule
    is_clean: bool  #: true only if the rule leaves every training row as it is


def find_strays(
    profile: Profile, is_directional: bool, seed: int, finds_codes: bool = True
) -> Plan[Screening]:
    """Set the fence by a sample, then look at the rows beyond it for groups."""
    size = affordable_rows(profile, _RULE.sample_rows, _RULE.sample_values)
    seed = derive_seed(seed, "strays")
    sample: DistinctRows = yield fold(DistinctRows.fold, size, seed)
    everything = sample.standing_for_all()
    rule = OutlierRule(None, find_codes(everything) if finds_codes else Codes(), is_directional)
    rows = rule.inliers(everything)
    if len(rows) < _RULE.min_rows:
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
    # An ordinary one has 1% of the table, held within the middle 80% of the rows' own weights.
    unit = np.clip(profile.weight / 100, *np.quantile(sample.rows.weights, [0.1, 0.9]))
    counts = np.maximum(outside.weights / unit, 1.0) * (1 + 1e-9)
    # Chance links more rows in a larger table, so a group needs more, by the root of its rows.
    enough = np.clip(round(np.sqrt(len(rows)) / 3) + 1, *_RULE.group_rows)
    groups = _groups(points.with_rows(outside), counts, enough) if counts.sum() >= enough else []
    # Twice a group's reach covers its rows from their mean, and leaves room for new ones.
    balls = [(points.middle, fence), *((center, 2 * max(reach, usual)) for center, reach in groups)]
    rule = replace(rule, region=points.region(*zip(*balls, strict=True)))
    return Screening(
        rule, far.is_whole and not (len(rule.codes.values) or rule.flags(far.rows).any())
    )


def _usual_and_fence(distances: Array, weights: Array) -> tuple[float, float]:
    # A few heavy rows, such as a row of zeros, must not be all that the quantiles see.
    weights = np.minimum(weights, np.quantile(weights, 0.9))
    order = distances.argsort()[::-1]
    usual, edge = (
        float(distances[order[min(quantile_place(weights[order], above) + 1, len(order) - 1)]])
        for above in (0.5, _RULE.tail_share)
    )
    edge = edge or float(distances.max())
    fence = edge * float(np.clip((edge / usual) ** 2 if usual else np.inf, *_RULE.fence_ratios))
    # Six doublings reach past the farthest fence.
    steps = edge * 2.0 ** np.arange(1, 7)
    beyond = (distances > steps[:, None]) @ weights / weights.sum()
    is_level = beyond[1:] > (1 - _RULE.min_thinning) * beyond[:-1]
    has_ended = is_level & (beyond[1:] > _RULE.min_share_past_tail)
    return usual, float(steps[:-1][has_ended].min(initial=fence))


def _groups(far: Points, counts: Array, enough: int) -> list[tuple[Array, float]]:
    """The mean of each group, and the distance from its most central row to the farthest.

    The mean lies within that distance of the central row, and unlike the row it may be saved.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    lengths = far.to(far)
    distances = far.to_point(far.middle)
    found = []
    gaps = np.minimum(lengths, lengths.T)
    nearer = np.minimum.outer(distances, distances)
    is_free = np.ones(len(far), dtype=bool)
    for link in _RULE.links:
        parts = connected_components(gaps <= link * nearer, directed=False)[1]
        is_many = np.bincount(parts, np.where(is_free, counts, 0.0)) >= enough
        loose = np.where(is_free & ~is_many[parts], counts, 0.0)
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
    return [
        (far.mean(rows), reach) for rows, reach in found[: _RULE.max_ball_values // far.rows.width]
    ]


def _middle_of(rows: Block) -> Array:
    """Each feature's median over the distinct rows; 0 where there is none."""
    if not is_sparse(rows.values):
        ordered = np.sort(rows.values, axis=0)
        known = (ordered == ordered).sum(axis=0)
        return np.nan_to_num(ordered[np.maximum(known - 1, 0) // 2, np.arange(rows.width)])
    middle = np.zeros(rows.width)
    full = np.flatnonzero(2 * np.bincount(rows.values.indices, minlength=rows.width) >= len(rows))
    for feature, column in zip(full, columns_of(rows, full), strict=True):
        if len(column.values):
            middle[feature] = column.values[quantile_place(column.rows, 0.5)]
    return middle
