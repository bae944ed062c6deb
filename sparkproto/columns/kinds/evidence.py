"""What the spellings in a column show of its kind."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkproto.columns.kinds.kinds import MOST_TAGS, Cycle, Date, Kind, Order, Tags
from sparkproto.core.cells import times
from sparkproto.core.cells.levels import SPACES, LevelCount, folded
from sparkproto.core.messages import option

_SEPARATORS = "|;,"
_RARE_TAG = 0.01  # of the cells' weight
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
    rf"{_AMOUNT} ?(?:-|–|to) ?{_AMOUNT}",
    rf"(?:>=?|≥|over|above|more than) ?{_AMOUNT}|{_AMOUNT} ?(?:\+|(?:or|and) (?:more|over|older))",
)
_FEWEST = 3  # levels; two have no order to speak of


def kind_of(count: LevelCount) -> Kind | None:
    """For a column of text, the kind that every spelling fits. None if it is a plain category."""
    shown = {folded(text): text.strip(SPACES) for text in reversed([*count.listed])}
    if len(shown) < _FEWEST:
        return None
    for period, named in times.NAMED.items():
        # Four letters may as well be regions.
        if named.keys() >= shown.keys() and (period != 360 or len(shown) > 5):
            return Cycle(period)
    for places in (*(_places_on(scale, [*shown]) for scale in _SCALES), _band_places([*shown])):
        if len(set(places)) == len(shown) and not count.unlisted_spellings:
            return Order(
                tuple(name for _, name in sorted(zip(places, shown.values(), strict=True)))
            )
    return next((Tags(mark) for mark in _SEPARATORS if _has_tags(Tags(mark), count)), None)


def settled(kind: Kind, name: str, count: LevelCount) -> Kind:
    """With what the column's spellings show. One that does not fit the kind raises."""
    kind, texts = replace(kind, missing=count.missing), [*count.listed]
    if isinstance(kind, Tags):
        marks = sorted(_SEPARATORS, key=lambda mark: -sum(mark in text for text in texts))
        kind = replace(kind, separator=kind.separator or marks[0])
        kind = replace(kind, tags=tuple(sorted(_common_tags(kind, count), key=folded)))
        if not kind.tags:
            raise ValueError(f"column {name!r} has no tag that recurs; leave it out")
    elif isinstance(kind, Date) and not kind.order:
        kind = replace(kind, order=_date_order(name, count))
    elif isinstance(kind, Cycle):
        kind = replace(kind, is_written=any(re.search("[:a-z]", text.lower()) for text in texts))
    for text in np.array(texts, object)[np.isinf(kind.read(texts))][:1]:
        what = f"is not in its {kind.spec}" if isinstance(kind, Order) else f"is no {kind.spec}"
        raise ValueError(
            f"column {name!r} holds {text[:40]!r}, which {what}; correct it, or read it as missing "
            f"with {option('missingValues', [text])}"
        )
    return kind


def _places_on(scale: str, keys: Sequence[str]) -> list[float]:
    known = {word: at for at, words in enumerate(scale.split(", ")) for word in words.split("/")}
    return [known[key] for key in (key.replace("_", " ") for key in keys) if key in known]


def _band_places(keys: Sequence[str]) -> list[float]:
    """Where bands such as "under 18", "18-24" and "65+" start, unless they overlap."""
    bands = []
    for key in keys:
        below, between, above = (re.fullmatch(rf"(?:{band})(?: [a-z]+)?", key) for band in _BANDS)
        if not (found := below or between or above):
            return []
        written = [end.replace(",", "") for end in found.groups() if end]
        ends = [float(end.replace("k", "e3")) for end in written]
        if written[-1].endswith("k") and 1000 * ends[0] < ends[-1]:  # as in "10-20k"
            ends[0] *= 1 if written[0].endswith("k") else 1000
        bands.append((-np.inf if below else ends[0], np.inf if above else ends[-1]))
    edges = np.ravel(sorted(bands))
    return [start for start, _ in bands] if (edges[1:] >= edges[:-1]).all() else []


def _common_tags(kind: Tags, count: LevelCount) -> dict[str, float]:
    """By its commonest spelling, the weight of each tag that recurs."""
    weights, rows = defaultdict[str, float](float), Counter[str]()
    shown, total = dict[str, str](), sum(weight for weight, _ in count.listed.values())
    for text, (weight, seen) in count.listed.items():
        for key, tag in {folded(tag): tag for tag in kind.split(text)}.items():
            weights[key], rows[key] = weights[key] + weight, rows[key] + seen
            shown.setdefault(key, tag)
    order = sorted(weights, key=lambda key: (-round(weights[key] / total, 9), key))
    common = [key for key in order if rows[key] > 1 and weights[key] >= _RARE_TAG * total]
    return {shown[key]: weights[key] for key in common[:MOST_TAGS]}


def _has_tags(kind: Tags, count: LevelCount) -> bool:
    """Tags recur, and in several places of a cell, unlike the parts of "Smith, Ann"."""
    cells = [(kind.split(text), weight) for text, (weight, _) in count.listed.items()]
    total = sum(weight for _, weight in cells)
    if sum(weight for tags, weight in cells if len(tags) > 1) < 0.1 * total:
        return False
    common, places = _common_tags(kind, count), defaultdict(set)
    for tags, _ in cells:
        for at, tag in enumerate(tags):
            places[folded(tag)].add(at)
    is_covered = 2 * sum(common.values()) >= sum(len(tags) * weight for tags, weight in cells)
    return is_covered and 4 * sum(len(places[folded(tag)]) > 1 for tag in common) >= len(common)


def _date_order(name: str, count: LevelCount) -> str:
    texts = [*count.listed]
    plain, day_first, month_first = (times.days(texts, o) for o in ("", "dmy", "mdy"))
    differs = np.isnan(plain) & ~np.isnan(np.fmax(day_first, month_first))
    if not differs.any():
        return ""
    if np.isnan(month_first).sum() < np.isnan(day_first).sum():
        return "mdy"
    # Of too many spellings, the first in the alphabet are listed. If the month came first, they
    # would show a day past 12.
    if np.isnan(month_first).any() or count.unlisted_spellings:
        return "dmy"
    if "." in (example := texts[differs.argmax()]):
        return "dmy"
    ways = (option("kinds", {name: f"date:{order}"}) for order in ("dmy", "mdy"))
    raise ValueError(
        f"in column {name!r}, {example!r} may have the day or the month first; pass "
        + " or ".join(ways)
    )
