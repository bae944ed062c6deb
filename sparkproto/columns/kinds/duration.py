"""A length of time, in seconds. Like an amount, it is read on a log scale if it has a long tail."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparkproto.columns.balancing import knee_of
from sparkproto.columns.kinds.base import Glimpse, Kind, RuleTerm
from sparkproto.core.arrays import Array
from sparkproto.core.cells.times import DAY
from sparkproto.core.cells.types import TEXT, Sort
from sparkproto.core.messages import option
from sparkproto.core.quantiles import ColumnValues

#: As pandas and Python write it: "3 days 04:05:06", "-1 day, 23:00:00" or "4:05:06".
_WRITTEN = re.compile(r"(?:(-?\d+) days?,? ?)?(?:\+?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?))?")
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNITS = {"days": DAY, "h": 3600, "min": 60}


@dataclass(frozen=True)
class Duration(Kind):
    name = "duration"
    sorts = TEXT | {"duration", "months"}
    scale: str = ""  #: "log" or "linear", if the user has pinned it
    knee: float = 0.0  #: below which the log turns linear; 0 on a linear scale

    @classmethod
    def declared(cls, detail: str) -> Kind | None:
        return cls(detail) if detail in ("", "log", "linear") else None

    @property
    def spec(self) -> str:
        return f"duration:{self.scale}" if self.scale else "duration"

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        """Text needs its days, since "04:05:06" may be a time of day."""
        return {
            name: cls()
            for name, own in columns.items()
            if own.sort in ("duration", "months")
            or (own.examples and all("day" in t and _WRITTEN.fullmatch(t) for t in own.examples))
        }

    def undoing(self, name: str, is_text: bool) -> str:
        return option("excludeCols")

    def settled_on(self, name: str, cells: pa.Array, weights: Array, is_named: bool) -> Kind:
        if len(cells.drop_null().unique()) < 2:
            raise ValueError(
                f"column {name!r} has under two values, so it tells no rows apart; leave it out"
            )
        return self

    def learnt(self, values: Array, weights: Array) -> Kind:
        if self.scale == "linear":
            return self
        distinct, places, rows = np.unique(values, return_inverse=True, return_counts=True)
        column = ColumnValues(distinct, np.bincount(places, weights), rows)
        return replace(self, knee=knee_of(column, is_pinned=self.scale == "log") or 0.0)

    def note(self, name: str) -> str | None:
        if self.scale or not self.knee:
            return None
        way = option("kinds", {name: "duration:linear"})
        return f"read on a log scale, for a long tail: {name!r}; {way} does not"

    def takes_whole(self, sort: Sort) -> bool:
        return sort in ("duration", "months")

    def is_missing(self, spelling: str) -> bool:
        return spelling == "NaT" or super().is_missing(spelling)

    def parse(self, spellings: Sequence[str]) -> Array:
        found = (_WRITTEN.fullmatch(text.strip()) for text in spellings)
        fields = np.array([own.groups("0") if own else ["nan"] * 4 for own in found], float)
        return (fields.reshape(-1, 4) * [DAY, 3600, 60, 1]).sum(axis=1).round(6)

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        if not pa.types.is_duration(cells.type):
            return super().read_cells(name, cells, skips)
        # To the microsecond, which is all that Spark keeps.
        return (np.asarray(cells.cast(pa.int64())) / _TICKS[cells.type.unit]).round(6)

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        if not self.knee:
            return values[:, None]
        return np.copysign(np.log1p(np.abs(values) / self.knee), values).round(12)[:, None]

    def on_line(self, values: Array) -> Array:
        return self.coordinates(values)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        own = points[:, 0]
        return np.copysign(np.expm1(np.abs(own)) * self.knee, own) if self.knee else own

    def shown(self, value: float) -> str:
        unit = next((unit for unit, size in _UNITS.items() if abs(value) >= 2 * size), "s")
        return f"{float(f'{value / _UNITS.get(unit, 1):.3g}'):g} {unit}"

    def as_column(self, values: Array) -> Array:
        return (1000 * values).round().astype("m8[ms]")

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        return f"{'long' if own[0] > rest[0] else 'short'} {name}", f"about {self.shown(value)}"

    def has_rules(self, sort: Sort) -> bool:
        return sort == "duration"

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm:
        def write(seconds: float) -> str:
            return f"INTERVAL '{np.format_float_positional(seconds, 6, trim='-')}' SECOND"

        return RuleTerm(column, write)
