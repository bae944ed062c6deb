"""RecursivePartitionKMeans on many narrow rows, and on wide ones, against Lloyd on all the rows."""

from __future__ import annotations

import argparse
from functools import partial

from pyspark.sql import SparkSession

from jobs.benchmarks.common import gaussians, print_table, start_spark, timed, vector_frame
from jobs.benchmarks.plans import fit_on
from jobs.benchmarks.reproduce_rpkm import lloyd_distances
from sparkproto import KMeans, RecursivePartitionKMeans
from sparkproto.cluster.rpkm import GridFit

K = 9


def compare(spark: SparkSession, rows: int, width: int, spread: float, repeats: int) -> None:
    frame = vector_frame(spark, rows, gaussians(width, K, spread))
    with KMeans().open_rows(frame) as source:
        data = source.data
        grid = fit_on(data, RecursivePartitionKMeans(k=K))  # Also warms up the workers.
        assert isinstance(grid, GridFit)
        reached = fit_on(data, KMeans(initialCenters=grid.centers.tolist(), tol=1e-6)).cost
        table = []
        for name, estimator in {
            "RPKM": RecursivePartitionKMeans(k=K),
            "k-means++ and Lloyd": KMeans(k=K, initMode="k-means++"),
            "KMeans, auto": KMeans(k=K),
        }.items():
            seconds, fit = timed(partial(fit_on, data, estimator), repeats)
            distances = {
                "RPKM": f"{sum(level.distances for level in grid.levels):,}",
                "k-means++ and Lloyd": f"{lloyd_distances(fit):,}",
            }.get(name, "")
            table.append([name, seconds, data.passes, distances, f"{fit.cost / reached - 1:+.3%}"])
    frame.unpersist()
    print_table(
        f"{rows:,} × {width}, k = {K}, without reading; at most "
        f"{max(level.representatives for level in grid.levels):,} representatives",
        ["", "seconds", "passes", "distances", "cost against Lloyd from RPKM's result"],
        table,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    spark = start_spark()
    compare(spark, given.rows, 2, 5.0, given.repeats)
    compare(spark, max(given.rows // 25, 20_000), 100, 0.7, given.repeats)
    spark.stop()


if __name__ == "__main__":
    main()
