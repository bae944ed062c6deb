"""Mixture against MLlib's GaussianMixture."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from pyspark.ml.clustering import GaussianMixture
from pyspark.sql import SparkSession
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import sparkproto as sp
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
    peer_seconds, peer = timed(partial(theirs.setMaxIter(iterations).fit, frame), 1)
    means = [own.mean.toArray() for own in peer.gaussians]
    shares, centers, roots = planted()
    likelihoods = (
        log_likelihood(rows, model.classShares, model.clusterCenters(), model.covariances),
        log_likelihood(rows, peer.weights, means, [own.cov.toArray() for own in peer.gaussians]),
        log_likelihood(rows, list(shares), list(centers), [own @ own.T for own in roots]),
    )
    lines = (
        ["Mixture", f"{seconds:.1f}", ""],
        ["MLlib's GaussianMixture", f"{peer_seconds:.1f}", f"{peer_seconds / seconds:.1f}×"],
        ["the planted classes", "", ""],
    )
    print_table(
        f"A mixture of {K} tilted classes with full covariances, {rows:,} × {WIDTH}",
        ["Fit", "Seconds", "Over ours", "Log-likelihood of a row"],
        [[*line, f"{own:.3f}"] for line, own in zip(lines, likelihoods, strict=True)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--peer-iterations", type=int, default=100, help="MLlib's maxIter")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SparkprotoWarning)
    against_mllib(start_spark(), options.rows, options.peer_iterations)


if __name__ == "__main__":
    main()
