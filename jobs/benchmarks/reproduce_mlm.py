"""The test RMSE of the minimal learning machine under each way of choosing references.

Follows article VI of Hämäläinen (2018), tables 4 and 5: three balanced folds give the test sets,
ten more split the rest, and nine of those train. The figure is the median of the 30 runs.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jobs.benchmarks.common import print_table, public_table, to_unit_range
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.dob_scv import deal, neighbour_order
from sparkproto.core.moments import LABEL
from sparkproto.mlm.machine import Training, fit_regression

MODES = ("random", "k-means++", "k-medoids++", "upgma", "maximin")
PAPER = {
    ("S1", 0.05): (0.0310, 0.0288, 0.0279, 0.0238, 0.0199),
    ("S1", 0.10): (0.0206, 0.0139, 0.0131, 0.0111, 0.0077),
    ("stocks", 0.05): (0.0497, 0.0457, 0.0443, 0.0437, 0.0456),
    ("stocks", 0.10): (0.0390, 0.0367, 0.0351, 0.0342, 0.0352),
}
#: The paper does not say which 1000 rows of S1 it drew, so the runs of several draws are pooled.
DRAWS = 5


def tables(name: str) -> list[Array]:
    """The rows, with the target last."""
    if name == "stocks":
        return [public_table("stocks").to_numpy(float)]
    points = public_table("s1").drop(columns="label").to_numpy(float)
    draws = [np.random.default_rng(seed).permutation(points)[:1000] for seed in range(DRAWS)]
    return [np.c_[x, np.sin(np.pi * (to_unit_range(x) + 1)).sum(axis=1)] for x in draws]


def balanced_folds(table: Array, count: int) -> Array:
    order = neighbour_order(Block.of(to_unit_range(table[:, :-1])), count, seed=0)
    return deal(np.ones(len(table)), count)[np.argsort(order)]


def splits(table: Array) -> Iterator[tuple[Array, Array]]:
    """Training and test rows, scaled so that the training rows span [0, 1]."""
    outer = balanced_folds(table, 3)
    for fold in range(3):
        rest, test = table[outer != fold], table[outer == fold]
        inner = balanced_folds(rest, 10)
        for held_out in range(10):
            train = rest[inner != held_out]
            low = train.min(axis=0)
            span = np.ptp(train, axis=0)
            yield (train - low) / span, (test - low) / span


def rmse(train: Array, test: Array, training: Training) -> float:
    data = LocalDataset(Block.of(train[:, :-1], extras={LABEL: train[:, -1]}))
    machine = data.run(fit_regression(data.profile, training))
    errors = machine.predict_number(Block.of(test[:, :-1])) - test[:, -1]
    return float(np.sqrt(np.mean(errors**2)))


def median_rmse(name: str, share: float, mode: str) -> float:
    runs = enumerate(split for table in tables(name) for split in splits(table))
    return float(np.median([rmse(*split, Training(share, mode, seed=i)) for i, split in runs]))


def main() -> None:
    rows = []
    for (name, share), published in PAPER.items():
        pairs = zip((median_rmse(name, share, mode) for mode in MODES), published, strict=True)
        cells = [f"{ours:.4f} ({paper:.4f}, {ours / paper - 1:+.0%})" for ours, paper in pairs]
        rows.append([name, f"{share:.0%}", *cells])
    title = "Minimal learning machine: median test RMSE (the paper's, and the difference)"
    print_table(title, ["data", "K/N", *MODES], rows)


if __name__ == "__main__":
    main()
