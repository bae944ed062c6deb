"""Keeping the values of single rows out of the figures that a model saves."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from sparkproto.core.arrays import Array

T = TypeVar("T", float, Array)

#: A figure that stands for fewer rows is withheld, as is usual in official statistics.
MIN_ROWS = 5


def coarsened(value: T, spread: float) -> T:
    """`value` to the largest power of ten that is within a tenth of `spread`.

    A quantile is the value of a row. Its last digits say nothing about the other rows, and are
    what would tell whose it is. Without any spread, the value is shared and stays as it is.
    """
    if not 0 < spread < math.inf:
        return value
    return np.round(value, 1 - math.floor(math.log10(spread)))
