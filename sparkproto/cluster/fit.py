"""A whole fit: seed, refine, and keep the best of several restarts."""

from __future__ import annotations

import time
from dataclasses import dataclass

from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.large_k.large_fit import is_large, refine_large
from sparkproto.cluster.large_k.seed_in_levels import seed_in_levels
from sparkproto.cluster.refine import Fit, StopRule, refine
from sparkproto.cluster.seeding.seeder import Seeder, topped_up
from sparkproto.cluster.seeding.swap_search import settled_seeds
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import Plan, together
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile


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
    geometry, stop = recipe.geometry, recipe.stop
    if recipe.seeder is default_seeds and is_large(geometry, profile, k):
        levels = yield from together(
            [seed_in_levels(geometry, profile, k, seed) for seed in _restart_seeds(recipe)]
        )
        plans = [refine_large(level, k, stop, recipe.seed, timings) for level in levels]
    else:
        starts = yield from seeds(recipe, profile, k)
        plans = [refine(geometry, centers, stop, f"k={k}") for centers in starts]
    timings["seeding"] = time.perf_counter() - started
    fits = yield from together(plans)
    timings["refinement"] = time.perf_counter() - started - timings["seeding"]
    return min(fits, key=lambda fit: fit.cost)


def seeds(recipe: Recipe, profile: Profile, k: int) -> Plan[list[Array]]:
    """The centers that each restart begins with."""
    return together([_seed(recipe, profile, k, seed) for seed in _restart_seeds(recipe)])


def default_seeds(geometry: Geometry, profile: Profile, k: int, seed: int) -> Plan[Array]:
    """In levels for a large k, and otherwise by the swap search."""
    if is_large(geometry, profile, k):
        return (yield from seed_in_levels(geometry, profile, k, seed)).centers
    return (yield from settled_seeds(geometry, profile, k, seed))


def _restart_seeds(recipe: Recipe) -> list[int]:
    return [derive_seed(recipe.seed, "restart", restart) for restart in range(recipe.restarts)]


def _seed(recipe: Recipe, profile: Profile, k: int, seed: int) -> Plan[Array]:
    centers = yield from recipe.seeder(recipe.geometry, profile, k, seed)
    return (yield from topped_up(recipe.geometry, centers, k))
