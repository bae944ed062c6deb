"""Which columns to cluster, to rank and to leave out."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from sparkproto.tables.table import Column, Contents

#: The most columns that the command clusters and ranks. Wider data belongs in a Vector column.
MAX_COLUMNS = 1000
_KEY_WORDS = {"id", "uid", "uuid", "guid", "key", "rowid", "zip", "zipcode", "postcode", "unnamed"}
#: Words that end in "id" and name no identifier.
_ENDS_IN_ID = re.compile(
    r"(acid|lipid|rapid|humid|valid|solid|fluid|liquid|grid|hybrid|covid|rigid|paid|pyramid"
    r"|[^ft]oid|^(aid|bid|kid|lid|mid|arid|medicaid))$"
)
#: Fewer rows may hold 1, 2, 3, ... by chance.
_COUNTER_ROWS = 20


@dataclass(frozen=True)
class Wishes:
    """The column options as they were typed."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    explain: Sequence[str] = ()
    weight: str | None = None
    skip_invalid: bool = False


@dataclass(frozen=True)
class Choice:
    features: list[Column]
    explained: list[Column]
    weight: Column | None
    left_out: dict[str, str]  #: name -> why
    numeric: set[str]  #: the columns to carry as numbers; the others stay as they were written

    @property
    def used(self) -> list[Column]:
        return [*self.features, *self.explained, *([self.weight] if self.weight else [])]


def check_early(first: Sequence[Column], wishes: Wishes) -> None:
    """Refuse what the first rows already show to be hopeless."""
    named = _resolve_all(first, wishes)
    for column in (*named.columns, *named.explain, *named.weight):
        if column.kind == "other":
            _require_numbers(column)
    if not named.columns and all(column.kind in ("text", "other") for column in first):
        raise _nothing_to_cluster({column.name: _unfit(column, 0) or "" for column in first})
    taken = named.columns or [c for c in named.others if c.kind == "number" and not _unfit(c, 0)]
    _refuse_too_many(len(taken) + len(named.explain))


def choose(contents: Contents, wishes: Wishes) -> Choice:
    named = _resolve_all(contents.columns, wishes)
    left_out = dict.fromkeys((column.name for column in named.exclude), "excluded")
    features = list(named.columns)
    for column in named.others:
        why = "not in --columns" if named.columns else _unfit(column, contents.rows)
        if why:
            left_out[column.name] = why
        else:
            features.append(column)
    if not features:
        raise _nothing_to_cluster(left_out)
    _refuse_too_many(len(features) + len(named.explain))
    used = [*features, *named.explain, *named.weight]
    for column in used:
        _require_numbers(column)
    weight = named.weight[0] if named.weight else None
    if weight and not wishes.skip_invalid:
        _check_weights(weight, contents.rows)
    return Choice(features, named.explain, weight, left_out, as_numbers(contents, used))


def as_numbers(contents: Contents, used: Sequence[Column]) -> set[str]:
    """The columns in use, and the others that lose nothing by becoming numbers."""
    return {column.name for column in used} | {
        column.name
        for column in contents.columns
        if column.kind == "number"
        and not (column.problem or column.survey.coded or column.survey.units - {""})
    }


def find_for_model(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    return [find(columns, name, "the model's column") for name in names]


def for_model(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    """The columns that a fitted model needs. New rows may lack a feature altogether."""
    found = find_for_model(columns, names)
    for column in found:
        if column.kind != "empty":
            _require_numbers(column)
    return found


def find(columns: Sequence[Column], name: str, role: str) -> Column:
    """By the exact name, or else by the only one that differs in case, spaces or underscores."""
    matches = [column for column in columns if column.name == name]
    matches = matches or [column for column in columns if _folded(column.name) == _folded(name)]
    if len(matches) == 1:
        return matches[0]
    names = [column.name for column in columns]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listing(names, 12)}"
    raise ValueError(f"{role} {name!r} is not in the table; {hint}")


def listing(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@dataclass(frozen=True)
class _Named:
    columns: list[Column]
    exclude: list[Column]
    explain: list[Column]
    weight: list[Column]
    others: list[Column]


def _resolve_all(columns: Sequence[Column], wishes: Wishes) -> _Named:
    exclude = _resolve(columns, wishes.exclude, "--exclude")
    listed = [c for c in _resolve(columns, wishes.columns, "--columns") if c not in exclude]
    if wishes.columns and not listed:
        raise ValueError("--exclude leaves none of --columns")
    # What is clustered is ranked in any case.
    explain = [c for c in _resolve(columns, wishes.explain, "--explain") if c not in listed]
    weight = [find(columns, wishes.weight, "--weight")] if wishes.weight is not None else []
    if weight and weight[0] in listed:
        raise ValueError(f"{weight[0].name!r} is the weight, so take it out of --columns")
    taken = {column.name for column in (*listed, *exclude, *explain, *weight)}
    exclude = [column for column in exclude if column not in (*explain, *weight)]
    return _Named(listed, exclude, explain, weight, [c for c in columns if c.name not in taken])


def _resolve(columns: Sequence[Column], typed: Sequence[str], flag: str) -> list[Column]:
    """Each item is one name, or else several with commas between."""
    known = {_folded(column.name) for column in columns}
    names = [n for item in typed for n in ([item] if _folded(item) in known else item.split(","))]
    found = (find(columns, name.strip(), flag) for name in names if name.strip())
    return list({column.name: column for column in found}.values())


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name)).strip().casefold()


def _unfit(column: Column, rows: int) -> str | None:
    """Why a column is not clustered unless it is asked for."""
    survey, numbers = column.survey, column.numbers
    if column.kind == "text":
        count = max(survey.point.count, survey.comma.count)
        if count:
            return f"text, with {count:,} of {survey.filled:,} cells numbers"
        example = survey.point.words[0]
        return f"text, such as {example!r}" if re.match("[-+<>]?[0-9]", example) else "text"
    if column.kind != "number":
        return "empty" if column.kind == "empty" else "not numeric"
    span = numbers.high - numbers.low + 1
    counts_rows = span == numbers.count == rows >= _COUNTER_ROWS and (
        numbers.total == (numbers.low + numbers.high) * rows / 2
    )
    # From 2⁵³ on, every double is whole.
    is_whole = numbers.whole or (survey.coded and numbers.high >= 2**53)
    if is_whole and (survey.coded or counts_rows or _names_a_key(column.name)):
        return "identifier"
    return "constant" if numbers.low == numbers.high and not column.problem else None


def _names_a_key(name: str) -> bool:
    words = re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())
    if not words:
        return False
    if words[-1] in _KEY_WORDS or words[0] == "id" or words in (["index"], ["index", "level"]):
        return True
    # SCHOOLID and userid, but not acid, humid or paid.
    return words[-1].endswith("id") and not _ENDS_IN_ID.search(words[-1])


def _require_numbers(column: Column) -> None:
    if column.problem:
        raise ValueError(column.problem)
    if column.kind == "empty":
        raise ValueError(f"column {column.name!r} has no values; leave it out")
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
            f"{count:,} numeric columns are past the limit of {MAX_COLUMNS:,}; choose some with "
            "--columns, or use the Python API with a Vector column"
        )


def _nothing_to_cluster(left_out: dict[str, str]) -> ValueError:
    reasons = listing([f"{name!r} ({why})" for name, why in left_out.items()], 6)
    if any(why in ("identifier", "constant") for why in left_out.values()):
        way_out = "name the ones to use with --columns"
    else:
        way_out = "if the file was misread, pass --delimiter or --header-line"
    found = f": {reasons}" if reasons else ""
    return ValueError(f"there is no numeric column to cluster{found}; {way_out}")
