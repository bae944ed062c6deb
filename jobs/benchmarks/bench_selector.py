"""Choosing among k = 2…25 against one fit at k = 25, in the same session.

Seeding runs on the driver and does not grow with the rows. Scoring does, up to the sample's size.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from jobs.benchmarks.common import gaussians, print_table, start_spark, timed, vector_frame
from sparkproto.cluster.lloyd import KMeans, KMedians, KSpatialMedians
from sparkproto.selection.selector import KSelector

ESTIMATORS: dict[str, Any] = {kind.__name__: kind for kind in (KMeans, KMedians, KSpatialMedians)}
MAX_K = 25


def compare(name: str, frame: DataFrame, repeats: int) -> list[object]:
    estimator = ESTIMATORS[name](k=MAX_K)
    selector = KSelector(estimator=estimator, maxK=MAX_K)
    estimator.fit(frame)
    one_seconds, single = timed(partial(estimator.fit, frame), repeats)
    seconds, chosen = timed(partial(selector.fit, frame), repeats)
    summary = chosen.bestModel.summary
    stages = (summary.timings[stage] for stage in ("seeding", "refinement", "scoring"))
    cost = chosen.scores["kce"][MAX_K] / MAX_K
    return [
        name,
        f"{one_seconds:.1f}",
        f"{seconds:.1f}",
        f"{seconds / one_seconds:.1f}",
        " / ".join(f"{stage:.1f}" for stage in stages),
        summary.numPasses,
        chosen.bestK,
        f"{cost / single.summary.trainingCost - 1:+.2%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--features", type=int, default=32)
    parser.add_argument("--clusters", type=int, default=15, help="in the generated data")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "the best k")
    chunk = gaussians(options.features, options.clusters)
    frame = vector_frame(start_spark(), options.rows, chunk)
    print_table(
        f"{options.rows:,} × {options.features} rows from {options.clusters} Gaussians",
        [
            "estimator",
            f"one fit at k = {MAX_K}, s",
            f"k = 2…{MAX_K}, s",
            "ratio",
            "seeding / refinement / scoring, s",
            "passes",
            "chosen k",
            f"cost at k = {MAX_K} against the one fit",
        ],
        [compare(name, frame, options.repeats) for name in options.estimators],
    )


if __name__ == "__main__":
    main()
