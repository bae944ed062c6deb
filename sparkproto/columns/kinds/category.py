"""Levels without an order, each with a coordinate that is 1 in its own rows and 0 in the others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkproto.columns.kinds.base import Kind
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import Levels


@dataclass(frozen=True)
class Category(Kind):
    name = "category"
    absent = "missing or unseen"
    is_listed = is_nominal = True
    counted: Levels = field(default_factory=Levels)

    def enlist(self, name: str, columns: Any) -> None:
        columns.categories.append(name)

    @property
    def levels(self) -> Levels:
        return self.counted

    @property
    def parts(self) -> list[str]:
        return [f"={level}" for level in self.counted.names]

    def encode(self, out: Array, values: Array, partner: Array | None, height: float) -> None:
        out[np.arange(len(out)), np.fmax(values, 0).astype(np.intp)] = height
        out[np.isnan(values)] = np.nan

    def shown(self, value: float) -> str:
        return self.counted.names[int(value)]

    def contrasts(self, name: str, values: Array, own: Array, rest: Array) -> list[tuple[str, str]]:
        return [(f"{name} is {self.shown(code)}", "") for code in (own - rest).argmax(axis=1)]

    @property
    def edges(self) -> list[float]:
        return list(range(len(self.counted.names) - 1))

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        return [(level, slice(at, at + 1)) for at, level in enumerate(self.counted.names)]

    @property
    def named_codes(self) -> dict[int, str]:
        """Neither the pool of rare levels nor a box that is not ticked has a name in the rows."""
        own = dict(enumerate(self.counted.own_names))
        return {1: own[1]} if self.counted.is_tick_box else own

    @property
    def unnamed_codes(self) -> list[int]:
        return sorted({*range(len(self.counted.names))} - self.named_codes.keys())

    @property
    def or_unasked(self) -> str:
        return ", or was not asked" if self.counted.question else ""

    def listed_values(self, spellings: Sequence[str]) -> dict[str, float]:
        named, codes = self.named_codes, {text: self.counted.code(text) for text in spellings}
        return {text: code for text, code in codes.items() if code in named}

    def pmml_coordinates(self, apply: Callable[..., Any], x: str) -> list[Any]:
        return [apply("if", apply("equal", x, code), 1, 0) for code in range(len(self.parts))]
