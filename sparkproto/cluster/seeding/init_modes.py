"""The parameters that choose and tune the seeding, and the method behind each `initMode`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparkproto.cluster.fit import default_seeds
from sparkproto.cluster.model import ClusteringParams
from sparkproto.cluster.seeding import spread_rows
from sparkproto.cluster.seeding.seeder import Seeder, from_complete_rows, given
from sparkproto.cluster.seeding.spread_rows import kmeans_parallel
from sparkproto.cluster.seeding.subsets import SubsetSeeder, by_folds, random_partition
from sparkproto.core.arrays import Array
from sparkproto.spark.settings import Setting, integer, one_of, points, real, setting

INIT_MODES = (
    "auto",
    "k-means||",
    "sk-means||",
    "srpk-means||",
    "folds",
    "k-means++",
    "maximin",
    "random",
    "random-partition",
)


class HasInitialCenters(ClusteringParams):
    initialCenters: Setting[Sequence[Sequence[float]] | None] = setting(
        "centers to start from, in place of any seeding; they set k", points, default=None
    )

    def _initial_centers(self, width: int | None = None) -> Array | None:
        listed = self._value(self.initialCenters)
        if listed is None:
            return None
        centers = np.array(listed, dtype=float)
        k = self._value(self.k)
        if self.isSet(self.k) and k != len(centers):
            raise ValueError(f"k is {k}, but initialCenters has {len(centers)} rows")
        if width not in (None, centers.shape[1]):
            raise ValueError(f"initialCenters has {centers.shape[1]} features, the data {width}")
        return centers

    def _num_clusters(self) -> int:
        centers = self._initial_centers()
        return self._value(self.k) if centers is None else len(centers)


class SeedingParams(HasInitialCenters):
    initMode: Setting[str] = setting(
        '"auto" (a swap search on a sample, or from k = 1,000 seeding in levels), or one of '
        + ", ".join(f'"{mode}"' for mode in INIT_MODES[1:]),
        one_of(*INIT_MODES),
        default="auto",
    )
    initSteps: Setting[int] = setting("the rounds of k-means||", integer(1), default=5)
    oversampling: Setting[float] = setting(
        "the candidates that k-means|| draws in a round, as a multiple of k",
        real(0, ends="(]"),
        default=2.0,
    )
    numSubsets: Setting[int] = setting(
        "the subsets of sk-means|| and srpk-means||, or the folds of folds; it is lowered until "
        "each has about 10 distinct rows a cluster, and 50 in all",
        integer(1),
        default=8,
    )
    subsetIter: Setting[int] = setting(
        "the iterations in each subset of sk-means|| and srpk-means||", integer(0), default=5
    )
    projectionDim: Setting[int] = setting(
        "the dimension in which srpk-means|| works; rows that are no wider are not projected",
        integer(1),
        default=40,
    )
    projectionDensity: Setting[float] = setting(
        "the share of the matrix of srpk-means|| that is not zero; Achlioptas has 1 and 1/3",
        real(0, 1, "(]"),
        default=1.0,
    )

    def _upgrade_params(self, saved: dict[str, Any]) -> dict[str, Any]:
        if saved.get("initMode") == "swap-search":  # "auto" runs that search.
            saved = saved | {"initMode": "auto"}
        return super()._upgrade_params(saved)

    def _seeder(self, width: int) -> Seeder:
        if (centers := self._initial_centers(width)) is not None:
            return partial(given, centers)
        parallel = partial(
            kmeans_parallel,
            rounds=self._value(self.initSteps),
            oversampling=self._value(self.oversampling),
        )
        subsets = self._value(self.numSubsets)
        in_subsets = SubsetSeeder(parallel, subsets, self._value(self.subsetIter))
        dim, density = self._value(self.projectionDim), self._value(self.projectionDensity)
        seeders: dict[str, Seeder] = {
            "auto": default_seeds,
            "k-means||": from_complete_rows(parallel),
            "sk-means||": from_complete_rows(in_subsets),
            "srpk-means||": replace(in_subsets, dim=dim, density=density),
            "folds": from_complete_rows(partial(by_folds, folds=subsets)),
            "k-means++": from_complete_rows(spread_rows.kmeans_plus_plus),
            "maximin": from_complete_rows(spread_rows.maximin),
            "random": from_complete_rows(spread_rows.random_rows),
            "random-partition": random_partition,
        }
        return seeders[self._value(self.initMode)]
