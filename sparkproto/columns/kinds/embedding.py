"""A point of many numbers in one cell. The entries share one scale, so it keeps its geometry."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.columns.kinds.base import Glimpse, Kind
from sparkproto.core.arrays import Array
from sparkproto.core.block import ENTRIES, Block
from sparkproto.core.cells.numbers import is_blank, is_text
from sparkproto.core.cells.types import NUMBER, TEXT, Sort
from sparkproto.core.messages import ReadingWarning, option, warn

MAX_VECTOR_LENGTH = 5000  #: of a Vector or array in an analysis, whose samples are dense
_AXES = 4  #: along which relevance and drift look; a few clusters differ along the first few
_UNIT_TOLERANCE = 0.01  #: of a length; half precision and three decimals stay within it
_MIN_USUAL_SHARE = 0.95  #: With fewer cells of one length, they are lists and not points.
_FEWEST_ENTRIES = 8  #: Fewer may as well be measurements or codes that were put in a list.
_MOST_SPREAD_RATIO = 10  #: Entries whose spreads differ by more are in different units.
_JUDGED_ROWS = 2000  #: rows, from which a column's cells are judged


@dataclass(frozen=True)
class ManyNumbers(Kind):
    """A kind whose cell is a row of numbers, which a block holds among its extras.

    It is scaled so that its leading principal axis has the variance of one column, as in the
    multiple factor analysis of Escofier and Pagès. Its total variance is mostly noise.
    """

    is_wide = True
    is_always_spelt = False
    column: str = ""  #: its name at the fit
    axes: tuple[Sequence[float], ...] = field(default=(), hash=False)  #: the leading principal ones
    spread: float = 0.0  #: the standard deviation along the first
    clear_axes: int = 0  #: how many of them stand out from what noise gives in a sample
    dimensions: float = 1.0  #: the total variance as a multiple of the first axis's

    @property
    def key(self) -> str:
        return ENTRIES + self.column

    def values_in(self, block: Block, place: int) -> Array:
        return block.extras[self.key]

    def learnt(self, values: Array, weights: Array) -> Kind:
        points, shares = self.coordinates(values), weights / weights.sum()
        gaps = (points - shares @ points) * np.sqrt(shares)[:, None]
        _, spreads, axes = np.linalg.svd(gaps, full_matrices=False)
        if spreads[0] <= 1e-7 * np.abs(points).max():  # The rows differ by rounding alone.
            return replace(self, axes=(np.eye(1, points.shape[1])[0].tolist(),))
        axes = axes[:_AXES][spreads[:_AXES] > 1e-6 * spreads[0]]
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        # The largest variance that noise shows in a sample, by Marchenko and Pastur.
        size, rows = points.shape[1], 1 / (shares @ shares)
        noise = (spreads[1:] ** 2).sum() / size * (1 + np.sqrt(size / rows)) ** 2
        # Rounded, since processors differ in the last bits, which seed a row's draws.
        return replace(
            self,
            axes=tuple(axes.round(4).tolist()),
            spread=float(f"{spreads[0]:.4e}"),
            clear_axes=int((spreads[: len(axes)] ** 2 > 2 * noise).sum()),
            dimensions=round(float(spreads @ spreads / spreads[0] ** 2), 2),
        )

    def on_line(self, values: Array) -> Array:
        return self.coordinates(values) @ np.array(self.axes).T


@dataclass(frozen=True)
class Embedding(ManyNumbers):
    name = "embedding"
    sorts = TEXT | {"numbers", "empty"}
    is_opaque = True
    size: int = 0
    is_unit: bool = False  #: if so, only a row's direction counts
    skips_odd: bool = False  #: whether a cell that is no such point is missing, and not invalid

    @property
    def entries(self) -> int:
        return self.size

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        return {name: cls() for name, column in columns.items() if _holds_points(column)}

    def undoing(self, name: str, is_text: bool) -> str:
        return option("excludeCols")

    def settled_on(self, name: str, cells: pa.Array, weights: Array, is_named: bool) -> Kind:
        lengths = _lengths(_as_lists(cells, self.missing))
        if not (lengths > 0).any():
            raise ValueError(f"column {name!r} holds no list of numbers, so it is no embedding")
        size = int(np.bincount(lengths[lengths > 0]).argmax())
        if size > MAX_VECTOR_LENGTH:
            raise ValueError(
                f"{name!r} has {size:,} entries a row, past the limit of {MAX_VECTOR_LENGTH:,} "
                "for a whole analysis; use KMeans or KSelector on it"
            )
        kind = replace(self, column=name, size=size)
        if not is_named and (odd := np.count_nonzero((lengths != size) & (lengths != 0))):
            kind = replace(kind, skips_odd=True)
            warn(
                ReadingWarning,
                f"in {name!r}, what is no list of {size} numbers was read as missing, in "
                f"{odd / len(lengths):.2%} of the rows; {option('kinds', {name: self.name})} "
                "refuses it",
            )
        some = cells.take(_evenly(np.flatnonzero(lengths == size)))
        return replace(kind, is_unit=_are_unit(kind.read_cells(name, some, True)))

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        """(n, size) in single precision. An empty list is missing, as is one with a hole."""
        lists = _as_lists(cells, self.missing)
        lengths = _lengths(lists)
        fits, is_odd = lengths == self.size, (lengths != self.size) & (lengths != 0)
        if is_odd.any() and not (skips or self.skips_odd):
            found = lengths[is_odd][0]
            what = (
                f"a list of {found} numbers" if found > 0 else "a cell that is no list of numbers"
            )
            raise ValueError(
                f"column {name!r} holds {what}, but the embedding has {self.size}; correct it, "
                f"make it null, or pass {option('handleInvalid', 'skip')}"
            )
        points = np.full((len(lists), self.size), np.nan, np.float32)
        points[fits] = _as_matrix(lists if fits.all() else lists.filter(fits), self.size)
        is_missing = np.isnan(points).any(axis=1)
        points[is_missing | ~points.any(axis=1) if self.is_unit else is_missing] = np.nan
        points[is_odd] = np.nan if self.skips_odd else np.inf
        return points

    @property
    def parts(self) -> list[str]:
        return [f"[{at}]" for at in range(self.size)]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        points = values.astype(np.float64)
        if self.is_unit:
            points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
        return points

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        if not self.is_unit:
            return points
        return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)

    def shown(self, value: Any) -> str:
        return f"({self.size} numbers)"

    def as_column(self, values: Array) -> list[Array]:
        return list(values)

    def traits(self, name: str, values: Array, own: Array, rest: Array) -> list[tuple[str, str]]:
        """No entry means anything, so a cluster is said to lie in a region, which it may share."""
        regions, labels = list[int](), count(1)
        for at, mean in enumerate(own):
            gaps = np.linalg.norm(own[:at] - mean, axis=1)
            is_near = gaps < np.linalg.norm(mean - rest[at]) / 2
            regions.append(regions[gaps.argmin()] if is_near.any() else next(labels))
        return [(f"{name} region {region}", "") for region in regions]

    @property
    def measures(self) -> int:
        return self.clear_axes + 1

    def measure(self, values: Array, part: int) -> Array:
        """Along a fixed direction, or a clear axis. New rows would spread less along any other."""
        direction = self.axes[part - 1] if part else np.cos(np.arange(self.size) ** 2)
        return self.coordinates(values) @ np.array(direction)

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        label = f"one side of its axis {part}" if part else "one side of a fixed direction"
        return [(label, bins) for _, bins in super().ranges(part, edges)]

    def has_rules(self, sort: Sort) -> bool:
        return False


def are_measurements(cells: pa.Array, has_company: bool) -> bool:
    """Whether the entries of a Vector or array are columns of their own, each to be scaled.

    A few entries are, unless the table `has_company` for them: other columns of numbers.
    """
    points = _usual_points(cells)
    if points is not None and points.shape[1] > MAX_VECTOR_LENGTH:
        return True  # The fit refuses it, and names the estimators that take it.
    if points is None or _are_unit(points):
        return False
    if np.isnan(points).any(axis=1).mean() > 1 - _MIN_USUAL_SHARE:  # An embedding has no holes.
        return True
    narrow, wide = np.quantile(np.nanstd(points, axis=0, dtype=np.float64), [0.1, 0.9])
    is_short = points.shape[1] < _FEWEST_ENTRIES
    return bool(wide > _MOST_SPREAD_RATIO * narrow) or (is_short and not has_company)


def _holds_points(column: Glimpse) -> bool:
    is_written = any(re.match(r"\[\s*[-+]?\.?\d", text) for text in column.examples)
    if column.sort != "numbers" and not is_written:
        return False
    if column.sort == "numbers" and column.is_named:
        return True
    if (points := _usual_points(column.cells)) is None or points.shape[1] > MAX_VECTOR_LENGTH:
        return False
    return points.shape[1] >= _FEWEST_ENTRIES or bool((points != points.round()).any())


def _usual_points(cells: pa.Array) -> Array | None:
    """Some of the cells as rows, if nearly all are lists of one length."""
    cells = cells.take(_evenly(np.flatnonzero(cells.is_valid())))
    lists = _as_lists(cells)
    lengths = _lengths(lists)
    if not (lengths > 0).any():
        return None
    size = int(np.bincount(lengths[lengths > 0]).argmax())
    if np.mean(lengths[lengths != 0] == size) < _MIN_USUAL_SHARE:
        return None
    return _as_matrix(
        lists.filter(lengths == size)[: _JUDGED_ROWS * MAX_VECTOR_LENGTH // size], size
    )


def _evenly(places: Array) -> Array:
    return places[:: len(places) // _JUDGED_ROWS + 1]


def _are_unit(points: Array) -> bool:
    lengths = np.linalg.norm(points.astype(np.float64), axis=1)
    is_unit = np.abs(lengths[lengths > 0] - 1) <= _UNIT_TOLERANCE
    return len(is_unit) > 0 and bool(is_unit.mean() >= _MIN_USUAL_SHARE)


def _as_lists(cells: pa.Array, missing: Sequence[str] = ()) -> pa.Array:
    """Lists or Vectors. Text that is no list of numbers becomes a Vector of the size -1."""
    if pa.types.is_null(cells.type):
        return pa.nulls(len(cells), pa.list_(pa.float32()))
    if not is_text(cells):
        return cells
    bare = pc.ascii_trim(cells.cast(pa.large_string()), "[] \t\r\n")
    bare = pc.if_else(is_blank(bare, missing), None, bare)
    pieces = pc.ascii_split_whitespace(pc.replace_substring(bare, ",", " "))
    try:
        return pieces.cast(pa.large_list(pa.float64()))
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(pieces.flatten(), f"(?i)^({NUMBER.pattern}|nan)$")
    is_odd = np.isin(
        np.arange(len(cells)), pc.list_parent_indices(pieces).filter(pc.invert(is_number))
    )
    values = pc.if_else(is_odd, None, pieces).cast(pa.large_list(pa.float64()))
    sizes = pa.array(np.full(len(cells), -1), mask=~is_odd)
    indices = pa.nulls(len(cells), pa.list_(pa.int32()))
    return pa.StructArray.from_arrays([sizes, indices, values], ["size", "indices", "values"])


def _lengths(lists: pa.Array) -> Array:
    """0 for null."""
    if not pa.types.is_struct(lists.type):
        return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)
    sizes, values = (pc.struct_field(lists, part) for part in ("size", "values"))
    return np.where(sizes.is_valid(), sizes.fill_null(0), _lengths(values))


def _as_matrix(lists: pa.Array, size: int) -> Array:
    """For cells that all have this size."""
    if not pa.types.is_struct(lists.type):
        return np.asarray(lists.flatten().cast(pa.float32(), safe=False)).reshape(-1, size)
    sizes, indices, values = (pc.struct_field(lists, n) for n in ("size", "indices", "values"))
    points, is_sparse = np.zeros((len(lists), size), np.float32), np.asarray(sizes.is_valid())
    points[~is_sparse] = _as_matrix(values.filter(~is_sparse), size)
    indices, values = indices.filter(is_sparse), values.filter(is_sparse)
    rows = np.repeat(np.flatnonzero(is_sparse), _lengths(indices))
    points[rows, np.asarray(indices.flatten())] = values.flatten()
    return points
