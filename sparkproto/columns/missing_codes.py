"""Values that lie far outside their column: typos, and codes such as -999 for "missing".

A code lies far from the other values, with hardly any near it. It recurs, which a customary one
need do less often. And its rows are like the others in every other column: if not, it is a value.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, is_sparse, row_sums, stored, to_dense, with_stored
from sparkproto.core.block import Block, Memo
from sparkproto.core.dataset import Plan, fold, scan
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Bounds, Profile
from sparkproto.core.quantiles import ColumnValues, columns_of, quantile_place

_TAIL = 0.1  # of the weight, on each side of the core
_TAIL_Z = 1.2816  # the normal quantile at 1 - _TAIL
_REACH_Z = 5.5  # a clean tail is followed this far: one value in fifty million lies beyond
_SPANS = 3  # the least room beyond the body, in widths of the core
_MODE_SHARE, _MODE_VALUES = 0.02, 5  # what a stretch as wide as the core holds if it is body
_GAP = 30  # no tail goes on after a value that is this many times as far out as the one before


_NINES = [10**digits - last for digits in range(2, 13) for last in (1, 2, 3)]
_REPEATED_DIGITS = [int(digit * digits) for digit in "678" for digits in range(2, 10)]
_DECIMALS = [99.9, 99.99, 999.9, 999.99, 999.25, 9999.9, 9999.99, 99999.9, 99999.99]
_TYPE_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
#: The sizes of the customary codes, which come with either sign.
_CUSTOMARY = np.array(_NINES + _REPEATED_DIGITS + _DECIMALS + _TYPE_LIMITS, dtype=float)
_SMALL_CODES = np.arange(-9, 0)  # as surveys write "refused" and "does not know"
_FEWEST_ANSWERS, _MOST_ANSWERS = 3, 10  # on the scale of a question
_LONE_SHARE = 0.05  # of its column's weight: a customary code in a single row needs this much
_MOST_SHARE = 0.4  # of a column's weight, for all its codes together
_REPEATS = 5  # the distinct rows that any other value needs
_MOST_WITNESSES = 1000  # features in which the rows of a code are compared with the others


#: Enough for the quantiles of the fences, and few enough for 16 MB.
_SAMPLE_ROWS, _SAMPLE_VALUES = 10_000, 2_000_000


def fences(column: ColumnValues) -> tuple[float, float]:
    """The least and the greatest value that is not far. A column of two values has no far one."""
    values, weights = column.values, column.weights.copy()
    if len(values) < 3:
        return -np.inf, np.inf
    # One value that fills most of the column, such as zero, says nothing about the spread.
    mode = weights.argmax()
    weights[mode] = np.clip(np.delete(weights, mode).sum() / 3, weights.min(), weights[mode])
    low, high = -_core_end(-values[::-1], weights[::-1]), _core_end(values, weights)
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        return -np.inf, np.inf
    return (
        -_upper_fence(-values[::-1], weights[::-1], -high, -low),
        _upper_fence(values, weights, low, high),
    )


def _core_end(values: Array, weights: Array) -> float:
    """Where the upper tail starts. The last value is in the tail unless it holds a fifth."""
    shares = np.cumsum(weights) / weights.sum()
    end = quantile_place(weights, 1 - _TAIL)
    is_light_last = end == len(values) - 1 and shares[-2] > 1 - 2 * _TAIL - 1e-9
    return float(values[end - 1 if is_light_last else end])


def _upper_fence(values: Array, weights: Array, low: float, high: float) -> float:
    shares = np.concatenate([[0.0], np.cumsum(weights)]) / weights.sum()
    middle, span = values[quantile_place(weights, 0.5)], high - low
    tail = np.arange(np.searchsorted(values, high), len(values))

    # The body takes in every further mode. Few values show their spread badly, and get more room.
    starts = np.searchsorted(values, values[tail] - span)
    is_mode = (shares[tail + 1] - shares[starts] >= _MODE_SHARE) & (
        tail + 1 - starts >= _MODE_VALUES
    )
    beyond_body = values[tail[is_mode]].max(initial=high) + _SPANS * span * (1 + 10 / len(values))

    # A skewed core promises a long tail: that of the shifted lognormal with the same quantiles.
    skew = np.clip((high - middle) / max(middle - low, 1e-3 * span), 1.001, None)
    beyond_tail = middle + (high - middle) * (skew ** (_REACH_Z / _TAIL_Z) - 1) / (skew - 1)
    reach = np.maximum(values[tail] - middle, span / 2)
    before_gap = reach[np.argmax(np.append(reach[1:] > _GAP * reach[:-1], True))]
    return float(max(beyond_body, min(beyond_tail, middle + _GAP * before_gap)))


class Codes(NamedTuple):
    """Pairs of a feature and a value that stands for a hole in it."""

    features: Array = np.empty(0, dtype=np.int64)
    values: Array = np.empty(0)

    def as_holes(self, block: Block) -> Block:
        """The same rows, with a hole in place of each code."""
        if not len(self.values):
            return block
        entries = stored(block.values)
        marked = np.zeros(entries.shape, dtype=bool)
        for value in set(self.values.tolist()):
            applies = np.zeros(block.width, dtype=bool)
            applies[self.features[self.values == value]] = True
            marked |= (entries == value) & by_entry(block, applies)
        return with_holes(block, marked)

    def __or__(self, other: Codes) -> Codes:
        return _paired(sorted({*zip(*self, strict=True), *zip(*other, strict=True)}))

    def arrays(self) -> dict[str, Array]:
        """What to save, which is nothing if there is no code."""
        saved = {"codeFeatures": self.features, "codeValues": self.values}
        return saved if len(self.values) else {}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array]) -> Codes:
        return cls(saved["codeFeatures"], saved["codeValues"]) if "codeValues" in saved else cls()

    def by_value(self, names: Sequence[str]) -> dict[float, list[str]]:
        """The quoted names of the features that have each code."""
        return {
            value: [repr(names[feature]) for feature in self.features[self.values == value]]
            for value in np.unique(self.values).tolist()
        }


def by_entry(block: Block, by_feature: Array) -> Array:
    """An array with a value for each feature, laid out to face the block's stored entries."""
    return by_feature[block.values.indices] if is_sparse(block.values) else by_feature


def with_holes(block: Block, marked: Array) -> Block:
    """The same rows and keys, with a hole in each stored entry that is `marked`."""
    if not marked.any():
        return block
    values = with_stored(block.values, np.where(marked, np.nan, stored(block.values)))
    return replace(block, values=values, complete=False, memo=Memo())


def find_codes(rows: Block, features: Array | None = None) -> Codes:
    """The codes among distinct `rows`, in these `features` or in all."""
    suspects = _features_with_far_ends(rows)
    suspects = suspects if features is None else np.intersect1d(suspects, features)
    customary, others = list[tuple[int, float]](), list[tuple[int, float]]()
    for feature, column in zip(suspects, columns_of(rows, suspects), strict=True):
        is_code = _customary_codes(column) | _below_a_scale(column)
        customary += [(feature, value) for value in column.values[is_code]]
        if not is_sparse(rows.values):
            others += [(feature, value) for value in _far_spikes(column.take(~is_code))]
    found = []
    for value in {value for _, value in customary + others}:
        # Whoever skips one question often skips the next, which is no sign of a real group.
        alike = [pair for pair in others if pair[1] == value]
        rest = _paired(customary + alike).as_holes(rows).values[:, :_MOST_WITNESSES]
        for at in (at for at, own in customary + alike if own == value):
            if are_ordinary(to_dense(rest), to_dense(rows.values[:, [at]]).ravel() == value):
                found.append((at, value))
    return _paired(sorted(found))


def _paired(pairs: list[tuple[int, float]]) -> Codes:
    features, values = np.array(pairs, dtype=float).reshape(-1, 2).T
    return Codes(features.astype(np.int64), values)


def _features_with_far_ends(rows: Block) -> Array:
    """The few features that are worth sorting, from their bounds and the quantiles of some rows."""
    bounds = Bounds.of(rows)
    suspect = np.isin(np.abs(bounds.low), _CUSTOMARY) | np.isin(np.abs(bounds.high), _CUSTOMARY)
    suspect |= np.isin(bounds.low, _SMALL_CODES) & (bounds.high <= _MOST_ANSWERS)
    if not is_sparse(rows.values):
        some = np.sort(to_dense(rows.values[:: len(rows) // 128 + 1]), axis=0)
        last, features = np.maximum((some == some).sum(axis=0) - 1, 0), np.arange(rows.width)
        low, high = some[last // 5, features], some[last - last // 5, features]
        suspect |= ~(np.fmax(bounds.high - high, low - bounds.low) <= 3 * (high - low))
    return np.flatnonzero(suspect)


def _customary_codes(column: ColumnValues) -> Array:
    """Which values are customary codes, apart from the rest by more than twice its range."""
    values, shares = column.values, column.weights / column.weights.sum()
    is_code = np.isin(np.abs(values), _CUSTOMARY)
    if not is_code.any() or np.count_nonzero(~is_code) < 2:
        return np.zeros(len(values), dtype=bool)
    others = column.take(~is_code)
    low, high = fences(others)
    rest = others.values[(others.values >= low) & (others.values <= high)]
    extent = rest[-1] - rest[0]
    # A negative value among positive ones is out of place sooner.
    is_code &= (values > rest[-1] + 2 * extent) | (
        values < rest[0] - (1 if rest[0] >= 0 else 2) * extent
    )
    is_code &= (column.rows > 1) | (shares >= _LONE_SHARE)
    for at in np.flatnonzero(is_code):
        is_code[at] = _stands_alone(others, values[at], column.weights[at], extent)
    return is_code & (shares[is_code].sum() <= _MOST_SHARE)


def _below_a_scale(column: ColumnValues) -> Array:
    """Which values are codes such as -1 beside the answers 1, 2, 3, ...

    A scale that reaches below zero has a 0, or as many points on either side.
    """
    is_code = np.isin(column.values, _SMALL_CODES)
    answers = column.values[~is_code]
    is_scale = (answers == np.arange(1, len(answers) + 1)).all()
    fits = max(_FEWEST_ANSWERS, 2 * is_code.sum()) <= len(answers) <= _MOST_ANSWERS
    is_minor = column.weights[is_code].sum() <= _MOST_SHARE * column.weights.sum()
    return is_code & (column.rows > 1) & (is_scale and fits and is_minor)


def _far_spikes(column: ColumnValues) -> list[float]:
    """The values beyond the fences that many rows share, with hardly any other value near."""
    low, high = fences(column)
    is_far = (column.values < low) | (column.values > high)
    spikes = np.flatnonzero(is_far & (column.rows >= _REPEATS))
    extent = np.ptp(column.values[~is_far]) if len(spikes) else 0.0
    return [
        value
        for value, weight in zip(column.values[spikes], column.weights[spikes], strict=True)
        if _stands_alone(column.take(column.values != value), value, weight, 2 * extent)
    ]


def _stands_alone(others: ColumnValues, value: float, weight: float, reach: float) -> bool:
    """Whether `value` outweighs by far the `others` within `reach`, unlike one of a far group."""
    return bool(others.weights[np.abs(others.values - value) <= reach].sum() <= weight / 4)


def are_ordinary(values: Array, chosen: Array) -> bool:
    """Whether the chosen rows are like the others in every feature, and so no real group.

    They differ if they lie far outside the others, or outrank them in three pairs of four by more
    than chance allows. The same goes for having their commonest value, which suits a category.
    They also differ if they alone have some value in a column whose other values all recur.
    """
    from scipy.special import ndtri

    allowed = -ndtri(0.01 / max(values.shape[1] - 1, 1))  # standard errors
    for column in values.T:
        own, rest = (np.sort(column[rows & ~np.isnan(column)]) for rows in (chosen, ~chosen))
        if not len(own) or len(rest) < 2:
            continue
        middle, span = np.median(own), rest[-1] - rest[0]
        wins = (rest.searchsorted(own, "left") + rest.searchsorted(own, "right")).mean() / 2
        shared = (own == own[len(own) // 2]).mean() - (rest == own[len(own) // 2]).mean()
        error = np.sqrt((len(own) + len(rest) + 1) / (12 * len(own) * len(rest)))
        lead = max(abs(wins / len(rest) - 0.5), shared / 2)
        if lead > max(0.25, allowed * error) or not rest[0] - span <= middle <= rest[-1] + span:
            return False
        if shared == 1 and np.unique(rest, return_counts=True)[1].min() > 1:
            return False
    return True


class FarValues(NamedTuple):
    """Each feature's fences, and its codes. All four fields are arrays, ready to be saved."""

    low: Array  #: (d,) -inf where nothing is far
    high: Array  #: (d,) inf where nothing is far
    code_features: Array  #: (c,)
    code_values: Array  #: (c,)

    @classmethod
    def among(cls, rows: Block, codes: Codes) -> FarValues:
        columns = columns_of(codes.as_holes(rows), range(rows.width))
        low, high = np.array([fences(column) for column in columns]).reshape(-1, 2).T
        return cls(low, high, *codes)

    @property
    def codes(self) -> Codes:
        return Codes(self.code_features, self.code_values)

    def of_features(self, features: Array) -> FarValues:
        """For rows that have only these ascending features, among them all that have codes."""
        places = features.searchsorted(self.code_features)
        return FarValues(self.low[features], self.high[features], places, self.code_values)

    def without_codes(self, block: Block) -> Block:
        """The same rows, with a hole in place of each code."""
        return self.codes.as_holes(block)

    def without_far(self, block: Block) -> Block:
        """The same rows, with a hole in place of each code and each value beyond the fences."""
        return self.codes.as_holes(with_holes(block, self.is_far(block)))

    def is_far(self, block: Block) -> Array:
        """Whether each stored value is beyond its fences: (n, d) for dense rows."""
        entries = stored(block.values)
        return (entries < by_entry(block, self.low)) | (entries > by_entry(block, self.high))

    def _far_rows(self, block: Block) -> Array:
        marks = self.is_far(self.without_codes(block)).astype(float)
        return row_sums(with_stored(block.values, marks)) > 0


def far_values(profile: Profile, coded: Array | None = None) -> Plan[FarValues]:
    """One pass for a sample, and on a larger table a second for the codes too rare to be in it.

    Only the features in `coded` may have codes, if that is given.
    """
    size, seed = affordable_rows(profile, _SAMPLE_ROWS, _SAMPLE_VALUES), derive_seed(0, "far")
    sample: DistinctRows = yield fold(DistinctRows.fold, size, seed)
    rows = sample.standing_for_all()
    found = FarValues.among(rows, find_codes(rows, coded))
    if sample.is_whole or (coded is not None and not len(coded)):
        return found
    far = yield fold(draw_marked, found._far_rows, size, seed)
    if far is None:
        return found
    both = Block.concat([rows.take(~found._far_rows(rows)), far.standing_for_all()])
    return FarValues(found.low, found.high, *(found.codes | find_codes(both, coded)))


def profiled() -> Plan[Profile]:
    """The profile as a plan, to be run on a view."""
    return (yield scan(Profile.of))


def draw_marked(
    held: DistinctRows | None, block: Block, mark: Callable[[Block], Array], size: int, seed: int
) -> DistinctRows | None:
    """The kernel of a `fold` that samples the rows that `mark` picks. None if it picks none."""
    marked = mark(block)
    return DistinctRows.fold(held, block.take(marked), size, seed) if marked.any() else held
