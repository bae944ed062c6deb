"""The kinds of column, one in each file, and their registry."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparkproto.columns.kinds.base import Kind
from sparkproto.columns.kinds.category import Category
from sparkproto.columns.kinds.counts import Counts
from sparkproto.columns.kinds.cycle import Cycle
from sparkproto.columns.kinds.date import Date
from sparkproto.columns.kinds.duration import Duration
from sparkproto.columns.kinds.embedding import Embedding
from sparkproto.columns.kinds.number import Linear, Log, Number
from sparkproto.columns.kinds.order import Order
from sparkproto.columns.kinds.place import Latitude, Longitude
from sparkproto.columns.kinds.tags import Tags
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import (
    LevelCount,
    Levels,
)
from sparkproto.core.messages import option

#: Of the kinds that a column's spellings show, the first counts; of those at first look, the last.
KINDS: list[type[Kind]] = [
    Number,
    Category,
    Order,
    Tags,
    Date,
    Cycle,
    Latitude,
    Longitude,
    Duration,
    Embedding,
    Counts,
    Log,
    Linear,
]


def listed() -> str:
    """All the kinds, as a user declares them."""
    *first, last = (kind.name + kind.example for kind in KINDS)
    return f"{', '.join(first)} or {last}"


def _named(name: str) -> type[Kind] | None:
    return {kind.name: kind for kind in KINDS}.get(name)


def declared(spec: str) -> Kind:
    word, _, detail = spec.partition(":")
    named = _named(word.strip().lower())
    if not named or not (kind := named.declared(detail)):
        raise ValueError(f"the kinds are {listed()}")
    return kind


def from_json(saved: Mapping[str, Any]) -> Kind:
    values: dict[str, Any] = {n: tuple(v) if type(v) is list else v for n, v in saved.items()}
    if not (kind := _named(values.pop("kind"))):
        raise ValueError(f"the model has a {saved['kind']} column; upgrade sparkproto to load it")
    return kind(**values)


class Declared(NamedTuple):
    """Columns by how they are learnt: numbers are scaled together, and levels are counted."""

    numbers: dict[str, Number]
    categories: list[str]
    others: dict[str, Kind]

    @classmethod
    def of(cls, specs: Mapping[str, str]) -> Declared:
        found = cls({}, [], {})
        for name, spec in specs.items():
            declared(spec).enlist(name, found)
        return found


def all_kinds(
    names: Iterable[str], levels: Mapping[str, Levels], others: Mapping[str, Kind]
) -> dict[str, Kind]:
    """A column that is in neither mapping is a number."""
    known = {name: Category(own) for name, own in levels.items()} | dict(others)
    return {name: known.get(name, Number()) for name in names}


def settled(kind: Kind, name: str, count: LevelCount) -> Kind:
    """With what the column's spellings show. One that does not fit the kind raises."""
    kind, texts = replace(kind, missing=count.missing).settled(name, count), [*count.listed]
    if (is_misfit := np.isinf(kind.read(texts))).any():
        text = texts[is_misfit.argmax()]
        raise ValueError(
            f"{kind.misfit(name, text)}; correct it, or read it as missing with "
            f"{option('missingValues', [text])}"
        )
    return kind


def partners(kinds: Mapping[str, Kind]) -> dict[str, str]:
    """The other column of each pair, such as a latitude's longitude. They pair up in order."""
    by_kind = defaultdict[str | None, list[str]](list)
    for name, kind in kinds.items():
        by_kind[kind.name].append(name)
    return {
        name: other
        for kind in {type(kind) for kind in kinds.values()}
        for name, other in zip(by_kind[kind.name], by_kind[kind.partner], strict=False)
    }


def values_in(block: Block, kinds: Mapping[str, Kind]) -> dict[str, Array]:
    """By column, what was read of it. `kinds` has all the block's columns, in order."""
    return {name: kind.values_in(block, at) for at, (name, kind) in enumerate(kinds.items())}


def coordinates_of(kinds: Mapping[str, Kind], values: Mapping[str, Array]) -> dict[str, Array]:
    """By column, (n, parts) from its (n,) values."""
    for name, kind in kinds.items():
        kind.check(name, values[name])
    other = {name: values[partner] for name, partner in partners(kinds).items()}
    return {name: kind.coordinates(values[name], other.get(name)) for name, kind in kinds.items()}


def values_of(kinds: Mapping[str, Kind], points: Mapping[str, Array]) -> dict[str, Array]:
    """By column, (n,) values from means or medians of its coordinates."""
    other = {name: points[partner] for name, partner in partners(kinds).items()}
    return {name: kind.value_of(points[name], other.get(name)) for name, kind in kinds.items()}
