"""What a grouped model learns of its key columns."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pyarrow as pa

from sparkproto.engine.features.column_zones import zone_of
from sparkproto.engine.groups.finding import KeyType
from sparkproto.engine.groups.in_spark import collation_of
from sparkproto.engine.groups.keys import Key
from sparkproto.engine.reading.expressions import sort_in
from sparkproto.engine.reading.held import HeldRows, as_arrow
from sparkproto.engine.reading.rows import Rows
from sparkproto.kernels.reading.cell_types import holds_of, sort_of


def key_types(rows: Rows, names: Sequence[str], keys: Collection[Key]) -> list[KeyType]:
    """For each of the named columns, in which the fit found these `keys`."""
    types = []
    for at, name in enumerate(names):
        if isinstance(rows, pa.Table):
            sort, collation = sort_of(as_arrow(HeldRows.of(rows).find(name, "groupCols")).type), ""
        else:
            sort, collation = sort_in(rows, name), collation_of(rows, name) or ""
        holds = holds_of({key[at].lower() for key in keys} - {""})
        # Looking for offsets in text takes a pass, and a time has a colon.
        may_be_times = sort != "text" or any(":" in key[at] for key in keys)
        zone = zone_of(rows, name) if may_be_times else None
        ignores_case = not {"LCASE", "CI"}.isdisjoint(collation.upper().split("_"))
        types.append(KeyType(sort, holds, zone, ignores_case))
    return types
