"""A fitted model's rule for outliers, which judges training rows and new rows alike."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparkproto.columns.missing_codes import Codes, with_holes
from sparkproto.core.arrays import Array, entry_rows, is_sparse, row_sums, stored, with_stored
from sparkproto.core.block import Block, Memo
from sparkproto.core.dataset import new_slot, remembered
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import pairwise_tiles


class Region(NamedTuple):
    """A union of balls. A row with holes is measured on the features that it has."""

    centers: Array  #: (m, d)
    radii: Array  #: (m,) as `metric` measures them, so squared if its distances are
    metric: Metric
    factors: Array | None = None  #: (d,) by which a row is multiplied before it is measured

    def excludes(self, block: Block) -> Array:
        block = block if self.factors is None else stretched(self.factors, block)
        outside = np.empty(len(block), dtype=bool)
        for tile, distances in pairwise_tiles(block, self.centers, self.metric):
            outside[tile] = (distances <= self.radii) @ np.ones(len(self.radii), np.float32) == 0
        return outside


def stretched(factors: Array, block: Block) -> Block:
    """The same rows and keys, with each feature times its factor."""
    values = block.values
    if is_sparse(values):
        values = with_stored(values, values.data * factors[values.indices])
    else:
        values = values * factors
    return replace(block, values=values, memo=Memo())


@dataclass(frozen=True, eq=False)
class OutlierRule:
    """Codes are holes. An outlier lies outside the region, or has no value but codes.

    The rule without arguments keeps every row as it is.
    """

    region: Region | None = None
    codes: Codes = field(default_factory=Codes)
    is_directional: bool = False  #: whether a row of zeros is as useless as an empty one
    _slot: str = field(default_factory=new_slot, init=False, repr=False)

    def without_codes(self, block: Block) -> Block:
        """All the rows, with codes as holes. A row that would have nothing left stays as it is."""
        return self._blanked(block)[0]

    def judge(self, block: Block) -> tuple[Block, Array]:
        """The `without_codes` rows, and which of them are outliers."""
        rows, flags = self._blanked(block)
        if self.region is None or not len(block):
            return rows, flags
        region = self.region
        return rows, flags | remembered(lambda _: region.excludes(rows), self._slot, block)

    def flags(self, block: Block) -> Array:
        return self.judge(block)[1]

    def inliers(self, block: Block) -> Block:
        """The view that a fit has: no outliers, and codes as holes."""
        rows, flags = self.judge(block)
        return rows.take(~flags) if flags.any() else rows

    def arrays(self) -> dict[str, Array]:
        """What to save, beside the region's metric."""
        if self.region is None:
            return self.codes.arrays()
        centers, radii, _, factors = self.region
        arrays = self.codes.arrays() | {"balls": centers, "radii": radii}
        return arrays if factors is None else arrays | {"ball_factors": factors}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Array], metric: Metric) -> OutlierRule:
        factors = saved.get("ball_factors")
        region = (
            Region(saved["balls"], saved["radii"], metric, factors) if "balls" in saved else None
        )
        return cls(region, Codes.from_arrays(saved), metric.is_directional)

    def _blanked(self, block: Block) -> tuple[Block, Array]:
        rows = self.codes.as_holes(block)
        if rows is block:
            return block, np.zeros(len(block), dtype=bool)
        entries = stored(rows.values)
        holes = np.isnan(entries)
        if self.is_directional:
            is_empty = row_sums(with_stored(rows.values, 1.0 * (~holes & (entries != 0)))) == 0
        else:
            is_empty = row_sums(with_stored(rows.values, 1.0 * holes)) == block.width
        if is_empty.any():
            spared = is_empty[:, None] if holes.ndim == 2 else is_empty[entry_rows(rows.values)]
            rows = with_holes(block, holes & ~spared)
        return rows, is_empty
