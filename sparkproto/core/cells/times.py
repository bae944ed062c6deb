"""Dates, times of day and the points of a cycle as numbers, and the time zones of a model."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array

DAY = 86_400  #: seconds
_FIXED = re.compile(r"(?:utc?|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?|z", re.IGNORECASE)
#: Spark takes Java's short names for a session's zone, and IANA lacks these.
_SHORT_NAMES = {
    **{"ACT": "Australia/Darwin", "AET": "Australia/Sydney", "AGT": "America/Buenos_Aires"},
    **{"ART": "Africa/Cairo", "AST": "America/Anchorage", "BET": "America/Sao_Paulo"},
    **{"BST": "Asia/Dhaka", "CAT": "Africa/Harare", "CNT": "America/St_Johns"},
    **{"CST": "America/Chicago", "CTT": "Asia/Shanghai", "EAT": "Africa/Addis_Ababa"},
    **{"ECT": "Europe/Paris", "IET": "America/Indianapolis", "IST": "Asia/Kolkata"},
    **{"JST": "Asia/Tokyo", "MIT": "Pacific/Apia", "NET": "Asia/Yerevan"},
    **{"NST": "Pacific/Auckland", "PLT": "Asia/Karachi", "PNT": "America/Phoenix"},
    **{"PRT": "America/Puerto_Rico", "PST": "America/Los_Angeles"},
    **{"SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh"},
}
#: The seconds since 1970 between which Python has a date in every zone.
_EARLIEST, _LATEST = -719_160 * DAY, 2_932_894 * DAY


WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
COMPASS = (
    "n", "nne", "ne", "ene", "e", "ese", "se", "sse",
    "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw",
)  # fmt: skip


def fixed_offset(text: str) -> int | None:
    """The seconds east of Greenwich that "Z", "+09", "-0330" or "GMT+9" stand for."""
    if not text or not (found := _FIXED.fullmatch(text)):
        return None
    sign, hours, minutes = found.groups("0")
    return (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)


def offset_name(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def zone_name(given: str) -> str:
    """The name to store for a zone as Spark or Arrow names it."""
    if (seconds := fixed_offset("UTC" if given == "Etc/UTC" else given)) is not None:
        return offset_name(seconds)
    return str(rules_of(_SHORT_NAMES.get(given, given)))


def rules_of(zone: str) -> tzinfo:
    if (seconds := fixed_offset(zone)) is not None:
        return timezone(timedelta(seconds=seconds))
    try:
        return ZoneInfo(zone)
    except ZoneInfoNotFoundError:
        raise ValueError(
            f"Python does not know the time zone {zone!r} on this machine; name a region, such as "
            "'Europe/Paris', and install or upgrade the package tzdata"
        ) from None


def offsets_at(instants: Array, zone: str) -> Array:
    """(n,) how many seconds the zone's clocks are ahead of UTC, at these seconds since 1970."""
    rules, epoch = rules_of(zone), datetime.fromtimestamp(0, timezone.utc)

    def looked_up(seconds: Array) -> Array:
        inside = np.clip(seconds, _EARLIEST, _LATEST).tolist()
        local = ((epoch + timedelta(seconds=own)).astimezone(rules) for own in inside)
        return np.array([(time.utcoffset() or timedelta()).total_seconds() for time in local])

    # A look-up is slow, so only a day on which the clocks change gets one for each instant.
    days, places = np.unique(instants // DAY, return_inverse=True)
    offsets = looked_up(days * DAY)[places]
    changes = offsets != looked_up((days + 1) * DAY)[places]
    offsets[changes] = looked_up(instants[changes])
    return offsets


def _by_start(names: Sequence[str]) -> dict[str, float]:
    return {name[:end]: at + 1.0 for at, name in enumerate(names) for end in (3, 4, 5, len(name))}


#: By a cycle's period, the number that each name stands for. Monday and January are 1.
NAMED: dict[float, dict[str, float]] = {
    7: _by_start(WEEKDAYS),
    12: _by_start(MONTHS),
    360: {name: 22.5 * at for at, name in enumerate(COMPASS)},
}
CLOCK = r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
#: Three fields in any order, or a year and a month. A weekday before is skipped.
DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]+)(?:st|nd|rd|th)?[-/., 年]+(?P<b>\d{1,4}|[a-z]+)(?:st|nd|rd|th)?"
    rf"(?:[-/., 月]+(?P<c>\d{{1,4}})日?)?"
    rf"(?:,?[t ]{CLOCK} ?(?P<offset>z|utc|[+-]\d\d(?::?\d\d)?)?)?$"
)
RUN_TOGETHER = (
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
    (r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)(z?)$", r"\1-\2-\3 \4:\5:\6\7"),
    (r"^(\d\d)([a-z]{3})(\d{4})", r"\1 \2 \3"),
)
NANOSECONDS = r"^(0|-?\d{15,19})$"  # since 1970, which is how Spark reads what pandas has saved
LAST_SHORT_YEAR = 68  # "68" is 2068 and "69" is 1969, as in POSIX


def days(spellings: Sequence[str], order: str, zone: str | None = None) -> Array:
    """(n,) the days since 1970 by the wall clock, with NaN for what is no date.

    A date such as 03/04/2024 is one only if the `order` is "dmy" or "mdy". A time with an offset
    is read by the clocks of the `zone`, or as it is written if there is none.
    """
    cells = _tidied(spellings)
    day, hour, _ = _moments(cells, order, zone)
    return np.where(np.isnan(day), _from_nanoseconds(cells, zone) / (DAY * 1e9), day + hour / 24)


def hours(spellings: Sequence[str], zone: str | None = None) -> Array:
    """(n,) the hour of a time of day, which may follow a date. NaN for anything else."""
    cells = _tidied(spellings)
    if zone is None:
        return _hours_as_written(cells)
    _, found, is_instant = _moments(cells, "", zone)
    found[~is_instant] = _hours_as_written(cells.filter(pa.array(~is_instant)))
    return found


def hours_of_nanoseconds(spellings: Sequence[str], zone: str | None) -> Array:
    """(n,) the hour of a count of nanoseconds since 1970. NaN for anything else, and for 0."""
    cells = _tidied(spellings)
    ticks = _from_nanoseconds(pc.if_else(pc.equal(cells, "0"), None, cells), zone)
    return np.asarray(np.round(ticks / 1e9, 3) % DAY / 3600)


def _tidied(spellings: Sequence[str]) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(spellings, pa.string())))


def _moments(cells: pa.Array, order: str, zone: str | None) -> tuple[Array, Array, Array]:
    """Each cell's day, or NaN if it is no date; its hour; and whether it was moved to the zone."""
    for pattern, replacement in RUN_TOGETHER:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    first, second, third, *clock, offset = pc.extract_regex(cells, DATE).flatten()
    a, b, c = map(_numbers, (first, second, third))
    is_named = [np.asarray(pc.utf8_is_alpha(field).fill_null(False)) for field in (first, second)]
    is_year_first, has_no_day = a > 31, np.isnan(c)
    is_open = ~(is_year_first | has_no_day | is_named[0] | is_named[1])
    is_month_first = np.where(is_open, order == "mdy", ~is_year_first & (has_no_day | is_named[0]))
    year = np.where(is_year_first, a, np.where(has_no_day & (b > 31), b, c))
    year += np.where(year < 100, np.where(year > LAST_SHORT_YEAR, 1900, 2000), 0)
    month = np.where(is_month_first, a, b)
    day = np.where(has_no_day, 1, np.where(is_year_first, c, np.where(is_month_first, b, a)))
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    start, end = ((months + n).astype("M8[M]").astype("M8[D]").astype(float) for n in (0, 1))
    is_valid = (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    is_valid &= ~is_open | bool(order)
    day = np.where(is_valid, start + day - 1, np.nan)
    minutes, seconds = map(np.nan_to_num, _clock(*clock))
    moved = np.zeros(len(day), dtype=bool)
    if zone is not None:
        ahead = _each_distinct(offset, fixed_offset)
        moved = is_valid & ~np.isnan(ahead)
        # In whole seconds, so that an instant gives the very double that its wall clock gives.
        instants = (DAY * day + 60 * minutes - ahead)[moved]
        local = instants + offsets_at(instants + seconds[moved] // 1, zone)
        day[moved], minutes[moved] = local // DAY, local % DAY // 60
        seconds[moved] += local % 60
    return day, _hours(minutes, seconds), moved


def _from_nanoseconds(cells: pa.Array, zone: str | None) -> Array:
    """Nanoseconds since 1970 by the wall clock, or NaN."""
    counts = pc.if_else(pc.match_substring_regex(cells, NANOSECONDS), cells, None)
    ticks = np.array(counts.cast(pa.float64()))
    if zone is not None:
        is_known = ~np.isnan(ticks)
        ticks[is_known] += 1e9 * offsets_at(ticks[is_known] // 1e9, zone)
    return ticks


def _hours_as_written(cells: pa.Array) -> Array:
    return _hours(*_clock(*pc.extract_regex(cells, f"(?:^|[t ]){CLOCK}").flatten()))


def is_clock(spelling: str) -> bool:
    return bool(re.fullmatch(CLOCK, spelling.strip().lower())) and bool(hours([spelling]) < 24)


def _clock(
    hour: pa.Array, minute: pa.Array, second: pa.Array, half: pa.Array
) -> tuple[Array, Array]:
    """The whole minutes since midnight, and the seconds."""
    is_am, is_pm = (np.asarray(pc.equal(half, word).fill_null(False)) for word in ("am", "pm"))
    whole = _numbers(hour)
    whole = np.where(is_am | is_pm, whole % 12 + 12 * is_pm, whole)
    return 60 * whole + _numbers(minute), np.nan_to_num(_numbers(second))


def _hours(minutes: Array, seconds: Array) -> Array:
    return np.asarray(minutes // 60 + minutes % 60 / 60 + seconds / 3600)


def _numbers(field: pa.Array) -> Array:
    """Digits or the name of a month, with NaN for anything else."""
    return _each_distinct(
        field, lambda text: float(text) if text[:1].isdigit() else NAMED[12].get(text)
    )


def _each_distinct(field: pa.Array, read: Callable[[str], float | None]) -> Array:
    coded = field.fill_null("").dictionary_encode()
    known = [read(text) for text in coded.dictionary.to_pylist()]
    return np.array(known, float)[np.asarray(coded.indices)]
