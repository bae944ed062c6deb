"""Each row's chance to be in a sample, from one census of the table. It needs no Spark.

A row is drawn if a hash of its cells falls below its chance, and then stands for 1 / chance rows.
Any sum over the sample therefore estimates that over the table, and neither order nor partitioning
matters. The chance grows with the row's weight and with its distance from the mean, as in the
lightweight coresets of Bachem, Lucic and Krause (2018).

The census puts the rows in buckets by the hash of their cells, without the weight, whose unit must
not matter. Each bucket is a random part of the distinct rows, so a few sums for each show the
columns' spreads, the rare levels and the repeated rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array

#: Enough to estimate a variance to 4%, and few enough for the processor's cache.
BUCKETS = 1024
#: The buckets take turns with the measures, so that a row costs an eighth of their sums.
TURNS = 8
#: The most columns of numbers, of text, and entries of an array that are measured one by one. Each
#: slows the census. The least and the greatest value of a row speak for the other numbers.
MOST_COLUMNS, MOST_ENTRIES = 64, 14
#: A text sets one of 64 bits in each of three words, by these parts of its hash. One rare level in
#: 200 then hides behind the bits of twelve common ones.
MARK_SHIFTS = (0, 6, 12)
#: The number that a text starts with, under either decimal mark.
LEADING_NUMBER = "^[-+]?[0-9]{1,15}(?:[.,][0-9]{1,15})?"
#: Whether a text is like this is one more mark, so that a lone word among numbers is drawn.
PLAIN_NUMBER = "^[-+0-9.,eE ]*$"
#: The column of a sample that says how many of the table's rows each of its rows stands for.
STANDS_FOR = "sparkproto stands for"


class SampleSize(NamedTuple):
    rows: int  #: about how many to draw
    above: int  #: a table with no more rows is taken whole


@dataclass(frozen=True)
class _Rule:
    #: Of the sample, for each of: every row alike, the rows by weight, and the rows by distance.
    part: float = 1 / 3
    rare_part: float = 0.1  #: at most, for the rows with a rare level or a rarely filled column
    rare_buckets: float = 0.9  #: what is in fewer of the buckets is rare: under about 2,400 rows
    #: The buckets that are left out of a column's spread, so that a few typos hide no far row.
    trimmed: int = 2
    crowded: float = 6.0  #: standard deviations over the usual count, which chance does not reach
    #: The factor by which repeats may raise the variance of an estimate.
    design_effect: float = 1.5


_RULE = _Rule()


@dataclass(frozen=True)
class Census:
    """What one pass found. The buckets hold the rows that have a positive, finite weight."""

    rows: int  #: all of them
    weight: float
    suspects: int  #: rows that a fit may have to leave out
    row_bytes: float  #: on average
    counts: Array  #: (BUCKETS,) rows
    #: (BUCKETS / TURNS, measures) each in the buckets of its `turn`; NaN where no row has it. A
    #: measure is a column of numbers, an entry of an array, or the number that a text starts with.
    means: Array
    marks: Array  #: (BUCKETS, words) int64, the bits that any row has set
    has_even_buckets: bool  #: whether all the rows of a bucket weigh the same

    @property
    def usable(self) -> int:
        return int(self.counts.sum())


class Repeats(NamedTuple):
    """What the buckets' counts show of repeated rows."""

    is_crowded: Array  #: (BUCKETS,) by a much repeated row
    copies: float  #: of a row in the other buckets; 1 if they are too few to be worth counting

    @classmethod
    def of(cls, counts: Array) -> Repeats:
        median = float(np.median(counts))
        deviation = max(1.4826 * float(np.median(np.abs(counts - median))), math.sqrt(median))
        is_crowded = counts > median + _RULE.crowded * deviation
        # Without repeats the counts' variance equals their mean. It grows with a row's copies.
        usual = counts[~is_crowded]
        copies = float(usual.var() / usual.mean()) if usual.any() else 1.0
        return cls(is_crowded, copies if copies > _RULE.design_effect else 1.0)

    @property
    def matter(self) -> bool:
        return self.copies > 1 or bool(self.is_crowded.any())


class Odds(NamedTuple):
    """A row's chance is the sum of these terms, times its copies up to `reach`, and at most 1."""

    size: int  #: about how many rows are to be drawn; no term itself
    share: float  #: the same as a share of the rows
    alike: float  #: for every row
    by_weight: float  #: times the row's weight as a multiple of the `mean_weight`
    mean_weight: float
    far: dict[int, tuple[float, float]]  #: by measure x, (c, f) for the term ((x - c) f)²
    rare_values: list[int]  #: a row that has one of these measures is always drawn
    rare_marks: dict[int, int]  #: and so is a row with one of these bits, by word
    reach: float  #: 1 if repeats are too few to be worth counting
    #: The buckets of much repeated rows. There the reach has no limit, and nothing is far or rare.
    crowded: list[int]
    takes_all: bool  #: whether the distinct rows are so few that each has the chance 1

    @classmethod
    def of(cls, census: Census, size: int) -> Odds:
        """For a sample of about `size` rows."""
        counts, rows = census.counts, census.usable
        is_crowded, copies = Repeats.of(counts)
        spreads = _spreads(census.means, np.where(is_crowded, 0.0, counts / copies))
        base = _RULE.part * size / rows
        scale = math.sqrt(base / max(len(spreads), 1))
        return cls(
            size,
            size / rows,
            base if spreads else 2 * base,
            base,
            census.weight / rows,
            {at: (center, scale / spread) for at, (center, spread) in spreads.items()},
            *_rare(census, size / copies),
            copies / (_RULE.design_effect - 1) if copies > 1 else 1.0,
            np.flatnonzero(is_crowded).tolist(),
            census.has_even_buckets and _rows_behind(int(np.count_nonzero(counts))) <= size,
        )

    @property
    def counts_copies(self) -> bool:
        return self.takes_all or self.reach > 1 or bool(self.crowded)


def _spreads(means: Array, counts: Array) -> dict[int, tuple[float, float]]:
    """The mean and the standard deviation of each measure that most buckets have.

    A bucket's mean varies by the measure's variance over the bucket's count. The results are
    rounded, since the last digits of a sum depend on the order of the rows.
    """
    found = {}
    for place, own in enumerate(means.T):
        rows = counts[turn(place)]
        known = np.isfinite(own) & (rows > 0)
        if np.count_nonzero(known) >= len(own) / 2:
            center = float(np.median(own[known]))
            with np.errstate(over="ignore"):
                squares = np.sort(rows[known] * (own[known] - center) ** 2)
                spread = max(math.sqrt(squares[: -_RULE.trimmed].mean()), 1e-9 * abs(center))
            found[place] = float(f"{center:.9e}"), float(f"{spread:.2e}") or 1e-100
    return found


def _rare(census: Census, size: float) -> tuple[list[int], dict[int, int]]:
    """The rare measures, and each word's rare bits: the rarest first, while there is room."""
    bits, measures = np.int64(1) << np.arange(64), census.means.shape[1]
    marked = [np.count_nonzero(word[:, None] & bits, axis=0) for word in census.marks.T]
    filled = TURNS * np.count_nonzero(~np.isnan(census.means), axis=0)
    buckets = np.concatenate([np.maximum(filled, 1), *marked])  # Another turn may have the measure.
    order = buckets.argsort(kind="stable")
    order = order[(buckets[order] > 0) & (buckets[order] < _RULE.rare_buckets * BUCKETS)]
    is_rare = np.zeros(len(buckets), bool)
    is_rare[order] = np.cumsum([*map(_rows_behind, buckets[order])]) <= _RULE.rare_part * size
    masks = is_rare[measures:].reshape(-1, 64) @ bits
    rare_words = {int(word): int(masks[word]) for word in np.flatnonzero(masks)}
    return np.flatnonzero(is_rare[:measures]).tolist(), rare_words


def _rows_behind(buckets: int) -> float:
    """How many distinct rows it takes to reach so many buckets."""
    return -BUCKETS * math.log1p(-buckets / BUCKETS) if buckets < BUCKETS else math.inf


def turn(measure: int) -> slice:
    """The buckets that sum the measure at this place."""
    return slice(measure % TURNS, BUCKETS, TURNS)


def evenly(count: int, most: int) -> list[int]:
    """At `most` so many places among `count` columns or entries."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
