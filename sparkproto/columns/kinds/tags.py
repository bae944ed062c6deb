"""Several labels in one cell. The value has a bit for each of the common ones."""

from __future__ import annotations

import ast
import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.columns.kinds.base import Glimpse, Kind, RuleTerm
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import (
    SqlCell,
    lowered,
)
from sparkproto.core.cells.levels import (
    HARD_SPACES,
    SPACES,
    LevelCount,
    distinct_spellings,
    folded,
)
from sparkproto.core.cells.numbers import is_text
from sparkproto.core.cells.types import NUMBERS, TEXT, Sort
from sparkproto.core.messages import option
from sparkproto.core.sql import SPARK, Expression, case, number, total

_SEPARATORS = "|;,"
_MOST_TAGS = 50  #: A bit for each must fit in a double.
_MIN_TAG_SHARE = 0.01  #: of the cells' weight, as for a level of a category
_MIN_SHARE_OF_LISTS = 0.1  #: With fewer cells of several tags, the separator is part of a name.
#: Of a column's entries. With fewer that recur, the rows have little in common.
_MIN_RECURRING_SHARE = 0.25
_QUOTED = re.compile(r"""(["'])(?:\\.|(?!\1)[^\\])*\1""")
_LISTS: frozenset[Sort] = frozenset({"texts", "numbers", "empty"})


@dataclass(frozen=True)
class Tags(Kind):
    name = "tags"
    takes_words = True
    blank = 0.0
    step = 2 / 3  # A tag counts no more than a flag does.
    separator: str = ""  #: empty until it is known
    tags: tuple[str, ...] = ()
    is_list: bool = False  #: whether the fit's cells were lists, and not text
    usual_count: float = 0.0  #: of the tags in a list that has any; 0 for text

    @property
    def sorts(self) -> frozenset[Sort]:
        return _LISTS | TEXT if self.is_list else NUMBERS

    def takes_whole(self, sort: Sort) -> bool:
        """A list that comes as text may be longer than a spelling."""
        return sort in _LISTS or (self.is_list and sort == "text")

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        return {name: cls() for name, column in columns.items() if column.sort == "texts"}

    def undoing(self, name: str, is_text: bool) -> str:
        return option("excludeCols") if self.is_list else super().undoing(name, is_text)

    def settled_on(self, name: str, cells: pa.Array, weights: Array, is_named: bool) -> Kind:
        rows, spellings, places = _entries(cells)
        shown = {folded(text): text.strip(SPACES) for text in sorted(spellings, reverse=True)}
        keys = pa.array([shown[folded(text)] or None for text in spellings], pa.string())
        tags = recurring(name, keys.take(places), rows, weights, _MOST_TAGS)
        return replace(self, separator=",", tags=tuple(sorted(tags, key=folded)), is_list=True)

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        """An empty list has no tag, and only null is missing."""
        if self.is_list and is_text(cells):
            coded = cells.fill_null("").dictionary_encode()
            return self.read(coded.dictionary.to_pylist())[np.asarray(coded.indices)]
        if not pa.types.is_nested(cells.type):
            return super().read_cells(name, cells, skips)
        rows, spellings, places = _entries(cells)
        known = {folded(tag): 1 << at for at, tag in enumerate(self.tags)}
        bits = np.array([known.get(folded(text), 0) for text in spellings], np.int64)
        values = np.zeros(len(cells), np.int64)
        np.bitwise_or.at(values, rows, bits[places])
        return np.where(cells.is_valid(), values, np.nan)

    @classmethod
    def declared(cls, detail: str) -> Kind:
        return cls(detail)

    @classmethod
    def found_in(cls, count: LevelCount) -> Kind | None:
        return next((kind for kind in map(cls, _SEPARATORS) if kind._has_tags(count)), None)

    def _has_tags(self, count: LevelCount) -> bool:
        """Tags recur, and in several places of a cell, unlike the parts of "Smith, Ann"."""
        cells = [(self.split(text), weight) for text, (weight, _) in count.listed.items()]
        total = sum(weight for _, weight in cells)
        if sum(weight for tags, weight in cells if len(tags) > 1) < _MIN_SHARE_OF_LISTS * total:
            return False
        common, places = self._common_tags(count), defaultdict(set)
        for tags, _ in cells:
            for at, tag in enumerate(tags):
                places[folded(tag)].add(at)
        is_covered = 2 * sum(common.values()) >= sum(len(tags) * weight for tags, weight in cells)
        return is_covered and 4 * sum(len(places[folded(tag)]) > 1 for tag in common) >= len(common)

    def _common_tags(self, count: LevelCount) -> dict[str, float]:
        """By its commonest spelling, the weight of each tag that recurs."""
        weights, rows = defaultdict[str, float](float), Counter[str]()
        shown, total = dict[str, str](), sum(weight for weight, _ in count.listed.values())
        for text, (weight, seen) in count.listed.items():
            for key, tag in {folded(tag): tag for tag in self.split(text)}.items():
                weights[key] += weight
                rows[key] += seen
                shown.setdefault(key, tag)
        order = sorted(weights, key=lambda key: (-round(weights[key] / total, 9), key))
        common = [key for key in order if rows[key] > 1 and weights[key] >= _MIN_TAG_SHARE * total]
        return {shown[key]: weights[key] for key in common[:_MOST_TAGS]}

    def settled(self, name: str, count: LevelCount) -> Kind:
        commonest = max(_SEPARATORS, key=lambda mark: sum(mark in text for text in count.listed))
        kind = replace(self, separator=self.separator or commonest)
        if not (tags := kind._common_tags(count)):
            raise ValueError(f"column {name!r} has no tag that recurs; leave it out")
        return replace(kind, tags=tuple(sorted(tags, key=folded)))

    @property
    def parts(self) -> list[str]:
        return [f"={tag}" for tag in self.tags]

    def split(self, spelling: str) -> list[str]:
        """The tags of a cell, which may be written as a list in brackets."""
        if self.is_list and re.match(r"""\s*\[\s*['"]""", spelling):
            # One by one, since NumPy writes a list without commas.
            return [str(literal(quoted[0])) for quoted in _QUOTED.finditer(spelling)]
        pieces = spelling.strip(SPACES + "[]").split(self.separator)
        return [tag for piece in pieces if (tag := piece.strip(SPACES + "'\""))]

    def parse(self, spellings: Sequence[str]) -> list[float]:
        bits = {folded(tag): 1 << at for at, tag in enumerate(self.tags)}
        return [sum({bits.get(folded(tag), 0) for tag in self.split(text)}) for text in spellings]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return np.floor(values[:, None] / 2.0 ** np.arange(len(self.tags))) % 2

    def learnt(self, values: Array, weights: Array) -> Kind:
        if not (self.is_list and values.any()):
            return self
        usual = np.average(self.coordinates(values).sum(axis=1), weights=weights * (values > 0))
        return replace(self, usual_count=round(float(usual), 2))

    def encode(self, out: Array, values: Array, partner: Array | None, height: float) -> None:
        """Every list gets one length, or the short ones would be a cluster by what they lack."""
        flags = self.coordinates(values)
        if self.usual_count:
            flags *= np.sqrt(self.usual_count / np.fmax(flags.sum(axis=1, keepdims=True), 1))
        out[:] = flags * height

    def on_line(self, values: Array) -> Array:
        """A flag for each tag, since tags that go together are evidence in themselves."""
        return self.coordinates(values)

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        """The tags that most of the rows have, or else the commonest."""
        is_held = (points >= np.minimum(points.max(axis=1, keepdims=True), 0.5)) & (points > 0)
        return is_held @ 2.0 ** np.arange(len(self.tags))

    def shown(self, value: float) -> str:
        return self.separator.join(tag for at, tag in enumerate(self.tags) if int(value) >> at & 1)

    def trait(self, name: str, value: float, own: Array, rest: Array) -> tuple[str, str]:
        best = int((own - rest).argmax())
        return f"{name} has {self.tags[best]}", f"{own[best]:.0%}"

    @property
    def measures(self) -> int:
        return len(self.tags)

    def measure(self, values: Array, part: int) -> Array:
        return np.floor(values / 2.0**part) % 2

    @property
    def edges(self) -> list[float]:
        return [0]

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        return [(f"has {self.tags[part]}", slice(1, None))]

    @property
    def is_listed(self) -> bool:
        return not self.is_list

    def has_rules(self, sort: Sort) -> bool:
        return not self.is_list or sort in _LISTS

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm:
        has_tag = f"tag -> lower(trim(string(tag))) <=> {SPARK.text(folded(self.tags[part]))}"
        return RuleTerm(f"int(exists({column}, {has_tag}) <=> true)")

    def rule_test(self, column: str, part: int, is_above: bool, count: LevelCount) -> str:
        tag, spellings = folded(self.tags[part]), list(count.listed)
        flags = self.measure(np.nan_to_num(self.read(spellings)), part).tolist()
        test = f"contains(lower({column}), {SPARK.text(tag)})"
        if count.unlisted_spellings or [tag in text.lower() for text in spellings] != flags:
            forms = sorted({tag, normalize("NFD", tag)})
            test = f"lower({column}) RLIKE {SPARK.text(self._pattern(forms))}"
        return test if is_above else f"(NOT {test} OR {column} IS NULL)"

    def _pattern(self, spellings: list[str]) -> str:
        """A pattern for a cell in lower case that has a tag, in any of its `spellings`."""
        gap, ends = f"[{SPACES}'\"]*", rf"[{SPACES}\[\]]*"
        separator, tag = re.escape(self.separator.lower()), "|".join(map(re.escape, spellings))
        tag = tag.replace("\\ ", f"[ {HARD_SPACES}]")
        return f"(^{ends}|{separator}){gap}({tag}){gap}({separator}|{ends}$)"

    def sql(self, cell: SqlCell) -> str:
        if self.is_list:
            raise self._without_sql(cell.name)
        return super().sql(cell)

    def sql_parse(self, sql: Expression, text: str) -> str:
        key, places = lowered(sql, text, {folded(tag): at for at, tag in enumerate(self.tags)})
        bits = []
        for at in range(len(self.tags)):
            pattern = self._pattern([tag for tag, place in places.items() if place == at])
            bits.append(case([(sql.dialect.has_match(key, pattern), number(2**at))], 0))
        return sql.dialect.double(total(bits))

    def sql_coordinates(self, x: str, partner: str | None) -> list[str]:
        halves = [f"floor({x} / {number(2**at)})" for at in range(len(self.tags) + 1)]
        return [f"({own} - 2 * {rest})" for own, rest in pairwise(halves)]


def literal(text: str) -> Any:
    """A value as JSON or Python writes it, or None."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            return parse(text.strip())
    return None


def _entries(lists: pa.Array) -> tuple[Array, list[str], Array]:
    """Each entry's row, the spellings that occur, and each entry's place among them."""
    rows = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0))
    return rows, *distinct_spellings(lists.flatten())


def recurring(name: str, keys: pa.Array, rows: Array, weights: Array, most: int) -> list[str]:
    """The commonest of the keys that recur. Each is in one of the `rows`, which have weights."""
    rows, coded = rows[np.asarray(keys.is_valid())], keys.drop_null().dictionary_encode()
    count = max(len(coded.dictionary), 1)
    rows, places = np.divmod(np.unique(rows * count + np.asarray(coded.indices)), count)
    shares = np.bincount(places, weights[rows] / weights[np.unique(rows)].sum(), count).round(9)
    common = np.flatnonzero((shares >= _MIN_TAG_SHARE) & (np.bincount(places, None, count) > 1))
    found = sorted(zip(-shares[common], coded.dictionary.take(common).to_pylist(), strict=True))
    if not found or -sum(share for share, _ in found[:most]) < _MIN_RECURRING_SHARE * shares.sum():
        raise ValueError(
            f"column {name!r} has {len(coded.dictionary):,} different keys or tags, and too few of "
            "them recur; group them into fewer, or leave it out"
        )
    return [key for _, key in found[:most]]
