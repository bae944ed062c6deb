"""What the columns of categories prove to be, once their spellings have been counted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sparkproto.auto.columns.choice import ColumnChoice
from sparkproto.auto.columns.identifiers import glimpse, is_text_identifier, note_repeats
from sparkproto.columns.encoder import with_zones
from sparkproto.columns.kinds import KINDS, Kind, Order, settled
from sparkproto.core.cells.levels import LevelCount, Levels, folded, spelled
from sparkproto.core.cells.names import folded_name
from sparkproto.core.cells.numbers import MISSING, NAME_LIKE
from sparkproto.core.messages import LeftOutWarning, ReadingWarning, Reason, listing, option, warn
from sparkproto.io.table import Column, Table
from sparkproto.spark.reading.categories import count_spellings
from sparkproto.spark.reading.frames import is_pandas

#: A column that is filled in more of the rows is a constant with a few missing values.
_MOST_TICKED = 0.95


def orders_of(data: Any) -> dict[str, Kind]:
    """The orders that a pandas frame declares by its types."""
    types = data.dtypes.items() if is_pandas(data) else ()
    return {
        str(name): Order(tuple(map(spelled, own.categories)))
        for name, own in types
        if getattr(own, "ordered", False) and len(own.categories) > 2
    }


def settle_categories(
    table: Table, choice: ColumnChoice, orders: Mapping[str, Kind]
) -> tuple[ColumnChoice, dict[str, Levels]]:
    """The choice with every kind settled and without what is no category, and the levels."""
    contents = table.contents()
    rows, weights = table.looked_at(choice.numeric, choice.weight_name)
    seen = len(table.sample.numbers) if table.sample else contents.rows
    names = [column.name for column in choice.used if column.name in choice.categorical]
    spelt = [
        c.name for c in choice.used if c.name in choice.kinds and _is_spelt(c, choice.kinds[c.name])
    ]
    counts = count_spellings(rows, names + spelt, weights)
    counts = {name: count.without(table.missing_in(count.listed)) for name, count in counts.items()}
    choice = _with_kinds(table, choice, counts, orders)
    choice = replace(choice, kinds=with_zones(rows, choice.kinds))
    names = [name for name in names if name in choice.categorical]
    levels = {name: counts[name].levels() for name in names}
    if not contents.is_exact:  # Where a sample has rare levels, the table has more of them.
        levels |= {name: replace(own, pooled=None) for name, own in levels.items() if own.has_pool}
    weight = choice.weight.numbers.total if choice.weight else contents.rows
    boxes = _tick_boxes(counts, levels, choice, seen)
    levels |= {name: counts[name].as_ticks(weight) for name in boxes}
    unfit = {name: Reason(why) for name in names if (why := levels[name].unfit)}
    for name in (name for name in names if name not in choice.named):
        if is_text_identifier(name, counts[name]):
            unfit[name] = Reason("identifier")
            note_repeats(name, counts[name].spellings, counts[name].rows)
    choice = choice.without(unfit)
    for name, reason in unfit.items():
        is_whole = reason.code == "constant" and counts[name].rows == seen
        if reason.code != "identifier" and not is_whole:
            warn(LeftOutWarning, f"{name!r} was left out, as {reason.clause}")
    levels = {name: found for name, found in levels.items() if name not in unfit}
    _note_spellings(table, levels)
    return choice, levels


def _is_spelt(column: Column, kind: Kind) -> bool:
    """Whether the column's spellings have to be looked at. Lists have none, and raise."""
    if column.kind == "other" and not column.is_date:
        raise ValueError(
            f"column {column.name!r} cannot be read as {kind.spec}, as it holds neither text nor "
            "numbers; join a list into one text first, as in 'action|crime'"
        )
    is_number = column.kind == "number" and not column.problem and not column.unit
    return not column.is_date and not (kind.takes_numbers and is_number)


def _with_kinds(
    table: Table, choice: ColumnChoice, counts: Mapping[str, LevelCount], orders: Mapping[str, Kind]
) -> ColumnChoice:
    """A clustered column of text may prove to be of another kind. A cell of none raises."""
    kinds, open_ = {}, {c.name for c in choice.clustered if c.kind == "text"} - choice.declared
    missing = (*MISSING, *table.options.missing)
    for column in choice.used:
        name = column.name
        kind, count = choice.kinds.get(name), counts.get(name)
        if not kind and count and name in open_:
            kind = orders.get(name) or _kind_shown(count)
        if not kind:
            continue
        if count:
            kind = settled(kind, name, count if kind.takes_words else count.without(missing))
        else:
            kind = replace(kind, missing=missing).settled_by_type(name, glimpse(column, True))
        if name not in choice.declared and not column.is_date:
            way = kind.undoing(name, column.kind != "number")
            warn(ReadingWarning, f"{name!r} was read as {kind.spec}; {way} changes that")
        kinds[name] = kind
    return replace(choice, kinds=kinds, categorical=choice.categorical - {*kinds})


def _kind_shown(count: LevelCount) -> Kind | None:
    if len({*map(folded, count.listed)}) < 3:  # Two levels are alike under every kind.
        return None
    return next(filter(None, (kind.found_in(count) for kind in KINDS)), None)


def _tick_boxes(
    counts: Mapping[str, LevelCount], levels: Mapping[str, Levels], choice: ColumnChoice, rows: int
) -> list[str]:
    """The columns that hold one value or nothing, where nothing means "not ticked".

    The evidence is a second such column, or that the value is the column's own label.
    """
    single = [
        name for name in levels if levels[name].unfit == "constant" and counts[name].rows < rows
    ]
    often_blank = [name for name in single if counts[name].rows <= _MOST_TICKED * rows]

    def has_own_label(name: str) -> bool:
        label = folded_name(folded(next(iter(counts[name].listed))))
        return f" {label} " in f" {folded_name(name)} "

    found = [
        name
        for name in single
        if name in choice.named
        or has_own_label(name)
        or (name in often_blank and len(often_blank) > 1)
    ]
    if found:
        verb = "holds" if len(found) == 1 else "hold"
        warn(
            ReadingWarning,
            f"{listing([*map(repr, found)], 12)} {verb} one value or none, "
            f"so a blank was read as a box that is not ticked; {option('excludeCols')} leaves "
            "them out",
        )
    return found


def _note_spellings(table: Table, levels: Mapping[str, Levels]) -> None:
    blanks = {c.name: c.survey.blanks - {*table.options.missing} for c in table.contents().columns}
    for text in sorted({text for name in levels for text in blanks[name]}):
        holders = [name for name in levels if text in blanks[name]]
        if missing := [repr(name) for name in holders if levels[name].is_missing(text)]:
            warn(
                ReadingWarning,
                f"{text!r} was read as missing in {listing(missing, 12)}; "
                f"{option('missingSpellings', 'none')} makes it a level",
            )
        kept = [repr(name) for name in holders if not levels[name].is_missing(text)]
        if kept and text in NAME_LIKE and table.options.guesses_missing:
            warn(
                ReadingWarning,
                f"{text!r} was taken for a level of {listing(kept, 12)}; pass "
                f"{option('missingValues', [text])} if it means that the value is missing",
            )
