"""A whole fit: seed, refine, and keep the best of several restarts."""

from __future__ import annotations

import time
from dataclasses import dataclass

from sparkproto.algorithms.clustering.geometry import Geometry
from sparkproto.algorithms.clustering.refine import Fit, StopRule, refine
from sparkproto.algorithms.seeding.seeder import Seeder, topped_up
from sparkproto.dataset import Plan, together
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.hashing import derive_seed
from sparkproto.kernels.statistics.moments import Profile


@dataclass(frozen=True)
class Recipe:
    """How to cluster, whatever the rows and the number of clusters."""

    geometry: Geometry
    seeder: Seeder
    stop: StopRule = StopRule()  # noqa: RUF009 (it is frozen)
    restarts: int = 1
    seed: int = 0


def cluster(
    recipe: Recipe, profile: Profile, k: int, timings: dict[str, float] | None = None
) -> Plan[Fit]:
    """The restart with the lowest cost. Restarts share their passes."""
    timings = {} if timings is None else timings
    started = time.perf_counter()
    starts = yield from seeds(recipe, profile, k)
    timings["seeding"] = time.perf_counter() - started
    fits = yield from together(
        [refine(recipe.geometry, centers, recipe.stop, f"k={k}") for centers in starts]
    )
    timings["refinement"] = time.perf_counter() - started - timings["seeding"]
    return min(fits, key=lambda fit: fit.cost)


def seeds(recipe: Recipe, profile: Profile, k: int) -> Plan[list[Array]]:
    """The centers that each restart begins with."""
    return together([_seed(recipe, profile, k, n) for n in range(recipe.restarts)])


def _seed(recipe: Recipe, profile: Profile, k: int, restart: int) -> Plan[Array]:
    seed = derive_seed(recipe.seed, "restart", restart)
    centers = yield from recipe.seeder(recipe.geometry, profile, k, seed)
    return (yield from topped_up(recipe.geometry, centers, k))
