"""Judging clusters without Spark."""

from functools import partial

import numpy as np

from sparkproto import KMeans
from sparkproto.cluster.geometry import GEOMETRIES
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.core.distance.to_centers import nearest_labels
from sparkproto.selection.trust import assess
from tests.support import fit_locally, local


def trust_of(
    centers, x, weights=None, geometry=GEOMETRIES[SQEUCLIDEAN], refits=20, parts=1, earlier=None
):
    centers = np.array(centers, float)
    cluster_of = partial(nearest_labels, centers=centers, metric=geometry.metric)
    return local(x, weights, parts).run(assess(geometry, centers, cluster_of, 0, refits, earlier))


def judged(x, k, weights=None, refits=20, **params):
    estimator = KMeans(k=k, **params)
    centers = fit_locally(estimator, x, weights).centers
    return trust_of(centers, x, weights, estimator.fit_geometry(), refits)
