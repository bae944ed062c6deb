"""How to cluster, as the flags say it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

#: --method -> the estimator's public name.
METHODS = {"kspatialmedians": "KSpatialMedians", "kmedians": "KMedians", "kmeans": "KMeans"}
CATEGORY_USES = ("cluster", "explain", "ignore")
SCALES = ("auto", "minmax", "standard", "robust", "none")
INDICES = ("wg", "kce", "wb", "ch", "db", "pbm", "rt", "silhouette", "fine")
MAX_K = 25


@dataclass(frozen=True)
class Recipe:
    k: int | None = None  #: None to choose it
    min_k: int = 2
    max_k: int = 0  #: 0 until `for_rows` has set it
    index: str = "fine"
    method: str = "kspatialmedians"
    scale: str = "auto"
    outliers: str | float = "auto"
    min_size: float | None = None
    max_size: float | None = None
    align_to: str | None = None  #: an earlier run's folder
    seed: int = 0
    skip_invalid: bool = False

    def __post_init__(self) -> None:
        if 0 < self.max_k < self.min_k:
            raise ValueError(f"--min-k is {self.min_k}, above --max-k, which is {self.max_k}")
        if self.min_size and self.max_size and self.max_size < self.min_size:
            raise ValueError(
                f"--min-size is {self.min_size:g}, above --max-size, which is {self.max_size:g}"
            )

    def for_rows(self, rows: int, weight: float) -> Recipe:
        """Every index favours clusters of one row each, so few rows get a short range.

        Where --max-size asks for many clusters, the range reaches a little past the fewest.
        """
        if self.k is not None:
            return self
        if rows <= self.min_k:
            raise ValueError(f"{rows} rows are too few to choose k from; pass --k")
        reach = max(math.isqrt(rows), min(rows // 2, 5))
        fewest = math.ceil(weight / self.max_size) + 2 if self.max_size else 0
        return replace(self, max_k=self.max_k or max(min(reach, MAX_K), self.min_k, fewest))
