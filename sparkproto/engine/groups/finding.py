"""Finding a key's group, in whatever type the key now comes. Runs on the executors."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from sparkproto.engine.groups.keys import Key, key_of, spelled_key
from sparkproto.kernels.features import written_times
from sparkproto.kernels.features.levels import SPACES
from sparkproto.kernels.reading import cell_types
from sparkproto.kernels.reading.cell_types import FLAGS, Holds, Sort

_TIME = re.compile(r"\d{4}-\d\d-\d\d([t ]\d.*)?", re.IGNORECASE)


class KeyType(NamedTuple):
    """What a key column was at the fit."""

    sort: Sort
    holds: Holds
    zone: str | None = None  #: as a `Kind` has it
    ignores_case: bool = False  #: by its collation in Spark

    def require_readable(self, name: str, sort: Sort, given: object) -> None:
        is_time = self.sort in ("date", "timestamp", "instant")
        sorts = cell_types.DATES if is_time else cell_types.sorts_for(self.holds)
        if sort != self.sort and sort not in sorts:
            fitted = "timestamp" if self.sort == "instant" else self.sort
            raise cell_types.unconvertible(name, given, f"the groups' {fitted} keys")

    def spelling(self, value: Any) -> str:
        is_instant = isinstance(value, datetime) and value.tzinfo is not None
        return value.isoformat(" ") if is_instant and self.zone else spelled_key(value)

    def meanings(self, spellings: Iterable[str]) -> list[Hashable]:
        """What the spellings of one value in all types have in common."""
        texts = [text.strip(SPACES) for text in spellings]
        times = [text for text in dict.fromkeys(texts) if _TIME.fullmatch(text)]
        found = written_times.days(times, "", self.zone).tolist() if times else []
        days = {text: ("day", n) for text, n in zip(times, found, strict=True) if not np.isnan(n)}
        return [days.get(text) or self._meaning(text) for text in texts]

    def is_another_text(self, fitted: str, given: Any) -> bool:
        """As text, "1.10" is not "1.1". Only a number has lost the difference."""
        if self.sort != "text" or not isinstance(given, str):
            return False
        own, other = fitted.lower(), given.strip(SPACES).lower()
        return own != other and not _TIME.fullmatch(own)

    def _meaning(self, text: str) -> Hashable:
        if (lowered := text.lower()) in FLAGS:
            return FLAGS[lowered]
        if cell_types.NUMBER.fullmatch(lowered):
            return _without_widening(Decimal(text))
        return lowered if self.ignores_case else text


def _without_widening(number: Decimal) -> Decimal:
    """The float 0.1 is spelt as the double 0.10000000149011612."""
    if abs(number) < 2**23 and number == Decimal(repr(float(single := np.float32(number)))):
        return Decimal(str(single))
    return number


@dataclass(frozen=True)
class GroupFinder:
    #: By each key as the fit's rows spelt it, that of its group. They differ under a collation.
    known: Mapping[Key, Key]
    types: Sequence[KeyType] | None  #: formats 1 to 3 did not store them
    _by_meaning: dict[Hashable, list[Key]] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> Any:
        return GroupFinder, (self.known, self.types)

    def find(self, keys: Sequence[Sequence[Any]]) -> list[Key | None]:
        """Each key's group, or None if it has none or could be that of several."""
        if self.types is None:
            return [self.known.get(_as_in_format_3(key)) for key in keys]
        spelt = [tuple(map(KeyType.spelling, self.types, key)) for key in keys]
        found = [self.known.get(key) for key in spelt]
        if others := [at for at, group in enumerate(found) if group is None]:
            for at, meaning in zip(others, self._meanings([spelt[n] for n in others]), strict=True):
                found[at] = self._closest(self._meaning_the_same(meaning), keys[at], spelt[at])
        return found

    def _meanings(self, keys: Sequence[Key]) -> Iterable[Hashable]:
        return zip(*map(KeyType.meanings, self.types or (), zip(*keys, strict=True)), strict=True)

    def _meaning_the_same(self, meaning: Hashable) -> list[Key]:
        if not self._by_meaning:
            index = defaultdict(list)
            for key, own in zip(self.known, self._meanings([*self.known]), strict=True):
                index[own].append(key)
            self._by_meaning.update(index)
        return self._by_meaning.get(meaning, [])

    def _closest(self, candidates: Iterable[Key], given: Sequence[Any], spelt: Key) -> Key | None:
        """The group whose key is spelt like the given one in the most columns."""
        by_likeness = defaultdict(set)
        for key in candidates:
            if not any(map(KeyType.is_another_text, self.types or (), key, given)):
                by_likeness[sum(map(str.__eq__, key, spelt))].add(self.known[key])
        best = by_likeness[max(by_likeness, default=0)]
        return best.pop() if len(best) == 1 else None


def _as_in_format_3(key: Sequence[Any]) -> Key:
    return key_of(float(value) if isinstance(value, Decimal) else value for value in key)
