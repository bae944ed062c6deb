"""What the chosen columns prove to be, once their cells have been looked at."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkproto.auto.columns.choice import ColumnChoice, Look, Selection, choose
from sparkproto.auto.columns.cleaning import INFINITE, copies_among, unasked_blocks
from sparkproto.auto.columns.identifiers import glimpse, is_text_identifier, note_repeats
from sparkproto.columns.encoder import settled_whole, typed_kinds, with_zones
from sparkproto.columns.kinds import KINDS, Kind, settled
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import LevelCount, Levels, folded
from sparkproto.core.cells.names import folded_name
from sparkproto.core.cells.numbers import MISSING, NAME_LIKE
from sparkproto.core.cells.types import Reader
from sparkproto.core.messages import (
    LeftOutWarning,
    ReadingWarning,
    Reason,
    UnseenLevelWarning,
    listing,
    muted,
    option,
    warn,
)
from sparkproto.io.table import PACKED, Column, Table
from sparkproto.spark.reading.categories import count_spellings
from sparkproto.spark.reading.expressions import sort_in, typed
from sparkproto.spark.reading.frames import metadata_of
from sparkproto.spark.reading.held import HeldRows, as_arrow
from sparkproto.spark.reading.spellings import Coded

#: A column that is filled in more of the rows is a constant with a few missing values.
_MOST_TICKED = 0.95


def settle_columns(
    table: Table, selection: Selection, data: Any
) -> tuple[ColumnChoice, dict[str, Levels]]:
    """What each column of a prepared table is for, and the levels. `data` is as it was given."""
    contents, types = table.contents(), typed_kinds(data)
    held = HeldRows.of(table.looked_at(set(), None)[0])
    frame = table.sample.frame if table.sample and table.sample.frame else data
    vectors = (
        [] if isinstance(frame, Table) else [c.name for c in contents.columns if c.stores in PACKED]
    )
    assembled = [name for name in vectors if _has_named_entries(frame, name)]
    look = Look(lambda name: as_arrow(held.find(name, "column")), types, assembled)
    choice, levels = _with_levels(table, choose(contents, selection, look), types)
    missing = (*table.options.missing, *INFINITE)
    formats = {name: replace(own, missing=missing) for name, own in choice.with_words.items()}
    return _cleaned(table, replace(choice, with_words=formats), levels)


def _has_named_entries(frame: Any, name: str) -> bool:
    groups = metadata_of(frame, name).get("ml_attr", {}).get("attrs", {}).values()
    return any(attribute.get("name") for group in groups for attribute in group)


def _cleaned(
    table: Table, choice: ColumnChoice, levels: dict[str, Levels]
) -> tuple[ColumnChoice, dict[str, Levels]]:
    """Without the copies of other columns, and with the questions that some were not asked."""
    rows, weight = table.looked_at(choice.numeric, choice.weight_name)
    held = HeldRows.of(rows)

    def values(name: str, reader: Reader | None) -> Array:
        return held.numbers(name, "column", Coded(0, name, reader, True) if reader else None)

    plain = [] if choice.packed else [column.name for column in choice.features]
    plain.sort(key=lambda name: name not in choice.named)
    numbers = {name: values(name, choice.with_words.get(name)) for name in plain}
    copies = {n: of for n, of in copies_among(numbers).items() if n not in choice.named}
    choice = choice.without({name: Reason("copy", [of]) for name, of in copies.items()})
    categories = [c.name for c in choice.clustered if c.name in levels]
    boxes = [name for name in categories if levels[name].is_tick_box and name not in choice.named]
    if not boxes:
        return choice, levels
    with muted(UnseenLevelWarning):
        codes = {name: values(name, levels[name]) for name in categories}
    ticks = {name: np.nan_to_num(codes.pop(name)) for name in boxes}
    for block in unasked_blocks(ticks, [*numbers.values(), *codes.values()]):
        weights = held.numbers(weight, "weightCol") if weight else np.ones(len(rows))
        weights = np.where((weights > 0) & (weights < np.inf), weights, 0.0)
        asked = np.average(np.any([ticks[name] for name in block], axis=0), weights=weights)
        levels = levels | {name: levels[name].in_question(block[0], asked) for name in block}
    return choice, levels


def _with_levels(
    table: Table, choice: ColumnChoice, types: Mapping[str, Kind | None]
) -> tuple[ColumnChoice, dict[str, Levels]]:
    """The choice with every kind settled and without what is no category, and the levels."""
    contents = table.contents()
    rows, weights = table.looked_at(choice.numeric, choice.weight_name)
    seen = len(table.sample.numbers) if table.sample else contents.rows
    names = [column.name for column in choice.used if column.name in choice.categorical]
    spelt = [c.name for c in choice.used if _is_spelt(rows, c, choice.kinds.get(c.name))]
    counts = count_spellings(rows, names + spelt, weights)
    counts = {name: count.without(table.missing_in(count.listed)) for name, count in counts.items()}
    choice = _with_kinds(table, choice, counts, types)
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
    explained = {column.name for column in choice.explained} & choice.named - choice.declared
    texts = [name for name in unfit if name in explained and counts[name].is_prose]
    choice = replace(
        choice,
        explained=[column for column in choice.explained if column.name not in texts],
        categorical=choice.categorical - {*texts},
        texts=texts,
    ).without({name: why for name, why in unfit.items() if name not in texts})
    levels = {name: found for name, found in levels.items() if name not in unfit}
    _note_spellings(table, levels)
    return choice, levels


def _is_spelt(rows: pa.Table, column: Column, kind: Kind | None) -> bool:
    """Whether the column's spellings have to be looked at. A nested one has none, and raises."""
    if kind is None or kind.takes_whole(sort_in(rows, column.name)):
        return False
    if column.stores in ("other", *PACKED) and not column.is_date:
        given = typed(rows, column.name)[1]
        raise ValueError(f"column {column.name!r} is {given}, which cannot be read as {kind.spec}")
    is_number = column.stores == "number" and not column.problem and not column.unit
    return not column.is_date and not (kind.takes_numbers and is_number)


def _with_kinds(
    table: Table,
    choice: ColumnChoice,
    counts: Mapping[str, LevelCount],
    types: Mapping[str, Kind | None],
) -> ColumnChoice:
    """A clustered category may prove to be of another kind.

    A cell that does not fit its kind raises in a named column, and leaves any other out.
    """
    open_ = {
        c.name for c in choice.clustered if c.stores == "text" or c.name in types
    } - choice.declared
    rows, weights = table.looked_at(choice.numeric, choice.weight_name)
    kinds, unfit = {}, dict[str, Reason]()
    for column in choice.used:
        name = column.name
        kind, count = choice.kinds.get(name), counts.get(name)
        if not kind and count and name in open_:
            kind = types[name] if name in types else _kind_shown(count)
        if not kind:
            continue
        missing = (*MISSING, *table.options.missing)
        try:
            if count:
                kind = settled(kind, name, count if kind.takes_words else count.without(missing))
            elif kind.takes_whole(sort_in(rows, name)):
                kind = settled_whole(
                    rows, name, replace(kind, missing=missing), weights, name in choice.named
                )
            else:
                seen = glimpse(column, as_arrow(rows[name]), True)
                kind = replace(kind, missing=missing).settled_by_type(name, seen)
        except ValueError as error:
            if name in choice.named or len(unfit) == len(choice.clustered) - 1:
                raise
            unfit[name] = Reason("misfit", [kind.name])
            warn(LeftOutWarning, f"{name!r} was left out: {error}")
            continue
        if name not in choice.declared and not column.is_date:
            way = kind.undoing(name, column.stores != "number")
            warn(ReadingWarning, f"{name!r} was read as {kind.spec}; {way} changes that")
        kinds[name] = kind
    return replace(choice, kinds=kinds, categorical=choice.categorical - {*kinds}).without(unfit)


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
