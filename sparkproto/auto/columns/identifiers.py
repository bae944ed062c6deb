"""Telling the columns that name or date a row from those that measure it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from sparkproto.columns.kinds.base import Glimpse
from sparkproto.core.cells.levels import LevelCount
from sparkproto.core.cells.types import sort_of
from sparkproto.core.messages import ReadingWarning, warn
from sparkproto.io.table import Column

# A name is only a hint. The weaker it is, the more the values have to show.
_KEY_WORDS = {"id", "uid", "uuid", "guid", "key", "rowid", "unnamed"}
_POSTAL = re.compile(r"(^|[ _])(zip|plz)$|(zip|post|postal)[ _]?code$", re.IGNORECASE)
_NUMBER_WORDS = {
    "no", "nr", "num", "number", "ref", "phone", "telephone", "tel", "fax",
    "ssn", "isbn", "ean", "upc", "sku",
}  # fmt: skip
#: A column that has just such a name says whom the row is about.
_SUBJECTS = {"customer", "client", "user", "patient", "participant", "respondent", "employee"}
#: These end the names of amounts too.
_WEAK_WORDS = {"code", "reference", "serial", "account", "invoice", "mobile", "ticket"}
#: Words that end in "id" and name no identifier.
_ENDS_IN_ID = re.compile(
    r"(acid|lipid|rapid|humid|valid|solid|fluid|liquid|grid|hybrid|covid|rigid|paid|laid|pyramid"
    r"|[^ft]oid|^(aid|bid|kid|lid|mid|arid|medicaid))$"
)
_QUESTION = re.compile(r"q(uestion)?[ _]?id[ _]?[0-9]", re.IGNORECASE)
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\b"
)
#: How a date or a time of day starts, after any name of a weekday.
_DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?("
    r"\d{4}(?P<a>[-/.])\d{1,2}(?P=a)\d|\d{1,2}(?P<b>[-/.])\d{1,2}(?P=b)\d\d"
    r"|(19|20)\d\d[-/](0[1-9]|1[0-2])$|(0?[1-9]|1[0-2])/(19|20)\d\d$|\d{4}年\d|\d{8}T\d"
    rf"|\d{{1,4}}(st|nd|rd|th)?[-/. ]+{_MONTH}|{_MONTH}[-/., ]+\d|\d\d[a-z]{{3}}(19|20)\d\d"
    r"|\d\d?:[0-5]\d(:[0-9.]+)?( ?[ap]m)?$)",
    re.IGNORECASE,
)
#: Fewer values may be 1, 2, 3, ... by chance, or be the levels of a category.
_MANY = 20
_MOST_NUMBERED_LEVELS = 100  # more of "C001", "C002", ... are keys
_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+\.\w+|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.I)
_MOST_LONG = 0.05  # of the rows; so few numbers of 16 digits are typos among amounts, not codes
_UNIQUE = 0.85  # of the rows; a large count of distinct values is only an estimate
#: What Qualtrics and SurveyMonkey record about a response, beside its answers.
_ABOUT_RESPONSES = re.compile(
    r"(start|end|recorded)date|status|ipaddress|progress|durationinseconds|finished"
    r"|recipient(lastname|firstname|email)|externalreference|location(latitude|longitude)"
    r"|distributionchannel|userlanguage|emailaddress|(first|last)name|customdata[0-9]*"
    r"|responseid"
)


def is_identifier(column: Column, rows: int) -> bool:
    """For a column of numbers."""
    numbers, coded, hint = column.numbers, column.survey.coded, _hint(column.name)
    if (
        numbers.low >= 0
        and numbers.high >= 1e15
        and numbers.total < _MOST_LONG * numbers.high * numbers.count
    ):
        coded = False
    # From 2⁵³ on, every double is whole.
    if column.unit or not (numbers.whole or (coded and numbers.high >= 2**53)):
        return False
    distinct, span = numbers.distinct.count, numbers.high - numbers.low + 1
    is_unique = distinct >= _UNIQUE * numbers.count
    # The digits that every number has, if they agree. A code keeps its width; an amount does not.
    width = (
        len(str(int(numbers.low)))
        if len(str(int(numbers.low))) == len(str(int(numbers.high)))
        else 0
    )
    if coded or (width >= 3 and _has_letter_codes(numbers.words, bool(hint))):
        return True
    if hint == "key" and (is_unique or distinct >= _MANY):
        return True
    # Amounts meet by chance now and then, which the keys of different rows never do.
    never_repeats = distinct == numbers.count if numbers.distinct.is_exact else is_unique
    if hint == "suffix" and distinct >= _MANY and (never_repeats or span <= 1.5 * distinct):
        return True
    if hint == "number" and never_repeats and (distinct >= 10 or numbers.low >= 100):
        return True
    # Measurements this close together would repeat, and no measurement has nine digits throughout.
    is_counter = is_unique and span <= 1.1 * rows and numbers.count == rows
    if hint:
        is_counter = is_counter or (
            span <= 1.5 * distinct and numbers.low <= 1 and distinct >= 5 * _MANY
        )
    is_long = width >= 5 if hint else width >= 9 and is_unique and numbers.count >= _MANY
    return is_long or (is_counter and numbers.count >= _MANY)


def is_text_identifier(name: str, count: LevelCount) -> bool:
    distinct, texts = count.spellings, [text.strip() for text in count.listed]
    if _hint(name) in ("key", "suffix"):
        return distinct > 1 and (distinct >= _MANY or distinct >= _UNIQUE * count.rows)
    if distinct >= _UNIQUE * count.rows:
        return False  # It has too many levels in any case.
    if distinct >= _MANY and all(map(_ADDRESS.fullmatch, texts)):
        return True
    stems = {text.rstrip("0123456789") for text in texts}
    return distinct > _MOST_NUMBERED_LEVELS and len(stems) == 1 and "" not in stems


def is_named_like_a_key(name: str) -> bool:
    return _hint(name) == "key"


def note_repeats(name: str, distinct: float, rows: int) -> None:
    """For an identifier with this many distinct values in `rows` rows."""
    if distinct < _UNIQUE * rows and not _POSTAL.search(name):
        warn(
            ReadingWarning,
            f"the key {name!r} repeats, on about {rows / distinct:.2g} rows each, so one {name} "
            "may fall in several clusters; unless it is a key only within another column, group "
            "the table by it first, with sums or means of the other columns",
        )


def _has_letter_codes(words: Sequence[str], is_hinted: bool) -> bool:
    """Such as "SW1A 1AA" among postal codes of digits. One such cell may be a typo."""
    are_codes = all(
        re.fullmatch(r"(?=.*\d)(?=.*[A-Z])[A-Z\d -]+|\d+[ -]\d+", word) for word in words
    )
    return are_codes and len(words) >= (1 if is_hinted else 3)


def holds_dates(column: Column) -> bool:
    examples = column.survey.point.words
    return bool(examples) and all(map(_DATE.match, examples))


def glimpse(column: Column, cells: pa.Array, is_named: bool) -> Glimpse:
    examples, ends = column.survey.point.words, []
    if column.stores == "number":
        examples = (f"1{column.unit}",) if column.unit and not column.problem else ()
        if not (column.problem or column.numbers.has_infinity):
            ends = [column.numbers.low, column.numbers.high]
    is_time = column.is_date or (column.stores == "text" and holds_dates(column))
    return Glimpse(
        words_of(column.name),
        examples,
        np.array(ends),
        column.unit,
        is_named and is_time,
        is_named,
        sort_of(cells.type),
        cells,
    )


def survey_metadata(names: Collection[str]) -> set[str]:
    """In a survey tool's export, the columns that hold no answers."""
    bare = {name: "".join(words_of(name)) for name in names}
    found = set(bare.values())
    is_export = "startdate" in found and bool({"responseid", "respondentid"} & found)
    return {name for name in names if is_export and _ABOUT_RESPONSES.fullmatch(bare[name])}


def words_of(name: str) -> list[str]:
    return re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower()) or [""]


def _hint(name: str) -> str | None:
    words = words_of(name)
    if _QUESTION.match(name):
        return None
    if (
        words[-1] in _KEY_WORDS
        or words[0] == "id"
        or _POSTAL.search(name)
        or words in (["index"], ["index", "level"])
    ):
        return "key"
    if words[-1] in _NUMBER_WORDS or name.endswith("#"):
        return "number"
    if name.strip().lower() in _SUBJECTS:
        return "suffix"
    if words[-1].endswith("id") and not _ENDS_IN_ID.search(words[-1]):
        return "suffix"  # SCHOOLID and userid, but also squid
    return "weak" if words[-1] in _WEAK_WORDS else None
