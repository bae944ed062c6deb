"""Table 5 of Malinen, Mariescu-Istodor and Fränti (2014): K-means* against K-means.

For K-means* on s2, the paper's own table 3 has 1.47 where its table 5 has 1.40.
"""

from __future__ import annotations

import argparse

import numpy as np

from jobs.benchmarks.common import print_table, public_table
from jobs.benchmarks.plans import fit_on, in_memory
from sparkproto import KMeans, KMeansStar

# K, the unit of the MSE, and the paper's K-means, K-means* and best known result.
PAPER = {
    "s1": (15, 1e9, 1.85, 1.05, 0.89),
    "s2": (15, 1e9, 1.94, 1.40, 1.33),
    "s3": (15, 1e9, 1.97, 1.78, 1.69),
    "s4": (15, 1e9, 1.69, 1.59, 1.57),
    "a1": (20, 1e6, 3.28, 2.38, 2.02),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    rows = []
    for name, (k, unit, *papers) in PAPER.items():
        x = public_table(name).drop(columns="label").to_numpy(float)
        data = in_memory(x)
        row = [name]
        estimators = KMeans(k=k, initMode="random", tol=0), KMeansStar(k=k), KMeans(k=k)
        for estimator, count, paper in zip(estimators, (runs, runs, 3), papers, strict=True):
            costs = [fit_on(data, estimator.setSeed(seed)).cost for seed in range(count)]
            errors = np.array(costs) / x.size / unit
            row += [f"{errors.mean():.2f} ± {errors.std(ddof=1) / count**0.5:.2f}", f"{paper:.2f}"]
        rows.append(row)
    print_table(
        f"Mean MSE of {runs} runs (auto: 3) ± its standard error, in 10⁹ (a1: 10⁶)",
        ["", "K-means, random", "paper", "K-means*", "paper", "KMeans, auto", "best known"],
        rows,
    )


if __name__ == "__main__":
    main()
