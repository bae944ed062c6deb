"""The choice of columns as people read it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sparkproto.auto.columns.choice import ColumnChoice
from sparkproto.columns.kinds import Kind, all_kinds
from sparkproto.columns.table_encoding import ColumnWeight
from sparkproto.core.cells.levels import Levels
from sparkproto.core.messages import Reason, listing
from sparkproto.io.table import Column, Table


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `AutoClustering.inspect` returns."""

    table: Table
    choice: ColumnChoice
    levels: Mapping[str, Levels]  #: of the categories in use

    @cached_property
    def kinds(self) -> dict[str, Kind]:
        """Of the columns in use."""
        names = (column.name for column in self.choice.used)
        return all_kinds(names, self.levels, self.choice.kinds)

    @property
    def columns(self) -> pd.DataFrame:
        return columns_table(self.roles())

    def roles(self, weights: Mapping[str, ColumnWeight] | None = None) -> dict[str, list[Any]]:
        """As JSON: each column's role, its kind, its weight, and any `Reason` to leave it out."""
        choice = self.choice
        given = {name: ColumnWeight(weight, "given") for name, weight in choice.weights.items()}
        weights = given | dict(weights or {})
        kinds = {n: kind.spec for n, kind in self.kinds.items() if not kind.is_amount}
        kinds |= choice.scales
        used = {c.name: "clustered" for c in choice.clustered}
        used |= {c.name: "explained" for c in choice.explained}
        used |= dict.fromkeys(choice.texts, "explained")
        used |= {choice.weight.name: "weight"} if choice.weight else {}
        return {
            c.name: [
                used.get(c.name, "left out"),
                kinds.get(c.name, c.stores),
                weights.get(c.name),
                choice.left_out.get(c.name),
            ]
            for c in self.table.contents().columns
        }

    def overview(self) -> list[str]:
        def named(columns: Sequence[Column]) -> str:
            return listing([column.name for column in columns], 40)

        choice, rows = self.choice, self.table.contents().rows
        lists = {
            f"{rows:,} rows. Columns to cluster on": choice.clustered,
            "Taken as categories": [c for c in choice.used if self.kinds[c.name].is_nominal],
            "Ranked only": choice.explained,
            "Weight": [choice.weight] if choice.weight else [],
        }
        by_reason = defaultdict(list)
        for name, why in choice.left_out.items():
            by_reason[str(why)].append(name)
        lines = [f"{label}: {named(columns)}" for label, columns in lists.items() if columns]
        lines += [f"Taken as {kind.spec}: {name}" for name, kind in choice.kinds.items()]
        lines += [f"Named by its words: {name}" for name in choice.texts]
        return lines + [
            f"Left out ({why}): {listing(names, 40)}" for why, names in by_reason.items()
        ]

    def lines(self) -> list[str]:
        """The overview, the range of each number in use, and the levels of each category."""
        choice, lines, rows = self.choice, self.overview(), self.table.contents().rows
        numbers = [
            c for c in choice.used if self.kinds[c.name].is_amount and c.name != choice.packed
        ]
        width = max(len(name) for name in ["column", *(column.name for column in choice.used)])
        if numbers:
            lines += [
                "",
                f"{'column':<{width}} {'missing':>9} {'least':>12} {'mean':>12} {'most':>12}",
            ]
        for column in numbers:
            found = column.numbers
            values = " ".join(
                f"{v:12.7g}" for v in (found.low, found.total / found.count, found.high)
            )
            lines.append(f"{column.name:<{width}} {rows - found.count:9,} {values}")
        lines += ["", f"{'column':<{width}} levels"] if self.levels else []
        for name, levels in self.levels.items():
            shares = [
                f"{n} {share:.0%}" for n, share in zip(levels.names, levels.shares, strict=True)
            ]
            lines.append(f"{name:<{width}} {listing(shares, 8)}")
        return lines

    def __repr__(self) -> str:
        return "\n".join(self.lines())


def columns_table(roles: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    rows = []
    for role, kind, *weighed, why in roles.values():
        weight, code = weighed[0] if any(weighed) else (float(role == "clustered"), None)
        why = why or (code and [code])
        rows.append((role, kind, str(Reason(*why)) if why else "", weight))
    return pd.DataFrame(rows, pd.Index(roles, name="column"), ["role", "kind", "reason", "weight"])
