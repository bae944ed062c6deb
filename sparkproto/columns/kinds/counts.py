"""A map from keys to counts or amounts, such as visits by page. A row is its mix of the keys.

The coordinates are the roots of the shares, whose distance is Hellinger's. The total does not
count, and a key that most rows have much of does not drown the others.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.columns.kinds.base import Glimpse, Kind, RuleTerm
from sparkproto.columns.kinds.embedding import ManyNumbers
from sparkproto.columns.kinds.tags import literal, recurring
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import POOLED
from sparkproto.core.cells.numbers import MISSING, as_doubles, is_text
from sparkproto.core.cells.types import TEXT, Sort, sort_of
from sparkproto.core.messages import option
from sparkproto.core.sql import SPARK

_MOST_KEYS = 500  #: Each is a feature, a measure of drift and a candidate for a rule.
_SHOWN_KEYS = 3  #: of a center, which fit in a cell of the report


@dataclass(frozen=True)
class Counts(ManyNumbers):
    name = "counts"
    sorts = TEXT | {"map", "struct", "empty"}
    blank = 0.0
    keys: tuple[str, ...] = ()  #: the common ones; all the others count as one more
    has_whole_keys: bool = False  #: integers, which a rule writes without quotes

    @property
    def entries(self) -> int:
        return len(self.keys) + 1

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        return {name: cls() for name, column in columns.items() if _holds_counts(column)}

    def undoing(self, name: str, is_text: bool) -> str:
        return option("excludeCols")

    def settled_on(self, name: str, cells: pa.Array, weights: Array, is_named: bool) -> Kind:
        rows, keys, amounts = _pairs(cells)
        if (amounts < 0).any() or np.isinf(amounts).any():
            raise ValueError(self._refusal(name))
        has_some, texts = amounts > 0, keys.cast(pa.string())
        common = recurring(name, texts.filter(has_some), rows[has_some], weights, _MOST_KEYS)
        is_whole = pa.types.is_integer(keys.type)
        return replace(self, column=name, keys=tuple(sorted(common)), has_whole_keys=is_whole)

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        """(n, keys + 1) the shares. A map that counts nothing is missing."""
        rows, keys, amounts = _pairs(cells)
        is_invalid = (amounts < 0) | np.isinf(amounts)
        if is_invalid.any() and not skips:
            raise ValueError(self._refusal(name))
        places = pc.index_in(keys.cast(pa.string()), value_set=pa.array(self.keys, pa.string()))
        places = rows * self.entries + np.asarray(places.fill_null(len(self.keys)))
        sums = np.bincount(places, np.where(is_invalid, 0, amounts), len(cells) * self.entries)
        sums = sums.reshape(-1, self.entries)
        totals = sums.sum(axis=1, keepdims=True)
        shares = sums / np.where(totals > 0, totals, np.nan)
        shares[rows[is_invalid]] = np.inf
        return shares

    @staticmethod
    def _refusal(name: str) -> str:
        return f"column {name!r} holds what is no map of counts from 0 up; correct or drop it"

    @property
    def parts(self) -> list[str]:
        return [f"={key}" for key in (*self.keys, POOLED)]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return np.sqrt(values)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        return points**2 / np.maximum((points**2).sum(axis=1, keepdims=True), 1e-300)

    def shown(self, value: Any) -> str:
        first = np.argsort(-value[:-1], kind="stable")[:_SHOWN_KEYS]
        return ", ".join(f"{self.keys[at]} {value[at]:.0%}" for at in first if value[at] >= 0.005)

    def trait(self, name: str, value: Any, own: Array, rest: Array) -> tuple[str, str]:
        best = int((own - rest)[:-1].argmax())
        return f"{name} rich in {self.keys[best]}", f"about {value[best]:.0%}"

    @property
    def measures(self) -> int:
        return len(self.keys)

    def measure(self, values: Array, part: int) -> Array:
        return values[:, part]

    def measure_name(self, name: str, part: int) -> str:
        return f"{self.keys[part]}'s share of {name}"

    def edge_shown(self, edge: float) -> str:
        return f"{100 * edge:.3g}%"

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        return [(f"{self.keys[part]} {label}", bins) for label, bins in super().ranges(part, edges)]

    def has_rules(self, sort: Sort) -> bool:
        return sort == "map"

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm:
        key = self.keys[part] if self.has_whole_keys else SPARK.text(self.keys[part])
        total = f"aggregate(map_values({column}), 0D, (sum, n) -> sum + coalesce(n, 0))"
        return RuleTerm(f"coalesce(try_divide(try_element_at({column}, {key}), {total}), 0)")


def _holds_counts(column: Glimpse) -> bool:
    if column.sort == "map":
        return True
    if column.sort == "struct":  # Dicts that all have the same keys may as well be records.
        fields = [field.type for field in column.cells.type]
        return len(fields) > 1 and all(map(pa.types.is_integer, fields))
    if not column.examples or not all(text.startswith("{") for text in column.examples):
        return False
    return not np.isinf(_pairs(column.cells.drop_null()[:100])[2]).any()


def _pairs(cells: pa.Array) -> tuple[Array, pa.Array, Array]:
    """Each entry's row, key and amount. The amount is infinite if it is no number."""
    if is_text(cells):
        maps = map(_parsed, cells.to_pylist())
        found = [
            (row, str(k), n)
            for row, own in enumerate(maps)
            for k, n in own.items()
            if n is not None
        ]
        places, texts, amounts = zip(*found, strict=True) if found else ((), (), ())
        numbers = [n if isinstance(n, int | float) else np.inf for n in amounts]
        return np.array(places, np.int64), pa.array(texts, pa.string()), np.array(numbers, float)
    if sort_of(cells.type) in ("null", "empty"):
        return _pairs(pa.array([], pa.string()))
    if pa.types.is_struct(cells.type):  # As Arrow holds dicts that all have the same keys.
        names, rows = pa.array([field.name for field in cells.type]), np.arange(len(cells))
        keys = names.take(np.arange(len(names)).repeat(len(rows)))
        return np.tile(rows, len(names)), keys, np.concatenate([*map(_amounts, cells.flatten())])
    if pa.types.is_map(cells.type):
        cells = cells.cast(pa.list_(pa.struct([cells.type.key_field, cells.type.item_field])))
    keys, values = cells.flatten().flatten()
    rows = np.repeat(np.arange(len(cells)), cells.value_lengths().fill_null(0))
    return rows, keys, _amounts(values)


def _amounts(values: pa.Array) -> Array:
    if sort_of(values.type) not in ("null", "number", "boolean"):
        return np.where(values.is_valid(), np.inf, 0.0)
    amounts = np.asarray(as_doubles(values))
    return np.where(np.isnan(amounts), 0.0, amounts)


def _parsed(text: str | None) -> Mapping[Any, Any]:
    """A map as JSON or Python writes it, or as pandas writes the entries that Arrow gave it."""
    if text is None or text.strip() in MISSING:
        return {}
    found = literal(re.sub(r"}\s+{", "}, {", text))  # NumPy writes a list without commas.
    with suppress(ValueError, TypeError, KeyError):
        if isinstance(found, list):
            found = dict((e["key"], e["value"]) if isinstance(e, dict) else e for e in found)
    return found if isinstance(found, dict) else {"": np.inf}
