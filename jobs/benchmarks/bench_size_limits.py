"""A fit with size limits against a plain one, in the same session."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from jobs.benchmarks.bench_selector import ESTIMATORS
from jobs.benchmarks.common import gaussians, print_table, start_spark, timed, vector_frame


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--features", type=int, default=64)
    parser.add_argument("--k", type=int, default=100)
    parser.add_argument("--clusters", type=int, default=300, help="in the generated data")
    parser.add_argument("--slack", type=float, nargs="+", default=[0.1, 0.0], help="of a size")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--estimator", choices=ESTIMATORS, default="KMeans")
    options = parser.parse_args()
    frame = vector_frame(start_spark(), options.rows, gaussians(options.features, options.clusters))
    estimator = ESTIMATORS[options.estimator](k=options.k)
    even = options.rows / options.k
    estimator.fit(frame)
    runs: list[tuple[str, float, Any]] = []
    for slack in (None, *options.slack):
        if slack is not None:
            estimator.setParams(
                minSize=round(even * (1 - slack)), maxSize=round(even * (1 + slack))
            )
        seconds, model = timed(partial(estimator.fit, frame), options.repeats)
        limits = "none" if slack is None else f"{model.getMinSize():,.0f}–{model.getMaxSize():,.0f}"
        runs.append((limits, seconds, model.summary))
    _, plain_seconds, plain = runs[0]
    print_table(
        f"{options.estimator}, {options.rows:,} × {options.features}, k = {options.k}",
        ["limits", "sizes", "seconds", "ratio", "passes", "cost against the plain fit"],
        [
            [
                limits,
                f"{min(fit.clusterSizes):,}–{max(fit.clusterSizes):,}",
                f"{seconds:.1f}",
                f"{seconds / plain_seconds:.1f}",
                fit.numPasses,
                f"{fit.trainingCost / plain.trainingCost - 1:+.2%}",
            ]
            for limits, seconds, fit in runs
        ],
    )


if __name__ == "__main__":
    main()
