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


def one_table(missing: float, method: str, repeats: int) -> list[object]:
    table, truth = mixed_table(2500, 14, 6, k=5, seed=100, missing=missing)
    peer, (_, labels) = timed(partial(textbook, table), repeats)
    seconds, model = timed(partial(AutoClustering(method=method).fit, table), repeats)
    found = model.transform(table)["prediction"], labels
    agreements = [adjusted_rand_score(truth, own) for own in found]
    return _line(f"2,500 × 20, {missing:.0%} missing", seconds, peer, agreements)


def small_groups(groups: int, method: str, repeats: int) -> list[object]:
    made = [mixed_table(100, 6, 2, k=3, seed=100 + g) for g in range(groups)]
    table = pd.concat([rows.assign(g=g) for g, (rows, _) in enumerate(made)], ignore_index=True)

    def agreement(labels: Array) -> float:
        pairs = zip(made, labels.reshape(groups, -1), strict=True)
        return float(np.mean([adjusted_rand_score(truth, own) for (_, truth), own in pairs]))

    peer, labels = timed(lambda: np.array([textbook(rows)[1] for rows, _ in made]), repeats)
    estimator = GroupedClustering(AutoClustering(method=method), ["g"])
    seconds, model = timed(partial(estimator.fit, table), repeats)
    found = model.transform(table)["prediction"].to_numpy(int), labels
    name = f"each of {groups} groups of 100 × 8"
    return _line(name, seconds / groups, peer / groups, [agreement(own) for own in found])


def _line(name: str, seconds: float, peer: float, agreements: list[float]) -> list[object]:
    times = f"{seconds:.3f}", f"{peer:.3f}", f"{peer / seconds:.1f}×"
    return [name, *times, *(f"{own:.3f}" for own in agreements)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--groups", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    warm_up = mixed_table(100, 6, 2, k=3, seed=0)[0]
    textbook(warm_up)
    AutoClustering().fit(warm_up)
    lines = [one_table(missing, given.method, given.repeats) for missing in (0.0, 0.05)]
    lines.append(small_groups(given.groups, given.method, given.repeats))
    header = ["table", "ours, s", "textbook, s", "speed-up", "our ARI", "textbook's ARI"]
    print_table("AutoClustering on small mixed tables in pandas", header, lines)


if __name__ == "__main__":
    main()
