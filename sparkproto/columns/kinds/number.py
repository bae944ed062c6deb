"""An amount or a measurement. A table's numbers are scaled together; see `Numbers`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from sparkproto.columns.kinds.base import Kind
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import (
    SqlCell,
)
from sparkproto.core.cells.numbers import NumberFormat


@dataclass(frozen=True)
class Number(Kind):
    name = "number"
    takes_numbers = is_amount = may_be_rating = True
    takes_log: ClassVar[bool | None] = None  #: None leaves it to the data
    format: NumberFormat = field(default_factory=NumberFormat)

    @classmethod
    def written(cls, format: NumberFormat) -> Number:
        missing = tuple(format.missing)  # A kind has to be hashable.
        return cls(replace(format, missing=missing), missing=missing)

    def enlist(self, name: str, columns: Any) -> None:
        columns.numbers[name] = self

    def contrasts(
        self, name: str, values: Array, own: Array, rest: Array
    ) -> list[tuple[str, float]]:
        return [
            (f"{'higher' if gap > 0 else 'lower'} {name}", float(f"{value:.3g}"))
            for gap, value in zip((own - rest)[:, 0], values, strict=True)
        ]

    @property
    def takes_plain_text(self) -> bool:
        return self.format.mark == "."

    def sql(self, cell: SqlCell) -> str:
        return self.format.sql(cell)


@dataclass(frozen=True)
class Log(Number):
    name = "log"
    takes_log = True


@dataclass(frozen=True)
class Linear(Number):
    name = "linear"
    takes_log = False
