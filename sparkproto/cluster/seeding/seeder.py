"""What every seeding method is, and the steps that they share.

A seeder returns complete centers: fewer than `k` only if those already match every row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.refine import relocate
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan, viewing
from sparkproto.core.moments import Deviations, Profile, deviations, one_group


@dataclass(frozen=True)
class _CompleteRows:
    """When the complete rows may stand for all. Otherwise a cluster could be absent from them."""

    min_weight_share: float = 0.25  #: or they are an exception among the rows
    min_rows_per_cluster: int = 5  #: so that the seeding has a choice
    #: Of a feature's mean among them, squared, in variances. A fifth of a standard deviation is
    #: what is customarily called a small difference.
    max_squared_shift: float = 0.04

    def stand_for(self, whole: Profile, profile: Profile, spread: Deviations, k: int) -> bool:
        variances = spread.total[0] / np.maximum(spread.mass[0], 1e-300)
        return (
            whole.weight >= self.min_weight_share * profile.weight
            and whole.rows >= self.min_rows_per_cluster * k
            and bool(((whole.mean - profile.mean) ** 2 <= self.max_squared_shift * variances).all())
        )


#: (geometry, profile of the rows, k, seed) -> a plan for the centers
Seeder: TypeAlias = Callable[[Geometry, Profile, int, int], Plan[Array]]


def given(centers: Array, geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """The user's own centers."""
    yield from ()
    return geometry.as_centers(centers)


def from_complete_rows(seeder: Seeder) -> Seeder:
    """Seed from the complete rows alone, as the papers do, where they can stand for the rest."""

    def seed_rows(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
        if not profile.complete:
            whole, spread = yield scan(_compare_complete_rows, profile.mean)
            if whole and _CompleteRows().stand_for(whole, profile, spread, k):
                return (yield from viewing(Block.complete_rows, seeder(geometry, whole, k, seed)))
        return (yield from seeder(geometry, profile, k, seed))

    return seed_rows


def topped_up(geometry: Geometry, centers: Array, k: int) -> Plan[Array]:
    """Add far rows to `centers` until there are `k`, or every row lies on one."""
    if len(centers) >= k:
        return centers
    room = np.concatenate([centers, np.zeros((k - len(centers), centers.shape[1]))])
    return (yield from relocate(geometry, room, np.arange(k) < len(centers)))


def _compare_complete_rows(block: Block, mean: Array) -> tuple[Profile | None, Deviations]:
    whole = block.complete_rows()
    spread = deviations(block, one_group(block), mean[None], power=2)
    return (Profile.of(whole) if len(whole) else None), spread
