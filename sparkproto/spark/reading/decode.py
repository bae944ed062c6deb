"""Arrow batches to blocks, and the rules for which rows count. This runs on the executors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparkproto.core.arrays import (
    Array,
    Matrix,
    entry_rows,
    is_sparse,
    row_sums,
    stored,
    with_stored,
)
from sparkproto.core.block import Block, rebatch
from sparkproto.core.hashing import row_keys
from sparkproto.core.messages import LeftOutWarning, option, warn
from sparkproto.spark.reading.spellings import Coded, fill_codes

BLOCK_VALUES = 1 << 20  #: 8 MB, over which a kernel's overhead is lost
#: Each level becomes a feature, so categories get smaller blocks, down to this many values.
_LEAST_CODED_VALUES = 1 << 17
_NUMBERS = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)

#: Why a row is left out. The first three are no error.
EMPTY, UNLABELLED, WEIGHTLESS = "empty", "unlabelled", "weightless"
INFINITE, LENGTH, ZERO, NEGATIVE, UNWEIGHED = "infinite", "length", "zero", "negative", "unweighed"
HUGE, HEAVY = "huge", "heavy"

#: The square of a larger value leaves no room in a double for sums over features and rows.
LARGEST_VALUE = 1e150


@dataclass(frozen=True)
class Layout:
    """How the columns that reach Python are to be read, and what to call them in messages.

    The features arrive as the array `values`, which for a Vector has `indices` and `size` beside
    it; then come `weight` and `extra0`, `extra1`, ...
    """

    kind: Literal["columns", "array", "vector"]
    names: tuple[str, ...]  #: the feature columns; any after a Vector or array add to its entries
    width: int = 0  #: 0 until it is known
    sparse: bool | None = None  #: None decides batch by batch
    weight: str | None = None
    extras: Mapping[str, str] = field(default_factory=dict)  #: name in the block -> column
    nonzero: bool = False  #: rows of zeros are invalid, as under cosine distance
    keep_empty: bool = False  #: rows with no available value stay in
    bounded: bool = False  #: rows whose weighted squares could overflow are invalid
    is_large: bool = False  #: the table is known to be large enough for the compiled loops
    coded: tuple[Coded, ...] = ()  #: the features that Spark sends in `spellings`
    #: The features that come in their own types, as `cells0`, `cells1`, ...
    whole: tuple[Coded, ...] = ()
    expansion: Expansion | None = None  #: if `values` only holds what the features are made from
    #: Spelt on the driver, which knows how this user names the option.
    skip_option: str = field(default_factory=lambda: option("handleInvalid", "skip"))

    @property
    def entries(self) -> int:
        """The numbers in a row's wide cells, which `width` counts as one each."""
        return sum(column.reader.entries for column in self.whole)

    def describe(self, cause: str, count: int, feature: int | None = None) -> str:
        """What is wrong with `count` rows, naming the column."""
        if self.kind != "columns":
            source = f"{option('featuresCol')} {self.names[0]!r}"
        else:
            source = "featuresCols" if feature is None else f"column {self.names[feature]!r}"
        rows = "1 row" if count == 1 else f"{count} rows"
        weights = f"{option('weightCol')} {self.weight!r}"
        return {
            EMPTY: f"{source} has {rows} with no available value",
            UNLABELLED: f"column {', '.join(map(repr, self.extras.values()))} is null in {rows}",
            WEIGHTLESS: f"{weights} is zero in {rows}",
            INFINITE: f"{source} has {rows} with an infinite value",
            HUGE: f"{source} has {rows} with a value too large for distances (past ±1e150)",
            LENGTH: f"{source} has {rows} of a length other than {self.width}",
            ZERO: f"{source} has {rows} of all zeros, for which cosine distance is undefined",
            NEGATIVE: f"{weights} is negative in {rows}",
            HEAVY: f"{weights} is too large for weighted distances in {rows}",
            UNWEIGHED: f"{weights} is missing or infinite in {rows}",
        }[cause]

    def refuse_invalid(self, left_out: Tally) -> None:
        problems = [
            self.describe(cause, count, feature)
            for (cause, feature), count in sorted(left_out.items(), key=str)
            if cause not in (EMPTY, UNLABELLED, WEIGHTLESS)
        ]
        if problems:
            raise ValueError(f"{'; '.join(problems[:5])}; fix them or set {self.skip_option}")

    def report(self, left_out: Tally, has_rows: bool, skip_invalid: bool) -> int:
        """Raise or warn for the rows that were left out, and count them."""
        if not skip_invalid:
            self.refuse_invalid(left_out)
        causes = {key: self.describe(key[0], count, key[1]) for key, count in left_out.items()}
        if not has_rows:
            raise ValueError(f"no usable rows: {'; '.join(sorted(causes.values()))}")
        causes.pop((WEIGHTLESS, None), None)
        if causes:
            warn(LeftOutWarning, f"rows left out: {'; '.join(sorted(causes.values()))}")
        return sum(left_out[key] for key in causes)


#: Rows left out, by cause and, for infinite or huge values in a list of columns, by feature.
Tally = Counter[tuple[str, int | None]]


class Expansion(NamedTuple):
    """A transformer's kernel, and how it reads its own columns."""

    layout: Layout
    skip_invalid: bool
    kernel: Callable[[Block], Array]

    def features(self, batch: pa.RecordBatch, width: int) -> tuple[Matrix, Array]:
        """As `read_features` of the transformer's output, which is null for a skipped row."""
        block, kept, left_out = decode(batch, self.layout, keyed=False)
        if not self.skip_invalid:
            self.layout.refuse_invalid(left_out)
        if kept.all():
            return self.kernel(block), width * kept
        values = np.full((len(kept), width), np.nan)
        values[kept] = self.kernel(block)
        return values, width * kept


class Decoded(NamedTuple):
    block: Block  #: the rows that count
    kept: Array  #: a mask of those rows in the batch
    left_out: Tally


def read_blocks(
    batches: Iterable[pa.RecordBatch],
    layout: Layout,
    left_out: Tally,
    size: int = BLOCK_VALUES,
    keyed: bool = True,
) -> Iterator[Block]:
    """Blocks of about `size` values. What is left out is added to `left_out` on the way."""

    def blocks() -> Iterator[Block]:
        for batch in batches:
            decoded = decode(batch, layout, keyed)
            left_out.update(decoded.left_out)
            yield decoded.block

    # A kernel prepares the centers and their sums once a block, so wide rows get larger blocks.
    wanted = (64 if layout.sparse else 4096) * layout.width
    size = max(size, min(wanted, 1 << 22))
    levels = sum(len(c.reader.levels.names) for c in layout.coded if c.reader.levels)
    encoded = size * layout.width // (layout.width + levels)
    return rebatch(blocks(), max(encoded, _LEAST_CODED_VALUES) if levels else size)


def decode(batch: pa.RecordBatch, layout: Layout, keyed: bool = True) -> Decoded:
    """Read one batch. Without `keyed` the rows are not hashed and all keys are zero."""
    weights = None if layout.weight is None else _numbers(batch.column("weight"))
    extras = {name: _extra(batch.column(f"extra{i}")) for i, name in enumerate(layout.extras)}
    made = layout.expansion
    values, lengths = made.features(batch, layout.width) if made else read_features(batch, layout)
    values = values.copy() if layout.whole else values
    wide = _fill_whole(values, batch, layout.whole)
    kept, left_out = np.ones(len(lengths), dtype=bool), Tally()

    def leave_out(cause: str, rows: Any, feature: int | None = None) -> None:
        if count := np.count_nonzero(rows & kept):
            left_out[cause, feature] += int(count)
            kept[rows] = False

    if weights is None:
        weights = np.ones(len(lengths))
    else:
        leave_out(WEIGHTLESS, weights == 0)
        leave_out(UNWEIGHED, ~np.isfinite(weights))
        leave_out(NEGATIVE, weights < 0)
    leave_out(LENGTH, (lengths != layout.width) & (lengths != 0))
    entries = stored(values)

    def leave_out_values(cause: str, marks: Array) -> None:
        if layout.kind == "columns":
            for feature in np.flatnonzero(marks.any(axis=0)):
                leave_out(cause, marks[:, feature], int(feature))
        leave_out(cause, _count(values, marks) > 0)

    complete, peak = _extent(entries)
    if peak == np.inf:
        leave_out_values(INFINITE, np.isinf(entries))
    if layout.bounded and peak > LARGEST_VALUE:
        leave_out_values(HUGE, np.abs(entries) > LARGEST_VALUE)
    if layout.bounded and layout.weight is not None:
        reach = np.sqrt(weights.max(initial=0.0, where=kept))
        if reach > 1 and max(1.0, peak) > LARGEST_VALUE / reach:
            room = LARGEST_VALUE / np.sqrt(np.where(kept, weights, 1.0))
            each = room[entry_rows(values)] if is_sparse(values) else room[:, None]
            leave_out(HEAVY, (room < 1) | (_count(values, np.abs(entries) > each) > 0))
    if not layout.keep_empty:
        leave_out(EMPTY, lengths == 0)
        if not complete:
            leave_out(EMPTY, _count(values, np.isnan(entries)) == layout.width)
    if layout.nonzero:
        leave_out(ZERO, _count(values, np.abs(entries) > 0) == 0)
    for column in extras.values():
        leave_out(UNLABELLED, ~np.isfinite(column).all(axis=tuple(range(1, column.ndim))))

    block = Block(values, weights, np.zeros(len(kept), dtype=np.uint64), complete, extras | wide)
    if not kept.all():
        block = block.take(kept)
        complete = not np.isnan(stored(block.values)).any()
    keys = row_keys(block.values, complete) if keyed else block.keys
    return Decoded(Block(block.values, block.weights, keys, complete, block.extras), kept, left_out)


def _fill_whole(values: Array, batch: pa.RecordBatch, whole: Iterable[Coded]) -> dict[str, Array]:
    """Write each cell's value into the rows, and return the entries of the wide cells.

    Such a cell's value is a digest, which is NaN or infinite as they are, and tells rows apart.
    """
    entries = {}
    for index, (place, name, reader, skips, _) in enumerate(whole):
        found = reader.read_cells(name, batch.column(f"cells{index}"), skips)
        if reader.is_wide:
            entries[reader.key] = found
            factors = 1 / np.sqrt(np.arange(2.0, reader.entries + 2))
            with np.errstate(invalid="ignore"):  # BLAS would round by the batch's size.
                digest = np.einsum("ij,j->i", found, factors)
            found = np.where(np.isnan(digest) & ~np.isnan(found[:, 0]), np.inf, digest)
        values[:, place] = found
    return entries


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_boolean(kind) or any(is_kind(kind) for is_kind in _NUMBERS)


def prefers_sparse(entries: int, rows: int, width: int) -> bool:
    """Whether CSR beats dense blocks. Assembled vectors often mix both forms."""
    return width > 64 and entries < 0.1 * rows * width


def _extent(entries: Array) -> tuple[bool, float]:
    """Whether no entry is NaN, and a bound on their magnitude that is exact if it is huge."""
    flat = entries.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        length = float(np.sqrt(flat @ flat))  # One quick look settles it for complete rows.
    if length <= LARGEST_VALUE:
        return True, length
    return not np.isnan(length), float(max(np.fmax.reduce(flat), -np.fmin.reduce(flat)))


def read_features(batch: pa.RecordBatch, layout: Layout) -> tuple[Matrix, Array]:
    """The rows, (n, width), and the length that each had. A row of another length has no values."""
    if isinstance(batch, np.ndarray):  # See `HeldRows.lightest_batch`.
        return batch, np.full(len(batch), layout.width)
    if not (layout.coded and "spellings" in batch.schema.names):
        return _read_values(batch, layout)
    if layout.kind == "columns":  # The numbers come without the places of the spellings.
        places = np.delete(np.arange(layout.width), [column.place for column in layout.coded])
        values, lengths = np.empty((len(batch), layout.width)), np.full(len(batch), layout.width)
        values[:, places] = _flatten(batch.column("values"))[0].reshape(len(batch), len(places))
    else:
        values, lengths = _read_values(batch, layout)
        values = values.copy()
    fill_codes(values, batch.column("spellings"), layout.coded)
    values[lengths != layout.width] = np.nan
    return values, lengths


def _read_values(batch: pa.RecordBatch, layout: Layout) -> tuple[Matrix, Array]:
    rows, width = batch.num_rows, layout.width
    entries, counts = _flatten(batch.column("values"))
    lengths, listed = counts, np.zeros(rows, dtype=bool)
    if layout.kind == "vector":
        sizes = _numbers(batch.column("size"))
        listed = ~np.isnan(sizes)
        lengths = np.where(listed, sizes, counts)
    usable = lengths == width
    as_sparse = layout.sparse
    if as_sparse is None:
        as_sparse = bool(listed.any()) and prefers_sparse(len(entries), rows, width)
    if usable.all() and not listed.any() and not as_sparse:
        return entries.reshape(rows, width), lengths

    starts = np.cumsum(counts) - counts
    indices = (np.arange(len(entries)) - np.repeat(starts, counts)).astype(np.int32)
    if listed.any():
        indices[np.repeat(listed, counts)] = _flatten(batch.column("indices"))[0]
    if not usable.all():
        wanted = np.repeat(usable, counts)
        entries, indices, counts = entries[wanted], indices[wanted], counts * usable
    if len(indices) and not 0 <= indices.min() <= indices.max() < width:
        raise ValueError(f"featuresCol {layout.names[0]!r} has a sparse index outside its size")
    pointers = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    values = sparse.csr_array((entries, indices, pointers), shape=(rows, width))
    if not as_sparse or (layout.keep_empty and (lengths == 0).any()):
        values = values.toarray()
        values[~usable] = np.nan
    return values, lengths


def _numbers(column: pa.Array) -> Array:
    """A numeric column as float64, with NaN for null."""
    return column.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)


def _flatten(column: pa.Array) -> tuple[Array, Array]:
    """All the entries of a list column, and how many each row has."""
    return _numbers(column.flatten()), column.value_lengths().fill_null(0).to_numpy()


def _extra(column: pa.Array) -> Array:
    if not pa.types.is_list(column.type) and not pa.types.is_large_list(column.type):
        return _numbers(column)
    entries, counts = _flatten(column)
    width = int(counts.max(initial=1))
    if ((counts != width) & (counts != 0)).any():
        raise ValueError("a label column holds vectors of unequal length")
    values = np.full((len(column), width), np.nan)
    values[counts == width] = entries.reshape(-1, width)
    return values


def _count(values: Matrix, marks: Array) -> Array:
    if is_sparse(values):
        return row_sums(with_stored(values, marks.astype(np.float64)))
    return np.count_nonzero(marks, axis=1)
