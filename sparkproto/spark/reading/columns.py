"""One adapter for features given as a Vector column, an array column or a list of columns."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.names import unused_name
from sparkproto.core.cells.types import Reader
from sparkproto.spark import session
from sparkproto.spark.reading.decode import Expansion, Layout
from sparkproto.spark.reading.expressions import (
    as_doubles,
    entries_of,
    excerpt,
    filled_sql,
    is_numeric_array,
    is_real,
    is_spelt,
    joined_spellings,
    number,
    packed_features,
    resolve,
    sort_in,
    whole_cells,
)
from sparkproto.spark.reading.frames import metadata_of
from sparkproto.spark.reading.spellings import Coded

SCALES = "sparkproto.scales"  #: a key in a Vector column's metadata


_ATTRIBUTE = "_sparkproto_shortcut"


class Maker(NamedTuple):
    """A transformer's `kernel`, which makes a Vector of the `width` values in `columns`."""

    columns: Columns
    width: int
    kernel: Callable[[Block], Array]

    def reading(self, layout: Layout) -> Expansion:
        return Expansion(layout, self.columns.skip_invalid, self.kernel)


@dataclass(frozen=True)
class Columns:
    """Which of a frame's columns to read."""

    features: str | Sequence[str]  #: one Vector or array column, or a list of numeric columns
    weight: str | None = None
    #: Name in `Block.extras` -> a numeric or numeric array column. Rows with a null are left out.
    extras: Mapping[str, str] = field(default_factory=dict)
    skip_invalid: bool = False
    nonzero: bool = False  #: see `Layout`
    keep_empty: bool = False  #: see `Layout`
    bounded: bool = False  #: see `Layout`
    fitted: Sequence[str] = ()  #: the names of the features that a model was fitted on
    appended: Sequence[str] = ()  #: plain columns that follow the entries of a Vector or array
    #: The plain columns that are read by their levels or kind, or as numbers that may be text.
    coded: Mapping[str, Reader] = field(default_factory=dict)
    made_by: Maker | None = None  #: if `features` is no column, but is computed as rows are read

    def layout(self, width: int = 0) -> Layout:
        """How to read `HeldRows`, where a Vector or array with the `appended` has this `width`."""
        is_packed, maker = isinstance(self.features, str), self.made_by
        plain = tuple(self.appended if is_packed else self.features)
        if not is_packed and width not in (0, len(plain)):
            raise ValueError(f"the model has {width} features, but featuresCols lists {len(plain)}")
        coded = [
            Coded(place - len(plain), name, self.coded[name], self.skip_invalid)
            for place, name in enumerate(plain)
            if name in self.coded
        ]
        return Layout(
            ("array" if maker else "vector") if is_packed else "columns",
            (str(self.features), *plain) if is_packed else plain,
            width=width if is_packed else len(plain),
            weight=self.weight,
            extras=dict(self.extras),
            nonzero=self.nonzero,
            keep_empty=self.keep_empty,
            bounded=self.bounded,
            coded=tuple(column for column in coded if not column.reader.is_wide),
            whole=tuple(column for column in coded if column.reader.is_wide),
            expansion=maker and maker.reading(maker.columns.layout(maker.width)),
        )

    def select(
        self, frame: DataFrame, floats: bool = False, width: int = 0
    ) -> tuple[dict[str, Column], Layout]:
        """The expressions to send to Python, by name, and how to read them there.

        All numbers are cast to doubles, except that with `floats` an array of floats stays one.
        """
        layout = self.layout(width)
        if maker := self.made_by:
            selected, read = maker.columns.select(frame, width=maker.width)
            layout = replace(layout, expansion=maker.reading(read))
        else:
            selected, layout = self._features(frame, layout, floats)
        if self.weight is not None:
            selected["weight"] = number(frame, self.weight, "weightCol")
        for index, name in enumerate(self.extras.values()):
            found, described = resolve(frame, name, "column")
            is_array = is_numeric_array(described.dataType)
            selected[f"extra{index}"] = (
                as_doubles(found) if is_array else number(frame, name, "column")
            )
        return selected, layout

    def _features(
        self, frame: DataFrame, layout: Layout, floats: bool
    ) -> tuple[dict[str, Column], Layout]:
        plain, kind = layout.names[layout.kind != "columns" :], layout.kind
        coded, whole = [], []
        for found in (*layout.coded, *layout.whole):
            if found.reader.is_left_out or not is_spelt(frame, found.name, found.reader):
                continue
            if found.reader.takes_whole(sort_in(frame, found.name)):
                whole.append(found)
            else:
                coded.append(found._replace(is_real=is_real(frame, found.name)))
        # In a list of columns, those that are spelt need no place among the numbers.
        spelt = {found.name for found in coded} if kind == "columns" else set()
        # Spark writes one array without nulls to Arrow in 60% of the time of as many columns.
        filled = (filled_sql(frame, n, self.coded.get(n)) for n in plain if n not in spelt)
        numbers = f"cast(array({', '.join(filled)}) AS array<double>)"
        selected = {"values": F.expr(numbers)} if plain else {}
        if kind != "columns" and plain:
            entries = F.concat(entries_of(frame, layout.names[0]), selected["values"])
            kind, selected = "array", {"values": as_doubles(entries)}
        elif kind != "columns":
            kind, selected = packed_features(frame, layout.names[0], floats)
        if coded:
            zoned = {found.name for found in coded if found.reader.zone}
            selected["spellings"] = joined_spellings(frame, [found.name for found in coded], zoned)
        selected |= {f"cells{at}": whole_cells(frame, own.name) for at, own in enumerate(whole)}
        if self.fitted:
            self.refuse_another_order(frame)
        return selected, replace(layout, kind=kind, coded=tuple(coded), whole=tuple(whole))

    @property
    def inputs(self) -> list[str]:
        """The frame's columns that the features come from."""
        if self.made_by:
            return self.made_by.columns.inputs
        listed = (
            [self.features, *self.appended] if isinstance(self.features, str) else self.features
        )
        return [
            name for name in listed if name not in self.coded or not self.coded[name].is_left_out
        ]

    @property
    def levels(self) -> dict[str, Levels]:
        return {name: reader.levels for name, reader in self.coded.items() if reader.levels}

    def level_counts(self, names: Sequence[str]) -> dict[int, int]:
        """The number of levels of each category, by its place among the features' `names`."""
        levels = self.levels
        return {at: len(levels[name].names) for at, name in enumerate(names) if name in levels}

    def feature_names(self, frame: DataFrame | None, width: int) -> list[str]:
        """From the columns or a Vector's metadata, otherwise `features[0]`, `features[1]`, ..."""
        if not isinstance(self.features, str):
            return list(self.features)
        known, count = {} if frame is None else self._known_names(frame), width - len(self.appended)
        entries = (known.get(index) or f"{self.features}[{index}]" for index in range(count))
        if not self.appended:
            return list(entries)
        return [*(unused_name(name, self.appended) for name in entries), *self.appended]

    def scales(self, frame: DataFrame) -> dict[str, Any] | None:
        """How one of our transformers scaled the Vector, as `as_vectors` noted it."""
        if not isinstance(self.features, str):
            return None
        noted = metadata_of(frame, self.features).get(SCALES)
        return json.loads(noted) if noted else None

    def _known_names(self, frame: DataFrame) -> dict[int, str]:
        if not isinstance(self.features, str):
            return dict(enumerate(self.features))
        metadata = metadata_of(frame, self.features)
        groups = metadata.get("ml_attr", {}).get("attrs", {}).values()
        return {attr["idx"]: attr["name"] for group in groups for attr in group if attr.get("name")}

    def refuse_another_order(self, frame: DataFrame) -> None:
        """Features may be renamed, but those that keep their names must keep their order."""
        given = [name for _, name in sorted(self._known_names(frame).items())]
        shared = set(given).intersection(self.fitted)
        before, now = (
            [name for name in dict.fromkeys(listed) if name in shared]
            for listed in (self.fitted, given)
        )
        if before == now:
            return
        moved = next(old for old, new in zip(before, now, strict=True) if old != new)
        start = max(self.fitted.index(moved) - 4, 0)
        role = f"featuresCol {self.features!r}" if isinstance(self.features, str) else None
        raise ValueError(
            f"the model was fitted on the features ({excerpt(self.fitted, start)}), but "
            f"{role or 'featuresCols'} has them in the order ({excerpt(given, start)}); "
            f"{'assemble' if role else 'list'} them in the model's order, which is its featureNames"
        )


@dataclass(frozen=True)
class Shortcut:
    """The Vector column `name`, of this `width`, is made from the frame `base`.

    A fit then reads `base`, so the Vector does not travel to the JVM and back. Only the very frame
    that a `transform` returned has the shortcut, as in a Pipeline.
    """

    base: DataFrame
    name: str
    maker: Maker
    width: int

    def noted_on(self, frame: DataFrame) -> DataFrame:
        vars(frame)[_ATTRIBUTE] = self
        return frame


def behind(frame: DataFrame, columns: Columns) -> tuple[DataFrame, Columns, int]:
    """The frame that a fit should read, its columns, and the Vector's width if they make one."""
    shortcut: Shortcut | None = vars(frame).get(_ATTRIBUTE)
    is_read = shortcut is not None and shortcut.name == columns.features and not columns.appended
    if shortcut is None or not is_read or session.is_cached(frame):
        return frame, columns, 0
    columns.select(frame)  # It checks the columns as the user knows them.
    return shortcut.base, replace(columns, made_by=shortcut.maker), shortcut.width
