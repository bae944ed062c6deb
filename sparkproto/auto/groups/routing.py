"""Finding each row's group by its key, and sending it to that group's kernel. Runs on executors."""

from __future__ import annotations

import pickle
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import SPACES, spelled
from sparkproto.core.cells.times import days
from sparkproto.core.cells.types import (
    DATES,
    FLAGS,
    NUMBER,
    Holds,
    Sort,
    sort_of,
    sorts_for,
    unconvertible,
)
from sparkproto.core.messages import (
    LeftOutWarning,
    UnseenLevelWarning,
    collected,
    counted,
    muted,
    warn,
)
from sparkproto.spark.reading.held import HeldRows, as_arrow
from sparkproto.spark.row_results import run_kernel

#: The spelling of each key column's value, so that 1, 1.0 and "1" agree. Null and NaN are empty.
Key: TypeAlias = tuple[str, ...]


_TIME = re.compile(r"\d{4}-\d\d-\d\d([t ]\d.*)?", re.IGNORECASE)


_BUFFER_BYTES = 64 << 20  #: of batches that a task joins, well within a function's memory


class Group(NamedTuple):
    values: tuple[Any, ...]  #: of the key columns
    rows: Array  #: their places, ascending

    @property
    def key(self) -> Key:
        return key_of(self.values)


def spelled_key(value: Any) -> str:
    """A time is read by the wall clock, as Spark gives it a zone that pandas does not."""
    if isinstance(value, np.datetime64) and value.dtype != "M8[D]":
        value = value.astype("M8[us]")  # Finer ones would become integers.
    if isinstance(value, Decimal) and value.is_finite() and Decimal(spelled(value)) != value:
        return f"{value:f}".rstrip("0")  # A fraction with more digits than a double has.
    value = value.item() if isinstance(value, np.generic) else value
    return spelled(value.replace(tzinfo=None) if isinstance(value, datetime) else value)


def key_of(values: Iterable[Any]) -> Key:
    return tuple(map(spelled_key, values))


def key_cells(cells: pa.Array, name: str) -> pa.Array:
    """A key column as a fit parts it. Space around a text makes no group, as a file loses it."""
    if not _is_plain(cells.type):
        raise ValueError(f"groupCols {name!r} must hold plain values, but is {cells.type}")
    return pc.utf8_trim(cells, SPACES) if sort_of(cells.type) == "text" else cells


def _is_plain(kind: pa.DataType) -> bool:
    return not pa.types.is_nested(kind) and not isinstance(kind, pa.BaseExtensionType)


def groups_in(columns: Sequence[pa.Array]) -> list[Group]:
    codes, known = np.zeros(len(columns[0]), np.int64), list[tuple[list[Any], Array]]()
    for column in columns:
        column = column.cast(pa.string()) if pa.types.is_null(column.type) else column
        distinct = pc.unique(column)
        values = [value if spelled(value) else None for value in distinct.to_pylist()]
        first: dict[str, int] = {}
        same = np.array(
            [first.setdefault(key, at) for at, key in enumerate(key_of(values))], np.int64
        )
        places = same[np.asarray(pc.index_in(column, value_set=distinct), np.intp)]
        codes = np.unique(codes * len(values) + places, return_inverse=True)[1] if known else places
        known.append((values, places))
    order = codes.argsort(kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
    return [
        Group(tuple(values[places[rows[0]]] for values, places in known), rows) for rows in runs
    ]


def runs_of(
    batches: Iterable[pa.RecordBatch], keys: int, shown: Mapping[Key, tuple[Any, ...]]
) -> Iterator[tuple[tuple[Any, ...], pa.Table]]:
    """Each group's key and rows, from batches that are sorted by their last `keys` columns.

    Under a collation a group has several spellings, which lie mixed. Each is `shown` as one.
    """
    held: list[pa.RecordBatch] = []
    last = Group((), np.empty(0))
    for batch in batches:
        rest = batch.select(range(batch.num_columns - keys))
        for group in sorted(groups_in(batch.columns[-keys:]), key=lambda group: group.rows[0]):
            group = group._replace(values=shown.get(group.key, group.values))
            if held and group.key != last.key:
                yield last.values, pa.Table.from_batches(held)
                held = []
            start, count = group.rows[0], len(group.rows)
            is_run = group.rows[-1] == start + count - 1
            held.append(rest.slice(start, count) if is_run else rest.take(group.rows))
            last = group
    if held:
        yield last.values, pa.Table.from_batches(held)


class KeyType(NamedTuple):
    """What a key column was at the fit."""

    sort: Sort
    holds: Holds
    zone: str | None = None  #: as a `Kind` has it
    ignores_case: bool = False  #: by its collation in Spark

    def require_readable(self, name: str, sort: Sort, given: object) -> None:
        is_time = self.sort in ("date", "timestamp", "instant")
        sorts = DATES if is_time else sorts_for(self.holds)
        if sort != self.sort and sort not in sorts:
            fitted = "timestamp" if self.sort == "instant" else self.sort
            raise unconvertible(name, given, f"the groups' {fitted} keys")

    def spelling(self, value: Any) -> str:
        is_instant = isinstance(value, datetime) and value.tzinfo is not None
        return value.isoformat(" ") if is_instant and self.zone else spelled_key(value)

    def meanings(self, spellings: Iterable[str]) -> list[Hashable]:
        """What the spellings of one value in all types have in common."""
        texts = [text.strip(SPACES) for text in spellings]
        times = [text for text in dict.fromkeys(texts) if _TIME.fullmatch(text)]
        found = days(times, "", self.zone).tolist() if times else []
        dated = {text: ("day", n) for text, n in zip(times, found, strict=True) if not np.isnan(n)}
        return [dated.get(text) or self._meaning(text) for text in texts]

    def is_another_text(self, fitted: str, given: Any) -> bool:
        """As text, "1.10" is not "1.1". Only a number has lost the difference."""
        if self.sort != "text" or not isinstance(given, str):
            return False
        own, other = fitted.lower(), given.strip(SPACES).lower()
        return own != other and not _TIME.fullmatch(own)

    def _meaning(self, text: str) -> Hashable:
        if (lowered := text.lower()) in FLAGS:
            return FLAGS[lowered]
        if NUMBER.fullmatch(lowered):
            return _without_widening(Decimal(text))
        return lowered if self.ignores_case else text


def _without_widening(number: Decimal) -> Decimal:
    """The float 0.1 is spelt as the double 0.10000000149011612."""
    if abs(number) < 2**23 and number == Decimal(repr(float(single := np.float32(number)))):
        return Decimal(str(single))
    return number


@dataclass(frozen=True)
class GroupFinder:
    #: By each key as the fit's rows spelt it, that of its group. They differ under a collation.
    known: Mapping[Key, Key]
    types: Sequence[KeyType] | None  #: formats 1 to 3 did not store them
    _by_meaning: dict[Hashable, list[Key]] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> Any:
        return GroupFinder, (self.known, self.types)

    def find(self, keys: Sequence[Sequence[Any]]) -> list[Key | None]:
        """Each key's group, or None if it has none or could be that of several."""
        if self.types is None:
            return [self.known.get(_as_in_format_3(key)) for key in keys]
        spelt = [tuple(map(KeyType.spelling, self.types, key)) for key in keys]
        found = [self.known.get(key) for key in spelt]
        if others := [at for at, group in enumerate(found) if group is None]:
            for at, meaning in zip(others, self._meanings([spelt[n] for n in others]), strict=True):
                found[at] = self._closest(self._meaning_the_same(meaning), keys[at], spelt[at])
        return found

    def _meanings(self, keys: Sequence[Key]) -> Iterable[Hashable]:
        return zip(*map(KeyType.meanings, self.types or (), zip(*keys, strict=True)), strict=True)

    def _meaning_the_same(self, meaning: Hashable) -> list[Key]:
        if not self._by_meaning:
            index = defaultdict(list)
            for key, own in zip(self.known, self._meanings([*self.known]), strict=True):
                index[own].append(key)
            self._by_meaning.update(index)
        return self._by_meaning.get(meaning, [])

    def _closest(self, candidates: Iterable[Key], given: Sequence[Any], spelt: Key) -> Key | None:
        """The group whose key is spelt like the given one in the most columns."""
        by_likeness = defaultdict(set)
        for key in candidates:
            if not any(map(KeyType.is_another_text, self.types or (), key, given)):
                by_likeness[sum(map(str.__eq__, key, spelt))].add(self.known[key])
        best = by_likeness[max(by_likeness, default=0)]
        return best.pop() if len(best) == 1 else None


def _as_in_format_3(key: Sequence[Any]) -> Key:
    return key_of(float(value) if isinstance(value, Decimal) else value for value in key)


@dataclass(frozen=True)
class Router:
    keys: Sequence[str]
    inputs: Sequence[str]  #: the columns that any group reads
    #: Each group's layout, whether it skips invalid rows, and its kernel, pickled by this process's
    #: driver. A task opens only those whose rows it meets.
    steps: Mapping[Key, bytes]
    finder: GroupFinder
    warns: bool = True  #: of the rows that have no model
    _opened: dict[Key, Any] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> Any:
        return Router, (self.keys, self.inputs, self.steps, self.finder, self.warns)

    def each(self, rows: HeldRows) -> Iterator[tuple[dict[str, Array], Array]]:
        """For each group that has a model: its kernel's results, and the places of their rows."""
        groups = groups_in([self._key_cells(rows, at) for at in range(len(self.keys))])
        keys = self.served([(group.values, len(group.rows)) for group in groups])
        columns = [_indexable(rows.find(name, "featuresCols")) for name in self.inputs]
        notes: list[str] = []
        for group, key in zip(groups, keys, strict=True):
            if key is None:
                continue
            if key not in self._opened:
                self._opened[key] = pickle.loads(self.steps[key])
            layout, skip_invalid, kernel = self._opened[key]
            own = [
                c.take(group.rows) if isinstance(c, pa.Array) else c[group.rows] for c in columns
            ]
            # One warning of unseen levels stands for those of all the groups.
            with collected(notes), muted(UnseenLevelWarning) if notes else nullcontext():
                batch = HeldRows(self.inputs, own.__getitem__, len(group.rows)).batch(layout)
            found, kept = run_kernel(batch, layout, skip_invalid, False, kernel)
            yield found, group.rows[kept]

    def served(self, counts: Sequence[tuple[Sequence[Any], int]]) -> list[Key | None]:
        """For each key with its number of rows, the group whose model it takes, if any."""
        found = self.finder.find([values for values, _ in counts])
        found = [key if key in self.steps else None for key in found]
        lacking = [own for own, key in zip(counts, found, strict=True) if key is None]
        if lacking and self.warns:
            commonest = key_of(max(lacking, key=lambda own: own[1])[0])
            shown = ", ".join(map("{} = {!r}".format, self.keys, commonest))
            warn(
                LeftOutWarning,
                f"{sum(rows for _, rows in lacking):,} of "
                f"{counted(sum(rows for _, rows in counts), 'row')} got no cluster, for want of a "
                f"model for the key; the commonest such key is {shown}",
            )
        return found

    def _key_cells(self, rows: HeldRows, at: int) -> pa.Array:
        name, cells = self.keys[at], as_arrow(rows.find(self.keys[at], "groupCols"))
        if self.finder.types is None or cells.null_count == len(cells):
            return cells
        fitted, sort = self.finder.types[at], sort_of(cells.type)
        fitted.require_readable(name, sort, cells.type)
        if sort == "instant" and fitted.zone:  # Another zone's clocks may show two of them alike.
            return cells.cast(pa.timestamp(cells.type.unit, "UTC"))
        return key_cells(cells, name)

    def in_arrow(self, rows: HeldRows, kind: pa.DataType) -> pa.Array:
        """A struct of the results, with null fields for a row that has none."""
        parts, places = list(self.each(rows)), np.full(rows.count, -1)
        served = np.concatenate([np.empty(0, np.intp), *(own for _, own in parts)])
        places[served] = np.arange(len(served))
        fields = []
        for wanted in kind:
            values = [found[wanted.name] for found, _ in parts]
            flat = pa.array(np.concatenate([own.ravel() for own in values]) if values else [])
            if pa.types.is_list(wanted.type):
                lengths = np.array([own.shape[1] for own in values for _ in own], np.int32)
                flat = pa.ListArray.from_arrays(np.r_[0, lengths.cumsum()].astype(np.int32), flat)
            fields.append(flat.cast(wanted.type).take(pa.array(places, mask=places < 0)))
        return pa.StructArray.from_arrays(fields, fields=list(kind))

    def in_batches(
        self, batches: Iterable[Sequence[pa.Array]], kind: pa.DataType
    ) -> Iterator[pa.Array]:
        """Batches of the keys and inputs are joined, so that a group is met with more rows."""
        names, held, size = list(dict.fromkeys([*self.keys, *self.inputs])), list[pa.Array](), 0
        for arrays in batches:
            held.append(pa.record_batch(list(arrays), names))
            size += held[-1].nbytes
            # Through pandas, a column's type may differ from batch to batch.
            if size > _BUFFER_BYTES or held[-1].schema != held[0].schema:
                yield from self._joined(held[:-1], kind)
                held, size = held[-1:], held[-1].nbytes
        yield from self._joined(held, kind)

    def _joined(self, batches: list[pa.RecordBatch], kind: pa.DataType) -> Iterator[pa.Array]:
        if batches:
            results, start = self.in_arrow(HeldRows.of(pa.Table.from_batches(batches)), kind), 0
            for batch in batches:
                yield results.slice(start, len(batch))
                start += len(batch)


def _indexable(column: Any) -> Any:
    """Plain numbers become a NumPy array, which is the quickest to take a few rows from."""
    if sparse.issparse(column) or getattr(column, "ndim", 1) == 2:
        return column
    column = as_arrow(column)
    return np.asarray(column) if column.type == pa.float64() else column
