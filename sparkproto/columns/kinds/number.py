"""An amount or a measurement. A table's numbers are scaled together; see `Numbers`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from sparkproto.columns.kinds.base import Kind
from sparkproto.core.cells.in_sql import (
    SqlCell,
)
from sparkproto.core.cells.numbers import NumberFormat


@dataclass(frozen=True)
class Number(Kind):
    name = "number"
    takes_numbers = True
    format: NumberFormat = field(default_factory=NumberFormat)

    @classmethod
    def written(cls, format: NumberFormat) -> Number:
        return cls(format, missing=tuple(format.missing))

    def enlist(self, name: str, columns: Any) -> None:
        columns.numbers[name] = self

    @property
    def takes_plain_text(self) -> bool:
        return self.format.mark == "."

    def sql(self, cell: SqlCell) -> str:
        return self.format.sql(cell)
