"""Which columns to cluster, to rank and to leave out."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sparkproto.cli.column_names import find, find_all, listing
from sparkproto.cli.identifiers import holds_dates, is_identifier, survey_metadata
from sparkproto.tables.table import Column, Contents
from sparkproto.tables.text.cells import Survey

#: The most columns that the command clusters and ranks. Wider data belongs in a Vector column.
MAX_COLUMNS = 1000
#: The most entries of a Vector or array column.
MAX_VECTOR_LENGTH = 5000
_PLAIN, _PACKED = ("number", "text"), ("vector", "array")
_FEATURE_NAMES = ("features", "embedding", "embeddings", "vector")
#: A text column with more distinct numbers than this is a numeric one that was misread.
_MOST_NUMBERS_AS_LEVELS = 20


@dataclass(frozen=True)
class Wishes:
    """The column options as they were typed."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    explain: Sequence[str] = ()
    weight: str | None = None
    skip_invalid: bool = False
    categorical: Sequence[str] = ()
    categories: str = "cluster"


@dataclass(frozen=True)
class Choice:
    clustered: list[Column]  #: plain columns, or one Vector or array column
    explained: list[Column]
    weight: Column | None
    left_out: dict[str, str]  #: name -> why
    categorical: set[str]  #: those of `clustered` and `explained` that hold categories
    named: set[str]  #: the columns that the user asked for
    numeric: set[str]  #: the columns to carry as numbers; the others stay as they were written

    @property
    def used(self) -> list[Column]:
        return [*self.clustered, *self.explained, *([self.weight] if self.weight else [])]

    @property
    def features(self) -> list[Column]:
        """The clustered columns that hold no categories."""
        return [column for column in self.clustered if column.name not in self.categorical]

    @property
    def packed(self) -> str | None:
        """The Vector or array column that holds the features, if there is one."""
        return self.clustered[0].name if self.clustered[0].kind in _PACKED else None

    def without(self, unfit: Mapping[str, str]) -> Choice:
        """Leave out the columns that proved unfit, for the reasons given."""
        for name in sorted(self.named.intersection(unfit)):
            raise ValueError(f"column {name!r} cannot be used as categories ({unfit[name]})")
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
        )


def check_early(first: Sequence[Column], wishes: Wishes) -> None:
    """Refuse what the first rows already show to be hopeless."""
    named = _resolve_all(first, wishes)
    for column in (*named.columns, *named.explain, *named.weight):
        if column.kind == "other":
            _require_numbers(column)
    hopeless = ("other",) if wishes.categories == "cluster" else ("text", "other")
    if not named.columns and all(column.kind in hopeless for column in first):
        raise _nothing_to_cluster({column.name: _unfit(column, 0) or "" for column in first})
    taken = named.columns or [c for c in named.others if c.kind == "number" and not _unfit(c, 0)]
    _refuse_too_many(len(taken) + len(named.explain))


def choose(contents: Contents, wishes: Wishes) -> Choice:
    """Columns of categories are taken on trust, until their levels have been counted."""
    named = _resolve_all(contents.columns, wishes)
    codes = {column.name for column in named.categorical}
    left_out = dict.fromkeys((column.name for column in named.exclude), "excluded")
    clustered, explained = list(named.columns), list(named.explain)
    packed = None if named.columns else _packed_features(named.others, contents.rows)
    metadata = survey_metadata([column.name for column in contents.columns])
    for column in named.others:
        if column is packed:
            why = None
        elif column.name in codes:
            why = "categories are ignored" if wishes.categories == "ignore" else None
        elif named.columns or packed:
            why = f"not in {packed.name}" if packed else "not in --columns"
        elif column.name in metadata:
            why = "survey metadata"
        elif column.kind == "text" and wishes.categories != "ignore":
            why = _unfit_as_categories(column)
        else:
            why = _unfit(column, contents.rows)
        is_categorical = column.kind == "text" or column.name in codes
        if why:
            left_out[column.name] = why
        elif is_categorical and (wishes.categories == "explain" or packed):
            explained.append(column)
        else:
            clustered.append(column)
    if not clustered:
        raise _nothing_to_cluster(left_out | {c.name: "only explained" for c in explained})
    used = [*clustered, *explained]
    categorical = {c.name for c in used if c.kind == "text" or c.name in codes}
    numbers = [c for c in used if c.name not in categorical] + named.weight
    if len(clustered) == 1 and clustered[0].kind in _PACKED:
        numbers.remove(clustered[0])
    _refuse_too_many(len(numbers) - len(named.weight))
    for column in (*numbers, *(c for c in used if c.name in codes and c.kind not in _PLAIN)):
        _require_numbers(column)
    weight = named.weight[0] if named.weight else None
    if weight and not wishes.skip_invalid:
        _check_weights(weight, contents.rows)
    asked = codes | {column.name for column in (*named.columns, *named.explain)}
    carried = as_numbers(contents, numbers)
    return Choice(clustered, explained, weight, left_out, categorical, asked, carried)


def as_numbers(contents: Contents, used: Sequence[Column]) -> set[str]:
    """The columns in use as numbers, and the others that lose nothing by becoming numbers."""
    return {column.name for column in used if column.kind not in _PACKED} | {
        column.name
        for column in contents.columns
        if column.kind == "number"
        and not (column.problem or column.survey.coded or column.survey.units - {""})
    }


def find_for_model(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    return [find(columns, name, "the model's column") for name in names]


def numbers_for_model(
    columns: Sequence[Column], names: Sequence[str], units: Mapping[str, str]
) -> list[Column]:
    """The numeric columns that a fitted model needs. New rows may lack a feature altogether."""
    found = find_for_model(columns, names)
    for name, column in zip(names, found, strict=True):
        if column.kind != "empty":
            _require_numbers(column)
        if column.unit and column.unit != units.get(name, column.unit):
            raise ValueError(
                f"column {column.name!r} is in {column.unit}, but the model was fitted to "
                f"{units[name]}; convert the values"
            )
    return found


@dataclass(frozen=True)
class _Named:
    columns: list[Column]
    exclude: list[Column]
    explain: list[Column]
    weight: list[Column]
    categorical: list[Column]
    others: list[Column]


def _resolve_all(columns: Sequence[Column], wishes: Wishes) -> _Named:
    exclude = find_all(columns, wishes.exclude, "--exclude")
    listed = [c for c in find_all(columns, wishes.columns, "--columns") if c not in exclude]
    if wishes.columns and not listed:
        raise ValueError("--exclude leaves none of --columns")
    # What is clustered is ranked in any case.
    explain = [c for c in find_all(columns, wishes.explain, "--explain") if c not in listed]
    weight = [find(columns, wishes.weight, "--weight")] if wishes.weight is not None else []
    if weight and weight[0] in listed:
        raise ValueError(f"{weight[0].name!r} is the weight, so take it out of --columns")
    categorical = find_all(columns, wishes.categorical, "--categorical")
    if weight and weight[0] in categorical:
        raise ValueError(f"{weight[0].name!r} is the weight, so take it out of --categorical")
    taken = {column.name for column in (*listed, *exclude, *explain, *weight)}
    exclude = [column for column in exclude if column not in (*explain, *weight)]
    others = [column for column in columns if column.name not in taken]
    return _Named(listed, exclude, explain, weight, categorical, others)


def _unfit(column: Column, rows: int) -> str | None:
    """Why a column is not clustered unless it is asked for."""
    survey, numbers = column.survey, column.numbers
    if column.kind == "text":
        count = max(survey.point.count, survey.comma.count)
        if count:
            return f"text, with {count:,} of {survey.filled:,} cells numbers"
        example = survey.point.words[0]
        return f"text, such as {example!r}" if re.match("[-+<>]?[0-9]", example) else "text"
    if column.kind in _PACKED:
        return "several numbers a row; --columns takes it alone"
    if column.kind != "number":
        return "empty" if column.kind == "empty" else "not numeric"
    if is_identifier(column, rows):
        return "identifier"
    # 0.3 and 0.1 + 0.2 differ in the last digit, which scaling would blow up to the whole range.
    is_constant = math.isclose(numbers.low, numbers.high, rel_tol=0 if numbers.whole else 1e-13)
    return "constant" if is_constant and not column.problem else None


def _unfit_as_categories(column: Column) -> str | None:
    if is_identifier(column, 0):
        return "identifier"
    if holds_dates(column):
        return "dates"
    if _has_many_numbers(column.survey):
        return _unfit(column, 0)
    measures = column.survey.measures
    # "1st" and "2nd", or "1 year" and "6 months", are levels. "39.1 mm" and "3.9 cm" are not.
    if measures and 2 * measures.filled >= column.survey.filled and _has_many_numbers(measures):
        return "numbers without one unit throughout"
    return None


def _has_many_numbers(survey: Survey) -> bool:
    numbers = max(survey.point, survey.comma, key=lambda reading: reading.count)
    has_few = numbers.whole and numbers.distinct.count <= _MOST_NUMBERS_AS_LEVELS
    return not has_few and numbers.count > _MOST_NUMBERS_AS_LEVELS


def _packed_features(columns: Sequence[Column], rows: int) -> Column | None:
    """A Vector is made to be features. An array is taken by its name, or for want of others."""
    packed = [column for column in columns if column.kind in _PACKED]
    has_numbers = any(column.kind == "number" and not _unfit(column, rows) for column in columns)
    for fitting in (
        [column for column in packed if column.name.lower() in _FEATURE_NAMES],
        [column for column in packed if column.kind == "vector"],
        [] if has_numbers else packed,
    ):
        if len(fitting) > 1:
            names = listing([repr(column.name) for column in fitting], 6)
            raise ValueError(f"any of {names} could be the features; name one with --columns")
        if fitting:
            return fitting[0]
    return None


def _require_numbers(column: Column) -> None:
    if column.problem:
        raise ValueError(column.problem)
    if column.kind == "empty":
        raise ValueError(f"column {column.name!r} has no values; leave it out")
    if column.kind in _PACKED:
        raise ValueError(
            f"column {column.name!r} holds several numbers a row, so it can only be clustered, "
            "and alone"
        )
    if column.kind != "number":
        words = column.numbers.words
        example = f" (it holds {', '.join(map(repr, words))})" if words else ""
        raise ValueError(f"column {column.name!r} is not numeric{example}; encode it as numbers")


def _check_weights(weight: Column, rows: int) -> None:
    absent = rows - weight.numbers.count
    if absent or weight.numbers.low < 0:
        cause = f"no value in {absent:,} of {rows:,} rows" if absent else "negative values"
        raise ValueError(f"--weight {weight.name!r} has {cause}; mend them or pass --skip-invalid")
    if not weight.numbers.high:
        raise ValueError(f"--weight {weight.name!r} is zero in every row")


def _refuse_too_many(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"{count:,} columns are past the limit of {MAX_COLUMNS:,}; choose some with "
            "--columns, or put them in one Vector or array column"
        )


def _nothing_to_cluster(left_out: dict[str, str]) -> ValueError:
    reasons = listing([f"{name!r} ({why})" for name, why in left_out.items()], 6)
    if any(why in ("identifier", "constant") for why in left_out.values()):
        way_out = "name the ones to use with --columns"
    else:
        way_out = "if the file was misread, pass --delimiter or --header-line"
    found = f": {reasons}" if reasons else ""
    return ValueError(f"there is no numeric column to cluster, nor categories{found}; {way_out}")
