"""Tasks and partial results on their way between processes. This runs on the executors too.

The sums and centers of sparse rows are dense arrays that hold mostly zeros, so anything large is
compressed. It travels in pieces, so that no JVM has to hold it as one record.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import pyarrow as pa

_PIECE_BYTES = 4 << 20  # small beside a JVM's heap; a result of one piece is not compressed
_COMPRESSED = b"Z"  # the first byte of a compressed pickle; a plain one starts with another
_LENGTH_BYTES = 8  # follow that byte, and hold the pickle's length
_WITHHELD = -1  # the number of a piece that holds only the size of a result

#: A piece's number within its result, and its bytes.
Piece: TypeAlias = tuple[int, bytes]
SCHEMA = "piece int, packed binary"


class Oversized(Exception):
    """A task kept its result back, since it had `size` bytes."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.size = size


class Parcel:
    """Holds a pickle. Pickled in turn, as part of a closure, it arrives as the object itself."""

    def __init__(self, pickled: bytes) -> None:
        self.packed = _compressed(pickled)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, (self.packed,)


def unpack(packed: bytes) -> Any:
    if not packed.startswith(_COMPRESSED):
        return pickle.loads(packed)
    start = 1 + _LENGTH_BYTES
    length = int.from_bytes(packed[1:start], "big")
    return pickle.loads(pa.decompress(memoryview(packed)[start:], length, "lz4"))


def to_pieces(result: Any, limit: int | None = None) -> Iterator[Piece]:
    """The pieces of `result`, or only a note of its size if that is past `limit`."""
    packed = _compressed(pickle.dumps(result, protocol=5))
    if limit is not None and len(packed) > limit:
        yield _WITHHELD, str(len(packed)).encode()
        return
    for number, start in enumerate(range(0, len(packed), _PIECE_BYTES)):
        yield number, packed[start : start + _PIECE_BYTES]


def from_pieces(pieces: Iterable[Piece]) -> Iterator[Any]:
    """The results, one at a time, from pieces that are in order."""
    held: list[bytes] = []
    for number, piece in pieces:
        if number == _WITHHELD:
            raise Oversized(int(piece))
        if number == 0 and held:
            yield unpack(b"".join(held))
            held = []
        held.append(piece)
    if held:
        yield unpack(b"".join(held))


def _compressed(pickled: bytes) -> bytes:
    if len(pickled) <= _PIECE_BYTES:
        return pickled
    length = len(pickled).to_bytes(_LENGTH_BYTES, "big")
    return b"".join([_COMPRESSED, length, pa.compress(pickled, "lz4")])
