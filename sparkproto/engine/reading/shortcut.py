"""Lets a fit read the few columns behind a wide Vector, and compute the Vector where it lands.

Otherwise the Vector would travel from Python to the JVM, into its cache, and back to Python. Only
the very frame that a `transform` returned has the shortcut, as in a Pipeline; any frame derived
from it is read in the ordinary way, with the same result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from sparkproto.engine import session
from sparkproto.engine.reading.columns import Columns, Maker

_ATTRIBUTE = "_sparkproto_shortcut"


@dataclass(frozen=True)
class Shortcut:
    """The Vector column `name`, of this `width`, is made from the frame `base`."""

    base: DataFrame
    name: str
    maker: Maker
    width: int

    def noted_on(self, frame: DataFrame) -> DataFrame:
        vars(frame)[_ATTRIBUTE] = self
        return frame


def behind(frame: DataFrame, columns: Columns) -> tuple[DataFrame, Columns, int]:
    """The frame that a fit should read, its columns, and the Vector's width if they make one."""
    shortcut: Shortcut | None = vars(frame).get(_ATTRIBUTE)
    is_read = shortcut is not None and shortcut.name == columns.features and not columns.appended
    if shortcut is None or not is_read or session.is_cached(frame):
        return frame, columns, 0
    columns.select(frame)  # It checks the columns as the user knows them.
    return shortcut.base, replace(columns, made_by=shortcut.maker), shortcut.width
