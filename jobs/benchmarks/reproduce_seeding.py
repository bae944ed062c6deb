"""Articles II and III of Hämäläinen's thesis: seeding on Letter, and noisy S2.

Our seeds cost less than the paper's. The candidates of k-means‖ are clustered to convergence here,
and scikit-learn's plain k-means++ seeds about as well as ours. After convergence the modes agree.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from jobs.benchmarks.common import print_table, public_table, to_unit_range
from jobs.benchmarks.plans import fit_on, in_memory
from sparkproto import KMeans, KSpatialMedians, centroid_index, matched_prototype_distance
from sparkproto.core.arrays import Array

# The settings, and the paper's median SSE / 10⁴ after seeding and at convergence (table 4).
LETTER: dict[str, tuple[dict[str, Any], float, float]] = {
    "k-means++": ({"initMode": "k-means++"}, 2.6293, 1.1017),
    "k-means‖": ({"initMode": "k-means||"}, 1.6243, 1.1003),
    "SK": ({"initMode": "sk-means||"}, 1.3071, 1.0975),
    "SRPK, P = 5": ({"initMode": "srpk-means||", "projectionDim": 5}, 1.6730, 1.0989),
    "SRPK, P = 10": ({"initMode": "srpk-means||", "projectionDim": 10}, 1.5067, 1.0986),
}
# For each share of missing cells, the prototypes that the paper's best runs misplace.
NOISY_S2 = {0.0: (0, 6), 0.1: (0, 6), 0.3: (1, 6)}


def letter(runs: int) -> None:
    data = in_memory(to_unit_range(public_table("letter").drop(columns="label").to_numpy(float)))
    rows = []
    for name, (settings, seeded, converged) in LETTER.items():
        fits = [
            fit_on(data, KMeans(k=26, tol=0, maxIter=1000, seed=n, **settings)) for n in range(runs)
        ]
        ours = np.median([(fit.costs[0], fit.cost) for fit in fits], axis=0) / 1e4
        gaps = [f"{gap:+.1%}" for gap in ours / (seeded, converged) - 1]
        rows.append([name, ours[0], seeded, gaps[0], ours[1], converged, gaps[1]])
    header = ["", "seeded", "paper", "gap", "converged", "paper", "gap"]
    print_table(f"Letter, K = 26: median SSE / 10⁴ of {runs} runs", header, rows)


def disturbed(x: Array, missing: float) -> Array:
    """250 rows become noise over twice the range, and cells go missing, never two in a row."""
    random = np.random.default_rng(0)
    x = x.copy()
    middle = (x.min(axis=0) + x.max(axis=0)) / 2
    sides = np.ptp(x, axis=0)
    x[random.choice(len(x), 250, replace=False)] = middle + sides * random.uniform(-1, 1, (250, 2))
    rows = random.choice(len(x), round(missing * x.size), replace=False)
    x[rows, random.integers(2, size=len(rows))] = np.nan
    return x


def noisy_s2(runs: int) -> None:
    table = public_table("s2")
    x = to_unit_range(table.drop(columns="label").to_numpy(float))
    true = np.array([x[table["label"] == label].mean(axis=0) for label in table["label"].unique()])
    published: dict[str, Any] = {"k": 15, "initMode": "k-means||", "tol": 0, "reassignmentTol": 0}
    estimators = {
        "K-spatialmedians‖": KSpatialMedians(maxInnerIter=100, outliers="keep", **published),
        "K-means‖": KMeans(**published),
    }
    rows = []
    for missing, papers in NOISY_S2.items():
        data = in_memory(disturbed(x, missing))
        for (name, estimator), paper in zip(estimators.items(), papers, strict=True):
            fits = [fit_on(data, estimator.setSeed(seed)) for seed in range(runs)]
            best = min(fits, key=lambda fit: fit.cost)
            error = np.median([matched_prototype_distance(fit.centers, true) for fit in fits])
            rows.append(
                [f"{missing:.0%}", name, centroid_index(best.centers, true), paper, f"{error:.2f}"]
            )
    header = ["missing", "", "misplaced in the best run", "paper", "median distance from the truth"]
    print_table(f"Noisy S2, K = 15, {runs} runs", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--letter-runs", type=int, default=15, help="the paper has 100")
    parser.add_argument("--s2-runs", type=int, default=200, help="the paper has 200")
    arguments = parser.parse_args()
    letter(arguments.letter_runs)
    noisy_s2(arguments.s2_runs)


if __name__ == "__main__":
    main()
