"""A row's cells of text: joined for the trip to Python, and counted. Runs on the executors.

Spark sends one such column in half the time of as many text columns, and looks up a level far more
slowly than Arrow does.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import MOST_CHARACTERS, MOST_SPELLINGS, spelled
from sparkproto.core.cells.types import Reader

#: Follows each cell. No UTF-8 text has the second byte.
END = b"\x1f\xff"
Entry = tuple[str, float, int]  #: a spelling, its weight and its rows


class Coded(NamedTuple):
    """A column among the features that is read by its levels, its kind, or its numbers' format."""

    place: int  #: counted from the end if it is negative
    name: str
    reader: Reader
    skip_invalid: bool
    is_real: bool = False  #: see `spelling_of`


def spelling_of(text: str, is_real: bool) -> str:
    """From Spark's text for a value, which for a real number has a form of its own."""
    if not is_real or not text:
        return text[:MOST_CHARACTERS]
    # A double of many digits has an exponent. A decimal has none, and keeps them all.
    return spelled(float(text) if "E" in text else Decimal(text))


def columns(joined: pa.Array, are_real: Sequence[bool]) -> Iterator[tuple[list[str], Array]]:
    """For each column, the spellings that occur, and each row's place among them."""
    cells = _cells(joined, len(are_real)).dictionary_encode()
    texts = [cell[: -len(END)].decode(errors="replace") for cell in cells.dictionary.to_pylist()]
    by_column = cells.indices.to_numpy().reshape(-1, len(are_real)).T.astype(np.intp, order="C")
    for places, is_real in zip(by_column, are_real, strict=True):
        occurs = np.bincount(places, minlength=len(texts)) > 0
        spellings = [spelling_of(texts[at], is_real) for at in np.flatnonzero(occurs).tolist()]
        yield spellings, (np.cumsum(occurs) - 1).take(places)


def fill_codes(values: Array, joined: pa.Array, coded: Sequence[Coded]) -> None:
    """Write what each spelling stands for into its column's place in the rows."""
    found = columns(joined, [column.is_real for column in coded])
    for column, spelt in zip(coded, found, strict=True):
        values[:, column.place] = column.reader.read_spelt(column.name, *spelt, column.skip_invalid)


def _cells(joined: pa.Array, count: int) -> pa.Array:
    """Every cell with its ending, row by row, in the memory of `joined`."""
    if not len(joined):
        return pa.array([], pa.large_binary())
    joined = joined.cast(pa.large_binary())
    _, offsets, content = joined.buffers()
    start, stop = np.frombuffer(offsets, np.int64)[[joined.offset, joined.offset + len(joined)]]
    content = content.slice(start, stop - start)
    data = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(data == END[1])
    if len(ends) != count * len(joined):
        ends = ends[data[ends - 1] == END[0]]
    if len(ends) != count * len(joined):
        raise ValueError("a column of categories holds binary data that is no text; leave it out")
    bounds = pa.py_buffer(np.concatenate([[0], ends + 1]).astype(np.int64))
    return pa.Array.from_buffers(pa.large_binary(), len(ends), [None, bounds, content])


@dataclass
class SpellingTally:
    """Exact counts, which are given up once a column has too many spellings to list."""

    counts: dict[str, tuple[float, int]] = field(default_factory=dict)
    overflowed: bool = False

    @property
    def entries(self) -> list[Entry]:
        return [(spelling, *counts) for spelling, counts in self.counts.items()]

    def add(self, entries: Iterable[Entry]) -> None:
        for spelling, weight, rows in () if self.overflowed else entries:
            before = self.counts.get(spelling, (0.0, 0))
            self.counts[spelling] = (before[0] + weight, before[1] + rows)
        if len(self.counts) > MOST_SPELLINGS:
            self.counts, self.overflowed = {}, True

    def __add__(self, other: SpellingTally) -> SpellingTally:
        both = SpellingTally(overflowed=self.overflowed or other.overflowed)
        both.add(self.entries + other.entries)
        return both


def tally(are_real: Sequence[bool], batches: Iterable[pa.RecordBatch]) -> tuple[SpellingTally, ...]:
    """One for each column, from batches that have `spellings` and may have a positive `weight`."""
    tallies = tuple(SpellingTally() for _ in are_real)
    for batch in batches:
        weights = batch.column("weight").to_numpy() if batch.num_columns > 1 else None
        found = columns(batch.column("spellings"), are_real)
        for counted, (texts, places) in zip(tallies, found, strict=True):
            rows = np.bincount(places).tolist()
            masses = rows if weights is None else np.bincount(places, weights).tolist()
            counted.add(zip(texts, masses, rows, strict=True))
    return tallies
