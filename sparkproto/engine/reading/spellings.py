"""A row's categorical cells, joined into one value for the trip to Python. Runs on the executors.

Spark sends one such column in half the time of as many text columns, and looks up a level far more
slowly than Arrow does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.features.levels import MOST_CHARACTERS, Levels, spelled

#: Follows each cell. No UTF-8 text has the second byte.
END = b"\x1f\xff"


class Coded(NamedTuple):
    """A categorical column among the features."""

    place: int  #: counted from the end if it is negative
    levels: Levels
    is_real: bool  #: see `spelling_of`


def spelling_of(text: str, is_real: bool) -> str:
    """From Spark's text for a value, which for a real number has a form of its own."""
    return spelled(float(text)) if is_real and text else text[:MOST_CHARACTERS]


def columns(joined: pa.Array, are_real: Sequence[bool]) -> Iterator[tuple[list[str], Array]]:
    """For each column, the spellings that occur, and each row's place among them."""
    cells = _cells(joined, len(are_real)).dictionary_encode()
    texts = [cell[: -len(END)].decode(errors="replace") for cell in cells.dictionary.to_pylist()]
    by_column = cells.indices.to_numpy().reshape(-1, len(are_real)).T.astype(np.intp, order="C")
    for places, is_real in zip(by_column, are_real, strict=True):
        occurs = np.bincount(places, minlength=len(texts)) > 0
        spellings = [spelling_of(texts[at], is_real) for at in np.flatnonzero(occurs).tolist()]
        yield spellings, (np.cumsum(occurs) - 1).take(places)


def with_codes(values: Array, joined: pa.Array, coded: Sequence[Coded]) -> Array:
    """A copy of the rows, with each level's code in its column's place."""
    values = values.copy()
    found = columns(joined, [column.is_real for column in coded])
    for (place, levels, _), (spellings, places) in zip(coded, found, strict=True):
        values[:, place] = np.array([levels.code(text) for text in spellings]).take(places)
    return values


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
