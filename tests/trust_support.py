"""Judging clusters without Spark."""

import numpy as np

from sparkproto import KMeans
from sparkproto.algorithms.clustering.geometry import GEOMETRIES
from sparkproto.algorithms.validation.trust import assess
from tests.support import fit_locally, local


def trust_of(centers, x, weights=None, geometry=GEOMETRIES["sqeuclidean"], refits=20, parts=1):
    return local(x, weights, parts).run(assess(geometry, np.array(centers, float), 0, refits))


def judged(x, k, weights=None, refits=20, **params):
    estimator = KMeans(k=k, **params)
    centers = fit_locally(estimator, x, weights).centers
    return trust_of(centers, x, weights, estimator._geometry(), refits)
