"""The limits that the user set, and the arithmetic that says whether they can be met."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparkproto.cluster.sizes.transport import Limits
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.messages import option

_WEIGHT_ROUNDING = 1e-9  # the share by which a sum of weights may be off


@dataclass(frozen=True)
class SizeLimits:
    """On the weight of every cluster."""

    least: float = 0.0
    most: float = math.inf

    def __post_init__(self) -> None:
        if self.least > self.most:
            raise ValueError(
                f"{option('minSize')} is {amount(self.least)}, above "
                f"{option('maxSize')}, {amount(self.most)}"
            )

    def tightened(self) -> Plan[SizeLimits]:
        """The same limits as whole numbers, if every weight is whole."""
        if self.least % 1 == 0 and (math.isinf(self.most) or self.most % 1 == 0):
            return self
        if (yield scan(_count_fractional_weights)):
            return self
        least, most = float(np.ceil(self.least)), float(np.floor(self.most))
        if least > most or not most:
            raise ValueError(
                f"no whole number of rows lies between {option('minSize')}, {amount(self.least)}, "
                f"and {option('maxSize')}, {amount(self.most)}; set them to {amount(most)} and "
                f"{amount(least)}"
            )
        return SizeLimits(least, most)

    def allows(self, k: int, weight: float) -> bool:
        return (
            k * self.least * (1 - _WEIGHT_ROUNDING)
            <= weight
            <= k * self.most * (1 + _WEIGHT_ROUNDING)
        )

    def feasible(self, ks: range, weight: float) -> range:
        """Those of `ks` that the limits allow, of which there must be one."""
        allowed = [k for k in ks if self.allows(k, weight)]
        if allowed:
            return range(allowed[0], allowed[-1] + 1)
        needs = [f"at least {math.ceil(weight / self.most):,}"] if self.most < math.inf else []
        needs += [f"at most {int(weight // self.least):,}"] if self.least else []
        verb = "needs" if len(needs) == 1 else "need"
        raise ValueError(
            f"the rows weigh {amount(weight)} in all, so {self} {verb} k to be "
            f"{' and '.join(needs)}, but k = {ks[0]}…{ks[-1]} are tried; widen the limits or "
            "the range"
        )

    def __str__(self) -> str:
        parts = [f"{option('minSize')} {amount(self.least)}"] if self.least > 0 else []
        if self.most < math.inf:
            parts.append(f"{option('maxSize')} {amount(self.most)}")
        return " and ".join(parts)

    def refuse_impossible(self, k: int, weight: float) -> None:
        if self.allows(k, weight):
            return
        mean = weight / k
        rows = f"the rows weigh {amount(weight)} in all"
        is_whole = weight % 1 == 0 and mean >= 1
        if mean > self.most:
            raise ValueError(
                f"{k} clusters of {option('maxSize')} {amount(self.most)} hold at most "
                f"{amount(k * self.most)}, but {rows}; raise {option('maxSize')} to "
                f"{amount(math.ceil(mean) if is_whole else mean)} or k to "
                f"{math.ceil(weight / max(self.most, 1e-300)):,}"
            )
        fewer = f" or k to {int(weight // self.least):,}" if weight >= self.least else ""
        raise ValueError(
            f"{k} clusters of {option('minSize')} {amount(self.least)} need "
            f"{amount(k * self.least)}, but {rows}; lower {option('minSize')} to "
            f"{amount(math.floor(mean) if is_whole else mean)}{fewer}"
        )

    def are_met(self, weights: Array) -> bool:
        most = min(self.most, max(weights.sum(), self.least))
        return not Limits(np.array(self.least), np.array(most)).excess(weights).any()

    def for_solver(self, k: int, weight: float) -> Limits:
        """The limits of each of `k` clusters, widened if need be to hold this weight."""
        least, most = min(self.least, weight / k), float(np.clip(self.most, weight / k, weight))
        return Limits(np.full(k, least), np.full(k, most))


def amount(weight: float) -> str:
    return f"{weight:,.10g}"


def _count_fractional_weights(block: Block) -> int:
    return int(np.count_nonzero(block.weights % 1))
