"""What the columns of categories prove to be, once their spellings have been counted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sparkproto.auto.columns.choice import ColumnChoice
from sparkproto.auto.columns.identifiers import is_text_identifier, note_repeats
from sparkproto.auto.columns.kinds import is_spelt, note_kinds, settle
from sparkproto.columns.encoder import with_zones
from sparkproto.columns.kinds.evidence import kind_of
from sparkproto.columns.kinds.kinds import Kind
from sparkproto.core.cells.levels import LevelCount, Levels, folded
from sparkproto.core.cells.names import folded_name
from sparkproto.core.cells.numbers import NAME_LIKE
from sparkproto.core.messages import LeftOutWarning, ReadingWarning, Reason, listing, option, warn
from sparkproto.io.table import Table
from sparkproto.spark.reading.categories import count_spellings

#: A column that is filled in more of the rows is a constant with a few missing values.
_MOST_TICKED = 0.95


def settle_categories(
    table: Table, choice: ColumnChoice, orders: Mapping[str, Kind]
) -> tuple[ColumnChoice, dict[str, Levels]]:
    """The choice with every kind settled and without what is no category, and the levels."""
    contents, (rows, weights) = (
        table.contents(),
        table.looked_at(choice.numeric, choice.weight_name),
    )
    seen = len(table.sample.numbers) if table.sample else contents.rows
    names = [column.name for column in choice.used if column.name in choice.categorical]
    spelt = [
        c.name for c in choice.used if c.name in choice.kinds and is_spelt(c, choice.kinds[c.name])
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


def _with_kinds(
    table: Table, choice: ColumnChoice, counts: Mapping[str, LevelCount], orders: Mapping[str, Kind]
) -> ColumnChoice:
    """A clustered column of text may prove to be an order, a cycle or tags."""
    kinds, open_ = {}, {c.name for c in choice.clustered if c.kind == "text"} - choice.declared
    for column in choice.used:
        kind, count = choice.kinds.get(column.name), counts.get(column.name)
        if not kind and count and column.name in open_:
            kind = orders.get(column.name) or kind_of(count)
        if kind:
            kinds[column.name] = settle(table, column, kind, count)
    note_kinds({name: kinds[name] for name in kinds if name not in choice.declared}, choice.used)
    return replace(choice, kinds=kinds, categorical=choice.categorical - {*kinds})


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
        warn(
            ReadingWarning,
            f"{listing([*map(repr, found)], 12)} hold{'s' * (len(found) == 1)} one value or none, "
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
