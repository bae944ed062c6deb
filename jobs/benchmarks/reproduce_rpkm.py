"""Table 1 of Capó, Pérez and Lozano (2017): RPKM on three Gaussians, level by level."""

from __future__ import annotations

import numpy as np

from jobs.benchmarks.common import print_table
from jobs.benchmarks.plans import fit_on, in_memory
from sparkproto import KMeans, RecursivePartitionKMeans
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.rpkm import GridFit

ROWS = 10_000
K = 3
RUNS = 10
# For each level, the paper's representatives, distances so far and error; then K-means++'s.
PAPER = [
    (4, 24, 14050.06),
    (15, 114, 14024.38),
    (53, 1545, 12350.41),
    (173, 5697, 11424.24),
    (528, 10449, 11408.40),
    (1361, 26781, 11389.54),
]
PAPER_DISTANCES = 642_000
PAPER_ERROR = 11393.45


def lloyd_distances(fit: Fit) -> int:
    """Those of k-means++ and of the iterations that followed it."""
    k = len(fit.centers)
    return int(fit.sizes.sum()) * (k - 1 + k * len(fit.costs))


def main() -> None:
    # The paper does not give its mixture. This one overlaps enough for a similar error.
    means = np.array([[0, 0], [2.2, 0.4], [0.8, 2.1]])
    random = np.random.default_rng(0)
    data = in_memory(means[np.arange(ROWS) % K] + 0.85 * random.normal(size=(ROWS, 2)))
    peers = [fit_on(data, KMeans(k=K, initMode="k-means++", tol=0, seed=n)) for n in range(RUNS)]
    error, distances = np.mean([(fit.cost, lloyd_distances(fit)) for fit in peers], axis=0)
    rows = []
    for level, (cells, spent, reached) in enumerate(PAPER, start=1):
        results = []
        for seed in range(RUNS):
            fit = fit_on(data, RecursivePartitionKMeans(k=K, maxDepth=level, tol=0, seed=seed))
            assert isinstance(fit, GridFit)
            results.append((fit.cost, sum(done.distances for done in fit.levels)))
        cost, count = np.mean(results, axis=0)
        assert isinstance(fit, GridFit)
        rows.append(
            [
                level,
                fit.levels[-1].representatives,
                cells,
                f"{cost / error - 1:+.2%}",
                f"{reached / PAPER_ERROR - 1:+.2%}",
                f"{count / distances:.3%}",
                f"{spent / PAPER_DISTANCES:.3%}",
            ]
        )
    print_table(
        f"RPKM against K-means++ (error {error:,.0f}, {distances:,.0f} distances; the paper has "
        f"{PAPER_ERROR:,.0f} and {PAPER_DISTANCES:,}), means of {RUNS} runs",
        ["level", "representatives", "paper", "error", "paper", "distances", "paper"],
        rows,
    )


if __name__ == "__main__":
    main()
