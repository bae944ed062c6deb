"""The time zone in which a fit finds a column's times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.engine.reading.expressions import as_text, sort_in
from sparkproto.engine.reading.held import HeldRows, as_arrow
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.features.kinds import Kind
from sparkproto.kernels.features.zones import fixed_offset, offset_name, zone_name
from sparkproto.kernels.reading.cell_types import sort_of

#: What follows the time in a cell that also has a date.
_OFFSET = r"(?i)\d,?[t ]\d\d?:?\d\d[0-9:.]* ?(?:[ap]m ?)?(?P<offset>z|utc|[+-]\d\d(?::?\d\d)?)\s*$"


def with_zones(rows: Rows, kinds: Mapping[str, Kind]) -> dict[str, Kind]:
    """The kinds, each with the zone of its column if it reads times."""
    return {
        name: replace(kind, zone=zone_of(rows, name)) if "instant" in kind.sorts else kind
        for name, kind in kinds.items()
    }


def zone_of(rows: Rows, name: str) -> str | None:
    """That of the column's type, or the one offset that its text has. None for wall clocks.

    Text with several offsets has each row's own local time, which no one zone would give.
    """
    if isinstance(rows, pa.Table):
        return _zone_in(as_arrow(HeldRows.of(rows).find(name, "column")))
    sort = sort_in(rows, name)
    if sort == "instant":
        return zone_name(str(rows.sparkSession.conf.get("spark.sql.session.timeZone")))
    return _only_offset(_offsets_in_spark(rows, name)) if sort == "text" else None


def _zone_in(cells: pa.Array) -> str | None:
    if (sort := sort_of(cells.type)) != "text":
        return zone_name(cells.type.tz) if sort == "instant" else None
    found = pc.extract_regex(cells, _OFFSET).drop_null().field("offset")
    return _only_offset(pc.unique(found).to_pylist())


def _offsets_in_spark(frame: DataFrame, name: str) -> list[str]:
    found = F.regexp_extract(F.expr(as_text(frame, name)), _OFFSET.replace("?P<", "?<"), 1)
    return [offset for (offset,) in frame.select(found).distinct().collect() if offset]


def _only_offset(offsets: Iterable[str]) -> str | None:
    names = {offset_name(fixed_offset(text) or 0) for text in offsets}
    return names.pop() if len(names) == 1 else None
