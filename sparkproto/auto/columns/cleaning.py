"""The guesses that take data away: odd cells, copied columns, and questions that were not asked.

None of them touches a column that the user has named.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from sparkproto.columns.kinds import Order
from sparkproto.columns.missing_codes import are_ordinary
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import LevelCount
from sparkproto.core.cells.numbers import MISSING
from sparkproto.core.messages import ReadingWarning, listing, option, warn
from sparkproto.io.table import Column

#: A text column with more distinct numbers than this is a numeric one that was misread.
MOST_NUMBERS_AS_LEVELS = 20
#: As Python, R and Java write them. Among its `missing` spellings, a format takes them as numbers.
INFINITE = ("inf", "-inf", "infinity", "-infinity")
_MOST_ODD_SHARE = 0.05  #: of the cells. More words than that are a part of what a column says.
_FEWEST_COPIED_ROWS = 20  #: Fewer rows may be in the same order by chance.
_FEWEST_COPIED_VALUES = 3  #: Two flags that agree are two witnesses of two groups.
_MIN_RANK_CORRELATION = 0.999  #: A copy may be rounded, but a few bands of a column are no copy.
_SCREENED_ROWS = 1000  #: on which all pairs of columns are compared, before the likely ones in full
_FEWEST_BOXES = 3  #: With fewer, a blank block cannot be told from chance.
_FEWEST_ANSWERS = 100  #: rows; fewer could not show that those who were not asked are a group
_MIN_UNASKED_SHARE = 0.1  #: Boxes that go together leave a few more blank rows than chance does.


def has_odd_cells(column: Column) -> bool:
    """Whether a column of numbers also holds a few words, which are best read as missing."""
    if {word.lower() for word in column.numbers.words} <= {*INFINITE}:
        return True  # However many they are, as in a numeric type.
    words = column.survey.filled - column.numbers.count
    return words <= max(1, _MOST_ODD_SHARE * column.survey.filled)


def are_bands(column: Column, cells: pa.Array) -> bool:
    """Whether a few numbers and words make an order, as 0 to 4 and "5+" do."""
    if not has_few_numbers(column):
        return False
    return Order.found_in(LevelCount.of(cells).without(MISSING)) is not None


def has_few_numbers(column: Column) -> bool:
    return column.numbers.whole and column.numbers.distinct.count <= MOST_NUMBERS_AS_LEVELS


def as_text(column: Column) -> Column:
    return replace(column, stores="text", problem=None)


def note_odd_cells(column: Column, as_levels: bool) -> None:
    name, words = column.name, listing([*map(repr, column.numbers.words)], 3)
    if as_levels:
        way = option("missingValues", [column.numbers.words[0]])
        done = f"it was read as a category; {way} reads such a cell as missing"
    else:
        way = option("categoricalCols")
        done = f"such cells were read as missing; {way} takes its values as levels"
    warn(ReadingWarning, f"{name!r} holds {words} among its numbers, so {done}")


def note_infinity(column: Column) -> None:
    warn(
        ReadingWarning,
        f"{column.name!r} holds infinity among its numbers, so such cells were read as missing; "
        f"{option('kinds', {column.name: 'number'})} refuses them",
    )


def copies_among(columns: Mapping[str, Array]) -> dict[str, str]:
    """By each column that only rises or only falls with an earlier one, that earlier one."""
    names, found = list(columns), dict[str, str]()
    if len(names) < 2:
        return found
    ranks = np.array([_ranks(own[:: len(own) // _SCREENED_ROWS + 1]) for own in columns.values()])
    are_alike = np.triu(np.abs(ranks @ ranks.T) >= _MIN_RANK_CORRELATION, 1)
    for first, second in zip(*np.nonzero(are_alike), strict=True):
        original, copy = names[first], names[second]
        is_open = original not in found and copy not in found
        if is_open and _is_copy(columns[original], columns[copy]):
            found[copy] = original
    return found


def _ranks(values: Array) -> Array:
    """Mid-ranks with the mean 0 and the length 1. A missing value has 0."""
    known, ranks = ~np.isnan(values), np.zeros(len(values))
    _, places, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks[known] = (counts.cumsum() - counts / 2)[places] - known.sum() / 2
    return ranks / (np.linalg.norm(ranks) or 1.0)


def _is_copy(original: Array, copy: Array) -> bool:
    known = ~np.isnan(copy)
    x, y = original[known], copy[known]
    if np.isnan(x).any() or len(x) < _FEWEST_COPIED_ROWS:
        return False
    if len(np.unique(y)) < _FEWEST_COPIED_VALUES:
        return False
    return any((np.diff(own[np.lexsort((own, x))]) >= 0).all() for own in (y, -y))


def unasked_blocks(boxes: Mapping[str, Array], others: Sequence[Array]) -> list[list[str]]:
    """The runs of tick boxes that some rows were not asked, from the boxes' 0 and 1.

    Far more rows leave such a block blank than its boxes' rates explain. And those rows are like
    the rest in the `others`, and in the boxes that they were asked: otherwise they are a group.
    """
    runs = ([*run] for _, run in groupby(boxes, _stem))
    blocks = [run for run in runs if _unasked_share(run, boxes) >= _MIN_UNASKED_SHARE]
    blanks = [~np.any([boxes[name] for name in block], axis=0) for block in blocks]
    found = []
    for block, blank in zip(blocks, blanks, strict=True):
        skipped = [
            b for b, own in zip(blocks, blanks, strict=True) if own[blank].mean() > own.mean()
        ]
        asked = [boxes[name] for name in boxes if not any(name in own for own in skipped)]
        if (witnesses := [*others, *asked]) and are_ordinary(np.transpose(witnesses), blank):
            found.append(block)
            warn(
                ReadingWarning,
                f"{blank.mean():.0%} of the rows tick none of {listing([*map(repr, block)], 6)}, "
                "far more than chance explains, and are otherwise like the rest, so they were "
                "taken not to have been asked; if they were, name these in "
                f"{option('categoricalCols')}",
            )
    return found


def _stem(name: str) -> str:
    """What the boxes of one question share, as "q5" in "q5_1", "q5: tea" and "q5 [tea]"."""
    found = re.match(r"(.+)[_.:\[]|(.+?) ?\d+$|(\S+) ", name)
    return found[0].rstrip("0123456789") if found else ""


def _unasked_share(block: Sequence[str], boxes: Mapping[str, Array]) -> float:
    """By EM, if those who were asked tick each box by itself."""
    ticks = np.array([boxes[name] for name in block])
    if len(block) < _FEWEST_BOXES or ticks.shape[1] < _FEWEST_ANSWERS:
        return 0.0
    rates, answered = ticks.mean(axis=1), ticks.any(axis=0).mean()
    asked = answered
    for _ in range(100):
        asked = min(answered + asked * np.prod(1 - rates / asked), 1.0)
    return float(1 - asked)
