"""Which columns to cluster, to rank and to leave out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from sparkproto.auto.columns.identifiers import glimpse, survey_metadata
from sparkproto.auto.columns.unfit import (
    despite_odd_cells,
    holds_odd_cells,
    may_be_ticks,
    why_unfit,
    why_unfit_as_category,
)
from sparkproto.columns.encoder import all_silenced
from sparkproto.columns.kinds import KINDS, Declared, Kind
from sparkproto.columns.kinds.embedding import are_measurements
from sparkproto.core.cells.names import find, find_all, places_of
from sparkproto.core.cells.numbers import NumberFormat
from sparkproto.core.messages import Reason, listing, option
from sparkproto.io.table import PACKED, Column, Contents
from sparkproto.spark.shared_params import no_category

#: The most columns that an analysis clusters and ranks. Wider data belongs in a Vector column.
MAX_COLUMNS = 2000
_PLAIN = ("number", "text")
_FEATURE_NAMES = ("features", "embedding", "embeddings", "vector")


@dataclass(frozen=True)
class Selection:
    """The parameters about columns, as they were given."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    explain: Sequence[str] = ()
    weight: str | None = None
    skip_invalid: bool = False
    categorical: Sequence[str] = ()
    categories: str = "cluster"
    kinds: Mapping[str, str] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)

    def leaves_out(self, name: str) -> bool:
        """Whether a fit will not read this column, whatever it holds."""

        def is_in(*listed: Iterable[str]) -> bool:
            return any(places_of(own, [name]) for names in listed for own in names)

        if is_in(self.explain):
            return False
        is_named = is_in(self.columns, self.categorical, self.kinds)
        return is_in(self.exclude) or (bool(self.columns) and not is_named)


@dataclass(frozen=True)
class Look:
    """What a table shows of its columns beside their `Contents`."""

    cells: Callable[[str], pa.Array] = lambda name: pa.nulls(0)  #: of all the rows, or of a sample
    categories: Collection[str] = ()  #: the columns that are so by their types
    assembled: Collection[str] = ()  #: the Vectors whose entries have names


@dataclass(frozen=True)
class ColumnChoice:
    clustered: list[Column]  #: plain columns, or one Vector or array column
    explained: list[Column]
    weight: Column | None
    left_out: dict[str, Reason]
    categorical: set[str]  #: those of `clustered` and `explained` that hold categories
    named: set[str]  #: the columns that the user asked for
    numeric: set[str]  #: the columns to carry as numbers; the others stay as they were written
    kinds: dict[str, Kind]  #: of those that are neither numbers nor categories
    declared: set[str]  #: the columns whose kind the user gave
    weights: dict[str, float]  #: that the user gave
    scales: dict[str, str]  #: the declared kinds of those that are numbers
    with_words: dict[str, NumberFormat]  #: the numbers among which an odd cell is read as missing
    #: The explained columns of free text, which are not among `explained`.
    texts: Sequence[str] = ()

    @property
    def used(self) -> list[Column]:
        return [*self.clustered, *self.explained, *([self.weight] if self.weight else [])]

    @property
    def weight_name(self) -> str | None:
        return self.weight.name if self.weight else None

    @property
    def features(self) -> list[Column]:
        """The clustered columns that hold plain numbers."""
        return [c for c in self.clustered if c.name not in {*self.categorical, *self.kinds}]

    @property
    def packed(self) -> str | None:
        """The Vector or array column that holds the features, if there is one."""
        first = self.clustered[0]
        return first.name if first.stores in PACKED and first.name not in self.kinds else None

    def without(self, unfit: Mapping[str, Reason]) -> ColumnChoice:
        """Leave out the columns that proved unfit, for the reasons given."""
        if named := self.named.intersection(unfit):
            raise no_category(min(named), unfit[min(named)])
        clustered, explained = (
            [column for column in columns if column.name not in unfit]
            for columns in (self.clustered, self.explained)
        )
        left_out = {**self.left_out, **unfit}
        if not clustered:
            raise _nothing_to_cluster(left_out)
        _refuse_too_many(len(clustered) + len(explained))
        categorical = self.categorical - set(unfit)
        return replace(
            self,
            clustered=clustered,
            explained=explained,
            left_out=left_out,
            categorical=categorical,
            kinds={name: kind for name, kind in self.kinds.items() if name not in unfit},
            with_words={n: own for n, own in self.with_words.items() if n not in unfit},
        )


def check_early(first: Sequence[Column], selection: Selection) -> None:
    """Refuse what the first rows already show to be hopeless."""
    named = _resolve_all(first, selection)
    only_text = all(column.stores == "text" for column in first)
    if only_text and selection.categories != "cluster" and not (named.columns or named.specs):
        raise _nothing_to_cluster(
            {column.name: why_unfit(column, 0) or Reason("empty") for column in first}
        )
    numbers = [
        c for c in named.others if c.stores == "number" and not why_unfit(c, c.numbers.count)
    ]
    # Some text may prove to be no category, so it counts only where it is past the limit alone.
    texts = [c for c in named.others if c.stores == "text" and len(c.numbers.words) > 1]
    are_too_many = len(texts) > MAX_COLUMNS and selection.categories != "ignore"
    taken = named.columns or (numbers + texts if are_too_many else numbers)
    _refuse_too_many(len(taken) + len(named.explain))


def choose(contents: Contents, selection: Selection, look: Look | None = None) -> ColumnChoice:
    """Columns of categories are taken on trust, until their levels have been counted."""
    named, look = _resolve_all(contents.columns, selection), look or Look()
    codes = {column.name for column in named.categorical}
    typed = {*look.categories} - {*named.specs}
    left_out = dict.fromkeys((column.name for column in named.exclude), Reason("excluded"))
    clustered, explained = list(named.columns), list(named.explain)
    packed = _packed_features(named, contents.rows, look)
    ticks: set[str] = set()
    metadata = survey_metadata([column.name for column in contents.columns])
    wanted = {*named.specs, *named.weights}
    asked = codes | wanted | {column.name for column in (*named.columns, *named.explain)}
    candidates = [] if packed else named.columns or named.others
    candidates = [*candidates, *(c for c in explained if c.is_date or c.stores not in _PLAIN)]
    glimpses = {
        c.name: glimpse(c, look.cells(c.name), c.name in asked)
        for c in candidates
        if c.name not in {*codes, *typed, *named.specs, *metadata}
    }
    kinds = {name: own for kind in KINDS for name, own in kind.found_among(glimpses).items()}
    scales, _, declared = Declared.of(named.specs)
    kinds |= declared
    with_words: list[Column] = []
    takes_levels = selection.categories != "ignore"

    def is_categorical(column: Column) -> bool:
        is_text = column.stores == "text" and column.name not in {*named.specs, *kinds}
        return is_text or column.name in codes | ticks | typed

    for column in named.others:
        if column is packed:
            why = None
        elif column.name in codes or (column.name in typed - wanted and not named.columns):
            why = None if takes_levels else Reason("ignored_category")
        elif named.columns:
            why = Reason("not_named", [option("featuresCols")])
        elif packed:
            why = Reason("beside_features", [packed.name])
        elif column.name in wanted or column.name in kinds:
            why = None
        elif column.name in metadata:
            why = Reason("survey_metadata")
        elif takes_levels and column.stores == "text":
            why = why_unfit_as_category(column)
        elif takes_levels and may_be_ticks(column, contents.rows):
            why, ticks = None, ticks | {column.name}
        elif not (why := why_unfit(column, contents.rows)) and holds_odd_cells(column):
            column, why = despite_odd_cells(column, look.cells(column.name), takes_levels)
            if column.stores == "number" and not why:
                with_words.append(column)
        if why:
            left_out[column.name] = why
        elif is_categorical(column) and (selection.categories == "explain" or packed):
            explained.append(column)
        else:
            clustered.append(column)
    if not clustered:
        raise _nothing_to_cluster(left_out | {c.name: Reason("only_explained") for c in explained})
    clustered, silenced = _by_weight(clustered, named.weights, packed)
    explained += silenced
    used = [*clustered, *explained]
    kinds = {column.name: kinds[column.name] for column in used if column.name in kinds}
    if empty := [c for c in used if c.name in kinds and c.stores == "empty"]:
        require_numbers(empty[0])
    categorical = {column.name for column in used if is_categorical(column)}
    numbers = [c for c in used if c.name not in {*categorical, *kinds}] + named.weight
    numbers = [column for column in numbers if column is not packed]
    _refuse_too_many(len(numbers) - len(named.weight))
    for column in (*numbers, *(c for c in used if c.name in codes and c.stores not in _PLAIN)):
        require_numbers(column)
    weight = named.weight[0] if named.weight else None
    if weight and not selection.skip_invalid:
        _check_weights(weight, contents.rows)
    carried = contents.as_numbers(numbers, categorical)
    carried -= {n for n in kinds if not kinds[n].takes_numbers} | {c.name for c in with_words}
    given = {*named.specs, *codes}
    return ColumnChoice(
        clustered,
        explained,
        weight,
        left_out,
        categorical,
        asked,
        carried,
        kinds,
        given,
        named.weights,
        {name: kind.spec for name, kind in scales.items()},
        {c.name: replace(c.format(), skips_words=True) for c in with_words},
    )


def _by_weight(
    clustered: list[Column], weights: Mapping[str, float], packed: Column | None
) -> tuple[list[Column], list[Column]]:
    """The columns that stay clustered, and those of weight 0, which are only explained."""
    if others := {*weights} - {c.name for c in clustered if c is not packed}:
        raise ValueError(
            f"{option('columnWeights')} names {min(others)!r}, which is no plain, clustered column"
        )
    silenced = [column for column in clustered if weights.get(column.name) == 0]
    if len(silenced) == len(clustered):
        raise all_silenced()
    return [column for column in clustered if column not in silenced], silenced


@dataclass(frozen=True)
class _Named:
    columns: list[Column]
    exclude: list[Column]
    explain: list[Column]
    weight: list[Column]
    categorical: list[Column]
    others: list[Column]
    specs: dict[str, str]  #: the declared kinds, but for "category"
    weights: dict[str, float]


def _resolve_all(columns: Sequence[Column], selection: Selection) -> _Named:
    exclude = find_all(columns, selection.exclude, "excludeCols")
    listed = [c for c in find_all(columns, selection.columns, "featuresCols") if c not in exclude]
    if selection.columns and not listed:
        raise ValueError(f"{option('excludeCols')} leaves none of {option('featuresCols')}")
    # What is clustered is ranked in any case.
    explain = [c for c in find_all(columns, selection.explain, "explainCols") if c not in listed]
    weight = (
        [find(columns, selection.weight, option("weightCol"))]
        if selection.weight is not None
        else []
    )
    if weight and weight[0] in listed:
        raise ValueError(
            f"{weight[0].name!r} is the weight, so take it out of {option('featuresCols')}"
        )
    categorical = find_all(columns, selection.categorical, "categoricalCols")
    specs = {
        find(columns, name, option("kinds")).name: own for name, own in selection.kinds.items()
    }
    weights = {
        find(columns, n, option("columnWeights")).name: w for n, w in selection.weights.items()
    }
    categorical = [c for c in categorical if c.name not in specs]
    categories = Declared.of(specs).categories
    categorical += [c for c in columns if c.name in categories]
    specs = {name: spec for name, spec in specs.items() if name not in categories}
    if weight and weight[0] in categorical:
        raise ValueError(
            f"{weight[0].name!r} is the weight, so take it out of {option('categoricalCols')}"
        )
    taken = {column.name for column in (*listed, *exclude, *explain, *weight)}
    exclude = [column for column in exclude if column not in (*explain, *weight)]
    others = [column for column in columns if column.name not in taken]
    return _Named(listed, exclude, explain, weight, categorical, others, specs, weights)


def _packed_features(named: _Named, rows: int, look: Look) -> Column | None:
    """The Vector or array whose entries are the features, and stand for all the other columns.

    Of those that hold measurements, a Vector is made to be features. An array is taken by its
    name, or for want of other numbers. Any other may be an embedding.
    """
    columns = named.columns or named.others
    if len(named.columns) > 1:
        return None
    has_numbers = any(
        column.stores == "number" and not why_unfit(column, rows) for column in columns
    )
    packed = [
        c
        for c in columns
        if c.stores in PACKED
        and c.name not in {*named.specs, *named.weights}
        and (
            c.name.lower() == "features"
            or c.name in look.assembled
            or are_measurements(look.cells(c.name), has_numbers)
        )
    ]
    for fitting in (
        [column for column in packed if column.name.lower() in _FEATURE_NAMES],
        [column for column in packed if column.stores == "vector"],
        [] if has_numbers else packed,
    ):
        if len(fitting) > 1:
            names = listing([repr(column.name) for column in fitting], 6)
            raise ValueError(
                f"any of {names} could be the features; name one with {option('featuresCols')}"
            )
        if fitting:
            return fitting[0]
    return None


def require_numbers(column: Column) -> None:
    if column.problem:
        raise ValueError(column.problem)
    if column.stores == "empty":
        raise ValueError(f"column {column.name!r} has no values; leave it out")
    if column.stores in PACKED:
        raise ValueError(
            f"column {column.name!r} holds several numbers a row, so it is no number or category; "
            "declare it an embedding, or tags"
        )
    if column.stores != "number":
        words = column.numbers.words
        example = f" (it holds {', '.join(map(repr, words))})" if words else ""
        raise ValueError(f"column {column.name!r} is not numeric{example}; encode it as numbers")


def _check_weights(weight: Column, rows: int) -> None:
    absent = rows - weight.numbers.count
    if absent or weight.numbers.low < 0:
        value = "finite value" if weight.numbers.has_infinity else "value"
        cause = f"no {value} in {absent:,} of {rows:,} rows" if absent else "negative values"
        raise ValueError(
            f"{option('weightCol')} {weight.name!r} has {cause}; correct them or pass "
            f"{option('handleInvalid', 'skip')}"
        )
    if not weight.numbers.high:
        raise ValueError(f"{option('weightCol')} {weight.name!r} is zero in every row")


def _refuse_too_many(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"{count:,} columns are past the limit of {MAX_COLUMNS:,}; choose some with "
            f"{option('featuresCols')}, or put them in one Vector or array column"
        )


def _nothing_to_cluster(left_out: dict[str, Reason]) -> ValueError:
    reasons = listing([f"{name!r} ({why})" for name, why in left_out.items()], 6)
    if any(why.code in ("identifier", "constant") for why in left_out.values()):
        way_out = f"name the ones to use with {option('featuresCols')}"
    else:
        way_out = (
            f"if a file was misread, read it with {option('delimiter')} or {option('headerLine')}"
        )
    found = f": {reasons}" if reasons else ""
    return ValueError(f"there is no numeric column to cluster, nor categories{found}; {way_out}")
