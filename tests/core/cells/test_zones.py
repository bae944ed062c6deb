"""Instants on a zone's clocks, against Python's own datetimes."""

from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sparkproto.columns.kinds import Cycle, from_json
from sparkproto.core.cells.times import days, hours, zone_name


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Tokyo"])
@pytest.mark.parametrize(
    "start", [(2024, 3, 9), (2024, 4, 5), (2024, 11, 2), (1880, 1, 1), (2090, 7, 1)]
)
def test_an_instant_gives_the_very_number_that_its_wall_clock_gives(zone, start):
    first = datetime(*start, tzinfo=timezone.utc)
    times = [first + timedelta(minutes=15 * step) for step in range(300)]
    walls = [str(time.astimezone(ZoneInfo(zone)).replace(tzinfo=None)) for time in times]
    given = [time.astimezone(timezone(timedelta(hours=-3.5))).isoformat() for time in times]
    np.testing.assert_array_equal(days(given, "", zone), days(walls, ""))
    np.testing.assert_array_equal(hours(given, zone), hours(walls))


def test_a_count_of_nanoseconds_is_an_instant_and_any_other_number_an_hour():
    cycle = Cycle(24, is_written=True, zone="Asia/Tokyo")
    assert cycle.read([str(1_706_626_800 * 10**9 + 5400 * 10**9), "0", "7.5"]).tolist() == [
        1.5,
        0,
        7.5,
    ]


def test_a_kind_that_was_saved_without_a_zone_skips_the_offset():
    saved = from_json({"kind": "cycle", "period": 24, "is_written": True})
    assert saved.read(["2024-01-01 10:30:00+09:00"]).tolist() == [10.5]


def test_the_names_that_spark_and_arrow_give_a_zone():
    given = ["Etc/UTC", "Z", "GMT+9", "-0330", "PST", "Europe/Oslo"]
    expected = ["UTC", "UTC", "+09:00", "-03:30", "America/Los_Angeles", "Europe/Oslo"]
    assert [*map(zone_name, given)] == expected
    with pytest.raises(ValueError, match="does not know the time zone 'Mars/Olympus'"):
        zone_name("Mars/Olympus")
