"""`minSize` and `maxSize`: their declarations and their warning."""

from __future__ import annotations

import math

from sparkproto.cluster.sizes.limits import SizeLimits, amount
from sparkproto.core.arrays import Array
from sparkproto.core.messages import FitWarning, warn
from sparkproto.spark.settings import Component, Setting, real, setting


class HasSizeLimits(Component):
    minSize: Setting[float | None] = setting(
        "the least weight of a cluster, which without weightCol is its rows", real(0), default=None
    )
    maxSize: Setting[float | None] = setting(
        "the most weight of a cluster, which without weightCol is its rows",
        real(0, ends="(]"),
        default=None,
    )

    def size_limits(self) -> SizeLimits:
        return SizeLimits(self._value(self.minSize) or 0.0, self._value(self.maxSize) or math.inf)


def warn_unless_met(limits: SizeLimits, weights: Array) -> None:
    if limits.are_met(weights):
        return
    reached = (
        "; ".join(map(amount, weights))
        if len(weights) <= 12
        else f"from {amount(weights.min())} to {amount(weights.max())}"
    )
    warn(
        FitWarning,
        f"{limits} could not be met exactly, since identical rows, and the weight of one row, "
        f"cannot be shared between clusters; the sizes reached are {reached}",
    )
