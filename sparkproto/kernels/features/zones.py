"""Time zones by the names that a model stores: an IANA name, or a fixed offset such as "+09:00"."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from sparkproto.kernels.arrays import Array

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
