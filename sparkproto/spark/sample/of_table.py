"""The census and the sample of an Arrow table, a column at a time. See `odds`.

Its hashes are not Spark's, so the two draw different rows, with the same chances.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from sparkproto.core.arrays import Array
from sparkproto.core.cells.numbers import as_doubles, is_text
from sparkproto.core.cells.types import sort_of
from sparkproto.core.hashing import mix, row_keys, uniforms
from sparkproto.spark.reading.decode import LARGEST_VALUE, is_number
from sparkproto.spark.reading.held import HeldRows, as_arrow
from sparkproto.spark.sample.odds import (
    BUCKETS,
    LEADING_NUMBER,
    MARK_SHIFTS,
    MOST_ENTRIES,
    PLAIN_NUMBER,
    STANDS_FOR,
    TURNS,
    Census,
    Odds,
    evenly,
    turn,
)


class HeldSampler:
    """Samples a table by its columns `names`, and by the weights in another if one is named."""

    def __init__(self, table: pa.Table, names: Sequence[str], weight: str | None = None) -> None:
        held = HeldRows.of(table)
        self._columns = [as_arrow(held.find(name, "column")) for name in names]
        self._weights = held.numbers(weight, "weightCol") if weight else np.ones(len(table))
        self._is_usable = (self._weights > 0) & (self._weights < np.inf)
        self._texts: list[_Texts] = []
        self._keys = np.zeros(len(table), np.uint64)
        for cells in self._columns:
            if is_text(cells):
                self._texts.append(_Texts(cells))
                self._keys = mix(self._keys + self._texts[-1].hashes[self._texts[-1].places])
            else:
                self._keys = mix(self._keys + _hashes(cells))
        self._buckets = np.where(self._is_usable, self._keys % BUCKETS, BUCKETS).astype(np.intp)

    def _measures(self) -> Iterator[Array]:
        for cells in self._columns:
            if is_number(cells.type):
                yield np.asarray(as_doubles(cells))
            elif (entries := _entries(cells)) is not None:
                yield from _array_measures(entries)
        for text in self._texts:
            if not np.isnan(text.numbers).all():
                yield text.numbers[text.places]

    def _marks(self) -> Iterator[Array]:
        yield from (word[text.places] for text in self._texts for word in text.words)
        for cells in self._columns:
            if sort_of(cells.type) == "numbers" and not pa.types.is_struct(cells.type):
                lengths = np.asarray(cells.value_lengths().fill_null(0), np.uint64)
                yield (mix(lengths) % 64).astype(np.int8)  # A rare length is always drawn.

    def census(self) -> Census:
        """No row is a suspect here: a pass over the table finds the invalid ones as quickly."""

        def sums(buckets: Array, values: Array | None = None) -> Array:
            return np.bincount(buckets, values, BUCKETS + 1)[:BUCKETS]

        means, marks = [], []
        turns = [np.flatnonzero(self._buckets % TURNS == own) for own in range(TURNS)]
        for at, values in enumerate(self._measures()):
            buckets, values = self._buckets[turns[at % TURNS]], _finite(values[turns[at % TURNS]])
            counts = sums(buckets, values == values)[turn(at)]
            totals = sums(buckets, np.nan_to_num(values))[turn(at)]
            means.append(totals / np.where(counts, counts, np.nan))
        for bits in self._marks():
            seen = np.bincount(self._buckets * 64 + bits, minlength=64 * (BUCKETS + 1)) > 0
            marks.append(seen.reshape(-1, 64)[:BUCKETS] @ (np.int64(1) << np.arange(64)))
        one_of_each = np.zeros(BUCKETS + 1)
        one_of_each[self._buckets] = self._weights
        return Census(
            len(self._keys),
            float(self._weights[self._is_usable].sum()),
            0,
            sum(cells.nbytes for cells in self._columns) / len(self._keys),
            sums(self._buckets),
            np.array(means, np.float64).reshape(-1, BUCKETS // TURNS).T,
            np.array(marks, np.int64).reshape(-1, BUCKETS).T,
            bool((one_of_each[self._buckets] == self._weights)[self._is_usable].all()),
        )

    def sample(self, odds: Odds, seed: int) -> tuple[Array, Array]:
        """The places of the drawn rows, and how many rows each stands for."""
        relative = np.where(self._is_usable, self._weights, 0.0) / odds.mean_weight
        plain = odds.alike + odds.by_weight * relative + odds.takes_all
        chances, is_crowded = plain.copy(), np.isin(self._buckets, odds.crowded)
        for at, values in enumerate(map(_finite, self._measures())):
            if at in odds.far:
                with np.errstate(over="ignore"):
                    chances += np.fmax(((values - odds.far[at][0]) * odds.far[at][1]) ** 2, 0.0)
            if at in odds.rare_values:
                chances += values == values
        for at, bits in enumerate(self._marks() if odds.rare_marks else ()):
            if at in odds.rare_marks:
                chances += (np.int64(odds.rare_marks[at]) >> bits) & 1
        single = relative.astype(np.float32).astype(np.float64)
        keys = self._keys + row_keys(single[:, None])
        draws = uniforms(keys, seed)
        chances, reach = (
            np.where(is_crowded, plain, chances),
            np.where(is_crowded, np.inf, odds.reach),
        )
        places = np.flatnonzero(self._is_usable & (draws < chances * reach))
        if not odds.counts_copies:
            return places, 1 / np.minimum(chances[places], 1.0)
        _, first, counts = np.unique(keys[places], return_index=True, return_counts=True)
        places = places[first]
        chances = np.minimum(chances[places] * np.minimum(counts, reach[places]), 1.0)
        times = np.ceil(counts * odds.share).astype(np.intp)
        repeats = np.where(draws[places] < chances, times, 0)
        return np.repeat(places, repeats), np.repeat(counts / chances / times, repeats)


def with_weights(sample: pa.Table, weight: str | None, stands_for: Array) -> pa.Table:
    """With the weight that each drawn row stands for, as the column `STANDS_FOR`."""
    own = HeldRows.of(sample).numbers(weight, "weightCol") if weight else 1.0
    return sample.append_column(STANDS_FOR, pa.array(own * stands_for))


class _Texts:
    """A column of text, with what the census needs of each spelling."""

    def __init__(self, cells: pa.Array) -> None:
        coded = pc.dictionary_encode(cells.fill_null(""))
        self.places, spellings = np.asarray(coded.indices), coded.dictionary
        found = pc.extract_regex(spellings, f"(?P<number>{LEADING_NUMBER})")
        digits = pc.utf8_ltrim(pc.struct_field(found, "number"), "+")
        self.numbers = np.asarray(pc.replace_substring(digits, ",", ".").cast(pa.float64()))
        self.hashes = hash_array(spellings.to_numpy(zero_copy_only=False), categorize=False)
        #: For each word, the bit that a spelling sets.
        self.words = [((self.hashes >> by) % 64).astype(np.int8) for by in MARK_SHIFTS]
        self.words.append(
            1 - np.asarray(pc.match_substring_regex(spellings, PLAIN_NUMBER), np.int8)
        )


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan)


def _entries(cells: pa.Array) -> pa.Array | None:
    """The lists of numbers in a column of arrays or Vectors."""
    if pa.types.is_struct(cells.type) and cells.type.get_field_index("values") >= 0:
        cells = pc.struct_field(cells, "values")
    is_numeric = pa.types.is_nested(cells.type) and is_number(
        getattr(cells.type, "value_type", cells.type)
    )
    return cells.cast(pa.large_list(pa.float64())) if is_numeric else None


def _flat(lists: pa.Array) -> tuple[Array, Array, Array]:
    """All the entries, and each row's start and length."""
    lengths = np.asarray(lists.value_lengths().fill_null(0))
    return np.asarray(lists.flatten()), np.cumsum(lengths) - lengths, lengths


def _array_measures(lists: pa.Array) -> Iterator[Array]:
    entries, starts, lengths = _flat(lists)
    entries = np.append(entries, np.nan)
    for extreme in (np.fmin, np.fmax):
        yield np.where(lengths, extreme.reduceat(entries, starts), np.nan)
    for at in evenly(int(lengths.max()), MOST_ENTRIES):
        yield entries[np.where(at < lengths, starts + at, -1)]


def _hashes(cells: pa.Array) -> Array:
    """Zeros for a type that no analysis reads."""
    if is_number(cells.type):
        return row_keys(np.asarray(as_doubles(cells))[:, None])
    if pa.types.is_temporal(cells.type) and cells.type.bit_width <= 64:
        whole = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
        return mix(np.asarray(whole.fill_null(0)).astype(np.uint64))
    if sort_of(cells.type) in ("texts", "map", "struct"):
        return hash_array(np.array([*map(repr, cells.to_pylist())], object), categorize=False)
    if (lists := _entries(cells)) is None:
        return np.zeros(len(cells), np.uint64)
    entries, starts, lengths = _flat(lists)
    places = np.arange(len(entries)) - np.repeat(starts, lengths)
    if pa.types.is_struct(cells.type):  # A sparse Vector lists its places.
        listed, _, counts = _flat(pc.struct_field(cells, "indices"))
        places[np.repeat(counts > 0, lengths)] = listed
    running = np.cumsum(mix(row_keys(entries[:, None]) + places.astype(np.uint64)))
    running = np.concatenate([np.zeros(1, np.uint64), running])
    return running[starts + lengths] - running[starts]
