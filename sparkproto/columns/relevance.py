"""Which columns can carry clusters, judged on a sample.

Clusters make columns depend on each other, or leave a valley in a column's histogram. A column that
is unrelated to every other and has one mode therefore carries none. On a few rows no dependence
shows in any case, so a column is called unrelated only if the rows rule a dependence out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkproto.columns.smoothing import LOW_FLOOR, unrounded
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block


@dataclass(frozen=True)
class _Rule:
    level: float = 0.01  #: the chance that a column of noise passes for related
    #: A dependence must be strong enough to show in so many rows, which a correlation of 0.15 is.
    rows: int = 1000
    bins: int = 6  #: at most, for a number; they show a bend or two. A category has twice as many.
    rows_per_cell: int = 5  #: of a pair's table, which the chi-squared approximation needs
    #: The correlation that must be ruled out. The items of one scale in a survey have about as
    #: much, and so have two columns that each part two groups by 1.6 standard deviations.
    ruled_out: float = 0.4
    confidence: float = 1.645  #: with which it is ruled out: 95%, in standard errors
    copy: float = 0.99  #: columns that are as alike as this measure one thing twice
    windows: tuple[int, ...] = (4, 8, 16, 32)  #: in a column's range, when a valley is sought
    depth: float = 3.5  #: of a valley, in standard errors, which allows for the search
    #: Beside a column with a clear valley, a dip to this share of its rims will do, so that the
    #: two sides of a grid stay together.
    dip: float = 0.85


_RULE = _Rule()
#: What `evidence` finds of a column that keeps its full weight.
COUNTING = ("related", "modes", "undecided")
_TILE = 100  # variables, whose tables with all the others are held at once


def evidence(values: Array, is_category: Array, weights: Array, rows: float) -> list[str]:
    """For each variable: "related", "modes", "lone_modes", "unrelated" or "undecided".

    `values` is (n, variables) with NaN for a missing value, and the codes of a category. They are
    worth `rows` observations. A column's modes are "lone" if related columns have modes too: groups
    on which several columns agree come before those of one column alone.
    """
    shares = weights / weights.sum()
    is_related, may_depend = _dependence(values, is_category, shares, rows)

    def has_valley(at: Any, floor: float = LOW_FLOOR) -> bool:
        return not is_category[at] and _has_valley(values[:, at], shares * rows, floor)

    found = np.where(is_related, "related", "unrelated").tolist()
    lone = np.flatnonzero(~is_related)
    if any(map(has_valley, lone)):
        is_outdone = any(map(has_valley, np.flatnonzero(is_related)))
        for at in lone:
            if has_valley(at, LOW_FLOOR if is_outdone else _RULE.dip):
                found[at] = "lone_modes" if is_outdone else "modes"
    carries = np.isin(found, ("related", "modes"))
    for at in np.flatnonzero(~carries & may_depend[:, carries].any(axis=1)):
        found[at] = "undecided"
    return found


def _dependence(
    values: Array, is_category: Array, shares: Array, rows: float
) -> tuple[Array, Array]:
    """Which variables depend on another, and for each pair whether the rows leave that possible.

    It takes a G-test on each pair's table of bins, and for two numbers a test of their ranks too.
    """
    from scipy.special import chdtri  # slow to import

    bins = int(np.clip(np.sqrt(rows / _RULE.rows_per_cell), 2, _RULE.bins))
    ranks = np.column_stack(
        [_ranks(column, shares, flag) for column, flag in zip(values.T, is_category, strict=True)]
    )
    codes = np.where(is_category, np.minimum(ranks, 2 * bins - 1), np.floor(ranks * bins))
    information, freedom, seen, entropy = _tables(codes, shares)
    centered = np.nan_to_num(ranks - 0.5) * ~is_category * np.sqrt(shares)[:, None]
    spread = (centered**2).T @ ~np.isnan(values)
    squared = (centered.T @ centered) ** 2 / np.maximum(spread * spread.T, 1e-300)
    counted = min(rows, _RULE.rows) * seen
    chance = _RULE.level / (2 * max(values.shape[1] - 1, 1))  # two tests with each other column
    # What chance adds to G does not grow with the rows.
    g = 2 * counted * information + freedom * (1 - min(_RULE.rows / rows, 1))
    bars = chdtri(np.arange(1, freedom.max() + 2), chance)
    depends = (g > bars[np.maximum(freedom - 1, 0)]) | (counted * squared > bars[0])
    is_copy = (squared > _RULE.copy**2) | (
        information > _RULE.copy * np.maximum(entropy, entropy.T)
    )
    np.fill_diagonal(depends, False)
    is_related = (depends & ~is_copy).any(axis=1) | (depends.sum(axis=1) > 1)
    are_numbers = ~is_category & ~is_category[:, None]
    statistic = np.where(are_numbers, counted * squared, g)
    is_excluded = _falls_short(statistic, np.where(are_numbers, 1, freedom), counted)
    # A column that is mostly missing beside another cannot keep that one in doubt for ever.
    is_witness = (freedom > 0) & (2 * seen >= seen.diagonal()[:, None])
    return is_related, is_witness & ~is_excluded


def _falls_short(statistic: Array, freedom: Array, rows: Array) -> Array:
    """Whether a chi-squared statistic is too low for the correlation that must be ruled out.

    It would then be noncentral, and its root about normal.
    """
    shift = rows * _RULE.ruled_out**2
    mean = np.maximum(freedom + shift, 1)
    variance = (freedom / 2 + shift) / mean
    lowest = np.sqrt(np.maximum(mean - variance, 0)) - _RULE.confidence * np.sqrt(variance)
    return np.sqrt(np.maximum(statistic, 0)) < lowest


def _ranks(column: Array, shares: Array, is_category: bool) -> Array:
    """A number's mid-rank from 0 to 1, or a level's place from the commonest on."""
    ranks, known = np.full(len(column), np.nan), ~np.isnan(column)
    place = np.unique(column[known], return_inverse=True)[1]
    own = np.bincount(place, shares[known] / shares[known].sum()).round(12)
    by_value = (-own).argsort(kind="stable").argsort() if is_category else own.cumsum() - own / 2
    ranks[known] = by_value[place]
    return ranks


def _tables(codes: Array, shares: Array) -> tuple[Array, ...]:
    """For each pair, on the rows that have both: the mutual information, the degrees of freedom,
    the share of those rows, and the first one's entropy. Each is (variables, variables)."""
    each = [column[:, None] == np.unique(column[~np.isnan(column)]) for column in codes.T]
    each = [flags if flags.shape[1] else np.zeros((len(codes), 1), bool) for flags in each]
    starts = np.cumsum([0, *(flags.shape[1] for flags in each)])
    flags = np.hstack(each).astype(np.float32)
    has = (~np.isnan(codes)).astype(np.float32)
    weighted = flags * shares[:, None].astype(np.float32)
    margins = weighted.T @ has
    seen, sides, used = (
        np.add.reduceat(part, starts[:-1])
        for part in (margins, _x_log_x(margins), (margins > 0).astype(int))
    )
    cells = np.zeros(seen.shape)
    for first in range(0, len(each), _TILE):
        own, rest = starts[first : first + _TILE + 1], starts[first:-1]
        joint = _x_log_x(weighted[:, own[0] : own[-1]].T @ flags[:, own[0] :])
        joint = np.add.reduceat(np.add.reduceat(joint, own[:-1] - own[0]), rest - own[0], axis=1)
        cells[first : first + _TILE, first:], cells[first:, first : first + _TILE] = joint, joint.T
    whole, weight = _x_log_x(seen), np.maximum(seen, 1e-30)
    freedom = np.maximum(used - 1, 0) * np.maximum(used.T - 1, 0)
    return (cells - sides - sides.T + whole) / weight, freedom, seen, (whole - sides) / weight


def _x_log_x(shares: Array) -> Array:
    return shares * np.log(np.maximum(shares, 1e-30))


def _has_valley(column: Array, counts: Array, floor: float) -> bool:
    """Whether some window holds clearly less than one on either side. Two values make no valley."""
    known = ~np.isnan(column)
    column, counts = column[known], counts[known]
    if len(np.unique(column)) < 3:
        return False
    column = unrounded(column[:, None], np.random.default_rng(0))[:, 0]
    fine = np.histogram(
        column, 3 * max(_RULE.windows), tuple(np.quantile(column, [0.005, 0.995])), weights=counts
    )[0]
    for windows in _RULE.windows:
        width = len(fine) // windows
        held = np.convolve(fine, np.ones(width), "valid")
        left, right = np.maximum.accumulate(held), np.maximum.accumulate(held[::-1])[::-1]
        rim, middle = np.minimum(left[: -2 * width], right[2 * width :]), held[width:-width]
        if ((rim - middle > _RULE.depth * np.sqrt(rim + middle)) & (middle <= floor * rim)).any():
            return True
    return False


def row_totals(block: Block, width: int) -> Array:
    """Of the totals of the first features: the weight, the sum, that of squares, and the zeros."""
    totals = np.nansum(block.values[:, :width], axis=1)
    return np.array([np.ones(len(block)), totals, totals**2, totals == 0]) @ block.weights
