"""Levels in a row, one step apart."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkproto.columns.kinds.base import Kind
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import (
    SqlCell,
)
from sparkproto.core.cells.levels import (
    SPACES,
    LevelCount,
    Levels,
    folded,
)
from sparkproto.core.cells.types import PLAIN

#: Scales from low to high. Words that are joined by a slash have the same place.
_SCALES = (
    "none, very low, low, medium/mid/moderate/middle/med/average/normal, high, very high",
    "very small, small, medium, large/big, very large/extra large",
    "xxs, xs, s, m, l, xl, xxl, xxxl",
    "very poor/very bad, poor/bad, fair/average/ok/neutral, good, very good, excellent",
    "never, rarely/seldom, occasionally, sometimes, often/frequently, usually/very often, always",
    "never, yearly/annually, quarterly, monthly, weekly, daily",
    "none, mild, moderate, severe",
    "not at all, slightly/a little, somewhat/moderately, very/very much/a lot, extremely",
    *(
        f"strongly {no}/very {no}, {no}, somewhat {no}/slightly {no}, "
        f"neutral/neither/undecided/neither {yes} nor {no}, somewhat {yes}/slightly {yes}, {yes}, "
        f"strongly {yes}/very {yes}"
        for no, yes in (
            ("disagree", "agree"),
            ("dissatisfied", "satisfied"),
            ("unlikely", "likely"),
        )
    ),
)
_AMOUNT = r"[$€£]?(\d[\d,]*(?:\.\d+)?k?)"
_BANDS = (
    rf"(?:<=?|≤|under|below|less than|up to) ?{_AMOUNT}",
    rf"{_AMOUNT} ?(?:-|–|to) ?{_AMOUNT}|(\d+)$",
    rf"(?:>=?|≥|over|above|more than) ?{_AMOUNT}|{_AMOUNT} ?(?:\+|(?:or|and) (?:more|over|older))",
)


@dataclass(frozen=True)
class Order(Kind):
    name = "order"
    example = ":low,mid,high"
    takes_words = is_listed = may_be_rating = True
    sorts = PLAIN - {"instant"}
    step = 1.0
    names: tuple[str, ...]

    @classmethod
    def declared(cls, detail: str) -> Kind:
        names = tuple(name.strip(SPACES) for name in detail.split("|" if "|" in detail else ","))
        if not all(names) or not 1 < len({*map(folded, names)}) == len(names):
            raise ValueError(
                "an order lists two different levels or more, as in order:low,mid,high"
            )
        return cls(names)

    @property
    def spec(self) -> str:
        separator = "|" if any("," in name for name in self.names) else ","
        return f"order:{separator.join(self.names)}"

    @classmethod
    def found_in(cls, count: LevelCount) -> Kind | None:
        shown = {folded(text): text.strip(SPACES) for text in reversed([*count.listed])}
        keys = [*shown]
        for places in (*(_places_on(scale, keys) for scale in _SCALES), _band_places(keys)):
            if len(set(places)) == len(keys) and not count.unlisted_spellings:
                ordered = sorted(zip(places, shown.values(), strict=True))
                return cls(tuple(name for _, name in ordered))
        return None

    @cached_property
    def levels(self) -> Levels:
        """A cell is matched as a category's is, and a level that is not listed is missing."""
        return Levels(self.names, missing=tuple(t for t in self.missing if t not in self.names))

    def is_missing(self, spelling: str) -> bool:
        return self.levels.is_missing(spelling)

    def parse(self, spellings: Sequence[str]) -> list[float]:
        return [self.levels.code(text) for text in spellings]

    def read_spelt(self, name: str, spellings: Sequence[str], places: Array, skips: bool) -> Array:
        return self.levels.read_spelt(name, spellings, places, skips)

    def misfit(self, name: str, cell: str) -> str:
        return f"column {name!r} holds {cell[:40]!r}, which is not in its {self.spec}"

    def shown(self, value: float) -> str:
        return self.names[int(np.clip(round(value), 0, len(self.names) - 1))]

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        return f"{'high' if own[0] > rest[0] else 'low'} {name}", f"about {self.shown(value)}"

    def sql(self, cell: SqlCell) -> str:
        return cell.level(self, self.levels)

    def pmml_coordinates(self, apply: Callable[..., Any], x: str) -> list[Any]:
        return [x]


def _places_on(scale: str, keys: Sequence[str]) -> list[float]:
    known = {word: at for at, words in enumerate(scale.split(", ")) for word in words.split("/")}
    return [known[key] for key in (key.replace("_", " ") for key in keys) if key in known]


def _band_places(keys: Sequence[str]) -> list[float]:
    """Where bands such as "under 18", "18-24", "25" and "65+" start, unless they overlap."""
    if all(key.isdigit() for key in keys):
        return []
    bands = []
    for key in keys:
        below, between, above = (re.fullmatch(rf"(?:{band})(?: [a-z]+)?", key) for band in _BANDS)
        if not (found := below or between or above):
            return []
        written = [end.replace(",", "") for end in found.groups() if end]
        ends = [float(end.replace("k", "e3")) for end in written]
        shares_k = written[-1].endswith("k") and not written[0].endswith("k")
        if shares_k and 1000 * ends[0] < ends[-1]:  # as in "10-20k"
            ends[0] *= 1000
        bands.append((-np.inf if below else ends[0], np.inf if above else ends[-1]))
    edges = np.ravel(sorted(bands))
    return [start for start, _ in bands] if (edges[1:] >= edges[:-1]).all() else []
