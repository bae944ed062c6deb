"""Small tables in pandas: an analysis against the textbook recipe, and one for each small group."""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from jobs.benchmarks.bench_defaults import textbook
from jobs.benchmarks.common import print_table, timed
from sparkproto import AutoClustering, GroupedClustering
from sparkproto.core.arrays import Array

_LEVELS = np.array(list("abcde"))


def mixed_table(
    rows: int, numbers: int, categories: int, k: int, seed: int, missing: float = 0.0
) -> tuple[pd.DataFrame, Array]:
    """Rows and their k overlapping clusters, each of which has a usual level of each category."""
    random = np.random.default_rng(seed)
    truth = random.integers(k, size=rows)
    values = random.normal(size=(k, numbers))[truth] + random.normal(size=(rows, numbers))
    usual = random.integers(len(_LEVELS), size=(k, categories))[truth]
    other = random.integers(len(_LEVELS), size=usual.shape)
    levels = _LEVELS[np.where(random.random(usual.shape) < 0.6, usual, other)]
    table = pd.DataFrame(values).add_prefix("x").join(pd.DataFrame(levels).add_prefix("c"))
    return table.mask(random.random(table.shape) < missing), truth


def one_table(methods: list[str], missing: float, repeats: int) -> None:
    table, truth = mixed_table(2500, 14, 6, k=5, seed=100, missing=missing)
    peer, (k, labels) = timed(partial(textbook, table), repeats)
    lines = [["the textbook recipe", peer, 1.0, k, adjusted_rand_score(truth, labels)]]
    for method in methods:
        seconds, model = timed(partial(AutoClustering(method=method).fit, table), repeats)
        agreement = adjusted_rand_score(truth, model.transform(table)["prediction"])
        lines.append([f"AutoClustering, {method}", seconds, peer / seconds, model.k, agreement])
    title = f"2,500 rows of 14 numbers and 6 categories, 5 clusters, {missing:.0%} missing"
    print_table(title, ["fit", "s", "speed / textbook", "k", "adjusted Rand index"], lines)


def small_groups(methods: list[str], groups: int, categories: int, repeats: int) -> None:
    made = [mixed_table(100, 8 - categories, categories, k=3, seed=100 + g) for g in range(groups)]
    table = pd.concat([rows.assign(g=g) for g, (rows, _) in enumerate(made)], ignore_index=True)

    def agreement(labels: Array) -> float:
        pairs = zip(made, labels.reshape(groups, -1), strict=True)
        return float(np.mean([adjusted_rand_score(truth, own) for (_, truth), own in pairs]))

    seconds, labels = timed(lambda: np.array([textbook(rows)[1] for rows, _ in made]), repeats)
    lines = [["the textbook recipe", seconds / groups, agreement(labels)]]
    for method in methods:
        estimator = GroupedClustering(AutoClustering(method=method), ["g"])
        seconds, model = timed(partial(estimator.fit, table), repeats)
        labels = model.transform(table)["prediction"].to_numpy(int)
        lines.append([f"GroupedClustering, {method}", seconds / groups, agreement(labels)])
    title = f"{groups} groups of 100 rows, with 3 clusters and {categories} categories in 8 columns"
    print_table(title, ["fit", "s a group", "mean adjusted Rand index"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["auto", "kspatialmedians"])
    parser.add_argument("--groups", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    warm_up = mixed_table(100, 6, 2, k=3, seed=0)[0]
    textbook(warm_up)
    AutoClustering().fit(warm_up)
    for missing in (0.0, 0.05):
        one_table(given.methods, missing, given.repeats)
    for categories in (2, 0):
        small_groups(given.methods, given.groups, categories, given.repeats)


if __name__ == "__main__":
    main()
