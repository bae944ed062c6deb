"""A row's cells of text: joined for the trip to Python, and counted. Runs on the executors.

Spark sends one such column in half the time of as many text columns, and looks up a level far more
slowly than Arrow does.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sparkproto.columns.kinds.kinds import Kind, Order
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import MOST_CHARACTERS, MOST_SPELLINGS, Levels, spelled
from sparkproto.core.cells.numbers import NumberFormat
from sparkproto.core.cells.types import Sort, unconvertible
from sparkproto.core.messages import UnseenLevelWarning, listing, warn

#: Follows each cell. No UTF-8 text has the second byte.
END = b"\x1f\xff"
Reader: TypeAlias = Levels | NumberFormat | Kind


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


def require_readable(reader: Reader, name: str, sort: Sort, given: object) -> None:
    """Refuse a column whose type, `given`, cannot hold what the fit read."""
    if sort in reader.sorts:
        return
    if isinstance(reader, Levels):
        raise unconvertible(name, given, f"the levels {listing(reader.names, 6)}")
    raise unconvertible(name, given, reader.spec if isinstance(reader, Kind) else "numbers")


def has_zone(reader: Reader | None) -> bool:
    """Whether it has to be told the instant of a time, and not only its wall clock."""
    return isinstance(reader, Kind) and reader.zone is not None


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
        values[:, column.place] = values_of(column, *spelt)


def values_of(column: Coded, spellings: Sequence[str], places: Array) -> Array:
    """The value of each row, which has the spelling at its place."""
    _, name, reader, skip_invalid, _ = column
    if isinstance(reader, Levels | Order):
        levels = reader.levels if isinstance(reader, Order) else reader
        return level_codes(levels, name, spellings, places)
    if isinstance(reader, NumberFormat):
        return reader.read(pa.array(spellings, pa.string()), name, skip_invalid)[places]
    values = reader.read(spellings)
    for at in [] if skip_invalid else np.flatnonzero(np.isinf(values)).tolist():
        raise ValueError(
            f"column {name!r} holds {spellings[at][:40]!r}, which is no {reader.spec}; correct it, "
            "or make it null"
        )
    return values[places]


def is_always_spelt(reader: Reader | None) -> bool:
    """Whether even a column of numbers is read by its spellings."""
    return isinstance(reader, Levels) or (isinstance(reader, Kind) and reader.is_always_spelt)


def level_codes(levels: Levels, name: str, spellings: Sequence[str], places: Array) -> Array:
    """The code of each row, which has the spelling at its place. Unseen levels get a warning."""
    codes = np.array([levels.code(text) for text in spellings], dtype=np.float64)
    if np.isnan(codes).any():
        warn_of_unseen(levels, name, dict(zip(spellings, np.bincount(places), strict=False)))
    return codes.take(places)


def warn_of_unseen(levels: Levels, name: str, rows: Mapping[str, float]) -> None:
    """`rows` has the number of rows with each spelling."""
    filled = {text: count for text, count in rows.items() if count and not levels.is_missing(text)}
    if unseen := {text: count for text, count in filled.items() if np.isnan(levels.code(text))}:
        share = sum(unseen.values()) / sum(filled.values())
        warn(
            UnseenLevelWarning,
            f"{f'{share:.0%}' if share >= 0.01 else 'under 1%'} of the values in {name!r} were not "
            f"seen at the fit, such as {max(unseen, key=unseen.__getitem__)[:40]!r}, and count as "
            f"missing; its levels are {listing(levels.names, 6)}",
        )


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
