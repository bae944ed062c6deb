"""Mixture against MLlib's GaussianMixture, and the time that shapes add to an analysis."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from pyspark.ml.clustering import GaussianMixture
from pyspark.sql import SparkSession
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import sparkproto as sp
from jobs.benchmarks.bench_analysis import FILE_ROWS, agreement, write_table
from jobs.benchmarks.common import CHUNK_ROWS, print_table, start_spark, timed, vector_frame
from sparkproto.core.arrays import Array

K, WIDTH = 8, 20


def planted() -> tuple[Array, Array, Array]:
    """The shares, the means, and a root of each covariance. The classes are tilted and uneven."""
    random = np.random.default_rng(0)
    roots = np.eye(WIDTH) / 2 + random.normal(size=(K, WIDTH, WIDTH)) / np.sqrt(WIDTH)
    return random.dirichlet(np.full(K, 5)), 0.7 * random.normal(size=(K, WIDTH)), roots


def chunk(index: int) -> Array:
    shares, means, roots = planted()
    random = np.random.default_rng([1, index])
    classes = random.choice(K, CHUNK_ROWS, p=shares)
    noise = random.normal(size=(CHUNK_ROWS, WIDTH))
    return means[classes] + np.einsum("npq,nq->np", roots[classes], noise)


def log_likelihood(
    rows: int, shares: Sequence[float], means: Sequence[Array], covariances: Sequence[Array]
) -> float:
    """The mean over all the rows, by SciPy, so that no contender scores itself."""
    classes = [multivariate_normal(*own) for own in zip(means, covariances, strict=True)]
    total = 0.0
    for x in map(chunk, range(rows // CHUNK_ROWS)):
        logs = np.array([own.logpdf(x) for own in classes]) + np.log(shares)[:, None]
        total += logsumexp(logs, axis=0).sum()
    return total / rows


def against_mllib(spark: SparkSession, rows: int, iterations: int) -> None:
    frame, small = (vector_frame(spark, count, chunk) for count in (rows, 2 * CHUNK_ROWS))
    ours, theirs = sp.Mixture(k=K, covariance="full"), GaussianMixture(k=K, seed=0)
    ours.fit(frame)
    theirs.copy().setMaxIter(5).fit(small)
    seconds, model = timed(partial(ours.fit, frame))
    found = model.classShares, model.clusterCenters(), model.covariances
    lines = [["Mixture", seconds, model.summary.numIter, log_likelihood(rows, *found)]]
    seconds, peer = timed(partial(theirs.setMaxIter(iterations).fit, frame), 1)
    means = [own.mean.toArray() for own in peer.gaussians]
    found = peer.weights, means, [own.cov.toArray() for own in peer.gaussians]
    lines.append(["MLlib", seconds, peer.summary.numIter, log_likelihood(rows, *found)])
    shares, centers, roots = planted()
    truth = log_likelihood(rows, list(shares), list(centers), [own @ own.T for own in roots])
    lines.append(["the planted classes", "", "", truth])
    header = ["", "s", "iterations", "log-likelihood of a row"]
    print_table(f"{rows:,} × {WIDTH}, k = {K}, full covariances", header, lines)


def added_time(spark: SparkSession, rows: int, repeats: int, tilt: float) -> None:
    """Round groups keep their prototypes. With a `tilt`, a mixture has to score all the rows."""
    seconds: dict[str, list[float]] = {"kspatialmedians": [], "auto": []}
    with tempfile.TemporaryDirectory() as folder:
        write_table(folder, rows, tilt)
        labelled = spark.read.parquet(folder)
        frame, models = labelled.drop("label"), {}
        sp.AutoClustering().fit(frame.limit(FILE_ROWS))
        for method in repeats * list(seconds):
            took, models[method] = timed(partial(sp.AutoClustering(method=method).fit, frame), 1)
            seconds[method].append(took)
        medians = {method: statistics.median(own) for method, own in seconds.items()}
        lines = [
            [
                method,
                medians[method],
                medians[method] / medians["kspatialmedians"],
                type(model.stages[-1]).__name__,
                agreement(model, labelled),
            ]
            for method, model in models.items()
        ]
    header = ["method", "s", "ratio", "model", "adjusted Rand index"]
    print_table(
        f"An analysis of {rows:,} × 24 mixed columns in Parquet, tilt {tilt}", header, lines
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="0 skips MLlib")
    parser.add_argument("--peer-iterations", type=int, default=100, help="MLlib's maxIter")
    parser.add_argument("--analysis-rows", type=int, default=10_000_000, help="0 skips that")
    parser.add_argument("--repeats", type=int, default=3, help="of each analysis")
    parser.add_argument(
        "--tilts", type=float, nargs="+", default=[0.7, 0.0], help="see write_table"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    spark = start_spark()
    if options.rows:
        against_mllib(spark, options.rows, options.peer_iterations)
    if options.analysis_rows:
        for tilt in options.tilts:
            added_time(spark, options.analysis_rows, options.repeats, tilt)


if __name__ == "__main__":
    main()
