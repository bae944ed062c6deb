"""Lets a fit read the few columns behind a wide Vector, and compute the Vector where it lands.

Otherwise the Vector would travel from Python to the JVM, into its cache, and back to Python. Only
the very frame that a `transform` returned has the shortcut, as in a Pipeline; any frame derived
from it is read in the ordinary way, with the same result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame

from sparkproto.engine import session
from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.reading.decode import Expansion, Layout
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block

_ATTRIBUTE = "_sparkproto_shortcut"


@dataclass(frozen=True)
class Shortcut:
    """The Vector column `name` is `kernel` of the list of columns `inputs` in the frame `base`."""

    base: DataFrame
    name: str
    inputs: Columns
    kernel: Callable[[Block], Array]
    width: int

    def noted_on(self, frame: DataFrame) -> DataFrame:
        vars(frame)[_ATTRIBUTE] = self
        return frame


def select_features(
    frame: DataFrame, columns: Columns
) -> tuple[DataFrame, dict[str, Column], Layout]:
    """The frame that a fit should read, what to send to Python, and how to read it there."""
    selected, layout = columns.select(frame, floats=True)
    shortcut: Shortcut | None = vars(frame).get(_ATTRIBUTE)
    if shortcut is None or shortcut.name != columns.features or session.is_cached(frame):
        return frame, selected, layout
    narrow, narrow_layout = shortcut.inputs.select(shortcut.base)
    others = {key: found for key, found in selected.items() if key not in ("indices", "size")}
    expansion = Expansion(narrow_layout, shortcut.inputs.skip_invalid, shortcut.kernel)
    layout = replace(layout, kind="array", width=shortcut.width, expansion=expansion)
    return shortcut.base, others | narrow, layout
