"""The columns that the user names, and those that are neither plain numbers nor categories."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparkproto.auto.columns.identifiers import holds_dates, words_of
from sparkproto.columns.kinds.evidence import settled
from sparkproto.columns.kinds.kinds import (
    Angle,
    Cycle,
    Date,
    Kind,
    Latitude,
    Longitude,
    Order,
    Tags,
    coordinates_of,
)
from sparkproto.core.cells.levels import LevelCount, spelled
from sparkproto.core.cells.names import folded_name, places_of
from sparkproto.core.cells.numbers import MISSING
from sparkproto.core.cells.times import is_clock
from sparkproto.core.messages import ReadingWarning, listing, option, warn
from sparkproto.io.table import Column, Table
from sparkproto.spark.reading.frames import is_pandas

_NAMES = {Latitude: ("lat", "latitude"), Longitude: ("lon", "long", "lng", "longitude")}


def find(columns: Sequence[Column], name: str, role: str) -> Column:
    """By the exact name, or else by the only one that differs in case, spaces or underscores."""
    names = [column.name for column in columns]
    if len(places := places_of(name, names)) == 1:
        return columns[places[0]]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing(names, 12)}"
    raise ValueError(f"{role} {name!r} is not in the table; {hint}")


def find_all(columns: Sequence[Column], typed: Sequence[str], param: str) -> list[Column]:
    """Each item is one name, or else several with commas between."""
    known = {folded_name(column.name) for column in columns}
    names = [
        n
        for item in typed
        for n in ([item] if folded_name(item) in known else map(str.strip, item.split(",")))
    ]
    found = (find(columns, name, option(param)) for name in names if name.strip())
    return list({column.name: column for column in found}.values())


def orders_of(data: Any) -> dict[str, Kind]:
    """The orders that a pandas frame declares by its types."""
    types = data.dtypes.items() if is_pandas(data) else ()
    return {
        str(name): Order(tuple(map(spelled, own.categories)))
        for name, own in types
        if getattr(own, "ordered", False) and len(own.categories) > 2
    }


def kinds_shown(columns: Sequence[Column], named: Collection[str]) -> dict[str, Kind]:
    """What the first look at the columns shows. Dates and times count only if they are `named`."""
    found: dict[str, Kind] = {}
    for column in columns:
        if column.name in named and (
            column.is_date or (column.kind == "text" and holds_dates(column))
        ):
            words = column.survey.point.words
            found[column.name] = Cycle(24) if words and all(map(is_clock, words)) else Date()
        for kind in (kind for kind in _NAMES if _has_degrees(column, kind())):
            found[column.name] = kind()
    # For bare numbers, the evidence is a pair of names with values in their ranges.
    north, east = (
        [c.name for c in columns if type(found.get(c.name)) is kind or _is_named(c, kind)]
        for kind in _NAMES
    )
    if len(north) == len(east):
        found |= dict.fromkeys(north, Latitude()) | dict.fromkeys(east, Longitude())
    return found


def _has_degrees(column: Column, kind: Angle) -> bool:
    """Such as "2.00° N"."""
    if column.kind == "number":
        examples = [f"1{column.unit}"] if column.unit and not column.problem else []
    else:
        examples = [*column.survey.point.words]
    has_side = all(
        re.search(f"°.*[{kind.sides}]$|^[{kind.sides}].*°", text.lower()) for text in examples
    )
    return bool(examples) and has_side and bool(np.isfinite(kind.read(examples)).all())


def _is_named(column: Column, kind: type[Angle]) -> bool:
    words, numbers = words_of(column.name), column.numbers
    is_plain = column.kind == "number" and not column.problem and column.unit in (None, "°")
    is_within = max(-numbers.low, numbers.high) <= kind.limit
    last = [word for word in words if word not in ("deg", "degrees", "dd")][-1:]
    return (
        is_plain and is_within and (words[0] == kind.name or not {*last}.isdisjoint(_NAMES[kind]))
    )


def is_spelt(column: Column, kind: Kind) -> bool:
    """Whether the column's spellings have to be looked at. Lists have none, and raise."""
    if column.kind == "other" and not column.is_date:
        raise ValueError(
            f"column {column.name!r} cannot be read as {kind.spec}, as it holds neither text nor "
            "numbers; join a list into one text first, as in 'action|crime'"
        )
    is_number = column.kind == "number" and not column.problem and not column.unit
    return not column.is_date and not (kind.takes_numbers and is_number)


def settle(table: Table, column: Column, kind: Kind, count: LevelCount | None) -> Kind:
    """With what the spellings show, if they were counted. A cell that does not fit raises."""
    missing = (*MISSING, *table.options.missing)
    if count is None:
        if isinstance(kind, Angle):
            ends = np.array([column.numbers.low, column.numbers.high])
            coordinates_of({column.name: kind}, {column.name: ends})
        if isinstance(kind, Cycle):
            kind = replace(kind, is_written=column.is_date)
        return replace(kind, missing=missing)
    return settled(
        kind, column.name, count if isinstance(kind, Order | Tags) else count.without(missing)
    )


def note_kinds(guessed: Mapping[str, Kind], columns: Sequence[Column]) -> None:
    for column in (column for column in columns if column.name in guessed):
        name, kind = column.name, guessed[column.name]
        plain = "number" if column.kind == "number" else "category"
        is_degrees = isinstance(kind, Angle) and plain == "category"
        way = option("excludeCols") if is_degrees else option("kinds", {name: plain})
        if not column.is_date:
            warn(ReadingWarning, f"{name!r} was read as {kind.spec}; {way} changes that")
