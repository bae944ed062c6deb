"""Several labels in one cell. The value has a bit for each of the common ones."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from unicodedata import normalize

import numpy as np

from sparkproto.columns.kinds.base import Kind
from sparkproto.core.arrays import Array
from sparkproto.core.cells.in_sql import (
    lowered,
)
from sparkproto.core.cells.levels import (
    SPACES,
    LevelCount,
    folded,
)
from sparkproto.core.sql import SPARK, Expression, case, number, total

_SEPARATORS = "|;,"
_MOST_TAGS = 50  #: A bit for each must fit in a double.
_MIN_TAG_SHARE = 0.01  #: of the cells' weight, as for a level of a category
_MIN_SHARE_OF_LISTS = 0.1  #: With fewer cells of several tags, the separator is part of a name.


@dataclass(frozen=True)
class Tags(Kind):
    name = "tags"
    takes_words = is_listed = True
    blank = 0.0
    step = 2 / 3  # A tag counts no more than a flag does.
    separator: str = ""  #: empty until it is known
    tags: tuple[str, ...] = ()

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
        pieces = spelling.strip(SPACES + "[]").split(self.separator)
        return [tag for piece in pieces if (tag := piece.strip(SPACES + "'\""))]

    def parse(self, spellings: Sequence[str]) -> list[float]:
        bits = {folded(tag): 1 << at for at, tag in enumerate(self.tags)}
        return [sum({bits.get(folded(tag), 0) for tag in self.split(text)}) for text in spellings]

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        return np.floor(values[:, None] / 2.0 ** np.arange(len(self.tags))) % 2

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
        return f"(^{ends}|{separator}){gap}({tag}){gap}({separator}|{ends}$)"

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
