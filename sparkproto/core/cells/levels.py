"""The levels of a categorical column: counting them, pooling the rare ones, and coding values."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Number
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array
from sparkproto.core.cells.types import FLAGS, Holds, Reader, Sort, holds_of, sorts_for
from sparkproto.core.messages import UnseenLevelWarning, listing, warn

if TYPE_CHECKING:
    from sparkproto.core.cells.in_sql import SqlCell

#: The most spellings that a count lists. It knows only the totals of the lighter ones.
MOST_SPELLINGS = 5000
#: Text is compared by this many characters, which also bounds the size of a count.
MOST_CHARACTERS = 300
SPACES = " \t\r\n\u00a0"
HARD_SPACES = "\u00a0\u202f"  #: those that forbid a line break, and look like any other
POOLED, NOT_TICKED = "(other)", "(not ticked)"

_MOST_LEVELS = 100  # Each is a feature, and past this many each holds under 1% of the rows.
#: A rarer level moves no center, and is pooled, unless it has a tenth of the commonest's weight.
_MIN_LEVEL_SHARE = 0.01
_LEAST_COVER = 0.25  # of the weight; with less outside the pool, nearly all rows look alike
_FEW_LEVELS = 5  # so few are never taken for names or for free text


def folded(spelling: str) -> str:
    """What all the spellings of one level have in common. Empty for a missing value."""
    key = normalize("NFC", spelling[:MOST_CHARACTERS].strip(SPACES)).lower()
    return key if key.isascii() else re.sub(f"[{HARD_SPACES}]", " ", key)


def spelled(value: Any) -> str:
    """Text, a boolean or a number as text, with 1 and 1.0 alike. Empty for null and NaN."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, int):
        return str(value).lower()
    if not isinstance(value, Number):
        return str(period_start(value))
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return str(int(value))  # A double would lose digits.
    number = float(value)  # type: ignore[arg-type]
    if not math.isfinite(number):
        return ""
    return str(int(number)) if number.is_integer() else repr(number)


def period_start(value: Any) -> Any:
    """A pandas Period as its first day, or its first moment. Anything else stays as it is."""
    if (start := getattr(value, "start_time", None)) is None:
        return value
    return start.date() if start == start.normalize() else start.to_pydatetime()


@dataclass(frozen=True)
class Levels(Reader):
    """What a column's codes 0, 1, ... stand for. A column that is `unfit` has no levels."""

    is_always_spelt = True
    #: The commonest spelling of each level, in order of name. The pool, if any, is the last.
    names: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()  #: of the weight of the rows that have a value
    #: The folded levels in the pool. None if they are too many to list: then every value that is
    #: not in `names` counts as one of them.
    pooled: tuple[str, ...] | None = ()
    unfit: str | None = None  #: the code of the `Reason` why the column is no category
    missing: tuple[str, ...] = ()  #: the spellings that stand for no level
    is_tick_box: bool = False  #: if so, a missing value is the first level
    holds: Holds | None = None  #: the type of the fit's values; formats 1 to 3 did not store it
    #: For a tick box, the first of its question's boxes, if a row that ticks none was not asked.
    question: str | None = None

    @property
    def sorts(self) -> frozenset[Sort]:
        return sorts_for(self.holds)

    @property
    def spec(self) -> str:
        return f"the levels {listing(self.names, 6)}"

    @property
    def levels(self) -> Levels:
        return self

    @property
    def has_pool(self) -> bool:
        return self.pooled is None or len(self.pooled) > 0

    @property
    def own_names(self) -> tuple[str, ...]:
        """The levels outside the pool."""
        return self.names[: len(self.names) - self.has_pool]

    def in_question(self, first: str, asked: float) -> Levels:
        """As a tick box of a question that was put to this share of the weight."""
        ticked = min(_rounded(self.shares[1] / asked), 1.0)
        return replace(self, shares=(1 - ticked, ticked), question=first)

    def read_cells(self, name: str, cells: pa.Array, skips: bool = False) -> Array:
        return self.read_spelt(name, *distinct_spellings(cells), skips)

    def read_spelt(self, name: str, spellings: Sequence[str], places: Array, skips: bool) -> Array:
        """An unseen level is missing, with a warning."""
        codes = np.array([self.code(text) for text in spellings], dtype=np.float64)
        if np.isnan(codes).any():
            self.warn_of_unseen(name, dict(zip(spellings, np.bincount(places), strict=False)))
        return codes.take(places)

    def warn_of_unseen(self, name: str, rows: Mapping[str, float]) -> None:
        """`rows` has the number of rows with each spelling."""
        filled = {
            text: count for text, count in rows.items() if count and not self.is_missing(text)
        }
        if unseen := {text: count for text, count in filled.items() if np.isnan(self.code(text))}:
            share = sum(unseen.values()) / sum(filled.values())
            shown = f"{share:.0%}" if share >= 0.01 else "under 1%"
            warn(
                UnseenLevelWarning,
                f"{shown} of the values in {name!r} were not seen at the fit, such as "
                f"{max(unseen, key=unseen.__getitem__)[:40]!r}, and count as missing; its levels "
                f"are {listing(self.names, 6)}",
            )

    def sql(self, cell: SqlCell) -> str:
        return cell.level(self, self) if self.names else "NULL"

    def code(self, spelling: str) -> float:
        """A value's place in `names`, or NaN. A number finds its level however it is spelt."""
        if self.is_missing(spelling):
            return 0.0 if self.is_tick_box else np.nan
        key, unlisted = folded(spelling), len(self.names) - 1 if self.pooled is None else np.nan
        found = self.code_of.get(key)
        return self.code_of_number.get(_number_key(key), unlisted) if found is None else found

    def is_missing(self, spelling: str) -> bool:
        return not folded(spelling) or spelling.strip(SPACES) in self.missing

    @cached_property
    def code_of(self) -> dict[str, float]:
        """By the folded spelling, which may be that of the same value in another type."""
        codes = self._code_of_seen
        if self.holds == "date":
            return codes | {f"{day} 00:00:00": code for day, code in codes.items()}
        by_number = self.code_of_number if self.holds in ("boolean", "number") else {}
        return codes | {word: by_number[n] for word, n in FLAGS.items() if n in by_number}

    @cached_property
    def _code_of_seen(self) -> dict[str, float]:
        own = {folded(name): code for code, name in enumerate(self.own_names)}
        return {**dict.fromkeys(map(folded, self.pooled or ()), len(own)), **own}

    @cached_property
    def code_of_number(self) -> dict[float | None, float]:
        """For the numbers that only one level spells, as "01" or "true" spells 1."""
        codes: dict[float | None, set[float]] = defaultdict(set)
        for key, code in self._code_of_seen.items():
            codes[FLAGS.get(key) if self.holds == "boolean" else _number_key(key)].add(code)
        if self.holds:  # A double cannot tell a long integer from its neighbours.
            codes = defaultdict(set, {n: own for n, own in codes.items() if abs(n or 0) < 2**53})
        if self.is_tick_box and self.holds and 1 in codes:
            codes[0].add(0)
        return {n: found.pop() for n, found in codes.items() if n is not None and len(found) == 1}

    @property
    def parts_equal_numbers(self) -> bool:
        """Whether a double would lose what tells a level from another, as "1.10" from "1.1"."""
        numbers = {_number_key(key) for key in self._code_of_seen} - {None}
        return self.holds == "text" or not numbers <= self.code_of_number.keys()

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Levels:
        values: dict[str, Any] = {n: tuple(v) if type(v) is list else v for n, v in saved.items()}
        return cls(**values)


@dataclass(frozen=True)
class LevelCount:
    """The weight and the rows of a column's heaviest spellings, and the totals of the rest."""

    listed: Mapping[str, tuple[float, int]] = field(default_factory=dict)
    unlisted_weight: float = 0.0
    unlisted_rows: int = 0
    unlisted_spellings: int = 0
    missing: tuple[str, ...] = ()  #: the spellings that were left out

    @property
    def rows(self) -> int:
        return self.unlisted_rows + sum(rows for _, rows in self.listed.values())

    @property
    def spellings(self) -> int:
        return len(self.listed) + self.unlisted_spellings

    @property
    def is_prose(self) -> bool:
        """Whether these are no levels, and have several words on the whole, unlike keys."""
        words = sum(len(text.split()) for text in self.listed)
        return self.spellings > 1 and words >= 2 * len(self.listed) and bool(self.levels().unfit)

    @classmethod
    def of(cls, values: pa.Array | pa.ChunkedArray, weights: Array | None = None) -> LevelCount:
        return cls.of_entries(entries_of(values, weights))

    @classmethod
    def of_entries(
        cls,
        entries: Iterable[tuple[str, float, int]],
        unlisted: tuple[float, int, int] = (0.0, 0, 0),
    ) -> LevelCount:
        """From (spelling, weight, rows), in which a spelling may come more than once."""
        listed: dict[str, tuple[float, int]] = {}
        for spelling, weight, rows in entries:
            if rows and folded(spelling):
                before = listed.get(spelling, (0.0, 0))
                listed[spelling] = (before[0] + weight, before[1] + rows)
        order = sorted(listed, key=lambda spelling: (-listed[spelling][0], spelling))
        rest = [listed[spelling] for spelling in order[MOST_SPELLINGS:]]
        return cls(
            {spelling: listed[spelling] for spelling in order[:MOST_SPELLINGS]},
            unlisted[0] + sum(weight for weight, _ in rest),
            unlisted[1] + sum(rows for _, rows in rest),
            unlisted[2] + len(rest),
        )

    def without(self, missing: Sequence[str]) -> LevelCount:
        blank = Levels(missing=tuple(missing))
        listed = {text: found for text, found in self.listed.items() if not blank.is_missing(text)}
        return replace(self, listed=listed, missing=blank.missing)

    def as_ticks(self, total: float) -> Levels:
        """For a column of one level, in a table of this `total` weight."""
        ticked = min(_rounded(sum(weight for weight, _ in self.listed.values()) / total), 1.0)
        names = NOT_TICKED, next(iter(self.listed)).strip(SPACES)
        shares, holds = (1 - ticked, ticked), holds_of([folded(names[1])])
        return Levels(names, shares, missing=self.missing, is_tick_box=True, holds=holds)

    def levels(self) -> Levels:
        total = self.unlisted_weight + sum(weight for weight, _ in self.listed.values())
        shares: dict[str, float] = {}
        spellings: dict[str, dict[str, float]] = {}
        for spelling, (weight, _) in sorted(self.listed.items()):
            key = folded(spelling)
            shares[key] = shares.get(key, 0.0) + weight / total
            shown = spelling.strip(SPACES)
            spellings.setdefault(key, defaultdict(float))[shown] += _rounded(weight / total)
        order = sorted(shares, key=lambda key: (-_rounded(shares[key]), key))
        if unfit := self._why_unfit(len(order)):
            return Levels(unfit=unfit, missing=self.missing)
        least = _rounded(min(_MIN_LEVEL_SHARE, shares[order[0]] / 10))
        own = [key for key in order[:_MOST_LEVELS] if _rounded(shares[key]) > least]
        if len(own) == len(order) - 1 and not self.unlisted_spellings:
            own = order  # A pool of one level would only hide its name.
        cover = sum(shares[key] for key in own)
        if _rounded(cover) < _LEAST_COVER:
            return Levels(unfit="rare_levels", missing=self.missing)
        # Many levels of one row each may be names or addresses, which a model must not list. They
        # also show that new rows will bring more such levels.
        lone = {folded(text) for text, (_, rows) in self.listed.items() if rows == 1}
        rare = order[len(own) :]
        is_open = self.unlisted_spellings or len(lone.intersection(rare)) > _FEW_LEVELS
        pooled = None if is_open else tuple(sorted(rare))
        own = sorted(own, key=_natural)
        named = {max(spellings[key], key=spellings[key].__getitem__): shares[key] for key in own}
        if pooled != ():
            name = POOLED
            while name in own:
                name = f"({name})"
            named[name] = 1 - cover
        rounded = tuple(map(_rounded, named.values()))
        return Levels(tuple(named), rounded, pooled, missing=self.missing, holds=holds_of(order))

    def _why_unfit(self, listed_levels: int) -> str | None:
        levels = listed_levels + self.unlisted_spellings
        if levels < 2:
            return "constant" if levels else "no_values"
        rows = self.rows
        # The answers to a closed question may be sentences too, but they recur.
        words = [len(text.split()) for text, (_, seen) in self.listed.items() if seen == 1]
        lone = len(words) + self.unlisted_spellings
        if len(words) > _FEW_LEVELS and lone > 0.3 * rows and np.mean(words) >= 3:
            return "free_text"
        if levels > max(_FEW_LEVELS, 0.8 * rows):
            return "unique_levels"
        return None


def distinct_spellings(
    values: pa.Array | pa.ChunkedArray, as_instants: bool = False
) -> tuple[list[str], Array]:
    """The spellings that occur, and each value's place among them.

    A time with a zone is spelt by its wall clock, or `as_instants` in UTC with a final "Z".
    """
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_null(values.type):
        return [""], np.zeros(len(values), dtype=np.intp)
    distinct = pc.unique(values)
    places = np.asarray(pc.index_in(values, value_set=distinct), dtype=np.intp)
    if pa.types.is_timestamp(values.type):  # Python's own objects would take far longer to make.
        if as_instants and values.type.tz:
            distinct = distinct.cast(pa.timestamp(values.type.unit, "UTC")).cast(pa.string())
        else:
            needless = r"(\.0+)?(Z|[+-]\d{4})?$"
            distinct = pc.replace_substring_regex(
                distinct.cast(pa.string()), needless, "", max_replacements=1
            )
    return [spelled(value)[:MOST_CHARACTERS] for value in distinct.to_pylist()], places


def entries_of(
    values: pa.Array | pa.ChunkedArray, weights: Array | None = None
) -> Iterable[tuple[str, float, int]]:
    """Each spelling, its weight and its rows. Rows without a positive, finite weight are absent."""
    spellings, places = distinct_spellings(values)
    if weights is not None:
        present = np.isfinite(weights) & (weights > 0)
        places, weights = places[present], weights[present]
    masses, rows = (np.bincount(places, w, len(spellings)).tolist() for w in (weights, None))
    return zip(spellings, masses, rows, strict=True)


def _rounded(share: float) -> float:
    """The last digits of a sum of weights depend on the order of the rows."""
    return float(f"{share:.9e}")


def _natural(key: str) -> tuple[float, str]:
    """Numbers in their order, then words in theirs."""
    number = as_number(key)
    return (math.inf if number is None else number), key


def _number_key(key: str) -> float | None:
    """A fraction is compared in single precision, so that 0.1 is one level as float and double."""
    number = as_number(key)
    return number if number is None or number.is_integer() else float(np.float32(number))


def as_number(key: str) -> float | None:
    """The finite number that a level spells, if any."""
    try:
        number = float(key)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
