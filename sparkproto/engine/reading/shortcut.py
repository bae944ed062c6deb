"""Lets a fit read the few columns behind a wide Vector, and compute the Vector where it lands.

Otherwise the Vector would travel from Python to the JVM, into its cache, and back to Python. Only
the very frame that a `transform` returned has the shortcut, as in a Pipeline; any frame derived
from it is read in the ordinary way, with the same result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import Column, DataFrame

from sparkproto.engine import session
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import Expansion, Layout
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block

_ATTRIBUTE = "_sparkproto_shortcut"


def with_shortcut(
    frame: DataFrame, name: str, inputs: Columns, kernel: Callable[[Block], Array], width: int
) -> DataFrame:
    """`frame`, noting that its Vector column `name` is `kernel` of its list of columns `inputs`."""
    vars(frame)[_ATTRIBUTE] = (name, inputs, kernel, width)
    return frame


def select_features(frame: DataFrame, columns: Columns) -> tuple[dict[str, Column], Layout]:
    """What a fit should send to Python and how to read it there, by any shortcut."""
    selected, layout = columns.select(frame, floats=True)
    name, inputs, kernel, width = vars(frame).get(_ATTRIBUTE, (None,) * 4)
    if name != columns.features or session.is_cached(frame):
        return selected, layout
    narrow, narrow_layout = inputs.select(frame)
    others = {key: found for key, found in selected.items() if key not in ("indices", "size")}
    expansion = Expansion(narrow_layout, inputs.skip_invalid, kernel)
    return others | narrow, replace(layout, kind="array", width=width, expansion=expansion)
