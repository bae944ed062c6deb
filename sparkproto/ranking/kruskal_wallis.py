"""How far the groups differ in each column: by Kruskal–Wallis, or for categories by Cramér's V².

Numbers take one pass and one shuffle. The pass draws a sample, whose quantiles cut each feature
into ranges of bounded size. The shuffle brings each range together and ranks it exactly; the sample
decides only who does which work. Categories need only a `LevelTable`, and share the numbers' scale.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, Matrix, is_sparse, stack
from sparkproto.core.block import Block, narrowed
from sparkproto.core.dataset import Dataset, DerivedDataset, Shuffle, shuffling
from sparkproto.core.hashing import mix
from sparkproto.core.messages import FitWarning, warn
from sparkproto.core.moments import Groups, Profile
from sparkproto.ranking.rank_sums import Piece, RankSums, Shape, Weights, rank_sums, whole_features

METHODS = ("population", "analytic", "bootstrap")
_RANGE_VALUES = 1 << 19  # that one task sorts at a time: 4 MB
_SURVEY_VALUES = 1 << 21  # in the sample that places the ranges: 16 MB
# Copies of a row may draw alike while that adds less than this share to the bootstrap's variance.
_MAX_MEAN_COPIES = 0.05


class Scores(NamedTuple):
    effect: Array  #: (d, replicates)
    statistic: Array  #: (d, replicates)
    rows: Array  #: (d,) the rows that have the feature
    varies: Array  #: (d,) false for a constant or wholly missing feature
    lean: Array | None = None  #: (d, groups) see `RankSums.lean`; the mean over the replicates


def column_scores(
    data: Dataset,
    shuffle: Shuffle,
    groups: Groups,
    tables: Mapping[int, LevelTable],
    width: int,
    **how: Any,
) -> Scores:
    """Every column's scores. Those with `tables` are categories; `how` is for `kruskal_wallis`."""
    if not tables:
        return kruskal_wallis(data, shuffle, groups, **how)
    need_groups(np.count_nonzero(sum(t.weights.sum(axis=1) + t.missing for t in tables.values())))
    numeric = np.setdiff1d(np.arange(width), list(tables))
    parts = [table.scores() for table in tables.values()]
    lean = np.zeros((width, len(groups)))
    if len(numeric):
        view = partial(narrowed, numeric)
        parts += [
            kruskal_wallis(DerivedDataset(data, view), shuffling(view, shuffle), groups, **how)
        ]
        lean[numeric] = parts[-1].lean
    order = np.argsort([*tables, *numeric])
    effect, statistic, rows, varies = (
        np.concatenate([p[i] for p in parts])[order] for i in range(4)
    )
    return Scores(effect, statistic, rows, varies, lean)


def kruskal_wallis(
    data: Dataset,
    shuffle: Shuffle,
    groups: Groups,
    method: str = "population",
    replicates: int = 100,
    seed: int = 0,
    share: float = 1.0,
    range_values: int = _RANGE_VALUES,
) -> Scores:
    """Score every feature over the rows that have it. Only the bootstrap has several replicates.

    `data` may be a uniform sample with this `share` of the shuffle's rows, but for the bootstrap.
    """
    need_groups(len(groups))
    profile = data.profile
    resamples = method == "bootstrap"
    shape = Shape(replicates if resamples else 1, len(groups))
    range_share = range_values * share / profile.rows
    size = _sample_size(profile, range_share)
    survey = data.aggregate(_survey, groups, size, 0.5 / replicates)
    if share == 1:
        need_groups(np.count_nonzero(survey.group_rows))
    if resamples:
        _check_rounding(survey.light_weight / profile.weight, replicates)
    bounds = _range_bounds(survey.sample.values, range_share)
    # Sums of w·r² go with the cube of the weights. A power of two rescales them without rounding.
    exponent = int(np.frexp(profile.weight / profile.rows)[1])
    unit = 2.0**exponent if abs(exponent) > 64 and not resamples else 1.0
    job = _Ranking(
        groups,
        shape,
        method,
        bounds,
        np.cumsum([0, *(len(cuts) + 1 for cuts in bounds)]),
        unit,
        profile.rows,
        seed,
        by_place=survey.repeats(profile.rows) > _MAX_MEAN_COPIES,
    )
    sums: dict[int, RankSums] = shuffle(job.scatter, job.gather, int(job.first_keys[-1])) or {}
    if share < 1:
        need_groups(np.count_nonzero(sum(found.weight[0] for found in sums.values())))

    effect, weight = np.zeros((2, profile.width, shape.replicates))
    rows, varies = np.zeros(profile.width, dtype=np.int64), np.zeros(profile.width, dtype=bool)
    lean = np.zeros((profile.width, len(groups)))
    for feature, found in sums.items():
        lean[feature] = found.lean().mean(axis=0)
        effect[feature] = found.effect()
        weight[feature] = unit * found.weight.sum(axis=1)
        rows[feature] = found.rows
        varies[feature] = found.squares.any()
    return Scores(effect, np.maximum(weight - 1, 0.0) * effect, rows, varies, lean)


@dataclass(frozen=True)
class _Ranking:
    """The two sides of the shuffle. Keys count the ranges, by feature and then by value."""

    groups: Groups
    shape: Shape
    method: str
    bounds: list[Array]  #: for each feature, the last value of each range but the top one
    first_keys: Array  #: (d + 1,)
    unit: float  #: of weight
    rows: int
    seed: int
    by_place: bool  #: whether draws depend on where a row lies, which tells its copies apart

    def scatter(self, block: Block, place: int) -> Iterator[tuple[int, Piece]]:
        groups = self.groups(block)
        if self.method == "bootstrap":
            keys = _identities(block, groups)
            if self.by_place:
                keys = keys ^ mix(np.arange(len(block), dtype=np.uint64) + np.uint64(place))
            count = self.shape.replicates
            weights = Weights.resampled(block.weights, keys, count, self.rows, self.seed)
        else:
            weights = Weights.fixed(block.weights / self.unit)
        for feature, whole in enumerate(whole_features(block.values, groups, weights, self.shape)):
            for index, piece in whole.cut(self.bounds[feature], self.shape):
                yield int(self.first_keys[feature]) + index, piece

    def gather(self, key: int, pieces: Sequence[Piece]) -> dict[int, RankSums]:
        feature = int(self.first_keys.searchsorted(key, "right")) - 1
        return {feature: rank_sums(pieces, self.shape, self.method != "analytic")}


@dataclass(frozen=True)
class _Sample:
    """The `size` distinct rows with the least keys, and how many copies each has."""

    size: int
    keys: Array
    copies: Array
    values: Matrix

    def __add__(self, other: _Sample) -> _Sample:
        joined = np.concatenate([self.keys, other.keys])
        keys, first, which = np.unique(joined, return_index=True, return_inverse=True)
        copies = np.bincount(which, np.concatenate([self.copies, other.copies]))
        values = stack([self.values, other.values])[first[: self.size]]
        return _Sample(self.size, keys[: self.size], copies[: self.size], values)


class _Survey(NamedTuple):
    sample: _Sample
    group_rows: Array  #: (k,)
    light_weight: float  #: of the rows that the bootstrap would round to nothing
    pairs: float  #: ordered pairs of equal rows that share a block

    def repeats(self, rows: int) -> float:
        """The mean number of other copies of a row.

        The sample finds many rows with a few copies each, and the blocks a few rows with many.
        """
        copies = self.sample.copies
        return float(max(copies @ (copies - 1) / copies.sum(), self.pairs / rows))


def _survey(block: Block, groups: Groups, size: int, light: float) -> _Survey:
    labels = groups(block)
    keys, first, counts = np.unique(
        _identities(block, labels), return_index=True, return_counts=True
    )
    copies = counts.astype(np.float64)
    return _Survey(
        _Sample(size, keys[:size], copies[:size], block.values[first[:size]]),
        np.bincount(labels, minlength=len(groups)),
        float(block.weights[block.weights <= light].sum()),
        float(copies @ (copies - 1)),
    )


def _identities(block: Block, groups: Array) -> Array:
    """A hash of each row's values, group and weight."""
    weights = np.ascontiguousarray(block.weights).view(np.uint64)
    return mix(mix(block.keys + groups.astype(np.uint64)) ^ weights)


def _sample_size(profile: Profile, range_share: float) -> int:
    wanted = max(4096, int(32 / range_share))
    return min(wanted, max(256, _SURVEY_VALUES * profile.rows // profile.size))


def _range_bounds(sample: Matrix, share: float) -> list[Array]:
    """Cut each feature so that a range holds about `share` of the rows, ties aside."""
    step = max(1, int(share * sample.shape[0]))
    columns = sample.T
    if is_sparse(sample):
        sample = sample.tocsc()
        columns = np.split(sample.data, sample.indptr[1:-1])
    return [np.unique(np.sort(x[~np.isnan(x)])[step - 1 : -1 : step]) for x in columns]


def need_groups(count: int | np.integer[Any]) -> None:
    if count < 2:
        raise ValueError(
            "all the usable rows are in one group, so no feature can separate them; "
            "labelCol needs at least two different values"
        )


def _check_rounding(lost: float, replicates: int) -> None:
    message = (
        f"the bootstrap rounds weights to multiples of 1/{replicates}, so rows with {lost:.0%} of "
        'the weight count for nothing; scale the weights up, or use method="population"'
    )
    if lost > 0.5:
        raise ValueError(message)
    if lost > 0.01:
        warn(FitWarning, message)


class LevelTable(NamedTuple):
    """One column's levels against the groups. The tables of parts add up."""

    weights: Array  #: (groups, levels)
    missing: Array  #: (groups,) the weight of the rows without a level
    rows: int  #: that have a level
    squares: float  #: the sum of the squares of their weights

    def shares(self) -> Array:
        """(groups, levels) of each group's weight that has a level; NaN where there is none."""
        return _shares(self.weights)

    def named_shares(self, levels: Sequence[str]) -> list[dict[str, float]]:
        """For each group, the share of each level that it has."""
        pairs = (zip(levels, shares, strict=True) for shares in self.shares().tolist())
        return [{level: share for level, share in group if share > 0} for group in pairs]

    def lean(self) -> Array:
        """(groups, levels) a level's share in the group, less its share in the other groups."""
        return np.nan_to_num(self.shares() - _shares(self.weights.sum(axis=0) - self.weights))

    def scores(self) -> Scores:
        """The effect is Cramér's V², and the statistic Pearson's χ² times (W - 1) / W.

        For two levels both equal what Kruskal–Wallis gives a column of 0 and 1. Levels beyond the
        number of groups raise V² by chance alone, so that share is taken off, as in an adjusted R².
        """
        used = self.weights[self.weights.any(axis=1)][:, self.weights.any(axis=0)]
        weight = used.sum()
        freedom = min(used.shape) - 1
        phi = 0.0
        if freedom > 0:
            joint = used / weight
            expected = np.outer(joint.sum(axis=1), joint.sum(axis=0))
            phi = float(((joint - expected) ** 2 / expected).sum())
        effect = min(phi / max(freedom, 1), 1.0)
        statistic = max(weight - 1, 0.0) * phi
        if (extra := used.shape[1] - used.shape[0]) > 0:
            # Their χ² has this mean and deviation, and unequal weights make for fewer observations.
            chance = (extra + np.sqrt(2 * extra)) / max(weight**2 / self.squares - 1, 1.0)
            effect = max(effect - chance, 0.0) / (1 - chance) if chance < 1 else 0.0
        varies = np.array([used.shape[1] > 1])
        return Scores(np.array([[effect]]), np.array([[statistic]]), np.array([self.rows]), varies)


def level_tables(block: Block, groups: Groups, sizes: Mapping[int, int]) -> dict[int, LevelTable]:
    """`sizes` has the number of levels for each column that holds the codes 0, 1, ..."""
    labels = groups(block)
    tables = {}
    for place, size in sizes.items():
        codes = np.fmin(block.values[:, place], size).astype(np.intp)  # A hole comes last.
        cells = np.bincount(labels * (size + 1) + codes, block.weights, len(groups) * (size + 1))
        table = cells.reshape(len(groups), size + 1)
        weights = block.weights[codes < size]
        tables[place] = LevelTable(table[:, :-1], table[:, -1], len(weights), weights @ weights)
    return tables


def _shares(weights: Array) -> Array:
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, np.nan)
